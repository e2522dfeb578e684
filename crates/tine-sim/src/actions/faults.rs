//! Changes and faults of connections and machines.
//!
//! The *founder* is the machine that manages the group. The *hub* is the story's one server.

use std::fs;

use futures::TryStreamExt;
use tine::{Error, Node};

use crate::{
    actor::{Actor, DID_NOTHING, Outcome},
    machine::{HUB, Machine},
    world::{FOUNDER, MACHINES},
};

fn any_other(actor: &Actor) -> Result<Actor, Error> {
    let offset = 1 + actor.world.dice.below(MACHINES as u64 - 1) as usize;
    actor.at((actor.machine + offset) % MACHINES)
}

pub async fn connect(actor: &Actor) -> Outcome {
    let other = any_other(actor)?.machine;
    actor.node.connect(Machine::addresses(other)[0].clone()).await?;
    Ok(format!("to {other}"))
}

pub async fn disconnect(actor: &Actor) -> Outcome {
    let other = any_other(actor)?;
    actor.node.disconnect(other.node.peer_id()).await?;
    Ok(format!("from {}", other.machine))
}

/// Blocks a random peer, or unblocks it if it is blocked.
pub async fn block(actor: &Actor) -> Outcome {
    let other = any_other(actor)?;
    if actor.node.status().await?.blocked.contains(&other.node.peer_id()) {
        actor.node.unblock(other.node.peer_id()).await?;
        return Ok(format!("{} no more", other.machine));
    }
    actor.node.block(other.node.peer_id()).await?;
    Ok(other.machine.to_string())
}

pub async fn go_offline(actor: &Actor) -> Outcome {
    if actor.node.status().await?.offline {
        return actor.node.go_online().await.map(|()| "no more".into());
    }
    actor.node.go_offline().await.map(|()| "now".into())
}

/// Splits the network into two sides, in place of any earlier split.
pub async fn partition(actor: &Actor) -> Outcome {
    let dice = &actor.world.dice;
    // Much goes wrong when just the group's manager is cut off.
    let cuts_off_founder = dice.one_in(2);
    let is_apart = |machine| if cuts_off_founder { machine == FOUNDER } else { dice.one_in(3) };
    let sides: Vec<u8> = (0..MACHINES).map(|machine| u8::from(is_apart(machine))).collect();
    for (machine, &side) in sides.iter().enumerate() {
        actor.world.internet.set_partition(machine, side);
    }
    Ok(format!("{sides:?}"))
}

pub async fn stop(actor: &Actor) -> Outcome {
    actor.world.model.borrow_mut().losses += 1;
    actor.world.machines[actor.machine].stop().await;
    Ok("now".into())
}

pub async fn kill(actor: &Actor) -> Outcome {
    let writes = actor.world.dice.below(4);
    actor.world.model.borrow_mut().losses += 1;
    actor.world.machines[actor.machine].kill(writes).await;
    Ok(format!("after {writes} writes"))
}

/// Backs a machine up, or restores it if it has a backup. This mostly hits the founder. After half of its restores the
/// network splits, and the founder recovers the group from whichever peers it reaches.
pub async fn back_up_or_restore(actor: &Actor) -> Outcome {
    let world = &actor.world;
    let actor = if world.dice.one_in(2) { actor.clone() } else { actor.at(FOUNDER)? };
    let number = actor.machine;
    let machine = &world.machines[number];
    let Some(backup) = world.model.borrow_mut().machines[number].backup.take() else {
        // The backup is written by a thread of its own, which must not run beside the simulation.
        let parts: Vec<_> = futures::executor::block_on(actor.node.backup().await?.try_collect())?;
        world.model.borrow_mut().machines[number].backup = Some(parts.concat());
        return Ok(format!("backs up {number}"));
    };
    machine.stop().await;
    world.note_lost_store(number);
    let home = machine.home.borrow().clone();
    fs::remove_dir_all(&home).expect("the home can be removed");
    // The restore runs on a runtime and a thread of its own, while the simulation stands still.
    let restore = move || {
        tokio::runtime::Builder::new_current_thread()
            .build()
            .map(|runtime| runtime.block_on(Node::restore(home, &backup[..])))
    };
    std::thread::spawn(restore).join().expect("no panic").expect("a runtime").expect("a backup restores");
    machine.start().await?;
    if number == FOUNDER && world.dice.one_in(2) {
        partition(&actor).await?;
        _ = super::managing::recover_group(&actor.at(FOUNDER)?).await;
    }
    Ok(format!("restores {number}"))
}

/// One time in three, restarts a device without its store. Its keys stay.
pub async fn lose_store(actor: &Actor) -> Outcome {
    let (world, machine) = (&actor.world, &actor.world.machines[actor.machine]);
    if actor.machine == HUB || !world.dice.one_in(3) {
        return Ok(DID_NOTHING);
    }
    machine.stop().await;
    world.note_lost_store(actor.machine);
    for name in ["store.redb", "store.journal"] {
        _ = fs::remove_file(machine.home.borrow().join(name));
    }
    machine.start().await.map(|()| "and keeps its keys".into())
}

pub async fn set_clock(actor: &Actor) -> Outcome {
    let seconds = actor.world.dice.pick([-86_400, -30, 30, 86_400]);
    actor.world.machines[actor.machine].shift_clock(seconds);
    Ok(format!("by {seconds} s"))
}
