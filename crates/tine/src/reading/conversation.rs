//! Merging the feeds of a group into one order.
//!
//! A message is due once all that it names is held here, or has been given up. Of the feeds' next messages that are due,
//! the one with the least position goes first. A message waits for what it names to be held, not to be due: so one that
//! names entries that do not exist holds up only its own feed.

use std::{
    collections::{BTreeMap, VecDeque},
    ops::Range,
    sync::Arc,
};

use tine_feed::FeedId;
use tine_store::{Reader, Record};

use super::{
    keys::Keys,
    member::{Front, MemberReader, Members, Opened},
    step::{Context, Found, GiveUp, Missing, Step, may_pass},
    track::{RUN_SIZE, Track},
};
use crate::{Cursor, Error, lookup::Lookup};

/// How many bytes all members together read ahead, unless each needs more for one entry.
const READ_AHEAD_SIZE: usize = 4 << 20;
const MESSAGES_IN_A_STEP: usize = 4096;

/// Which messages are read.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Topic {
    pub(super) group: FeedId,
    /// One feed by itself, with its disowned entries.
    pub(super) only: Option<FeedId>,
}

impl Topic {
    /// `None` unless the record is a group's root, or a feed of a group that this node has been in.
    pub(super) fn of(store: &Reader, record: &Record) -> Option<Self> {
        if record.identity().is_some() {
            return record.is_group().then_some(Self { group: record.id, only: None });
        }
        let has_joined =
            |&group: &FeedId| store.require_group(group).is_ok_and(|it| !store.own_feeds_in(&it).is_empty());
        Some(Self { group: record.member_of().find(has_joined)?, only: Some(record.id) })
    }

    /// The identity whose part of each feed is read.
    pub(super) fn through(self) -> Option<FeedId> {
        self.only.is_none().then_some(self.group)
    }
}

pub(super) struct Conversation {
    topic: Topic,
    range: Range<u64>,
    start: Cursor,
    /// If not, it ends at the lengths that the feeds had at its first step, or at what their messages answer.
    is_live: bool,
    pub(super) members: Members,
    /// Each member's record, as of this step.
    records: BTreeMap<FeedId, Arc<Record>>,
    keys: Keys,
    /// Whether locked messages are worth waiting for, as of this step.
    expects_keys: bool,
    /// Errors and retractions, to return before any further message.
    pending: VecDeque<Step>,
}

/// How a message stands with one feed that it names.
#[derive(PartialEq)]
enum Named {
    There,
    /// These entries exist, and are waited for until they are given up.
    Awaited(Missing),
    /// Nothing shows that they exist.
    Unknown,
}

impl Conversation {
    pub(super) fn new(
        store: &Reader,
        topic: Topic,
        range: Range<u64>,
        start: Cursor,
        is_live: bool,
    ) -> Result<Self, Error> {
        let keys = Keys::new(topic.group, store.require_group(topic.group)?, is_live);
        let (members, records, expects_keys, pending) = Default::default();
        Ok(Self { topic, range, start, is_live, members, records, keys, expects_keys, pending })
    }

    /// The messages that are due now, or else what the reader must be told first. An error concerns the whole group.
    pub(super) fn step(&mut self, cx: &mut Context) -> Result<Step, Error> {
        if self.pending.is_empty() {
            self.refresh(cx)?;
        }
        if let Some(step) = self.pending.pop_front() {
            return Ok(step);
        }
        for feed in self.members.keys().copied().collect::<Vec<_>>() {
            if let Some(late) = self.take_late(cx, feed)? {
                return Ok(Step::Entries(late));
            }
            self.advance(cx, feed)?;
        }
        let is_locked = |member: &MemberReader| matches!(member.front, Front::Locked);
        self.expects_keys =
            self.is_live && self.members.values().any(is_locked) && self.keys.expects_more(cx.store);

        let (mut messages, mut size) = (Vec::<Found>::new(), 0);
        let mut may_go_on = !self.members.values().any(|member| self.holds_up_all(member));
        while may_go_on
            && size < RUN_SIZE
            && messages.len() < MESSAGES_IN_A_STEP
            && self.pending.is_empty()
            && let Some(feed) = self.next_in_order()
            && let Some(found) = self.members.get_mut(&feed).and_then(MemberReader::take_message)
        {
            size += found.entry.data.len();
            messages.push(found);
            // An error that may pass comes up again in the next step.
            may_go_on = self.advance(cx, feed).is_ok()
                && self.members.get(&feed).is_some_and(|it| !self.holds_up_all(it) && !is_locked(it));
        }
        if !messages.is_empty() {
            return Ok(Step::Entries(messages));
        }
        Ok(self.pending.pop_front().unwrap_or_else(|| match self.awaited() {
            awaited if awaited.is_empty() => Step::Nothing,
            awaited => Step::Needs(awaited),
        }))
    }

