//! What managers do.
//!
//! A *subject* is the story's group, its identity or its plain feed. The *model* is the story's own record of what has
//! happened, by which the checks know what to expect. A member's *standing* in the model says whether it is in, is out,
//! or is `Unsure` and so exempt from checks. The *founder* is the machine that manages the group. The *hub* is the
//! story's one server.

use tine::{Error, FeedId, RecoveryWords};

use super::{joining, writing};
use crate::{
    actor::{Actor, DID_NOTHING, Outcome},
    machine::{HUB, Machine},
    model::{Member, Standing},
    rules::{Rule, require},
    world::{FOUNDER, MACHINES, PEER_TIMEOUT, members},
};

/// The group's manager removes a random member other than itself.
pub async fn remove_member(actor: &Actor) -> Outcome {
    let manager = actor.manager_of(actor.world.group())?;
    let others = members(&manager.node, actor.world.group()).into_iter().filter(|member| !member.own);
    match actor.world.dice.any(others) {
        Some(member) => revoke(&manager, actor.world.group(), member.id, member.length).await,
        None => Ok(DID_NOTHING),
    }
}

/// The identity's manager revokes all the active feeds of the actor's device.
pub async fn revoke_device(actor: &Actor) -> Outcome {
    let (world, identity) = (&actor.world, actor.world.identity());
    let manager = actor.manager_of(identity)?;
    let mut descriptions = String::new();
    for member in members(&manager.node, identity).into_iter().filter(|member| member.pinned.is_none()) {
        if world.model.borrow().members.get(&member.id).is_some_and(|device| device.machine == actor.machine)
        {
            descriptions += &revoke(&manager, identity, member.id, member.length).await?;
        }
    }
    Ok(descriptions)
}

/// The actor's device is revoked, is let back into the identity with its old feed, and joins the group again. A device
/// that manages the identity or the group, or has exported its group key to another, is only revoked.
pub async fn return_device(actor: &Actor) -> Outcome {
    let (world, identity) = (&actor.world, actor.world.identity());
    let manager = actor.manager_of(identity)?;
    revoke_device(actor).await?;
    let revoked_feed = {
        let model = world.model.borrow();
        let is_revoked = |member: &Member| {
            member.subject == identity
                && member.machine == actor.machine
                && matches!(member.standing, Standing::Removed { .. })
        };
        model.members.iter().find(|(_, member)| is_revoked(member)).map(|(&feed, _)| feed)
    };
    let may_return = ![manager.machine, FOUNDER].contains(&actor.machine)
        && !world.model.borrow().machines[actor.machine].has_moved_key;
    if !may_return {
        return Ok(DID_NOTHING);
    }
    let Some(feed) = revoked_feed else { return Ok(DID_NOTHING) };
    world.note_return(feed);
    let invite = manager.node.invite(identity, joining::LIFETIME).await?;
    actor.all_or_nothing(actor.node.join_with(invite, feed).timeout(PEER_TIMEOUT)).await?;
    {
        let mut model = world.model.borrow_mut();
        // After a recovery or a risk of forking, the return may not count, so the standing stays `Unsure`.
        if !model.recovered.contains(&identity) && !model.may_fork.contains(&identity) {
            model.set_standing(feed, Standing::Active);
        }
    }
    let member = joining::join_subject(actor, &actor.at(FOUNDER)?, world.group(), "group").await?;
    Ok(format!("{feed:.6}, and in the group as {member:.6}"))
}

