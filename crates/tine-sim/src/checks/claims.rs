//! Whether replicas and delivery ticks are real.
//!
//! A *subject* is the story's group, its identity or its plain feed. The *model* is the story's own record of what has
//! happened, by which the checks know what to expect.

use tine::{Error, FeedId, FeedState, IdentityState, Node};

use super::reports::node_with;
use crate::{
    actor::Actor,
    rules::{Rule, require},
    world::{PEER_TIMEOUT, holds, members},
};

/// All that a replica must hold.
#[derive(PartialEq)]
struct Contents {
    feeds: Vec<FeedContents>,
    /// The roster with its length.
    roster: Option<(FeedId, u64)>,
    /// The files that this node has attached.
    files: Vec<(FeedId, u64)>,
}

#[derive(PartialEq)]
struct FeedContents {
    id: FeedId,
    length: u64,
    has_forked: bool,
}

impl Contents {
    /// What the actor's node has of `subject` now. Files count only within the length of a feed that has not forked.
    async fn of(actor: &Actor, subject: FeedId) -> Result<Self, Error> {
        let node = &actor.node;
        let status = node.feed(subject).await?;
        let mut feeds: Vec<_> = members(node, subject)
            .into_iter()
            .map(|member| FeedContents { id: member.id, length: member.length, has_forked: member.forked })
            .collect();
        let mut roster = None;
        if status.identity.is_none() {
            let has_forked = status.state == FeedState::Forked;
            feeds.push(FeedContents { id: subject, length: status.length, has_forked });
        } else if let Some(feed) = node.identity(subject)?.roster {
            roster = Some((feed, node.feed(feed).await?.length));
        }
        let model = actor.world.model.borrow();
        let own_messages =
            model.messages.values().filter(|message| message.writer == actor.machine && !message.may_be_lost);
        let files = own_messages
            .filter(|message| message.file.is_some())
            .filter_map(|message| Some((message.feed?, message.index)));
        let counts = |&(id, index): &(FeedId, u64)| {
            feeds.iter().any(|feed| feed.id == id && index < feed.length && !feed.has_forked)
        };
        // A node forgets a file that it drops for its age.
        let is_known = |&(feed, index): &(FeedId, u64)| {
            !model.machines[actor.machine].has_kept_briefly || holds(node, feed, index)
        };
        Ok(Self { files: files.filter(counts).filter(is_known).collect(), feeds, roster })
    }

    /// Whether `node` holds every feed and file, and the roster's last entry. The entries of a member with a pin
    /// are counted, since they may be in a second record, as after a fork or under a quorum.
    async fn is_held_by(&self, node: &Node, subject: FeedId) -> bool {
        let has_feed = |&FeedContents { id: feed, length, has_forked }: &FeedContents| {
            let rows = members(node, subject);
            let has_each_index = (0..length).all(|index| holds(node, feed, index));
            match rows.iter().find(|member| member.id == feed && member.pinned.is_some()) {
                Some(member) => member.held >= length || (has_each_index && !has_forked),
                None => has_each_index,
            }
        };
        let has_file = |&(feed, index): &(FeedId, u64)| {
            node.files(feed).is_ok_and(|files| files.iter().any(|file| file.index == index && file.complete))
        };
        let has_roster =
            self.roster.is_none_or(|(roster, length)| length > 0 && holds(node, roster, length - 1));
        has_roster && self.feeds.iter().all(has_feed) && self.files.iter().all(has_file)
    }
}

/// Checks that `sync` reports a replica if a connected follower has one, and never if no node has. Nothing is checked
/// if the contents have changed during the call, or a machine has lost something. A reported replica is checked only if
/// all machines are running, since a stopped one may be the holder.
pub async fn check_replicas(actor: &Actor, subject: FeedId) -> Result<(), Error> {
    let (world, node, machine) = (&actor.world, &actor.node, actor.machine);
    let contents = Contents::of(actor, subject).await?;
    let losses = world.model.borrow().losses;
    let was_in_reach = has_replica(actor, subject, &contents, Among::ConnectedFollowers).await?;
    let outcome = node.sync(subject).replicas(1).timeout(PEER_TIMEOUT).await;
    let is_unchanged = world.model.borrow().has_lost_nothing_since(losses)
        && contents == Contents::of(actor, subject).await?;
    let name = world.name_of(subject);
    match &outcome {
        Ok(_) if is_unchanged && world.nodes().len() == world.machines.len() => {
            let is_real = has_replica(actor, subject, &contents, Among::AllNodes).await?;
            require!(
                world,
                Rule::Claims,
                is_real,
                "{machine} reports a replica of the {name}, and no peer has it all"
            );
        }
        Err(error @ Error::Timeout { .. })
            if is_unchanged && was_in_reach && lacks_only_a_replica(actor, subject, &contents).await? =>
        {
            let is_in_reach = has_replica(actor, subject, &contents, Among::ConnectedFollowers).await?;
            require!(
                world,
                Rule::Claims,
                !is_in_reach,
                "a peer of {machine} has all of the {name}, yet {error}"
            );
        }
        _ => {}
    }
    outcome.map(drop)
}

