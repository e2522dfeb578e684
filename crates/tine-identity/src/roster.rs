//! The list of an identity's feeds. Each entry of a roster feed is the whole list.

use std::collections::HashSet;

use bytes::Bytes;
use prost::Message;
use tine_feed::{Batch, FeedId, PeerId};
use tine_proto::{Proto, pb};

use crate::Row;

const MAGIC: &[u8] = b"tine/1/roster\n";
/// The most rows in a roster.
pub const MAX_ROWS: usize = 1024;
/// The most active rows in a group.
pub const MAX_READERS: usize = 256;
/// The most bytes in a roster entry.
pub const MAX_ROSTER_SIZE: usize = 2 << 20;

/// Why some bytes are not a roster, or a roster cannot be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum RosterError {
    #[error("it is not a roster of this identity")]
    Malformed,
    #[error("it has more than 1,024 rows or 2 MiB, or is a group with more than 256 readers")]
    Full,
    #[error("feed {0} has not signed its row, or has two")]
    Row(FeedId),
}

/// Whose feeds a roster lists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The feeds of one person's devices.
    Person,
    /// The encrypted feeds of several people.
    Group {
        /// Whether newcomers read what was written before they joined.
        has_history: bool,
    },
}

/// The rows of one identity, in the order in which they were added.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Roster {
    identity: FeedId,
    kind: Kind,
    rows: Vec<Row>,
    /// Set by a recovery: the manager still takes up the joins and revocations that it finds in earlier rosters.
    pub heeds_earlier: bool,
}

impl Roster {
    /// A person's roster, without rows.
    pub fn new(identity: FeedId) -> Self {
        Self::of_kind(identity, Kind::Person)
    }

    /// A roster without rows.
    pub fn of_kind(identity: FeedId, kind: Kind) -> Self {
        Self { identity, kind, rows: Vec::new(), heeds_earlier: false }
    }

    /// Whose feeds the roster lists.
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// Checks an entry of a roster feed, which is `MAGIC` and then a batch of a header and the rows. The signatures of
    /// a row that `is_known` are not checked again.
    pub fn verify(
        identity: FeedId,
        entry: &Bytes,
        mut is_known: impl FnMut(&Row) -> bool,
    ) -> Result<Self, RosterError> {
        let packed = entry.strip_prefix(MAGIC).map(|packed| entry.slice_ref(packed));
        let parts =
            packed.and_then(|packed| Batch::from_packed(packed).ok()).ok_or(RosterError::Malformed)?;
        if entry.len() > MAX_ROSTER_SIZE || parts.len() > 1 + MAX_ROWS {
            return Err(RosterError::Full);
        }
        let mut parts = parts.into_entries();
        let header = parts.next().and_then(|header| pb::RosterHeader::decode(header).ok());
        let header =
            header.filter(|header| header.identity == identity.0[..]).ok_or(RosterError::Malformed)?;
        let kind =
            if header.is_group { Kind::Group { has_history: header.has_history } } else { Kind::Person };

        let mut roster = Self::of_kind(identity, kind);
        roster.heeds_earlier = header.heeds_earlier;
        // No feed may have two rows, and the root may have none.
        let mut feeds = HashSet::from([identity]);
        for part in parts {
            let row = pb::RosterRow::decode(part).ok().and_then(|row| Row::verified_earlier(row).ok());
            let row = row.ok_or(RosterError::Malformed)?;
            if !feeds.insert(row.feed()) || !(is_known(&row) || row.is_signed(identity)) {
                return Err(RosterError::Row(row.feed()));
            }
            roster.rows.push(row);
        }
        if roster.kind != Kind::Person && roster.active_rows() > MAX_READERS {
            Err(RosterError::Full)
        } else {
            Ok(roster)
        }
    }

    /// The entry that publishes this roster.
    pub fn encode(&self) -> Result<Vec<u8>, RosterError> {
        let header = pb::RosterHeader {
            identity: self.identity.to_proto(),
            is_group: self.kind != Kind::Person,
            has_history: self.kind == Kind::Group { has_history: true },
            heeds_earlier: self.heeds_earlier,
        }
        .encode_to_vec();
        let rows = self.rows.iter().map(|row| row.encode().encode_to_vec());
        let parts = Batch::from_entries([header].into_iter().chain(rows)).map_err(|_| RosterError::Full)?;
        let entry = [MAGIC, parts.packed()].concat();
        if entry.len() <= MAX_ROSTER_SIZE { Ok(entry) } else { Err(RosterError::Full) }
    }

    /// Its rows.
    pub fn rows(&self) -> &[Row] {
        &self.rows
    }

    /// The row of a feed.
    pub fn row(&self, feed: FeedId) -> Option<&Row> {
        self.rows.iter().find(|row| row.feed() == feed)
    }

    /// The current row of the device that had `feed`. A device changes its key by pinning its feed and adding a row
    /// that continues it and names the device's `node`. This follows such rows from that of `feed` to the last.
    pub fn row_of_device(&self, feed: FeedId, node: Option<PeerId>) -> Option<&Row> {
        let successor = |old: &&Row| {
            if old.pin().is_none() || node.is_none() {
                return None;
            }
            self.rows.iter().rfind(|row| row.continues() == Some(old.feed()) && row.node() == node)
        };
        // Rows may continue each other in a circle, so the walk is bounded.
        std::iter::successors(self.row(feed), successor).take(self.rows.len()).last()
    }

    /// Whether the device of `feed` is active: with that feed, or with a later one to which it has changed its own key.
    pub fn has_device(&self, feed: FeedId) -> bool {
        let successors = self.rows.iter().filter(|row| row.continues() == Some(feed));
        let mut nodes = successors.map(Row::node).chain([None]);
        nodes.any(|node| self.row_of_device(feed, node).is_some_and(|row| row.pin().is_none()))
    }

    /// Adds a row, or replaces that of its feed. If a person's roster is full, a row that owns nothing makes room.
    /// A group keeps every row, since messages and grants refer to them.
    pub fn put(&mut self, row: Row) -> Result<(), RosterError> {
        if row.feed() == self.identity {
            return Err(RosterError::Row(row.feed()));
        }
        let is_new_reader = row.pin().is_none() && self.row(row.feed()).is_none_or(|old| old.pin().is_some());
        if self.kind != Kind::Person && is_new_reader && self.active_rows() >= MAX_READERS {
            return Err(RosterError::Full);
        }
        if let Some(old) = self.rows.iter_mut().find(|old| old.feed() == row.feed()) {
            *old = row;
            return Ok(());
        }
        if self.rows.len() >= MAX_ROWS {
            if self.kind != Kind::Person {
                return Err(RosterError::Full);
            }
            let owns_nothing = |row: &Row| row.pin().is_some_and(|pin| pin.length() == 0);
            let spare = self.rows.iter().position(owns_nothing);
            self.rows.remove(spare.ok_or(RosterError::Full)?);
        }
        self.rows.push(row);
        Ok(())
    }

    fn active_rows(&self) -> usize {
        self.rows.iter().filter(|row| row.pin().is_none()).count()
    }

    pub(crate) fn drop_newest_row(&mut self) {
        self.rows.pop();
    }
}
