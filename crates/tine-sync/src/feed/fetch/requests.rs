//! Asking peers for the entries that we want.

use std::ops::Range;

use tine_feed::tree::{Labels, Tile, Vertex, cover};
use tine_proto::{Lane, Portion, Request};
use tine_store::Mode;

use super::{
    Fetcher,
    parts::next_part,
    runs::{Order, Run},
};
use crate::{
    Action, SessionId, Standing,
    context::Context,
    feed::{history::History, remote::Remote, remotes::Remotes},
    files::may_get_room,
    limits::REPLY_SIZE,
    partials::NextRequest,
    purpose::{AskedEntries, Purpose},
    quota::MIN_CHARGE,
    session::Session,
};

/// Assumed until some entries have been seen.
const FIRST_GUESS_AT_ENTRY_SIZE: u64 = 4 << 10;
const MAX_ENTRIES_PER_REQUEST: u64 = 1 << 16;

/// A peer that may be asked.
#[derive(Clone, Copy)]
struct Supplier<'a> {
    remote: &'a Remote,
    session: &'a Session,
}

impl Fetcher {
    /// Asks each peer in turn for a range, until all are busy or have nothing more for us. A witness that keeps no
    /// tree asks for nothing.
    pub(in crate::feed) fn request(&mut self, cx: &mut Context, history: &History, remotes: &mut Remotes) {
        self.review_partials(cx, history, remotes);
        if !history.record().keeps_tree() {
            return;
        }
        self.keep_awaiting(cx, history);
        let pause = self.blocked_by(cx, history);
        if let Some(pause) = pause
            && !may_get_room(cx, history.record(), self.last_chunk(history))
            && let Some(feed) = cx.ledger.report_once(history.record(), pause)
        {
            cx.actions.push_back(Action::QuotaReached(feed, pause));
        }
        // A tail learns another size with each new entry, so its sizes are stored only when the node stops.
        if pause.is_some_and(|pause| !pause.is_tail)
            && cx.writes.has_room()
            && let Some(op) = self.take_unsaved_sizes()
        {
            cx.writes.push(history.id(), op);
        }
        // Note a file that a quota blocks, since clearing an older file of its tail may make room.
        if history.record().is_file() && pause.is_some() {
            cx.ledger.note_blocked_file(history.id(), self.last_chunk(history));
        } else {
            cx.ledger.set_paused(history.id(), false);
        }
        let mut sessions_to_ask =
            remotes.in_asking_order(cx, |remote| self.wants_any_of(cx, history, remote));
        while !sessions_to_ask.is_empty() {
            sessions_to_ask.retain(|&session| self.request_one_range(cx, history, remotes, session));
        }
    }

    fn wants_any_of(&self, cx: &Context, history: &History, remote: &Remote) -> bool {
        !self.in_parts.is_empty()
            || self.wanted_runs(cx, history, remote, history.length().min(remote.length())).next().is_some()
    }

    /// Sends `session` one request for entries, if it has any that we want, and returns whether it did. The next part
    /// of a large entry that is coming in parts goes first, then entries that nobody was asked for, and then one that
    /// another peer is slow to send. Asking for a whole file sets aside the quota for all of it.
    fn request_one_range(
        &mut self,
        cx: &mut Context,
        history: &History,
        remotes: &mut Remotes,
        session: SessionId,
    ) -> bool {
        let feed = history.id();
        let Some(remote) = remotes.get(session) else { return false };
        if !self.wants_any_of(cx, history, remote) || !cx.may_ask(session, Lane::Bulk, feed) {
            return false;
        }
        let asked = match cx.partials.next(feed, session, &cx.sessions, cx.now) {
            NextRequest::Part(partial) => next_part(cx, partial, remote),
            NextRequest::Wait => None,
            NextRequest::Others => cx.sessions.get(&session).and_then(|session| {
                let supplier = Supplier { remote, session };
                self.choose(cx, history, supplier).or_else(|| self.choose_as_rival(cx, history, supplier))
            }),
        };
        let Some(asked) = asked else { return false };
        let record = history.record();
        if record.is_file() && record.mode == Mode::Full && self.lacks_room_for_file(cx, history).is_none() {
            // Use the history's length, since the file's head may not be on disk yet.
            cx.ledger.begin_file(record, history.length());
        }
        if !asked.is_for_later_part() {
            self.requested.insert(asked.range.clone());
        }
        let (range, portion) = (asked.range.clone(), asked.portion);
        let request =
            Request::Entries { feed: history.record().author(), range, anchor: asked.anchor.into(), portion };
        remotes.ask(cx, session, feed, request, Purpose::Entries(asked));
        true
    }

    /// Chooses a large entry that another peer is slowly sending in parts, so that this peer can race it. After a
    /// short trial, only the quicker of the two goes on.
    fn choose_as_rival(&self, cx: &Context, history: &History, supplier: Supplier) -> Option<AskedEntries> {
        let Supplier { remote, session } = supplier;
        let slow_entries = cx.partials.open_to_rival(history.id(), session.peer, &cx.sessions, cx.now);
        let is_on_offer = |index: &u64| {
            remote.held.contains(index) && !remote.declined.contains(index) && !self.requested.contains(index)
        };
        slow_entries.into_iter().filter(is_on_offer).find_map(|index| {
            let run = Run { range: index..index + 1, order: Order::OldestFirst };
            self.plan(cx, history, supplier, &run, history.length().min(remote.length()))
        })
    }

