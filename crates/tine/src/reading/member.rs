//! A reader's place in one feed of a group, with that feed's next message opened.
//!
//! A message that is missing costs that message only: once it is given up, the reader goes on behind it. A live reader
//! remembers it as *missed*, and gives it late if it comes after all.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use tine_feed::{FeedId, SealError};
use tine_identity::group::{Entry, Header, Parser};
use tine_proto::Indices;
use tine_store::{Mode, Record};

use super::{
    keys::{Access, Keys, Single, read_single},
    share::Share,
    step::{Context, Found, Missing, Place, Retraction},
    track::{Mark, Next, Track},
};
use crate::Error;

/// How many runs of missed messages are asked for at once.
const MAX_DEMANDED_RUNS: usize = 16;

/// What a member has next.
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

/// What a stored entry is to the reader.
enum Opening {
    Text(Header, [u64; 2], Vec<u8>),
    /// A grant, or a message that was not meant for this node.
    PassOver,
    Unreadable(Option<u64>, SealError),
    /// It cannot be opened now. The reader waits as `Front` says or, with `None`, goes on without it.
    Later(u64, Option<Box<Front>>),
}

pub(super) struct MemberReader {
    pub(super) track: Track,
    parser: Parser,
    /// The entries that have been read and not looked at.
    queue: VecDeque<Found>,
    pub(super) front: Front,
    /// The index of the grant that was needed last, and what it gave.
    access: Option<(u64, Access)>,
    /// Has a missing grant fetched.
    grant_track: Option<Track>,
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
    /// Whether it has met a message from before this node joined.
    pub(super) predates_us: bool,
}

/// The messages that were given up.
#[derive(Default)]
struct Missed {
    all: Indices,
    /// Those since the last message that was handed over.
    recent: Indices,
    /// Have them fetched, and what they were made for.
    tracks: Vec<Track>,
    demanded: Option<(Indices, bool, Mode)>,
}

impl MemberReader {
    /// `missed` is what an earlier reader with the same cursor had given up.
    pub(super) fn new(mut track: Track, length: u64, missed: Indices) -> Self {
        track.as_stored = true;
        Self {
            parser: Parser::new(track.feed),
            queue: VecDeque::new(),
            front: Front::Nothing,
            access: None,
            grant_track: None,
            abandoned_grant: None,
            reported: None,
            given: track.mark(),
            missed: Missed { all: missed, ..Missed::default() },
            track,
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
            _ => self.track.range.start,
        }
    }

    /// The entries that it has yet to go through.
    pub(super) fn rest(&self) -> Range<u64> {
        self.next_index()..self.length.min(self.track.range.end)
    }

    /// The entry without which it cannot go on, unless that has been given up.
    pub(super) fn awaited(&self) -> Option<Missing> {
        match self.front {
            Front::Lacks(missing, None) if missing.index < self.waived => None,
            Front::Lacks(missing, _) | Front::LacksGrant(missing) => Some(missing),
            _ => None,
        }
    }

    pub(super) fn take_message(&mut self) -> Option<Found> {
        let Front::Message(Opened { mut found, .. }) = std::mem::replace(&mut self.front, Front::Nothing)
        else {
            return None;
        };
        self.given = (found.entry.index + 1, found.digest);
        found.place = Place::After(std::mem::take(&mut self.missed.recent).into_iter().collect());
        Some(found)
    }

    /// Drops all that was read ahead, since the feed or its row has changed.
    pub(super) fn go_back(&mut self, cx: &Context) -> Result<Option<Retraction>, Error> {
        let retraction = self.track.go_back(cx.store, self.given)?;
        self.given = self.track.mark();
        self.missed.all.remove(self.given.0..u64::MAX);
        (self.queue, self.missed.recent, self.access, self.failed_in) = Default::default();
        self.front = Front::Nothing;
        Ok(retraction)
    }

    /// Stops waiting for the [awaited](Self::awaited) entry.
    pub(super) fn give_up(&mut self, next_offered: Option<u64>) {
        match self.front {
            Front::LacksGrant(grant) => self.abandoned_grant = Some(grant.index),
            Front::Lacks(Missing { index, .. }, next_held) => {
                let next =
                    next_held.into_iter().chain(next_offered).min().filter(|next| self.rest().contains(next));
                let Some(next) = next else { return self.waived = self.length };
                self.miss(index..next);
                self.track.move_to((next, None));
            }
            _ => return,
        }
        self.front = Front::Nothing;
    }

    /// Brings the next message to the front, if that is held and can be opened. After an error about one entry, it goes
    /// on behind that entry.
    pub(super) fn advance(&mut self, cx: &mut Context, keys: &mut Keys) -> Result<(), Error> {
        while !matches!(self.front, Front::Message(_)) {
            self.front = Front::Nothing;
            if self.rest().is_empty() || self.queue.is_empty() && !self.read_more(cx)? {
                break;
            }
            let Some((index, data)) = self.queue.front().map(|it| (it.entry.index, it.entry.data.clone()))
            else {
                break;
            };
            let (grant, cause) = match self.open(cx, keys, index, &data)? {
                Opening::Text(header, revision, text) => {
                    let Some(found) = self.queue.pop_front() else { break };
                    let found = with_text(found, &header, text);
                    self.front = Front::Message(Opened { header, revision, found });
                    break;
                }
                Opening::Later(_, Some(front)) => {
                    self.front = *front;
                    break;
                }
                Opening::Later(grant, None) => {
                    self.miss(index..index + 1);
                    (Some(grant), (self.abandoned_grant != Some(grant)).then_some(SealError::LeftOut))
                }
                Opening::Unreadable(grant, cause) => (grant, Some(cause)),
                Opening::PassOver => (None, None),
            };
            self.queue.pop_front();
            if let Some(cause) = cause
                && self.reported.replace(grant) != Some(grant)
            {
                return Err(Error::Sealed { feed: self.track.feed, index, cause });
            }
        }
        Ok(())
    }

