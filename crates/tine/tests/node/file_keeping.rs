//! Which files a node keeps: under quotas and tails, after clearing and purging, in bundles and backups, and past a fork.

use futures::TryStreamExt;
use tine::*;

use crate::{files::*, fixture::*};

async fn author_of(sizes: &[usize]) -> (Node, FeedId) {
    let author = node().await;
    let feed = author.create("clips").await.unwrap();
    for &size in sizes {
        attach(&author, feed, size).await;
    }
    (author, feed)
}

fn complete(node: &Node, feed: FeedId) -> Vec<u64> {
    node.files(feed).unwrap().iter().filter(|file| file.complete).map(|file| file.index).collect()
}

#[tokio::test]
async fn a_quota_keeps_out_the_file_that_does_not_fit_and_nothing_else() {
    let ((author, feed), follower) = (author_of(&[40 * CHUNK, 3 * CHUNK]).await, node().await);
    let quota = 10 * CHUNK as u64;
    follower.follow(author.link(feed).await.unwrap()).files(Files::All).quota(quota).await.unwrap();
    assert!(matches!(soon(follower.sync(feed)).await, Err(Error::Quota { .. })));
    assert_eq!((complete(&follower, feed), file_bytes(&follower, feed).await), (vec![1], 3 * CHUNK));
    assert!(follower.feed(feed).await.unwrap().paused.unwrap().contains("no room for a file"));

    eventually(async || matches!(try_get(&follower, feed, 0, MOMENT).await, Err(Error::Quota { .. }))).await;
    assert!(file_bytes(&follower, feed).await as u64 <= quota);
    author.append(feed, [0; 30_000]).await.unwrap();
    assert_eq!(soon(follower.read(feed, 2..).live().next()).await.unwrap().unwrap().index, 2);

    follower.follow(feed).quota(None).await.unwrap();
    assert_eq!(soon(follower.sync(feed)).await.unwrap().paused, None);
    assert_eq!(complete(&follower, feed), [0, 1]);
}

#[tokio::test]
async fn files_that_do_not_fit_together_leave_no_parts() {
    let ((author, feed), follower) = (author_of(&[80 * CHUNK; 3]).await, node().await);
    follower
        .follow(author.link(feed).await.unwrap())
        .files(Files::All)
        .quota(130 * CHUNK as u64)
        .await
        .unwrap();
    eventually(async || complete(&follower, feed).len() == 1).await;
    attach(&author, feed, 2 * CHUNK).await;
    eventually(async || complete(&follower, feed).contains(&3)).await;
    assert_eq!(file_bytes(&follower, feed).await, 82 * CHUNK);

    follower.clear_files(feed, ..=complete(&follower, feed)[0]).await.unwrap();
    follower.follow(feed).files(Files::OnDemand).await.unwrap();
    follower.follow(feed).files(Files::All).quota(None).await.unwrap();
    soon(follower.sync(feed)).await.unwrap();
    assert_eq!(complete(&follower, feed), [0, 1, 2, 3]);
}

#[tokio::test]
async fn a_held_feed_that_a_roster_names_later_gets_its_files_unasked() {
    let (author, feed) = author_of(&[2 * CHUNK]).await;
    let identity = author.create_identity("me").await.unwrap().id;
    let follower = follower_of(&author, feed, Files::OnDemand).await;
    follower.follow(author.link(identity).await.unwrap()).files(Files::All).await.unwrap();
    author.add_to(identity, feed).await.unwrap();
    eventually(async || complete(&follower, feed) == [0]).await;
}

#[tokio::test]
async fn all_files_means_those_of_held_entries_too_and_never_what_was_cleared() {
    let (author, feed) = author_of(&[CHUNK, 2 * CHUNK, 3 * CHUNK]).await;
    let follower = follower_of(&author, feed, Files::OnDemand).await;
    follower.follow(feed).files(Files::All).await.unwrap();
    assert_eq!(soon(follower.sync(feed)).await.unwrap().file_bytes, 6 * CHUNK as u64);

    assert_eq!(follower.clear_files(feed, 2..).await.unwrap(), 1);
    assert_eq!(follower.clear(feed, ..1).await.unwrap(), 1);
    attach(&author, feed, 5).await;
    let status = soon(follower.sync(feed)).await.unwrap();
    assert_eq!((status.held, complete(&follower, feed)), (3, vec![1, 3]));
    assert_gives(&follower, feed, 0, CHUNK).await;

    follower.unfollow(feed).await.unwrap();
    assert_gives(&follower, feed, 1, 2 * CHUNK).await;
    assert!(matches!(try_get(&follower, feed, 2, MOMENT).await, Err(Error::NotFollowed(_))));
    follower.purge(feed).await.unwrap();
    assert_eq!(follower.backup().await.unwrap().entry_bytes(), 0);
}

