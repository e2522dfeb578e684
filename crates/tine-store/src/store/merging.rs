//! Moving changed rows into redb, beside further commits where that is possible.

use std::{hint::black_box, sync::Once};

use super::{
    Files, Store,
    under_way::{Download, Merging, Prepared},
};
use crate::{
    Change, Commit, LogOp, Merge, Op, Record, StoreError,
    journal::{GENERATION_SIZE, Generation},
    tables::Tables,
};

/// Merges that run beside commits.
impl Store {
    /// Whether `changes` store so many fetched entries, and do so little else, that they suit
    /// [`begin_download`](Self::begin_download).
    pub fn is_download(&self, changes: &[Change]) -> bool {
        // A longer head of an own feed raises the tally, which must rise in the order in which commits are shown.
        let only_fetches = |change: &Change| match change {
            Change::Record(_, Op::Log(LogOp::Fill(_))) => true,
            Change::Record(id, Op::Log(LogOp::Extend(_))) => {
                self.reader.record(*id).is_some_and(|record| !record.is_own())
            }
            _ => false,
        };
        let is_ready = self.files.as_ref().is_some_and(|files| files.journal.is_in_use());
        is_ready && self.is_large(changes) && changes.iter().all(only_fetches)
    }

    /// Begins to commit `changes`, which must pass [`is_download`](Self::is_download), as part of a merge. Unless this
    /// fails, [`take_download_outcome`](Self::take_download_outcome) gives their outcome once the merge has ended.
    pub fn begin_download(&mut self, changes: Vec<Change>) -> Result<(), StoreError> {
        self.if_writable(|store| {
            store.await_merge()?;
            store.downloads.set_downloading(store.fills_files(&changes));
            let Prepared { commit, tables, consulted } = store.prepare(changes)?;
            let meta_keys = tables.meta.touched().to_vec();
            store.begin_merge(tables, Some(Download { commit, consulted, meta_keys }))?;
            // This stands if the files are closed before the merge has ended.
            store.download_outcome = Some(Err(StoreError::closed()));
            Ok(())
        })
    }

    /// The outcome of the last download, once its merge has ended. Any call that writes may have waited for that end,
    /// and its own changes then came after the download.
    pub fn take_download_outcome(&mut self) -> Option<Result<Commit, StoreError>> {
        let is_under_way = self.merging().is_some_and(|merging| merging.download.is_some());
        if is_under_way { None } else { self.download_outcome.take() }
    }

    /// A merge that has begun since the last call. Run it on another thread, and then call
    /// [`finish_merge`](Self::finish_merge).
    pub fn take_merge(&mut self) -> Option<Merge> {
        let merging = self.files.as_mut()?.merging.as_mut()?;
        let was_taken = std::mem::replace(&mut merging.is_taken, true);
        (!was_taken).then(|| merging.merge.clone())
    }

    /// Waits for the end of any merge that is under way, and frees the memory of its rows.
    pub fn finish_merge(&mut self) -> Result<(), StoreError> {
        if self.merging().is_some() { self.if_writable(Self::await_merge) } else { Ok(()) }
    }

    pub(super) fn merging(&self) -> Option<&Merging> {
        self.files.as_ref()?.merging.as_ref()
    }

    /// Whether `changes` are better written once, to redb, than to the journal first.
    pub(super) fn is_large(&self, changes: &[Change]) -> bool {
        changes.iter().map(Change::weight).sum::<usize>() > self.disk.merge_size() / 3
    }

    pub(super) fn fills_files(&self, changes: &[Change]) -> bool {
        changes.iter().any(|change| match change {
            Change::Record(id, Op::Log(LogOp::Fill(_))) => {
                self.reader.record(*id).as_deref().is_some_and(Record::is_file)
            }
            _ => false,
        })
    }

