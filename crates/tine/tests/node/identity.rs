//! Identities, case by case. Each test is a history that users can meet.

use std::{ops::Range, time::Duration};

use futures::TryStreamExt;
use tine::*;

use crate::fixture::*;

const HOUR: Duration = Duration::from_secs(3600);

/// A laptop that manages an identity, and a phone that has joined it and written five entries.
pub struct Owner {
    pub laptop: Node,
    pub phone: Node,
    pub id: FeedId,
    pub feed: FeedId,
    pub words: String,
}

impl Owner {
    pub async fn new() -> Self {
        let (laptop, phone) = (node().await, node().await);
        let me = laptop.create_identity("me").await.unwrap();
        let feed = soon(phone.join(laptop.invite(me.id, HOUR).await.unwrap(), "phone")).await.unwrap();
        phone.append_batch(feed, numbered("good", 0..5)).await.unwrap();
        soon(laptop.sync(me.id).length(5)).await.unwrap();
        Self { laptop, phone, id: me.id, feed, words: me.recovery.to_string() }
    }

    pub async fn follow(&self, node: &Node) -> Follow {
        node.follow(self.laptop.link(self.id).await.unwrap())
    }

    pub async fn follower(&self) -> Node {
        let follower = node().await;
        self.follow(&follower).await.await.unwrap();
        soon(follower.sync(self.id)).await.unwrap();
        follower
    }

    /// A thief with the phone's key, who has written `shared` of its entries again and then others up to `length`.
    pub async fn forger(&self, shared: u64, length: u64) -> Node {
        let thief = double(&self.phone, self.feed).await;
        thief.append_batch(self.feed, numbered("good", 0..shared)).await.unwrap();
        thief.append_batch(self.feed, numbered("bad", shared..length)).await.unwrap();
        thief
    }

    /// A node that has the thief's branch, and does not know the identity yet.
    async fn misled(&self, thief: &Node) -> Node {
        let follower = node().await;
        follower.follow(thief.link(self.feed).await.unwrap()).await.unwrap();
        soon(follower.sync(self.feed)).await.unwrap();
        thief.shutdown().await;
        follower
    }

    pub async fn reads(&self, node: &Node) -> Batch {
        read_all(node.read(self.id, ..)).await
    }
}

pub async fn await_pin(node: &Node, id: FeedId, length: u64) {
    let is_pinned = |it: IdentityStatus| it.feeds.iter().any(|member| member.pinned == Some(length));
    eventually(async || node.identity(id).is_ok_and(is_pinned)).await;
}

async fn take(subscription: &mut Subscription, count: usize) -> Batch {
    let mut entries = Vec::new();
    while entries.len() < count {
        entries.push(soon(subscription.next()).await.unwrap().unwrap().data);
    }
    Batch::from_entries(entries).unwrap()
}

async fn next_disowned(subscription: &mut Subscription) -> Range<u64> {
    match soon(subscription.next()).await.unwrap() {
        Err(Error::Disowned { entries, .. }) => entries,
        other => panic!("{other:?}"),
    }
}

fn is_owned(proof: Proof) -> bool {
    match Proof::from_json(&proof.to_json()).unwrap().claim() {
        Claim::Identity { owned, .. } => owned,
        other => panic!("{other:?}"),
    }
}

#[tokio::test]
async fn one_link_gives_all_devices_and_those_added_later() {
    let owner = Owner::new().await;
    let follower = owner.follower().await;
    let (mut all, mut live) =
        (follower.subscribe(Cursor::default()), follower.read(owner.id, ..).live().tail(1));
    assert_eq!(take(&mut all, 5).await, numbered("good", 0..5));
    assert_eq!(soon(live.next()).await.unwrap().unwrap().data, "good 4");

    let later = owner.laptop.create_in(owner.id, "laptop").await.unwrap();
    owner.laptop.append(owner.id, "from the laptop").await.unwrap();
    for entry in [soon(all.next()).await, soon(live.next()).await] {
        let entry = entry.unwrap().unwrap();
        assert_eq!((entry.feed, &entry.data[..]), (later, &b"from the laptop"[..]));
    }
    let status = follower.feed(owner.id).await.unwrap();
    assert_eq!((status.length, status.held, status.identity.unwrap().feeds), (6, 6, 2));
    assert!(matches!(follower.append(owner.id, "no").await, Err(Error::NoOwnFeed { is_revoked: false, .. })));
    assert!(matches!(follower.revoke(owner.id, later, None).await, Err(Error::NotManager(_))));
}

