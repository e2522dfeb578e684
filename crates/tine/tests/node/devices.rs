//! A group shuts out the devices that their identities have revoked, and no others.

use std::time::Duration;

use tine::*;

use crate::{fixture::*, group::*, managing::*};

const HOUR: Duration = Duration::from_secs(3600);

fn is_shut_out(member: FeedId, at: &Person) -> bool {
    let feeds = at.node.identity(at.group).unwrap().feeds;
    feeds.iter().any(|it| it.id == member && (it.revoked || it.pinned.is_some()))
}

/// Gives `to` the root and the roster of an identity or a group, and nothing else.
async fn carry_roster(from: &Node, to: &Node, identity: FeedId) {
    carry(from, to, &[from.identity(identity).unwrap().roster.unwrap()]).await;
}

async fn founder_on(node: Node) -> Person {
    let group = node.create_group("club").await.unwrap();
    Person { feed: node.identity(group).unwrap().feeds[0].id, node, group }
}

#[tokio::test]
async fn a_device_with_two_feeds_names_its_identity_and_is_shut_out_with_it() {
    let ((laptop, me, _), phone, ann) = (laptop().await, node().await, Person::founder().await);
    let feeds = [
        add_device(&laptop, me.id, &phone, "posts").await,
        add_device(&laptop, me.id, &phone, "photos").await,
    ];
    let phone = ann.admit(phone).await;
    for feed in feeds {
        laptop.revoke(me.id, feed, None).await.unwrap();
    }
    join(&ann.node, &laptop).await;
    ann.await_removal_of(&phone).await;
}

#[tokio::test]
async fn a_manager_whose_device_is_revoked_is_not_heard_and_is_told() {
    let ((laptop, me, _), phone) = (laptop().await, node().await);
    let device = add_device(&laptop, me.id, &phone, "phone").await;
    let phone = founder_on(phone).await;
    let bob = phone.admit(node().await).await;
    phone.node.go_offline().await.unwrap();
    laptop.revoke(me.id, device, None).await.unwrap();
    join(&bob.node, &laptop).await;
    eventually(async || bob.node.identity(bob.group).unwrap().feeds[0].revoked).await;

    phone.say("from the thief").await;
    carry(&phone.node, &bob.node, &[phone.feed]).await;
    assert_eq!(bob.reads().await, [""; 0]);
    phone.node.go_online().await.unwrap();
    eventually(async || phone.node.identity(bob.group).unwrap().feeds[0].revoked).await;
    assert!(matches!(
        phone.node.append(bob.group, "more").await,
        Err(Error::NoOwnFeed { is_revoked: true, .. })
    ));
    assert!(matches!(
        phone.node.invite(bob.group, HOUR).await,
        Err(Error::NoOwnFeed { is_revoked: true, .. })
    ));
}

#[tokio::test]
async fn a_routine_change_of_key_costs_no_group_and_no_bookmark() {
    let (laptop, me, feed) = laptop().await;
    let ann = founder_on(laptop).await;
    let bob = ann.admit(node().await).await;
    ann.node.append_if(me.id, numbered("line", 0..2)).bookmark("log", None, "2").await.unwrap();
    let next = ann.node.continue_feed(me.id, feed, "next").await.unwrap();
    soon(bob.node.sync(bob.group)).await.unwrap();

    bob.say("still there?").await;
    ann.hear(&bob).await;
    assert_eq!(ann.reads().await, ["still there?"]);
    assert_eq!(ann.node.bookmarks(me.id).unwrap().bookmarks["log"].value, "2");
    ann.node.append_if(me.id, numbered("line", 2..3)).bookmark("log", Some("2"), "3").await.unwrap();
    assert_eq!(read_all(ann.node.read(next, ..)).await, numbered("line", 2..3));
}

