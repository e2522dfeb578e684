//! Making the store's file smaller.

use std::{
    fs, io,
    path::Path,
    sync::{Arc, Weak},
};

use super::{Files, Store};
use crate::{
    StoreError,
    base::Base,
    files::{StoreFile, rename_durably},
    snapshot::copy,
    tables::Tables,
};

impl Store {
    /// Replaces the file at `path`, which must be this store's, by a copy of its live rows, so that no dropped data
    /// stays on disk. `note` is given the new file's path, and returns the name and value of a [note](crate::Change::Note) to
    /// store in the copy.
    pub fn compact(
        &mut self,
        path: &Path,
        note: impl FnOnce(&Path) -> io::Result<(&'static str, Vec<u8>)>,
    ) -> Result<(), StoreError> {
        self.finish_merge()?;
        self.files.as_ref().ok_or_else(StoreError::closed)?;
        let new_path = path.with_extension("new");
        self.downloads.set_downloading(false);
        let file = StoreFile::create(&new_path)?.for_downloads(&self.downloads).on(&self.disk);
        let database = copy(&*self.reader.tables()?, file, &new_path, note);
        let database = database.inspect_err(|_| _ = fs::remove_file(&new_path))?;
        // From here on, a failure leaves it to `reopen` to find out which file has the name.
        let Files { database: _old, mut journal, .. } = self.files.take().ok_or_else(StoreError::closed)?;
        rename_durably(&new_path, path)?;
        journal.erase()?;
        let old_reads = Arc::downgrade(&self.reader.tables()?.base);
        self.reader.publish(database.tables()?, &[]);
        await_end_of_reads(&old_reads);
        self.files = Some(Files { merging: None, database, journal });
        self.damage = None;
        Ok(())
    }

    /// Gives the store's free space back to the disk, with hardly any need for room. Reads of entries wait meanwhile.
    /// Unlike [`compact`](Self::compact), it may leave dropped bytes in the file. It does nothing while a read goes on
    /// for long, as a backup's does, and then gives `false`.
    pub fn shrink(&mut self) -> Result<bool, StoreError> {
        self.finish_merge()?;
        self.if_writable(|store| {
            let Files { database, journal, .. } = store.files.as_mut().ok_or_else(StoreError::closed)?;
            // Reads of earlier commits keep redb from moving pages too, but only this one's can be waited for.
            let tables = Tables::clone(&*store.reader.tables()?);
            let old_reads = Arc::downgrade(&tables.base);
            database.plan_merge(tables, None)?.run()?;
            journal.erase()?;
            let _held = store.reader.hold_reads();
            store.reader.close();
            let outcome = if await_end_of_reads(&old_reads) { database.shrink() } else { Ok(false) };
            // After a failure, redb may be unable to read until it is opened again.
            let tables = match outcome {
                Ok(_) => database.tables()?,
                Err(_) => {
                    store.files = None;
                    let (files, tables) = (store.open)()?.with_tables()?;
                    store.files = Some(files);
                    tables
                }
            };
            store.reader.publish(tables, &[]);
            outcome
        })
    }
}

/// Waits up to about a second until nobody reads from `base`, and says whether that is so.
fn await_end_of_reads(base: &Weak<Base>) -> bool {
    for _ in 0..1000 {
        if base.strong_count() == 0 {
            return true;
        }
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
    false
}
