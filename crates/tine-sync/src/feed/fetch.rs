//! Getting entries: which to ask of whom, and checking what comes.

use std::ops::Range;

use tine_feed::{
    BatchBuilder, ProvenEntries,
    tree::{Checkpoint, Labels, RangeProof, Tile, Vertex, cover},
};
use tine_proto::{Growth, Lane, Reply, Request};
use tine_store::{Mode, Op};

use super::{Feed, remote::Remote};
use crate::{
    DemandId, Offence, Quota, SessionId,
    context::Context,
    limits::REPLY_SIZE,
    quota::{MIN_CHARGE, charge},
    session::Purpose,
};

/// Assumed until some entries have been seen.
const FIRST_GUESS_AT_ENTRY_SIZE: u64 = 4 << 10;
const MAX_ENTRIES_PER_REQUEST: u64 = 1 << 16;

impl Feed {
    pub(crate) fn demand(&mut self, id: DemandId, range: Option<Range<u64>>) {
        match range {
            Some(range) => self.demands.insert(id, range),
            None => self.demands.remove(&id),
        };
        self.narrow_demands();
    }

    /// Forgets what has been met, so that it is not fetched again once it is cleared.
    pub(super) fn narrow_demands(&mut self) {
        self.demands.retain(|_, range| {
            range.start = self.record.held_until(range.start);
            !range.is_empty() && self.record.mode != Mode::Witness
        });
    }

    /// The first entry that a reader waits for.
    pub(super) fn demanded(&self) -> Option<u64> {
        let missing = |range: &Range<u64>| self.record.held.gaps(range).next().map(|gap| gap.start);
        self.demands.values().filter_map(missing).find(|&index| index < self.record.length())
    }

    /// The quota under which not even one more entry fits, if one is wanted.
    pub(super) fn paused_by(&self, cx: &Context) -> Option<Quota> {
        let (room, quota) = cx.ledger.room(&self.record)?;
        let is_idle = self.arriving.is_empty() && self.record.first_missing().or(self.demanded()).is_some();
        (is_idle && room < self.entry_size.unwrap_or(MIN_CHARGE)).then_some(quota)
    }

    /// Asks each peer in turn for a range, until all are busy or have nothing more for us.
    pub(super) fn fetch(&mut self, cx: &mut Context) {
        let mut useful = self.queue(cx, |remote| self.next_wanted(remote).is_some());
        while !useful.is_empty() {
            useful.retain(|&session| self.request_range(cx, session).is_some());
        }
    }

    /// The first run of entries that we want, have not asked for, and `remote` has.
    fn next_wanted(&self, remote: &Remote) -> Option<Range<u64>> {
        if !self.record.keeps_tree() {
            return None;
        }
        let end = self.length().min(remote.length());
        let by_mode = self.record.wanted(self.length());
        let by_mode = self.record.cleared.gaps(&by_mode);
        let mut wanted =
            self.demands.values().cloned().chain(by_mode).map(|range| range.start..range.end.min(end));
        wanted.find_map(|range| {
            first_outside(&[&self.record.held, &self.arriving, &self.requested], range, &|gap| {
                let run = remote.held.overlapping(&gap).next()?;
                Some(run.start.max(gap.start)..run.end.min(gap.end))
            })
        })
    }

    fn request_range(&mut self, cx: &mut Context, session: SessionId) -> Option<()> {
        let (feed, remote) = (self.id(), self.remotes.get(&session)?);
        let wanted = self.next_wanted(remote)?;
        cx.may_ask(session, Lane::Bulk, feed).then_some(())?;

        // Ranges that are whole subtrees need the fewest labels.
        let mean = self.record.bytes.checked_div(self.record.held_count());
        let entry_size = self.entry_size.or(mean).unwrap_or(FIRST_GUESS_AT_ENTRY_SIZE).max(MIN_CHARGE);
        let chunk = 1 << (REPLY_SIZE as u64 / entry_size).clamp(1, MAX_ENTRIES_PER_REQUEST).ilog2();
        let affordable = self.affordable(cx, entry_size).filter(|&count| count > 0)?;
        let range = wanted.start
            ..wanted.end.min((wanted.start / chunk + 1) * chunk).min(wanted.start.saturating_add(affordable));
        let anchor = self.anchor(cx, &range, remote.length())?;
        let range = range.start..range.end.min(anchor.vertex.end());

        self.requested.insert(range.clone());
        let cost = ((range.end - range.start) * entry_size) as usize;
        let request = Request::Entries { feed, range: range.clone(), anchor: anchor.into() };
        self.ask_in_turn(cx, session, request, Purpose::Entries { range, anchor }, cost);
        Some(())
    }