    pub(super) fn give_up(&mut self, GiveUp { missing, next_offered, error }: GiveUp) {
        let (Missing { feed, index, .. }, is_for_keys) =
            (missing, self.keys.awaited().any(|it| it == missing));
        self.keys.give_up(missing);
        let Some((member, record)) = self.members.get_mut(&feed).zip(self.records.get(&feed)) else { return };
        let error = match member.front {
            _ if member.awaited() == Some(missing) => {
                member.give_up(next_offered);
                error
            }
            _ if is_for_keys => return,
            Front::Locked if index < member.length => {
                member.waived = member.length;
                Error::HeldBack { feed, index }
            }
            _ => {
                member.waived = signed_length(record);
                error
            }
        };
        self.pending.push_back(Step::Failed(error));
    }

    /// The first message that could not be given, once nothing more can be.
    pub(super) fn held_back(&self) -> Option<Error> {
        let is_held_back = |member: &MemberReader| matches!(member.front, Front::Message(_) | Front::Locked);
        let (&feed, member) = self.members.iter().find(|(_, member)| is_held_back(member))?;
        Some(Error::HeldBack { feed, index: member.next_index() })
    }

    /// Gives each feed a reader that fits its present record, and takes back what no longer counts.
    fn refresh(&mut self, cx: &mut Context) -> Result<(), Error> {
        let Topic { group, only } = self.topic;
        let identity = cx.store.require_group(group)?;
        if self.keys.refresh(cx, &identity)? {
            self.members.values_mut().for_each(MemberReader::forget_access);
        }
        if !self.is_live && !self.members.is_empty() {
            return self.extend_to_answers(cx.store);
        }
        let all = || identity.members.iter().chain(&identity.former).copied().collect();
        for feed in only.map_or_else(all, |feed| vec![feed]) {
            let record = cx.store.require_record(feed)?;
            let length = match self.topic.through() {
                Some(group) => record.membership(group).map_or(0, |member| member.length(record.length())),
                None => record.length(),
            };
            if !self.members.contains_key(&feed) {
                self.members.insert(feed, self.new_member(feed, length, identity.members.len()));
            }
            let Some(member) = self.members.get_mut(&feed) else { continue };
            if self.is_live && member.track.take_change(&record) {
                self.pending.extend(member.go_back(cx)?.map(Step::Retraction));
            }
            member.length = length;
            member.failed_in.take_if(|then| *then != record);
            self.records.insert(feed, record);
        }
        Ok(())
    }

    /// A reply that a single pass has fetched may show that more of a removed member's messages count.
    fn extend_to_answers(&mut self, store: &Reader) -> Result<(), Error> {
        let Some(group) = self.topic.through() else { return Ok(()) };
        for (&feed, member) in &mut self.members {
            let then = self.records.get(&feed).and_then(|record| record.membership(group));
            if then.is_none_or(|then| then.answered.is_none()) {
                continue;
            }
            let record = store.require_record(feed)?;
            let length = record.membership(group).map_or(0, |now| now.length(record.length()));
            if length > member.length {
                (member.length, member.backlog) = (length, length);
                member.track.range.end = self.range.end.min(length);
                self.records.insert(feed, record);
            }
        }
        Ok(())
    }

    fn new_member(&self, feed: FeedId, length: u64, members: usize) -> MemberReader {
        let (through, range) = (self.topic.through(), self.range.clone());
        let mut track = match self.is_live {
            true => Track::resume(feed, through, range, &self.start),
            false => Track::new(feed, through, range.start.max(self.start.get(feed))..range.end.min(length)),
        };
        track.run_size = RUN_SIZE.min(READ_AHEAD_SIZE / members.max(1));
        MemberReader::new(track, length, self.start.missed(feed))
    }

    fn take_late(&mut self, cx: &mut Context, feed: FeedId) -> Result<Option<Vec<Found>>, Error> {
        let Some(member) = self.members.get_mut(&feed).filter(|_| self.is_live) else { return Ok(None) };
        Ok(Some(member.take_late(cx, &mut self.keys)?).filter(|late| !late.is_empty()))
    }

    /// Brings a member's next message to the front, and queues what kept it from that. A feed that cannot be read at
    /// all is left alone until it changes.
    fn advance(&mut self, cx: &mut Context, feed: FeedId) -> Result<(), Error> {
        let Some(member) = self.members.get_mut(&feed) else { return Ok(()) };
        while member.failed_in.is_none()
            && let Err(error) = member.advance(cx, &mut self.keys)
        {
            match error {
                _ if may_pass(&error) => return Err(error),
                // The labels have come that show the pinned branch to be another than the one that was read.
                Error::Diverged { .. } if let Some(retraction) = member.go_back(cx)? => {
                    self.pending.push_back(Step::Retraction(retraction));
                    continue;
                }
                Error::Sealed { .. } | Error::NotFollowed(_) | Error::Witness(_) | Error::Damaged { .. } => {}
                _ => member.failed_in = self.records.get(&feed).cloned(),
            }
            self.pending.push_back(Step::Failed(error));
        }
        Ok(())
    }

