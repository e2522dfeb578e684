//! Packing entries, hashing them into a tree, and the chunks of files.

use tine_feed::{tree::*, *};

#[test]
fn a_batch_gives_back_what_was_packed() {
    let entries = [&b"one"[..], b"", &[7; 200], b"last"];
    let mut builder = BatchBuilder::with_capacity(10);
    entries.iter().for_each(|entry| builder.push(entry).unwrap());
    assert_eq!((builder.count(), builder.size()), (4, 212));
    let built = builder.finish();
    let received = Batch::from_packed(built.packed().clone()).unwrap();
    assert_eq!(received, built);
    assert_eq!((received.len(), received.payload_size(), received.is_empty()), (4, 207, false));
    assert!(received.iter().eq(entries) && received.into_entries().eq(entries));
    assert!(Batch::default().is_empty());
}

#[test]
fn a_batch_that_is_cut_off_or_has_too_large_an_entry_is_refused() {
    let packed = Batch::from_entries([[7; 200]]).unwrap().packed().clone();
    for size in 1..packed.len() {
        assert_eq!(Batch::from_packed(packed.slice(..size)), Err(BatchError::CutOff));
    }
    assert_eq!(MAX_ENTRY_SIZE, 8_388_608);
    let largest = Batch::from_entries([vec![0; MAX_ENTRY_SIZE]]).unwrap();
    assert!(Batch::from_packed(largest.packed().clone()).is_ok());
    let too_large = Err(BatchError::TooLarge(8_388_609));
    assert_eq!(Batch::from_entries([vec![0; MAX_ENTRY_SIZE + 1]]), too_large);
    // The size alone, as a varint.
    assert_eq!(Batch::from_packed(vec![0x81, 0x80, 0x80, 0x04].into()), too_large);
}

/// 128 entries. Entry 40 is just large enough that its label is kept, and entry 41 is just too small.
fn entries() -> Vec<Vec<u8>> {
    let size = |index| match index {
        40 => 4096,
        41 => 4095,
        _ => 1,
    };
    (0..128).map(|index| vec![index; size(index)]).collect()
}

fn places(tiles: &[Tile]) -> Vec<(u64, u64)> {
    let mut places: Vec<_> = tiles.iter().map(|tile| (tile.vertex.start(), tile.vertex.end())).collect();
    places.sort();
    places
}

#[test]
fn an_append_keeps_the_labels_of_tall_subtrees_and_large_entries() {
    let landmarks = Batch::from_entries(entries()).unwrap().append_to(&mut DigestPool::default());
    assert_eq!(places(&landmarks), [(0, 64), (0, 128), (40, 41), (64, 128)]);
}

#[test]
fn fetched_entries_are_checked_and_keep_the_labels_around_them() {
    let (entries, mut pool, mut tree) = (entries(), DigestPool::default(), Tiles::default());
    entries.iter().for_each(|entry| pool.push(Label::leaf(entry), |tile| tree.insert(tile)));
    let anchor = pool.tiles()[0];
    let proof = RangeProof::gather(&tree, anchor.vertex, 40..44).unwrap();
    let batch = |range: std::ops::Range<usize>| Batch::from_entries(&entries[range]).unwrap();

    let proven = ProvenEntries::verify(anchor, 40, batch(40..44), &proof).unwrap();
    assert_eq!((proven.anchor(), proven.range(), proven.batch()), (anchor, 40..44, &batch(40..44)));
    let kept = [(0, 32), (0, 64), (0, 128), (32, 40), (40, 41), (44, 48), (48, 64), (64, 128)];
    assert_eq!(places(proven.tiles()), kept);
    assert!(ProvenEntries::verify(anchor, 40, batch(41..45), &proof).is_err());
}

#[test]
fn a_file_has_a_chunk_for_each_64_kib_and_its_tag_is_found_in_its_entry() {
    assert_eq!([0, 1, 65_536, 65_537, 131_073].map(chunk_count), [1, 1, 1, 2, 3]);
    let mark = FileMark::of(FeedId([1; 32]));
    let tag = mark.tag(Checkpoint { length: 3, digest: Digest([7; 32]) });
    assert_eq!(mark.tag_in(&[&tag.0[..], b"the rest"].concat()), Some(tag));
    assert_eq!(mark.tag_in(&tag.0[..23]), None);
}
