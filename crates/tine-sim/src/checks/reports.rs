//! Whether what a node says of copies, forks and cleared entries is true, once the network has settled.

use tine::{BranchStanding, Error, FeedId, ForkReport, Node, PeerId};

use super::reads;
use crate::{
    actor::Actor,
    rules::{Rule, require},
    world::{PEER_TIMEOUT, World, members},
};

pub(super) fn node_with(world: &World, peer: PeerId) -> Option<Node> {
    world.nodes().into_iter().map(|(_, node)| node).find(|node| node.peer_id() == peer)
}

/// Checks each branch of each fork against the copies that this node and its peers really have.
pub async fn check_fork_accounts(actor: &Actor) -> Result<(), Error> {
    let (world, node, machine) = (&actor.world, &actor.node, actor.machine);
    for fork in node.forks().await? {
        let (feed, copy) = (fork.feed, node.feed(fork.feed).await?);
        let check = |holds: bool, claim: &str| {
            require!(
                world,
                Rule::Forks,
                holds,
                "{machine} is wrong about {claim} in the fork of {feed:.6}: {fork:?}"
            );
        };
        check(!fork.branches.iter().all(|branch| branch.held), "holding both branches");
        for branch in &fork.branches {
            // Of two heads of one length, a copy is on the branch exactly if the digests are equal.
            if copy.length == branch.length {
                let shares_all = branch.held && branch.shared_length == branch.length;
                check(shares_all == (copy.digest == branch.digest), "its own copy");
            }
            for holder in branch.peers.iter().filter_map(|&peer| node_with(world, peer)) {
                check(
                    holder.feed(feed).await.is_ok_and(|theirs| theirs.digest == branch.digest),
                    "a peer's head",
                );
            }
            let is_pinned = copy.part_of.iter().any(|part| part.pinned.is_some());
            check(is_pinned || branch.standing == BranchStanding::Disputed, "a pin");
        }
    }
    Ok(())
}

/// Makes each change to a roster that an account of a fork advises, and checks that it settles the fork for that
/// identity. Says whether there was any.
pub async fn take_advice_on_forks(actor: &Actor) -> Result<bool, Error> {
    let (world, node, machine) = (&actor.world, &actor.node, actor.machine);
    let mut has_acted = false;
    for feed in node.forks().await?.into_iter().map(|fork| fork.feed) {
        let Some((identity, outcome)) = pin_as_advised(node, &node.fork(feed).await?).await else { continue };
        has_acted = true;
        require!(world, Rule::Forks, outcome.is_ok(), "{machine} advises a step that fails: {outcome:?}");
        let is_pinned = node.fork(feed).await?.pins.iter().any(|pin| pin.identity == identity);
        require!(world, Rule::Forks, is_pinned, "the step that {machine} advises does not pin {feed:.6}");
    }
    Ok(has_acted)
}

/// Runs the first advised command that pins the feed in an identity that exists, and gives that identity.
async fn pin_as_advised(node: &Node, fork: &ForkReport) -> Option<(FeedId, Result<(), Error>)> {
    for command in fork.advice.iter().flat_map(|step| &step.commands) {
        let words: Vec<&str> = command.split(' ').collect();
        let Some(identity) = words.get(3).and_then(|name| node.find(name).ok()) else { continue };
        match words[1..] {
            ["identity", "continue", _, _, "--name", name] => {
                return Some((identity, node.continue_feed(identity, fork.feed, name).await.map(drop)));
            }
            ["identity", "revoke", ..] | ["group", "remove", ..] => {
                return Some((identity, node.revoke(identity, fork.feed, None).await.map(drop)));
            }
            _ => {}
        }
    }
    None
}

/// Clears what peers also hold of a subject's first entries, and checks that reading all of it stores none again. A
/// machine with a subscriber is left out, since that stores what it has yet to show. In a group with history, one
/// message of each member is allowed, since the search for keys starts from it.
pub async fn check_cleared_stays_cleared(actor: &Actor, subject: FeedId) -> Result<(), Error> {
    let (world, node, machine) = (&actor.world, &actor.node, actor.machine);
    if world.model.borrow().machines[machine].subscriber.is_some() {
        return Ok(());
    }
    world.model.borrow_mut().note_dropped(machine);
    node.clear(subject, ..3).await?;
    let before = node.feed(subject).await?.cleared;
    let read = reads::collect(actor, subject, node.read(subject, ..).timeout(PEER_TIMEOUT)).await;
    let after = node.feed(subject).await?.cleared;
    let seeks_keys = subject == world.group() && world.subjects().has_history;
    let allowed = if seeks_keys { members(node, subject).len() as u64 } else { 0 };
    require!(
        world,
        Rule::Claims,
        after + allowed >= before,
        "{machine} stores {} cleared entries to read {read}",
        before - after
    );
    Ok(())
}