    /// How many more entries the quotas let us ask for. Until a size has been seen, one is worth a try.
    fn affordable(&self, cx: &Context, entry_size: u64) -> Option<u64> {
        let Some((room, _)) = cx.ledger.room(&self.record) else { return Some(u64::MAX) };
        let count = (room / entry_size).max((room > 0 && self.entry_size.is_none()).into());
        count.checked_sub(self.requested.iter().map(|range| range.end - range.start).sum())
    }

    /// The smallest subtree that we know and that holds all of `range`, else the one that holds
    /// most of its start. It must end within `their_length`, or the peer could not know it.
    fn anchor(&self, cx: &Context, range: &Range<u64>, their_length: u64) -> Option<Tile> {
        let stored = cx.store.feed(self.id())?;
        let known = |vertex: Vertex| {
            let label =
                self.ahead.as_ref().and_then(|ahead| ahead.1.label(vertex)).or_else(|| stored.label(vertex));
            Some(Tile { vertex, label: label? })
        };
        let path: Vec<Vertex> = (0..)
            .map_while(|height| Vertex::above(range.start, height))
            .take_while(|vertex| vertex.end() <= their_length.min(self.length()))
            .collect();
        let (partial, whole) = path.split_at(path.partition_point(|vertex| vertex.end() < range.end));
        whole.iter().chain(partial.iter().rev()).find_map(|&vertex| known(vertex))
    }

    pub(super) fn receive_entries(
        &mut self,
        cx: &mut Context,
        session: SessionId,
        range: Range<u64>,
        anchor: Tile,
        reply: Reply,
    ) -> Result<(), Offence> {
        match reply {
            Reply::Entries(batch, _) if batch.len() as u64 > range.end - range.start => Err(Offence::Entries),
            Reply::Entries(batch, proof) => {
                let entries = ProvenEntries::verify(anchor, range.start, batch, &proof)
                    .map_err(|_| Offence::Entries)?;
                self.keep(cx, entries);
                Ok(())
            }
            Reply::Unavailable(until) => {
                let end = if range.contains(&until) && until > range.start { until } else { range.end };
                self.remotes.entry(session).and_modify(|remote| remote.held.remove(range.start..end));
                Ok(())
            }
            _ => Err(Offence::Unasked),
        }
    }

    /// Takes the entries that came along with our newest head.
    pub(super) fn receive_push(
        &mut self,
        cx: &mut Context,
        head: Checkpoint,
        growth: Growth,
    ) -> Result<(), Offence> {
        let (range, wanted) = (growth.from..head.length, self.record.wanted(head.length));
        let is_new =
            first_outside(&[&self.record.held, &self.arriving, &self.record.cleared], range.clone(), &Some);
        if growth.entries.is_empty() || range.start < wanted.start || is_new != Some(range.clone()) {
            return Ok(());
        }
        if growth.entries.len() as u64 != range.end - range.start {
            return Err(Offence::Entries);
        }
        let outline = growth.certificate.outline(growth.from, head).map_err(Offence::Certificate)?;
        let mut entries = growth.entries.iter();
        for vertex in cover(range) {
            let mut part = BatchBuilder::default();
            let packed = entries.by_ref().take(vertex.size() as usize).try_for_each(|entry| part.push(entry));
            let proven = outline.label(vertex).filter(|_| packed.is_ok()).and_then(|label| {
                ProvenEntries::verify(
                    Tile { vertex, label },
                    vertex.start(),
                    part.finish(),
                    &RangeProof::default(),
                )
                .ok()
            });
            self.keep(cx, proven.ok_or(Offence::Entries)?);
        }
        Ok(())
    }

    fn keep(&mut self, cx: &mut Context, entries: ProvenEntries) {
        let count = entries.batch().len().max(1) as u64;
        let bytes = charge(entries.batch().payload_size() as u64, count);
        // Rounded up, so that what was too much for a quota is asked for again in a smaller part.
        self.entry_size = Some(bytes.div_ceil(count));
        if cx.ledger.room(&self.record).is_some_and(|(room, _)| room < bytes) {
            self.peers_changed(cx);
        } else if !cx.writes.paused && self.record.keeps_tree() {
            cx.ledger.promise(self.id(), bytes);
            self.arriving.insert(entries.range());
            cx.writes.push(self.id(), Op::Fill(entries));
        }
    }
}

/// The first result of `pick` on the parts of `range` that lie in none of `sets`.
fn first_outside(
    sets: &[&tine_proto::Indices],
    range: Range<u64>,
    pick: &impl Fn(Range<u64>) -> Option<Range<u64>>,
) -> Option<Range<u64>> {
    match sets {
        _ if range.is_empty() => None,
        [] => pick(range),
        [set, rest @ ..] => set.gaps(&range).find_map(|gap| first_outside(rest, gap, pick)),
    }
}
