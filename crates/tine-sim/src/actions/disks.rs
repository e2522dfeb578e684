//! A disk that fills up and is emptied, a home that moves to another disk, and options that change while a node runs.

use std::{
    fs, io,
    sync::atomic::{AtomicI64, Ordering::Relaxed},
    time::Duration,
};

use tine::{
    Error, Node, RecoveryCause, StoreError,
    simulation::{self, Disk},
};
use tokio::time::sleep;

use super::following;
use crate::{
    actor::{Actor, DID_NOTHING, Outcome},
    machine::Machine,
    rules::{Rule, require},
    world::MACHINES,
};

/// Leaves the machine's disk with nothing free for a while. The story goes on meanwhile. Half of the time, the user
/// drops data or compacts the store at once, which must work.
pub async fn fill_disk(actor: &Actor) -> Outcome {
    let (world, machine) = (actor.world.clone(), actor.machine);
    if world.machines[machine].is_disk_full() {
        return Ok(DID_NOTHING);
    }
    // A node that has yet to get over the last full disk has no reserve.
    let has_reserve = actor.node.status().await?.storage_error.is_none();
    let time = Duration::from_millis(world.dice.pick([50, 1000, 5000]));
    world.model.borrow_mut().losses += 1;
    world.machines[machine].set_disk_full(true);
    tokio::task::spawn_local(async move {
        sleep(time).await;
        world.machines[machine].set_disk_full(false);
    });
    let outcome = match actor.world.dice.below(8) {
        0 => following::clear(actor).await,
        1 => following::clear_files(actor).await,
        2 => following::unfollow(actor).await,
        3 => actor.node.compact().await.map(|_| "the store".into()),
        _ => return Ok(format!("for {time:?}")),
    };
    let is_stuck = has_reserve && matches!(outcome, Err(Error::Store(StoreError::Full)));
    require!(actor.world, Rule::Failures, !is_stuck, "{machine} cannot empty its full disk");
    Ok(format!("for {time:?}, and drops {}", outcome?))
}

/// Moves a node to a new home. The move may be killed at any write, and is then finished by a second call, by a start
/// in the new home, or not at all. Checks that the node starts in exactly one home, and does not take it for a copy.
pub async fn move_home(actor: &Actor) -> Outcome {
    let (world, number, machine) = (&actor.world, actor.machine, &actor.world.machines[actor.machine]);
    if machine.is_disk_full() {
        return Ok(DID_NOTHING);
    }
    let (id, doubts_before) = (actor.node.peer_id(), doubts(&actor.node).await?);
    world.model.borrow_mut().losses += 1;
    machine.stop().await;
    let old = machine.home.borrow().clone();
    let new = old.with_added_extension("moved");
    _ = fs::remove_dir_all(&new);

    // Some fifty writes in the middle only test for room.
    let writes = (world.dice.pick([0, 55]) + world.dice.below(20)) as i64;
    let writes_left = AtomicI64::new(writes);
    let permit =
        move || if writes_left.fetch_sub(1, Relaxed) > 0 { Ok(()) } else { Err(io::Error::other("killed")) };
    let mut has_moved = simulation::move_home(&old, &new, &Disk::with_faults(permit)).is_ok();
    if world.dice.one_in(3) {
        let outcome = Node::move_home(&old, &new).await;
        require!(world, Rule::Failures, outcome.is_ok(), "{number} cannot finish its move: {outcome:?}");
        has_moved = true;
    }
    let mut running = Vec::new();
    // In a directory without a store, a start would make another node.
    for home in [&old, &new].into_iter().filter(|home| home.join("store.redb").exists()) {
        machine.stop().await;
        machine.home.replace(home.clone());
        if machine.start().await.is_ok() {
            running.push(home.clone());
        }
    }
    let is_right = if has_moved { running == [new.clone()] } else { running.len() == 1 };
    require!(world, Rule::Failures, is_right, "after a move, {number} starts in {running:?}");
    machine.home.replace(running.pop().unwrap_or(old));
    machine.start().await?;
    let node = actor.at(number)?.node;
    let is_the_same = node.peer_id() == id && doubts(&node).await? <= doubts_before;
    require!(world, Rule::Failures, is_the_same, "after a move, {number} takes itself for a copy");
    Ok(format!("with a kill after {writes} writes"))
}

/// How many signs there are that a node takes its home for a copy.
async fn doubts(node: &Node) -> Result<usize, Error> {
    let status = node.status().await?;
    let recoveries = node.feeds().await?.into_iter().filter_map(|feed| feed.recovery);
    let restored = recoveries.filter(|recovery| recovery.cause == RecoveryCause::Restored).count();
    Ok(restored + usize::from(status.cosign_error.is_some()))
}

/// Sets small quotas and another peer for a while, as an operator does who edits the options twice.
pub async fn change_options(actor: &Actor) -> Outcome {
    let (world, node) = (&actor.world, actor.node.clone());
    let [feed, store] = [(); 2].map(|()| world.dice.pick([None, Some(3000), Some(20_000)]));
    let peer = (actor.machine + 1 + world.dice.below(MACHINES as u64 - 1) as usize) % MACHINES;
    world.model.borrow_mut().note_dropped(actor.machine);
    node.set_quotas(feed, store).await?;
    node.set_peers([Machine::addresses(peer)[0].clone()]).await?;
    let time = Duration::from_millis(world.dice.pick([50, 1000, 5000]));
    tokio::task::spawn_local(async move {
        sleep(time).await;
        _ = node.set_quotas(None, None).await;
        _ = node.set_peers([]).await;
    });
    Ok(format!("to quotas of {feed:?} and {store:?} and the peer {peer}, for {time:?}"))
}
