//! A write to redb that any thread may carry out.

use std::sync::{Arc, Mutex, PoisonError};

use crate::StoreError;

type Work = Box<dyn FnOnce() -> Result<(), StoreError> + Send>;

/// A merge that a store has begun. [`run`](Self::run) it on another thread, so that commits go on meanwhile. If nobody
/// does, the store runs it when it can get no further without.
#[derive(Clone)]
pub struct Merge(Arc<Mutex<State>>);

struct State {
    /// `None` once the merge has run, or was called off.
    work: Option<Work>,
    outcome: Result<(), StoreError>,
}

impl Merge {
    pub(crate) fn new(work: impl FnOnce() -> Result<(), StoreError> + Send + 'static) -> Self {
        let state = State { work: Some(Box::new(work)), outcome: Err(StoreError::closed()) };
        Self(Arc::new(Mutex::new(state)))
    }

    /// Writes to the disk, or waits for the thread that is doing so. A later call only gives the same outcome.
    pub fn run(&self) -> Result<(), StoreError> {
        let mut state = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(work) = state.work.take() {
            state.outcome = work();
        }
        state.outcome.clone()
    }

    /// Makes sure that the merge writes nothing from now on. If it is running, this waits for its end.
    pub(crate) fn call_off(&self) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).work = None;
    }
}
