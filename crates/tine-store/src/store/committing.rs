//! Running a transaction, and making it durable in the journal if it fits there.

use std::time::Duration;

use super::{Store, under_way::Prepared};
use crate::{
    Change, Commit, LogOp, Op, StoreError, Update, post_cache::PostCaches, tables::Tables, times::as_stored,
    transaction::Transaction,
};

/// Larger commits gain little by waiting, and would make the flush long.
const MAX_LAZY_WEIGHT: usize = 32 << 10;

impl Store {
    /// Sets the time since the Unix epoch at which the entries of further commits count as stored. Before the first
    /// call, they get no time.
    pub fn set_time(&mut self, now: Duration) {
        self.now = Some(as_stored(now));
    }

    /// Applies `changes` in order, and returns once they are on disk.
    ///
    /// After an error they may or may not be on disk, so nothing more is committed until
    /// [`reopen`](Self::reopen) has found out.
    pub fn commit(&mut self, changes: Vec<Change>) -> Result<Commit, StoreError> {
        if changes.is_empty() && !self.needs_flushing() {
            return Ok(Commit { outcomes: Vec::new(), updates: Vec::new() });
        }
        self.if_writable(|store| store.write(changes, false))
    }

    /// As [`commit`](Self::commit), but saves the sync if the changes are small and only store entries that were
    /// fetched for a reader. Those reach the disk with the next commit, even an empty one. Losing them would cost only
    /// a download.
    pub fn commit_lazily(&mut self, changes: Vec<Change>) -> Result<Commit, StoreError> {
        let can_wait = |change: &Change| match change {
            Change::Record(feed, Op::Log(LogOp::Fill(entries))) => {
                self.reader.record(*feed).is_some_and(|record| record.only_caches(entries.range()))
            }
            _ => false,
        };
        let weight: usize = changes.iter().map(Change::weight).sum();
        if (1..=MAX_LAZY_WEIGHT).contains(&weight) && changes.iter().all(can_wait) {
            self.if_writable(|store| store.write(changes, true))
        } else {
            self.commit(changes)
        }
    }

    /// Whether a lazy commit is not on disk yet.
    pub fn needs_flushing(&self) -> bool {
        self.files.as_ref().is_some_and(|files| files.journal.needs_flushing())
    }

    /// Runs one transaction, makes it durable, and then shows it to readers. It goes into the journal if it fits, and
    /// is merged into redb otherwise. With `is_lazy`, the journal is not flushed yet.
    fn write(&mut self, changes: Vec<Change>, is_lazy: bool) -> Result<Commit, StoreError> {
        if let Some(commit) = self.write_beside_merge(&changes, is_lazy)? {
            return Ok(commit);
        }
        self.await_merge()?;
        let is_for_files = self.fills_files(&changes);
        let Prepared { commit, mut tables, .. } = self.prepare(changes)?;
        if !self.write_to_journal(&mut tables, is_lazy)? {
            self.downloads.set_downloading(is_for_files);
            tables = self.merge_now(tables)?;
        }
        self.publish(tables, &commit.updates);
        self.begin_merge_if_due()?;
        Ok(commit)
    }

    /// Makes a commit while a merge is under way. Gives `None`, and has changed nothing, if there is no merge or the
    /// commit must wait for its end.
    fn write_beside_merge(
        &mut self,
        changes: &[Change],
        is_lazy: bool,
    ) -> Result<Option<Commit>, StoreError> {
        if self.is_large(changes) || self.merging().is_none_or(|merging| !merging.may_allow(changes)) {
            return Ok(None);
        }
        let mut prepared = self.prepare(changes.to_vec())?;
        if self.merging().is_some_and(|merging| merging.allows(&prepared))
            && self.write_to_journal(&mut prepared.tables, is_lazy)?
        {
            self.publish(prepared.tables, &prepared.commit.updates);
            return Ok(Some(prepared.commit));
        }
        // An undone append to a group may have changed these caches. They are rebuilt when needed.
        self.post_caches = PostCaches::default();
        Ok(None)
    }

    pub(super) fn prepare(&mut self, changes: Vec<Change>) -> Result<Prepared, StoreError> {
        self.files.as_ref().ok_or_else(StoreError::closed)?;
        let mut tables = Tables::clone(&*self.reader.tables()?);
        let outcome =
            Transaction::new(&self.reader, &mut tables, &mut self.post_caches, self.now).run(changes);
        // The transaction takes a label that it cannot read for a missing one, so a failed read voids its outcome.
        if let Some(error) = tables.base.failure() {
            return Err(error.clone());
        }
        let (commit, consulted) = outcome?;
        Ok(Prepared { commit, tables, consulted })
    }

    /// Adds the edits of the transaction that has run on `tables` to the journal, and says whether they fitted.
    fn write_to_journal(&mut self, tables: &mut Tables, is_lazy: bool) -> Result<bool, StoreError> {
        let journal = &mut self.files.as_mut().ok_or_else(StoreError::closed)?.journal;
        let before = self.reader.tables()?;
        // Memory has room for the rows of a merge that is under way, and for as many again.
        let fits = tables.weight() <= 2 * self.disk.merge_size()
            && tables.take_edits(&before).is_some_and(|edits| journal.add(edits));
        if fits && !is_lazy {
            journal.flush()?;
        }
        Ok(fits)
    }

    /// Shows a commit to readers.
    pub(super) fn publish(&mut self, tables: Tables, updates: &[Update]) {
        self.post_caches.note_changed_members(updates);
        self.reader.publish(tables, updates);
    }
}
