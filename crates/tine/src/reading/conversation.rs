//! Merging the feeds of a group into one order.
//!
//! A message *names* the entries of other feeds that its writer had, and depends on them. It is due once they are
//! all held here, or have been given up. Of the feeds' next messages that are due, the one with the least position
//! goes first. Dependencies need only be held, not due, so a message that names entries that do not exist holds up
//! only its own feed.
//!
//! A member's *front* is what stands next in its feed. A message is *locked* while this node lacks its key, which may
//! yet come. A *live* read goes on as the feeds grow.

use std::{
    collections::{BTreeMap, VecDeque},
    ops::Range,
    sync::Arc,
};

use tine_feed::FeedId;
use tine_store::{Reader, Record};

use super::{
    feed::{FeedReader, RUN_SIZE},
    keys::Keys,
    member::{Front, MemberReader, Members, Opened},
    step::{Context, Found, GiveUp, Missing, Step, is_transient},
};
use crate::{Cursor, Error, lookup::Lookup};

/// How many bytes all members together read ahead, unless each needs more for one entry.
const READ_AHEAD_SIZE: usize = 4 << 20;
const MESSAGES_IN_A_STEP: usize = 4096;

/// Which messages are read.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Scope {
    pub(super) group: FeedId,
    /// If set, only this feed of the group is read, including its disowned entries.
    pub(super) only: Option<FeedId>,
}

impl Scope {
    /// The messages that a read of `record` covers: the whole group for a group's root, and just that feed for a feed
    /// of a group that this node has been in. `None` for any other record.
    pub(super) fn of(store: &Reader, record: &Record) -> Option<Self> {
        if record.identity().is_some() {
            return if record.is_group() { Some(Self { group: record.id, only: None }) } else { None };
        }
        let has_joined = |&group: &FeedId| {
            store.require_group(group).is_ok_and(|group| !store.own_feeds_in(&group).is_empty())
        };
        Some(Self { group: record.member_of().find(has_joined)?, only: Some(record.id) })
    }

    /// The identity whose part of each feed is read.
    pub(super) fn through(self) -> Option<FeedId> {
        if self.only.is_none() { Some(self.group) } else { None }
    }
}

pub(super) struct Conversation {
    scope: Scope,
    range: Range<u64>,
    start: Cursor,
    /// A read that is not live ends at the lengths that the feeds had at its first step, or at what their messages answer.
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

/// The state of the entries of one feed that a message depends on.
#[derive(PartialEq)]
enum Dependency {
    /// Nothing is left to wait for.
    Met,
    /// The entries exist, and are waited for until they are given up.
    Awaited(Missing),
    /// Nothing shows that the entries exist.
    Unknown,
}

impl Conversation {
    pub(super) fn new(
        store: &Reader,
        scope: Scope,
        range: Range<u64>,
        start: Cursor,
        is_live: bool,
    ) -> Result<Self, Error> {
        let keys = Keys::new(scope.group, store.require_group(scope.group)?, is_live);
        let (members, records, expects_keys, pending) = Default::default();
        Ok(Self { scope, range, start, is_live, members, records, keys, expects_keys, pending })
    }

    /// The messages that are due now, or else what the reader must be told first. An error concerns the whole group.
    pub(super) fn step(&mut self, cx: &mut Context) -> Result<Step, Error> {
        if self.pending.is_empty() {
            self.refresh(cx)?;
        }
        if let Some(step) = self.pending.pop_front() {
            return Ok(step);
        }
        let mut late = self.take_late(cx)?;
        if late.is_empty() {
            return self.take_due(cx);
        }
        // What a late message answers may have come with it, and be due. An error here comes up again in the next step.
        match self.take_due(cx) {
            Ok(Step::Entries(due)) => late.extend(due),
            Ok(step @ (Step::Failed(_) | Step::Retraction(_))) => self.pending.push_front(step),
            _ => {}
        }
        late.sort_by_key(|found| (found.entry.position, found.entry.feed, found.entry.index));
        Ok(Step::Entries(late))
    }

