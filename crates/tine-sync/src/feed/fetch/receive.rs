//! Verifying the entries that come, and sending them to the store.

use std::ops::Range;

use tine_feed::{
    BatchBuilder, ProvenEntries,
    tree::{Labels, RangeProof, Tile, cover},
};
use tine_proto::{Growth, Reply};
use tine_store::LogOp;

use super::{Fetcher, runs::first_outside};
use crate::{
    Offence, SessionId,
    context::Context,
    feed::{history::History, remotes::Remotes},
    partials::PartialId,
    purpose::AskedEntries,
    quota::charge,
};

impl Fetcher {
    /// Takes the reply to a request for entries: verifies and stores what came, or notes what the peer declined.
    pub(in crate::feed) fn receive_entries(
        &mut self,
        cx: &mut Context,
        history: &History,
        remotes: &mut Remotes,
        session: SessionId,
        asked: AskedEntries,
        reply: Reply,
    ) -> Result<(), Offence> {
        let range = asked.range.clone();
        match reply {
            Reply::Entries(batch, _) if batch.len() as u64 > range.end - range.start => {
                return Err(Offence::Entries);
            }
            Reply::Entries(batch, proof) => {
                let entries = ProvenEntries::verify(asked.anchor, range.start, batch, &proof);
                self.keep(cx, history, entries.map_err(|_| Offence::Entries)?);
                if let Some(session) = cx.sessions.get_mut(&session) {
                    session.entry_size = self.entry_size;
                }
            }
            Reply::Part(part) => self.receive_part(cx, history, session, &asked, part)?,
            Reply::Unavailable(until) => {
                // `until` is the next entry that the peer may have, or 0 if it does not say.
                let declined = match until {
                    _ if range.contains(&until) && until > range.start => range.start..until,
                    // Most peers of a pinned branch may be on the other, and lack the whole subtree.
                    0 if history.record().as_branch().is_some() => asked.anchor.vertex.range(),
                    _ => range.clone(),
                };
                if let Some(peer) = cx.peer(session) {
                    cx.partials.remove(PartialId { feed: history.id(), index: range.start, peer });
                }
                // Ignore the refusal if we have gained anchors since we asked, since the peer may have one of those.
                if let Some(remote) =
                    remotes.get_mut(session).filter(|remote| remote.anchor_round == asked.anchor_round)
                {
                    remote.declined.insert(declined);
                }
            }
            _ => return Err(Offence::Unasked),
        }
        Ok(())
    }

    /// Takes the entries that came along with our newest head, if all of them are wanted and new. Otherwise they are
    /// ignored, and fetched as usual.
    pub(in crate::feed) fn receive_push(
        &mut self,
        cx: &mut Context,
        history: &History,
        growth: Growth,
    ) -> Result<(), Offence> {
        let (record, head) = (history.record(), history.checkpoint());
        let range = growth.from..head.length;
        let first_new_run =
            first_outside(&[&record.log.held, &self.arriving, &record.log.cleared], range.clone());
        let wanted = record.wanted(head.length);
        let is_all_wanted =
            wanted.start <= range.start && range.end <= wanted.end && first_new_run == Some(range.clone());
        if growth.entries.is_empty() || !is_all_wanted {
            return Ok(());
        }
        if growth.entries.len() as u64 != range.end - range.start {
            return Err(Offence::Entries);
        }
        // The certificate has the label of each subtree that the new entries fill.
        let outline = growth.certificate.outline(growth.from, head).map_err(Offence::Certificate)?;
        let mut entries = growth.entries.iter();
        for vertex in cover(range) {
            let mut part = BatchBuilder::default();
            for entry in entries.by_ref().take(vertex.size() as usize) {
                part.push(entry).map_err(|_| Offence::Entries)?;
            }
            let anchor = Tile { vertex, label: outline.label(vertex).ok_or(Offence::Entries)? };
            let proven = ProvenEntries::verify(anchor, vertex.start(), part.finish(), &RangeProof::default());
            self.keep(cx, history, proven.map_err(|_| Offence::Entries)?);
        }
        Ok(())
    }

