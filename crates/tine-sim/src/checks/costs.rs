//! What a steady load costs: each entry comes about once, and no round of it costs more than an earlier one.

use std::{rc::Rc, time::Duration};

use futures::TryStreamExt;
use tine::{Error, Files, Link, Node};
use tokio::time::sleep;

use crate::{
    actor::Actor,
    rules::{Rule, require},
    world::{MACHINES, PEER_TIMEOUT, World},
};

/// The size of each entry or file. It is small enough to be pushed, and large beside the messages around it.
const SIZE: u64 = 12_000;
const PER_ROUND: u64 = 12;

/// What a node has spent since it started.
#[derive(Clone, Copy)]
pub(super) struct Spent {
    bytes: u64,
    commits: u64,
    /// The size of all of its stored rows, as a backup has them.
    pub(super) rows: u64,
}

impl Spent {
    pub(super) async fn by(node: &Node) -> Result<Self, Error> {
        let rows = node.backup().await?.try_fold(0, async |sum, part| Ok(sum + part.len() as u64)).await?;
        let metrics = node.metrics();
        Ok(Self { bytes: metrics.bytes_received, commits: metrics.commits, rows })
    }
}

/// Checks the last of three rounds against the second. The first has let the load settle. `after` has what each round
/// left, and `kept` is how many bytes of a round the node is meant to keep.
fn require_steady(actor: &Actor, after: &[Spent], kept: u64, load: &str) {
    let (world, machine) = (&actor.world, actor.machine);
    let [first, second, third] = after else { return };
    let bytes = (third.bytes - second.bytes) / PER_ROUND;
    require!(
        world,
        Rule::Cost,
        bytes < 3 * SIZE / 2,
        "{machine} gets {bytes} B for each of {load} of {SIZE} B"
    );
    let (earlier, later) = (second.commits - first.commits, third.commits - second.commits);
    require!(
        world,
        Rule::Cost,
        later <= 2 * earlier,
        "{machine} makes {earlier} commits for {load}, then {later}"
    );
    let growth = third.rows.saturating_sub(second.rows);
    let allowed = kept + kept / 10 + SIZE / 4;
    require!(world, Rule::Cost, growth <= allowed, "{machine} stores {growth} B more for a round of {load}");
}

/// Takes away the quotas that the story has set, and connects every node to every other.
pub(super) async fn prepare(world: &Rc<World>) -> Result<Vec<Actor>, Error> {
    let actors: Vec<Actor> = (0..MACHINES).filter_map(|machine| Actor::on(world, machine)).collect();
    for actor in &actors {
        actor.node.set_quotas(None, None).await?;
        for other in &actors[..actor.machine] {
            actor.node.connect(other.node.addresses().await?[0].clone()).await?;
        }
    }
    Ok(actors)
}

/// All nodes follow a new feed, or are in a new group, and each is connected to all others.
pub async fn check_crowd(world: &Rc<World>) -> Result<(), Error> {
    let mut followers = prepare(world).await?;
    let author = followers.remove(world.any_device()).node;
    let is_group = world.dice.one_in(2);
    let feed = if is_group {
        author.create_group("crowd").identity(None).await?
    } else {
        author.create("crowd").await?
    };
    for Actor { node, .. } in &followers {
        if is_group {
            node.join(author.invite(feed, 10 * PEER_TIMEOUT).await?, "crowd").identity(None).await?;
        } else {
            node.follow(feed).await?;
        }
    }
    let mut spent = vec![Vec::new(); followers.len()];
    for _ in 0..3 {
        for _ in 0..PER_ROUND {
            author.append(feed, vec![7; SIZE as usize]).await?;
            sleep(Duration::from_millis(500)).await;
        }
        for (follower, spent) in followers.iter().zip(&mut spent) {
            spent.push(Spent::by(&follower.node).await?);
        }
    }
    let length = author.feed(feed).await?.length;
    for (follower, spent) in followers.iter().zip(&spent) {
        let status = follower.node.feed(feed).await?;
        require!(
            world,
            Rule::Cost,
            status.held == length,
            "{} holds {} of {length}",
            follower.machine,
            status.held
        );
        require_steady(follower, spent, PER_ROUND * SIZE, "entries in a crowd");
    }
    Ok(())
}

/// A tail of entries or of files is at its quota. The tail is longer than the quota has room for, or else shorter.
pub async fn check_tail(world: &Rc<World>) -> Result<(), Error> {
    let mut actors = prepare(world).await?;
    let author = actors.remove(world.any_device()).node;
    let follower = world.dice.any(actors).expect("there are other nodes");
    let (has_files, tail) = (world.dice.one_in(2), world.dice.pick([2, 8]));
    let feed = author.create("steady").await?;
    follower.node.follow(Link::new(feed, [])).tail(tail).files(Files::All).quota(6 * SIZE).await?;
    let mut spent = Vec::new();
    for _ in 0..3 {
        for _ in 0..PER_ROUND {
            let contents = vec![7; SIZE as usize];
            let length = if has_files {
                author.attach(feed, "photo", &contents[..]).await?
            } else {
                author.append(feed, contents).await?
            };
            let outcome = follower.node.sync(feed).length(length).timeout(PEER_TIMEOUT).await;
            require!(
                world,
                Rule::Cost,
                outcome.is_ok(),
                "a tail has stopped at {length}: {:?}",
                outcome.err()
            );
            sleep(Duration::from_millis(500)).await;
        }
        spent.push(Spent::by(&follower.node).await?);
    }
    require_steady(&follower, &spent, 0, if has_files { "files in a tail" } else { "entries in a tail" });
    Ok(())
}