#[tokio::test]
async fn a_revocation_that_is_undone_still_costs_the_device_its_groups() {
    let ((laptop, me, _), phone, ann) = (laptop().await, node().await, Person::founder().await);
    let device = add_device(&laptop, me.id, &phone, "phone").await;
    let phone = ann.admit(phone).await;
    eventually(async || ann.node.identity(ann.group).unwrap().feeds[1].identity.is_some()).await;
    ann.node.go_offline().await.unwrap();
    laptop.revoke(me.id, device, None).await.unwrap();
    soon(phone.node.join_with(laptop.invite(me.id, HOUR).await.unwrap(), device)).await.unwrap();

    // Ann never sees the pin.
    ann.node.go_online().await.unwrap();
    ann.await_removal_of(&phone).await;
    phone.await_removal_of(&phone).await;
    assert!(matches!(phone.node.append(ann.group, "back?").await, Err(Error::NotInGroup(_))));
    let again = ann.admit(phone.node).await;
    again.say("back").await;
    ann.hear(&again).await;
    assert_eq!(ann.reads().await, ["back"]);
}

#[tokio::test]
async fn a_device_that_is_back_is_not_judged_by_the_roster_that_revoked_it() {
    let ((laptop, me, _), phone, ann) = (laptop().await, node().await, Person::founder().await);
    let device = add_device(&laptop, me.id, &phone, "phone").await;
    ann.admit(laptop.clone()).await;
    let cy = ann.admit(node().await).await;
    laptop.revoke(me.id, device, None).await.unwrap();
    soon(cy.node.sync(cy.group)).await.unwrap();
    cy.node.go_offline().await.unwrap();
    carry_roster(&laptop, &cy.node, me.id).await;
    soon(phone.join_with(laptop.invite(me.id, HOUR).await.unwrap(), device)).await.unwrap();
    let phone = ann.admit(phone).await;

    carry_roster(&ann.node, &cy.node, ann.group).await;
    assert!(!is_shut_out(phone.feed, &cy));
    carry_roster(&laptop, &cy.node, me.id).await;
    assert_eq!(cy.node.identity(cy.group).unwrap().feeds[3].identity, Some(me.id));
}

#[tokio::test]
async fn a_manager_that_is_back_ends_the_doubt_about_its_members() {
    let ((laptop, me, _), phone) = (laptop().await, node().await);
    let device = add_device(&laptop, me.id, &phone, "phone").await;
    let ann = founder_on(phone).await;
    let bob = ann.admit(node().await).await;
    soon(bob.node.sync(bob.group)).await.unwrap();
    bob.node.go_offline().await.unwrap();
    let cy = ann.admit(node().await).await;
    laptop.revoke(me.id, device, None).await.unwrap();
    carry_roster(&laptop, &bob.node, me.id).await;
    carry_roster(&ann.node, &bob.node, ann.group).await;
    assert!(is_shut_out(cy.feed, &bob));
    bob.say("in doubt").await;

    add_device(&laptop, me.id, &ann.node, "found again").await;
    ann.node.continue_feed(ann.group, ann.feed, "Ann").await.unwrap();
    bob.node.go_online().await.unwrap();
    eventually(async || !is_shut_out(cy.feed, &bob)).await;
    let index = bob.say("to all").await - 1;
    cy.hear(&bob).await;
    assert_eq!(texts(cy.node.read(bob.feed, index..)).await, ["to all"]);
}

#[tokio::test]
async fn a_device_that_a_recovery_has_lost_is_shut_out_once_nothing_more_is_taken_up() {
    let ((laptop, me, feed), phone, ann) = (laptop().await, node().await, Person::founder().await);
    let (id, mirror, heir) = (me.id, node().await, node().await);
    mirror.follow(me.link).await.unwrap();
    soon(mirror.sync(id)).await.unwrap();
    mirror.block(laptop.peer_id()).await.unwrap();
    join(&heir, &mirror).await;
    soon(heir.recover_identity(me.recovery, "me")).await.unwrap();
    mirror.shutdown().await;
    heir.go_offline().await.unwrap();
    add_device(&laptop, id, &phone, "phone").await;
    let phone = ann.admit(phone).await;
    soon(ann.node.sync(ann.group)).await.unwrap();
    ann.node.go_offline().await.unwrap();

    carry(&heir, &ann.node, &[id]).await;
    assert!(!is_shut_out(phone.feed, &ann));
    heir.revoke(id, feed, None).await.unwrap();
    carry(&heir, &ann.node, &[id]).await;
    assert!(is_shut_out(phone.feed, &ann));
}

