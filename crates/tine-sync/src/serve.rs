//! Answering requests from what is on disk.

use std::ops::Range;

use tine_feed::{
    Branch,
    tree::{Checkpoint, Labels, Outline, PositionalCertificate, RangeProof},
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
            certificate.or_else(|| outline(&stored, &[to.length, from], to).map(Reply::Outline))
        }),
        Request::Position { feed, length, to } => {
            followed(feed).and_then(|stored| outline(&stored, &[length], to)).map(Reply::Outline)
        }
        Request::Entries { feed, range, anchor } => {
            followed(feed).and_then(|stored| entries(&stored, range, anchor))
        }
        Request::ForkEntry { feed, digest } => followed(feed).and_then(|stored| {
            let proof = &stored.record().fork.as_ref()?.proof;
            let branch = Branch::BOTH.into_iter().find(|&branch| proof.differing(branch).digest == digest)?;
            stored.fork_entry(branch).ok()?.map(Reply::ForkEntry)
        }),
        Request::Unknown => None,
    };
    reply.unwrap_or(Reply::Unavailable(0))
}

/// As much as is known of the positional certificates of `lengths`, and of those that a witness keeps.
fn outline(stored: &StoredFeed, lengths: &[u64], to: Checkpoint) -> Option<Outline> {
    let positions = lengths.iter().chain(&stored.record().positions);
    let cuts: Vec<u64> = (positions.copied().flat_map(PositionalCertificate::cuts))
        .filter(|&cut| Outline::gather(stored, &[cut], to.length).is_some())
        .collect();
    Outline::gather(stored, &cuts, to.length).filter(|outline| outline.pool().checkpoint() == to)
}

fn entries(stored: &StoredFeed, range: Range<u64>, anchor: Anchor) -> Option<Reply> {
    stored.label(anchor.vertex).filter(|&label| anchor.matches(label))?;
    let batch = stored.entries(range.clone(), REPLY_SIZE).ok()?;
    if batch.is_empty() {
        let next_held = stored.record().held.overlapping(&range).next();
        return Some(Reply::Unavailable(next_held.map_or(range.end, |run| run.start)));
    }
    let proof = RangeProof::gather(stored, anchor.vertex, range.start..range.start + batch.len() as u64)?;
    Some(Reply::Entries(batch, proof))
}
