//! Reading many feeds in turn, as they grow. An event only marks a feed as due: the store says what is new in it.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, HashMap, VecDeque, btree_map},
    ops::Range,
    sync::Arc,
};

use tine_feed::FeedId;
use tine_store::{Claim, Mode, Reader, Record, Role};

use super::{
    conversation::{Conversation, Scope},
    feed::{FeedReader, Next},
    step::{Context, GiveUp, Missing, Step, is_transient},
};
use crate::{Cursor, Error, Event, lookup::Lookup};

pub(super) struct RoundRobin {
    /// The feeds and identities to read. `None` means all that are followed.
    only: Option<BTreeSet<FeedId>>,
    /// Whether feeds that are unfollowed or only witnessed are passed over, as a subscription does. A read gives what
    /// is held of them.
    skips_idle: bool,
    /// The indices to read in each feed.
    range: Range<u64>,
    /// Where to begin in each feed that has not been read yet.
    start: Cursor,
    readers: HashMap<FeedId, FeedReader>,
    conversations: BTreeMap<Scope, Conversation>,
    /// The entries that each conversation is waiting for.
    awaited: BTreeMap<Scope, Vec<Missing>>,
    /// The groups for which [`Error::NotInGroup`] has been returned, which is done only once.
    reported_not_in: BTreeSet<FeedId>,
    /// The last error that was returned for each feed that cannot be read.
    failures: HashMap<FeedId, Failure>,
    /// The feeds that may have something new, in the order in which they will be read.
    due: VecDeque<FeedId>,
    /// The same feeds as a set, so that none is queued twice.
    is_due: BTreeSet<FeedId>,
    /// Whether the next step must first queue every feed.
    is_all_due: bool,
}

/// An error, and the state of the feed before the read that failed.
#[derive(PartialEq)]
struct Failure {
    text: String,
    length: u64,
    held: u64,
}

/// How a feed is read.
enum ReadAs {
    /// By itself. If an identity is given, only the entries that it owns are read.
    Feed(Option<FeedId>),
    Conversation(Scope),
}

impl RoundRobin {
    /// For a live read of one identity, group or member of a group.
    pub(super) fn for_read(id: FeedId, range: Range<u64>, start: Cursor) -> Self {
        Self { skips_idle: false, ..Self::new(Some([id].into()), range, start) }
    }

    pub(super) fn new(only: Option<BTreeSet<FeedId>>, range: Range<u64>, start: Cursor) -> Self {
        Self {
            only,
            skips_idle: true,
            range,
            start,
            readers: HashMap::new(),
            conversations: BTreeMap::new(),
            awaited: BTreeMap::new(),
            reported_not_in: BTreeSet::new(),
            failures: HashMap::new(),
            due: VecDeque::new(),
            is_due: BTreeSet::new(),
            is_all_due: true,
        }
    }

    /// Drops what has been read ahead of `cursor`.
    pub(super) fn rewind(&mut self, cursor: &Cursor) {
        self.start.overlay(cursor);
        let fresh = Self::new(self.only.take(), self.range.clone(), std::mem::take(&mut self.start));
        *self = Self { skips_idle: self.skips_idle, ..fresh };
    }

    /// Reads the feeds that are due until one gives something. That feed goes to the back of the queue. A feed's error
    /// is returned once, and not again until the error or the feed changes. With no feed left, the step names the
    /// entries that groups wait for.
    pub(super) fn step(&mut self, cx: &mut Context) -> Step {
        if std::mem::take(&mut self.is_all_due) {
            let feeds =
                self.only.as_ref().map_or_else(|| cx.store.ids(), |only| only.iter().copied().collect());
            feeds.into_iter().for_each(|feed| self.consider_with_members(cx.store, feed));
        }
        while let Some(feed) = self.due.pop_front() {
            self.is_due.remove(&feed);
            let Some(record) = cx.store.record(feed) else { continue };
            match self.read_next(cx, &record) {
                Ok(None) => {}
                // The feed is gone, or is not one whose entries come here. It is skipped without an error.
                Err(
                    Error::UnknownFeed(_) | Error::NotFollowed(_) | Error::Witness(_) | Error::Overtaken(_),
                ) => {}
                Ok(Some(step)) => {
                    self.failures.remove(&feed);
                    self.queue(feed);
                    return step;
                }
                Err(error) if is_transient(&error) => {
                    self.queue(feed);
                    return Step::Failed(error);
                }
                Err(error) if self.is_new_failure(&record, &error) => return Step::Failed(error),
                Err(_) => {}
            }
        }
        let awaited: Vec<Missing> = self.awaited.values().flatten().copied().collect();
        if awaited.is_empty() { Step::Nothing } else { Step::Needs(awaited) }
    }

