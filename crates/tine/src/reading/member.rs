//! A reader's place in one feed of a group, with that feed's next message opened.
//!
//! A message that is missing costs that message only: once it is given up, the reader goes on after it. A live reader
//! remembers it as *missed*, and gives it late if it comes after all.
//!
//! That next message, or what is in its way, is the member's *front*. A message is decrypted with the key of the grant
//! that it names.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use tine_feed::{FeedId, SealError};
use tine_identity::group::{Entry, Header, Parser};
use tine_proto::Indices;
use tine_store::{Mode, Record};

use super::{
    feed::{FeedReader, Mark, Next},
    keys::{Access, Keys, Single, read_single},
    step::{Context, Found, Missing, Place, Retraction},
    view::FeedView,
};
use crate::Error;

/// How many runs of missed messages are asked for at once.
const MAX_DEMANDED_RUNS: usize = 16;

/// What stands next in a member's feed.
#[expect(
    clippy::large_enum_variant,
    reason = "it is nearly always a message, which a box would cost an allocation"
)]
pub(super) enum Front {
    Nothing,
    /// An entry that is not held, with the index of the next one that is.
    Lacks(Missing, Option<u64>),
    /// A message whose grant is not held.
    LacksGrant(Missing),
    /// A message whose key may yet come.
    Locked,
    Message(Opened),
}

pub(super) struct Opened {
    pub(super) header: Header,
    /// The lengths of the root and the roster that its writer went by.
    pub(super) revision: [u64; 2],
    pub(super) found: Found,
}

/// The result of trying to decrypt a stored entry.
enum Opening {
    Text(Header, [u64; 2], Vec<u8>),
    /// A grant, or a message that was not meant for this node.
    PassOver,
    /// The entry can never be read. The number is the index of its grant, if it names one.
    Unreadable(Option<u64>, SealError),
    /// The message cannot be opened yet, and the reader waits in this state.
    Blocked(Box<Front>),
    /// The key of the grant at this index is not waited for, so the reader goes on without the message.
    Missed(u64),
}

pub(super) struct MemberReader {
    pub(super) reader: FeedReader,
    parser: Parser,
    /// The entries that have been read and not looked at.
    queue: VecDeque<Found>,
    pub(super) front: Front,
    /// The index of the grant that was needed last, and what it gave.
    access: Option<(u64, Access)>,
    /// Keeps a missing grant being fetched.
    grant_reader: Option<FeedReader>,
    /// The grant that is no longer waited for.
    abandoned_grant: Option<u64>,
    /// The grant that was last reported as unusable, so that its messages are passed over in silence.
    reported: Option<Option<u64>>,
    /// Just after the last message that was handed over.
    given: Mark,
    missed: Missed,

    /// How many entries of the feed count.
    pub(super) length: u64,
    /// The length when reading began. The other feeds wait for the entries below it, so that the order is the usual one.
    pub(super) backlog: u64,
    /// Nobody waits any more for what is missing or locked below this length.
    pub(super) waived: u64,
    /// The feed as it was when it could not be read.
    pub(super) failed_in: Option<Arc<Record>>,
    /// No earlier message has a greater position than this, once an entry has been looked at.
    pub(super) earlier_position: Option<u64>,
    /// Whether the reader has met a message from before this node joined.
    pub(super) predates_us: bool,
}

/// The messages that were given up.
#[derive(Default)]
struct Missed {
    all: Indices,
    /// The ones after the last message that was handed over.
    recent: Indices,
    /// These readers keep the missed messages being fetched.
    readers: Vec<FeedReader>,
    /// The missed messages, whether the feed was followed, and its mode, when `readers` were made.
    demanded: Option<(Indices, bool, Mode)>,
}

impl MemberReader {
    /// `missed` is what an earlier reader with the same cursor had given up.
    pub(super) fn new(mut reader: FeedReader, length: u64, missed: Indices) -> Self {
        reader.as_stored = true;
        Self {
            parser: Parser::new(reader.feed),
            queue: VecDeque::new(),
            front: Front::Nothing,
            access: None,
            grant_reader: None,
            abandoned_grant: None,
            reported: None,
            given: reader.mark(),
            missed: Missed { all: missed, ..Missed::default() },
            reader,
            length,
            backlog: length,
            waived: 0,
            failed_in: None,
            earlier_position: None,
            predates_us: false,
        }
    }

