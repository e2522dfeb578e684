//! Running work apart from the caller's own task.

use futures::future::BoxFuture;
use tokio::{
    sync::{mpsc, oneshot},
    task::unconstrained,
};

use crate::Error;
#[cfg(feature = "simulation")]
use crate::simulation;

/// Sends a question to another thread, and waits for the answer.
///
/// Like a wait for a change, this is exempt from tokio's budget for a task. With the budget, an app which joins
/// thousands of calls would have all of them polled for every hundred that could go on.
pub(crate) async fn ask<Q, A>(
    thread: &mpsc::Sender<Q>,
    question: impl FnOnce(oneshot::Sender<A>) -> Q,
) -> Result<A, Error> {
    let (reply, answer) = oneshot::channel();
    unconstrained(thread.send(question(reply))).await.map_err(|_| Error::Stopped)?;
    unconstrained(answer).await.map_err(|_| Error::Stopped)
}

/// Does disk work off the caller's runtime. It runs to its end even if the future is dropped.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    #[cfg(feature = "simulation")]
    if simulation::is_running() {
        tokio::task::yield_now().await;
        return work();
    }
    tokio::task::spawn_blocking(work).await.map_err(|_| Error::Stopped)?
}

/// As [`blocking`], for work that waits for the node's threads by [`block_on`].
pub(crate) async fn blocking_with_waits<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    #[cfg(feature = "simulation")]
    if simulation::is_running() {
        return simulation::in_lockstep(work).await;
    }
    blocking(work).await
}

/// Waits for a future, inside [`blocking_with_waits`].
pub(crate) fn block_on<T>(future: impl Future<Output = T>) -> T {
    #[cfg(feature = "simulation")]
    let future = simulation::handing_back(future);
    futures::executor::block_on(future)
}

/// For a change of several steps, which a dropped future must not leave half made.
pub(crate) async fn to_the_end<T: Send + 'static>(
    steps: impl Future<Output = Result<T, Error>> + Send + 'static,
) -> Result<T, Error> {
    unconstrained(tokio::spawn(steps)).await.map_err(|_| Error::Stopped)?
}

/// Takes back the first step of a call. If the call's future is dropped, that happens in a task of its own.
pub(crate) struct Undo(Option<BoxFuture<'static, ()>>);

impl Undo {
    pub(crate) fn by(steps: impl Future<Output = ()> + Send + 'static) -> Self {
        Self(Some(Box::pin(steps)))
    }

    pub(crate) async fn now(mut self) {
        if let Some(steps) = self.0.take() {
            _ = tokio::spawn(steps).await;
        }
    }

    pub(crate) async fn if_failed<T>(mut self, outcome: Result<T, Error>) -> Result<T, Error> {
        self.0.take_if(|_| outcome.is_ok());
        self.now().await;
        outcome
    }
}

impl Drop for Undo {
    fn drop(&mut self) {
        if let (Some(steps), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn(steps);
        }
    }
}