#[tokio::test]
async fn a_bare_id_turns_out_to_be_an_identity_in_every_mode() {
    let owner = Owner::new().await;
    for (mode, held) in [(Mode::Full, 5), (Mode::Sparse, 0), (Mode::Witness, 0)] {
        let follower = node().await;
        follower.follow(owner.id).mode(mode).await.unwrap();
        join(&follower, &owner.laptop).await;
        let status = soon(follower.sync(owner.id)).await.unwrap();
        assert_eq!((status.mode, status.length, status.held), (mode, 5, held));
    }
}

#[tokio::test]
async fn a_revoked_device_goes_on_writing() {
    let owner = Owner::new().await;
    let follower = owner.follower().await;
    assert_eq!(owner.laptop.revoke(owner.id, owner.feed, None).await.unwrap(), 5);
    await_pin(&follower, owner.id, 5).await;
    join(&follower, &owner.phone).await;
    owner.phone.append_batch(owner.feed, numbered("bad", 5..8)).await.unwrap();
    eventually(async || follower.feed(owner.feed).await.unwrap().length == 8).await;

    assert_eq!(soon(follower.sync(owner.id)).await.unwrap().length, 5);
    assert_eq!(owner.reads(&follower).await, numbered("good", 0..5));
    assert_eq!(follower.feed(owner.feed).await.unwrap().held, 5, "what is disowned is not fetched unasked");
    assert_eq!(read_all(follower.read(owner.feed, 5..)).await, numbered("bad", 5..8));
    assert!(is_owned(follower.prove_identity(owner.id, owner.feed, 4).await.unwrap()));
    assert!(!is_owned(follower.prove_identity(owner.id, owner.feed, 5).await.unwrap()));
    assert!(follower.prove_disowned(owner.id, owner.feed, 4).await.is_err());
}

#[tokio::test]
async fn a_revoked_device_forks_below_its_pin() {
    let owner = Owner::new().await;
    owner.laptop.revoke(owner.id, owner.feed, None).await.unwrap();
    let (follower, thief) = (owner.follower().await, owner.forger(1, 9).await);
    join(&follower, &thief).await;
    eventually(async || follower.fork(owner.feed).await.is_ok()).await;
    soon(follower.sync(owner.id)).await.unwrap();
    assert_eq!(owner.reads(&follower).await, numbered("good", 0..5));
    assert_eq!(follower.fork(owner.feed).await.unwrap().part_of[0].pinned, Some(5));
}

#[tokio::test]
async fn a_revoked_device_is_heard_from_before_the_roster() {
    let owner = Owner::new().await;
    let follower = owner.follower().await;
    follower.disconnect(owner.laptop.peer_id()).await.unwrap();
    owner.phone.disconnect(owner.laptop.peer_id()).await.unwrap();
    owner.laptop.go_offline().await.unwrap();
    owner.laptop.revoke(owner.id, owner.feed, None).await.unwrap();
    owner.phone.append_batch(owner.feed, numbered("bad", 5..8)).await.unwrap();
    join(&follower, &owner.phone).await;
    let (mut subscription, mut events) =
        (follower.subscribe_to([owner.id], Cursor::default()), follower.events());
    take(&mut subscription, 8).await;

    owner.laptop.go_online().await.unwrap();
    join(&owner.laptop, &follower).await;
    assert_eq!(next_disowned(&mut subscription).await, 5..8);
    assert_eq!(subscription.cursor().get(owner.feed), 5);
    while !matches!(
        soon(events.next()).await,
        Some(Event::Disowned { entries: Range { start: 5, end: 8 }, .. })
    ) {}
    assert_eq!(follower.identity(owner.id).unwrap().feeds[0].disowned, 3);
}

#[tokio::test]
async fn a_follower_past_the_pin_is_told_after_a_restart() {
    let (owner, home) = (Owner::new().await, tempfile::tempdir().unwrap());
    let follower = Node::builder(home.path()).start().await.unwrap();
    owner.follow(&follower).await.await.unwrap();
    let mut subscription = follower.subscribe(Cursor::default());
    take(&mut subscription, 5).await;
    let saved = serde_json::to_string(subscription.cursor()).unwrap();
    owner.laptop.revoke(owner.id, owner.feed, 3).await.unwrap();
    await_pin(&follower, owner.id, 3).await;
    follower.shutdown().await;

    let follower = Node::builder(home.path()).start().await.unwrap();
    assert_eq!(next_disowned(&mut follower.subscribe(serde_json::from_str(&saved).unwrap())).await, 3..5);
    assert_eq!(owner.reads(&follower).await, numbered("good", 0..3));
    assert_eq!(read_all(follower.read(owner.feed, ..)).await, numbered("good", 0..5));
}