#[tokio::test]
async fn a_copy_of_the_entry_is_no_copy_of_its_file() {
    let (author, feed) = author_of(&[4 * CHUNK]).await;
    let follower = follower_of(&author, feed, Files::OnDemand).await;
    follower.open_file(feed, 0).await.unwrap().next().await.unwrap().unwrap();
    soon(author.sync(feed).last_of(1).replicas(1)).await.unwrap();
    eventually(async || {
        let outcome = author.sync(feed).replicas(1).timeout(MOMENT).await;
        outcome.unwrap_err().to_string().contains("the file of entry 0: 0 of 1")
    })
    .await;
    assert!(matches!(author.clear_files(feed, ..).await, Err(Error::UnconfirmedFile { index: 0, .. })));
    assert!(matches!(author.clear(feed, ..).await, Err(Error::UnconfirmedFile { index: 0, .. })));

    // After a new connection, a whole file is not announced unless it is asked about.
    assert_gives(&follower, feed, 0, 4 * CHUNK).await;
    follower.go_offline().await.unwrap();
    eventually(async || author.status().await.unwrap().peers.is_empty()).await;
    let (synced, online) = tokio::join!(soon(author.sync(feed).replicas(1)), follower.go_online());
    synced.and(online).unwrap();
    assert_eq!(author.clear_files(feed, ..).await.unwrap(), 1);
    assert_eq!(file_bytes(&author, feed).await, 0);
    assert_gives(&author, feed, 0, 4 * CHUNK).await;
}

#[tokio::test]
async fn a_tail_drops_a_file_with_its_entry_and_a_witness_fetches_none() {
    let (author, feed) = author_of(&[CHUNK]).await;
    let (link, tail, witness) = (author.link(feed).await.unwrap(), node().await, node().await);
    tail.follow(link.clone()).tail(1).files(Files::All).quota(3 * CHUNK as u64).await.unwrap();
    witness.follow(link).mode(Mode::Witness).files(Files::All).await.unwrap();
    assert_eq!(soon(tail.sync(feed)).await.unwrap().file_bytes, CHUNK as u64);
    for _ in 0..8 {
        author.append(feed, [0; 30_000]).await.unwrap();
        soon(tail.sync(feed)).await.unwrap();
    }
    assert_eq!(tail.files(feed).unwrap(), []);
    assert_eq!(soon(witness.sync(feed)).await.unwrap().file_bytes, 0);
    assert!(matches!(witness.open_file(feed, 0).await, Err(Error::Witness(_))));
}

#[tokio::test]
async fn bundles_and_backups_carry_files() {
    let (author, feed) = author_of(&[0, 40 * CHUNK + 1, 7]).await;
    let bundle: Vec<Bytes> = author.export(&[feed], ..2).unwrap().try_collect().await.unwrap();
    let (bundle, importer) = (bundle.concat(), node().await);
    assert!(matches!(importer.import(&bundle[..bundle.len() / 2]).await, Err(Error::Bundle { .. })));
    let kept = file_bytes(&importer, feed).await;
    assert!((1..40 * CHUNK).contains(&kept));
    assert_eq!(
        importer.import(&bundle[..]).await.unwrap()[0].added_file_bytes as usize,
        40 * CHUNK + 1 - kept
    );
    assert_eq!(complete(&importer, feed), [0, 1]);
    assert_gives(&importer, feed, 1, 40 * CHUNK + 1).await;

    let (backup, home): (Vec<Bytes>, _) =
        (author.backup().await.unwrap().try_collect().await.unwrap(), tempfile::tempdir().unwrap());
    let summary = Node::restore(home.path(), &backup.concat()[..]).await.unwrap();
    assert_eq!((summary.feeds, summary.entries), (1, 3));
    let restored = Node::builder(home.path()).start().await.unwrap();
    assert_gives(&restored, feed, 1, 40 * CHUNK + 1).await;
    assert!(matches!(restored.attach(feed, "a", tokio::io::repeat(0)).await, Err(Error::Recovering { .. })));
    assert_eq!(restored.check().await.unwrap().files, 3);
    restored.shutdown().await;
}