    /// Chooses the entries to ask a peer for. A peer that may be on another branch is asked first for those below
    /// each length at which the branches may part, since it is likeliest to have them. If we lack the labels that
    /// reach such a length, we ask as far as ours do.
    fn choose(&self, cx: &Context, history: &History, supplier: Supplier) -> Option<AskedEntries> {
        let remote = supplier.remote;
        let shorter_length = history.length().min(remote.length());
        let mut ends = Vec::new();
        if !remote.is(Standing::Confirmed) {
            let agreed = history.fork().map(|proof| proof.agreed().length);
            let divergence_lengths = agreed.into_iter().chain(history.record().divergence_lengths());
            ends.extend(divergence_lengths.map(|end| end.min(shorter_length)));
        }
        ends.sort_unstable();
        ends.dedup();
        let choose_below = |end: u64| {
            self.wanted_runs(cx, history, remote, end)
                .find_map(|run| self.plan(cx, history, supplier, &run, end))
        };
        for end in ends.into_iter().chain([shorter_length]) {
            let asked = choose_below(end).or_else(|| choose_below(labelled_until(cx, history, end)?));
            if asked.is_some() {
                return asked;
            }
        }
        None
    }

    /// The request for the next piece of `run`, from a peer that has our tree up to `end`. The piece suits the peer's
    /// pace and the quotas, and lies under one anchor. `None` if there is no room, or no anchor.
    fn plan(
        &self,
        cx: &Context,
        history: &History,
        Supplier { remote, session }: Supplier,
        run: &Run,
        end: u64,
    ) -> Option<AskedEntries> {
        let record = history.record();
        let mean_size = record.log.bytes.checked_div(record.held_count());
        let entry_size = self
            .entry_size
            .or(mean_size)
            .or(session.entry_size)
            .unwrap_or(FIRST_GUESS_AT_ENTRY_SIZE)
            .max(MIN_CHARGE);
        let max_bytes = session.pace.reply_size();
        // On a slow link, limit the reply, and let the peer send a large entry in parts.
        let portion = (max_bytes < REPLY_SIZE).then_some(Portion { offset: 0, max_bytes });
        // Ranges that are whole subtrees need the fewest labels.
        let entries_per_request =
            (session.pace.request_size() as u64 / entry_size).clamp(1, MAX_ENTRIES_PER_REQUEST);
        let block_length = 1 << entries_per_request.ilog2();
        let left_in_block = match run.order {
            Order::OldestFirst => block_length - run.next_index() % block_length,
            Order::NewestFirst => run.next_index() % block_length + 1,
        };
        let mut range = run.take(self.affordable(cx, history, run, entry_size).min(left_in_block));
        // A reply may be cut short after its oldest entry, so start after any entry that is known not to fit.
        if run.order == Order::NewestFirst
            && !range.is_empty()
            && let Some(unfit) = self.oversized.last_in(range.start..range.end - 1)
        {
            range.start = unfit + 1;
        }
        while !range.is_empty() {
            let anchor = anchor(cx, history, &range, end)?;
            if run.order == Order::OldestFirst || range.end <= anchor.vertex.end() {
                range.end = range.end.min(anchor.vertex.end());
                let size = ((range.end - range.start) * entry_size) as usize;
                // The peer sends only the first part of an entry that is over twice the limit.
                let expected_size = if portion.is_some() && size > 2 * max_bytes { max_bytes } else { size };
                return Some(AskedEntries {
                    range,
                    anchor,
                    anchor_round: remote.anchor_round,
                    portion,
                    expected_size,
                    at: cx.now,
                });
            }
            // The newest entries lie under a later anchor.
            range.start = anchor.vertex.end();
        }
        None
    }
}

/// How far the subtrees that we know reach without crossing `end`, if they fall short of it.
fn labelled_until(cx: &Context, history: &History, end: u64) -> Option<u64> {
    if end >= history.record().length() {
        return None;
    }
    let stored = cx.store.feed(history.id())?;
    cover(0..end).find(|&vertex| stored.label(vertex).is_none()).map(Vertex::start)
}

/// The anchor under which to ask for `range`: the smallest subtree whose label we know and that holds all of `range`,
/// or else the largest such subtree that holds its first entry. It must end within `their_length`, or the peer could
/// not know it.
pub(super) fn anchor(cx: &Context, history: &History, range: &Range<u64>, their_length: u64) -> Option<Tile> {
    let stored = cx.store.feed(history.id())?;
    let known = |vertex: Vertex| {
        let unstored = history.unstored_outline().and_then(|outline| outline.label(vertex));
        Some(Tile { vertex, label: unstored.or_else(|| stored.label(vertex))? })
    };
    let ancestors: Vec<Vertex> = (0..)
        .map_while(|height| Vertex::above(range.start, height))
        .take_while(|vertex| vertex.end() <= their_length.min(history.length()))
        .collect();
    let (holding_part, holding_all) =
        ancestors.split_at(ancestors.partition_point(|vertex| vertex.end() < range.end));
    holding_all.iter().chain(holding_part.iter().rev()).find_map(|&vertex| known(vertex))
}
