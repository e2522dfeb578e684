//! Reading many feeds in turn, as they grow. Events only say which feeds to look at; what is there, the store says.

use std::{
    cmp::Reverse,
    collections::{BTreeSet, HashMap, VecDeque, hash_map},
    ops::Range,
};

use futures::FutureExt;
use tine_feed::{FeedId, tree::Digest};
use tine_store::{Claim, FeedRecord, Mode, Role};

use super::{
    blocking,
    group::{Conversation, Subject},
    read::Reading,
    share::still_owned,
    turn::Turn,
};
use crate::{Cursor, Error, Event, Events, Node};

/// What a subscriber reads.
#[derive(Clone, Debug)]
pub(super) struct Scope {
    /// These feeds and identities, or else all that are followed.
    pub(super) only: Option<BTreeSet<FeedId>>,
    /// These entries of each feed.
    pub(super) range: Range<u64>,
}

pub(super) struct Turns {
    node: Node,
    events: Events,
    /// The places of the feeds that have no reading yet.
    start: Cursor,
    scope: Scope,
    readings: HashMap<FeedId, Reading>,
    conversations: HashMap<Subject, Conversation>,
    /// The groups of which the reader has been told that this node is not in them.
    foreign: BTreeSet<FeedId>,
    /// What the reader was last told of each feed that cannot be read.
    failures: HashMap<FeedId, Failure>,
    due: VecDeque<FeedId>,
    is_due: BTreeSet<FeedId>,
}

/// An error, and how the feed stood before the turn that ended in it.
#[derive(PartialEq)]
struct Failure {
    text: String,
    length: u64,
    held: u64,
}

/// How a feed is read.
enum Access {
    Whole,
    Through(FeedId),
}

impl Scope {
    fn access(&self, record: &FeedRecord) -> Option<Access> {
        let is_named = |feed: FeedId| self.only.as_ref().is_some_and(|only| only.contains(&feed));
        let applies = |claim: &&Claim| is_named(claim.identity) || self.only.is_none() && claim.wish.followed;
        let claims = record.claims().iter().filter(applies);
        let of_members = claims.filter(|claim| matches!(claim.role, Role::Member(_) | Role::Former(_)));
        // An entry that any of the identities owns is given.
        let widest = of_members.min_by_key(|claim| Reverse(claim.membership().map(|it| it.readable())));
        let is_directory = record.claims().iter().any(Claim::is_directory);
        match widest {
            Some(claim) => Some(Access::Through(claim.identity)),
            None if record.identity.is_some() || !record.is_feed() => None,
            None => (is_named(record.id) || self.only.is_none() && !is_directory).then_some(Access::Whole),
        }
    }
}

impl Turns {
    pub(super) fn new(node: &Node, start: Cursor, scope: Scope) -> Self {
        let (readings, conversations, foreign, failures, due, is_due) = Default::default();
        let (node, events) = (node.clone(), node.events());
        let mut turns =
            Self { node, events, start, scope, readings, conversations, foreign, failures, due, is_due };
        turns.consider_all();
        turns
    }

    pub(super) async fn next(&mut self) -> Option<Turn> {
        loop {
            while let Some(event) = self.events.next().now_or_never() {
                self.note(event?);
            }
            let Some(feed) = self.due.pop_front() else {
                let event = self.events.next().await?;
                self.note(event);
                continue;
            };
            self.is_due.remove(&feed);
            let Ok(record) = self.node.record(feed) else { continue };
            match self.take_turn(&record).await {
                Ok(None)
                | Err(
                    Error::UnknownFeed(_) | Error::NotFollowed(_) | Error::Witness(_) | Error::Overtaken(_),
                ) => {}
                Ok(Some(turn)) => {
                    self.failures.remove(&feed);
                    self.consider(feed);
                    return Some(turn);
                }
                Err(Error::Stopped) => return None,
                Err(error) if self.is_new_failure(&record, &error) => {
                    return Some(Turn::Failed(error));
                }
                Err(_) => {}
            }
        }
    }

    /// An event can come after the change that it reports was read. That must not repeat an error.
    fn is_new_failure(&mut self, record: &FeedRecord, error: &Error) -> bool {
        let failure = Failure { text: error.to_string(), length: record.length(), held: record.held_count() };
        let is_new = self.failures.get(&record.id) != Some(&failure);
        self.failures.insert(record.id, failure);
        is_new
    }

    async fn take_turn(&mut self, record: &FeedRecord) -> Result<Option<Turn>, Error> {
        let feed = record.id;
        let identity = match self.scope.access(record) {
            None => return Ok(None),
            Some(Access::Whole) => None,
            Some(Access::Through(identity)) => Some(identity),
        };
        let group = identity.filter(|&identity| self.node.group_record(identity).is_ok());
        let alone = || Subject::of(&self.node, record).filter(|_| identity.is_none());
        if let Some(subject) = group.map(|group| Subject { group, only: None }).or_else(alone) {
            return self.converse(subject).await;
        }
        let member = identity.and_then(|identity| record.membership(identity));
        let (next, digest) = self.place(feed);
        if let Some(identity) = identity.filter(|_| member.is_none_or(|it| it.row.pin().is_some()))
            && let Some(turn) = self.take_back(identity, feed).await?
        {
            return Ok(Some(turn));
        }
        let length = match (identity, member) {
            (None, _) => record.length(),
            (Some(_), member) => member.map_or(0, |member| member.length(record.length())),
        };
        if !record.followed || record.mode == Mode::Witness || next >= length.min(self.scope.range.end) {
            return Ok(None);
        }
        let resume = || Reading::resume(self.node.clone(), feed, next..self.scope.range.end, digest);
        let reading = self.readings.entry(feed).or_insert_with(resume);
        reading.manner.identity = identity;
        match (reading.try_run().await, identity) {
            (Err(diverged @ Error::Diverged { .. }), Some(identity)) => {
                self.take_back(identity, feed).await?.map(Some).ok_or(diverged)
            }
            (outcome, _) => Ok(outcome?.map(Turn::Entries)),
        }
    }