#[tokio::test]
async fn an_own_file_that_was_attached_elsewhere_needs_a_replica_too() {
    for is_key_imported_first in [true, false] {
        let (author, feed) = author_of(&[2 * CHUNK]).await;
        let (mirror, heir) = (follower_of(&author, feed, Files::OnDemand).await, node().await);
        let key = author.export_key(feed).await.unwrap();
        if is_key_imported_first {
            heir.import_key(&key, None).await.unwrap();
        }
        heir.follow(mirror.link(feed).await.unwrap()).await.unwrap();
        eventually(async || heir.feed(feed).await.unwrap().held == 1).await;
        if !is_key_imported_first {
            heir.import_key(&key, None).await.unwrap();
        }
        heir.force_unlock(feed).await.unwrap();
        author.go_offline().await.unwrap();
        eventually(async || {
            let outcome = heir.sync(feed).replicas(1).timeout(MOMENT).await;
            outcome.unwrap_err().to_string().contains("the file of entry 0: 0 of 1")
        })
        .await;

        author.go_online().await.unwrap();
        join(&mirror, &author).await;
        assert_gives(&mirror, feed, 0, 2 * CHUNK).await;
        author.shutdown().await;
        soon(heir.sync(feed).replicas(1)).await.unwrap();
    }
}

#[tokio::test]
async fn a_follower_of_all_files_wants_a_replica_of_one_that_it_has_cleared() {
    let (author, feed) = author_of(&[2 * CHUNK]).await;
    let follower = follower_of(&author, feed, Files::All).await;
    let mirror = follower_of(&follower, feed, Files::OnDemand).await;
    author.shutdown().await;
    assert_eq!(follower.clear_files(feed, ..).await.unwrap(), 1);
    eventually(async || {
        let outcome = follower.sync(feed).replicas(1).timeout(MOMENT).await;
        outcome.unwrap_err().to_string().contains("the file of entry 0: 0 of 1")
    })
    .await;
    assert_eq!(file_bytes(&mirror, feed).await, 0);
}

#[tokio::test]
async fn the_file_of_a_cleared_entry_needs_a_replica_in_a_forked_member_too() {
    let author = node().await;
    let identity = author.create_identity("me").await.unwrap().id;
    let feed = author.create_in(identity, "clips").await.unwrap();
    let thief = double(&author, feed).await;
    attach(&author, feed, 2 * CHUNK).await;
    let _mirror = follower_of(&author, identity, Files::OnDemand).await;
    thief.append(feed, "forged").await.unwrap();
    let bundle: Vec<Bytes> = thief.export(&[feed], ..).unwrap().try_collect().await.unwrap();
    _ = author.import(&bundle.concat()[..]).await;
    assert_eq!(author.feed(feed).await.unwrap().state, FeedState::Forked);
    author.continue_feed(identity, feed, "next").await.unwrap();
    assert_eq!(author.force_clear(feed, ..).await.unwrap(), 1);
    eventually(async || {
        let outcome = author.sync(identity).replicas(1).timeout(MOMENT).await;
        outcome.unwrap_err().to_string().contains("the file of entry 0")
    })
    .await;
}

#[tokio::test]
async fn each_branch_of_a_fork_has_its_own_file_and_a_pin_chooses() {
    let author = node().await;
    let identity = author.create_identity("me").await.unwrap().id;
    let feed = author.create_in(identity, "clips").await.unwrap();
    let thief = double(&author, feed).await;
    let follower = follower_of(&author, identity, Files::All).await;
    follower.disconnect(author.peer_id()).await.unwrap();
    tokio::join!(attach(&author, feed, 2 * CHUNK), attach(&thief, feed, 3 * CHUNK));
    join(&follower, &thief).await;
    assert_gives(&follower, feed, 0, 3 * CHUNK).await;

    author.continue_feed(identity, feed, "next").await.unwrap();
    join(&follower, &author).await;
    soon(follower.sync(identity)).await.unwrap();
    author.shutdown().await;
    assert_gives(&follower, identity, 0, 2 * CHUNK).await;
    assert_gives(&follower, feed, 0, 3 * CHUNK).await;
    let sizes =
        |read| follower.files(read).unwrap().iter().map(|file| file.bytes as usize).collect::<Vec<_>>();
    assert_eq!([sizes(identity), sizes(feed)], [[2 * CHUNK], [3 * CHUNK]]);
    assert_eq!(follower.open_file(identity, 0).member(feed).await.unwrap().info().size, 2 * CHUNK as u64);
    let fork = follower.fork(feed).await.unwrap();
    let mut sizes: Vec<u64> = fork.branches.iter().flat_map(|it| &it.file).map(|file| file.size).collect();
    sizes.sort();
    assert!(sizes == [3 * CHUNK as u64] || sizes == [2 * CHUNK as u64, 3 * CHUNK as u64], "{fork:?}");

    let importer = node().await;
    carry(&follower, &importer, &[identity]).await;
    assert_gives(&importer, identity, 0, 2 * CHUNK).await;
}