/// Checks that each connected peer of which the status says "has all" does. The network must have settled.
pub async fn check_has_all(actor: &Actor, subject: FeedId) -> Result<(), Error> {
    let (world, machine) = (&actor.world, actor.machine);
    let contents = Contents::of(actor, subject).await?;
    for peer in actor.node.feed(subject).await?.peers.iter().filter(|peer| peer.connected && peer.has_all) {
        let Some(other) = node_with(world, peer.peer_id) else { continue };
        let (is_true, name) = (contents.is_held_by(&other, subject).await, world.name_of(subject));
        require!(world, Rule::Claims, is_true, "{machine} says that {} has all of the {name}", peer.peer_id);
    }
    Ok(())
}

/// Whether the node has nothing to wait for but a replica: the subject is sound and wholly held, no fork was risked,
/// and it has no files beyond those in `contents`.
async fn lacks_only_a_replica(actor: &Actor, subject: FeedId, contents: &Contents) -> Result<bool, Error> {
    let status = actor.node.feed(subject).await?;
    let is_sound = status.identity.is_none_or(|identity| identity.state == IdentityState::Ok);
    let has_others_files = actor.node.files(subject)?.len() > contents.files.len();
    let may_fork = actor.world.model.borrow().may_fork.contains(&subject);
    Ok(is_sound
        && !may_fork
        && !has_others_files
        && status.held == status.length
        && status.state == FeedState::Ok)
}

/// Where to look for a replica.
#[derive(PartialEq)]
enum Among {
    AllNodes,
    ConnectedFollowers,
}

/// Whether one other running node, of those that `among` allows, holds all of `contents`.
async fn has_replica(
    actor: &Actor,
    subject: FeedId,
    contents: &Contents,
    among: Among,
) -> Result<bool, Error> {
    let peers = actor.node.feed(subject).await?.peers;
    for (_, other) in actor.world.nodes().into_iter().filter(|(machine, _)| *machine != actor.machine) {
        let is_connected = peers.iter().any(|peer| peer.peer_id == other.peer_id() && peer.connected);
        let mut is_connected_follower = is_connected;
        for feed in contents.feeds.iter().filter(|feed| feed.length > 0) {
            is_connected_follower &= other.feed(feed.id).await.is_ok_and(|status| status.followed);
        }
        if (is_connected_follower || among == Among::AllNodes) && contents.is_held_by(&other, subject).await {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Checks that each delivery tick is true: the member has had the message, and can open it. It can if the group has
/// history, or the writer knew of the member. Nothing is checked if the story has risked a fork in the group.
pub async fn check_ticks(actor: &Actor) -> Result<(), Error> {
    let (world, machine) = (&actor.world, actor.machine);
    let delivery = actor.node.delivery(world.group()).await?;
    let model = world.model.borrow();
    if model.may_fork.contains(&world.group()) {
        return Ok(());
    }
    let own_messages = || {
        model
            .messages
            .iter()
            .filter(|(_, message)| message.feed == Some(delivery.feed) && !message.may_be_lost)
    };
    for recipient in &delivery.members {
        // The machines that have ever had the recipient's key.
        let devices: Vec<usize> = (0..model.machines.len())
            .filter(|&device| model.machines[device].keys.contains(&recipient.id))
            .collect();
        let earlier_feeds: Vec<FeedId> =
            devices.iter().flat_map(|&device| model.machines[device].keys.iter().copied()).collect();
        for (text, message) in own_messages().filter(|(_, message)| recipient.holds(message.index)) {
            // A device that has changed its key, or joined again, still has the old one.
            let is_known = |feed: FeedId| message.known.contains(&feed);
            let can_open = world.subjects().has_history
                || is_known(recipient.id)
                || earlier_feeds.iter().copied().any(is_known);
            require!(
                world,
                Rule::Claims,
                can_open,
                "{machine} ticks {text} for {:.6}, which cannot open it",
                recipient.id
            );
            // A device that has dropped entries, or is stopped, gets the benefit of the doubt.
            let may_have_had = |&device: &usize| {
                model.machines[device].has_dropped
                    || world.node(device).is_none_or(|node| holds(&node, delivery.feed, message.index))
            };
            let has_had = devices.is_empty() || devices.iter().any(may_have_had);
            require!(
                world,
                Rule::Claims,
                has_had,
                "{machine} ticks {text} for {devices:?}, which never had it"
            );
        }
    }
    Ok(())
}
