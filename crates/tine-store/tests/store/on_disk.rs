//! The file itself: its size, its version, and who may read it.

use std::{fs, os::unix::fs::MetadataExt, path::PathBuf};

use redb::{ReadableDatabase, ReadableTableMetadata, TableDefinition};
use tempfile::TempDir;
use tine_feed::{tree::*, *};
use tine_store::*;

use crate::fixture::*;

fn scratch() -> (TempDir, PathBuf) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("store.redb");
    (directory, path)
}

/// Allocated bytes per payload byte, as an author writes and as a follower fills out of order.
fn overheads(size: usize, count: u64, per_commit: u64) -> [f64; 2] {
    let history = History::new(1, (0..count).map(|index| vec![index as u8; size]));
    let ranges: Vec<_> =
        (0..count / per_commit).map(|step| step * per_commit..(step + 1) * per_commit).collect();
    let authored = ranges.iter().map(|range| vec![history.append(range.clone())]);
    let shuffled = ranges.chunks(4).flat_map(|window| window.iter().rev());
    let fetched = shuffled.map(|range| history.fill(range.clone(), count));
    let author: Vec<_> = [vec![history.own()]].into_iter().chain(authored).collect();
    let follower =
        [vec![history.follow(Mode::Full), history.extend(0, count)]].into_iter().chain(fetched).collect();

    [author, follower].map(|commits| {
        let (_directory, path) = scratch();
        let mut store = Store::open(&path).unwrap();
        commits.into_iter().for_each(|changes| commit(&mut store, changes));
        store.close().unwrap();
        let store = Store::open(&path).unwrap();
        assert!(read(&store.reader().feed(history.id()).unwrap(), 0..count) == history.entries);
        (fs::metadata(&path).unwrap().blocks() * 512) as f64 / (size as u64 * count) as f64
    })
}

#[test]
fn entries_of_any_size_take_little_more_than_their_bytes() {
    for (size, count, per_commit) in [(100, 200_000, 10_000), (9_000, 2_000, 100), (64 << 10, 320, 16)] {
        let overheads = overheads(size, count, per_commit);
        println!("{size} B entries: {overheads:.3?}");
        assert!(overheads.iter().all(|&overhead| overhead <= 1.15), "{size} B: {overheads:?}");
    }
}

#[test]
fn a_newer_format_is_refused_by_name() {
    let (_directory, path) = scratch();
    Store::open(&path).unwrap().close().unwrap();
    assert_eq!(fs::metadata(&path).unwrap().mode() & 0o777, 0o600);

    let database = redb::Database::open(&path).unwrap();
    let transaction = database.begin_write().unwrap();
    let meta = TableDefinition::<&[u8], &[u8]>::new("meta");
    transaction.open_table(meta).unwrap().insert(&b"format"[..], &[0, 0, 0, 4][..]).unwrap();
    transaction.commit().unwrap();
    drop(database);

    let error = Store::open(&path).err().unwrap();
    assert!(matches!(error, StoreError::Newer { found: 4, supported: 3, .. }));
    assert!(error.to_string().contains("format 4"));
}

#[test]
fn a_store_is_open_in_one_place_at_a_time() {
    let (_directory, path) = scratch();
    let store = Store::open(&path).unwrap();
    assert_eq!(Store::open(&path).err(), Some(StoreError::InUse));
    drop(store);
    Store::open(&path).unwrap();
}

#[test]
fn a_compaction_leaves_nothing_of_a_dropped_entry_in_either_file() {
    let ((directory, path), history) = (scratch(), History::new(1, [b"a secret".into(), b"harmless".into()]));
    let mut store = Store::open(&path).unwrap();
    let files_with = |text: &[u8]| {
        let files =
            fs::read_dir(directory.path()).unwrap().map(|file| fs::read(file.unwrap().path()).unwrap());
        files.filter(|bytes| bytes.windows(text.len()).any(|window| window == text)).count()
    };
    for change in [history.own(), history.append(0..2), history.change(LogOp::Clear(0..1))] {
        commit(&mut store, [change]);
    }
    assert_eq!(files_with(b"a secret"), 1);
    store.compact(&path, |_| Ok(("note", Vec::new()))).unwrap();
    assert_eq!([b"a secret", b"harmless"].map(|text| files_with(text)), [0, 1]);
    drop(store);
    assert!(!Store::open(&path).unwrap().has_lost_commits());
}

#[test]
fn a_file_that_is_no_store_is_left_as_it_is() {
    for contents in [&b""[..], b"redb", &[0xa5; 100_000]] {
        let (_directory, path) = scratch();
        fs::write(&path, contents).unwrap();
        assert!(matches!(Store::open(&path), Err(StoreError::Damaged(_))));
        assert_eq!(fs::read(&path).unwrap(), contents);
    }
}

/// A feed of equal entries, whose labels depend on their height alone.
struct Uniform;

impl Labels for Uniform {
    fn label(&self, vertex: Vertex) -> Option<Label> {
        Some((0..vertex.height()).fold(Label::leaf(b"entry"), |child, _| Label::parent(child, child)))
    }
}

#[test]
fn a_witness_keeps_under_4_kib_of_a_feed_of_a_million_entries() {
    let ((_directory, path), author) = (scratch(), History::numbered(1, 0));
    let (mut store, mut ours) = (Store::open(&path).unwrap(), None);
    commit(&mut store, [author.follow(Mode::Witness)]);
    // Far apart and with many bits set, so that the positions share few labels.
    for length in [349_525, 524_287, 611_669, 786_431, 1_048_575] {
        let position = Outline::gather(&Uniform, &PositionalCertificate::cuts(length), length).unwrap();
        let head = author.key.sign(&position.pool()).unwrap();
        let certificate =
            PrefixCertificate::gather(&Uniform, ours.as_ref().map_or(0, Head::length), length).unwrap();
        let Ok(Relation::Extends(extension)) = relate(ours.as_ref(), &head, &certificate) else { panic!() };
        let cosignatures = (0..4).map(|seed| Box::new(NodeKey::from_seed([seed; 32]).cosign(head, 1 << 31)));
        let cosignatures = cosignatures
            .map(|cosignature| FeedOp::Cosignature { cosignature, is_own: false, evict: None }.into());
        let ops = [LogOp::Extend(Box::new(extension)), LogOp::Labels(position)]
            .map(Op::from)
            .into_iter()
            .chain(cosignatures);
        commit(&mut store, ops.map(|op| author.change(op)));
        ours = Some(head);
    }
    store.close().unwrap();

    let database = redb::Database::open(&path).unwrap();
    let reading = database.begin_read().unwrap();
    let size = |table| reading.open_untyped_table(table).unwrap().stats().unwrap().stored_bytes();
    let size: u64 = reading.list_tables().unwrap().map(size).sum();
    println!("a witness keeps {size} B");
    assert!(size <= 4096, "{size}");
}
