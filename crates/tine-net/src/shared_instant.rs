//! When something last happened, such as a session hearing from its peer.

use std::sync::{Arc, Mutex, PoisonError};

use tokio::time::Instant;

/// A moment that a session's reads and writes, and the network's loop, all share.
#[derive(Clone)]
pub(crate) struct SharedInstant(Arc<Mutex<Instant>>);

impl SharedInstant {
    pub(crate) fn new() -> Self {
        Self(Arc::new(Mutex::new(Instant::now())))
    }

    pub(crate) fn get(&self) -> Instant {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn set_to_now(&self) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = Instant::now();
    }
}
