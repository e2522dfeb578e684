//! A reader's place in one feed of a group, with that feed's next message opened.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use tine_feed::{FeedId, SealError, tree::Digest};
use tine_identity::group::{Entry, Header, Parser};
use tine_store::FeedRecord;

use super::{
    keys::{Access, Keys},
    lookup::{Looked, Lookup},
};
use crate::{
    Error, Node,
    node::read::{Found, Manner, Reading},
};

/// The index of an entry, and the digest of those before it if that is known.
pub(super) type Place = (u64, Option<Digest>);

/// What a lane has next.
#[expect(clippy::large_enum_variant, reason = "a box would cost an allocation for each message")]
pub(super) enum Front {
    /// Nothing that is held.
    Dry,
    /// A message whose key may yet come.
    Locked,
    Message(Header, Found),
}

pub(super) struct Lane {
    feed: FeedId,
    parser: Parser,
    reading: Reading,
    lookup: Lookup,
    /// The entries that have been read and not looked at.
    queue: VecDeque<Found>,
    /// The index of the grant that was needed last, and what it gave.
    access: Option<(u64, Access)>,
    /// The grant that was last reported as unusable, so that its messages are passed over in silence.
    reported: Option<Option<u64>>,
    pub(super) front: Front,
    /// Just after the last message that was handed over.
    pub(super) given: Place,
    /// How many entries of the feed count.
    pub(super) length: u64,
    /// Where reading ends, whatever the length.
    pub(super) end: u64,
    /// The feed as it was when it could not be read.
    pub(super) failed_in: Option<Arc<FeedRecord>>,
    /// Whether it has met messages that are not for this node.
    pub(super) has_skipped: bool,
}

impl Lane {
    pub(super) fn new(node: &Node, feed: FeedId, given: Place, end: u64, manner: Manner) -> Self {
        let mut reading = Reading::resume(node.clone(), feed, given.0..end, given.1);
        reading.manner = manner;
        Self {
            feed,
            parser: Parser::new(feed),
            reading,
            lookup: Lookup::new(node, manner.identity),
            queue: VecDeque::new(),
            access: None,
            reported: None,
            front: Front::Dry,
            given,
            length: 0,
            end,
            failed_in: None,
            has_skipped: false,
        }
    }

    /// The index of the first entry that is neither handed over nor passed over.
    pub(super) fn next_index(&self) -> u64 {
        match (&self.front, self.queue.front()) {
            (Front::Message(_, found), _) | (_, Some(found)) => found.entry.index,
            _ => self.reading.place().0,
        }
    }

    /// The entries that it has yet to go through.
    pub(super) fn rest(&self) -> Range<u64> {
        self.next_index()..self.length.min(self.end)
    }

    pub(super) fn take_message(&mut self) -> Option<Found> {
        let Front::Message(_, found) = std::mem::replace(&mut self.front, Front::Dry) else { return None };
        self.given = (found.entry.index + 1, found.digest);
        Some(found)
    }

    /// Brings the next message to the front, if that is held and can be opened. After [`Error::Sealed`], it goes
    /// on behind that entry.
    pub(super) async fn advance(&mut self, node: &Node, keys: &mut Keys) -> Result<(), Error> {
        while !matches!(self.front, Front::Message(..)) {
            self.front = Front::Dry;
            if self.queue.is_empty() && !self.rest().is_empty() {
                self.queue = self.reading.try_run().await?.unwrap_or_default().into();
            }
            let Some(Found { entry, .. }) = self.queue.front().filter(|_| !self.rest().is_empty()) else {
                break;
            };
            let (feed, index) = (self.feed, entry.index);
            let (grant, cause) = match self.parser.parse(index, &entry.data) {
                None => (None, Some(SealError::Garbled)),
                Some(Entry::Grant(_)) => (None, None),
                Some(Entry::Message(message)) => {
                    let header = message.header();
                    let cause = match self.access(node, keys, header.grant).await? {
                        None => break,
                        Some(Access::Locked) => {
                            self.front = Front::Locked;
                            break;
                        }
                        Some(Access::Open(cipher)) if let Some(text) = message.open(cipher) => {
                            let Some(mut found) = self.queue.pop_front() else { break };
                            found.entry.open(Some(text));
                            found.entry.position = Some(header.position);
                            self.front = Front::Message(header.clone(), found);
                            break;
                        }
                        Some(Access::Open(_)) => Some(SealError::Garbled),
                        Some(&Access::Denied(cause)) => Some(cause),
                        Some(Access::NotOurs) => None,
                    };
                    self.has_skipped |= cause.is_none();
                    (Some(header.grant), cause)
                }
            };
            self.queue.pop_front();
            if let Some(cause) = cause.filter(|_| self.reported.replace(grant) != Some(grant)) {
                return Err(Error::Sealed { feed, index, cause });
            }
        }
        Ok(())
    }

    /// What the grant at `index` gives, unless that is not held.
    async fn access(&mut self, node: &Node, keys: &mut Keys, index: u64) -> Result<Option<&Access>, Error> {
        let is_settled =
            |(known, access): &(u64, Access)| *known == index && !matches!(access, Access::Locked);
        if !self.access.as_ref().is_some_and(is_settled) {
            let _still_wanted =
                std::mem::replace(&mut self.lookup, Lookup::new(node, self.reading.manner.identity));
            self.access = match self.lookup.entry(self.feed, index).await? {
                Looked::Missing => None,
                Looked::Up(Entry::Grant(grant)) => Some((index, keys.access(self.feed, &grant).await?)),
                Looked::Up(Entry::Message(_)) | Looked::Garbled => {
                    Some((index, Access::Denied(SealError::Garbled)))
                }
            };
        }
        Ok(self.access.as_ref().map(|(_, access)| access))
    }
}