    /// Stores the entries that have been waiting for room, if they are this record's, are still wanted, and fit now.
    pub(super) fn keep_awaiting(&mut self, cx: &mut Context, history: &History) {
        let Some((_, entries)) = cx.awaiting_room.as_ref().filter(|(record, _)| *record == history.id())
        else {
            return;
        };
        let range = entries.range();
        if range.end > history.length() || !self.is_wanted(history, range.start) {
            cx.awaiting_room = None;
        } else if self.make_room(cx, history, range.start, charge_for(entries)).is_some()
            && let Some((_, entries)) = cx.awaiting_room.take()
        {
            self.keep(cx, history, entries);
        }
    }

    /// Sends verified entries to the store, along with the eviction of older ones if a quota requires that. Entries
    /// are ignored if the store takes no writes, the feed is only witnessed, or none of them is new.
    ///
    /// If no room can be made, their size is remembered so that they are not fetched in vain again. A tail then also
    /// reports a *shortage*, so that other tails under the same quota may give up room.
    pub(super) fn keep(&mut self, cx: &mut Context, history: &History, entries: ProvenEntries) {
        let (record, range) = (history.record(), entries.range());
        let size = charge_for(&entries);
        self.entry_size = Some(size.div_ceil(entries.batch().len().max(1) as u64));
        let is_new = first_outside(&[&record.log.held, &self.arriving], range.clone()).is_some();
        // A late reply must not bring back what has been cleared since it was asked for.
        let has_unwanted = |run: &Range<u64>| {
            let mut overlap = run.start.max(range.start)..run.end.min(range.end);
            overlap.any(|index| !self.is_wanted(history, index))
        };
        let is_cleared_file = record.attachment().is_some_and(|attachment| attachment.is_cleared);
        let revives_cleared = record.log.cleared.overlapping(&range).any(has_unwanted)
            || is_cleared_file && !range.clone().any(|index| self.is_wanted(history, index));
        if cx.writes.paused || !record.keeps_tree() || !is_new || revives_cleared {
            return;
        }
        let Some(eviction) = self.make_room(cx, history, range.start, size) else {
            if record.keeps_tail() {
                let newest = history.length() - 1;
                let is_grant_of_newest = || {
                    record.lacks_grant(range.start)
                        && cx.store.feed(record.id).and_then(|stored| stored.grant_needed_from(newest))
                            == Some(range.start)
                };
                // The newest entry, or the grant needed to read it, may take room even from a smaller tail.
                let is_single = range.end - range.start == 1;
                let is_newest = is_single && (range.start == newest || is_grant_of_newest());
                cx.ledger.note_shortage(record, size, is_newest);
            }
            // With the size of its last chunk, room is made for exactly a file, and these chunks need not come again.
            if let Some(last) =
                entries.batch().iter().last().filter(|_| record.is_file() && range.end == history.length())
            {
                self.oversized.note(range.end - 1..range.end, last.len() as u64);
            }
            self.oversized.note(range, size);
            if record.keeps_tail() || record.is_file() {
                cx.awaiting_room = Some((record.id, entries));
            }
            return cx.wake_waiters(record.id);
        };
        self.oversized.most_per_request = None;
        cx.ledger.promise(record, size.saturating_sub(eviction.freed));
        self.arriving.insert(range);
        let Some(last_evicted) = eviction.runs.last().map(|run| run.end - 1) else {
            return cx.writes.push(record.id, LogOp::Fill(entries));
        };
        if record.wanted(history.length()).contains(&last_evicted) {
            // The quota cannot hold the whole tail. Mark the last evicted entry as not fitting, so that the tail is
            // not fetched back past it. Sizes of older entries now matter only if a reader waits for them.
            self.oversized.retain(|index| {
                index > last_evicted || self.demands.values().any(|demand| demand.left.start == index)
            });
            self.oversized.note(last_evicted..last_evicted + 1, eviction.last_size);
            cx.ledger.note_shortage(record, eviction.last_size, false);
        }
        self.evicting.extend(eviction.runs.iter().cloned());
        cx.writes.push(record.id, LogOp::Displace { entries: Box::new(entries), old: eviction.runs });
    }
}

fn charge_for(entries: &ProvenEntries) -> u64 {
    charge(entries.batch().payload_size() as u64, entries.batch().len().max(1) as u64)
}
