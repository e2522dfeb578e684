//! A group's keys and order outlast `clear`, tails and quotas.

use std::time::Duration;

use tine::*;

use crate::{fixture::*, group::*};

const BRIEFLY: Duration = Duration::from_millis(300);

async fn admit_with_tail(manager: &Person, count: u64) -> Person {
    let member = manager.admit(node().await).await;
    member.node.follow(member.group).tail(count).await.unwrap();
    member
}

#[tokio::test]
async fn a_tail_fetches_the_grant_of_its_messages_and_gets_a_tick_only_for_those() {
    let ann = Person::founder().await;
    let bob = admit_with_tail(&ann, 1).await;
    bob.node.go_offline().await.unwrap();
    let indices =
        [ann.say("one").await, ann.say("two").await, ann.say("three").await].map(|length| length - 1);
    bob.node.go_online().await.unwrap();
    soon(bob.node.sync(bob.group)).await.unwrap();
    bob.say("seen").await;
    ann.hear(&bob).await;

    bob.node.go_offline().await.unwrap();
    assert_eq!(texts(bob.node.read(ann.feed, indices[2]..)).await, ["three"]);
    let delivery = ann.node.delivery(ann.group).await.unwrap();
    assert_eq!(indices.map(|index| delivery.members[0].holds(index)), [false, false, true]);
}

#[tokio::test]
async fn a_tail_under_a_quota_drops_old_grants_and_goes_on_reading() {
    let ann = Person::founder().await;
    let bob = admit_with_tail(&ann, 1).await;
    bob.node.follow(bob.group).quota(3000).await.unwrap();
    for round in 0..12 {
        // Each invite that is used changes the readers, and so costs a grant.
        ann.admit(node().await).await.node.shutdown().await;
        let (message, length) = (format!("round {round}"), ann.say(&format!("round {round}")).await);
        soon(bob.node.sync(ann.feed).length(length)).await.unwrap();
        assert_eq!(texts(bob.node.read(ann.feed, length - 1..)).await, [message]);
    }
}

#[tokio::test]
async fn a_cleared_message_costs_only_itself_and_the_reader_is_told() {
    let ann = Person::founder().await;
    ann.say("one").await;
    let cleared = ann.say("two").await;
    ann.say("three").await;
    assert_eq!(ann.node.force_clear(ann.feed, ..cleared).await.unwrap(), 3);
    ann.say("four").await;

    let (mut entries, mut read, mut errors) =
        (ann.node.read(ann.group, ..).timeout(BRIEFLY), Vec::new(), Vec::new());
    while let Some(entry) = soon(entries.next()).await {
        entry.map_or_else(|error| errors.push(error), |entry| read.push(text(&entry)));
    }
    assert_eq!(read, ["three", "four"]);
    assert!(matches!(errors[..], [Error::Unavailable { index: 1, .. }]), "{errors:?}");
}

#[tokio::test]
async fn a_reply_comes_after_a_message_that_its_writer_has_cleared() {
    let ann = Person::founder().await;
    let bob = ann.admit(node().await).await;
    for message in ["one", "two", "question"] {
        ann.say(message).await;
    }
    bob.hear(&ann).await;
    bob.node.clear(ann.feed, ..).await.unwrap();
    bob.say("reply").await;
    ann.hear(&bob).await;
    assert_eq!(ann.reads().await, ["one", "two", "question", "reply"]);
}

#[tokio::test]
async fn a_newcomer_reads_the_history_after_the_manager_has_changed_its_key() {
    let ann = Person::founding(|node| node.create_group("club").history()).await;
    let bob = ann.admit(node().await).await;
    ann.say("by Ann").await;
    bob.hear(&ann).await;
    bob.say("by Bob").await;
    ann.hear(&bob).await;
    bob.node.shutdown().await;
    ann.node.continue_feed(ann.group, ann.feed, "Ann").await.unwrap();

    let cy = ann.admit(node().await).await;
    eventually(async || cy.reads_as_far_as_it_can().await.0 == ["by Ann", "by Bob"]).await;
}

#[tokio::test]
async fn the_manager_passes_on_a_key_that_it_gets_after_a_newcomer_has_joined() {
    let ann = Person::founding(|node| node.create_group("club").history()).await;
    let bob = ann.admit(node().await).await;
    soon(bob.node.sync(bob.group)).await.unwrap();
    bob.node.go_offline().await.unwrap();
    bob.say("late").await;
    let cy = ann.admit(node().await).await;

    carry(&bob.node, &ann.node, &[bob.feed]).await;
    eventually(async || cy.reads_as_far_as_it_can().await.0 == ["late"]).await;
}

#[tokio::test]
async fn a_reply_to_another_branch_earns_no_tick() {
    let ann = Person::founder().await;
    let bob = ann.admit(node().await).await;
    soon(bob.node.sync(bob.group)).await.unwrap();
    let twin = double(&bob.node, bob.feed).await;
    carry(&ann.node, &twin, &[ann.group]).await;
    bob.node.go_offline().await.unwrap();
    let index = bob.say("one branch").await - 1;
    twin.append(bob.feed, "another").await.unwrap();
    carry(&twin, &ann.node, &[bob.feed]).await;
    ann.say("reply").await;

    carry(&ann.node, &bob.node, &[ann.feed, bob.feed]).await;
    assert_eq!(bob.node.feed(bob.feed).await.unwrap().state, FeedState::Forked);
    assert!(!bob.node.delivery(bob.group).await.unwrap().members[0].holds(index));
}

#[tokio::test]
async fn a_live_reader_that_joins_again_gets_the_history_of_its_absence() {
    let ann = Person::founding(|node| node.create_group("club").history()).await;
    let bob = ann.admit(node().await).await;
    let mut live = bob.node.read(bob.group, ..).live();
    ann.say("before").await;
    assert_eq!(soon(live.next()).await.unwrap().unwrap().data, "before");
    ann.node.revoke(ann.group, bob.feed, None).await.unwrap();
    ann.say("meanwhile").await;
    bob.await_removal_of(&bob).await;
    bob.hear(&ann).await;
    assert!(tokio::time::timeout(BRIEFLY, live.next()).await.is_err());

    ann.admit(bob.node.clone()).await;
    assert_eq!(soon(live.next()).await.unwrap().unwrap().data, "meanwhile");
}

#[tokio::test]
async fn a_read_with_a_limit_still_tells_of_the_gap_that_it_has_passed() {
    let ann = Person::founder().await;
    let cleared = ann.say("one").await;
    for message in ["two", "three"] {
        ann.say(message).await;
    }
    ann.node.force_clear(ann.feed, ..cleared).await.unwrap();
    let mut entries = ann.node.read(ann.group, ..).timeout(BRIEFLY).limit(1);
    assert_eq!(soon(entries.next()).await.unwrap().unwrap().data, "two");
    assert!(matches!(soon(entries.next()).await, Some(Err(Error::Unavailable { .. }))));
    assert!(soon(entries.next()).await.is_none());
}
