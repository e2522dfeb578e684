//! Choosing how much of a subject to keep.
//!
//! A *subject* is the story's group, its identity or its plain feed. The *model* is the story's own record of what has
//! happened, by which the checks know what to expect. The *hub* is the story's one server.

use std::time::Duration;

use futures::TryStreamExt;
use tine::{Error, FeedId, Files, Mode, Quorum};

use crate::{
    actor::{Actor, Outcome},
    machine::HUB,
    rules::{Rule, require},
    world::members,
};

/// Follows a random subject in a random way, and notes in the model if the machine may now hold less than all.
pub async fn follow(actor: &Actor) -> Outcome {
    let (world, dice, subjects) = (&actor.world, &actor.world.dice, actor.world.subjects());
    let link = dice.pick([&subjects.group, &subjects.group, &subjects.identity, &subjects.feed]).clone();
    let subject = link.feed();
    let follow = actor.node.follow(link).files(dice.pick([Files::All, Files::OnDemand]));
    let (how, follow) = match dice.below(8) {
        0 | 1 => ("in full", follow.mode(Mode::Full).quota(None).quorum(None)),
        2 => ("sparsely", follow.mode(Mode::Sparse)),
        3 | 4 => ("as a tail", follow.tail(1 + dice.below(3))),
        5 => {
            world.model.borrow_mut().note_dropped(actor.machine);
            ("as a tail under a quota", follow.tail(1 + dice.below(3)).quota(dice.pick([3000, 6000])))
        }
        6 => ("as a witness", follow.mode(Mode::Witness)),
        // The hub cosigns only what it follows, so this quorum may never be met.
        _ if subject != world.group() => {
            let witness = actor.at(HUB)?.node.peer_id();
            ("with a quorum", follow.quorum(Quorum::new([witness], 1).expect("one of one is a quorum")))
        }
        _ => ("as before", follow),
    };
    world.model.borrow_mut().machines[actor.machine].follows_partly |= how != "in full";
    actor.all_or_nothing(follow).await?;
    Ok(format!("the {} {how}", world.name_of(subject)))
}

/// Unfollows a random subject, or half of the time purges it.
pub async fn unfollow(actor: &Actor) -> Outcome {
    let (world, subject) = (&actor.world, actor.world.any_subject());
    if world.dice.one_in(2) {
        actor.all_or_nothing(actor.node.unfollow(subject)).await?;
        world.model.borrow_mut().losses += 1;
        return Ok(world.name_of(subject).into());
    }
    world.note_forgetting(actor.machine);
    actor.all_or_nothing(actor.node.purge(subject)).await?;
    Ok(format!("and purges the {}", world.name_of(subject)))
}

/// Keeps a random subject's entries for a few seconds, or again for ever.
pub async fn keep_briefly(actor: &Actor) -> Outcome {
    let (world, subject) = (&actor.world, actor.world.any_subject());
    let time = world.dice.pick([Some(1), Some(5), None]).map(Duration::from_secs);
    // Only a subject that the node knows, since following a new one takes its link.
    actor.node.feed(subject).await?;
    world.model.borrow_mut().note_dropped(actor.machine);
    world.model.borrow_mut().machines[actor.machine].keeps_briefly = true;
    world.model.borrow_mut().machines[actor.machine].has_kept_briefly = true;
    actor.all_or_nothing(actor.node.follow(subject).keep(time)).await?;
    Ok(format!("the {} for {time:?}", world.name_of(subject)))
}

pub async fn rename(actor: &Actor) -> Outcome {
    let name = actor.world.dice.pick(["group", "identity", "other"]);
    actor.all_or_nothing(actor.node.rename(actor.world.any_subject(), name)).await?;
    Ok(name.into())
}

/// The plain feed, or a member of the group or the identity.
fn any_feed(actor: &Actor) -> FeedId {
    let subject = actor.world.any_subject();
    actor.world.dice.any(members(&actor.node, subject)).map_or(subject, |member| member.id)
}

/// Clears a random range of a random feed, half of the time by force.
pub async fn clear(actor: &Actor) -> Outcome {
    let (dice, feed) = (&actor.world.dice, any_feed(actor));
    let start = dice.below(3);
    let range = start..start + dice.pick([1, 2, 100]);
    let is_forced = dice.one_in(2);
    actor.world.model.borrow_mut().note_dropped(actor.machine);
    let count = if is_forced {
        actor.node.force_clear(feed, range.clone()).await?
    } else {
        actor.node.clear(feed, range.clone()).await?
    };
    Ok(format!("{count} in {range:?} of {feed:.6}"))
}

/// Clears all files of a random subject, half of the time by force.
pub async fn clear_files(actor: &Actor) -> Outcome {
    let subject = actor.world.any_subject();
    actor.world.model.borrow_mut().note_dropped(actor.machine);
    let count = if actor.world.dice.one_in(2) {
        actor.node.force_clear_files(subject, ..).await?
    } else {
        actor.node.clear_files(subject, ..).await?
    };
    Ok(format!("{count} of the {}", actor.world.name_of(subject)))
}

/// Clears a subject's disowned entries, and checks that no member loses entries that count. The check excuses a
/// member whose length has shrunk meanwhile, and a machine that has dropped entries before.
pub async fn clear_disowned(actor: &Actor) -> Outcome {
    let (world, node) = (&actor.world, &actor.node);
    let subject = world.dice.pick([world.group(), world.identity()]);
    let before = members(node, subject);
    let had_dropped = world.model.borrow().machines[actor.machine].has_dropped;
    world.model.borrow_mut().note_dropped(actor.machine);
    let count = node.clear_disowned(subject).await?;
    for (before, after) in before.iter().zip(members(node, subject)) {
        let has_kept_its_entries = after.held >= before.held || after.length < before.length;
        require!(
            world,
            Rule::Managing,
            has_kept_its_entries || had_dropped,
            "clearing what is disowned has dropped entries of {:.6}",
            after.id
        );
    }
    Ok(format!("{count} of the {}", world.name_of(subject)))
}

pub async fn carry_bundle(actor: &Actor) -> Outcome {
    let subject = actor.world.any_subject();
    let receiver = actor.at(actor.world.any_device())?;
    let parts: Vec<_> = actor.node.export(&[subject], ..)?.try_collect().await?;
    receiver.node.import(&parts.concat()[..]).await?;
    Ok(format!("the {} to {}", actor.world.name_of(subject), receiver.machine))
}

/// Compacts the store, and checks that it is sound.
pub async fn tidy(actor: &Actor) -> Result<String, Error> {
    actor.node.compact().await?;
    let problems = actor.node.repair(Duration::from_secs(1)).await?.problems;
    require!(
        actor.world,
        Rule::Failures,
        problems.is_empty(),
        "the store of {} has {problems:?}",
        actor.machine
    );
    Ok("sound".into())
}