#[tokio::test]
async fn entries_that_wait_in_a_readers_buffer_are_not_given_past_a_pin() {
    let owner = Owner::new().await;
    let (mut subscription, mut entries) =
        (owner.laptop.subscribe(Cursor::default()), owner.laptop.read(owner.id, ..));
    take(&mut subscription, 1).await;
    soon(entries.next()).await.unwrap().unwrap();
    owner.laptop.revoke(owner.id, owner.feed, 2).await.unwrap();
    let next = owner.laptop.create_in(owner.id, "next").await.unwrap();
    owner.laptop.append(next, "next 0").await.unwrap();
    assert_eq!(take(&mut subscription, 2).await, Batch::from_entries(["good 1", "next 0"]).unwrap());
    assert_eq!(read_all(entries).await, numbered("good", 1..2));
}

#[tokio::test]
async fn a_follower_on_the_other_branch_gets_the_pinned_one_and_keeps_its_own() {
    let owner = Owner::new().await;
    let follower = owner.misled(&owner.forger(3, 9).await).await;
    let mut subscription = follower.subscribe(Cursor::default());
    take(&mut subscription, 9).await;
    join(&owner.laptop, &follower).await;
    eventually(async || owner.laptop.fork(owner.feed).await.is_ok_and(|fork| fork.located)).await;
    let next = owner.laptop.continue_feed(owner.id, owner.feed, "next").await.unwrap();

    owner.follow(&follower).await.await.unwrap();
    assert_eq!(next_disowned(&mut subscription).await, 3..9);
    assert_eq!(take(&mut subscription, 2).await, numbered("good", 3..5));
    owner.laptop.append(next, "good 5").await.unwrap();
    assert_eq!(take(&mut subscription, 1).await, numbered("good", 5..6));
    soon(follower.sync(owner.id)).await.unwrap();
    assert_eq!(owner.reads(&follower).await, numbered("good", 0..6));
    assert_eq!(read_all(follower.read(owner.feed, 3..)).await, numbered("bad", 3..9));
    assert!(is_owned(follower.prove_identity(owner.id, owner.feed, 3).await.unwrap()));
    assert!(!is_owned(follower.prove_disowned(owner.id, owner.feed, 3).await.unwrap()));
    assert_eq!(follower.forks().await.unwrap().len(), 1, "the proof stays");
    assert!(follower.check().await.unwrap().problems.is_empty());
    assert_eq!(follower.feeds().await.unwrap().len(), 4, "the second record is no feed of its own");

    // It passes the pinned branch on, by the network and in a bundle.
    owner.laptop.shutdown().await;
    owner.phone.shutdown().await;
    let (online, offline) = (node().await, node().await);
    online.follow(follower.link(owner.id).await.unwrap()).await.unwrap();
    soon(online.sync(owner.id)).await.unwrap();
    let bundle: Vec<Bytes> = follower.export(&[owner.id], ..).unwrap().try_collect().await.unwrap();
    assert!(offline.import(&bundle.concat()[..]).await.unwrap().iter().all(|feed| feed.problem.is_none()));
    for node in [online, offline] {
        assert_eq!(owner.reads(&node).await, numbered("good", 0..6));
    }
}

#[tokio::test]
async fn a_follower_on_a_shorter_branch_is_given_nothing_of_it() {
    let owner = Owner::new().await;
    owner.laptop.revoke(owner.id, owner.feed, None).await.unwrap();
    let follower = owner.misled(&owner.forger(1, 3).await).await;
    owner.follow(&follower).await.await.unwrap();
    await_pin(&follower, owner.id, 5).await;
    assert_eq!(owner.reads(&follower).await, numbered("good", 0..5));
}

#[tokio::test]
async fn a_sparse_follower_reads_the_pinned_branch_on_demand() {
    let owner = Owner::new().await;
    owner.laptop.revoke(owner.id, owner.feed, 4).await.unwrap();
    for follower in [node().await, owner.misled(&owner.forger(2, 7).await).await] {
        owner.follow(&follower).await.mode(Mode::Sparse).await.unwrap();
        assert_eq!(read_all(follower.read(owner.id, 3..)).await, numbered("good", 3..4));
        assert_eq!(follower.feed(owner.id).await.unwrap().held, 1);
    }
}

#[tokio::test]
async fn a_witness_learns_of_a_pin_and_holds_no_entries() {
    let (owner, witness) = (Owner::new().await, node().await);
    owner.follow(&witness).await.mode(Mode::Witness).await.unwrap();
    owner.laptop.revoke(owner.id, owner.feed, 4).await.unwrap();
    let status = soon(witness.sync(owner.id)).await.unwrap();
    assert_eq!((status.length, status.held), (4, 0));
    assert!(matches!(soon(witness.read(owner.id, ..).next()).await, Some(Err(Error::Witness(_)))));
}

