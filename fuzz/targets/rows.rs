//! Stored rows: one is overwritten in part, with a right checksum, and then the store is used.
#![no_main]

use redb::{Database, ReadableTable, TableDefinition};
use tine_store::{Change, LogOp, Store};

libfuzzer_sys::fuzz_target!(|input: (u8, u8, u16, bool, &[u8])| {
    let (table, row, offset, cuts_off, patch) = input;
    let directory = tempfile::tempdir_in("/dev/shm").unwrap();
    let file = directory.path().join("store.redb");
    std::fs::write(&file, include_bytes!("../../tests/compatibility/format-1/home/store.redb")).unwrap();

    let database = Database::open(&file).unwrap();
    let transaction = database.begin_write().unwrap();
    let name = ["feeds", "entries", "leaves", "labels", "fork-entries"][usize::from(table) % 5];
    let mut table = transaction.open_table(TableDefinition::<&[u8], &[u8]>::new(name)).unwrap();
    let rows: Vec<_> = table.iter().unwrap().flatten().map(|(key, value)| (key.value().to_vec(), value.value().to_vec())).collect();
    let (key, mut value) = rows[usize::from(row) % rows.len()].clone();
    value.truncate(value.len() - 4);
    let start = usize::from(offset) % (value.len() + 1);
    value.splice(start..if cuts_off { value.len() } else { value.len().min(start + patch.len()) }, patch.iter().copied());
    value.extend(crc32fast::hash(&[&key[..], &value].concat()).to_be_bytes());
    table.insert(&key[..], &value[..]).unwrap();
    drop(table);
    transaction.commit().unwrap();
    drop(database);

    let mut store = Store::open(&file).unwrap();
    for record in store.reader().records(..) {
        let (feed, mut from) = (store.reader().feed(record.id).unwrap(), 0);
        for _ in 0..500 {
            let Some((range, _)) = feed.check_from(from).unwrap() else { break };
            feed.certify(range.end, record.checkpoint());
            from = range.end;
        }
        store.commit([LogOp::Clear(1..9), LogOp::Discard(20..30)].map(|op| Change::new(record.id, op)).into()).unwrap();
    }
});