    /// The index of the first entry that is neither handed over nor passed over.
    pub(super) fn next_index(&self) -> u64 {
        match (&self.front, self.queue.front()) {
            (Front::Message(Opened { found, .. }), _) | (_, Some(found)) => found.entry.index,
            _ => self.reader.range.start,
        }
    }

    /// The indices that the reader has yet to go through.
    pub(super) fn rest(&self) -> Range<u64> {
        self.next_index()..self.length.min(self.reader.range.end)
    }

    /// The missing entry that blocks this reader, unless it has been given up.
    pub(super) fn awaited(&self) -> Option<Missing> {
        match self.front {
            Front::Lacks(missing, None) if missing.index < self.waived => None,
            Front::Lacks(missing, _) | Front::LacksGrant(missing) => Some(missing),
            _ => None,
        }
    }

    /// Hands over the message at the front, with the ranges that were missed since the previous one.
    pub(super) fn take_message(&mut self) -> Option<Found> {
        let Front::Message(Opened { mut found, .. }) = std::mem::replace(&mut self.front, Front::Nothing)
        else {
            return None;
        };
        self.given = (found.entry.index + 1, found.digest);
        found.place = Place::After(std::mem::take(&mut self.missed.recent).into_iter().collect());
        Some(found)
    }

    /// Drops all that was read ahead, since the feed or its row has changed. Returns a retraction if some messages that
    /// were handed over are now disowned.
    pub(super) fn go_back(&mut self, cx: &Context) -> Result<Option<Retraction>, Error> {
        let retraction = self.reader.go_back(cx.store, self.given)?;
        self.given = self.reader.mark();
        self.missed.all.remove(self.given.0..u64::MAX);
        self.missed.recent = Indices::new();
        self.queue = VecDeque::new();
        self.access = None;
        self.failed_in = None;
        self.front = Front::Nothing;
        Ok(retraction)
    }

    /// Stops waiting for the [awaited](Self::awaited) entry. For a grant, its messages will be missed. Otherwise the
    /// reader skips to the next entry that is held or offered, or if there is none, stops holding others up.
    pub(super) fn give_up(&mut self, next_offered: Option<u64>) {
        match self.front {
            Front::LacksGrant(grant) => self.abandoned_grant = Some(grant.index),
            Front::Lacks(Missing { index, .. }, next_held) => {
                let next =
                    next_held.into_iter().chain(next_offered).min().filter(|next| self.rest().contains(next));
                let Some(next) = next else {
                    self.waived = self.length;
                    return;
                };
                self.miss(index..next);
                self.reader.move_to((next, None));
            }
            _ => return,
        }
        self.front = Front::Nothing;
    }

    /// Brings the next message to the front, if it is held and can be opened. After an error about one entry, the next
    /// call goes on after that entry.
    pub(super) fn advance(&mut self, cx: &mut Context, keys: &mut Keys) -> Result<(), Error> {
        while !matches!(self.front, Front::Message(_)) {
            self.front = Front::Nothing;
            if self.rest().is_empty() || self.queue.is_empty() && !self.read_more(cx)? {
                break;
            }
            let Some(next) = self.queue.front() else { break };
            let (index, data) = (next.entry.index, next.entry.data.clone());
            // An entry that is neither opened nor waited for is skipped, with an error if it has a `cause`.
            let (grant, cause) = match self.open(cx, keys, index, &data)? {
                Opening::Text(header, revision, text) => {
                    let Some(found) = self.queue.pop_front() else { break };
                    let found = with_text(found, &header, text);
                    self.front = Front::Message(Opened { header, revision, found });
                    break;
                }
                Opening::Blocked(front) => {
                    self.front = *front;
                    break;
                }
                Opening::Missed(grant) => {
                    self.miss(index..index + 1);
                    // If the grant was given up, the reader has had an error for it already.
                    let is_abandoned = self.abandoned_grant == Some(grant);
                    (Some(grant), if is_abandoned { None } else { Some(SealError::LeftOut) })
                }
                Opening::Unreadable(grant, cause) => (grant, Some(cause)),
                Opening::PassOver => (None, None),
            };
            self.queue.pop_front();
            // Of consecutive failures under one grant, only the first is reported.
            if let Some(cause) = cause
                && self.reported.replace(grant) != Some(grant)
            {
                return Err(Error::Sealed { feed: self.reader.feed, index, cause });
            }
        }
        Ok(())
    }

