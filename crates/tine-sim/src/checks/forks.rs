//! Checks that no feed forks without a cause, and that followers can prove a fork that they are shown.
//!
//! A *subject* is the story's group, its identity or its plain feed. The *model* is the story's own record of what has
//! happened, by which the checks know what to expect.

use std::{rc::Rc, time::Duration};

use tine::{Batch, Error, Link, Mode};
use tokio::time::sleep;

use crate::{
    actor::Actor,
    rules::{Rule, require},
    world::{PEER_TIMEOUT, World},
};

/// Checks that each known fork is in a subject in which the story has risked one.
pub async fn check_none_is_unasked(world: &Rc<World>) -> Result<(), Error> {
    for (machine, node) in world.nodes() {
        for fork in node.forks().await? {
            let parts = node.feed(fork.feed).await?.part_of;
            let mut subjects = parts.iter().map(|part| part.identity).chain([fork.feed]);
            let model = world.model.borrow();
            // A feed that is no member cannot be traced to one subject: the group follows the identity's roster, and a
            // purge leaves no trace of what a feed belonged to. So any risk in the story excuses its fork.
            let is_no_member = parts.iter().all(|part| part.role != tine::PartRole::Member);
            let was_risked = subjects.any(|subject| model.may_fork.contains(&subject));
            let is_excused = was_risked || (is_no_member && !model.may_fork.is_empty());
            require!(
                world,
                Rule::Unasked,
                is_excused,
                "{machine} has a fork of {:.6} that nobody asked for",
                fork.feed
            );
        }
    }
    Ok(())
}

/// Checks that a sparse follower proves a fork whenever a witness does. An author, and a twin with its keys, show two
/// followers different histories of two feeds, and leave. Then the followers meet. The first follows both feeds in
/// full. The second has witnessed one feed, and followed the other sparsely.
pub async fn check_split_view(world: &Rc<World>) -> Result<(), Error> {
    let [author, twin, first, second] =
        [1, 2, 3, 4].map(|machine| Actor::on(world, machine).expect("all are up"));
    for (side, actors) in [(1, [&author, &first]), (2, [&twin, &second])] {
        actors.iter().for_each(|actor| world.internet.set_partition(actor.machine, side));
    }
    // The branches share their first entries, and then each has a few of its own.
    let shared = world.dice.below(20);
    let own = [1 + world.dice.below(4), 1 + world.dice.below(4)];
    let mut feeds = Vec::new();
    for mode in [Mode::Witness, Mode::Sparse] {
        let feed = author.node.create(&format!("split-{mode}")).await?;
        twin.node.import_key(&author.node.export_key(feed).await?, None).await?;
        twin.node.force_unlock(feed).await?;
        for (writer, follower, mode, own) in
            [(&author, &first, Mode::Full, own[0]), (&twin, &second, mode, own[1])]
        {
            let own = (0..own).map(|_| format!("by {}", writer.machine));
            let entries = Batch::from_entries((0..shared).map(|index| index.to_string()).chain(own))?;
            let length = writer.node.append_batch(feed, entries).await?;
            follower.node.follow(Link::new(feed, writer.node.addresses().await?)).mode(mode).await?;
            follower.node.sync(feed).length(length).timeout(4 * PEER_TIMEOUT).await?;
        }
        feeds.push(feed);
    }
    sleep(Duration::from_secs(2)).await;
    for actor in [&first, &second] {
        world.internet.set_partition(actor.machine, 3);
    }
    second.node.connect(first.node.addresses().await?[0].clone()).await?;
    sleep(Duration::from_secs(5)).await;
    let is_proven = |feed| first.node.fork_proof(feed).is_ok() && second.node.fork_proof(feed).is_ok();
    let (witnessed, sparse) = (feeds[0], feeds[1]);
    let is_as_good = is_proven(sparse) || !is_proven(witnessed);
    require!(
        world,
        Rule::Forks,
        is_as_good,
        "only a witness proves a fork after {shared} entries and {own:?} more"
    );
    Ok(())
}