    /// The next messages in the group's order, or else what keeps them back.
    fn take_due(&mut self, cx: &mut Context) -> Result<Step, Error> {
        for feed in self.members.keys().copied().collect::<Vec<_>>() {
            self.advance(cx, feed)?;
        }
        let is_locked = |member: &MemberReader| matches!(member.front, Front::Locked);
        self.expects_keys =
            self.is_live && self.members.values().any(is_locked) && self.keys.expects_more(cx.store);

        let mut messages = Vec::new();
        let mut size = 0;
        // Give the due messages in order. Stop when the step is full, an error or a retraction is queued, or a feed's
        // next message is missing or locked and might belong first.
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
            // A transient error is dropped here, and comes up again in the next step.
            may_go_on = self.advance(cx, feed).is_ok()
                && self
                    .members
                    .get(&feed)
                    .is_some_and(|member| !self.holds_up_all(member) && !is_locked(member));
        }
        if !messages.is_empty() {
            return Ok(Step::Entries(messages));
        }
        if let Some(step) = self.pending.pop_front() {
            return Ok(step);
        }
        let awaited = self.awaited();
        Ok(if awaited.is_empty() { Step::Nothing } else { Step::Needs(awaited) })
    }

    /// Stops waiting for an entry. The reader gets an error for it, unless it was wanted only for its keys.
    pub(super) fn give_up(&mut self, GiveUp { missing, next_offered, error }: GiveUp) {
        let Missing { feed, index, .. } = missing;
        let is_for_keys = self.keys.awaited().any(|awaited| awaited == missing);
        self.keys.give_up(missing);
        let Some((member, record)) = self.members.get_mut(&feed).zip(self.records.get(&feed)) else { return };
        let error = match member.front {
            // The entry blocks its own feed's reader.
            _ if member.awaited() == Some(missing) => {
                member.give_up(next_offered);
                error
            }
            _ if is_for_keys => return,
            // In the remaining cases, a message of another feed depends on the entry, and now stops waiting for it.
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

    /// At the end of a read, the error for the first message that is still held back.
    pub(super) fn held_back(&self) -> Option<Error> {
        let is_held_back = |member: &MemberReader| matches!(member.front, Front::Message(_) | Front::Locked);
        let (&feed, member) = self.members.iter().find(|(_, member)| is_held_back(member))?;
        Some(Error::HeldBack { feed, index: member.next_index() })
    }

    /// Gives each feed a reader that fits its present record, and queues a retraction for messages that were given and
    /// are now disowned. A read that is not live keeps the readers of its first step.
    fn refresh(&mut self, cx: &mut Context) -> Result<(), Error> {
        let Scope { group, only } = self.scope;
        let identity = cx.store.require_group(group)?;
        // This node's feeds in the group may have changed, and with them the grants that it can open.
        if self.keys.refresh(cx, &identity)? {
            self.members.values_mut().for_each(MemberReader::forget_access);
        }
        if !self.is_live && !self.members.is_empty() {
            return self.extend_to_answers(cx.store);
        }
        let all_feeds = || identity.members.iter().chain(&identity.former).copied().collect();
        for feed in only.map_or_else(all_feeds, |feed| vec![feed]) {
            let record = cx.store.require_record(feed)?;
            let length = match self.scope.through() {
                Some(group) => record.membership(group).map_or(0, |member| member.length(record.length())),
                None => record.length(),
            };
            if !self.members.contains_key(&feed) {
                self.members.insert(feed, self.new_member(feed, length, identity.members.len()));
            }
            let Some(member) = self.members.get_mut(&feed) else { continue };
            if self.is_live && member.reader.take_change(&record) {
                self.pending.extend(member.go_back(cx)?.map(Step::Retraction));
            }
            member.length = length;
            // A feed that could not be read is tried again once its record has changed.
            member.failed_in.take_if(|failed_record| *failed_record != record);
            self.records.insert(feed, record);
        }
        Ok(())
    }

    /// Extends a read that is not live over more of a removed member's messages, if a reply that the read has fetched
    /// shows that they count.
    fn extend_to_answers(&mut self, store: &Reader) -> Result<(), Error> {
        let Some(group) = self.scope.through() else { return Ok(()) };
        for (&feed, member) in &mut self.members {
            // `answered` is set only for a shut-out member whose messages count as far as others have replied to them.
            let earlier_membership = self.records.get(&feed).and_then(|record| record.membership(group));
            if earlier_membership.is_none_or(|earlier_membership| earlier_membership.answered.is_none()) {
                continue;
            }
            let record = store.require_record(feed)?;
            let length = record.membership(group).map_or(0, |membership| membership.length(record.length()));
            if length > member.length {
                member.length = length;
                member.backlog = length;
                member.reader.range.end = self.range.end.min(length);
                self.records.insert(feed, record);
            }
        }
        Ok(())
    }

    /// A reader for a feed of which `length` entries count. All members share one allowance for reading ahead.
    fn new_member(&self, feed: FeedId, length: u64, member_count: usize) -> MemberReader {
        let (through, range) = (self.scope.through(), self.range.clone());
        let mut reader = if self.is_live {
            FeedReader::resume(feed, through, range, &self.start)
        } else {
            FeedReader::new(feed, through, range.start.max(self.start.get(feed))..range.end.min(length))
        };
        reader.is_main = true;
        reader.run_size = RUN_SIZE.min(READ_AHEAD_SIZE / member_count.max(1));
        MemberReader::new(reader, length, self.start.missed(feed))
    }

    /// In a live read, messages that were skipped as missing and can be read now.
    fn take_late(&mut self, cx: &mut Context) -> Result<Vec<Found>, Error> {
        if !self.is_live {
            return Ok(Vec::new());
        }
        let mut late = Vec::new();
        for member in self.members.values_mut() {
            match member.take_late(cx, &mut self.keys) {
                Ok(messages) => late.extend(messages),
                Err(error) if late.is_empty() => return Err(error),
                // What was taken must be given. The error comes up again in the next step.
                Err(_) => break,
            }
        }
        Ok(late)
    }

    /// Brings a member's next message to the front, and queues the errors on the way. A feed that cannot be read at
    /// all is left alone until it changes.
    fn advance(&mut self, cx: &mut Context, feed: FeedId) -> Result<(), Error> {
        let Some(member) = self.members.get_mut(&feed) else { return Ok(()) };
        while member.failed_in.is_none()
            && let Err(error) = member.advance(cx, &mut self.keys)
        {
            match error {
                _ if is_transient(&error) => return Err(error),
                // Newly arrived labels show that the pinned branch is not the one that was read.
                Error::Diverged { .. } if let Some(retraction) = member.go_back(cx)? => {
                    self.pending.push_back(Step::Retraction(retraction));
                    continue;
                }
                // These concern only some entries, and the member's reader goes on without them.
                Error::Sealed { .. } | Error::NotFollowed(_) | Error::Witness(_) | Error::Damaged { .. } => {}
                _ => member.failed_in = self.records.get(&feed).cloned(),
            }
            self.pending.push_back(Step::Failed(error));
        }
        Ok(())
    }

    /// Whether the member lacks an entry or a key for a message that may belong before those of all other members. Only
    /// its backlog counts, which is the entries that its feed had when reading began.
    fn holds_up_all(&self, member: &MemberReader) -> bool {
        let awaits_key = matches!(member.front, Front::Locked) && self.keys.awaited().next().is_some();
        member.next_index() < member.backlog && (member.awaited().is_some() || awaits_key)
    }

    /// The entries that keep some message from being given.
    pub(super) fn awaited(&self) -> Vec<Missing> {
        let mut awaited = Vec::new();
        for (&writer, member) in &self.members {
            match &member.front {
                // No later entry is held, so this one is among the feed's newest. A live reader just waits for those.
                Front::Lacks(_, None) if !self.holds_up_all(member) => {}
                Front::Lacks(..) | Front::LacksGrant(_) => awaited.extend(member.awaited()),
                // The key may be in one of the entries that the search for keys lacks.
                Front::Locked if self.holds_up_all(member) => awaited.extend(self.keys.awaited()),
                Front::Message(message) => {
                    awaited.extend(self.dependencies(writer, message).filter_map(|dependency| {
                        if let Dependency::Awaited(missing) = dependency { Some(missing) } else { None }
                    }))
                }
                Front::Locked | Front::Nothing => {}
            }
        }
        awaited.sort();
        awaited.dedup();
        awaited
    }

    /// The feed whose message goes next: of the due messages, the one with the least position, unless it depends on
    /// another due message.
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
        let mut next = least?;
        let mut visited = Vec::new();
        while let Some(earlier) = self.due_dependency(next).filter(|(feed, _)| !visited.contains(feed)) {
            visited.push(next.0);
            next = earlier;
        }
        Some(next.0)
    }

    /// Another feed's next message, if that is due and `message` depends on it.
    fn due_dependency(&self, (writer, message): (FeedId, &Opened)) -> Option<(FeedId, &Opened)> {
        message.header.named.iter().filter(|(feed, _)| *feed != writer).find_map(|&(feed, length)| {
            let Front::Message(named) = &self.members.get(&feed)?.front else { return None };
            if named.found.entry.index < length && self.is_due(feed, named) {
                Some((feed, named))
            } else {
                None
            }
        })
    }

    fn is_due(&self, writer: FeedId, message: &Opened) -> bool {
        self.dependencies(writer, message).all(|dependency| dependency == Dependency::Met)
    }

    /// The state of each dependency of `message` on another feed. A read of only one feed ignores dependencies.
    fn dependencies(&self, writer: FeedId, message: &Opened) -> impl Iterator<Item = Dependency> {
        let others =
            message.header.named.iter().filter(move |(feed, _)| *feed != writer && self.scope.only.is_none());
        others.map(|&(feed, length)| self.dependency(feed, length, message.revision))
    }

    /// The state of a message's dependency on the first `length` entries of `feed`. `revision` has the lengths of the
    /// root and the roster that the message's writer went by.
    fn dependency(&self, feed: FeedId, length: u64, revision: [u64; 2]) -> Dependency {
        let Some((member, record)) = self.members.get(&feed).zip(self.records.get(&feed)) else {
            // The feed is unknown here. If our root is longer than the writer's, a recovery may have lost the feed's
            // row for good. Otherwise the row has yet to arrive.
            return if revision[0] < self.keys.revision[0] { Dependency::Met } else { Dependency::Unknown };
        };
        let Some(membership) = record.membership(self.scope.group) else { return Dependency::Met };
        // Past a pin or a fork, the writer may have had entries that never come here.
        let limits = [membership.end().map(|_| member.length), record.disputed_from()];
        let length = limits.into_iter().flatten().fold(length, u64::min);
        let awaited_at = |index| Dependency::Awaited(Missing { feed, record: membership.source(), index });
        match (member.awaited(), &member.front) {
            // The feed's reader is stuck at a missing entry, before the end of the named ones.
            (Some(missing), _) if length > member.next_index() => Dependency::Awaited(missing),
            // The named entries have been given up.
            _ if length <= member.waived => Dependency::Met,
            // A named message is locked, and its key is about to come.
            (_, Front::Locked) if length > member.next_index() && self.expects_keys => {
                awaited_at(member.next_index())
            }
            // The named entries count here, and the feed's reader is not stuck before them.
            _ if length <= member.length => Dependency::Met,
            // The named entries do not count here yet, but a signed head shows that they exist. They would not count on
            // arrival either if the member's length is frozen, as while the roster is in doubt.
            _ if length <= signed_length(record) && membership.frozen.is_none() => awaited_at(member.length),
            _ => Dependency::Unknown,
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
