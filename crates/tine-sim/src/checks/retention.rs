//! A node that keeps entries for a limited time drops them in time, never early, and not at once when its clock jumps.

use std::{rc::Rc, time::Duration};

use futures::TryStreamExt;
use tine::{Error, FeedId, Files};
use tokio::time::sleep;

use super::{costs::Spent, hosts::without_hosts};
use crate::{
    actor::Actor,
    rules::{Rule, require},
    world::{PEER_TIMEOUT, World},
};

const KEEP: Duration = Duration::from_secs(600);
/// The promise is a minute. Entries come half as often, so each is seen both before its time and after.
const STEP: Duration = Duration::from_secs(120);
const KEPT: usize = 5;

async fn texts(actor: &Actor, feed: FeedId) -> Result<Vec<Vec<u8>>, Error> {
    actor.node.read(feed, ..).map_ok(|entry| entry.data.to_vec()).try_collect().await
}

/// One node writes steadily to a feed or a group, and another keeps that for ten minutes.
pub async fn check_steady_log(world: &Rc<World>) -> Result<(), Error> {
    // A host would keep a client's feed for as long as that client wants.
    let mut actors = without_hosts(world).await?;
    let author = actors.remove(world.any_device()).node;
    let keeper = world.dice.any(actors).expect("there are other nodes");
    let feed = if world.dice.one_in(2) {
        let group = author.create_group("timed").identity(None).await?;
        keeper.node.join(author.invite(group, 10 * PEER_TIMEOUT).await?, "timed").identity(None).await?;
        group
    } else {
        author.create("timed").await?
    };
    keeper.node.follow(feed).files(Files::All).keep(KEEP).await?;
    // The story may have moved this clock, after which old entries go only by degrees.
    while keeper.node.status().await?.clock_warning.is_some() {
        sleep(STEP).await;
    }

    let (mut written, mut rows) = (Vec::new(), Vec::new());
    for number in 0..2 * KEPT {
        written.push(vec![number as u8; 1000]);
        author.attach(feed, "photo", &[7; 1000][..]).text(written[number].clone()).await?;
        keeper.node.sync(feed).timeout(PEER_TIMEOUT).await?;
        sleep(STEP / 2).await;
        let (kept, expected) = (texts(&keeper, feed).await?, &written[written.len().saturating_sub(KEPT)..]);
        require!(
            world,
            Rule::Time,
            kept == expected,
            "{} keeps {} of {}",
            keeper.machine,
            kept.len(),
            number + 1
        );
        rows.push(Spent::by(&keeper.node).await?.rows);
        sleep(STEP / 2 + Duration::from_secs(1)).await;
    }
    let growth = rows[2 * KEPT - 1].saturating_sub(rows[KEPT]);
    require!(world, Rule::Time, growth < 1000, "{} has grown by {growth} B at a steady age", keeper.machine);
    check_jump(&keeper, feed).await
}

/// The clock jumps a year ahead, or back and then ahead again.
async fn check_jump(keeper: &Actor, feed: FeedId) -> Result<(), Error> {
    const YEAR: i64 = 365 * 24 * 3600;
    let (world, machine) = (&keeper.world, &keeper.world.machines[keeper.machine]);
    if world.dice.one_in(2) {
        machine.shift_clock(-YEAR);
        sleep(STEP / 4).await;
        machine.shift_clock(YEAR);
    }
    let before = texts(keeper, feed).await?.len();
    let restarts = world.dice.one_in(2);
    if restarts {
        machine.stop().await;
    }
    machine.shift_clock(YEAR);
    machine.start().await?;
    let keeper = keeper.at(keeper.machine)?;
    sleep(STEP / 4).await;
    let (after, warning) = (texts(&keeper, feed).await?.len(), keeper.node.status().await?.clock_warning);
    require!(
        world,
        Rule::Time,
        after + 1 >= before,
        "a jump of the clock has left {after} of {before} entries"
    );
    require!(world, Rule::Time, warning.is_some(), "{} says nothing of its clock", keeper.machine);
    sleep(KEEP / 2).await;
    let left = texts(&keeper, feed).await?.len();
    require!(world, Rule::Time, left == 0, "{left} entries have outlasted a jump of the clock");
    Ok(())
}
