//! Writing a bundle.

use std::{
    ops::RangeBounds,
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use futures::{Stream, StreamExt, stream::BoxStream};
use tine_feed::FeedId;
use tine_sync::bundle::Export;

use super::{
    Blocking,
    frames::{MAGIC, frame},
};
use crate::{Error, Node, model::indices, tasks::blocking_with_waits};

impl Node {
    /// A bundle of the entries in `range` that are held of each feed, with what is held of their files, and all that it takes to verify them.
    /// For an identity, that is its root, its roster, and that range of each member.
    pub fn export(&self, feeds: &[FeedId], range: impl RangeBounds<u64>) -> Result<Bundle, Error> {
        for &feed in feeds {
            self.record(feed)?;
        }
        let items = Export::new(&self.0.store, feeds, indices(range));
        let file = File { storage: Blocking(self.clone()), items, offset: 0 };
        let step = async |mut file: File| {
            blocking_with_waits(move || Ok(file.next_frame()?.map(|frame| (frame, file)))).await
        };
        Ok(Bundle(futures::stream::try_unfold(file, step).fuse().boxed()))
    }
}

/// The bytes of a bundle file, from [`Node::export`].
#[must_use]
pub struct Bundle(BoxStream<'static, Result<Bytes, Error>>);

impl Bundle {
    /// The next part of the file.
    pub async fn next(&mut self) -> Option<Result<Bytes, Error>> {
        self.0.next().await
    }
}

impl Stream for Bundle {
    type Item = Result<Bytes, Error>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(cx)
    }
}

struct File {
    storage: Blocking,
    items: Export,
    offset: u64,
}

impl File {
    /// The next bytes of the bundle: first the magic bytes, and then one framed item at a time.
    fn next_frame(&mut self) -> Result<Option<Bytes>, Error> {
        let frame = match self.offset {
            0 => Some(MAGIC.into()),
            offset => self.items.next_item(&mut self.storage)?.map(|item| frame(offset, item)),
        };
        self.offset += frame.as_ref().map_or(0, Bytes::len) as u64;
        Ok(frame)
    }
}