    /// Refills the queue, and says whether the next entries were held.
    fn read_more(&mut self, cx: &mut Context) -> Result<bool, Error> {
        match self.reader.read(cx) {
            Ok(Next::Run(run)) => self.queue = run.into(),
            Ok(Next::Missing(missing, next_held)) => self.front = Front::Lacks(missing, next_held),
            Ok(Next::AtEnd) => {}
            // Waiting would not bring the entry, so it is given up at once.
            Err(error @ (Error::NotFollowed(_) | Error::Witness(_) | Error::Damaged { .. })) => {
                let FeedView { stored, readable, .. } = self.reader.view(cx.store)?;
                let missing =
                    Missing { feed: self.reader.feed, record: stored.record().id, index: self.next_index() };
                self.front = Front::Lacks(missing, self.reader.next_held(stored.record(), readable));
                if self.awaited().is_some() {
                    self.give_up(None);
                    return Err(error);
                }
            }
            Err(error) => return Err(error),
        }
        Ok(!self.queue.is_empty())
    }

    fn miss(&mut self, entries: Range<u64>) {
        self.missed.all.insert(entries.clone());
        self.missed.recent.insert(entries);
    }

    /// Tries to decrypt the entry at `index` with the key of its grant. Also notes `earlier_position` and
    /// `predates_us`, which the search for a tail needs.
    fn open(
        &mut self,
        cx: &mut Context,
        keys: &mut Keys,
        index: u64,
        data: &bytes::Bytes,
    ) -> Result<Opening, Error> {
        let message = match self.parser.parse(index, data) {
            None => return Ok(Opening::Unreadable(None, SealError::Garbled)),
            Some(Entry::Grant(grant)) => {
                self.earlier_position.get_or_insert(grant.terms().position);
                return Ok(Opening::PassOver);
            }
            Some(Entry::Message(message)) => message,
        };
        let (header, grant) = (message.header(), message.header().grant);
        self.earlier_position.get_or_insert(header.position.saturating_sub(1));
        if let Some(missing) = self.load_access(cx, keys, grant)? {
            if self.abandoned_grant == Some(grant) {
                return Ok(Opening::Missed(grant));
            }
            return Ok(Opening::Blocked(Front::LacksGrant(missing).into()));
        }
        Ok(match self.access.as_ref().map(|(_, access)| access) {
            Some(Access::Open(cipher, revision)) => match message.open(cipher) {
                Some(text) => Opening::Text(header.clone(), *revision, text),
                None => Opening::Unreadable(Some(grant), SealError::Garbled),
            },
            Some(&Access::Denied(cause)) => Opening::Unreadable(Some(grant), cause),
            Some(Access::Locked) => Opening::Blocked(Front::Locked.into()),
            Some(Access::Lost) => Opening::Missed(grant),
            Some(Access::BeforeUs) => {
                self.predates_us = true;
                Opening::PassOver
            }
            Some(Access::NotOurs) | None => Opening::PassOver,
        })
    }

    /// Sets `self.access` for the grant at `index`. If the grant is not held, returns it as missing instead.
    fn load_access(
        &mut self,
        cx: &mut Context,
        keys: &mut Keys,
        index: u64,
    ) -> Result<Option<Missing>, Error> {
        // A key that was locked or lost may have come since, so it is looked for again.
        let is_settled = |(loaded_index, access): &(u64, Access)| {
            *loaded_index == index && !matches!(access, Access::Locked | Access::Lost)
        };
        if self.access.as_ref().is_some_and(is_settled) {
            return Ok(None);
        }
        let (feed, through) = (self.reader.feed, self.reader.through);
        let access =
            match read_single(cx, self.grant_reader.insert(FeedReader::single(feed, through, index)))? {
                Single::Missing(missing) => return Ok(Some(missing)),
                Single::Held(Some(Entry::Grant(grant))) => keys.access(cx, feed, &grant)?,
                Single::Held(_) => Access::Denied(SealError::Garbled),
            };
        self.access = Some((index, access));
        self.grant_reader = None;
        Ok(None)
    }

