//! Managing loses nobody's words, and changes nothing when it fails.

use std::time::Duration;

use tine::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::{fixture::*, group::*};

const HOUR: Duration = Duration::from_secs(3600);
const BRIEFLY: Duration = Duration::from_millis(300);

/// A node that manages an identity, and its feed in that.
pub async fn laptop() -> (Node, NewIdentity, FeedId) {
    let laptop = node().await;
    let me = laptop.create_identity("me").await.unwrap();
    let feed = laptop.create_in(me.id, "laptop").await.unwrap();
    (laptop, me, feed)
}

pub async fn add_device(manager: &Node, identity: FeedId, device: &Node, name: &str) -> FeedId {
    soon(device.join(manager.invite(identity, HOUR).await.unwrap(), name)).await.unwrap()
}

#[tokio::test]
async fn a_removal_keeps_what_others_had_answered_unless_it_names_a_length() {
    let ann = Person::founder().await;
    let (bob, cy) = (ann.admit(node().await).await, ann.admit(node().await).await);
    soon(bob.node.sync(bob.group)).await.unwrap();
    join(&bob.node, &cy.node).await;
    ann.node.go_offline().await.unwrap();
    let length = cy.say("question").await;
    bob.hear(&cy).await;
    bob.say("answer").await;

    assert_eq!(ann.node.revoke(ann.group, cy.feed, None).await.unwrap(), 0);
    ann.node.go_online().await.unwrap();
    bob.await_removal_of(&cy).await;
    assert_eq!(bob.reads().await, ["question", "answer"]);
    eventually(async || ann.reads_as_far_as_it_can().await.0 == ["question", "answer"]).await;
    assert_eq!(ann.node.identity(ann.group).unwrap().feeds[2].pinned, Some(length));

    ann.node.revoke(ann.group, cy.feed, 0).await.unwrap();
    assert_eq!(ann.reads().await, ["answer"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn each_append_that_is_acknowledged_during_a_change_of_key_is_the_identitys() {
    let (laptop, me, mut feed) = laptop().await;
    let append = async {
        for index in 0..200 {
            laptop.append_batch(me.id, numbered("line", index..index + 1)).await.unwrap();
        }
    };
    let change_keys = async {
        for round in 0..10 {
            feed = laptop.continue_feed(me.id, feed, &format!("key {round}")).await.unwrap();
        }
    };
    tokio::join!(append, change_keys);
    assert_eq!(read_all(laptop.read(me.id, ..)).await, numbered("line", 0..200));
}

#[tokio::test]
async fn a_feed_whose_key_has_left_the_node_signs_nothing_unasked() {
    let ann = Person::founding(|node| node.create_group("club").history()).await;
    let (bob, cy) = (ann.admit(node().await).await, ann.admit(node().await).await);
    soon(bob.node.sync(bob.group)).await.unwrap();
    let lengths = [bob.say("by Bob").await, cy.say("by Cy").await];
    bob.node.export_key(bob.group).await.unwrap();

    ann.admit(node().await).await;
    soon(cy.node.sync(cy.feed).length(lengths[1] + 1)).await.unwrap();
    soon(bob.node.sync(bob.group)).await.unwrap();
    assert_eq!(bob.node.feed(bob.feed).await.unwrap().length, lengths[0]);
}

#[tokio::test]
async fn a_recovery_takes_up_a_join_that_it_meets_later() {
    let ((laptop, me, _), mirror, phone, heir) = (laptop().await, node().await, node().await, node().await);
    mirror.follow(me.link.clone()).await.unwrap();
    soon(mirror.sync(me.id)).await.unwrap();
    mirror.block(laptop.peer_id()).await.unwrap();
    mirror.block(phone.peer_id()).await.unwrap();
    let feed = add_device(&laptop, me.id, &phone, "phone").await;
    phone.append(me.id, "from the phone").await.unwrap();
    laptop.shutdown().await;

    join(&heir, &mirror).await;
    let recovered = soon(heir.recover_identity(me.recovery, "me")).await.unwrap();
    assert!(recovered.identity.feeds.iter().all(|member| member.id != feed));
    join(&heir, &phone).await;
    assert_eq!(soon(heir.read(me.id, ..).live().next()).await.unwrap().unwrap().data, "from the phone");
}

#[tokio::test]
async fn a_recovery_that_fails_keeps_the_quorum_and_the_name() {
    let ((laptop, me, _), follower) = (laptop().await, node().await);
    laptop.shutdown().await;
    let quorum = Quorum::new([laptop.peer_id()], 1).unwrap();
    follower.follow(me.link).name("friend").quorum(quorum).await.unwrap();
    assert!(matches!(
        follower.recover_identity(me.recovery, "me").timeout(BRIEFLY).await,
        Err(Error::Timeout { .. })
    ));
    let status = follower.feed(me.id).await.unwrap();
    assert_eq!((status.name.as_deref(), status.quorum.is_some()), (Some("friend"), true));
}

#[tokio::test]
async fn the_secret_of_a_group_outlasts_an_import_and_not_a_deletion() {
    let ann = Person::founder().await;
    let _bob = ann.admit(node().await).await;
    let roster = ann.node.identity(ann.group).unwrap().roster.unwrap();
    ann.node.import_key(&ann.node.export_key(roster).await.unwrap(), None).await.unwrap();
    soon(ann.node.recover_group(ann.group)).await.unwrap();

    ann.node.delete(ann.group).await.unwrap();
    assert!(matches!(soon(ann.node.recover_group(ann.group)).await, Err(Error::NotManager(_))));
}

#[tokio::test]
async fn a_replica_holds_all_members_and_an_empty_one_needs_none() {
    let ((laptop, me, first), left, right) = (laptop().await, node().await, node().await);
    let second = laptop.create_in(me.id, "second").await.unwrap();
    laptop.revoke(me.id, laptop.create_in(me.id, "empty").await.unwrap(), None).await.unwrap();
    for (mirror, feed) in [(&left, first), (&right, second)] {
        laptop.append(feed, "entry").await.unwrap();
        mirror.follow(me.link.clone()).await.unwrap();
    }
    for (mirror, feed) in [(&left, first), (&right, second)] {
        soon(mirror.sync(me.id)).await.unwrap();
        mirror.clear(feed, ..).await.unwrap();
    }
    assert!(matches!(laptop.sync(me.id).replicas(1).timeout(BRIEFLY).await, Err(Error::Timeout { .. })));

    read_all(left.read(first, 0..1)).await;
    soon(laptop.sync(me.id).replicas(1)).await.unwrap();
}

#[tokio::test]
async fn the_mirror_of_a_group_is_a_replica_of_a_members_identity_that_has_no_entries() {
    let ((laptop, me, _), mirror) = (laptop().await, node().await);
    let group = laptop.create_group("club").await.unwrap();
    mirror.follow(laptop.link(group).await.unwrap()).await.unwrap();
    soon(mirror.sync(group)).await.unwrap();
    soon(laptop.sync(me.id).replicas(1)).await.unwrap();
}

#[tokio::test]
async fn a_removal_keeps_an_answer_that_this_node_has_cleared() {
    let ann = Person::founder().await;
    let (bob, cy) = (ann.admit(node().await).await, ann.admit(node().await).await);
    soon(bob.node.sync(bob.group)).await.unwrap();
    join(&bob.node, &cy.node).await;
    ann.node.go_offline().await.unwrap();
    cy.say("question").await;
    bob.hear(&cy).await;
    bob.say("answer").await;
    bob.node.force_clear(bob.feed, ..).await.unwrap();

    ann.node.revoke(ann.group, cy.feed, None).await.unwrap();
    carry(&ann.node, &bob.node, &[ann.group]).await;
    bob.await_removal_of(&cy).await;
    assert_eq!(bob.node.identity(bob.group).unwrap().feeds[2].length, 2);
}

#[tokio::test]
async fn the_answer_of_a_member_that_is_removed_too_keeps_nothing() {
    let ann = Person::founder().await;
    let mut members = Vec::new();
    for _ in 0..3 {
        members.push(ann.admit(node().await).await);
    }
    let [bob, cy, di] = &members[..] else { unreachable!() };
    for member in &members {
        soon(member.node.sync(ann.group)).await.unwrap();
    }
    join(&bob.node, &cy.node).await;
    join(&di.node, &bob.node).await;
    ann.node.go_offline().await.unwrap();
    cy.say("question").await;
    bob.hear(cy).await;
    bob.say("answer").await;
    di.hear(cy).await;
    di.hear(bob).await;

    // Di hears of the removals one by one, and must end as if she had heard of both at once.
    for (removed, left) in [(cy, &["question", "answer"][..]), (bob, &[])] {
        ann.node.revoke(ann.group, removed.feed, None).await.unwrap();
        carry(&ann.node, &di.node, &[ann.group]).await;
        assert_eq!(di.reads().await, left);
    }
}

/// A node that has recovered the identity from a mirror, which had not heard of `change`.
pub async fn heir_who_missed(laptop: &Node, me: NewIdentity, change: impl Future<Output = ()>) -> Node {
    let (mirror, heir) = (node().await, node().await);
    mirror.follow(me.link).await.unwrap();
    soon(mirror.sync(me.id)).await.unwrap();
    laptop.go_offline().await.unwrap();
    change.await;
    join(&heir, &mirror).await;
    soon(heir.recover_identity(me.recovery, "me")).await.unwrap();
    heir
}

#[tokio::test]
async fn a_recovery_takes_up_a_pin_that_was_moved() {
    let (laptop, me, feed) = laptop().await;
    let id = me.id;
    laptop.append_batch(feed, numbered("line", 0..3)).await.unwrap();
    laptop.revoke(id, feed, None).await.unwrap();
    let heir = heir_who_missed(&laptop, me, async { _ = laptop.revoke(id, feed, 1).await.unwrap() }).await;
    assert_eq!(heir.identity(id).unwrap().feeds[0].pinned, Some(3));

    laptop.go_online().await.unwrap();
    join(&heir, &laptop).await;
    eventually(async || heir.identity(id).unwrap().feeds[0].pinned == Some(1)).await;
}

#[tokio::test]
async fn a_revocation_that_changes_no_pin_still_ends_the_old_managers_say() {
    let (laptop, me, feed) = laptop().await;
    let id = me.id;
    laptop.revoke(id, feed, None).await.unwrap();
    let heir = heir_who_missed(&laptop, me, async { _ = laptop.create_in(id, "thief").await.unwrap() }).await;
    let old_roster = laptop.identity(id).unwrap().roster.unwrap();
    assert!(heir.feed(old_roster).await.is_ok_and(|it| it.followed));

    heir.revoke(id, feed, None).await.unwrap();
    assert!(!heir.feed(old_roster).await.is_ok_and(|it| it.followed));
}

#[tokio::test]
async fn a_peer_that_has_gone_is_no_replica_of_a_roster() {
    let (laptop, mirror) = (node().await, node().await);
    let me = laptop.create_identity("me").await.unwrap();
    mirror.follow(me.link).await.unwrap();
    soon(laptop.sync(me.id).replicas(1)).await.unwrap();
    mirror.shutdown().await;
    assert!(matches!(laptop.sync(me.id).replicas(1).timeout(BRIEFLY).await, Err(Error::Timeout { .. })));
}

#[tokio::test]
async fn a_key_that_was_exported_signs_nothing_unasked_after_the_store_is_lost() {
    let (ann, home) =
        (Person::founding(|node| node.create_group("club").history()).await, tempfile::tempdir().unwrap());
    let start = || on_loopback(Node::builder(home.path())).start();
    let (bob, cy) = (ann.admit(start().await.unwrap()).await, ann.admit(node().await).await);
    bob.node.export_key(bob.group).await.unwrap();
    bob.say("first").await;
    ann.hear(&bob).await;
    bob.node.shutdown().await;
    for name in ["store.redb", "store.journal"] {
        _ = std::fs::remove_file(home.path().join(name));
    }
    let bob = Person { node: start().await.unwrap(), ..bob };
    bob.node.follow(ann.node.link(ann.group).await.unwrap()).await.unwrap();
    eventually(async || bob.node.append(bob.group, "second").await.is_ok()).await;
    let lengths = [bob.node.feed(bob.feed).await.unwrap().length, cy.say("by Cy").await];

    ann.admit(node().await).await;
    soon(cy.node.sync(cy.feed).length(lengths[1] + 1)).await.unwrap();
    soon(bob.node.sync(bob.group)).await.unwrap();
    assert_eq!(bob.node.feed(bob.feed).await.unwrap().length, lengths[0]);
}

#[tokio::test]
async fn what_was_cleared_as_disowned_is_fetched_again_once_it_counts() {
    let ((laptop, me, feed), mirror) = (laptop().await, node().await);
    laptop.append_batch(feed, numbered("line", 0..2)).await.unwrap();
    laptop.attach(feed, "file.bin", &b"bytes"[..]).await.unwrap();
    mirror.follow(me.link).files(Files::All).await.unwrap();
    soon(mirror.sync(me.id)).await.unwrap();
    laptop.revoke(me.id, feed, 1).await.unwrap();
    soon(mirror.sync(me.id)).await.unwrap();
    assert_eq!(mirror.clear_disowned(me.id).await.unwrap(), 2);
    laptop.revoke(me.id, feed, 3).await.unwrap();
    assert_eq!(soon(mirror.sync(me.id)).await.unwrap().held, 3);
    assert!(mirror.files(feed).unwrap()[0].complete);
}

#[tokio::test]
async fn a_file_that_is_read_across_a_change_of_key_goes_to_the_next_feed() {
    let ((laptop, me, feed), ann) = (laptop().await, Person::founder().await);
    // Several commits, and a last chunk that is not full.
    let bytes: Vec<u8> = (0..5_000_000_u32).map(|index| (index % 251) as u8).collect();
    for (node, subject, old) in [(&laptop, me.id, feed), (&ann.node, ann.group, ann.feed)] {
        let (mut sender, source) = tokio::io::duplex(1 << 16);
        let send = async {
            sender.write_all(&bytes).await.unwrap();
            let next = node.continue_feed(subject, old, "next").await.unwrap();
            drop(sender);
            next
        };
        let (length, next) = tokio::join!(node.attach(subject, "file.bin", source).into_future(), send);
        let mut read = Vec::new();
        node.open_file(next, length.unwrap() - 1).await.unwrap().read_to_end(&mut read).await.unwrap();
        assert!(read == bytes);
        assert_eq!(node.check().await.unwrap().problems.len(), 0);
    }
}

#[tokio::test]
async fn a_member_that_joins_again_after_a_purge_has_one_active_feed() {
    let ann = Person::founder().await;
    let mut bob = ann.admit(node().await).await;
    for _ in 0..2 {
        bob.say("hello").await;
        ann.node.revoke(ann.group, bob.feed, None).await.unwrap();
        bob = ann.admit(bob.node).await;
    }
    bob.say("hello").await;
    bob.node.purge(bob.group).await.unwrap();
    assert_eq!(ann.admit(bob.node).await.feed, bob.feed);
}

#[tokio::test]
async fn the_first_read_of_a_sparse_member_has_what_a_reply_has_kept() {
    let ann = Person::founder().await;
    let [bob, cy, di] =
        [ann.admit(node().await).await, ann.admit(node().await).await, ann.admit(node().await).await];
    for member in [&bob, &cy, &di] {
        soon(member.node.sync(ann.group)).await.unwrap();
    }
    di.node.follow(di.group).mode(Mode::Sparse).await.unwrap();
    join(&bob.node, &cy.node).await;
    join(&di.node, &bob.node).await;
    ann.node.go_offline().await.unwrap();
    cy.say("question").await;
    bob.hear(&cy).await;
    bob.say("answer").await;
    soon(di.node.sync(di.group)).await.unwrap();
    ann.node.revoke(ann.group, cy.feed, None).await.unwrap();
    carry(&ann.node, &di.node, &[ann.group]).await;
    assert_eq!(di.reads().await, ["question", "answer"]);
}

#[tokio::test]
async fn a_live_read_gives_what_is_held_of_a_group_or_an_identity_that_is_witnessed_or_unfollowed() {
    let ann = Person::founder().await;
    let bob = ann.admit(node().await).await;
    ann.say("hello").await;
    bob.hear(&ann).await;
    let (laptop, me, feed) = laptop().await;
    laptop.append(feed, "hello").await.unwrap();
    bob.node.follow(me.link.clone()).await.unwrap();
    soon(bob.node.sync(me.id)).await.unwrap();
    for id in [bob.group, me.id] {
        bob.node.follow(id).mode(Mode::Witness).await.unwrap();
        assert_eq!(soon(bob.node.read(id, ..).live().next()).await.unwrap().unwrap().data, "hello");
        bob.node.unfollow(id).await.unwrap();
        assert_eq!(soon(bob.node.read(id, ..).live().next()).await.unwrap().unwrap().data, "hello");
    }
}

#[tokio::test]
async fn a_live_tail_of_an_empty_group_gives_what_this_node_writes_while_it_is_alone() {
    let ann = Person::founder().await;
    let bob = ann.admit(node().await).await;
    ann.node.shutdown().await;
    let mut entries = bob.node.read(bob.group, ..).tail(0).live();
    assert!(tokio::time::timeout(BRIEFLY, entries.next()).await.is_err());
    for text in ["one", "two"] {
        bob.say(text).await;
    }
    for text in ["one", "two"] {
        assert_eq!(soon(entries.next()).await.unwrap().unwrap().data, text);
    }
}

#[tokio::test]
async fn a_tick_stays_when_its_member_changes_its_key() {
    let ann = Person::founder().await;
    let bob = ann.admit(node().await).await;
    let index = bob.say("hello").await - 1;
    let next = ann.node.continue_feed(ann.group, ann.feed, "next").await.unwrap();
    eventually(async || {
        let members = bob.node.delivery(bob.group).await.unwrap().members;
        members.iter().any(|member| member.id == next && member.holds(index))
    })
    .await;
}

#[tokio::test]
async fn a_tick_stays_when_its_member_is_removed_and_joins_again() {
    let ann = Person::founder().await;
    let bob = ann.admit(node().await).await;
    let index = ann.say("hello").await - 1;
    bob.hear(&ann).await;
    let is_ticked = async |feed| {
        let members = ann.node.delivery(ann.group).await.unwrap().members;
        members.iter().any(|member| member.id == feed && member.holds(index))
    };
    eventually(async || is_ticked(bob.feed).await).await;
    ann.node.revoke(ann.group, bob.feed, None).await.unwrap();
    bob.await_removal_of(&bob).await;
    let bob = ann.admit(bob.node).await;
    eventually(async || is_ticked(bob.feed).await).await;
}

#[tokio::test]
async fn a_live_tail_that_starts_alone_is_not_held_up_by_an_earlier_entry_that_nobody_has() {
    let (laptop, me, feed) = laptop().await;
    let follower = node().await;
    follower.follow(me.link.clone()).await.unwrap();
    soon(follower.sync(me.id)).await.unwrap();
    follower.go_offline().await.unwrap();
    laptop.append_batch(feed, numbered("line", 0..4)).await.unwrap();
    laptop.force_clear(feed, ..1).await.unwrap();

    let mut entries = follower.read(me.id, ..).tail(2).live();
    assert!(tokio::time::timeout(BRIEFLY, entries.next()).await.is_err());
    follower.go_online().await.unwrap();
    for text in ["line 2", "line 3"] {
        assert_eq!(soon(entries.next()).await.unwrap().unwrap().data, text);
    }
}

#[tokio::test]
async fn a_refused_join_leaves_what_a_second_join_or_a_follow_has_come_to_rely_on() {
    for joins_again in [true, false] {
        let (ann, bob) = (Person::founder().await, node().await);
        let withdrawn = ann.node.invite(ann.group, HOUR).await.unwrap();
        ann.node.withdraw(ann.group, None).await.unwrap();
        let good = ann.node.invite(ann.group, HOUR).await.unwrap();
        bob.go_offline().await.unwrap();
        let refused = tokio::spawn(bob.join(withdrawn, "club").into_future());
        eventually(async || bob.feed(ann.group).await.is_ok()).await;
        let mut second = bob.join(good, "club").into_future();
        if joins_again {
            assert!(tokio::time::timeout(BRIEFLY, &mut second).await.is_err());
        } else {
            bob.follow(ann.group).await.unwrap();
        }
        bob.go_online().await.unwrap();
        let refusal = async { assert!(matches!(soon(refused).await.unwrap(), Err(Error::Invite(_)))) };
        if joins_again {
            tokio::join!(refusal, soon(second)).1.unwrap();
            bob.append(ann.group, "hello").await.unwrap();
        } else {
            refusal.await;
        }
        assert!(bob.feed(ann.group).await.unwrap().followed);
    }
}
