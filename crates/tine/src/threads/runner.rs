//! Starting and stopping threads. Each has a runtime of its own, so that stopping one ends all of its tasks and
//! closes all of its sockets, and so that the application's runtime does none of the work.

use std::{
    any::Any,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, Mutex, OnceLock},
    thread,
};

use tokio::runtime::Builder;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{Error, mutex::lock};

#[derive(Default)]
pub(crate) struct Threads {
    pub(crate) stopping: CancellationToken,
    running: TaskTracker,
    handles: Mutex<Vec<thread::JoinHandle<()>>>,
    failure: Arc<OnceLock<String>>,
}

impl Threads {
    /// Runs `work` on a new thread, in a runtime with these `drivers`. If the thread ends, for whatever reason, the
    /// whole node stops. In a simulation, `work` is a local task instead.
    pub(crate) fn spawn<F: Future<Output = ()> + 'static>(
        &self,
        name: &str,
        drivers: fn(&mut Builder) -> &mut Builder,
        work: impl FnOnce() -> F + Send + 'static,
    ) -> Result<(), Error> {
        // Two guards that the work holds. When they are dropped, `stop` no longer waits for it, and all threads stop.
        let (running, stop_all) = (self.running.token(), self.stopping.clone().drop_guard());
        #[cfg(feature = "simulation")]
        if crate::simulation::is_running() {
            let task = async move {
                let (_running, _stop_all) = (running, stop_all);
                work().await;
            };
            // The span says in the log which node it is.
            tokio::task::spawn_local(tracing::Instrument::in_current_span(task));
            return Ok(());
        }
        let dispatch = tracing::dispatcher::get_default(Clone::clone);
        let (name, failure) = (name.to_owned(), self.failure.clone());
        let thread = thread::Builder::new().name(format!("tine-{name}")).spawn(move || {
            let _logging = tracing::dispatcher::set_default(&dispatch);
            let (_running, _stop_all) = (running, stop_all);
            if let Err(cause) = run(drivers, work) {
                let cause = failure.get_or_init(|| format!("its {name} thread failed: {cause}"));
                tracing::error!("the node is stopping, because {cause}");
            }
        });
        lock(&self.handles).push(thread.map_err(Error::System)?);
        Ok(())
    }

    pub(crate) fn failure(&self) -> Option<String> {
        self.failure.get().cloned()
    }

    pub(crate) async fn stop(&self) {
        self.stopping.cancel();
        self.running.close();
        self.running.wait().await;
        // They have nothing left to do but exit.
        let handles = std::mem::take(&mut *lock(&self.handles));
        for thread in handles {
            _ = thread.join();
        }
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.stopping.cancel();
    }
}

/// Runs `work` in a new runtime on this thread. A panic comes back as its message.
fn run<F: Future<Output = ()>>(
    drivers: fn(&mut Builder) -> &mut Builder,
    work: impl FnOnce() -> F,
) -> Result<(), String> {
    let runtime = drivers(&mut Builder::new_current_thread()).build().map_err(|error| error.to_string())?;
    let outcome = catch_unwind(AssertUnwindSafe(|| runtime.block_on(async { work().await })));
    // A lookup of a name cannot be interrupted, and is not waited for.
    runtime.shutdown_background();
    outcome.map_err(|panic| describe(&*panic).into())
}

fn describe(panic: &dyn Any) -> &str {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    text.or(panic.downcast_ref().copied()).unwrap_or("it panicked")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_panic_in_one_thread_stops_the_others_and_is_named() {
        let threads = Threads::default();
        let stopping = threads.stopping.clone();
        threads.spawn("writer", Builder::enable_time, move || stopping.cancelled_owned()).unwrap();
        threads.spawn("network", Builder::enable_time, async || panic!("no such relay")).unwrap();
        threads.running.close();
        tokio::time::timeout(std::time::Duration::from_secs(60), threads.running.wait()).await.unwrap();
        assert_eq!(threads.failure().unwrap(), "its network thread failed: no such relay");
    }
}
