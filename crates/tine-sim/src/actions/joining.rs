//! Invites, and joining by them.

use std::time::Duration;

use tine::{Error, FeedId, Invite};
use tokio::time::Instant;

use crate::{
    actor::{Actor, Outcome},
    machine::HUB,
    model::Standing,
    rules::{Rule, require},
    world::{PATIENCE, members},
};

pub const LIFETIME: Duration = Duration::from_secs(600);

pub async fn join(actor: &Actor) -> Outcome {
    let world = &actor.world;
    let subject = if world.dice.one_in(4) { world.identity() } else { world.group() };
    let is_in = !actor.active_feeds(subject).is_empty() && !world.dice.one_in(8);
    if is_in || actor.machine == HUB || world.model.borrow().machines[actor.machine].has_moved_out {
        return Ok(String::new());
    }
    let feed = join_subject(actor, &actor.manager_of(subject)?, subject, world.name_of(subject)).await?;
    Ok(format!("the {} with {feed:.6}", world.name_of(subject)))
}

/// `kind` is "group" or "identity".
pub async fn join_subject(
    actor: &Actor,
    manager: &Actor,
    subject: FeedId,
    kind: &str,
) -> Result<FeedId, Error> {
    manager.note_signing(subject);
    let invite = manager.or_unchanged(manager.node.invite(subject, LIFETIME)).await?;
    let name = if kind == "group" { kind.into() } else { format!("device-{}", actor.world.dice.below(1000)) };
    redeem(actor, invite, &name).await
}

async fn redeem(actor: &Actor, invite: Invite, name: &str) -> Result<FeedId, Error> {
    let (world, subject, is_group) = (&actor.world, invite.identity(), invite.is_for_group());
    // A device names its identity, even if that has revoked it.
    let identity = members(&actor.node, world.subjects.get().map_or(subject, |it| it.identity.feed()));
    let own = || identity.iter().filter(|member| member.own && is_group);
    let has_active = own().any(|member| member.pinned.is_none());
    let devices = own().filter(|it| it.pinned.is_none() || !has_active).map(|member| member.id).collect();
    let joining = actor.node.join(invite, name).label(format!("machine {}", actor.machine));
    let feed = actor.or_unchanged(joining.timeout(PATIENCE)).await?;
    actor.note_member(subject, feed, devices);
    if is_group && !world.model.borrow().is_founder_in() {
        // Members need not take in those whom a revoked manager admits.
        world.model.borrow_mut().set_standing(feed, Standing::Unsure);
    }
    Ok(feed)
}

/// Gives out an invite that lasts for a moment, or withdraws them all.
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

/// Presents an invite once it has expired, and again after the manager has restarted with its clock set back.
pub async fn use_an_old_invite(actor: &Actor) -> Outcome {
    let (world, group) = (&actor.world, actor.world.group());
    if actor.machine == HUB || !actor.active_feeds(group).is_empty() {
        return Ok(String::new());
    }
    if world.model.borrow().invites.is_empty() {
        leave_an_invite(actor).await?;
    }
    let Some((invite, expiry)) = world.model.borrow_mut().invites.pop() else { return Ok(String::new()) };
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

/// A feed that exists already becomes a part of the identity.
pub async fn bring_a_feed(actor: &Actor) -> Outcome {
    let (world, identity) = (&actor.world, actor.world.identity());
    let manager = actor.manager_of(identity)?;
    let feed = actor.node.create(&format!("brought-{}", world.dice.below(1000))).await?;
    actor.node.append(feed, "from before").await?;
    manager.note_signing(identity);
    if manager.machine == actor.machine {
        actor.or_unchanged(actor.node.add_to(identity, feed)).await?;
    } else {
        let invite = manager.node.invite(identity, LIFETIME).await?;
        actor.or_unchanged(actor.node.join_with(invite, feed).timeout(PATIENCE)).await?;
    }
    actor.note_member(identity, feed, Vec::new());
    Ok(format!("{feed:.6}"))
}
