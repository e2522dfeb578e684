//! Answering requests from what is on disk.

use std::ops::Range;

use tine_feed::{
    Branch, FeedId, PeerId,
    tree::{Checkpoint, Labels, Outline, PositionalCertificate, RangeProof, Union},
};
use tine_proto::{Anchor, Part, Portion, Reply, Request};
use tine_store::{Membership, Reader, StoreError, StoredFeed};

use crate::{
    feed::withholds_head,
    limits::{MIN_REPLY_SIZE, REPLY_SIZE},
};

/// The reply to a request. `Unavailable(0)` declines it without saying what to ask for instead.
///
/// If we cannot make a certificate, we send the positional ones that we have. Entries may come from the feed's own
/// record or from a pinned branch.
pub(crate) fn serve(store: &Reader, peer: PeerId, request: Request) -> Reply {
    let followed = |feed| store.feed(feed).filter(|stored| stored.record().followed);
    let certifiable = |feed| followed(feed).filter(|stored| !withholds_head(stored.record(), peer));
    let reply = match request {
        Request::Ping => Some(Reply::Pong),
        Request::Certificate { feed, from, to } => certifiable(feed).and_then(|stored| {
            let certificate = stored.certify(from, to).map(Reply::Certificate);
            let positions =
                [from, to.length].into_iter().chain(stored.record().log.positions.iter().copied());
            certificate.or_else(|| outline(&stored, positions.flat_map(PositionalCertificate::cuts), to))
        }),
        Request::Outline { feed, cuts, to } => {
            certifiable(feed).and_then(|stored| outline(&stored, cuts, to))
        }
        Request::Entries { feed, range, anchor, portion } => followed(feed).and_then(|stored| {
            let branches: Vec<FeedId> = stored.record().branches().map(Membership::source).collect();
            let records = [stored].into_iter().chain(branches.into_iter().filter_map(followed));
            first_answer(records.filter_map(|stored| entries(&stored, range.clone(), anchor, portion)))
        }),
        Request::ForkEntry { feed, digest } => followed(feed).and_then(|stored| {
            let proof = &stored.record().fork()?.proof;
            let branch = Branch::BOTH.into_iter().find(|&branch| proof.differing(branch).digest == digest)?;
            stored.fork_entry(branch).ok()?.map(Reply::ForkEntry)
        }),
        Request::Resume(_) | Request::Host(_) | Request::Join(_) | Request::Watch(_) | Request::Unknown => {
            None
        }
    };
    reply.unwrap_or(Reply::Unavailable(0))
}

/// The first reply with entries, or else the one that tells the peer to skip the fewest.
fn first_answer(replies: impl Iterator<Item = Reply>) -> Option<Reply> {
    let mut next_held = None;
    for reply in replies {
        let Reply::Unavailable(until) = reply else { return Some(reply) };
        next_held = Some(next_held.unwrap_or(until).min(until));
    }
    next_held.map(Reply::Unavailable)
}

/// An outline of the head `to`, cut at those of `cuts` for which we have the labels. `None` if our labels do not give
/// that head.
fn outline(stored: &StoredFeed, cuts: impl IntoIterator<Item = u64>, to: Checkpoint) -> Option<Reply> {
    let outline = Outline::gather_known(&Union(&stored.record().evidence(), stored), cuts, to.length)?;
    (outline.pool().checkpoint() == to).then_some(Reply::Outline(outline))
}

/// The reply with entries, or with a part of one large entry. `Unavailable` names the next entry that is worth asking
/// for. `None` if we lack the anchor, or cannot read or prove the entries.
fn entries(
    stored: &StoredFeed,
    range: Range<u64>,
    anchor: Anchor,
    portion: Option<Portion>,
) -> Option<Reply> {
    stored.label(anchor.vertex).filter(|&label| anchor.matches(label))?;
    let max_bytes = portion.map_or(REPLY_SIZE, |portion| portion.max_bytes.clamp(MIN_REPLY_SIZE, REPLY_SIZE));
    // If the peer takes parts, send one when it asks for a later part, or the entry is over twice its limit.
    if let Some(Portion { offset, .. }) = portion
        && stored.record().log.held.contains(&range.start)
        && let Ok(size) = stored.entry_size(range.start)
        && (offset > 0 || size > 2 * max_bytes)
    {
        let part = part(stored, range.start, size, Portion { offset, max_bytes }, anchor);
        return Some(part.map_or(Reply::Unavailable(range.start + 1), Reply::Part));
    }
    let batch = match stored.entries(range.clone(), max_bytes) {
        // What lies beyond the damage can still be asked for.
        Err(StoreError::DamagedEntry(index)) => return Some(Reply::Unavailable(index + 1)),
        batch => batch.ok()?,
    };
    if batch.is_empty() {
        let next_held = stored.record().log.held.overlapping(&range).next();
        return Some(Reply::Unavailable(next_held.map_or(range.end, |run| run.start)));
    }
    let proof = stored.range_proof(anchor.vertex, range.start..range.start + batch.len() as u64)?;
    Some(Reply::Entries(batch, proof))
}

/// The bytes that `portion` asks for of the entry at `index`, which has `size` bytes in all.
fn part(stored: &StoredFeed, index: u64, size: usize, portion: Portion, anchor: Anchor) -> Option<Part> {
    let bytes = portion.offset..size.min(portion.offset.saturating_add(portion.max_bytes));
    if bytes.is_empty() {
        return None;
    }
    let prove = || stored.range_proof(anchor.vertex, index..index + 1);
    let is_last = bytes.end == size;
    // Only the last part carries the proof. Decline the first part if that proof could not be made.
    if bytes.start == 0 && !is_last && prove().is_none() {
        return None;
    }
    let proof = if is_last { prove()? } else { RangeProof::default() };
    Some(Part { size, data: stored.entry_part(index, bytes).ok()?, proof })
}
