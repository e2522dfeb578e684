//! What a node says of copies, quotas and quorums, and what reading does to entries that were cleared.

use tine::*;

use crate::{
    files::{CHUNK, assert_gives, attach, follower_of},
    fixture::*,
    group::{Person, texts},
    managing::{add_device, laptop},
};

/// What `node` says of `peer`'s copy, as (has all, lacks files).
async fn copy_at(node: &Node, feed: FeedId, peer: &Node) -> Option<(bool, bool)> {
    let peers = node.feed(feed).await.unwrap().peers;
    peers.iter().find(|it| it.peer_id == peer.peer_id()).map(|it| (it.has_all, it.lacks_files))
}

#[tokio::test]
async fn a_peer_has_all_of_a_feed_or_an_identity_only_once_it_has_the_files() {
    let (author, me, member) = laptop().await;
    let plain = author.create("plain").await.unwrap();
    for (followed, written) in [(plain, plain), (me.id, member)] {
        let index = attach(&author, written, 3 * CHUNK).await;
        let mirror = follower_of(&author, followed, Files::OnDemand).await;
        let await_copy = async |expected| {
            for feed in [followed, written] {
                eventually(async || copy_at(&author, feed, &mirror).await == Some(expected)).await;
            }
        };
        await_copy((false, true)).await;
        assert_gives(&mirror, written, index, 3 * CHUNK).await;
        await_copy((true, false)).await;
        assert!(mirror.status().await.unwrap().stored_bytes > 3 * CHUNK as u64);
        assert_eq!(mirror.feed(followed).await.unwrap().file_bytes, 3 * CHUNK as u64);
        mirror.clear_files(written, ..).await.unwrap();
        await_copy((false, true)).await;
    }
}

#[tokio::test]
async fn a_head_from_before_its_quorum_is_shown_as_not_cosigned_until_it_is() {
    let (author, me, member) = laptop().await;
    let plain = author.create("plain").await.unwrap();
    for (followed, written) in [(plain, plain), (me.id, member)] {
        author.append(written, "early").await.unwrap();
        let follower = follower_of(&author, followed, Files::OnDemand).await;
        let witness = on_loopback(Node::in_memory()).cosign(true).start().await.unwrap();
        follower.follow(followed).quorum(Quorum::new([witness.peer_id()], 1).unwrap()).await.unwrap();
        let is_not_cosigned = async || follower.feed(followed).await.unwrap().quorum.unwrap().not_cosigned;
        assert!(is_not_cosigned().await);
        witness.follow(author.link(followed).await.unwrap()).mode(Mode::Witness).await.unwrap();
        join(&witness, &follower).await;
        eventually(async || !is_not_cosigned().await).await;
    }
}

#[tokio::test]
async fn a_whole_read_borrows_cleared_entries_or_says_at_once_that_they_were_cleared() {
    let author = node().await;
    let feed = author.create("log").await.unwrap();
    author.append_batch(feed, numbered("line", 0..3000)).await.unwrap();
    let follower = follower_of(&author, feed, Files::OnDemand).await;
    follower.clear(feed, ..2000).await.unwrap();
    assert_eq!(read_all(follower.read(feed, ..)).await, numbered("line", 0..3000));
    assert_eq!(follower.feed(feed).await.unwrap().held, 1000);
    assert_eq!(read_all(follower.read(feed, ..).held_only()).await, numbered("line", 2000..3000));

    // A range that is named is wanted again.
    assert_eq!(read_all(follower.read(feed, 0..10)).await, numbered("line", 0..10));
    assert_eq!(follower.feed(feed).await.unwrap().held, 1010);

    author.force_clear(feed, 10..64).await.unwrap();
    soon(follower.sync(feed)).await.unwrap();
    let outcome = soon(follower.read(feed, 10..).next()).await.unwrap();
    assert!(
        matches!(outcome, Err(Error::Unavailable { index: 10, cleared_until: Some(64), .. })),
        "{outcome:?}"
    );

    author.shutdown().await;
    eventually(async || follower.status().await.unwrap().peers.is_empty()).await;
    // The timeout is longer than the deadline, so only an answer that does not wait for it passes.
    let outcome = soon(follower.read(feed, 10..).timeout(2 * DEADLINE).next()).await.unwrap();
    assert!(
        matches!(outcome, Err(Error::Unavailable { index: 10, cleared_until: Some(2000), .. })),
        "{outcome:?}"
    );
}

