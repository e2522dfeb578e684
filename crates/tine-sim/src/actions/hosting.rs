//! Using hosts, and being one.
//!
//! The *hub* is the story's one server. It is the usual host, but any machine can be one.

use std::{num::NonZeroU32, time::Duration};

use tine::{ClientLimits, Error, FeedState, HostState};

use crate::{
    actor::{Actor, DID_NOTHING, Outcome},
    machine::HUB,
    rules::{Rule, require},
    world::{PEER_TIMEOUT, holds},
};

/// Makes `client` a client of `host`, under its machine's number.
pub async fn enrol(client: &Actor, host: &Actor, limits: ClientLimits) -> Result<(), Error> {
    let invite = host.node.invite_clients(limits, NonZeroU32::MIN, 100 * PEER_TIMEOUT).await?;
    host.world.model.borrow_mut().machines[host.machine].is_host = true;
    client.all_or_nothing(client.node.use_host(invite, &name_of(client))).await.map(drop)
}

pub fn name_of(client: &Actor) -> String {
    format!("machine {}", client.machine)
}

pub async fn use_host(actor: &Actor) -> Outcome {
    let host = actor.at(if actor.world.dice.one_in(4) { actor.world.any_device() } else { HUB })?;
    enrol(actor, &host, ClientLimits::default()).await?;
    actor.node.set_wake_token(Some("token")).await?;
    Ok(host.machine.to_string())
}

/// Checks that a withdrawn invite makes no client.
pub async fn use_withdrawn_invite(actor: &Actor) -> Outcome {
    let host = actor.at(HUB)?;
    let invite =
        host.node.invite_clients(ClientLimits::default(), NonZeroU32::MAX, 100 * PEER_TIMEOUT).await?;
    host.node.withdraw_client_invites(Some(&invite)).await?;
    let outcome = actor.node.use_host(invite, "late").await;
    require!(actor.world, Rule::Failures, outcome.is_err(), "{} has used a withdrawn invite", actor.machine);
    outcome.map(|_| DID_NOTHING)
}

pub async fn leave_host(actor: &Actor) -> Outcome {
    let Some(host) = actor.world.dice.any(actor.node.status().await?.hosts) else { return Ok(DID_NOTHING) };
    note_that_hosts_drop(actor);
    let is_told = actor.node.leave_host(host.peer_id).await?;
    Ok(format!("{}, and tells it: {is_told}", host.peer_id))
}

/// The hub removes a client, or gives it a small quota for a while.
pub async fn limit_client(actor: &Actor) -> Outcome {
    let (world, host) = (&actor.world, actor.at(HUB)?);
    let Some(client) = world.dice.any(host.node.clients().await?) else { return Ok(DID_NOTHING) };
    note_that_hosts_drop(actor);
    if world.dice.one_in(2) {
        host.node.remove_client(&client.name).await?;
        return Ok(format!("removes {}", client.name));
    }
    let quota = world.dice.pick([0, 3000, 20_000]);
    host.node.set_client_limits(&client.name, ClientLimits::default().quota(quota)).await?;
    tokio::time::sleep(Duration::from_millis(world.dice.pick([50, 1000, 5000]))).await;
    host.node.set_client_limits(&client.name, ClientLimits::default()).await?;
    Ok(format!("{} to {quota} B for a while", client.name))
}

/// Waits for the hosts, and checks that each then holds the entries of the node's plain feeds.
pub async fn sync_hosts(actor: &Actor) -> Outcome {
    let (world, losses) = (&actor.world, actor.world.model.borrow().losses);
    let mut feeds = actor.node.feeds().await?;
    feeds.retain(|feed| {
        feed.writable && feed.state == FeedState::Ok && feed.part_of.is_empty() && feed.identity.is_none()
    });
    let held_by = |feed: &tine::FeedStatus| Ok((feed.id, actor.node.ranges(feed.id)?.held));
    let written = feeds.iter().map(held_by).collect::<Result<Vec<_>, Error>>()?;
    let hosts = actor.node.sync_hosts().timeout(PEER_TIMEOUT).await?;
    let is_host = |peer| hosts.iter().any(|host| host.peer_id == peer && host.state == HostState::Ok);
    for (machine, host) in world.nodes().into_iter().filter(|(_, node)| is_host(node.peer_id())) {
        for (feed, runs) in &written {
            let holds_all = runs.iter().cloned().flatten().all(|index| holds(&host, *feed, index));
            let may_have_lost = !world.model.borrow().has_lost_nothing_since(losses);
            require!(world, Rule::Hosts, holds_all || may_have_lost, "{machine} lacks some of {feed:.6}");
        }
    }
    Ok(format!("with {}", hosts.len()))
}

/// A host drops what it kept only for a client that has gone.
fn note_that_hosts_drop(actor: &Actor) {
    let model = actor.world.model.borrow();
    let hosts: Vec<usize> =
        (0..model.machines.len()).filter(|&machine| model.machines[machine].is_host).collect();
    drop(model);
    for machine in hosts {
        actor.world.note_forgetting(machine);
    }
}