/// Revokes `feed`, one time in four at a random length up to `known_length`, and records its standing in the model.
/// After a failure of the disk or a stop, the revocation may or may not have landed.
async fn revoke(manager: &Actor, subject: FeedId, feed: FeedId, known_length: u64) -> Outcome {
    let world = &manager.world;
    let earlier_standing = world.model.borrow().standing(feed);
    let length = world.dice.one_in(4).then(|| world.dice.below(known_length + 1));
    manager.note_signing(subject);
    // Revoking a device ends the copying of changes from earlier rosters, so changes that the manager lacks may be
    // lost. If it is the founder's device, members also shut out newcomers that they have not heard of yet.
    if subject == world.identity() {
        world.doubt_unheard_decisions(subject);
        if world.model.borrow().members.get(&feed).is_some_and(|device| device.machine == FOUNDER) {
            world.doubt_unheard_members();
        }
    }
    let outcome = manager.all_or_nothing(manager.node.revoke(subject, feed, length)).await;
    // Whether this revocation, or an earlier one, may have named the length of its pin.
    let at_length = length.is_some()
        || matches!(earlier_standing, Standing::Removed { at_length: true } | Standing::Unsure);
    let standing = match outcome {
        Ok(_) => Standing::Removed { at_length },
        Err(Error::Store(_) | Error::Stopped) => Standing::Unsure,
        Err(_) => earlier_standing,
    };
    world.model.borrow_mut().set_standing(feed, standing);
    Ok(format!("{feed:.6} at {} for {length:?} ", outcome?))
}

/// A manager continues one of its own feeds under a new key, while it keeps appending. The model then gets the new
/// feed, and the standing of the old one.
pub async fn continue_feed(actor: &Actor) -> Outcome {
    let world = &actor.world;
    let subject = world.dice.pick([world.group(), world.identity()]);
    let manager = actor.manager_of(subject)?;
    if world.model.borrow().machines[manager.machine].has_moved_key {
        return Ok(DID_NOTHING);
    }
    let Some(old) = manager.active_feeds(subject).pop() else { return Ok(DID_NOTHING) };
    manager.note_signing(subject);
    let name = format!("next-{}", world.dice.below(1000));
    let devices = manager.active_feeds(world.identity());
    // The model can be sure of the result only if the old feed was certainly in, and no fork was risked.
    let is_sure = world.model.borrow().is_in(old) && !world.model.borrow().may_fork.contains(&subject);
    let change = manager.all_or_nothing(manager.node.continue_feed(subject, old, &name));
    let keep_writing = async {
        let has_bookmark = world.dice.one_in(2);
        for _ in 0..world.dice.below(6) {
            _ = if has_bookmark {
                writing::say_with_bookmark(&manager, subject).await
            } else {
                writing::say(&manager, subject).await
            };
        }
    };
    let (outcome, ()) = tokio::join!(change, keep_writing);
    let mut model = world.model.borrow_mut();
    if outcome.is_ok() && is_sure {
        model.set_standing(old, Standing::Continued);
    } else if matches!(outcome, Ok(_) | Err(Error::Store(_) | Error::Stopped)) {
        model.set_standing(old, Standing::Unsure);
    }
    let new = outcome?;
    // Members of the group whose device had the old feed now have the new one too.
    for member in model.members.values_mut().filter(|member| member.devices.contains(&old)) {
        member.devices.push(new);
    }
    // A new feed in the group belongs to the manager's feeds in the identity only if the old one belonged to any.
    let had_no_devices = model.members.get(&old).is_none_or(|member| member.devices.is_empty());
    drop(model);
    manager.note_member(
        subject,
        new,
        if subject == world.group() && !had_no_devices { devices } else { Vec::new() },
    );
    if subject == world.group() {
        let mut model = world.model.borrow_mut();
        model.founders_feed = Some(new);
        model.set_standing(new, if is_sure { Standing::Active } else { Standing::Unsure });
    }
    Ok(format!("{old:.6} as {new:.6}"))
}

pub async fn add_feed(actor: &Actor) -> Outcome {
    let manager = actor.manager_of(actor.world.identity())?;
    add_device_feed(&manager, actor.world.identity()).await.map(|feed| format!("{feed:.6}"))
}

/// The identity's manager makes a new own feed in it, which the model records.
pub async fn add_device_feed(manager: &Actor, identity: FeedId) -> Result<FeedId, Error> {
    manager.note_signing(identity);
    let name = format!("own-{}", manager.world.dice.below(1000));
    let feed = manager.all_or_nothing(manager.node.create_in(identity, &name)).await?;
    manager.note_member(identity, feed, Vec::new());
    Ok(feed)
}

