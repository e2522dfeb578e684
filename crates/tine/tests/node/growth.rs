//! What one call or one reconnection costs does not grow with all that came before.

use std::time::Duration;

use tine::*;

use crate::{fixture::*, group::Person};

#[tokio::test]
async fn clearing_many_files_takes_a_few_commits_and_none_the_second_time() {
    let node = node().await;
    let feed = node.create("photos").await.unwrap();
    for _ in 0..200 {
        node.attach(feed, "photo", &b"a small file"[..]).await.unwrap();
    }
    assert_eq!(
        node.files_in(feed, 10..12).unwrap().iter().map(|file| file.index).collect::<Vec<_>>(),
        [10, 11]
    );
    for (held, commits) in [(200, 2), (0, 0)] {
        let before = node.metrics().commits;
        assert_eq!(node.force_clear_files(feed, ..).await.unwrap(), held);
        assert_eq!(node.metrics().commits - before, commits);
    }
}

#[tokio::test]
async fn a_tail_of_files_goes_on_when_their_records_alone_would_fill_its_quota() {
    // The first tail is shorter than the quota has room for, and the second is longer.
    for tail in [3, 1000] {
        let (author, follower) = (node().await, node().await);
        let feed = author.create("photos").await.unwrap();
        follower
            .follow(author.link(feed).await.unwrap())
            .tail(tail)
            .files(Files::All)
            .quota(40_000)
            .await
            .unwrap();
        for index in 0..60 {
            author.attach(feed, "photo", &[7; 5000][..]).await.unwrap();
            soon(follower.sync(feed).length(index + 1)).await.unwrap();
            assert!(
                follower.files_in(feed, index..).unwrap()[0].complete,
                "file {index} of a tail of {tail}"
            );
        }
        assert!(tail > 60 || follower.files(feed).unwrap().len() < 10);
    }
}

#[tokio::test]
async fn a_manager_drops_old_rosters_and_still_serves_a_follower_and_a_recovery() {
    let (manager, follower) = (node().await, node().await);
    let me = manager.create_identity("me").await.unwrap();
    for number in 0..250 {
        manager.create_in(me.id, &format!("{number:-<120} feed")).await.unwrap();
    }
    let roster = manager.identity(me.id).unwrap().roster.unwrap();
    let kept = manager.feed(roster).await.unwrap();
    assert!(kept.cleared > 100 && (4 << 20..5 << 20).contains(&kept.bytes), "{kept:?}");
    assert!(manager.check().await.unwrap().problems.is_empty());

    follower.follow(manager.link(me.id).await.unwrap()).await.unwrap();
    soon(follower.sync(me.id)).await.unwrap();
    eventually(async || follower.feed(roster).await.unwrap().bytes > 2_000_000).await;
    let received = follower.metrics().bytes_received;
    assert!(received < 3 << 20, "{received} B");
    for number in 0..10 {
        manager.create_in(me.id, &number.to_string()).await.unwrap();
        soon(follower.sync(me.id)).await.unwrap();
    }
    // Each of these rosters has under 75 kB.
    let received = follower.metrics().bytes_received - received;
    assert!(received < 1_000_000, "{received} B");

    soon(follower.recover_identity(me.recovery.to_string().parse().unwrap(), "me")).await.unwrap();
    assert_eq!(follower.identity(me.id).unwrap().feeds.len(), 260);
}

#[tokio::test]
async fn a_tail_of_a_group_drops_the_old_files_of_a_quiet_member_for_those_of_another() {
    let ann = Person::founder().await;
    let (bob, cy) = (ann.admit(node().await).await, ann.admit(node().await).await);
    cy.node.follow(cy.group).tail(2).files(Files::All).quota(100_000).await.unwrap();
    let attach = async |writer: &Person| {
        let length = writer.node.attach(writer.group, "photo", &[7; 60_000][..]).await.unwrap();
        let is_whole = |file: &HeldFile| file.complete;
        eventually(async || cy.node.files_in(writer.feed, length - 1..).unwrap().iter().any(is_whole)).await;
    };
    join(&cy.node, &bob.node).await;
    attach(&ann).await;
    for text in ["one", "two", "three"] {
        ann.say(text).await;
    }
    soon(cy.node.sync(cy.group)).await.unwrap();
    attach(&bob).await;
    assert!(cy.node.files(ann.feed).unwrap().is_empty());
}

#[tokio::test]
async fn a_restarted_member_of_many_groups_does_not_name_their_feeds_again() {
    let (manager, home) = (node().await, tempfile::tempdir().unwrap());
    let start = async || on_loopback(Node::builder(home.path())).start().await.unwrap();
    let (member, mut groups) = (start().await, Vec::new());
    for number in 0..20 {
        let group = manager.create_group(&number.to_string()).await.unwrap();
        let invite = manager.invite(group, Duration::from_secs(60)).await.unwrap();
        soon(member.join(invite, &number.to_string())).await.unwrap();
        if number % 2 == 0 {
            member.append(group, "hello").await.unwrap();
        }
        soon(member.sync(group).replicas(1)).await.unwrap();
        groups.push(group);
    }
    member.shutdown().await;

    let member = start().await;
    soon(member.sync(groups[0])).await.unwrap();
    let Metrics { bytes_sent, bytes_received, .. } = member.metrics();
    // Offering the 80 feeds would take 20 kB, both ways together.
    assert!(bytes_sent + bytes_received < 4000, "{bytes_sent} B sent and {bytes_received} B received");
    let length = manager.append(groups[1], "still live").await.unwrap();
    eventually(async || member.feed(groups[1]).await.unwrap().held == length).await;
}
