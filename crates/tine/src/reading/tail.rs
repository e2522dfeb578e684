//! Finding the place from which the last messages of a group are read.
//!
//! Not every entry is a message for this node. So it reads a window at the end of each feed, and widens that until no
//! earlier message could be among the last.

use std::{
    collections::{BTreeMap, VecDeque},
    ops::Range,
};

use tine_feed::FeedId;
use tine_store::Reader;

use super::{
    conversation::{Conversation, Topic},
    share::Share,
    step::{Context, GiveUp, Step},
};
use crate::{Cursor, Error, lookup::Lookup};

pub(super) struct TailSearch {
    topic: Topic,
    range: Range<u64>,
    count: u64,
    /// How many entries are read of each feed that has yet to show enough.
    window: u64,
    start: Cursor,
    pub(super) conversation: Conversation,
    /// The position, feed and index of the last messages so far.
    last: VecDeque<(u64, FeedId, u64)>,
    /// For each feed, the index of its newest message that is not among those.
    left_out: BTreeMap<FeedId, u64>,
}

impl TailSearch {
    pub(super) fn new(store: &Reader, topic: Topic, range: Range<u64>, count: u64) -> Result<Self, Error> {
        let mut start = Cursor::default();
        for feed in topic.only.map_or(store.require_group(topic.group)?.members.clone(), |feed| vec![feed]) {
            let end = Share::of(store, feed, topic.through())?.length.min(range.end);
            start.set(feed, end.saturating_sub(count));
        }
        let conversation = Conversation::new(store, topic, range.clone(), start.clone(), false)?;
        let (last, left_out) = Default::default();
        Ok(Self { topic, range, count, window: count, start, conversation, last, left_out })
    }

    /// Gives the place once it is found, and until then what it needs.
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
                // The read itself meets any error again.
                _ => {}
            }
        }
    }

    pub(super) fn give_up(&mut self, give_up: GiveUp) {
        self.conversation.give_up(give_up);
    }

    /// Starts over with a wider window on each feed that may have more of the last messages, and says whether any does.
    fn widen(&mut self, store: &Reader) -> Result<bool, Error> {
        let oldest = self.last.front().filter(|_| self.last.len() as u64 == self.count);
        let may_have_more = |&(feed, from): &(FeedId, u64)| {
            let Some(member) = self.conversation.members.get(&feed) else { return false };
            let is_older = |earlier: u64| {
                oldest.is_some_and(|&(position, other, _)| (earlier, feed) < (position, other))
            };
            let has_enough =
                self.left_out.contains_key(&feed) || member.earlier_position.is_some_and(is_older);
            self.count > 0 && from > self.range.start && !has_enough && !member.predates_us
        };
        let too_narrow: Vec<(FeedId, u64)> = self.start.iter().filter(may_have_more).collect();
        if too_narrow.is_empty() {
            return Ok(false);
        }
        for (feed, from) in too_narrow {
            self.start.set(feed, from.saturating_sub(self.window));
        }
        self.window = self.window.saturating_mul(4);
        self.conversation =
            Conversation::new(store, self.topic, self.range.clone(), self.start.clone(), false)?;
        (self.last, self.left_out) = Default::default();
        Ok(true)
    }
}