    async fn converse(&mut self, subject: Subject) -> Result<Option<Turn>, Error> {
        let wish = self.node.group_record(subject.group)?.wish.clone();
        if subject.only.is_none() && (!wish.followed || wish.mode == Mode::Witness) {
            return Ok(None);
        }
        let conversation = match self.conversations.entry(subject) {
            hash_map::Entry::Occupied(known) => known.into_mut(),
            hash_map::Entry::Vacant(new) => new.insert(Conversation::new(
                &self.node,
                subject,
                self.start.clone(),
                self.scope.range.clone(),
            )?),
        };
        match conversation.take_turn().await {
            // A mirror's subscriber to all feeds has not asked for this one.
            Err(Error::NotInGroup(group)) if self.scope.only.is_none() || !self.foreign.insert(group) => {
                Ok(None)
            }
            outcome => outcome,
        }
    }

    fn place(&self, feed: FeedId) -> (u64, Option<Digest>) {
        let at_start = || match self.start.get(feed) {
            next if next < self.scope.range.start => (self.scope.range.start, None),
            next => (next, self.start.digest(feed)),
        };
        self.readings.get(&feed).map_or_else(at_start, Reading::place)
    }

    /// Goes back, if some of the entries that were given are no longer the identity's.
    async fn take_back(&mut self, identity: FeedId, feed: FeedId) -> Result<Option<Turn>, Error> {
        let (node, place, first) = (self.node.clone(), self.place(feed), self.scope.range.start);
        if place.0 <= first {
            return Ok(None);
        }
        let (owned, digest) = blocking(move || still_owned(&node, identity, feed, place)).await?;
        if owned == place.0 {
            return Ok(None);
        }
        let digest = digest.filter(|_| owned >= first);
        let entries = owned.max(first)..place.0;
        self.readings.remove(&feed);
        self.start.advance(feed, entries.start, digest);
        Ok(Some(Turn::Disowned { identity, feed, entries, digest }))
    }

    fn note(&mut self, event: Event) {
        match event {
            Event::Progress { feed, .. } | Event::Disowned { feed, .. } => self.consider(feed),
            // Messages may have waited for its other branch.
            Event::Fork { feed, .. } if !self.conversations.is_empty() => self.consider(feed),
            Event::Followed { feed } | Event::Identity { identity: feed, .. } => {
                self.consider_with_members(feed)
            }
            Event::Lagged { .. } => self.consider_all(),
            _ => {}
        }
    }

    fn consider(&mut self, feed: FeedId) {
        let may_be_in_scope = self.scope.only.as_ref().is_none_or(|only| {
            only.contains(&feed) || self.node.record(feed).is_ok_and(|record| !record.claims().is_empty())
        });
        if may_be_in_scope && self.is_due.insert(feed) {
            self.due.push_back(feed);
        }
    }

    fn consider_with_members(&mut self, feed: FeedId) {
        self.consider(feed);
        if let Ok(identity) = self.node.identity_record(feed) {
            identity.members.iter().chain(&identity.former).for_each(|&member| self.consider(member));
        }
    }

    fn consider_all(&mut self) {
        match self.scope.only.clone() {
            Some(only) => {
                for feed in only {
                    self.consider_with_members(feed);
                }
            }
            None => {
                for feed in self.node.0.store.ids() {
                    self.consider(feed);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_late_event_does_not_repeat_an_error() {
        let author = Node::in_memory().listen("/ip4/127.0.0.1/tcp/0".parse().unwrap()).start().await.unwrap();
        let reader = Node::in_memory().start().await.unwrap();
        let secret = author.create_private("secret").await.unwrap();
        author.append(secret, "hidden").await.unwrap();
        reader.follow(author.link(secret).await.unwrap().blind()).await.unwrap();
        reader.sync(secret).await.unwrap();
        let mut turns = Turns::new(&reader, Cursor::default(), Scope { only: None, range: 0..u64::MAX });
        assert!(matches!(turns.next().await, Some(Turn::Failed(Error::Sealed { .. }))));

        turns.note(Event::Progress { feed: secret, length: 1, held: 1 });
        reader.append(reader.create("open").await.unwrap(), "plain").await.unwrap();
        assert!(matches!(turns.next().await, Some(Turn::Entries(_))));

        author.append(secret, "a real change").await.unwrap();
        assert!(matches!(turns.next().await, Some(Turn::Failed(Error::Sealed { .. }))));
    }
}
