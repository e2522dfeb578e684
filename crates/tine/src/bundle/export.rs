//! Writing a bundle.

use std::{
    collections::VecDeque,
    ops::{Range, RangeBounds},
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use futures::{Stream, StreamExt, stream::BoxStream};
use tine_feed::{
    Cosignature, FeedId,
    tree::{Labels, Outline, PositionalCertificate, Union, cover},
};
use tine_proto::{
    Proto,
    pb::{self, bundle_item::Kind},
};
use tine_store::{StoreError, StoredFeed};
use tine_sync::limits::REPLY_SIZE;

use super::frames::{MAGIC, frame};
use crate::{
    Error, Node,
    node::{blocking, indices},
};

impl Node {
    /// A bundle of the entries in `range` that are held of each feed, with all that it takes to verify them.
    pub fn export(&self, feeds: &[FeedId], range: impl RangeBounds<u64>) -> Result<Bundle, Error> {
        feeds.iter().try_for_each(|&feed| self.record(feed).map(drop))?;
        let feeds = feeds.iter().copied().collect();
        let export = Export {
            node: self.clone(),
            feeds,
            range: indices(range),
            current: None,
            offset: 0,
            has_ended: false,
        };
        let step = async |mut export: Export| {
            blocking(move || Ok(export.next_frame()?.map(|frame| (frame, export)))).await
        };
        Ok(Bundle(futures::stream::try_unfold(export, step).fuse().boxed()))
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

struct Export {
    node: Node,
    feeds: VecDeque<FeedId>,
    range: Range<u64>,
    /// The feed being written, the length of the head that was written for it, and the entries left.
    current: Option<(FeedId, u64, Range<u64>)>,
    offset: u64,
    has_ended: bool,
}

impl Export {
    fn next_frame(&mut self) -> Result<Option<Bytes>, Error> {
        let frame = match self.offset {
            0 => Some(MAGIC.into()),
            offset => self.next_item()?.map(|item| frame(offset, item)),
        };
        Ok(frame.inspect(|frame: &Bytes| self.offset += frame.len() as u64))
    }

    fn next_item(&mut self) -> Result<Option<Kind>, Error> {
        if let Some((feed, length, left)) = self.current.as_mut().filter(|(.., left)| !left.is_empty()) {
            let stored = self.node.stored(*feed)?;
            if let Some(run) = stored.record().held.overlapping(&*left).next() {
                let start = run.start.max(left.start);
                let batch = stored.entries(start..left.end, REPLY_SIZE)?;
                left.start = start + batch.len() as u64;
                let labels =
                    cover(0..start).chain(cover(left.start..*length)).map(|vertex| stored.label(vertex));
                let labels: Vec<_> = labels.collect::<Option<_>>().ok_or(StoreError::DamagedEntry(start))?;
                let entries =
                    pb::BundleEntries { start, packed: batch.packed().clone(), labels: labels.to_proto() };
                return Ok(Some(Kind::Entries(entries)));
            }
        }
        let Some(feed) = self.feeds.pop_front() else {
            self.current = None;
            return Ok((!std::mem::replace(&mut self.has_ended, true)).then_some(Kind::End(true)));
        };
        let stored = self.node.stored(feed)?;
        let length = stored.record().length();
        self.current = Some((feed, length, self.range.start..self.range.end.min(length)));
        Ok(Some(Kind::Feed(describe(&stored))))
    }
}

fn describe(stored: &StoredFeed) -> pb::BundleFeed {
    let record = stored.record();
    let positions =
        record.positions.iter().copied().chain([record.length()]).flat_map(PositionalCertificate::cuts);
    let cuts = positions.chain(record.cosignatures.iter().map(Cosignature::length));
    let outline = Outline::gather_known(
        &Union(&record.evidence, stored),
        cuts,
        record.length().max(record.evidence.length()),
    );
    pb::BundleFeed {
        feed: record.id.to_proto(),
        name: record.name.clone(),
        head: record.head.map(|head| head.signed().to_proto()),
        outline: Some(outline.as_ref().unwrap_or(&record.outline).to_proto()),
        cosignatures: record.cosignatures.iter().map(|it| it.signed().to_proto()).collect(),
        fork: record.fork.as_ref().map(|fork| fork.proof.claim().to_proto()),
    }
}
