//! The entries of a group's feeds.
//!
//! Each writer has a read key of its own. A [`Grant`] hands the key to the readers, and each [`Message`] names the
//! grant whose key it is under. A message also names how much of the other feeds its writer held, and its
//! position: a number above the positions of all the messages that it names. Readers order messages by what they
//! name and by their positions.

mod cipher;
mod grant;
mod message;

use bytes::Bytes;
use tine_feed::{FeedId, MAX_ENTRY_SIZE, Sealer};

pub use self::{
    cipher::{Cipher, Place},
    grant::{Audience, Commitment, Grant, Terms},
    message::{Header, Message},
};
use crate::MAX_ROWS;

/// The largest message, in bytes. The rest of an entry is kept for naming every other feed.
pub const MAX_MESSAGE_SIZE: usize = MAX_ENTRY_SIZE - (64 << 10);
const _: () = assert!(128 + 42 * MAX_ROWS < MAX_ENTRY_SIZE - MAX_MESSAGE_SIZE);

/// An entry of a member feed, parsed and not opened yet.
#[derive(Clone, Debug)]
pub enum Entry {
    /// A new key.
    Grant(Grant),
    /// What the member has to say.
    Message(Message),
}

/// Tells the entries of one feed apart.
#[derive(Clone, Copy)]
pub struct Parser([u8; 8]);

impl Parser {
    /// A parser for the entries of `feed`.
    pub fn new(feed: FeedId) -> Self {
        Self(Sealer::new(feed, None).mark())
    }

    /// `None` if the entry at `index` is neither a grant nor a message.
    pub fn parse(self, index: u64, entry: &Bytes) -> Option<Entry> {
        match entry.strip_prefix(&self.0)?.split_first()? {
            (&grant::KIND, body) => Grant::parse(index, entry.slice_ref(body)).map(Entry::Grant),
            (&message::KIND, body) => Message::parse(index, entry, body).map(Entry::Message),
            _ => None,
        }
    }
}

impl Entry {
    /// The index of the grant that is in force from this entry on.
    pub fn grant(&self) -> u64 {
        match self {
            Self::Grant(grant) => grant.index(),
            Self::Message(message) => message.header().grant,
        }
    }

    /// The position of the feed's last message up to here.
    pub fn position(&self) -> u64 {
        match self {
            Self::Grant(grant) => grant.terms().position,
            Self::Message(message) => message.header().position,
        }
    }
}

/// The position of a writer's next message. `own` is the position of the writer's last message, `named` the greatest
/// position among the entries that the message names, and `entries` how many entries the writer holds in all.
///
/// Honest positions never exceed the number of entries. The limit keeps a member that claims a huge one from
/// using up the numbers.
pub fn next_position(own: u64, named: u64, entries: u64) -> u64 {
    let limit = entries.saturating_add(1 << 32);
    own.max(named.min(limit)).saturating_add(1)
}
