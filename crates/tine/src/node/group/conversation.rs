//! Merging the feeds of a group into one order.
//!
//! A message is due once all that it names is held here. Of the feeds' next messages that are due, the one with the
//! least position goes first. A message waits for what it names to be held, not to be due: so one that names entries
//! that do not exist holds up only its own feed.

use std::{
    collections::{BTreeMap, HashMap},
    ops::Range,
    sync::Arc,
};

use tine_feed::FeedId;
use tine_identity::group::Header;
use tine_store::{FeedRecord, Membership};

use super::{
    keys::Keys,
    lane::{Front, Lane, Place},
};
use crate::{
    Cursor, Error, Node,
    node::{
        blocking,
        read::{Found, Manner, READ_SIZE},
        share::still_owned,
        turn::Turn,
    },
};

/// How many bytes all lanes together read ahead, unless each needs more for one entry.
const READ_AHEAD_SIZE: usize = 4 << 20;
const MESSAGES_IN_A_TURN: usize = 4096;

/// What is read.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(in crate::node) struct Subject {
    pub(in crate::node) group: FeedId,
    /// One feed by itself, with its disowned entries.
    pub(in crate::node) only: Option<FeedId>,
}

impl Subject {
    /// `None` unless the record is a group's root, or a feed of a group that this node is in.
    pub(in crate::node) fn of(node: &Node, record: &FeedRecord) -> Option<Self> {
        if let Some(identity) = &record.identity {
            return identity.group.as_ref().map(|_| Self { group: record.id, only: None });
        }
        let groups = record.claims().iter().filter(|it| it.membership().is_some()).map(|it| it.identity);
        let mut joined = groups.filter(|&group| node.group_record(group).is_ok_and(|it| !it.own.is_empty()));
        Some(Self { group: joined.next()?, only: Some(record.id) })
    }
}

pub(in crate::node) struct Conversation {
    node: Node,
    subject: Subject,
    range: Range<u64>,
    start: Cursor,
    pub(super) lanes: BTreeMap<FeedId, Lane>,
    pub(super) keys: Keys,
    /// What each lane was made for: the feed's copy, and its membership unless it has no row.
    bases: HashMap<FeedId, Basis>,
    /// Set if the conversation ends at the lengths that the feeds had at its first turn.
    is_one_pass: bool,
    has_begun: bool,
    /// What came behind messages, for the next turn.
    setback: Option<Turn>,
}

#[derive(Clone)]
struct Basis {
    record: Arc<FeedRecord>,
    member: Option<Membership>,
}

impl Conversation {
    pub(in crate::node) fn new(
        node: &Node,
        subject: Subject,
        start: Cursor,
        range: Range<u64>,
    ) -> Result<Self, Error> {
        let keys = Keys::new(node, subject.group, node.group_record(subject.group)?);
        let (node, lanes, bases) = (node.clone(), BTreeMap::new(), HashMap::new());
        Ok(Self {
            node,
            subject,
            range,
            start,
            lanes,
            keys,
            bases,
            is_one_pass: false,
            has_begun: false,
            setback: None,
        })
    }

    pub(super) fn one_pass(self) -> Self {
        Self { is_one_pass: true, ..self }
    }

    /// The messages that are due now, or else what the reader must be told first.
    pub(in crate::node) async fn take_turn(&mut self) -> Result<Option<Turn>, Error> {
        if let Some(setback) = self.setback.take() {
            return Ok(Some(setback));
        }
        if let Some(disowned) = self.refresh().await? {
            return Ok(Some(disowned));
        }
        for feed in self.lanes.keys().copied().collect::<Vec<_>>() {
            if let Some(setback) = self.advance(feed).await {
                return Ok(Some(setback));
            }
        }
        let (mut messages, mut size) = (Vec::<Found>::new(), 0);
        while size < READ_SIZE
            && messages.len() < MESSAGES_IN_A_TURN
            && self.setback.is_none()
            && let Some(feed) = self.next_in_order()
            && let Some(found) = self.lanes.get_mut(&feed).and_then(Lane::take_message)
        {
            size += found.entry.data.len();
            messages.push(found);
            self.setback = self.advance(feed).await;
        }
        Ok((!messages.is_empty()).then_some(Turn::Entries(messages)))
    }

    /// Gives each feed a lane that fits its present record. It stops at one whose messages must be taken back.
    async fn refresh(&mut self) -> Result<Option<Turn>, Error> {
        let Subject { group, only } = self.subject;
        let identity = self.node.group_record(group)?;
        self.keys.refresh(&identity).await?;
        if self.is_one_pass && std::mem::replace(&mut self.has_begun, true) {
            return Ok(None);
        }
        let all = || identity.members.iter().chain(&identity.former).copied().collect();
        for feed in only.map_or_else(all, |feed| vec![feed]) {
            let record = self.node.record(feed)?;
            let member = record.membership(group).filter(|_| only.is_none());
            let fits = self
                .bases
                .get(&feed)
                .is_some_and(|basis| basis.record.is_same_copy(&record) && basis.member.as_ref() == member);
            let disowned = if fits { None } else { self.renew_lane(feed, member).await? };
            let member = member.cloned();
            if let Some(lane) = self.lanes.get_mut(&feed) {
                let whole = if only.is_some() { record.length() } else { 0 };
                lane.length = member.as_ref().map_or(whole, |member| member.length(record.length()));
                lane.failed_in.take_if(|then| *then != record);
            }
            self.bases.insert(feed, Basis { record, member });
            if disowned.is_some() {
                return Ok(disowned);
            }
        }
        Ok(None)
    }