#[tokio::test]
async fn a_follower_under_a_quorum_waits_for_the_roster_to_be_cosigned() {
    let (owner, follower) = (Owner::new().await, node().await);
    let witness = on_loopback(Node::in_memory()).cosign(true).start().await.unwrap();
    owner.laptop.revoke(owner.id, owner.feed, 4).await.unwrap();
    owner.follow(&follower).await.quorum(Quorum::new([witness.peer_id()], 1).unwrap()).await.unwrap();
    let early = follower.sync(owner.id).timeout(Duration::from_millis(300)).await;
    assert!(matches!(early, Err(Error::Timeout { .. })), "{early:?}");
    assert_eq!(follower.identity(owner.id).unwrap().state, IdentityState::Pending);

    owner.follow(&witness).await.mode(Mode::Witness).await.unwrap();
    soon(follower.sync(owner.id)).await.unwrap();
    assert_eq!(owner.reads(&follower).await, numbered("good", 0..4));
}

#[tokio::test]
async fn a_pin_at_0_disowns_everything() {
    let owner = Owner::new().await;
    let mut subscription = owner.follower().await.subscribe(Cursor::default());
    take(&mut subscription, 5).await;
    assert!(matches!(
        owner.laptop.revoke(owner.id, owner.feed, 6).await,
        Err(Error::PinTooLong { length: 5, .. })
    ));
    owner.laptop.revoke(owner.id, owner.feed, 0).await.unwrap();
    assert_eq!(next_disowned(&mut subscription).await, 0..5);
    assert_eq!(owner.follower().await.feed(owner.feed).await.unwrap().held, 0);
}

#[tokio::test]
async fn a_pin_that_nobody_online_can_serve_holds_up_no_other_feed() {
    let owner = Owner::new().await;
    owner.laptop.revoke(owner.id, owner.feed, None).await.unwrap();
    owner.phone.go_offline().await.unwrap();
    owner.laptop.force_clear(owner.feed, 2..).await.unwrap();
    let next = owner.laptop.create_in(owner.id, "next").await.unwrap();
    owner.laptop.append(next, "good 2").await.unwrap();

    let follower = node().await;
    owner.follow(&follower).await.await.unwrap();
    eventually(async || follower.feed(owner.id).await.unwrap().held == 3).await;
    let error = follower.sync(owner.id).timeout(Duration::from_secs(1)).await.unwrap_err();
    assert!(error.to_string().contains("entry 2 of the pinned branch"), "{error}");
    let mut entries = follower.read(owner.id, ..).timeout(Duration::from_millis(100));
    for index in 0..3 {
        assert_eq!(entries.next().await.unwrap().unwrap().data, format!("good {index}"));
    }
    assert!(matches!(entries.next().await, Some(Err(Error::Unavailable { index: 2, .. }))));

    owner.phone.go_online().await.unwrap();
    join(&owner.phone, &follower).await;
    assert_eq!(soon(follower.sync(owner.id)).await.unwrap().held, 6);
}

#[tokio::test]
async fn one_feed_in_two_identities() {
    let owner = Owner::new().await;
    let work = owner.phone.create_identity("work").await.unwrap();
    owner.phone.add_to(work.id, owner.feed).await.unwrap();
    let follower = owner.follower().await;
    follower.follow(work.link).await.unwrap();
    owner.laptop.revoke(owner.id, owner.feed, 2).await.unwrap();
    owner.phone.append(work.id, "good 5").await.unwrap();
    for id in [owner.id, work.id] {
        soon(follower.sync(id)).await.unwrap();
    }
    assert_eq!(owner.reads(&follower).await, numbered("good", 0..2));
    assert_eq!(read_all(follower.read(work.id, ..)).await, numbered("good", 0..6));

    follower.purge(owner.id).await.unwrap();
    assert_eq!(read_all(follower.read(work.id, ..)).await, numbered("good", 0..6));
    follower.purge(work.id).await.unwrap();
    assert!(follower.feeds().await.unwrap().is_empty());
}

