//! The stream of what happens.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use futures::{Stream, StreamExt, stream::BoxStream};
use sync_wrapper::SyncWrapper;
use tokio::sync::broadcast::error::RecvError;

use crate::{Event, Node};

impl Node {
    /// What happens from now on, until the node stops. A slow reader holds nothing up; it gets
    /// [`Event::Lagged`] instead.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tine::Error> {
    /// # let node = tine::Node::in_memory().start().await?;
    /// # let feed = node.create("news").await?;
    /// let mut events = node.events();
    /// node.append(feed, "hello").await?;
    /// assert!(matches!(events.next().await, Some(tine::Event::Progress { length: 1, .. })));
    /// # Ok(()) }
    /// ```
    pub fn events(&self) -> Events {
        let events =
            futures::stream::unfold(self.0.hub.events(), async |mut receiver| match receiver.recv().await {
                Ok(event) => Some((event, receiver)),
                Err(RecvError::Lagged(missed)) => Some((Event::Lagged { missed }, receiver)),
                Err(RecvError::Closed) => None,
            });
        let stopped = self.0.threads.stopping.clone().cancelled_owned();
        Events(SyncWrapper::new(events.take_until(stopped).fuse().boxed()))
    }
}

/// The stream from [`Node::events`].
#[derive(Debug)]
#[must_use]
pub struct Events(SyncWrapper<BoxStream<'static, Event>>);

impl Events {
    /// The next event. Dropping the future loses none.
    pub async fn next(&mut self) -> Option<Event> {
        self.0.get_mut().next().await
    }
}

impl Stream for Events {
    type Item = Event;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Event>> {
        self.0.get_mut().poll_next_unpin(cx)
    }
}
