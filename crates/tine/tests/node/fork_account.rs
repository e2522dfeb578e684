//! What a node says of a fork: who holds what, what each pin keeps, and what to do.

use std::ops::Range;

use tine::{BranchStanding::*, *};

use crate::{
    fixture::*,
    group::Person,
    identity::{Owner, await_pin},
    managing::laptop,
};

async fn await_fork(node: &Node, feed: FeedId, is_ready: impl Fn(&ForkReport) -> bool) -> ForkReport {
    eventually(async || node.fork(feed).await.is_ok_and(|fork| is_ready(&fork))).await;
    node.fork(feed).await.unwrap()
}

async fn await_entries(node: &Node, feed: FeedId) -> ForkReport {
    await_fork(node, feed, |fork| fork.branches.iter().all(|branch| branch.entry.is_some())).await
}

/// The branch whose first differing entry is `text`.
#[track_caller]
fn branch<'a>(fork: &'a ForkReport, text: &str) -> &'a BranchReport {
    let has_it = |branch: &&BranchReport| branch.entry.as_ref().is_some_and(|entry| entry.0 == text);
    fork.branches.iter().find(has_it).unwrap_or_else(|| panic!("no branch has {text:?}: {fork:#?}"))
}

fn commands(fork: &ForkReport) -> Vec<&str> {
    fork.advice.iter().flat_map(|step| &step.commands).map(String::as_str).collect()
}

/// Two devices with one key, and the feed that they both write.
async fn twins() -> (Node, Node, FeedId) {
    let author = node().await;
    let feed = author.create("news").await.unwrap();
    let twin = double(&author, feed).await;
    (author, twin, feed)
}

/// Writes each story's entries in turn.
async fn write(node: &Node, feed: FeedId, stories: &[(&str, Range<u64>)]) {
    for (story, indices) in stories {
        node.append_batch(feed, numbered(story, indices.clone())).await.unwrap();
    }
}

#[tokio::test]
async fn a_manager_reads_both_messages_of_a_forked_member_and_is_told_to_remove_it() {
    let ann = Person::founder().await;
    let bob = ann.admit(node().await).await;
    bob.say("hello").await;
    ann.hear(&bob).await;
    let twin = double(&bob.node, bob.feed).await;
    carry(&bob.node, &twin, &[bob.group]).await;
    twin.force_unlock(bob.feed).await.unwrap();
    bob.say("yes").await;
    ann.hear(&bob).await;
    twin.append(bob.feed, "no").await.unwrap();
    join(&twin, &ann.node).await;

    let fork = await_entries(&ann.node, bob.feed).await;
    assert!(branch(&fork, "yes").held && !branch(&fork, "no").held);
    assert!(fork.branches.iter().all(|branch| !branch.encrypted && branch.standing == Disputed));
    let remove = format!("tine group remove club {:.12}", bob.feed);
    assert_eq!(commands(&fork)[..2], [&remove, "tine group invite club"]);
    assert!(!fork.settled);

    let mirror = node().await;
    carry(&ann.node, &mirror, &[ann.group]).await;
    join(&mirror, &ann.node).await;
    let fork = await_entries(&mirror, bob.feed).await;
    assert!(fork.branches.iter().all(|branch| branch.encrypted && branch.differences.is_empty()));
    assert!(!commands(&fork).iter().any(|command| command.contains("remove")));
}

