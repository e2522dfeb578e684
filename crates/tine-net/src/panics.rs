//! Passing the panic of a task on to the network's loop.
//!
//! Tokio would only end that task. The swarm would then wait for ever on a dial, or count a dead connection
//! as open, and the node would live on deaf to that peer.

use std::{
    any::Any,
    panic::AssertUnwindSafe,
    task::{Context, Poll},
};

use futures::{FutureExt, future::BoxFuture};
use tokio::sync::mpsc;

type Panic = Box<dyn Any + Send>;

/// Spawns tasks whose panics reach a [`Panics`].
#[derive(Clone)]
pub(crate) struct Spawner(mpsc::Sender<Panic>);

pub(crate) struct Panics(mpsc::Receiver<Panic>);

pub(crate) fn channel() -> (Spawner, Panics) {
    let (sender, receiver) = mpsc::channel(1);
    (Spawner(sender), Panics(receiver))
}

impl libp2p::swarm::Executor for Spawner {
    fn exec(&self, task: BoxFuture<'static, ()>) {
        let panics = self.0.clone();
        tokio::spawn(async move {
            if let Err(panic) = AssertUnwindSafe(task).catch_unwind().await {
                _ = panics.try_send(panic);
            }
        });
    }
}

impl Panics {
    /// Re-raises the first panic of a task. If no task has panicked yet, `cx` is woken when one does.
    pub(crate) fn resume_first(&mut self, cx: &mut Context<'_>) {
        if let Poll::Ready(Some(panic)) = self.0.poll_recv(cx) {
            std::panic::resume_unwind(panic);
        }
    }
}

#[cfg(test)]
mod tests {
    use libp2p::swarm::Executor;

    use super::*;

    #[tokio::test]
    #[should_panic = "in a connection"]
    async fn the_panic_of_a_task_reaches_the_loop() {
        let (spawner, mut panics) = channel();
        spawner.exec(async { panic!("in a connection") }.boxed());
        let polling = std::future::poll_fn(|cx| {
            panics.resume_first(cx);
            Poll::<()>::Pending
        });
        _ = tokio::time::timeout(std::time::Duration::from_secs(60), polling).await;
    }
}
