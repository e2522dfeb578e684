//! Losing one of two hosts loses nothing, and a host keeps to each client's limits and wakes those that are away.
//!
//! The *hub* is the story's one server.

use std::{fs, rc::Rc, time::Duration};

use futures::{FutureExt, TryStreamExt};
use tine::{ClientLimits, Error, Event, FeedId, Files, HostState, Node};
use tokio::time::sleep;

use super::costs::prepare;
use crate::{
    actions::hosting::{enrol, name_of},
    actor::Actor,
    machine::HUB,
    rules::{Rule, require},
    world::{PEER_TIMEOUT, World},
};

/// Longer than a client takes to dial a host again, and to call it gone.
const NOTICING: Duration = Duration::from_secs(40);
const FILE: [u8; 1000] = [7; 1000];

/// The users of all machines, after each has left its hosts and removed its clients.
pub(super) async fn without_hosts(world: &Rc<World>) -> Result<Vec<Actor>, Error> {
    let actors = prepare(world).await?;
    for Actor { node, .. } in &actors {
        for host in node.status().await?.hosts {
            node.leave_host(host.peer_id).await?;
        }
        for client in node.clients().await? {
            // It may have left meanwhile.
            _ = node.remove_client(&client.name).await;
        }
    }
    Ok(actors)
}

/// The hub, and then the devices in a random order.
async fn cast(world: &Rc<World>) -> Result<[Actor; 5], Error> {
    let mut actors = without_hosts(world).await?;
    actors[HUB + 1..].rotate_left(world.dice.below(4) as usize);
    Ok(actors.try_into().ok().expect("all machines run"))
}

async fn require_state(client: &Actor, host: &Actor, expected: HostState) -> Result<(), Error> {
    let hosts = client.node.status().await?.hosts;
    let state = hosts.iter().find(|it| it.peer_id == host.node.peer_id()).map(|it| it.state);
    let (client_number, host_number) = (client.machine, host.machine);
    require!(
        client.world,
        Rule::Hosts,
        state == Some(expected),
        "{client_number} takes its host {host_number} for {state:?}, and not for {expected}"
    );
    Ok(())
}

/// Waits for the hosts to hold `feed`, and checks the outcome: success, or an error with this code.
async fn require_sync(client: &Actor, feed: FeedId, expected: Result<(), &str>) {
    let outcome = client.node.sync_hosts().feed(feed).timeout(NOTICING).await;
    let is_expected = outcome.as_ref().map(drop).map_err(Error::code) == expected;
    require!(
        client.world,
        Rule::Hosts,
        is_expected,
        "waiting for hosts gives {outcome:?}, and not {expected:?}"
    );
}

async fn require_all(holder: &Actor, feed: FeedId, length: u64) -> Result<(), Error> {
    let status = holder.node.feed(feed).await?;
    let (held, expected) = ((status.held, status.file_bytes), (length, length * FILE.len() as u64));
    require!(
        holder.world,
        Rule::Hosts,
        held == expected,
        "{} holds {held:?} of {expected:?}",
        holder.machine
    );
    Ok(())
}

/// Each file is another, since it has its own entry.
async fn write(writer: &Node, feed: FeedId) -> Result<u64, Error> {
    writer.attach(feed, "photo", &FILE[..]).await
}