#[tokio::test]
async fn a_tail_clears_its_oldest_files_for_newer_ones_unless_those_could_never_fit() {
    let ((author, feed), tail) = (author_of(&[40 * CHUNK; 3]).await, node().await);
    let quota = 100 * CHUNK as u64;
    tail.follow(author.link(feed).await.unwrap()).tail(3).files(Files::All).quota(quota).await.unwrap();
    soon(tail.sync(feed)).await.unwrap();
    assert!(complete(&tail, feed).contains(&2));
    for _ in 3..6 {
        attach(&author, feed, 40 * CHUNK).await;
        soon(tail.sync(feed)).await.unwrap();
    }
    assert_eq!(complete(&tail, feed), [4, 5]);

    attach(&author, feed, 200 * CHUNK).await;
    assert!(matches!(soon(tail.sync(feed)).await, Err(Error::Quota { .. })));
    assert_eq!(complete(&tail, feed), [4, 5]);
    attach(&author, feed, 90 * CHUNK).await;
    soon(tail.sync(feed)).await.unwrap();
    assert_eq!(complete(&tail, feed), [7]);
}

#[tokio::test]
async fn a_tail_clears_the_files_that_were_read_for_a_newer_one_that_is() {
    let ((author, feed), tail) = (author_of(&[40 * CHUNK; 4]).await, node().await);
    tail.follow(author.link(feed).await.unwrap()).tail(4).quota(100 * CHUNK as u64).await.unwrap();
    for index in 0..4 {
        assert_gives(&tail, feed, index, 40 * CHUNK).await;
    }
    assert_eq!(complete(&tail, feed), [2, 3]);
}

/// A follower that keeps a tail of `length` entries with their files, in 1 MiB.
async fn tail_of(author: &Node, feed: FeedId, length: u64) -> Node {
    let tail = node().await;
    tail.follow(author.link(feed).await.unwrap())
        .tail(length)
        .files(Files::All)
        .quota(1 << 20)
        .await
        .unwrap();
    tail
}

#[tokio::test]
async fn a_tail_that_its_entries_have_filled_drops_the_oldest_for_each_new_file_and_fetches_none_again() {
    let (author, feed) = author_of(&[]).await;
    let tail = tail_of(&author, feed, 1000).await;
    for _ in 0..40 {
        author.append(feed, [0; 30_000]).await.unwrap();
    }
    soon(tail.sync(feed)).await.unwrap();
    let before = tail.metrics().bytes_received;
    for index in 40..50 {
        author.attach(feed, "photo", &[7; 100_000][..]).text(vec![b'x'; 30_000]).await.unwrap();
        soon(tail.sync(feed)).await.unwrap();
        assert!(complete(&tail, feed).contains(&index));
    }
    assert!(tail.metrics().bytes_received - before < 10 * 130_000 * 3 / 2);
}

#[tokio::test]
async fn a_tail_drops_entries_only_for_a_file_that_then_fits_and_gets_them_back_when_that_goes() {
    let (author, feed) = author_of(&[]).await;
    author.append_batch(feed, Batch::from_entries(vec![vec![0; 30_000]; 10]).unwrap()).await.unwrap();
    attach(&author, feed, 800_000).await;
    let tail = tail_of(&author, feed, 1000).await;
    assert!(soon(tail.sync(feed)).await.unwrap().held < 11);
    tail.clear_files(feed, ..).await.unwrap();
    eventually(async || tail.feed(feed).await.unwrap().held == 11).await;

    tail.follow(feed).files(Files::OnDemand).await.unwrap();
    author.append(feed, vec![0; 400_000]).await.unwrap();
    soon(tail.sync(feed)).await.unwrap();
    tail.follow(feed).files(Files::All).await.unwrap();
    assert!(matches!(soon(tail.sync(feed)).await, Err(Error::Quota { .. })));
    assert_eq!(tail.feed(feed).await.unwrap().held, 12);
}

