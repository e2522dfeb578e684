//! The place where a simulation makes writes fail.

use std::{fmt, io, panic::AssertUnwindSafe, sync::Arc};

use crate::journal::GENERATION_SIZE;

/// The disk under a store. By default it adds no faults of its own.
#[derive(Clone, Default)]
pub struct Disk {
    permit: Option<Arc<AssertUnwindSafe<Permit>>>,
    merge_size: Option<usize>,
}

/// The function that injects faults. It is marked as unwind safe so that `tine::Builder`, which holds a disk, is.
type Permit = Box<dyn Fn() -> io::Result<()> + Send + Sync>;

impl Disk {
    /// A disk on which each write first asks `permit`, and fails if that does.
    pub fn with_faults(permit: impl Fn() -> io::Result<()> + Send + Sync + 'static) -> Self {
        Self { permit: Some(Arc::new(AssertUnwindSafe(Box::new(permit)))), merge_size: None }
    }

    /// Makes a store merge after this many bytes, so that a simulation meets merges with little data.
    pub fn merging_after(self, bytes: usize) -> Self {
        Self { merge_size: Some(bytes), ..self }
    }

    /// How many bytes of journal, or of changed rows, make a merge due.
    pub(crate) fn merge_size(&self) -> usize {
        self.merge_size.unwrap_or(GENERATION_SIZE)
    }

    /// Gives the injected fault, if there is one. Call this before each write.
    pub fn permit_write(&self) -> io::Result<()> {
        self.permit.as_ref().map_or(Ok(()), |permit| (permit.0)())
    }
}

impl fmt::Debug for Disk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Disk").field("has_faults", &self.permit.is_some()).finish()
    }
}