#[tokio::test]
async fn a_feed_that_is_also_followed_by_itself_outlasts_the_identity() {
    let owner = Owner::new().await;
    let follower = owner.follower().await;
    assert!(matches!(follower.purge(owner.feed).await, Err(Error::PartOf { .. })));
    follower.follow(owner.feed).name("phone").tail(1).await.unwrap();
    assert_eq!(
        follower.feed(owner.feed).await.unwrap().mode,
        Mode::Full,
        "the identity still wants all of it"
    );

    follower.unfollow(owner.id).await.unwrap();
    owner.phone.append_batch(owner.feed, numbered("good", 5..8)).await.unwrap();
    assert_eq!(soon(follower.sync(owner.feed).length(8)).await.unwrap().mode, Mode::Sparse);
    follower.purge(owner.id).await.unwrap();
    let left: Vec<FeedId> = follower.feeds().await.unwrap().iter().map(|feed| feed.id).collect();
    assert_eq!(left, [owner.feed]);
    assert!(matches!(owner.laptop.unfollow(owner.id).await, Err(Error::Manager(_))));
}

#[tokio::test]
async fn a_feed_that_has_already_forked_is_brought_in() {
    let author = node().await;
    let feed = author.create("old").await.unwrap();
    let other = double(&author, feed).await;
    author.append_batch(feed, numbered("good", 0..3)).await.unwrap();
    other.append(feed, "bad").await.unwrap();
    join(&author, &other).await;
    eventually(async || other.fork(feed).await.is_ok() && author.fork(feed).await.is_ok()).await;

    let me = author.create_identity("me").await.unwrap();
    author.continue_feed(me.id, feed, "new").await.unwrap();
    author.append(me.id, "good 3").await.unwrap();
    other.follow(me.link).await.unwrap();
    soon(other.sync(me.id)).await.unwrap();
    assert_eq!(read_all(other.read(me.id, ..)).await, numbered("good", 0..4));
}

#[tokio::test]
async fn members_share_one_quota_and_a_revocation_gets_past_it() {
    let owner = Owner::new().await;
    for name in ["a", "b", "c"] {
        let feed = owner.laptop.create_in(owner.id, name).await.unwrap();
        owner.laptop.append_batch(feed, Batch::from_entries([[0; 100]; 10]).unwrap()).await.unwrap();
    }
    let follower = on_loopback(Node::in_memory()).feed_quota(1500).store_quota(1).start().await.unwrap();
    owner.follow(&follower).await.await.unwrap();
    owner.laptop.revoke(owner.id, owner.feed, 4).await.unwrap();
    await_pin(&follower, owner.id, 4).await;

    let follower = on_loopback(Node::in_memory()).feed_quota(1500).start().await.unwrap();
    owner.follow(&follower).await.await.unwrap();
    assert!(matches!(soon(follower.sync(owner.id)).await, Err(Error::Quota { .. })));
    let status = follower.feed(owner.id).await.unwrap();
    assert!((1400..=1500).contains(&status.bytes) && status.paused.is_some(), "{status:?}");
    follower.follow(owner.id).quota(5000).await.unwrap();
    assert_eq!(soon(follower.sync(owner.id)).await.unwrap().held, 34);
}

#[tokio::test]
async fn an_invite_that_is_used_expired_or_withdrawn_says_so() {
    let Owner { laptop, id, .. } = Owner::new().await;
    let invite =
        async |lifetime| laptop.invite(id, lifetime).await.unwrap().to_string().parse::<Invite>().unwrap();
    let (used, expired, withdrawn) = (invite(HOUR).await, invite(Duration::ZERO).await, invite(HOUR).await);
    let first = node().await;
    let feed = soon(first.join(used.clone(), "first")).await.unwrap();
    assert_eq!(soon(first.join(used.clone(), "first")).await.unwrap(), feed, "it can be repeated");
    assert_eq!(laptop.withdraw(id, None).await.unwrap(), 1);

    let late = node().await;
    let cases =
        [(&used, InviteFault::Used), (&expired, InviteFault::Expired), (&withdrawn, InviteFault::Withdrawn)];
    for (invite, expected) in cases {
        let outcome = soon(late.join(invite.clone(), "late")).await;
        assert!(matches!(outcome, Err(Error::Invite(fault)) if fault == expected), "{outcome:?}");
        assert!(late.feeds().await.unwrap().is_empty(), "nothing is left behind");
    }
    laptop.revoke(id, feed, None).await.unwrap();
    assert!(matches!(soon(first.join_with(used, feed)).await, Err(Error::Invite(InviteFault::Used))));
}

#[tokio::test]
async fn of_devices_that_race_for_one_invite_one_joins() {
    let Owner { laptop, id, .. } = Owner::new().await;
    let invite = laptop.invite(id, HOUR).await.unwrap();
    let racers = (0..4).map(async |_| soon(node().await.join(invite.clone(), "racer")).await);
    assert_eq!(futures::future::join_all(racers).await.iter().filter(|it| it.is_ok()).count(), 1);
    assert_eq!(laptop.identity(id).unwrap().feeds.len(), 2);
}
