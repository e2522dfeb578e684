//! The place where a simulation makes writes fail.

use std::{fmt, io, panic::AssertUnwindSafe, sync::Arc};

/// The disk under a store. By default it adds no faults of its own.
#[derive(Clone, Default)]
pub struct Disk(Option<Arc<AssertUnwindSafe<Permit>>>);

/// The function that injects faults. It is marked as unwind safe so that `tine::Builder`, which holds a disk, is.
type Permit = Box<dyn Fn() -> io::Result<()> + Send + Sync>;

impl Disk {
    /// A disk on which each write first asks `permit`, and fails if that does.
    pub fn with_faults(permit: impl Fn() -> io::Result<()> + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(AssertUnwindSafe(Box::new(permit)))))
    }

    /// Gives the injected fault, if there is one. Call this before each write.
    pub fn permit_write(&self) -> io::Result<()> {
        self.0.as_ref().map_or(Ok(()), |permit| (permit.0)())
    }
}

impl fmt::Debug for Disk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Disk").field("has_faults", &self.0.is_some()).finish()
    }
}
