//! Bytes that change behind the store's back.

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use tine_feed::tree::{Labels, Vertex};
use tine_store::*;

use crate::{disk::Disk, fixture::*};

fn image(history: &History) -> Vec<u8> {
    let disk = Disk::default();
    let mut store = disk.open().unwrap();
    commit(&mut store, [history.own(), history.append(0..history.entries.len() as u64)]);
    store.close().unwrap();
    std::mem::take(&mut disk.state().bytes)
}

fn with_damaged(mut image: Vec<u8>, needle: &[u8]) -> Store {
    let places: Vec<usize> =
        (0..image.len()).filter(|&at| image[at] == needle[0] && image[at..].starts_with(needle)).collect();
    assert!(!places.is_empty());
    places.into_iter().for_each(|at| image[at + 1] ^= 1);
    Disk::holding(image).open().unwrap()
}

#[test]
fn a_damaged_row_is_named_withheld_and_can_be_filled_again() {
    let history = History::numbered(1, 1500);
    let mut store = with_damaged(image(&history), &history.entries[900]);
    let feed = store.reader().feed(history.id()).unwrap();
    let [row] = damage(&feed).try_into().unwrap();
    assert_eq!(row, 641..1282, "the second 64 KiB");
    assert_eq!(feed.entries(900..901, 0), Err(StoreError::DamagedEntry(900)));
    assert_eq!(read(&feed, 0..row.start), history.entries[..row.start as usize]);
    assert_eq!(read(&feed, row.end..1500), history.entries[row.end as usize..]);

    commit(&mut store, [history.change(Op::Discard(row.clone()))]);
    assert_eq!(damage(&store.reader().feed(history.id()).unwrap()), []);
    commit(&mut store, history.fill(row, 1500));
    let feed = store.reader().feed(history.id()).unwrap();
    assert_eq!((damage(&feed), read(&feed, 0..1500)), (vec![], history.entries));
}

#[test]
fn a_damaged_label_is_recomputed() {
    let (history, vertex) = (History::numbered(1, 1000), Vertex::above(256, 7).unwrap());
    let label = history.tree.label(vertex).unwrap();
    let mut store = with_damaged(image(&history), &label.0);
    let feed = store.reader().feed(history.id()).unwrap();
    assert_eq!(feed.label(vertex), Some(label));
    let Some((_, Finding::DamagedLabels(proven))) = feed.check_from(0).unwrap() else { panic!() };
    commit(&mut store, [history.change(Op::Fill(*proven))]);
    assert_eq!(damage(&store.reader().feed(history.id()).unwrap()), []);
}

#[test]
fn no_flipped_bit_makes_a_read_panic_or_yield_a_false_entry_or_head() {
    let history = History::numbered(1, 600);
    let (image, mut rng) = (image(&history), Xoshiro256PlusPlus::seed_from_u64(0));
    // The starts of pages hold redb's own structure, which is where a flip does the most harm.
    let pages: Vec<usize> =
        (0..image.len()).step_by(4096).filter(|&page| image[page..page + 8] != [0; 8]).collect();
    let mut noticed = 0;
    for _ in 0..1500 {
        let (mut image, reach) = (image.clone(), [16, 128, 4096][rng.random_range(0..3)]);
        image[pages[rng.random_range(0..pages.len())] + rng.random_range(0..reach)] ^=
            1 << rng.random_range(0..8);
        let disk = Disk::holding(image);
        // Never closed: closing writes, and redb can abort when a write meets damage in its own pages.
        let store = disk.open().map(std::mem::ManuallyDrop::new);
        if let Some(feed) = store.ok().and_then(|store| store.reader().feed(history.id())) {
            assert_eq!(feed.record().head, history.head(600));
            for index in (0..600).step_by(50) {
                match feed.entries(index..index + 50, usize::MAX) {
                    Ok(batch) => assert!(batch.iter().eq(&history.entries[index as usize..][..batch.len()])),
                    Err(_) => noticed += 1,
                }
            }
        } else {
            noticed += 1;
        }
        *disk.state() = Default::default();
    }
    assert!(noticed > 500, "{noticed}");
}
