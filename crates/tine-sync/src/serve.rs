//! Answering requests from what is on disk.

use std::ops::Range;

use tine_feed::{
    Branch,
    tree::{Checkpoint, Labels, Outline, PositionalCertificate, Union},
};
use tine_proto::{Anchor, Reply, Request};
use tine_store::{Reader, StoredFeed};

use crate::limits::REPLY_SIZE;

pub(crate) fn serve(store: &Reader, request: Request) -> Reply {
    let followed = |feed| store.feed(feed).filter(|stored| stored.record().followed);
    let reply = match request {
        Request::Ping => Some(Reply::Pong),
        Request::Certificate { feed, from, to } => followed(feed).and_then(|stored| {
            let certificate = stored.certify(from, to).map(Reply::Certificate);
            let positions = [from, to.length].into_iter().chain(stored.record().positions.iter().copied());
            certificate.or_else(|| outline(&stored, positions.flat_map(PositionalCertificate::cuts), to))
        }),
        Request::Outline { feed, cuts, to } => followed(feed).and_then(|stored| outline(&stored, cuts, to)),
        Request::Entries { feed, range, anchor } => {
            followed(feed).and_then(|stored| entries(&stored, range, anchor))
        }
        Request::ForkEntry { feed, digest } => followed(feed).and_then(|stored| {
            let proof = &stored.record().fork.as_ref()?.proof;
            let branch = Branch::BOTH.into_iter().find(|&branch| proof.differing(branch).digest == digest)?;
            stored.fork_entry(branch).ok()?.map(Reply::ForkEntry)
        }),
        Request::Resume(_) | Request::Unknown => None,
    };
    reply.unwrap_or(Reply::Unavailable(0))
}

fn outline(stored: &StoredFeed, cuts: impl IntoIterator<Item = u64>, to: Checkpoint) -> Option<Reply> {
    let outline = Outline::gather_known(&Union(&stored.record().evidence, stored), cuts, to.length)?;
    (outline.pool().checkpoint() == to).then_some(Reply::Outline(outline))
}

fn entries(stored: &StoredFeed, range: Range<u64>, anchor: Anchor) -> Option<Reply> {
    stored.label(anchor.vertex).filter(|&label| anchor.matches(label))?;
    let batch = stored.entries(range.clone(), REPLY_SIZE).ok()?;
    if batch.is_empty() {
        let next_held = stored.record().held.overlapping(&range).next();
        return Some(Reply::Unavailable(next_held.map_or(range.end, |run| run.start)));
    }
    let proof = stored.range_proof(anchor.vertex, range.start..range.start + batch.len() as u64)?;
    Some(Reply::Entries(batch, proof))
}