#[tokio::test]
async fn taking_an_earlier_key_back_is_no_return_from_a_revocation() {
    let ((laptop, me, first), ann) = (laptop().await, Person::founder().await);
    let laptop = ann.admit(laptop).await;
    let second = laptop.node.continue_feed(me.id, first, "second").await.unwrap();
    laptop.node.continue_feed(me.id, second, "third").await.unwrap();
    for feed in [second, first] {
        laptop.node.add_to(me.id, feed).await.unwrap();
        assert!(!is_shut_out(laptop.feed, &laptop));
    }
}

#[tokio::test]
async fn a_quota_or_a_quorum_on_the_roster_itself_holds_up_no_revocation() {
    let ((laptop, me, _), phone, ann) = (laptop().await, node().await, Person::founder().await);
    let device = add_device(&laptop, me.id, &phone, "phone").await;
    let phone = ann.admit(phone).await;
    let (roster, quorum) =
        (laptop.identity(me.id).unwrap().roster.unwrap(), Quorum::new([node().await.peer_id()], 1));
    ann.node.follow(roster).quota(1).quorum(quorum.unwrap()).await.unwrap();
    laptop.revoke(me.id, device, None).await.unwrap();
    ann.await_removal_of(&phone).await;
}

#[tokio::test]
async fn a_device_that_has_purged_its_identity_joins_only_if_told_to_name_none() {
    let ((laptop, me, _), phone, ann) = (laptop().await, node().await, Person::founder().await);
    add_device(&laptop, me.id, &phone, "phone").await;
    phone.purge(me.id).await.unwrap();
    let invite = ann.node.invite(ann.group, HOUR).await.unwrap();
    assert!(
        matches!(phone.join(invite.clone(), "club").await, Err(Error::ForgottenIdentity(id)) if id == me.id)
    );
    soon(phone.join(invite, "club").identity(None)).await.unwrap();
}

#[tokio::test]
async fn the_pins_of_a_revoked_manager_add_no_words_until_it_is_back() {
    let ((laptop, me, _), phone) = (laptop().await, node().await);
    let device = add_device(&laptop, me.id, &phone, "phone").await;
    let ann = founder_on(phone).await;
    let bob = ann.admit(node().await).await;
    ann.say("honest").await;
    bob.hear(&ann).await;
    soon(bob.node.sync(bob.group)).await.unwrap();
    for node in [&bob.node, &laptop] {
        node.go_offline().await.unwrap();
    }
    laptop.revoke(me.id, device, None).await.unwrap();
    carry_roster(&laptop, &bob.node, me.id).await;

    ann.say("by the thief").await;
    let eve = ann.admit(node().await).await;
    eve.say("by its guest").await;
    ann.hear(&eve).await;
    ann.node.revoke(ann.group, eve.feed, None).await.unwrap();
    let stolen = ann.node.continue_feed(ann.group, ann.feed, "Ann").await.unwrap();
    carry(&ann.node, &bob.node, &[ann.group]).await;
    assert_eq!(bob.reads().await, ["honest"]);

    laptop.go_online().await.unwrap();
    add_device(&laptop, me.id, &ann.node, "found again").await;
    ann.node.continue_feed(ann.group, stolen, "Ann").await.unwrap();
    bob.node.go_online().await.unwrap();
    eventually(async || bob.reads_as_far_as_it_can().await.0 == ann.reads().await).await;
}

#[tokio::test]
async fn the_newest_change_of_a_key_stands_for_the_device() {
    let ((laptop, me, first), ann) = (laptop().await, Person::founder().await);
    let laptop = ann.admit(laptop).await;
    let second = laptop.node.continue_feed(me.id, first, "second").await.unwrap();
    laptop.node.add_to(me.id, first).await.unwrap();
    laptop.node.revoke(me.id, second, None).await.unwrap();
    laptop.node.continue_feed(me.id, first, "third").await.unwrap();
    assert!(!is_shut_out(laptop.feed, &laptop));
}

#[tokio::test]
async fn a_used_invite_does_not_pretend_to_name_an_identity() {
    let ((laptop, me, _), ann) = (laptop().await, Person::founder().await);
    let invite = ann.node.invite(ann.group, HOUR).await.unwrap();
    soon(laptop.join(invite.clone(), "club").identity(None)).await.unwrap();
    assert!(matches!(soon(laptop.join(invite, "club").identity(me.id)).await, Err(Error::Invite(_))));
}

