//! The life of a file's record: written as a draft or opened from its entry, kept in step with its feed, and dropped.
//!
//! A *draft* is a file that is still being written here. To *open* a file is to give it an empty record, into which its
//! chunks can be fetched. A *tag* is the part of an entry that identifies the attached file.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use tine_feed::{Batch, FILE_ENTRY_START, FeedId, FileMark, FileTag, SignedHead};

use super::Transaction;
use crate::{
    Attachment, Budget, KnownFile, Mode, Payers, Record, RecordKind, Refusal, StoreError, TagFinder,
    edit::{Failure, require},
    view::{READ_SIZE, View},
};

/// About how many bytes of entries are searched for files in one commit, so that appends are not kept waiting.
const SEARCH_STEP: u64 = 4 << 20;

/// The settings that a file inherits from its feed.
#[derive(Default, PartialEq)]
struct Inherited {
    followed: bool,
    /// The files of the entries below this index are fetched unasked.
    wanted_below: u64,
    is_own: bool,
    quota: Option<u64>,
    identity: Option<FeedId>,
    payers: Option<Arc<Payers>>,
}

impl Inherited {
    fn of(feed: &Record) -> Self {
        Self {
            followed: feed.followed,
            wanted_below: if feed.all_files() && feed.mode != Mode::Witness {
                feed.owned_length()
            } else {
                0
            },
            is_own: feed.is_own(),
            quota: feed.quota,
            payers: feed.payers.clone(),
            identity: if let Budget::Identity(identity) = feed.budget() { Some(identity) } else { None },
        }
    }

    /// Gives `file` these settings. It is fetched in full if it is wanted and was not cleared, and otherwise only for a
    /// reader.
    fn pass_to(self, file: &mut Record) {
        let RecordKind::File(attachment) = &mut file.kind else { return };
        attachment.is_own = self.is_own;
        attachment.identity = self.identity;
        file.followed = self.followed;
        file.quota = self.quota;
        file.payers = self.payers;
        let is_wanted = attachment.index < self.wanted_below;
        file.mode = if is_wanted && !attachment.is_cleared { Mode::Full } else { Mode::Sparse { tail: 0 } };
    }
}

/// Writing a file.
impl Transaction<'_> {
    /// Adds chunks to the draft `id` for the own `feed`, and makes the draft if it is new. A file's head has no
    /// signature, so it simply follows the chunks.
    pub(super) fn add_chunks(&mut self, id: FeedId, feed: FeedId, chunks: &Batch) -> Result<(), Failure> {
        require(self.peek(feed, |record| record.is_own()), Refusal::NotWritable)?;
        if self.load(id).is_none() {
            self.create(id, RecordKind::Draft { feed })?;
        }
        let mut edit = self.edit(id).filter(|edit| edit.record.is_draft()).ok_or(Refusal::Stale)?;
        edit.grow(chunks)?;
        let checkpoint = edit.record.log.outline.pool().checkpoint();
        edit.record.log.head =
            (checkpoint.length > 0).then(|| SignedHead::of_file(checkpoint).verified_earlier(id));
        Ok(())
    }

    /// The tag of the `draft` that an append attaches, or `None` without a draft. A draft must be for this feed, have
    /// some chunks, and go with exactly one entry. Without a draft, no entry may look as if it attached a file.
    pub(super) fn tag_for_append(
        &self,
        feed: FeedId,
        entries: &Batch,
        draft: Option<FeedId>,
    ) -> Result<Option<FileTag>, Refusal> {
        let Some(draft) = draft else {
            let mut suspects = entries.iter().filter_map(|entry| entry.strip_prefix(FILE_ENTRY_START));
            let poses_as_file = suspects.any(|rest| FileMark::of(feed).tag_in(rest).is_some());
            return if poses_as_file { Err(Refusal::PosesAsFile) } else { Ok(None) };
        };
        let is_for_feed = |record: &Record| record.kind == RecordKind::Draft { feed };
        require(entries.len() == 1 && self.peek(draft, is_for_feed), Refusal::Stale)?;
        let head = self.peek(draft, |record| record.log.head);
        Ok(Some(FileMark::of(feed).tag(head.ok_or(Refusal::Stale)?.checkpoint())))
    }

    /// Moves a draft's record to the id of the finished file. The rows stay as they are, since their keys have the
    /// log's number and not the id.
    pub(super) fn finish_draft(&mut self, draft: FeedId, feed: FeedId, index: u64, tag: FileTag) {
        let id = tag.file_id(feed, index);
        // Both ids are loaded first, so that the commit sees what each had before.
        self.load(draft);
        self.load(id);
        let Some(mut record) = self.records.insert(draft, None).flatten() else { return };
        record.id = id;
        record.log.head = record.log.head.map(|head| head.signed().verified_earlier(id));
        record.kind =
            RecordKind::File(Attachment { feed, index, identity: None, is_own: true, is_cleared: false });
        self.records.insert(id, Some(record));
        self.new_files.insert(KnownFile { feed, index, id });
    }
}

