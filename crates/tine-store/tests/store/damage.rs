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
    let [database, _] = disk.image();
    database
}

fn with_damaged(mut image: Vec<u8>, needle: &[u8]) -> Store {
    let places: Vec<usize> =
        (0..image.len()).filter(|&at| image[at] == needle[0] && image[at..].starts_with(needle)).collect();
    assert!(!places.is_empty());
    places.into_iter().for_each(|at| image[at + 1] ^= 1);
    Disk::holding([image, Vec::new()]).open().unwrap()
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

    commit(&mut store, [history.change(LogOp::Discard(row.clone()))]);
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
    commit(&mut store, [history.change(LogOp::Fill(*proven))]);
    assert_eq!(damage(&store.reader().feed(history.id()).unwrap()), []);
}

/// Checks all that `store` still gives of the first 600 entries, and says whether it has them all.
fn gives_only_the_truth(store: &Store, history: &History) -> bool {
    let Some(feed) = store.reader().feed(history.id()) else { return false };
    assert_eq!(feed.record().log.head, history.head(feed.record().length()));
    let is_read = |&index: &u64| match feed.entries(index..index + 50, usize::MAX) {
        Ok(batch) => {
            assert!(batch.iter().eq(&history.entries[index as usize..][..batch.len()]));
            true
        }
        Err(_) => false,
    };
    (0..600).step_by(50).filter(is_read).count() == 12
}

/// In a process of its own, since the test harness cannot end once a thread has stopped in the panic hook.
#[test]
fn no_flipped_bit_aborts_the_process_or_yields_a_false_entry_or_head() {
    const IS_CHILD: &str = "TINE_FLIPPING";
    if std::env::var_os(IS_CHILD).is_some() {
        std::process::exit(std::panic::catch_unwind(flip_bits).map_or(1, |()| 0));
    }
    let mut child = std::process::Command::new(std::env::current_exe().unwrap());
    let output = child.args(["no_flipped_bit", "--nocapture"]).env(IS_CHILD, "").env("RUST_BACKTRACE", "0");
    let output = output.output().unwrap();
    let log = String::from_utf8_lossy(&output.stderr);
    assert!(log.contains("flipping"), "the child ran no test");
    assert!(output.status.success(), "{}", &log[log.rfind("flipping").unwrap()..]);
}

fn flip_bits() {
    let (history, other) = (History::numbered(1, 700), History::numbered(2, 3000));
    let disk = Disk::default();
    let mut store = disk.open().unwrap();
    commit(&mut store, [history.own(), history.append(0..600), other.own(), other.append(0..3000)]);
    store.close().unwrap();
    let ([image, _], mut rng) = (disk.image(), Xoshiro256PlusPlus::seed_from_u64(0));
    // The starts of pages hold redb's own structure, which is where a flip does the most harm.
    let pages: Vec<usize> =
        (0..image.len()).step_by(4096).filter(|&page| matches!(image[page], 1 | 2 | b'r')).collect();
    let (mut unreadable, mut unwritable) = (0, 0);
    for _ in 0..std::env::var("TINE_FLIPS").map_or(600, |count| count.parse().unwrap()) {
        let (mut image, reach) = (image.clone(), [16, 128, 512][rng.random_range(0..3)]);
        let (at, bit) =
            (pages[rng.random_range(0..pages.len())] + rng.random_range(0..reach), rng.random_range(0..8));
        image[at] ^= 1 << bit;
        eprintln!("flipping bit {bit} of byte {at}");
        let Ok(mut store) = Disk::holding([image, Vec::new()]).open() else { continue };
        let is_readable = gives_only_the_truth(&store, &history);
        unreadable += usize::from(!is_readable);
        let changes =
            vec![history.append(600..700), other.change(LogOp::Clear(5..70)), other.change(AuthorOp::Delete)];
        if let Err(error) = store.commit(changes) {
            unwritable += 1;
            assert!(matches!(error, StoreError::Damaged(_) | StoreError::DamagedEntry(_)), "{error}");
            _ = store.reopen();
            assert!(gives_only_the_truth(&store, &history) || !is_readable, "a failed write has ended reads");
        }
        _ = store.close();
    }
    assert!(unreadable > 20 && unwritable > 20, "{unreadable}, {unwritable}");
}