    /// Passes the decision to the conversation that awaits the entry, and queues that conversation.
    pub(super) fn give_up(&mut self, give_up: GiveUp) {
        let awaiting = self.awaited.iter().find(|(_, awaited)| awaited.contains(&give_up.missing));
        if let Some(scope) = awaiting.map(|(&scope, _)| scope)
            && let Some(conversation) = self.conversations.get_mut(&scope)
        {
            conversation.give_up(give_up);
            self.queue(scope.only.unwrap_or(scope.group));
        }
    }

    /// Queues the feeds that an event concerns. `None` means that anything may have changed.
    pub(super) fn notice(&mut self, store: &Reader, event: Option<Event>) {
        match event {
            Some(Event::Progress { feed, .. } | Event::Disowned { feed, .. }) => self.consider(store, feed),
            // Messages may have been waiting for entries on the fork's other branch.
            Some(Event::Fork { feed, .. }) if !self.conversations.is_empty() => self.consider(store, feed),
            Some(Event::Followed { feed } | Event::Identity { identity: feed, .. }) => {
                self.consider_with_members(store, feed);
            }
            None | Some(Event::Lagged { .. }) => self.is_all_due = true,
            Some(_) => {}
        }
    }

    pub(super) fn has_work(&self) -> bool {
        self.is_all_due || !self.due.is_empty()
    }

    /// Records a failure, and says whether it differs from the feed's last one. An event can arrive after its change
    /// was read, and must not cause the same error to be returned again.
    fn is_new_failure(&mut self, record: &Record, error: &Error) -> bool {
        let failure = Failure { text: error.to_string(), length: record.length(), held: record.held_count() };
        let is_new = self.failures.get(&record.id) != Some(&failure);
        self.failures.insert(record.id, failure);
        is_new
    }

    /// How a record is to be read, or `None` if this reader does not cover it.
    fn read_as(&self, store: &Reader, record: &Record) -> Option<ReadAs> {
        // A feed's claims say which identities it is part of. This reader covers an identity that is named in `only`,
        // or without `only` any that is followed.
        let is_named = |feed: FeedId| self.only.as_ref().is_some_and(|only| only.contains(&feed));
        let is_covered =
            |claim: &&Claim| is_named(claim.identity) || self.only.is_none() && claim.settings.followed;
        let covered_claims = || record.claims().iter().filter(is_covered);
        // A root has no entries for readers, but that of a group stands for its conversation.
        if record.identity().is_some() {
            let is_read = record.is_group() && covered_claims().any(|claim| claim.identity == record.id);
            let scope = Scope { group: record.id, only: None };
            return if is_read { Some(ReadAs::Conversation(scope)) } else { None };
        }
        let as_member =
            covered_claims().filter(|claim| matches!(claim.role, Role::Member(_) | Role::Former(_)));
        // A member of several identities is read through the one that owns the most of its entries.
        match as_member.min_by_key(|claim| Reverse(claim.membership().map(|member| member.readable()))) {
            Some(&Claim { identity: group, .. }) if store.require_group(group).is_ok() => {
                Some(ReadAs::Conversation(Scope { group, only: None }))
            }
            Some(claim) => Some(ReadAs::Feed(Some(claim.identity))),
            // A feed that is a member of no covered identity is read if it is named, or if all feeds are read and it
            // is neither a root nor a roster.
            None if record.is_feed()
                && (is_named(record.id) || self.only.is_none() && !record.is_directory()) =>
            {
                Some(Scope::of(store, record).map_or(ReadAs::Feed(None), ReadAs::Conversation))
            }
            None => None,
        }
    }

    fn read_next(&mut self, cx: &mut Context, record: &Arc<Record>) -> Result<Option<Step>, Error> {
        match self.read_as(cx.store, record) {
            None => Ok(None),
            Some(ReadAs::Feed(through)) => self.read_feed(cx, record, through),
            Some(ReadAs::Conversation(scope)) => self.read_group(cx, scope),
        }
    }