    /// Says whether the next entries were held.
    fn read_more(&mut self, cx: &mut Context) -> Result<bool, Error> {
        match self.track.read(cx) {
            Ok(Next::Run(run)) => self.queue = run.into(),
            Ok(Next::Missing(missing, next_held)) => self.front = Front::Lacks(missing, next_held),
            Ok(Next::AtEnd) => {}
            // No waiting would bring it.
            Err(error @ (Error::NotFollowed(_) | Error::Witness(_) | Error::Damaged { .. })) => {
                let Share { stored, readable, .. } = self.track.share(cx.store)?;
                let missing =
                    Missing { feed: self.track.feed, record: stored.record().id, index: self.next_index() };
                self.front = Front::Lacks(missing, self.track.next_held(stored.record(), readable));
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
            let is_awaited = self.abandoned_grant != Some(grant);
            return Ok(Opening::Later(grant, is_awaited.then(|| Front::LacksGrant(missing).into())));
        }
        Ok(match self.access.as_ref().map(|(_, access)| access) {
            Some(Access::Open(cipher, revision)) => match message.open(cipher) {
                Some(text) => Opening::Text(header.clone(), *revision, text),
                None => Opening::Unreadable(Some(grant), SealError::Garbled),
            },
            Some(&Access::Denied(cause)) => Opening::Unreadable(Some(grant), cause),
            Some(Access::Locked) => Opening::Later(grant, Some(Front::Locked.into())),
            Some(Access::Lost) => Opening::Later(grant, None),
            Some(Access::BeforeUs) => {
                self.predates_us = true;
                Opening::PassOver
            }
            Some(Access::NotOurs) | None => Opening::PassOver,
        })
    }

    /// Finds out what the grant at `index` gives, or names the grant if it is not held.
    fn load_access(
        &mut self,
        cx: &mut Context,
        keys: &mut Keys,
        index: u64,
    ) -> Result<Option<Missing>, Error> {
        let is_settled = |(known, access): &(u64, Access)| {
            *known == index && !matches!(access, Access::Locked | Access::Lost)
        };
        if self.access.as_ref().is_some_and(is_settled) {
            return Ok(None);
        }
        let (feed, through) = (self.track.feed, self.track.through);
        let access = match read_single(cx, self.grant_track.insert(Track::single(feed, through, index)))? {
            Single::Missing(missing) => return Ok(Some(missing)),
            Single::Held(Some(Entry::Grant(grant))) => keys.access(cx, feed, &grant)?,
            Single::Held(_) => Access::Denied(SealError::Garbled),
        };
        (self.access, self.grant_track) = (Some((index, access)), None);
        Ok(None)
    }

    /// Forgets what a grant gave, since this node has another feed in the group now.
    pub(super) fn forget_access(&mut self) {
        self.access = None;
    }
}

/// Messages that come late.
impl MemberReader {
    /// The next of the missed messages that can be read now.
    pub(super) fn take_late(&mut self, cx: &mut Context, keys: &mut Keys) -> Result<Vec<Found>, Error> {
        // Those that no message has been handed over behind are read in their turn after all.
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

    fn read_missed(
        &mut self,
        cx: &mut Context,
        keys: &mut Keys,
        within: Range<u64>,
    ) -> Result<Vec<Found>, Error> {
        if self.missed.all.is_empty() || within.is_empty() {
            return Ok(Vec::new());
        }
        let Share { stored, readable, .. } = self.track.share(cx.store)?;
        let mut candidates = self.missed.all.clone();
        stored.record().log.held.gaps(&(0..readable)).for_each(|gap| candidates.remove(gap));
        for outside in [0..within.start, within.end.min(readable)..u64::MAX] {
            if !outside.is_empty() {
                candidates.remove(outside);
            }
        }
        let mut late = Vec::new();
        for run in candidates {
            let mut track = Track::new(self.track.feed, self.track.through, run);
            track.as_stored = true;
            while late.is_empty()
                && let Ok(Next::Run(entries)) = track.read(cx)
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
                        Opening::Later(..) => {
                            track.range.end = 0;
                            break;
                        }
                    }
                }
            }
        }
        Ok(late)
    }

    fn demand_missed(&mut self, cx: &mut Context) -> Result<(), Error> {
        if self.missed.all.is_empty() && self.missed.tracks.is_empty() {
            return Ok(());
        }
        let Share { stored, length, .. } = self.track.share(cx.store)?;
        let record = stored.record();
        let wish = Some((self.missed.all.clone(), record.followed, record.mode));
        if self.missed.demanded != wish {
            let gaps =
                self.missed.all.iter().flat_map(|run| record.log.held.gaps(run)).take(MAX_DEMANDED_RUNS);
            self.missed.tracks =
                gaps.map(|gap| Track::new(self.track.feed, self.track.through, gap)).collect();
            // The reader has been told already why they may not come.
            self.missed.tracks.iter_mut().for_each(|track| _ = track.fetch(cx, record, length));
            self.missed.demanded = wish;
        }
        Ok(())
    }
}

fn with_text(mut found: Found, header: &Header, text: Vec<u8>) -> Found {
    found.entry.open(Some(text));
    found.entry.position = Some(header.position);
    found
}

/// Which member each reader is for.
pub(super) type Members = std::collections::BTreeMap<FeedId, MemberReader>;
