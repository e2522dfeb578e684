//! A manager is restored, unlocked, and writes another branch of its roster than a follower holds. Then it recovers.

use futures::TryStreamExt;
use tine::*;

use crate::{fixture::*, group::Person, managing::add_device};

async fn backup_of(node: &Node) -> Vec<u8> {
    node.backup().await.unwrap().try_collect::<Vec<Bytes>>().await.unwrap().concat()
}

/// A node that has been restored from `backup`, with its home, and whose part in `id` is unlocked.
async fn restored(backup: &[u8], id: FeedId) -> (Node, tempfile::TempDir) {
    let home = tempfile::tempdir().unwrap();
    Node::restore(home.path(), backup).await.unwrap();
    let node = on_loopback(Node::builder(home.path())).start().await.unwrap();
    node.force_unlock(id).await.unwrap();
    (node, home)
}

fn pin(node: &Node, id: FeedId, feed: FeedId) -> Option<u64> {
    node.identity(id).unwrap().feeds.iter().find(|member| member.id == feed).unwrap().pinned
}

async fn meet(manager: &Node, follower: &Node) {
    follower.go_online().await.unwrap();
    join(manager, follower).await;
}

#[tokio::test]
async fn a_row_that_only_one_branch_has_changed_is_taken_from_that_one() {
    let (first, phone, tablet, follower) = (node().await, node().await, node().await, node().await);
    let me = first.create_identity("me").await.unwrap();
    let feeds = [
        add_device(&first, me.id, &phone, "phone").await,
        add_device(&first, me.id, &tablet, "tablet").await,
    ];
    phone.append_batch(me.id, numbered("entry", 0..3)).await.unwrap();
    soon(first.sync(me.id).length(3)).await.unwrap();
    for (feed, length) in [(feeds[0], 3), (feeds[0], 2), (feeds[1], 0)] {
        first.revoke(me.id, feed, length).await.unwrap();
    }
    phone.shutdown().await;
    soon(tablet.sync(me.id)).await.unwrap();
    tablet.go_offline().await.unwrap();
    let backup = backup_of(&first).await;
    first.revoke(me.id, feeds[0], 1).await.unwrap();
    follower.follow(me.link).await.unwrap();
    soon(follower.sync(me.id)).await.unwrap();
    follower.go_offline().await.unwrap();
    first.shutdown().await;

    let (second, _home) = restored(&backup, me.id).await;
    tablet.go_online().await.unwrap();
    soon(tablet.join_with(second.invite(me.id, DEADLINE).await.unwrap(), feeds[1])).await.unwrap();
    meet(&second, &follower).await;
    eventually(async || second.identity(me.id).unwrap().state == IdentityState::Contested).await;
    let recovered = soon(second.recover_identity(me.recovery, "me")).await.unwrap();
    // The tablet's pin was taken away, and the phone's has moved from its first length.
    assert_eq!(recovered.repinned, [(feeds[0], 3), (feeds[1], 0)].into());
    eventually(async || pin(&second, me.id, feeds[0]) == Some(1)).await;
    assert_eq!(pin(&second, me.id, feeds[1]), None);
}

#[tokio::test]
async fn a_removal_that_a_restored_manager_sees_is_taken_up_once_it_may_write_unasked() {
    let ann = Person::founder().await;
    let (bob, cy) = (ann.admit(node().await).await, ann.admit(node().await).await);
    let (group, backup) = (ann.group, backup_of(&ann.node).await);
    bob.node.shutdown().await;
    ann.node.revoke(group, bob.feed, None).await.unwrap();
    soon(cy.node.sync(group)).await.unwrap();
    cy.node.go_offline().await.unwrap();
    ann.node.shutdown().await;

    let (second, _home) = restored(&backup, group).await;
    let dee = node().await;
    soon(dee.join(second.invite(group, DEADLINE).await.unwrap(), "club")).await.unwrap();
    soon(second.recover_group(group)).await.unwrap();
    let backup = backup_of(&second).await;
    second.shutdown().await;
    let (third, _home) = restored(&backup, group).await;
    meet(&third, &cy.node).await;
    eventually(async || !third.forks().await.unwrap().is_empty()).await;
    soon(cy.node.sync(group)).await.unwrap();
    third.append(group, "first").await.unwrap();
    eventually(async || pin(&third, group, bob.feed).is_some()).await;
}

#[tokio::test]
async fn a_manager_whose_change_of_key_was_lost_stops_writing_when_it_hears_of_that_and_loses_no_message() {
    let ann = Person::founder().await;
    let (bob, cy) = (ann.admit(node().await).await, ann.admit(node().await).await);
    ann.say("before").await;
    soon(bob.node.sync(ann.group)).await.unwrap();
    let (group, backup) = (ann.group, backup_of(&ann.node).await);
    bob.node.go_offline().await.unwrap();
    ann.node.continue_feed(group, ann.feed, "lost").await.unwrap();
    soon(cy.node.sync(group)).await.unwrap();
    cy.node.go_offline().await.unwrap();
    ann.node.shutdown().await;

    let (second, _home) = restored(&backup, group).await;
    meet(&second, &bob.node).await;
    soon(second.recover_group(group)).await.unwrap();
    second.append(group, "meanwhile").await.unwrap();
    meet(&second, &cy.node).await;
    eventually(async || pin(&second, group, ann.feed).is_some()).await;
    assert_eq!(second.append(group, "unheard").await.unwrap_err().code(), "not_in_group");
    second.continue_feed(group, ann.feed, "next").await.unwrap();
    second.append(group, "after").await.unwrap();
    eventually(async || cy.reads_as_far_as_it_can().await.0.last().is_some_and(|text| text == "after")).await;
    eventually(async || bob.reads_as_far_as_it_can().await.0 == ["before", "meanwhile", "after"]).await;
}