#[tokio::test]
async fn a_copy_or_a_pin_on_a_third_branch_is_not_drawn_under_either_head() {
    for is_x_pinned in [true, false] {
        let (manager, me, feed) = laptop().await;
        let (twin, z) = (double(&manager, feed).await, double(&manager, feed).await);
        let (x, y) = if is_x_pinned { (&manager, &twin) } else { (&twin, &manager) };
        write(x, feed, &[("trunk", 0..2), ("both", 2..5), ("x", 5..8)]).await;
        write(y, feed, &[("trunk", 0..2), ("both", 2..5), ("y", 5..8)]).await;
        write(&z, feed, &[("trunk", 0..2), ("z", 2..8)]).await;
        let [of_x, of_y] = [node().await, node().await];
        carry(x, &of_x, &[feed]).await;
        carry(y, &of_y, &[feed]).await;
        join(&of_x, &z).await;
        await_entries(&of_x, feed).await;
        z.shutdown().await;
        join(&of_y, &of_x).await;

        let fork = await_entries(&of_y, feed).await;
        assert_eq!(branch(&fork, "both 2").digest, x.feed(feed).await.unwrap().digest);
        assert!(fork.branches.iter().all(|branch| !branch.held), "{fork:#?}");
        assert!(fork.holding.contains("neither head") && fork.holding.contains("third branch"));

        manager.revoke(me.id, feed, 8).await.unwrap();
        for directory in root_and_roster(&manager, me.id) {
            carry(&manager, &of_y, &[directory]).await;
        }
        let fork = await_fork(&of_y, feed, |fork| fork.settled).await;
        let standings = ["both 2", "z 2"].map(|text| branch(&fork, text).standing);
        assert_eq!(standings, [if is_x_pinned { Pinned } else { Disowned }, Disowned], "{fork:#?}");
        assert_eq!(fork.pins[0].keeps.contains("third branch"), !is_x_pinned);
    }
}

fn root_and_roster(node: &Node, identity: FeedId) -> [FeedId; 2] {
    [identity, node.identity(identity).unwrap().roster.unwrap()]
}

#[tokio::test]
async fn a_pin_on_the_trunk_disowns_both_branches_in_the_fork_and_in_the_feed() {
    let owner = Owner::new().await;
    let thief = owner.forger(3, 6).await;
    join(&thief, &owner.laptop).await;
    await_entries(&owner.laptop, owner.feed).await;
    owner.laptop.revoke(owner.id, owner.feed, 3).await.unwrap();
    await_pin(&owner.laptop, owner.id, 3).await;

    let fork = owner.laptop.fork(owner.feed).await.unwrap();
    assert_eq!(fork.branches.each_ref().map(|branch| branch.standing), [Disowned; 2]);
    assert!(fork.settled && fork.pins[0].on_trunk && fork.pins[0].length == 3);
    let feed = owner.laptop.feed(owner.feed).await.unwrap();
    assert_eq!((feed.part_of[0].disowned_from, feed.fork_settled), (Some(3), true));
}

#[tokio::test]
async fn a_peer_that_passes_a_proof_on_is_named_apart_from_those_that_hold_a_branch() {
    let (author, thief, feed) = twins().await;
    write(&author, feed, &[("trunk", 0..2), ("good", 2..4)]).await;
    write(&thief, feed, &[("trunk", 0..2), ("bad", 2..5)]).await;
    let honest = node().await;
    carry(&author, &honest, &[feed]).await;
    join(&honest, &thief).await;
    let fork = await_entries(&honest, feed).await;
    assert_eq!((fork.source, &branch(&fork, "bad 2").peers), (Some(thief.peer_id()), &vec![thief.peer_id()]));
    thief.shutdown().await;

    let fresh = node().await;
    fresh.follow(honest.link(feed).await.unwrap()).await.unwrap();
    await_entries(&fresh, feed).await;
    let fork = await_fork(&fresh, feed, |fork| fork.branches.iter().any(|it| !it.peers.is_empty())).await;
    assert_eq!(fork.source, Some(honest.peer_id()));
    assert_eq!(branch(&fork, "good 2").peers, [honest.peer_id()]);
    assert_eq!(branch(&fork, "bad 2").peers, []);
}

