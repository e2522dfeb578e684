//! Invites, and joining by them.
//!
//! A *subject* is the story's group, its identity or its plain feed. The *model* is the story's own record of what has
//! happened, by which the checks know what to expect. The *hub* is the story's one server.

use std::time::Duration;

use tine::{Error, FeedId, Invite};
use tokio::time::Instant;

use crate::{
    actor::{Actor, DID_NOTHING, Outcome},
    machine::HUB,
    model::Standing,
    rules::{Rule, require},
    world::{PEER_TIMEOUT, members},
};

pub const LIFETIME: Duration = Duration::from_secs(600);

/// A device joins the group, or one time in four the identity, by an invite from the manager. A device that is a
/// member already mostly does nothing. Neither the server nor a device that has moved its key ever joins.
pub async fn join(actor: &Actor) -> Outcome {
    let world = &actor.world;
    let subject = if world.dice.one_in(4) { world.identity() } else { world.group() };
    // One time in eight, a member joins again.
    let skips_rejoining = !actor.active_feeds(subject).is_empty() && !world.dice.one_in(8);
    if skips_rejoining || actor.machine == HUB || world.model.borrow().machines[actor.machine].has_moved_key {
        return Ok(DID_NOTHING);
    }
    let feed = join_subject(actor, &actor.manager_of(subject)?, subject, world.name_of(subject)).await?;
    Ok(format!("the {} with {feed:.6}", world.name_of(subject)))
}

/// Has `manager` invite `actor` to a subject, and `actor` join it. `kind` is "group" or "identity".
pub async fn join_subject(
    actor: &Actor,
    manager: &Actor,
    subject: FeedId,
    kind: &str,
) -> Result<FeedId, Error> {
    manager.note_signing(subject);
    let invite = manager.all_or_nothing(manager.node.invite(subject, LIFETIME)).await?;
    let name = if kind == "group" { kind.into() } else { format!("device-{}", actor.world.dice.below(1000)) };
    redeem(actor, invite, &name).await
}

/// Joins by `invite`, and records the new member in the model. Returns its feed.
async fn redeem(actor: &Actor, invite: Invite, name: &str) -> Result<FeedId, Error> {
    let world = &actor.world;
    let subject = invite.identity();
    let is_group = invite.is_for_group();
    let devices = device_feeds(actor, subject);
    let joining = actor.node.join(invite, name).label(format!("machine {}", actor.machine));
    let feed = actor.all_or_nothing(joining.timeout(PEER_TIMEOUT)).await?;
    actor.note_member(subject, feed, if is_group { devices } else { Vec::new() });
    if is_group && !world.model.borrow().is_founder_in() {
        // Members need not accept a newcomer whom a revoked manager has admitted.
        world.model.borrow_mut().set_standing(feed, Standing::Unsure);
    }
    Ok(feed)
}

/// The feeds in the identity that a device names when it joins `group`. These are its active feeds or, if the
/// identity has revoked them all, its revoked ones.
fn device_feeds(actor: &Actor, group: FeedId) -> Vec<FeedId> {
    // The subjects are not yet set while devices join the identity in the opening.
    let identity = actor.world.subjects.get().map_or(group, |subjects| subjects.identity.feed());
    let mut own = members(&actor.node, identity);
    own.retain(|member| member.own);
    if own.iter().any(|member| member.pinned.is_none()) {
        own.retain(|member| member.pinned.is_none());
    }
    own.iter().map(|member| member.id).collect()
}

/// The group's manager gives out an invite that soon expires, for `use_an_old_invite` to try later. One time in four,
/// it withdraws all invites instead.
pub async fn leave_an_invite(actor: &Actor) -> Outcome {
    let (world, group) = (&actor.world, actor.world.group());
    let manager = actor.manager_of(group)?;
    manager.note_signing(group);
    if world.dice.one_in(4) {
        let count = manager.node.withdraw(group, None).await?;
        world.model.borrow_mut().invites.iter_mut().for_each(|(_, expiry)| *expiry = Instant::now());
        return Ok(format!("withdraws {count}"));
    }
    let lifetime = Duration::from_secs(world.dice.pick([1, 3, 10]));
    let invite = manager.node.invite(group, lifetime).await?;
    world.model.borrow_mut().invites.push((invite, Instant::now() + lifetime));
    Ok(format!("for {lifetime:?}"))
}

/// A device outside the group presents an expired invite, which must be refused. Half of the time, the manager first
/// restarts with its clock set back.
pub async fn use_an_old_invite(actor: &Actor) -> Outcome {
    let (world, group) = (&actor.world, actor.world.group());
    if actor.machine == HUB || !actor.active_feeds(group).is_empty() {
        return Ok(DID_NOTHING);
    }
    if world.model.borrow().invites.is_empty() {
        leave_an_invite(actor).await?;
    }
    let Some((invite, expiry)) = world.model.borrow_mut().invites.pop() else { return Ok(DID_NOTHING) };
    tokio::time::sleep_until(expiry + Duration::from_secs(1)).await;
    let manager = &world.machines[world.manager_of(group)];
    if world.dice.one_in(2) && manager.number != actor.machine {
        world.model.borrow_mut().losses += 1;
        manager.stop().await;
        manager.shift_clock(-world.dice.pick([3600, 100_000_000]));
        manager.start().await?;
    }
    let outcome = redeem(actor, invite, "group").await;
    require!(world, Rule::Failures, outcome.is_err(), "an invite that had expired lets {} in", actor.machine);
    outcome.map(|_| String::new())
}

/// Makes a feed with one entry, and then adds it to the identity: directly on the manager, elsewhere by an invite.
pub async fn bring_a_feed(actor: &Actor) -> Outcome {
    let (world, identity) = (&actor.world, actor.world.identity());
    let manager = actor.manager_of(identity)?;
    let feed = actor.node.create(&format!("brought-{}", world.dice.below(1000))).await?;
    actor.node.append(feed, "from before").await?;
    manager.note_signing(identity);
    if manager.machine == actor.machine {
        actor.all_or_nothing(actor.node.add_to(identity, feed)).await?;
    } else {
        let invite = manager.node.invite(identity, LIFETIME).await?;
        actor.all_or_nothing(actor.node.join_with(invite, feed).timeout(PEER_TIMEOUT)).await?;
    }
    actor.note_member(identity, feed, Vec::new());
    Ok(format!("{feed:.6}"))
}