    /// Whether the member lacks a message that may go before those of all others.
    fn holds_up_all(&self, member: &MemberReader) -> bool {
        let awaits_key = matches!(member.front, Front::Locked) && self.keys.awaited().next().is_some();
        member.next_index() < member.backlog && (member.awaited().is_some() || awaits_key)
    }

    /// The entries that keep some message from being given.
    pub(super) fn awaited(&self) -> Vec<Missing> {
        let mut awaited = Vec::new();
        for (&writer, member) in &self.members {
            match &member.front {
                // A live reader just waits for the newest entries of a feed.
                Front::Lacks(_, None) if !self.holds_up_all(member) => {}
                Front::Lacks(..) | Front::LacksGrant(_) => awaited.extend(member.awaited()),
                Front::Locked if self.holds_up_all(member) => awaited.extend(self.keys.awaited()),
                Front::Message(message) => {
                    awaited.extend(self.named_by(writer, message).filter_map(|named| {
                        if let Named::Awaited(missing) = named { Some(missing) } else { None }
                    }))
                }
                Front::Locked | Front::Nothing => {}
            }
        }
        awaited.sort();
        awaited.dedup();
        awaited
    }

    fn next_in_order(&self) -> Option<FeedId> {
        let mut least: Option<(FeedId, &Opened)> = None;
        for (&feed, member) in &self.members {
            if let Front::Message(message) = &member.front
                && least.is_none_or(|(_, least)| message.header.position < least.header.position)
                && self.is_due(feed, message)
            {
                least = Some((feed, message));
            }
        }
        // A writer that lies about positions must not get an answer ahead of its own message.
        let (mut next, mut passed) = (least?, Vec::new());
        while let Some(earlier) = self.due_among_named(next).filter(|(feed, _)| !passed.contains(feed)) {
            passed.push(std::mem::replace(&mut next, earlier).0);
        }
        Some(next.0)
    }

    /// A message that is due, and that the writer of `message` had.
    fn due_among_named(&self, (writer, message): (FeedId, &Opened)) -> Option<(FeedId, &Opened)> {
        message.header.named.iter().filter(|(feed, _)| *feed != writer).find_map(|&(feed, length)| {
            let Front::Message(named) = &self.members.get(&feed)?.front else { return None };
            (named.found.entry.index < length && self.is_due(feed, named)).then_some((feed, named))
        })
    }

    fn is_due(&self, writer: FeedId, message: &Opened) -> bool {
        self.named_by(writer, message).all(|named| named == Named::There)
    }

    fn named_by(&self, writer: FeedId, message: &Opened) -> impl Iterator<Item = Named> {
        let others =
            message.header.named.iter().filter(move |(feed, _)| *feed != writer && self.topic.only.is_none());
        others.map(|&(feed, length)| self.named(feed, length, message.revision))
    }

    /// Whether anything has yet to arrive of the first `length` entries of a feed, for a writer with this `revision`.
    fn named(&self, feed: FeedId, length: u64, revision: [u64; 2]) -> Named {
        let Some((member, record)) = self.members.get(&feed).zip(self.records.get(&feed)) else {
            // A recovery may have lost the feed's row. Otherwise that is yet to come.
            return if revision[0] < self.keys.revision[0] { Named::There } else { Named::Unknown };
        };
        let Some(membership) = record.membership(self.topic.group) else { return Named::There };
        // Past a pin or a fork, the writer may have had entries that never come here.
        let limits = [membership.end().map(|_| member.length), record.disputed_from()];
        let length = limits.into_iter().flatten().fold(length, u64::min);
        let at = |index| Named::Awaited(Missing { feed, record: membership.source(), index });
        match (member.awaited(), &member.front) {
            (Some(missing), _) if length > member.next_index() => Named::Awaited(missing),
            _ if length <= member.waived => Named::There,
            (_, Front::Locked) if length > member.next_index() && self.expects_keys => {
                at(member.next_index())
            }
            _ if length <= member.length => Named::There,
            _ if length <= signed_length(record) && membership.frozen.is_none() => at(member.length),
            _ => Named::Unknown,
        }
    }

    /// Whether an entry is past the lengths at which a single pass ends, so that its coming would change nothing.
    pub(super) fn is_past_the_end(&self, missing: Missing) -> bool {
        !self.is_live && self.members.get(&missing.feed).is_some_and(|member| missing.index >= member.length)
    }
}

/// The length of the longest head that the feed's author is known to have signed.
fn signed_length(record: &Record) -> u64 {
    record.heads().map(|head| head.length()).max().unwrap_or(0)
}
