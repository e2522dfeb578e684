//! Reading many feeds in turn, as they grow. Events only say which feeds to look at; what is there, the store says.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, HashMap, VecDeque, btree_map},
    ops::Range,
    sync::Arc,
};

use tine_feed::FeedId;
use tine_store::{Claim, Mode, Reader, Record, Role};

use super::{
    conversation::{Conversation, Topic},
    step::{Context, GiveUp, Missing, Step, may_pass},
    track::{Next, Track},
};
use crate::{Cursor, Error, Event, lookup::Lookup};

pub(super) struct Turns {
    /// These feeds and identities are read, or else all that are followed.
    only: Option<BTreeSet<FeedId>>,
    /// These entries of each feed.
    range: Range<u64>,
    /// The places of the feeds that have not been read yet.
    start: Cursor,
    tracks: HashMap<FeedId, Track>,
    conversations: BTreeMap<Topic, Conversation>,
    /// The entries that each conversation is waiting for.
    awaited: BTreeMap<Topic, Vec<Missing>>,
    /// The groups of which the reader has been told that this node is not in them.
    foreign: BTreeSet<FeedId>,
    /// What the reader was last told of each feed that cannot be read.
    failures: HashMap<FeedId, Failure>,
    due: VecDeque<FeedId>,
    is_due: BTreeSet<FeedId>,
    is_all_due: bool,
}

/// An error, and how the feed stood before the turn that ended in it.
#[derive(PartialEq)]
struct Failure {
    text: String,
    length: u64,
    held: u64,
}

/// How a feed is read.
enum Way {
    /// With the identity whose part of it is read, if any.
    Track(Option<FeedId>),
    Conversation(Topic),
}

impl Turns {
    pub(super) fn new(only: Option<BTreeSet<FeedId>>, range: Range<u64>, start: Cursor) -> Self {
        let (tracks, conversations, awaited, foreign, failures, due, is_due) = Default::default();
        Self {
            only,
            range,
            start,
            tracks,
            conversations,
            awaited,
            foreign,
            failures,
            due,
            is_due,
            is_all_due: true,
        }
    }

    /// Drops what has been read ahead of `cursor`.
    pub(super) fn rewind(&mut self, cursor: &Cursor) {
        self.start.overlay(cursor);
        *self = Self::new(self.only.take(), self.range.clone(), std::mem::take(&mut self.start));
    }

