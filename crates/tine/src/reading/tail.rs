//! Finding the place from which the last messages of a group are read.
//!
//! Not every entry is a message for this node. So the search reads a window at the end of each feed, and widens the
//! windows until no earlier message could be among the last.

use std::{
    collections::{BTreeMap, VecDeque},
    ops::Range,
};

use tine_feed::FeedId;
use tine_store::Reader;

use super::{
    conversation::{Conversation, Scope},
    step::{Context, GiveUp, Step},
    view::FeedView,
};
use crate::{Cursor, Error, lookup::Lookup};

pub(super) struct TailSearch {
    scope: Scope,
    range: Range<u64>,
    count: u64,
    /// How many entries the next widening adds to a feed's window.
    window: u64,
    start: Cursor,
    pub(super) conversation: Conversation,
    /// The position, feed and index of the last messages so far.
    last: VecDeque<(u64, FeedId, u64)>,
    /// For each feed, the index of its newest message that is too old to be in `last`.
    left_out: BTreeMap<FeedId, u64>,
}

impl TailSearch {
    /// A search for the last `count` messages. Its first windows are the last `count` entries of each feed.
    pub(super) fn new(store: &Reader, scope: Scope, range: Range<u64>, count: u64) -> Result<Self, Error> {
        let mut start = Cursor::default();
        for feed in scope.only.map_or(store.require_group(scope.group)?.members.clone(), |feed| vec![feed]) {
            let end = FeedView::of(store, feed, scope.through())?.length.min(range.end);
            start.set(feed, end.saturating_sub(count));
        }
        let conversation = Conversation::new(store, scope, range.clone(), start.clone(), false)?;
        let (last, left_out) = Default::default();
        Ok(Self { scope, range, count, window: count, start, conversation, last, left_out })
    }

    /// Returns `Ok(start)` once the start of the tail is found, or `Err(step)` with the entries that it waits for. It
    /// reads the windows to their end, keeping the last `count` messages. Once no window needs widening, each feed
    /// starts just after its newest message that was not kept.
    pub(super) fn step(&mut self, cx: &mut Context) -> Result<Result<Cursor, Step>, Error> {
        loop {
            match self.conversation.step(cx)? {
                Step::Entries(run) => {
                    let entries = run.iter().map(|found| &found.entry);
                    self.last
                        .extend(entries.map(|entry| (entry.position.unwrap_or(0), entry.feed, entry.index)));
                    let surplus = self.last.len().saturating_sub(self.count.try_into().unwrap_or(usize::MAX));
                    self.left_out.extend(self.last.drain(..surplus).map(|(_, feed, index)| (feed, index)));
                }
                needs @ Step::Needs(_) => return Ok(Err(needs)),
                Step::Nothing | Step::End if !self.widen(cx.store)? => {
                    let mut start = std::mem::take(&mut self.start);
                    self.left_out.iter().for_each(|(&feed, index)| start.set(feed, index + 1));
                    return Ok(Ok(start));
                }
                // An error is ignored here: the read that follows the search meets it again.
                _ => {}
            }
        }
    }

    pub(super) fn give_up(&mut self, give_up: GiveUp) {
        self.conversation.give_up(give_up);
    }

    /// Starts over with a wider window on each feed that may have more of the last messages, and says whether any does.
    fn widen(&mut self, store: &Reader) -> Result<bool, Error> {
        let is_full = self.last.len() as u64 == self.count;
        let oldest_kept = if is_full { self.last.front() } else { None };
        // A window is wide enough once it reaches the start of the range, a message that is too old to be among the
        // last, or the time before this node joined.
        let may_have_more = |&(feed, window_start): &(FeedId, u64)| {
            let Some(member) = self.conversation.members.get(&feed) else { return false };
            let is_before_oldest = |position_before_window: u64| {
                oldest_kept.is_some_and(|&(position, oldest_feed, _)| {
                    (position_before_window, feed) < (position, oldest_feed)
                })
            };
            let has_enough =
                self.left_out.contains_key(&feed) || member.earlier_position.is_some_and(is_before_oldest);
            self.count > 0 && window_start > self.range.start && !has_enough && !member.predates_us
        };
        let too_narrow: Vec<(FeedId, u64)> = self.start.iter().filter(may_have_more).collect();
        if too_narrow.is_empty() {
            return Ok(false);
        }
        for (feed, window_start) in too_narrow {
            self.start.set(feed, window_start.saturating_sub(self.window));
        }
        self.window = self.window.saturating_mul(4);
        self.conversation =
            Conversation::new(store, self.scope, self.range.clone(), self.start.clone(), false)?;
        self.last.clear();
        self.left_out.clear();
        Ok(true)
    }
}
