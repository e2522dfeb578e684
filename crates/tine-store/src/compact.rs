//! Copying what is live into a new file. redb's own compaction can leave old bytes in free space.

use std::path::Path;

use redb::{Builder, Database, ReadableTable, backends::FileBackend};

use crate::{
    StoreError,
    files::create_private,
    tables::{self, Frozen, Tables},
};

/// The copy holds `note` in the place of what `tables` has under that name.
pub(crate) fn copy(
    tables: &Tables<Frozen>,
    builder: &Builder,
    to: &Path,
    note: impl FnOnce(&Path) -> std::io::Result<(&'static str, Vec<u8>)>,
) -> Result<Database, StoreError> {
    let database = builder.create_with_backend(FileBackend::new(create_private(to)?))?;
    let transaction = database.begin_write()?;
    let mut copies = Tables::open(|table| transaction.open_table(table))?;
    for (original, copy) in tables.each().into_iter().zip(copies.each_mut()) {
        for row in original.iter()? {
            let (key, value) = row?;
            copy.insert(key.value(), value.value())?;
        }
    }
    let (name, value) = note(to)?;
    tables::put(&mut copies.meta, &tables::note_key(name), &value)?;
    drop(copies);
    transaction.commit()?;
    Ok(database)
}