/// The founder recovers the group. Checks that it has the group's secret while it is the manager, and no longer once
/// it has deleted the group.
pub async fn recover_group(actor: &Actor) -> Outcome {
    let (world, group) = (&actor.world, actor.world.group());
    let founder = actor.at(FOUNDER)?;
    founder.note_signing(group);
    let was_manager = founder.node.identity(group).is_ok_and(|status| status.manager);
    let outcome = founder.all_or_nothing(founder.node.recover_group(group).timeout(PEER_TIMEOUT)).await;
    if world.model.borrow().has_deleted_group {
        require!(world, Rule::Failures, outcome.is_err(), "the group's secret has outlived `delete`");
    } else if was_manager {
        let has_secret = !matches!(outcome, Err(Error::NotManager(_)));
        require!(world, Rule::Failures, has_secret, "the founder has lost the group's secret");
    }
    outcome?;
    world.model.borrow_mut().recovered.insert(group);
    Ok("done".into())
}

/// The actor's device recovers the identity from its words, and becomes its manager.
pub async fn recover_identity(actor: &Actor) -> Outcome {
    let (world, identity) = (&actor.world, actor.world.identity());
    let words: RecoveryWords = world.subjects().words.parse()?;
    if actor.machine == HUB {
        return Ok(DID_NOTHING);
    }
    // Two recoveries that have not heard of each other write the same roster.
    if world.model.borrow().recovered.contains(&identity) {
        world.model.borrow_mut().may_fork.insert(identity);
        world.doubt_unheard_decisions(identity);
    }
    // The recovery may go by a roster from before a revoked device was let back in.
    world.doubt_returns();
    let outcome =
        actor.all_or_nothing(actor.node.recover_identity(words, "identity").timeout(PEER_TIMEOUT)).await;
    if matches!(outcome, Ok(_) | Err(Error::Store(_) | Error::Stopped)) {
        world.model.borrow_mut().recovered.insert(identity);
    }
    outcome?;
    world.model.borrow_mut().identity_manager = actor.machine;
    Ok("done".into())
}

/// A device joins the identity and writes while the hub and another device, `heir`, are cut off from the rest. `heir`
/// then recovers the identity from the hub, whose roster lacks the new row.
pub async fn recover_from_a_stale_peer(heir: &Actor) -> Outcome {
    let (world, identity) = (&heir.world, heir.world.identity());
    let manager = heir.manager_of(identity)?;
    let device = heir.at(world.any_device())?;
    let hub = heir.at(HUB)?;
    if [manager.machine, device.machine, HUB].contains(&heir.machine) {
        return Ok(DID_NOTHING);
    }
    hub.node.follow(world.subjects().identity.clone()).await?;
    hub.node.sync(identity).timeout(PEER_TIMEOUT).await?;
    for machine in 0..MACHINES {
        world.internet.set_partition(machine, u8::from([HUB, heir.machine].contains(&machine)));
    }
    joining::join_subject(&device, &manager, identity, "identity").await?;
    writing::say(&device, identity).await?;
    heir.node.connect(Machine::addresses(HUB)[0].clone()).await?;
    recover_identity(heir).await
}

/// One time in three, the founder deletes the group's keys, and then tries to recover the group, which must fail. Half
/// of the time it recovers the group beforehand too, so that there are several rosters to delete.
pub async fn delete(actor: &Actor) -> Outcome {
    let (world, founder) = (&actor.world, actor.at(FOUNDER)?);
    if !world.dice.one_in(3) {
        return Ok(DID_NOTHING);
    }
    if world.dice.one_in(2) {
        _ = recover_group(&founder).await;
    }
    // Without a manager, nobody takes up the changes that a recovery has missed.
    world.doubt_unheard_decisions(world.group());
    founder.all_or_nothing(founder.node.delete(world.group())).await?;
    world.model.borrow_mut().has_deleted_group = true;
    world.model.borrow_mut().machines[FOUNDER].backup = None;
    recover_group(&founder).await
}