    async fn renew_lane(&mut self, feed: FeedId, member: Option<&Membership>) -> Result<Option<Turn>, Error> {
        let (Subject { group, only }, first) = (self.subject, self.range.start);
        let at_start = match self.start.get(feed) {
            next if next < first => (first, None),
            next => (next, self.start.digest(feed)),
        };
        let given: Place = self.lanes.get(&feed).map_or(at_start, |lane| lane.given);
        let (mut place, node) = (given, self.node.clone());
        if only.is_none() && given.0 > first && member.is_none_or(|it| it.row.pin().is_some()) {
            let (owned, digest) = blocking(move || still_owned(&node, group, feed, given)).await?;
            place = (owned.max(first), digest.filter(|_| owned >= first));
        }
        let lanes = self.node.group_record(group)?.members.len();
        let (identity, run_size) = (only.is_none().then_some(group), Some(READ_AHEAD_SIZE / lanes.max(1)));
        let manner = Manner { identity, as_stored: true, run_size, ..Manner::default() };
        self.lanes.insert(feed, Lane::new(&self.node, feed, place, self.range.end, manner));
        let entries = place.0..given.0;
        Ok((!entries.is_empty()).then_some(Turn::Disowned {
            identity: group,
            feed,
            entries,
            digest: place.1,
        }))
    }

    /// Gives what kept the lane from going on. A feed that cannot be read is left alone until it changes.
    async fn advance(&mut self, feed: FeedId) -> Option<Turn> {
        let lane = self.lanes.get_mut(&feed).filter(|lane| lane.failed_in.is_none())?;
        let (error, length) = (lane.advance(&self.node, &mut self.keys).await.err()?, lane.length);
        let Basis { record, member } = self.bases.get(&feed)?.clone();
        // The labels have come that show the pinned branch to be another than the one that was read.
        if matches!(error, Error::Diverged { .. })
            && let Ok(Some(disowned)) = self.renew_lane(feed, member.as_ref()).await
        {
            self.lanes.get_mut(&feed)?.length = length;
            return Some(disowned);
        }
        if !matches!(error, Error::Sealed { .. }) {
            let lane = self.lanes.get_mut(&feed)?;
            (lane.length, lane.failed_in) = (length, Some(record));
        }
        Some(Turn::Failed(error))
    }

    fn next_in_order(&self) -> Option<FeedId> {
        let mut least: Option<(FeedId, &Header)> = None;
        for (&feed, lane) in &self.lanes {
            if let Front::Message(header, _) = &lane.front
                && least.is_none_or(|(_, least)| header.position < least.position)
                && self.is_due(feed, header)
            {
                least = Some((feed, header));
            }
        }
        // A writer that lies about positions must not get an answer ahead of its own message.
        let (mut next, mut passed) = (least?, Vec::new());
        while let Some(earlier) = self.due_among_named(next).filter(|(feed, _)| !passed.contains(feed)) {
            passed.push(std::mem::replace(&mut next, earlier).0);
        }
        Some(next.0)
    }

    /// A message that is due, and that the writer of `header` held.
    fn due_among_named(&self, (writer, header): (FeedId, &Header)) -> Option<(FeedId, &Header)> {
        header.named.iter().filter(|(feed, _)| *feed != writer).find_map(|&(feed, length)| {
            let Front::Message(named, found) = &self.lanes.get(&feed)?.front else { return None };
            (found.entry.index < length && self.is_due(feed, named)).then_some((feed, named))
        })
    }

    fn is_due(&self, writer: FeedId, header: &Header) -> bool {
        let is_there = |&(feed, length): &(FeedId, u64)| feed == writer || self.has(feed, length);
        self.subject.only.is_some() || header.named.iter().all(is_there)
    }

    /// Whether nothing more has to arrive of the first `length` entries of a feed.
    fn has(&self, feed: FeedId, length: u64) -> bool {
        let Some((lane, basis)) = self.lanes.get(&feed).zip(self.bases.get(&feed)) else { return false };
        let Some(member) = &basis.member else { return true };
        // Past a pin or a fork, the writer may have held entries that never come here.
        let limits = [member.row.pin().map(|pin| pin.length()), basis.record.disputed_from()];
        let length = limits.into_iter().flatten().fold(length, u64::min);
        let is_stuck = match lane.front {
            Front::Message(..) => false,
            Front::Locked => self.keys.expects_more(),
            Front::Dry => !lane.rest().is_empty(),
        };
        length <= if is_stuck { lane.next_index() } else { lane.length }
    }
}
