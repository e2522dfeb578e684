//! Light nodes: quiet when they can be, and prompt when they must be.

use std::{rc::Rc, time::Duration};

use futures::TryStreamExt;
use tine::{Error, FeedId, Link, Node, Transport};
use tokio::time::{Instant, sleep};

use crate::{
    actor::Actor,
    machine::{HUB, Machine},
    rules::{Rule, require},
    world::World,
};

/// Longer than the longest delay between two dials.
const PROMPTLY: Duration = Duration::from_secs(20);

fn light_actors(world: &Rc<World>) -> Vec<Actor> {
    let light = world.machines.iter().filter(|machine| machine.is_light);
    light.filter_map(|machine| Actor::on(world, machine.number)).collect()
}

/// Whether the node's copy of `feed` grows to `length` by itself within that time.
async fn reaches_length(node: &Node, feed: FeedId, length: u64, within: Duration) -> Result<bool, Error> {
    let deadline = Instant::now() + within;
    // This polls the status, because `sync` would make the node dial.
    while node.feed(feed).await?.length < length && Instant::now() < deadline {
        sleep(Duration::from_millis(500)).await;
    }
    Ok(node.feed(feed).await?.length >= length)
}

/// Checks that a light node dials no QUIC, which is its last resort, since TCP always works here. Also checks that a
/// device polls its peers on waking if it has slept through a *beat*, the check of its connections that a light node
/// makes every few minutes. A jump of the clock stands for the sleep.
pub async fn check_radio(world: &Rc<World>) -> Result<(), Error> {
    for Actor { machine, node, .. } in light_actors(world) {
        let peers = node.status().await?.peers;
        let on_quic = peers.iter().any(|peer| !peer.inbound && peer.transport == Transport::Quic);
        require!(world, Rule::Quiet, !on_quic, "light node {machine} has dialled QUIC, although TCP works");

        let sent = world.internet.bytes_sent(machine);
        world.machines[machine].shift_clock(600);
        sleep(Duration::from_millis(1500)).await;
        let has_polled = peers.is_empty() || world.internet.bytes_sent(machine) > sent;
        require!(
            world,
            Rule::Quiet,
            has_polled,
            "light node {machine} has slept through its beat, and stays silent"
        );
    }
    Ok(())
}

/// A light node's only peer is away for a while. A write, or a live read, must get through soon after the peer
/// is back.
pub async fn check_outage(world: &Rc<World>) -> Result<(), Error> {
    let dice = &world.dice;
    let Some(light) = dice.any(light_actors(world)) else { return Ok(()) };
    let hub = light.at(HUB)?.node;
    let is_writing = dice.one_in(2);
    let (author, follower) = if is_writing { (&light.node, &hub) } else { (&hub, &light.node) };
    let feed = author.create("outage").await?;
    follower.follow(feed).await?;
    // Only the light node's own dials can end the outage.
    _ = hub.disconnect(light.node.peer_id()).await;
    light.node.connect(hub.addresses().await?[0].clone()).await?;
    // The light node is alone in partition 9, until the server joins it there.
    world.internet.set_partition(light.machine, 9);
    sleep(Duration::from_secs(30)).await;

    let mut reader = light.node.read(feed, ..).live();
    let act = async {
        author.append(feed, "are you there?").await?;
        sleep(Duration::from_secs(dice.pick([0, 40]))).await;
        world.internet.set_partition(HUB, 9);
        reaches_length(follower, feed, 1, PROMPTLY).await
    };
    let keep_reading = async {
        while !is_writing && reader.next().await.is_some() {}
        std::future::pending().await
    };
    let has_arrived = tokio::select! { outcome = act => outcome?, never = keep_reading => never };
    let what = if is_writing { "a write" } else { "a live read" };
    require!(world, Rule::News, has_arrived, "{what} on light node {} does not get through", light.machine);
    Ok(())
}

/// Two light followers have only each other as peers for a feed. Checks that they catch up when it grows, which they
/// can learn only from their watcher. Skipped unless the story's nodes bootstrap from the server.
pub async fn check_stale_pair(world: &Rc<World>) -> Result<(), Error> {
    let lights = light_actors(world);
    let [first, second, ..] = &lights[..] else { return Ok(()) };
    let author =
        (1..world.machines.len()).find(|&machine| machine != first.machine && machine != second.machine);
    let author = first.at(author.expect("there are four devices"))?.node;
    if !world.machines[first.machine].bootstraps {
        return Ok(());
    }
    for follower in [first, second] {
        _ = follower.node.disconnect(author.peer_id()).await;
        _ = author.disconnect(follower.node.peer_id()).await;
        // A restart ends the ban that `disconnect` puts on finding a peer again.
        world.machines[follower.machine].stop().await;
        world.machines[follower.machine].start().await?;
    }
    let [first, second] = [first.at(first.machine)?.node, second.at(second.machine)?.node];
    first.connect(second.addresses().await?[0].clone()).await?;
    let feed = author.create("pair").await?;
    author.append(feed, "first").await?;
    let bundle: Vec<_> = author.export(&[feed], ..)?.try_collect().await?;
    for follower in [&first, &second] {
        follower.follow(Link::new(feed, [])).await?;
        follower.import(&bundle.concat()[..]).await?;
    }
    sleep(Duration::from_secs(15)).await;
    author.append(feed, "second").await?;
    let has_caught_up = reaches_length(&first, feed, 2, 3 * PROMPTLY).await?;
    require!(world, Rule::News, has_caught_up, "two light followers stay behind together");
    Ok(())
}

/// A light node manages an identity that nobody follows yet. Another node must find it by its id alone. The two first
/// forget each other. Skipped unless both bootstrap from the server, through which the id is looked up.
pub async fn check_identity_is_found(world: &Rc<World>) -> Result<(), Error> {
    let Some(light) = world.dice.any(light_actors(world)) else { return Ok(()) };
    let follower_machine = if light.machine == 1 { 2 } else { 1 };
    if !world.machines[light.machine].bootstraps || !world.machines[follower_machine].bootstraps {
        return Ok(());
    }
    _ = light.node.disconnect(light.at(follower_machine)?.node.peer_id()).await;
    _ = light.at(follower_machine)?.node.disconnect(light.node.peer_id()).await;
    // A restart ends the ban that `disconnect` puts on finding a peer again.
    for machine in [light.machine, follower_machine] {
        world.machines[machine].stop().await;
        world.machines[machine].start().await?;
    }
    let [manager, follower] = [light.at(light.machine)?.node, light.at(follower_machine)?.node];
    // A server that was disconnected must be used again once the user connects to it.
    if !world.dice.one_in(3) {
        // The dials of the start must have ended, or one of them would bring the server back.
        sleep(Duration::from_secs(2)).await;
        for (_, other) in world.nodes().iter().filter(|(machine, _)| *machine != light.machine) {
            _ = manager.disconnect(other.peer_id()).await;
        }
        manager.connect(Machine::addresses(HUB)[0].clone()).await?;
    }
    let identity = manager.create_identity("found by its id").await?.id;
    sleep(PROMPTLY).await;
    follower.follow(identity).await?;
    let is_found = follower.sync(identity).timeout(3 * PROMPTLY).await.is_ok();
    require!(
        world,
        Rule::News,
        is_found,
        "the identity that light node {} manages is not found",
        light.machine
    );
    Ok(())
}