#[tokio::test]
async fn a_bundle_of_a_group_makes_nobody_follow_the_identity_of_a_removed_device() {
    let ((laptop, me, _), ann) = (laptop().await, Person::founder().await);
    let (laptop, cy) = (ann.admit(laptop).await, ann.admit(node().await).await);
    soon(cy.node.sync(cy.group)).await.unwrap();
    cy.node.go_offline().await.unwrap();
    cy.say("in the bundle").await;
    ann.node.revoke(ann.group, laptop.feed, None).await.unwrap();

    carry(&cy.node, &ann.node, &[ann.group]).await;
    assert_eq!(ann.reads().await, ["in the bundle"]);
    assert!(matches!(ann.node.feed(me.id).await, Err(Error::UnknownFeed(_))));
}

#[tokio::test]
async fn a_manager_that_is_back_passes_on_the_last_key_that_it_has() {
    let ((laptop, me, _), phone) = (laptop().await, node().await);
    let device = add_device(&laptop, me.id, &phone, "phone").await;
    let group = phone.create_group("club").history().await.unwrap();
    let ann = Person { feed: phone.identity(group).unwrap().feeds[0].id, node: phone, group };
    let bob = ann.admit(node().await).await;
    bob.say("before").await;
    laptop.revoke(me.id, device, None).await.unwrap();
    eventually(async || is_shut_out(ann.feed, &bob)).await;
    bob.say("without Ann").await;
    ann.hear(&bob).await;
    bob.node.shutdown().await;

    add_device(&laptop, me.id, &ann.node, "found again").await;
    ann.node.continue_feed(group, ann.feed, "Ann").await.unwrap();
    let cy = ann.admit(node().await).await;
    eventually(async || cy.reads_as_far_as_it_can().await.0 == ["before"]).await;
}

#[tokio::test]
async fn a_device_whose_joining_of_an_identity_was_cut_short_joins_no_group_in_silence() {
    let ((laptop, me, _), ann) = (laptop().await, Person::founder().await);
    let invite = laptop.invite(me.id, HOUR).await.unwrap();
    laptop.go_offline().await.unwrap();
    for has_feed in [false, true] {
        let (phone, invite) = (node().await, invite.clone());
        let joining = if has_feed {
            phone.join_with(invite, phone.create("mine").await.unwrap())
        } else {
            phone.join(invite, "phone")
        };
        assert!(joining.timeout(Duration::from_millis(300)).await.is_err());
        let joined = phone.join(ann.node.invite(ann.group, HOUR).await.unwrap(), "club").await;
        assert!(matches!(joined, Err(Error::ForgottenIdentity(_))));
    }
}

#[tokio::test]
async fn a_feed_remembers_each_identity_that_has_taken_it_and_none_that_has_refused_it() {
    let ((home, me, _), (office, work, _)) = (laptop().await, laptop().await);
    let (phone, ann) = (node().await, Person::founder().await);
    let feed = add_device(&home, me.id, &phone, "phone").await;
    let withdrawn = office.invite(work.id, HOUR).await.unwrap();
    office.withdraw(work.id, None).await.unwrap();
    assert!(matches!(soon(phone.join_with(withdrawn, feed)).await, Err(Error::Invite(_))));
    phone.create_group("first").await.unwrap();

    soon(phone.join_with(office.invite(work.id, HOUR).await.unwrap(), feed)).await.unwrap();
    phone.purge(work.id).await.unwrap();
    let joined = phone.join(ann.node.invite(ann.group, HOUR).await.unwrap(), "club").await;
    assert!(matches!(joined, Err(Error::ForgottenIdentity(id)) if id == work.id));
}

#[tokio::test]
async fn a_bundle_of_an_identity_is_followed_though_a_group_names_it_already() {
    let ((laptop, me, _), ann) = (laptop().await, Person::founder().await);
    laptop.append_batch(me.id, numbered("line", 0..1)).await.unwrap();
    let laptop = ann.admit(laptop).await;
    soon(ann.node.sync(ann.group)).await.unwrap();
    carry(&laptop.node, &ann.node, &[me.id]).await;
    assert_eq!(read_all(ann.node.read(me.id, ..)).await, numbered("line", 0..1));
}