#[tokio::test]
async fn what_is_added_to_a_fork_proof_is_no_part_of_its_claim() {
    let (author, twin, feed) = twins().await;
    write(&author, feed, &[("left", 0..3)]).await;
    write(&twin, feed, &[("right", 0..3)]).await;
    let prefix = author.prove_prefix(feed, 2).await.unwrap();
    join(&twin, &author).await;
    await_entries(&author, feed).await;
    let proof = author.fork_proof(feed).unwrap();

    let [mut padded, prefix] =
        [&proof, &prefix].map(|proof| serde_json::from_str::<serde_json::Value>(&proof.to_json()).unwrap());
    for field in ["head", "certificate"] {
        assert!(padded[field].is_null() && !prefix[field].is_null());
        padded[field] = prefix[field].clone();
    }
    padded["head"]["signature"] = "00".into();
    let checked = Proof::from_json(&padded.to_string()).unwrap();
    assert!(matches!(checked.claim(), Claim::Fork { .. }));
    assert_eq!(checked.to_json(), proof.to_json());
}

#[tokio::test]
async fn a_proof_says_that_its_entry_is_disowned_and_which_file_that_attaches() {
    let owner = Owner::new().await;
    let index = owner.phone.attach(owner.feed, "release.tar", &b"the release"[..]).await.unwrap() - 1;
    soon(owner.laptop.sync(owner.id).length(index + 1)).await.unwrap();
    owner.laptop.revoke(owner.id, owner.feed, index).await.unwrap();
    let proof = soon(owner.laptop.prove_disowned(owner.id, owner.feed, index)).await.unwrap();

    let claim = Proof::from_json(&proof.to_json()).unwrap().claim();
    let Claim::Identity { owned: false, entry, .. } = claim else { panic!("{claim:?}") };
    let (file, _) = *entry.attachment.unwrap();
    assert_eq!((file.name.as_str(), file.size), ("release.tar", 11));
    assert_eq!(file.blake3, *blake3::hash(b"the release").as_bytes());
}

#[tokio::test]
async fn a_forked_roster_is_called_by_its_identity_and_is_settled_by_a_recovery() {
    let (laptop, me, _) = laptop().await;
    let [_, roster] = root_and_roster(&laptop, me.id);
    let (thief, follower) = (node().await, node().await);
    carry(&laptop, &thief, &[me.id]).await;
    thief.import_key(&laptop.export_key(roster).await.unwrap(), None).await.unwrap();
    thief.force_unlock(me.id).await.unwrap();
    thief.create_in(me.id, "planted").await.unwrap();
    laptop.create_in(me.id, "tablet").await.unwrap();
    follower.follow(me.link.clone()).name("shop").await.unwrap();
    soon(follower.sync(me.id)).await.unwrap();
    join(&thief, &follower).await;

    let fork = await_fork(&follower, roster, |_| true).await;
    assert_eq!((fork.title.as_str(), fork.settled), ("the roster of identity shop", false));
    thief.shutdown().await;
    let own = await_fork(&laptop, roster, |_| true).await;
    assert_eq!(commands(&own)[0], "tine identity recover words.txt --name me");

    soon(laptop.recover_identity(me.recovery.to_string().parse().unwrap(), "me")).await.unwrap();
    let fork = await_fork(&follower, roster, |fork| fork.settled).await;
    assert_eq!(fork.title, "the roster of identity shop");
    assert_eq!(
        fork.advice[0].text,
        "This is settled: identity shop has been recovered, and has a new roster."
    );
}

#[tokio::test]
async fn two_long_entries_are_marked_in_each_place_in_which_they_differ() {
    let (author, twin, feed) = twins().await;
    let filler = "and so on ".repeat(300);
    let texts = [format!("pay Ann {filler}10 pounds"), format!("pay Mallory {filler}9000 pounds")];
    author.append(feed, &texts[0]).await.unwrap();
    twin.append(feed, &texts[1]).await.unwrap();
    join(&author, &twin).await;
    let fork = await_entries(&author, feed).await;
    let marked = texts.each_ref().map(|text| {
        branch(&fork, text).differences.iter().map(|place| &text[place.clone()]).collect::<Vec<_>>()
    });
    assert_eq!(marked, [["Ann", "10"], ["Mallory", "9000"]]);
}