/// Opening and dropping files.
impl Transaction<'_> {
    /// Gives a record to each file that the held `entries` of record `id` attach. Damaged entries are skipped.
    pub(super) fn open_files(&mut self, id: FeedId, entries: Range<u64>) -> Result<(), Failure> {
        let record = self.load(id).ok_or(Refusal::UnknownFeed)?.clone();
        for run in record.log.held.overlapping(&entries) {
            let (mut next, end) = (run.start.max(entries.start), run.end.min(entries.end));
            while next < end {
                let view = View { tables: self.tables, record: &record };
                let batch = match view.entries(next..end, READ_SIZE) {
                    Err(StoreError::DamagedEntry(_)) => Batch::default(),
                    batch => batch?,
                };
                let count = batch.len().max(1) as u64;
                self.open_files_in(record.author(), (next..).zip(batch.into_entries()))?;
                next += count;
            }
        }
        Ok(())
    }

    /// Does one step of the search for files in the entries that were held when the feed began to list its files.
    /// It opens the files of about [`SEARCH_STEP`] bytes of entries, and notes in `unsearched` where to go on.
    pub(super) fn search_for_files(&mut self, id: FeedId) -> Result<(), Failure> {
        let record = self.load(id).ok_or(Refusal::UnknownFeed)?;
        let Some(start) = record.unsearched() else { return Ok(()) };
        let mean_size = record.log.bytes / record.held_count().max(1);
        // The 32 bytes that are added for each entry keep a step short even if the entries are tiny.
        let entries_per_step = (SEARCH_STEP / (mean_size + 32)).max(1);
        let end = start.saturating_add(entries_per_step);
        let next = record.log.held.overlapping(end..u64::MAX).next().map(|run| run.start.max(end));
        if let Some(contents) = record.contents_mut() {
            contents.unsearched = next;
        }
        self.open_files(id, start..end)
    }

    pub(super) fn clear_file(&mut self, id: FeedId) -> Result<(), Failure> {
        let record = self.load(id).filter(|record| record.is_file()).ok_or(Refusal::UnknownFeed)?;
        if record.is_draft() { Ok(self.purge(id)?) } else { Ok(self.drop_chunks(id)?) }
    }

    /// The files at these indices whose entry is gone: neither record `id` nor any other record of the same feed holds
    /// it.
    pub(super) fn files_without_entry(&self, id: FeedId, entries: Range<u64>) -> Vec<FeedId> {
        let Some(feed) = self.peek(id, |record| Some(record.author())) else { return Vec::new() };
        let records_of_feed: Vec<FeedId> = self.peek(feed, |record| record.sources().collect());
        let is_attached = |file: KnownFile| {
            records_of_feed.iter().any(|&record_id| {
                self.peek(record_id, |record| View { tables: self.tables, record }.attaches(file))
            })
        };
        self.files_of(feed, entries)
            .into_iter()
            .filter(|&file| !is_attached(file))
            .map(|file| file.id)
            .collect()
    }

    /// Passes a feed's [`Inherited`] settings on to its new files, and to all of its files if those settings have
    /// changed.
    pub(super) fn settle_files(&mut self) {
        let mut files = std::mem::take(&mut self.new_files);
        for record in self.records.values().flatten().filter(|record| record.is_feed()) {
            if self.before.get(&record.id).is_some_and(|old| Inherited::of(old) != Inherited::of(record)) {
                files.extend(self.consult(record.id).files(record.id, 0..u64::MAX));
            }
        }
        for file in files {
            let inherited = self.peek(file.feed, Inherited::of);
            // Turning `all_files` on also fetches the files that were cleared.
            let is_wanted_anew = self.before.get(&file.feed).is_some_and(|old| !old.all_files())
                && self.peek(file.feed, |feed| feed.all_files());
            if let Some(record) = self.load(file.id) {
                if is_wanted_anew && let RecordKind::File(attachment) = &mut record.kind {
                    attachment.is_cleared = false;
                }
                inherited.pass_to(record);
            }
        }
    }

    /// The files of these entries that have a record, including those that got one in this transaction.
    pub(super) fn files_of(&self, feed: FeedId, entries: Range<u64>) -> Vec<KnownFile> {
        if entries.is_empty() {
            return Vec::new();
        }
        let mut files = self.consult(feed).files(feed, entries.clone());
        files.extend(self.new_files.range(KnownFile::bounds(feed, entries)));
        files
    }

    /// Gives a record to each file that `entries` attach and that has none.
    pub(super) fn open_files_in(
        &mut self,
        feed: FeedId,
        entries: impl Iterator<Item = (u64, Bytes)>,
    ) -> Result<(), StoreError> {
        let finder = TagFinder::new(feed);
        for (index, entry) in entries {
            if let Some(id) = finder.find(index, &entry).map(|tag| tag.file_id(feed, index))
                && !self.peek(id, Record::is_file)
            {
                // The id may have a record already: a repair replaces a file's damaged record with an empty feed.
                self.purge(id)?;
                let attachment = Attachment { feed, index, identity: None, is_own: false, is_cleared: false };
                self.create(id, RecordKind::File(attachment))?;
                self.new_files.insert(KnownFile { feed, index, id });
            }
        }
        Ok(())
    }

    /// Drops a file's chunks, and marks it as cleared, so that it is fetched again only for a reader.
    pub(super) fn drop_chunks(&mut self, id: FeedId) -> Result<(), StoreError> {
        let Some(mut edit) = self.edit(id) else { return Ok(()) };
        edit.drop_chunks()?;
        if let RecordKind::File(attachment) = &mut edit.record.kind {
            attachment.is_cleared = true;
        }
        edit.record.mode = Mode::Sparse { tail: 0 };
        Ok(())
    }
}
