//! The end of each story: the network heals, and then all that was promised must have come true.

use std::{rc::Rc, time::Duration};

use tine::{Error, FeedId, IdentityState};
use tokio::time::sleep;

use super::{claims, costs, forks, hosts, light, membership, reads, reports, retention};
use crate::{
    actions::managing,
    actor::Actor,
    machine::Machine,
    rules::{Rule, require},
    world::{FOUNDER, World},
};

/// Longer than a full disk lasts, and than any call waits for a peer.
const SETTLING: Duration = Duration::from_secs(12);

pub async fn play(world: &Rc<World>) {
    let outcome = heal_and_check(world).await;
    require!(world, Rule::Claims, outcome.is_ok(), "a call fails in a healed network: {outcome:?}");
}

/// Reconnects all nodes and checks the story's outcome. Then it may play one more scene, about forks, light nodes,
/// costs, hosts, times or cleared entries.
async fn heal_and_check(world: &Rc<World>) -> Result<(), Error> {
    sleep(SETTLING).await;
    world.log(format_args!("the network heals"));
    heal(world).await?;
    light::check_radio(world).await?;
    let actors: Vec<Actor> =
        (0..world.machines.len()).filter_map(|machine| Actor::on(world, machine)).collect();
    for actor in &actors {
        meet_everybody(actor).await?;
    }
    sleep(SETTLING).await;
    for subject in [world.group(), world.identity()] {
        recover_if_contested(&actors[FOUNDER], subject).await;
    }

    forks::check_none_is_unasked(world).await?;
    for actor in &actors {
        reports::check_fork_accounts(actor).await?;
        for subject in [world.group(), world.identity(), world.feed()] {
            // The node may not know the subject.
            _ = claims::check_has_all(actor, subject).await;
        }
    }
    // Sometimes read offline before the last round. That round brings new grants, and its reads fetch what is
    // missing, which would hide a lack of keys.
    if world.dice.one_in(2) {
        check_offline_reads(&actors).await?;
        sleep(SETTLING).await;
    }
    membership::check_last_round(world).await?;
    membership::check_messages_count(world);
    for actor in &actors {
        _ = claims::check_ticks(actor).await;
    }
    let writer = &actors[world.any_device()];
    _ = claims::check_replicas(writer, world.any_subject()).await;
    check_offline_reads(&actors).await?;
    sleep(Duration::from_secs(2)).await;
    // A new pin changes who is a member, which the last scenes do not expect.
    for actor in &actors {
        if reports::take_advice_on_forks(actor).await? {
            return Ok(());
        }
    }
    if world.has_hosts {
        return match world.dice.below(4) {
            0 => retention::check_steady_log(world).await,
            1 => hosts::check_limits_and_waking(world).await,
            _ => hosts::check_loss_of_a_host(world).await,
        };
    }
    match world.dice.below(8) {
        0 => forks::check_split_view(world).await,
        1 | 2 => light::check_outage(world).await,
        3 => light::check_stale_pair(world).await,
        4 => light::check_identity_is_found(world).await,
        6 => costs::check_crowd(world).await,
        7 => costs::check_tail(world).await,
        _ => {
            // The node may not know the subject, or may hold its only copy.
            _ = reports::check_cleared_stays_cleared(&actors[world.any_device()], world.any_subject()).await;
            Ok(())
        }
    }
}

async fn check_offline_reads(actors: &[Actor]) -> Result<(), Error> {
    for actor in actors.iter().filter(|actor| actor.node.identity(actor.world.group()).is_ok()) {
        reads::check_offline(actor).await?;
    }
    Ok(())
}

/// Ends all partitions, starts all machines, and has each node unblock its peers and go online.
async fn heal(world: &Rc<World>) -> Result<(), Error> {
    for machine in &world.machines {
        world.internet.set_partition(machine.number, 0);
        machine.start().await?;
    }
    for (_, node) in world.nodes() {
        for peer in node.status().await?.blocked {
            node.unblock(peer).await?;
        }
        node.go_online().await?;
    }
    sleep(Duration::from_secs(2)).await;
    Ok(())
}

/// Connects to every machine with a lower number. Also follows the group and the identity again if the node has
/// a part in them, since it may have lost or unfollowed them.
async fn meet_everybody(actor: &Actor) -> Result<(), Error> {
    let (world, node) = (&actor.world, &actor.node);
    for other in 0..actor.machine {
        node.connect(Machine::addresses(other)[0].clone()).await?;
    }
    for link in [&world.subjects().group, &world.subjects().identity] {
        let has_part = world
            .model
            .borrow()
            .members
            .values()
            .any(|member| member.machine == actor.machine && member.subject == link.feed());
        if has_part || node.identity(link.feed()).is_ok() || world.manager_of(link.feed()) == actor.machine {
            node.follow(link.clone()).await?;
        }
    }
    // The checks compare reads that are made one after the other, so nothing may be dropped between them.
    for feed in node.feeds().await? {
        if feed.keep.is_some() && [world.group(), world.identity(), world.feed()].contains(&feed.id) {
            node.follow(feed.id).keep(None).await?;
        }
    }
    world.model.borrow_mut().machines[actor.machine].keeps_briefly = false;
    Ok(())
}

/// Recovers a subject whose roster has forked, since nothing else ends such a fork.
async fn recover_if_contested(actor: &Actor, subject: FeedId) {
    let world = &actor.world;
    let Ok(manager) = actor.manager_of(subject) else { return };
    if manager.node.identity(subject).is_ok_and(|status| status.state == IdentityState::Contested) {
        let outcome = if subject == world.group() {
            managing::recover_group(&manager).await
        } else {
            managing::recover_identity(&manager).await
        };
        world.log(format_args!("the {} is recovered: {outcome:?}", world.name_of(subject)));
        sleep(SETTLING).await;
    }
}