#[tokio::test]
async fn a_tail_gets_its_entries_back_under_a_larger_quota_although_nobody_serves_its_newest_file() {
    let (author, feed) = author_of(&[]).await;
    author.append_batch(feed, Batch::from_entries(vec![vec![0; 30_000]; 10]).unwrap()).await.unwrap();
    attach(&author, feed, 800_000).await;
    let tail = tail_of(&author, feed, 1000).await;
    assert!(soon(tail.sync(feed)).await.unwrap().held < 11);
    tail.go_offline().await.unwrap();
    attach(&author, feed, 1000).await;
    author.force_clear_files(feed, 11..).await.unwrap();
    tail.go_online().await.unwrap();
    eventually(async || tail.feed(feed).await.unwrap().length == 12).await;
    tail.follow(feed).quota(1_300_000).await.unwrap();
    eventually(async || tail.feed(feed).await.unwrap().held == 12).await;
}

#[tokio::test]
async fn a_tail_fetches_only_the_entries_that_fit_beside_a_smaller_file() {
    let (author, feed) = author_of(&[]).await;
    author.append_batch(feed, Batch::from_entries(vec![vec![0; 15_000]; 60]).unwrap()).await.unwrap();
    let tail = tail_of(&author, feed, 1000).await;
    soon(tail.sync(feed)).await.unwrap();
    attach(&author, feed, 700_000).await;
    soon(tail.sync(feed)).await.unwrap();
    let before = tail.metrics().bytes_received;
    attach(&author, feed, 400_000).await;
    eventually(async || complete(&tail, feed) == [61] && tail.feed(feed).await.unwrap().bytes > 550_000)
        .await;
    assert!(tail.metrics().bytes_received - before < 750_000);
}

#[tokio::test]
async fn a_tail_of_files_comes_down_to_a_lowered_quota_with_its_next_entry() {
    let (author, feed) = author_of(&[200_000; 5]).await;
    let tail = tail_of(&author, feed, 1000).await;
    tail.follow(feed).quota(2 << 20).await.unwrap();
    eventually(async || complete(&tail, feed).len() >= 4).await;
    tail.follow(feed).quota(300_000).await.unwrap();
    soon(tail.sync(feed).length(author.append(feed, "next").await.unwrap())).await.unwrap();
    eventually(async || file_bytes(&tail, feed).await <= 300_000).await;
}

#[tokio::test]
async fn a_tail_that_its_files_have_filled_drops_the_oldest_for_a_large_entry() {
    let (author, feed) = author_of(&[]).await;
    let tail = tail_of(&author, feed, 3).await;
    for _ in 0..5 {
        attach(&author, feed, 240_000).await;
        soon(tail.sync(feed)).await.unwrap();
    }
    author.append(feed, vec![0; 200_000]).await.unwrap();
    soon(tail.sync(feed)).await.unwrap();
    assert_eq!(
        (tail.ranges(feed).unwrap().held.last().unwrap().end, complete(&tail, feed)),
        (6, vec![2, 3, 4])
    );
}

#[tokio::test]
async fn a_tail_does_not_wait_for_an_older_file_that_it_has_given_up() {
    let (author, feed) = author_of(&[100, 100, 500_000, 500_000]).await;
    let tail = tail_of(&author, feed, 4).await;
    for _ in 0..4 {
        soon(tail.sync(feed)).await.unwrap();
        assert!(complete(&tail, feed).contains(&3));
        author.append(feed, "tiny").await.unwrap();
    }
}

#[tokio::test]
async fn at_the_quota_of_the_store_a_tail_drops_its_old_files_for_those_of_another() {
    let ((author, large), tails) = (author_of(&[]).await, node().await);
    let small = author.create("small").await.unwrap();
    tails.set_quotas(None, Some(1 << 20)).await.unwrap();
    for (feed, count) in [(large, 5), (small, 1)] {
        tails.follow(author.link(feed).await.unwrap()).tail(1).files(Files::All).await.unwrap();
        for _ in 0..count {
            attach(&author, feed, 240_000).await;
            soon(tails.sync(feed)).await.unwrap();
        }
    }
    assert_eq!([large, small].map(|feed| complete(&tails, feed)), [vec![2, 3, 4], vec![0]]);
}

#[tokio::test]
async fn a_file_that_is_cleared_while_it_comes_leaves_nothing() {
    let (author, feed) = author_of(&[200 * CHUNK]).await;
    let follower = follower_of(&author, feed, Files::All).await;
    eventually(async || file_bytes(&follower, feed).await > 0).await;
    follower.clear_files(feed, ..).await.unwrap();
    // This comes after the chunks that were on their way.
    soon(follower.sync(feed).length(author.append(feed, vec![0; 4 * CHUNK]).await.unwrap())).await.unwrap();
    eventually(async || file_bytes(&follower, feed).await == 0).await;
}
