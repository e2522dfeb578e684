//! Fetching a large entry in parts, so that it gets through a slow or broken link.
//!
//! A *partial* is the bytes of one such entry that have come so far from one peer. It stays in memory until it is
//! whole, since only then can it be verified.

use tine_feed::{Batch, ProvenEntries};
use tine_proto::{Part, Portion};

use super::Fetcher;
use crate::{
    Offence, SessionId,
    context::Context,
    feed::{history::History, remote::Remote, remotes::Remotes},
    partials::{Partial, PartialId},
    purpose::AskedEntries,
};

impl Fetcher {
    /// Drops the feed's partials that are no longer needed, and notes which of the others are still wanted and on
    /// offer. One whose peer has reconnected goes on in the newest session, from the bytes that have come.
    pub(super) fn review_partials(&mut self, cx: &mut Context, history: &History, remotes: &Remotes) {
        let record = history.record();
        let is_done = |index| {
            !record.keeps_tree() || record.log.held.contains(&index) || self.arriving.contains(&index)
        };
        cx.partials.prune(record.id, cx.now, is_done);
        let mut has_changed = false;
        for partial in cx.partials.of_feed(record.id) {
            let PartialId { index, peer, .. } = partial.id;
            let offers_entry = |&(session, remote): &(SessionId, &Remote)| {
                cx.sessions.get(&session).is_some_and(|session| session.peer == peer)
                    && remote.held.contains(&index)
                    && !remote.declined.contains(&index)
            };
            let newest_offer =
                if self.is_wanted(history, index) { remotes.iter().rfind(offers_entry) } else { None };
            has_changed |= partial.is_on_offer != newest_offer.is_some();
            partial.is_on_offer = newest_offer.is_some();
            if let Some((session, _)) = newest_offer.filter(|(session, _)| *session != partial.asked_in) {
                partial.asked_in = session;
                partial.asked_until = partial.bytes.len();
            }
        }
        if has_changed {
            cx.partials.note_change();
        }
        self.in_parts = cx.partials.under_way(record.id, &cx.sessions);
    }

    /// Adds a part to its partial. The last part completes the entry, which is then verified and stored.
    pub(super) fn receive_part(
        &mut self,
        cx: &mut Context,
        history: &History,
        session: SessionId,
        asked: &AskedEntries,
        part: Part,
    ) -> Result<(), Offence> {
        let (Some(portion), Some(peer)) = (asked.portion, cx.peer(session)) else {
            return Err(Offence::Unasked);
        };
        let id = PartialId { feed: history.id(), index: asked.range.start, peer };
        // A part must be exactly as long as was asked for, unless the entry ends first.
        let expected_size = part.size.saturating_sub(portion.offset).min(portion.max_bytes);
        if part.data.is_empty() || part.data.len() != expected_size {
            return Err(Offence::Entries);
        }
        if portion.offset == 0 && cx.partials.get_mut(id).is_none() {
            self.entry_size = Some(part.size as u64);
            cx.partials.insert(Partial::new(id, asked.anchor, part.size, session, cx.now));
        }
        // Ignore the part if its partial was dropped, or has been asked for again in another session.
        let Some(partial) = cx.partials.get_mut(id).filter(|partial| partial.asked_in == session) else {
            return Ok(());
        };
        // A part for another anchor, or one that we have already, answers an outdated request.
        if partial.anchor != asked.anchor || portion.offset < partial.bytes.len() {
            return Ok(());
        }
        // A peer that changes the entry's size, or leaves a gap, is at fault.
        if partial.size != part.size || portion.offset > partial.bytes.len() {
            cx.partials.remove(id);
            return Err(Offence::Entries);
        }
        // Estimate how long the rest will take, by which partials are ranked. The time since the request is taken to
        // cover all bytes that have been asked for from this part on.
        let bytes_under_way = partial.asked_until.saturating_sub(portion.offset).max(part.data.len());
        partial.bytes.extend_from_slice(&part.data);
        partial.asked_until = partial.asked_until.max(partial.bytes.len());
        partial.grown_at = cx.now;
        let bytes_left = partial.size - partial.bytes.len();
        partial.time_left =
            cx.now.saturating_sub(asked.at).mul_f64(bytes_left as f64 / bytes_under_way as f64);
        if bytes_left > 0 {
            cx.partials.trim(&cx.sessions);
        } else if let Some(whole) = cx.partials.remove(id) {
            let batch = Batch::from_entries([whole.bytes]).map_err(|_| Offence::Entries)?;
            let entry = ProvenEntries::verify(whole.anchor, id.index, batch, &part.proof);
            self.keep(cx, history, entry.map_err(|_| Offence::Entries)?);
        }
        Ok(())
    }
}

/// The request for the next part of a partial, which then counts as asked for.
pub(super) fn next_part(cx: &mut Context, id: PartialId, remote: &Remote) -> Option<AskedEntries> {
    let partial = cx.partials.get_mut(id)?;
    let portion = Portion {
        offset: partial.asked_until,
        max_bytes: cx.sessions.get(&partial.asked_in)?.pace.reply_size(),
    };
    partial.asked_until = partial.size.min(portion.offset + portion.max_bytes);
    Some(AskedEntries {
        range: id.index..id.index + 1,
        anchor: partial.anchor,
        anchor_round: remote.anchor_round,
        portion: Some(portion),
        expected_size: partial.asked_until - portion.offset,
        at: cx.now,
    })
}
