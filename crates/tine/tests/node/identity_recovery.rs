//! Taking an identity back: from a thief, after a loss, and when it goes wrong.

use std::time::Duration;

use futures::TryStreamExt;
use tine::*;

use crate::{
    fixture::*,
    identity::{Owner, await_pin},
};

/// A new machine that recovers with what `peer` has.
async fn recover(owner: &Owner, peer: &Node) -> (Node, Recovered) {
    let machine = node().await;
    join(&machine, peer).await;
    let recovered = soon(machine.recover_identity(owner.words.parse().unwrap(), "me")).await.unwrap();
    (machine, recovered)
}

/// A node that has what `of` has of the identity now, and is connected to nobody.
async fn snapshot(of: &Node, id: FeedId) -> Node {
    let (copy, bundle) =
        (node().await, of.export(&[id], ..).unwrap().try_collect::<Vec<Bytes>>().await.unwrap());
    copy.import(&bundle.concat()[..]).await.unwrap();
    copy
}

async fn await_state(node: &Node, id: FeedId, state: IdentityState) {
    eventually(async || node.identity(id).unwrap().state == state).await;
}

fn labels(node: &Node, id: FeedId) -> Vec<String> {
    node.identity(id).unwrap().feeds.into_iter().map(|member| member.label).collect()
}

#[tokio::test]
async fn the_manager_is_stolen_and_races_a_recovery() {
    let owner = Owner::new().await;
    let (follower, thief) = (owner.follower().await, &owner.laptop);
    let planted = thief.create_in(owner.id, "planted").await.unwrap();
    thief.append(planted, "bad").await.unwrap();
    soon(follower.sync(owner.id)).await.unwrap();

    // The thief goes on where the recovery cannot see it.
    thief.go_offline().await.unwrap();
    let (machine, recovered) = recover(&owner, &follower).await;
    assert!(recovered.identity.manager);
    assert_eq!(labels(&machine, owner.id), ["phone", "planted"]);
    machine.revoke(owner.id, planted, 0).await.unwrap();
    thief.revoke(owner.id, owner.feed, 0).await.unwrap();
    thief.create_in(owner.id, "late").await.unwrap();

    thief.go_online().await.unwrap();
    join(thief, &follower).await;
    eventually(async || !thief.identity(owner.id).unwrap().manager).await;
    assert!(matches!(thief.create_in(owner.id, "again").await, Err(Error::NotManager(_))));
    soon(follower.sync(owner.id)).await.unwrap();
    assert_eq!(labels(&follower, owner.id), ["phone", "planted"]);
    assert_eq!(owner.reads(&follower).await, numbered("good", 0..5));
}

#[tokio::test]
async fn a_forked_roster_undoes_no_revocation_and_a_recovery_settles_it() {
    let owner = Owner::new().await;
    let roster = owner.laptop.identity(owner.id).unwrap().roster.unwrap();
    let thief = snapshot(&owner.laptop, owner.id).await;
    thief.import_key(&owner.laptop.export_key(roster).await.unwrap(), None).await.unwrap();
    thief.force_unlock(owner.id).await.unwrap();
    let laptop = owner.laptop.create_in(owner.id, "laptop").await.unwrap();
    owner.laptop.revoke(owner.id, owner.feed, 3).await.unwrap();
    let follower = owner.follower().await;

    thief.create_in(owner.id, "planted").await.unwrap();
    join(&thief, &follower).await;
    await_state(&follower, owner.id, IdentityState::Contested).await;
    thief.shutdown().await;
    owner.laptop.append(laptop, "good 3").await.unwrap();
    soon(follower.sync(laptop).length(1)).await.unwrap();
    assert_eq!(owner.reads(&follower).await, numbered("good", 0..3), "it keeps what it had, and no more");
    assert!(matches!(soon(follower.sync(owner.id)).await, Err(Error::Unsound { .. })));

    let recovered = soon(owner.laptop.recover_identity(owner.words.parse().unwrap(), "me")).await.unwrap();
    assert_eq!(recovered.previous_state, IdentityState::Contested);
    soon(follower.sync(owner.id)).await.unwrap();
    assert_eq!(owner.reads(&follower).await, numbered("good", 0..4));
    assert!(follower.fork(roster).await.is_ok(), "the proof stays");
}