    pub(super) fn step(&mut self, cx: &mut Context) -> Step {
        if std::mem::take(&mut self.is_all_due) {
            let feeds =
                self.only.as_ref().map_or_else(|| cx.store.ids(), |only| only.iter().copied().collect());
            feeds.into_iter().for_each(|feed| self.consider_with_members(cx.store, feed));
        }
        while let Some(feed) = self.due.pop_front() {
            self.is_due.remove(&feed);
            let Some(record) = cx.store.record(feed) else { continue };
            match self.take_turn(cx, &record) {
                Ok(None) => {}
                Err(
                    Error::UnknownFeed(_) | Error::NotFollowed(_) | Error::Witness(_) | Error::Overtaken(_),
                ) => {}
                Ok(Some(step)) => {
                    self.failures.remove(&feed);
                    self.queue(feed);
                    return step;
                }
                Err(error) if may_pass(&error) => {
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

    pub(super) fn give_up(&mut self, give_up: GiveUp) {
        let awaiting = self.awaited.iter().find(|(_, awaited)| awaited.contains(&give_up.missing));
        if let Some(topic) = awaiting.map(|(&topic, _)| topic)
            && let Some(conversation) = self.conversations.get_mut(&topic)
        {
            conversation.give_up(give_up);
            self.queue(topic.only.unwrap_or(topic.group));
        }
    }

    /// With `None`, anything may have changed.
    pub(super) fn notice(&mut self, store: &Reader, event: Option<Event>) {
        match event {
            Some(Event::Progress { feed, .. } | Event::Disowned { feed, .. }) => self.consider(store, feed),
            // Messages may have waited for its other branch.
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

    /// An event can come after the change that it reports was read. That must not repeat an error.
    fn is_new_failure(&mut self, record: &Record, error: &Error) -> bool {
        let failure = Failure { text: error.to_string(), length: record.length(), held: record.held_count() };
        let is_new = self.failures.get(&record.id) != Some(&failure);
        self.failures.insert(record.id, failure);
        is_new
    }

    fn way(&self, store: &Reader, record: &Record) -> Option<Way> {
        let is_named = |feed: FeedId| self.only.as_ref().is_some_and(|only| only.contains(&feed));
        let applies =
            |claim: &&Claim| is_named(claim.identity) || self.only.is_none() && claim.settings.followed;
        let claims = || record.claims().iter().filter(applies);
        if record.identity().is_some() {
            let is_read = record.is_group() && claims().any(|claim| claim.identity == record.id);
            return is_read.then_some(Way::Conversation(Topic { group: record.id, only: None }));
        }
        let of_members = claims().filter(|claim| matches!(claim.role, Role::Member(_) | Role::Former(_)));
        // An entry that any of the identities owns is given.
        match of_members.min_by_key(|claim| Reverse(claim.membership().map(|it| it.readable()))) {
            Some(&Claim { identity: group, .. }) if store.require_group(group).is_ok() => {
                Some(Way::Conversation(Topic { group, only: None }))
            }
            Some(claim) => Some(Way::Track(Some(claim.identity))),
            None if record.is_feed()
                && (is_named(record.id) || self.only.is_none() && !record.is_directory()) =>
            {
                Some(Topic::of(store, record).map_or(Way::Track(None), Way::Conversation))
            }
            None => None,
        }
    }

    fn take_turn(&mut self, cx: &mut Context, record: &Arc<Record>) -> Result<Option<Step>, Error> {
        match self.way(cx.store, record) {
            None => Ok(None),
            Some(Way::Track(through)) => self.read_feed(cx, record, through),
            Some(Way::Conversation(topic)) => self.converse(cx, topic),
        }
    }

    fn read_feed(
        &mut self,
        cx: &mut Context,
        record: &Arc<Record>,
        through: Option<FeedId>,
    ) -> Result<Option<Step>, Error> {
        let feed = record.id;
        // Most of many feeds have nothing new, and need no track.
        if through.is_none() && !self.tracks.contains_key(&feed) && self.start.get(feed) >= record.length() {
            return Ok(None);
        }
        let resume = || Track::resume(feed, through, self.range.clone(), &self.start);
        let track = self.tracks.entry(feed).or_insert_with(resume);
        track.through = through;
        if through.is_some()
            && track.take_change(record)
            && let Some(retraction) = track.go_back(cx.store, track.mark())?
        {
            return Ok(Some(Step::Retraction(retraction)));
        }
        if !record.followed || record.mode == Mode::Witness {
            return Ok(None);
        }
        match track.read(cx) {
            Ok(Next::Run(run)) => Ok(Some(Step::Entries(run))),
            Ok(Next::Missing(..) | Next::AtEnd) => Ok(None),
            Err(diverged @ Error::Diverged { .. }) => track
                .go_back(cx.store, track.mark())?
                .map(|retraction| Some(Step::Retraction(retraction)))
                .ok_or(diverged),
            Err(error) => Err(error),
        }
    }

    fn converse(&mut self, cx: &mut Context, topic: Topic) -> Result<Option<Step>, Error> {
        self.awaited.remove(&topic);
        let wish = cx.store.require_group(topic.group)?.settings.clone();
        if topic.only.is_none() && (!wish.followed || wish.mode == Mode::Witness) {
            return Ok(None);
        }
        let conversation = match self.conversations.entry(topic) {
            btree_map::Entry::Occupied(known) => known.into_mut(),
            btree_map::Entry::Vacant(new) => {
                new.insert(Conversation::new(cx.store, topic, self.range.clone(), self.start.clone(), true)?)
            }
        };
        match conversation.step(cx) {
            // A mirror's subscriber to all feeds has not asked for this one.
            Err(Error::NotInGroup(group)) if self.only.is_none() || !self.foreign.insert(group) => Ok(None),
            Ok(Step::Needs(awaited)) => {
                self.awaited.insert(topic, awaited);
                Ok(None)
            }
            Ok(Step::Nothing) => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    fn consider(&mut self, store: &Reader, feed: FeedId) {
        let may_be_read = self.only.as_ref().is_none_or(|only| {
            only.contains(&feed) || store.record(feed).is_some_and(|record| !record.claims().is_empty())
        });
        if may_be_read {
            self.queue(feed);
        }
        // The keys of one member may come in the feed of another.
        for feed in self.conversations.keys().filter_map(|topic| topic.only).collect::<Vec<_>>() {
            self.queue(feed);
        }
    }

    fn consider_with_members(&mut self, store: &Reader, feed: FeedId) {
        self.consider(store, feed);
        // One turn of a group's root serves all of its members.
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
        let mut turns = Turns::new(None, 0..u64::MAX, Cursor::default());
        let mut step_after_progress = || {
            turns.notice(reader.store(), Some(Event::Progress { feed: secret, length: 1, held: 1 }));
            turns.step(&mut Context {
                store: reader.store(),
                keyring: &reader.0.keyring,
                demands: Vec::new(),
            })
        };
        assert!(matches!(step_after_progress(), Step::Failed(Error::Sealed { .. })));
        assert!(matches!(step_after_progress(), Step::Nothing));

        author.append(secret, "a real change").await.unwrap();
        reader.sync(secret).await.unwrap();
        assert!(matches!(step_after_progress(), Step::Failed(Error::Sealed { .. })));
    }
}
