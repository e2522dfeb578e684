//! A record as it stays in memory while nobody uses it: as a few hundred bytes, if it can.

use std::sync::Arc;

use tine_feed::FeedId;

use crate::{Claim, Record, Role};

/// A larger record would take too long to unpack at each use.
const MAX_PACKED_SIZE: usize = 4096;

/// One state of a feed's record. Cloning is cheap.
#[derive(Clone, Debug)]
pub struct CompactRecord(Form);

#[derive(Clone, Debug)]
enum Form {
    /// The feed's id, and then its row.
    Packed(Arc<[u8]>),
    Whole(Arc<Record>),
}

impl From<Arc<Record>> for CompactRecord {
    /// Keeps the record unpacked, which suits a record that is in use anyway.
    fn from(record: Arc<Record>) -> Self {
        Self(Form::Whole(record))
    }
}

impl CompactRecord {
    /// Keeps `record`, packed if it can be. Its row is decoded once here, so that `unpack` cannot fail.
    pub(crate) fn new(record: &Arc<Record>) -> Self {
        if can_be_packed(record) {
            let row = record.encode();
            if Record::decode(record.id, &row).is_ok() {
                return Self::decoded_from(record, &row);
            }
        }
        record.clone().into()
    }

    /// Keeps `record`, packed as `row` if it can be. `row` must be known to decode to `record`.
    pub(crate) fn decoded_from(record: &Arc<Record>, row: &[u8]) -> Self {
        if can_be_packed(record) && row.len() <= MAX_PACKED_SIZE {
            Self(Form::Packed([&record.id.0, row].concat().into()))
        } else {
            record.clone().into()
        }
    }

    /// Whether this is `record`, packed.
    pub(crate) fn packs(&self, record: &Record) -> bool {
        let Form::Packed(bytes) = &self.0 else { return false };
        can_be_packed(record) && bytes.strip_prefix(&record.id.0).is_some_and(|row| row == record.encode())
    }

    /// The record.
    pub fn unpack(&self) -> Arc<Record> {
        match &self.0 {
            Form::Whole(record) => record.clone(),
            Form::Packed(bytes) => {
                let parts = bytes.split_first_chunk();
                let record = parts.and_then(|(&id, row)| Record::decode(FeedId(id), row).ok());
                Arc::new(record.expect("these bytes were decoded before they were kept"))
            }
        }
    }

    /// The record, if it takes no unpacking.
    pub(crate) fn if_whole(&self) -> Option<&Arc<Record>> {
        match &self.0 {
            Form::Whole(record) => Some(record),
            Form::Packed(_) => None,
        }
    }
}

/// Whether the record is an ordinary one, which is kept packed. The `Reader` looks for the other kinds among the
/// unpacked records alone.
fn can_be_packed(record: &Record) -> bool {
    // A record whose readable entries are limited (`end`, `frozen`), or that is not a plain member, is rare. It is
    // looked at for each entry that is read, which must not cost an unpacking.
    let limits_reads = |claim: &Claim| match &claim.role {
        Role::Member(member) => member.end().is_some() || member.frozen.is_some(),
        Role::Directory | Role::Owner | Role::Branch(_) | Role::Former(_) => true,
    };
    // Unpacking a fork proof would verify it each time. Runs that are stored in rows of their own are not in the packed
    // row. The own feeds of a group are found by scanning the unpacked records.
    let is_ordinary = record.fork().is_none() && record.log.runs_apart.is_none() && record.group().is_none();
    // Drafts (files that are still being written), and feeds whose entries have yet to be searched for attached files,
    // are found by such a scan too.
    let is_unfinished = record.is_draft() || record.unsearched().is_some();
    is_ordinary && !is_unfinished && !record.claims().iter().any(limits_reads)
}