#[tokio::test]
async fn a_recovery_that_hears_no_peer_writes_nothing() {
    let (owner, machine) = (Owner::new().await, node().await);
    let outcome = machine
        .recover_identity(owner.words.parse().unwrap(), "me")
        .timeout(Duration::from_millis(200))
        .await;
    assert!(matches!(outcome, Err(Error::Timeout { .. })), "{outcome:?}");
    assert!(machine.feeds().await.unwrap().is_empty());
}

#[tokio::test]
async fn a_recovery_that_hears_only_a_stale_peer_is_repeated() {
    let owner = Owner::new().await;
    let stale = snapshot(&owner.laptop, owner.id).await;
    owner.laptop.revoke(owner.id, owner.feed, 3).await.unwrap();
    let (first, _) = recover(&owner, &owner.laptop).await;
    let (second, _) = recover(&owner, &stale).await;
    join(&second, &first).await;
    await_state(&first, owner.id, IdentityState::Contested).await;
    assert!(first.fork(owner.id).await.is_err(), "the root cannot fork by accident");

    soon(first.recover_identity(owner.words.parse().unwrap(), "me")).await.unwrap();
    for node in [&second, &stale, &owner.phone] {
        await_state(node, owner.id, IdentityState::Ok).await;
        await_pin(node, owner.id, 3).await;
    }
}

#[tokio::test]
async fn two_recoveries_at_once_write_the_same_root() {
    let owner = Owner::new().await;
    let peers = [snapshot(&owner.laptop, owner.id).await, snapshot(&owner.laptop, owner.id).await];
    let ((left, _), (right, _)) = tokio::join!(recover(&owner, &peers[0]), recover(&owner, &peers[1]));
    assert_eq!(left.feed(owner.id).await.unwrap().digest, right.feed(owner.id).await.unwrap().digest);
    left.create_in(owner.id, "left").await.unwrap();
    right.create_in(owner.id, "right").await.unwrap();
    join(&left, &right).await;
    await_state(&right, owner.id, IdentityState::Contested).await;

    soon(right.recover_identity(owner.words.parse().unwrap(), "me")).await.unwrap();
    // The recovery starts from its own branch of the roster, and then takes up the join on the other.
    eventually(async || labels(&left, owner.id) == ["phone", "right", "left"]).await;
    assert!(!left.identity(owner.id).unwrap().manager);
}

#[tokio::test]
async fn the_manager_is_restored_from_a_backup() {
    let homes = tempfile::tempdir().unwrap();
    let start = async |name: &str| on_loopback(Node::builder(homes.path().join(name))).start().await.unwrap();
    let (manager, follower) = (start("first").await, node().await);
    let me = manager.create_identity("me").await.unwrap();
    let feed = manager.create_in(me.id, "laptop").await.unwrap();
    let invite = manager.invite(me.id, Duration::from_secs(3600)).await.unwrap();
    let backup: Vec<Bytes> = manager.backup().await.unwrap().try_collect().await.unwrap();
    manager.withdraw(me.id, None).await.unwrap();
    manager.revoke(me.id, feed, None).await.unwrap();
    follower.follow(me.link).await.unwrap();
    soon(follower.sync(me.id)).await.unwrap();
    manager.shutdown().await;
    follower.disconnect(manager.peer_id()).await.unwrap();

    Node::restore(homes.path().join("second"), std::io::Cursor::new(backup.concat())).await.unwrap();
    let manager = start("second").await;
    assert!(matches!(manager.create_in(me.id, "early").await, Err(Error::Recovering { .. })));
    join(&manager, &follower).await;
    eventually(async || manager.create_in(me.id, "later").await.is_ok()).await;
    let status = soon(follower.sync(me.id)).await.unwrap();
    assert_eq!(status.identity.unwrap().state, IdentityState::Ok);
    assert_eq!(follower.identity(me.id).unwrap().feeds[0].pinned, Some(0), "the revocation was not undone");
    assert!(matches!(soon(follower.join(invite, "thief")).await, Err(Error::Invite(InviteFault::Unknown))));
}