    pub(super) fn begin_merge_if_due(&mut self) -> Result<(), StoreError> {
        let journal = &self.files.as_ref().ok_or_else(StoreError::closed)?.journal;
        let tables = self.reader.tables()?;
        // The merge waits for a lazy commit's flush, so that beginning it writes nothing and cannot fail that commit.
        if !journal.needs_flushing()
            && journal.generation_size().max(tables.weight()) >= self.disk.merge_size()
        {
            self.downloads.set_downloading(false);
            self.begin_merge(Tables::clone(&tables), None)?;
        }
        Ok(())
    }

    /// Begins to merge `tables`: those that readers see, and the changes of any `download`.
    fn begin_merge(&mut self, tables: Tables, download: Option<Download>) -> Result<(), StoreError> {
        keep_freed_rows();
        let Files { merging, database, journal } = self.files.as_mut().ok_or_else(StoreError::closed)?;
        let mut shown = Tables::clone(&*self.reader.tables()?);
        let merge = database.plan_merge(tables, journal.begin_merge()?)?;
        *merging = Some(Merging { merge, is_taken: false, download });
        for table in shown.each_mut() {
            table.begin_merge();
        }
        self.publish(shown, &[]);
        Ok(())
    }

    /// Ends any merge that is under way. Readers then go by redb's new rows, and see the download.
    pub(super) fn await_merge(&mut self) -> Result<(), StoreError> {
        let Some(mut merging) = self.files.as_mut().and_then(|files| files.merging.take()) else {
            return Ok(());
        };
        let outcome = self.run(&merging.merge).and_then(|mut merged| {
            merged.take_unmerged_rows(&*self.reader.tables()?);
            self.publish(merged, merging.download.as_ref().map_or(&[], |download| &download.commit.updates));
            Ok(())
        });
        if let Some(download) = merging.download.take() {
            self.download_outcome = Some(outcome.clone().map(|()| download.commit));
        }
        outcome
    }

    /// Runs `merge`, and gives the tables as redb then has them.
    fn run(&mut self, merge: &Merge) -> Result<Tables, StoreError> {
        merge.run().map_err(|error| match error {
            StoreError::Damaged(cause) => self.damage.insert(StoreError::read_only(&cause)).clone(),
            other => other,
        })?;
        let Files { database, journal, .. } = self.files.as_mut().ok_or_else(StoreError::closed)?;
        journal.end_merge();
        database.tables()
    }
}

/// Merges that the caller waits for.
impl Store {
    /// Moves all that is in the journal into the database, which happens by itself when the journal is full.
    pub fn merge(&mut self) -> Result<(), StoreError> {
        self.finish_merge()?;
        let has_recent_rows = self.reader.tables().is_ok_and(|tables| tables.weight() > 0);
        if self.files.is_none() || !has_recent_rows {
            return Ok(());
        }
        self.if_writable(|store| {
            let merged = store.merge_now(Tables::clone(&*store.reader.tables()?))?;
            store.publish(merged, &[]);
            Ok(())
        })
    }

    /// Writes the changed rows of `tables` to redb and empties the journal. Gives the tables as redb then has them. No
    /// other merge may be under way.
    pub(super) fn merge_now(&mut self, tables: Tables) -> Result<Tables, StoreError> {
        if tables.weight() > GENERATION_SIZE {
            keep_freed_rows();
        }
        let Files { database, journal, .. } = self.files.as_mut().ok_or_else(StoreError::closed)?;
        // Bring the journal's file to its working size, unless commits were lost. The next start must see that loss
        // again if this merge, which stores the node's response to it, does not finish.
        if !self.has_lost_commits {
            journal.prepare()?;
        }
        let next = journal.is_prepared().then(Generation::fresh).transpose()?;
        let merge = database.plan_merge(tables, next)?;
        // If the merge fails, the journal is not used again before it has been reopened.
        journal.start_over(next);
        let merged = self.run(&merge)?;
        self.has_lost_commits = false;
        Ok(merged)
    }
}

/// glibc hands freed rows back to the kernel after each merge, and faults them in again for the next. That slows a
/// large transfer by about a third. Once glibc has seen a block of some size freed, it keeps up to twice that much
/// memory, so this frees one large block.
fn keep_freed_rows() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| drop(black_box(Vec::<u8>::with_capacity(4 << 20))));
}
