//! A node's threads. Each has a runtime of its own, so that stopping one ends all of its tasks and
//! closes all of its sockets, and so that the application's runtime does none of the work.

use std::{sync::Mutex, thread};

use tokio::runtime::Builder;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::Error;

#[derive(Default)]
pub(crate) struct Threads {
    pub(crate) stopping: CancellationToken,
    running: TaskTracker,
    handles: Mutex<Vec<thread::JoinHandle<()>>>,
}

impl Threads {
    /// If the thread ends, for whatever reason, the whole node stops.
    pub(crate) fn spawn<F: Future<Output = ()>>(
        &self,
        name: &str,
        drivers: fn(&mut Builder) -> &mut Builder,
        work: impl FnOnce() -> F + Send + 'static,
    ) -> Result<(), Error> {
        let (running, stop_all) = (self.running.token(), self.stopping.clone().drop_guard());
        let dispatch = tracing::dispatcher::get_default(Clone::clone);
        let thread = thread::Builder::new().name(format!("tine-{name}")).spawn(move || {
            let _logging = tracing::dispatcher::set_default(&dispatch);
            let (_running, _stop_all) = (running, stop_all);
            match drivers(&mut Builder::new_current_thread()).build() {
                Ok(runtime) => runtime.block_on(async { work().await }),
                Err(error) => tracing::error!(%error, "cannot start a runtime"),
            }
        });
        lock(&self.handles).push(thread.map_err(Error::System)?);
        Ok(())
    }

    pub(crate) async fn stop(&self) {
        self.stopping.cancel();
        self.running.close();
        self.running.wait().await;
        // They have nothing left to do but exit.
        std::mem::take(&mut *lock(&self.handles)).into_iter().for_each(|thread| _ = thread.join());
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.stopping.cancel();
    }
}

/// Locks a mutex whose contents are sound even if a holder has panicked.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