    /// The feed's next entries, or first a retraction if the identity that it is read `through` has disowned some
    /// that were given. `None` if there is nothing new, or if the feed is passed over.
    fn read_feed(
        &mut self,
        cx: &mut Context,
        record: &Arc<Record>,
        through: Option<FeedId>,
    ) -> Result<Option<Step>, Error> {
        let feed = record.id;
        // Most feeds have nothing new, so no reader is made for them.
        if through.is_none() && !self.readers.contains_key(&feed) && self.start.get(feed) >= record.length() {
            return Ok(None);
        }
        let resume = || FeedReader::resume(feed, through, self.range.clone(), &self.start);
        let reader = self.readers.entry(feed).or_insert_with(resume);
        reader.through = through;
        if through.is_some()
            && reader.take_change(record)
            && let Some(retraction) = reader.go_back(cx.store, reader.mark())?
        {
            return Ok(Some(Step::Retraction(retraction)));
        }
        if self.skips_idle && (!record.followed || record.mode == Mode::Witness) {
            return Ok(None);
        }
        match reader.read(cx) {
            Ok(Next::Run(run)) => Ok(Some(Step::Entries(run))),
            Ok(Next::Missing(..) | Next::AtEnd) => Ok(None),
            // The stored history is not the one that was read. If a pin explains that, retract instead of failing.
            Err(diverged @ Error::Diverged { .. }) => match reader.go_back(cx.store, reader.mark())? {
                Some(retraction) => Ok(Some(Step::Retraction(retraction))),
                None => Err(diverged),
            },
            Err(error) => Err(error),
        }
    }

    /// The next step of a conversation, or `None` if it has nothing to give, as when its group is passed
    /// over. The entries that it needs go into `self.awaited`, so that other feeds are read meanwhile.
    fn read_group(&mut self, cx: &mut Context, scope: Scope) -> Result<Option<Step>, Error> {
        self.awaited.remove(&scope);
        let settings = cx.store.require_group(scope.group)?.settings.clone();
        if self.skips_idle && scope.only.is_none() && (!settings.followed || settings.mode == Mode::Witness) {
            return Ok(None);
        }
        let conversation = match self.conversations.entry(scope) {
            btree_map::Entry::Occupied(known) => known.into_mut(),
            btree_map::Entry::Vacant(new) => {
                new.insert(Conversation::new(cx.store, scope, self.range.clone(), self.start.clone(), true)?)
            }
        };
        match conversation.step(cx) {
            // Only a caller that named the group is told, and only once. A subscriber to all feeds may be a mirror.
            Err(Error::NotInGroup(group)) if self.only.is_none() || !self.reported_not_in.insert(group) => {
                Ok(None)
            }
            Ok(Step::Needs(awaited)) => {
                self.awaited.insert(scope, awaited);
                Ok(None)
            }
            Ok(Step::Nothing) => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// Queues a feed that has changed, unless this reader cannot cover it.
    fn consider(&mut self, store: &Reader, feed: FeedId) {
        // A feed with claims is part of some identity, which may be one that is read.
        let may_be_read = self.only.as_ref().is_none_or(|only| {
            only.contains(&feed) || store.record(feed).is_some_and(|record| !record.claims().is_empty())
        });
        if may_be_read {
            self.queue(feed);
        }
        // Also queue each group feed that is read by itself, since its keys may have come in another member's feed.
        for feed in self.conversations.keys().filter_map(|scope| scope.only).collect::<Vec<_>>() {
            self.queue(feed);
        }
    }

    /// Queues a feed and, if it is the root of a person's identity, its present and former members.
    fn consider_with_members(&mut self, store: &Reader, feed: FeedId) {
        self.consider(store, feed);
        // A group's members need no queueing: reading its root reads them all.
        if let Some(identity) = store.record_if_unusual(feed).and_then(|root| root.identity().cloned())
            && identity.group.is_none()
        {
            identity.members.iter().chain(&identity.former).for_each(|&member| self.consider(store, member));
        }
    }

    fn queue(&mut self, feed: FeedId) {
        if self.is_due.insert(feed) {
            self.due.push_back(feed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Node;

    #[tokio::test]
    async fn a_late_event_does_not_repeat_an_error() {
        let author = Node::in_memory().listen("/ip4/127.0.0.1/tcp/0".parse().unwrap()).start().await.unwrap();
        let reader = Node::in_memory().start().await.unwrap();
        let secret = author.create_private("secret").await.unwrap();
        author.append(secret, "hidden").await.unwrap();
        reader.follow(author.link(secret).await.unwrap().blind()).await.unwrap();
        reader.sync(secret).await.unwrap();
        let mut round_robin = RoundRobin::new(None, 0..u64::MAX, Cursor::default());
        let mut step_after_progress = || {
            round_robin.notice(reader.store(), Some(Event::Progress { feed: secret, length: 1, held: 1 }));
            round_robin.step(&mut Context::new(reader.store(), &reader.0.keyring, Default::default()))
        };
        assert!(matches!(step_after_progress(), Step::Failed(Error::Sealed { .. })));
        assert!(matches!(step_after_progress(), Step::Nothing));

        author.append(secret, "a real change").await.unwrap();
        reader.sync(secret).await.unwrap();
        assert!(matches!(step_after_progress(), Step::Failed(Error::Sealed { .. })));
    }
}
