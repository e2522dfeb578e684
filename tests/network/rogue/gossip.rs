//! A flood of announcements, with a real one at its end.

use std::time::Instant;

use tine_feed::{AuthorKey, tree::*};
use tine_proto::{Announcement, Shard};

use super::{Truth, peer::Rogue};
use crate::harness::*;

const FLOOD: u64 = 40_000;

pub fn head_of_one_entry(key: &AuthorKey, entry: &str) -> Announcement {
    let mut pool = DigestPool::default();
    pool.push(Label::leaf(entry.as_bytes()), drop);
    Announcement::Head(key.id(), key.sign(&pool).unwrap().signed())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flood_of_strangers_heads_is_cut_and_a_fork_that_comes_the_same_way_is_heard() {
    let mut node = Daemon::unstarted(&["--listen", TCP]);
    node.start_by(&mut std::process::Command::new(TINE));
    let followed = Truth::of(&node, "news", "yes\n").key;
    let shard = Shard::of(followed.id());
    let mut strangers = std::iter::repeat_with(|| AuthorKey::generate().unwrap());
    let junk = head_of_one_entry(&strangers.find(|key| Shard::of(key.id()) == shard).unwrap(), "junk");
    let flood = (0..FLOOD).map(|round| junk.encode(round));

    let (start, rumours) = (Instant::now(), flood.chain([head_of_one_entry(&followed, "no").encode(0)]));
    let _flooder = Rogue::connect(&node.address, shard.topic(), rumours.collect()).await;
    node.await_state(&followed.id().to_string(), "forked");

    let taken = metric(&node, "tine_received_bytes_total") as u64 / junk.encode(FLOOD).len() as u64;
    let seconds = start.elapsed().as_secs() + 1;
    println!("{taken} of {FLOOD} were taken in {:.1?}", start.elapsed());
    // The tally is read once for each batch that comes in.
    assert!((500..seconds * 4000 + 1000).contains(&taken));
    assert_eq!(metric(&node, "tine_rejected_messages_total"), 0.0);
}