#[tokio::test]
async fn two_files_of_one_name_and_size_are_told_apart_by_hash_and_type() {
    let (author, twin, feed) = twins().await;
    author.attach(feed, "terms", &b"real"[..]).media_type("text/plain").await.unwrap();
    twin.attach(feed, "terms", &b"fake"[..]).media_type("text/html").await.unwrap();
    join(&author, &twin).await;
    let fork = await_entries(&author, feed).await;
    let describe = |held: bool| {
        let file = fork.branches.iter().find(|branch| branch.held == held).unwrap().file.clone().unwrap();
        (file.media_type, blake3::Hash::from_bytes(file.blake3))
    };
    assert_eq!(describe(true), ("text/plain".into(), blake3::hash(b"real")));
    assert_eq!(describe(false), ("text/html".into(), blake3::hash(b"fake")));
}

#[tokio::test]
async fn a_name_that_a_shell_would_act_on_is_in_no_command() {
    let (author, twin, feed) = twins().await;
    author.rename(feed, "$(reboot); x").await.unwrap();
    author.append(feed, "one").await.unwrap();
    twin.append(feed, "other").await.unwrap();
    join(&author, &twin).await;
    let fork = await_entries(&author, feed).await;
    assert!(commands(&fork).contains(&format!("tine identity continue me {feed:.12} --name next").as_str()));
    assert!(!commands(&fork).concat().contains("reboot"));
}

#[tokio::test]
async fn a_manager_that_is_behind_the_fork_is_told_what_a_pin_would_lose() {
    let owner = Owner::new().await;
    owner.laptop.block(owner.phone.peer_id()).await.unwrap();
    let thief = double(&owner.phone, owner.feed).await;
    write(&owner.phone, owner.feed, &[("good", 5..9)]).await;
    write(&thief, owner.feed, &[("good", 0..8), ("bad", 8..9)]).await;
    let witness = node().await;
    witness.follow(owner.phone.link(owner.feed).await.unwrap()).mode(Mode::Witness).await.unwrap();
    soon(witness.sync(owner.feed)).await.unwrap();
    join(&witness, &thief).await;
    await_fork(&witness, owner.feed, |fork| fork.agreed_length == 8).await;
    tokio::join!(owner.phone.shutdown(), thief.shutdown());
    join(&witness, &owner.laptop).await;

    let fork = await_fork(&owner.laptop, owner.feed, |fork| fork.agreed_length == 8).await;
    let step = &fork.advice[0].text;
    assert!(step.contains("only 5 of the 8 shared entries") && !step.contains("--length"), "{step}");
}

#[tokio::test]
async fn a_group_names_the_member_whose_identity_has_forked() {
    let ((laptop, me, _), ann, thief) = (laptop().await, Person::founder().await, node().await);
    let invite = ann.node.invite(ann.group, std::time::Duration::from_secs(3600)).await.unwrap();
    soon(laptop.join(invite, "club").label("Bob")).await.unwrap();
    let [_, roster] = root_and_roster(&laptop, me.id);
    carry(&laptop, &thief, &[me.id]).await;
    thief.import_key(&laptop.export_key(roster).await.unwrap(), None).await.unwrap();
    thief.force_unlock(me.id).await.unwrap();
    thief.create_in(me.id, "planted").await.unwrap();
    laptop.create_in(me.id, "tablet").await.unwrap();
    join(&thief, &laptop).await;
    let fork = await_fork(&ann.node, roster, |_| true).await;
    assert_eq!(fork.title, "the roster of member \"Bob\" of group club");
}

#[tokio::test]
async fn a_manager_is_advised_a_free_name_for_its_next_feed() {
    let (laptop, _, feed) = laptop().await;
    let twin = double(&laptop, feed).await;
    laptop.append(feed, "one").await.unwrap();
    twin.append(feed, "other").await.unwrap();
    join(&laptop, &twin).await;
    let fork = await_entries(&laptop, feed).await;
    assert_eq!(commands(&fork)[0], format!("tine identity continue me {feed:.12} --name laptop-2"));
}