#[tokio::test]
async fn a_whole_read_of_a_group_stores_no_cleared_message_again() {
    let ann = Person::founder().await;
    let bob = ann.admit(node().await).await;
    for text in ["one", "two"] {
        ann.say(text).await;
    }
    bob.hear(&ann).await;
    assert!(bob.node.clear(ann.feed, ..).await.unwrap() > 0);
    let FeedStatus { held, cleared, length, .. } = bob.node.feed(ann.feed).await.unwrap();
    assert_eq!(held + cleared, length);
    assert_eq!(bob.reads().await, ["one", "two"]);
    assert_eq!(bob.node.feed(ann.feed).await.unwrap().held, held);
}

#[tokio::test]
async fn a_feed_at_a_quota_is_still_paused_after_a_restart_with_its_source_away() {
    for is_of_store in [false, true] {
        let (author, home) = (node().await, tempfile::tempdir().unwrap());
        let feed = author.create("big").await.unwrap();
        author.append_batch(feed, Batch::from_entries(vec![[7; 3000]; 10]).unwrap()).await.unwrap();
        let start = async || {
            let builder = on_loopback(Node::builder(home.path()));
            let limited = if is_of_store { builder.store_quota(10_000) } else { builder.feed_quota(10_000) };
            limited.start().await.unwrap()
        };
        let follower = start().await;
        follower.follow(author.link(feed).await.unwrap()).await.unwrap();
        let outcome = soon(follower.sync(feed)).await;
        assert!(
            matches!(outcome, Err(Error::Quota { of_store, .. }) if of_store == is_of_store),
            "{outcome:?}"
        );
        author.shutdown().await;
        follower.shutdown().await;

        let status = start().await.feed(feed).await.unwrap();
        assert_eq!((status.held, status.paused.is_some(), status.paused_by_store), (3, true, is_of_store));
    }
}

#[tokio::test]
async fn a_member_is_found_by_its_identity_and_label_and_an_identity_is_cleared_member_by_member() {
    let (laptop, me, own) = laptop().await;
    let phone = node().await;
    let other = add_device(&laptop, me.id, &phone, "my/phone").await;
    laptop.append_batch(own, numbered("laptop", 0..3)).await.unwrap();
    phone.append_batch(other, numbered("phone", 0..3)).await.unwrap();
    soon(laptop.sync(me.id).length(6)).await.unwrap();
    let follower = node().await;
    follower.follow(me.link.clone()).name("a/b").await.unwrap();
    soon(follower.sync(me.id).length(6)).await.unwrap();

    assert_eq!(follower.find("a/b/my/phone").unwrap(), other);
    assert_eq!(follower.find(&format!("{:.12}/laptop", me.id)).unwrap(), own);
    assert!(follower.find("a/b/tablet").is_err());
    assert_eq!(follower.clear(me.id, ..2).await.unwrap(), 4);
    let mut left = texts(follower.read(me.id, ..).held_only()).await;
    left.sort();
    assert_eq!(left, ["laptop 2", "phone 2"]);
}

#[tokio::test]
async fn a_peer_with_only_the_pinned_entries_has_all_of_the_identity_and_not_of_the_member() {
    let (laptop, me, feed) = laptop().await;
    laptop.append_batch(feed, numbered("line", 0..6)).await.unwrap();
    laptop.revoke(me.id, feed, 2).await.unwrap();
    let mirror = follower_of(&laptop, me.id, Files::OnDemand).await;
    mirror.clear_disowned(me.id).await.unwrap();
    for (asked, has_all) in [(me.id, true), (feed, false)] {
        eventually(async || copy_at(&laptop, asked, &mirror).await == Some((has_all, false))).await;
    }
}

#[tokio::test]
async fn cleared_messages_that_come_back_together_reach_a_live_reader_in_their_order() {
    let ann = Person::founder().await;
    let bob = ann.admit(node().await).await;
    for (speaker, listener, text) in
        [(&ann, &bob, "q0"), (&bob, &ann, "r0"), (&ann, &bob, "q1"), (&bob, &ann, "r1")]
    {
        speaker.say(text).await;
        listener.hear(speaker).await;
    }
    bob.node.force_clear(bob.group, ..).await.unwrap();
    bob.node.go_offline().await.unwrap();
    bob.say("last").await;
    let mut entries = bob.node.read(bob.group, ..).live();
    while !soon(entries.next()).await.unwrap().is_ok_and(|entry| entry.data == "last") {}

    carry(&ann.node, &bob.node, &[ann.group]).await;
    for text in ["q0", "r0", "q1", "r1"] {
        assert_eq!(soon(entries.next()).await.unwrap().unwrap().data, text);
    }
}