    /// Forgets what a grant gave, since this node has another feed in the group now.
    pub(super) fn forget_access(&mut self) {
        self.access = None;
    }
}

/// Messages that come late.
impl MemberReader {
    /// The next batch of missed messages that can be read now, and that later messages have overtaken. Also keeps the
    /// other missed messages being fetched.
    pub(super) fn take_late(&mut self, cx: &mut Context, keys: &mut Keys) -> Result<Vec<Found>, Error> {
        // If no later message has been handed over yet, the reader goes back and reads the missed ones in order.
        if let Some(first) = self.missed.recent.first().map(|run| run.start)
            && !self.read_missed(cx, keys, first..u64::MAX)?.is_empty()
        {
            self.go_back(cx)?;
        }
        let late = self.read_missed(cx, keys, 0..self.given.0)?;
        for found in &late {
            self.missed.all.remove(found.entry.index..found.entry.index + 1);
        }
        self.demand_missed(cx)?;
        Ok(late)
    }

    /// The first batch of missed messages `within` these indices that are now held and can be opened. Entries that
    /// turn out to be unreadable, or no messages for this node, stop counting as missed.
    fn read_missed(
        &mut self,
        cx: &mut Context,
        keys: &mut Keys,
        within: Range<u64>,
    ) -> Result<Vec<Found>, Error> {
        if self.missed.all.is_empty() || within.is_empty() {
            return Ok(Vec::new());
        }
        let FeedView { stored, readable, .. } = self.reader.view(cx.store)?;
        let mut missed_but_held = self.missed.all.clone();
        stored.record().log.held.gaps(&(0..readable)).for_each(|gap| missed_but_held.remove(gap));
        for outside in [0..within.start, within.end.min(readable)..u64::MAX] {
            if !outside.is_empty() {
                missed_but_held.remove(outside);
            }
        }
        let mut late = Vec::new();
        for run in missed_but_held {
            let mut reader = FeedReader::new(self.reader.feed, self.reader.through, run);
            reader.as_stored = true;
            while late.is_empty()
                && let Ok(Next::Run(entries)) = reader.read(cx)
            {
                for found in entries {
                    let index = found.entry.index;
                    match self.open(cx, keys, index, &found.entry.data)? {
                        Opening::Text(header, _, text) => {
                            late.push(Found { place: Place::Late, ..with_text(found, &header, text) })
                        }
                        Opening::PassOver | Opening::Unreadable(..) => {
                            self.missed.all.remove(index..index + 1)
                        }
                        // The rest of the run is likely to be under the same grant.
                        Opening::Blocked(_) | Opening::Missed(_) => {
                            reader.range.end = 0;
                            break;
                        }
                    }
                }
            }
        }
        Ok(late)
    }

    /// Has the missed messages fetched. Asks again only when they, or the way the feed is followed, have changed.
    fn demand_missed(&mut self, cx: &mut Context) -> Result<(), Error> {
        if self.missed.all.is_empty() && self.missed.readers.is_empty() {
            return Ok(());
        }
        let FeedView { stored, length, .. } = self.reader.view(cx.store)?;
        let record = stored.record();
        let demand = Some((self.missed.all.clone(), record.followed, record.mode));
        if self.missed.demanded != demand {
            let gaps =
                self.missed.all.iter().flat_map(|run| record.log.held.gaps(run)).take(MAX_DEMANDED_RUNS);
            self.missed.readers =
                gaps.map(|gap| FeedReader::new(self.reader.feed, self.reader.through, gap)).collect();
            // An error is dropped: the app was told why the messages may not come when they were given up.
            self.missed.readers.iter_mut().for_each(|reader| _ = reader.fetch(cx, record, length));
            self.missed.demanded = demand;
        }
        Ok(())
    }
}

fn with_text(mut found: Found, header: &Header, text: Vec<u8>) -> Found {
    found.entry.open(Some(text));
    found.entry.position = Some(header.position);
    found
}

/// The reader of each member, by feed.
pub(super) type Members = std::collections::BTreeMap<FeedId, MemberReader>;