/// A writer has two hosts. One of them dies, loses its store, or drops what it has confirmed. A reader that knows only a
/// link still gets all with the writer off, and the host is filled again.
pub async fn check_loss_of_a_host(world: &Rc<World>) -> Result<(), Error> {
    let [hub, device, writer, reader, _] = cast(world).await?;
    let (sound, failing) = if world.dice.one_in(2) { (hub, device) } else { (device, hub) };
    let feed = writer.node.create("hosted").await?;
    write(&writer.node, feed).await?;
    for host in [&sound, &failing] {
        enrol(&writer, host, ClientLimits::default()).await?;
    }
    write(&writer.node, feed).await?;
    require_sync(&writer, feed, Ok(())).await;
    for host in [&sound, &failing] {
        require_all(host, feed, 2).await?;
    }

    let (machine, fault) = (&world.machines[failing.machine], world.dice.below(3));
    let (state, code) = match fault {
        0 => {
            machine.stop().await;
            (HostState::Gone, "timeout")
        }
        1 => {
            machine.stop().await;
            for name in ["store.redb", "store.journal"] {
                _ = fs::remove_file(machine.home.borrow().join(name));
            }
            machine.start().await?;
            (HostState::Forgotten, "host_forgot")
        }
        _ => {
            failing.node.force_clear(feed, 0..1).await?;
            (HostState::Ok, "host_refused")
        }
    };
    world.log(format_args!("the host {} of {} should now be {state}", failing.machine, writer.machine));
    let length = write(&writer.node, feed).await?;
    require_sync(&writer, feed, Err(code)).await;
    sleep(NOTICING).await;
    require_state(&writer, &failing, state).await?;
    require_all(&sound, feed, length).await?;

    let link = writer.node.link(feed).await?;
    world.machines[writer.machine].stop().await;
    for peer in [&sound, &failing, &writer].map(|actor| actor.node.peer_id()) {
        _ = reader.node.disconnect(peer).await;
    }
    reader.node.follow(link).files(Files::All).await?;
    let outcome = reader.node.sync(feed).length(length).timeout(NOTICING).await;
    require!(world, Rule::Hosts, outcome.is_ok(), "a link does not lead to a host: {:?}", outcome.err());
    require_all(&reader, feed, length).await?;

    machine.start().await?;
    world.machines[writer.machine].start().await?;
    let (writer, failing) = (writer.at(writer.machine)?, failing.at(failing.machine)?);
    match fault {
        0 => {}
        1 => enrol(&writer, &failing, ClientLimits::default()).await?,
        _ => {
            failing.node.read(feed, 0..1).try_for_each(async |_| Ok(())).await?;
            let mut file = failing.node.open_file(feed, 0).await?;
            while file.next().await.transpose()?.is_some() {}
        }
    }
    require_sync(&writer, feed, Ok(())).await;
    require_all(&failing, feed, length).await
}

/// One client of the hub reaches its quota, and another goes on. That one is then woken for a message from a writer that
/// has no host. At last the first is removed.
pub async fn check_limits_and_waking(world: &Rc<World>) -> Result<(), Error> {
    const QUOTA: u64 = 1 << 20;
    let [host, greedy, sleeper, friend, _] = cast(world).await?;
    enrol(&greedy, &host, ClientLimits::default().quota(QUOTA)).await?;
    enrol(&sleeper, &host, ClientLimits::default()).await?;
    let (large, small) = (greedy.node.create("large").await?, sleeper.node.create("small").await?);
    for _ in 0..12 {
        greedy.node.append(large, vec![7; QUOTA as usize / 10]).await?;
    }
    require_sync(&greedy, large, Err("host_full")).await;
    sleep(PEER_TIMEOUT).await;
    require_state(&greedy, &host, HostState::Full).await?;
    let stored = host.node.feed(large).await?.bytes;
    require!(world, Rule::Hosts, stored <= QUOTA, "a quota of {QUOTA} B has let {stored} B in");
    write(&sleeper.node, small).await?;
    require_sync(&sleeper, small, Ok(())).await;

    check_waking(&host, &sleeper, &friend).await?;

    host.node.remove_client(&name_of(&greedy)).await?;
    sleep(NOTICING).await;
    require_state(&greedy, &host, HostState::Removed).await?;
    let left = host.node.feed(large).await.map_or(0, |feed| feed.held);
    require!(world, Rule::Hosts, left == 0, "{left} entries of a removed client are still stored");
    require_all(&host, small, 1).await
}

/// `sleeper` is away while `friend` writes to their group, and then `friend` is away while `sleeper` reads.
async fn check_waking(host: &Actor, sleeper: &Actor, friend: &Actor) -> Result<(), Error> {
    let world = &host.world;
    let group = friend.node.create_group("woken").identity(None).await?;
    sleeper.node.join(friend.node.invite(group, 10 * PEER_TIMEOUT).await?, "woken").identity(None).await?;
    sleeper.node.set_wake_token(Some("ring")).await?;
    require_sync(sleeper, group, Ok(())).await;
    // The friend has to learn of the host from the group.
    _ = friend.node.disconnect(host.node.peer_id()).await;
    sleep(PEER_TIMEOUT).await;
    sleeper.node.go_offline().await?;

    let mut events = host.node.events();
    for text in ["one", "two", "three"] {
        friend.node.append(group, text).await?;
    }
    sleep(NOTICING).await;
    let happened = std::iter::from_fn(|| events.next().now_or_never().flatten());
    let wakes =
        happened.filter(|event| matches!(event, Event::Wake { token, .. } if token == "ring")).count();
    require!(world, Rule::Hosts, wakes == 1, "a burst of messages has caused {wakes} wakes");

    friend.node.go_offline().await?;
    sleeper.node.go_online().await?;
    sleep(NOTICING).await;
    let messages: Vec<_> = sleeper.node.read(group, ..).try_collect().await?;
    require!(
        world,
        Rule::Hosts,
        messages.len() == 3,
        "a woken client has got {} of 3 messages",
        messages.len()
    );
    Ok(())
}
