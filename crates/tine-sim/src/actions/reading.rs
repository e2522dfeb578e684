//! Reading, waiting, and asking who holds what.
//!
//! A *subject* is the story's group, its identity or its plain feed. The *model* is the story's own record of what has
//! happened, by which the checks know what to expect.

use tine::{Error, Subscription};
use tokio::task::spawn_local;

use super::writing;
use crate::{
    actor::{Actor, DID_NOTHING, Outcome},
    checks::{claims, reads},
    rules::{Rule, require},
    world::PEER_TIMEOUT,
};

pub async fn read(actor: &Actor) -> Outcome {
    let (dice, subject) = (&actor.world.dice, actor.world.any_subject());
    let entries = actor.node.read(subject, ..).timeout(PEER_TIMEOUT);
    let entries = if dice.one_in(3) { entries.tail(1 + dice.below(4)) } else { entries };
    Ok(reads::collect(actor, subject, entries).await.to_string())
}

/// Reads the group, and replies. Now and then it first clears the feed of the last message that it has read, so that
/// the reply answers a message that is no longer held.
pub async fn answer(actor: &Actor) -> Outcome {
    let group = actor.world.group();
    let read = reads::collect(actor, group, actor.node.read(group, ..).timeout(PEER_TIMEOUT)).await;
    if let Some(last) = read.entries.last()
        && actor.world.dice.one_in(16)
    {
        actor.world.model.borrow_mut().note_dropped(actor.machine);
        _ = actor.node.clear(last.feed, ..).await;
    }
    Ok(format!("{} to {read}", writing::say(actor, group).await?))
}

pub async fn sync(actor: &Actor) -> Outcome {
    let subject = actor.world.any_subject();
    let status = actor.node.sync(subject).timeout(PEER_TIMEOUT).await?;
    Ok(format!("the {} has {} of {}", actor.world.name_of(subject), status.held, status.length))
}

pub async fn count_replicas(actor: &Actor) -> Outcome {
    let subject = actor.world.any_subject();
    claims::check_replicas(actor, subject).await?;
    Ok(actor.world.name_of(subject).into())
}

pub async fn ask_delivery(actor: &Actor) -> Outcome {
    claims::check_ticks(actor).await.map(|()| "ticks".into())
}

/// Starts an app that shows the group, or resumes it from its cursor, unless it is running.
pub async fn subscribe(actor: &Actor) -> Outcome {
    let mut model = actor.world.model.borrow_mut();
    let subscriber = model.machines[actor.machine].subscriber.get_or_insert_default();
    if !std::mem::replace(&mut subscriber.is_running, true) {
        let subscription = actor.node.subscribe_to([actor.world.group()], subscriber.cursor.clone());
        spawn_local(show_messages(actor.clone(), subscription));
    }
    Ok("the group".into())
}

/// Plays an app that shows each message, takes back those that are disowned, and saves its cursor in the model.
/// Checks that no message comes twice.
async fn show_messages(actor: Actor, mut subscription: Subscription) {
    let (world, machine) = (&actor.world, actor.machine);
    while let Some(next) = subscription.next().await {
        if let Ok(entry) = &next {
            reads::check_entry(&actor, entry);
        }
        let mut model = world.model.borrow_mut();
        let Some(subscriber) = &mut model.machines[machine].subscriber else { return };
        subscriber.cursor = subscription.cursor().clone();
        let repeated = match next {
            Ok(entry) => subscriber.shown.insert((entry.feed, entry.index), reads::text_of(&entry)),
            Err(Error::Disowned { feed, entries, .. }) => {
                subscriber
                    .shown
                    .retain(|(shown_feed, index), _| *shown_feed != feed || !entries.contains(index));
                None
            }
            Err(_) => None,
        };
        drop(model);
        require!(
            world,
            Rule::Order,
            repeated.is_none(),
            "the subscriber on {machine} gets {repeated:?} twice"
        );
    }
    if let Some(subscriber) = &mut world.model.borrow_mut().machines[machine].subscriber {
        subscriber.is_running = false;
    }
}

/// Reads a random attached file, and checks its bytes. One time in four, it first follows under a small quota.
pub async fn get_file(actor: &Actor) -> Outcome {
    let world = &actor.world;
    let messages = world.model.borrow().messages.clone();
    let attached = messages.into_iter().filter(|(_, message)| message.file.is_some());
    let Some((text, message)) = world.dice.any(attached) else { return Ok(DID_NOTHING) };
    if world.dice.one_in(4) {
        world.model.borrow_mut().note_dropped(actor.machine);
        world.model.borrow_mut().machines[actor.machine].follows_partly = true;
        // End the action here if the subject is not a group or an identity that this node knows.
        actor.node.identity(message.subject)?;
        // The largest file does not fit.
        actor.node.follow(message.subject).tail(3).quota(6000).await?;
    }
    let opening = actor.node.open_file(message.subject, message.index).timeout(PEER_TIMEOUT);
    let mut file = opening.member(message.feed.unwrap_or(message.subject)).await?;
    let mut bytes = Vec::new();
    while let Some(part) = file.next().await {
        bytes.extend(part?);
    }
    // The bytes are compared only if the entry at that index is still this message.
    let is_right = reads::text_of(file.entry()) != text || Some(bytes) == message.file;
    require!(world, Rule::Order, is_right, "{} gets other bytes for the file of {text}", actor.machine);
    Ok(text)
}

/// Makes a proof about some message, and verifies it. Making a proof may fetch entries, which is why this is an
/// action.
pub async fn prove(actor: &Actor) -> Outcome {
    let (world, node) = (&actor.world, &actor.node);
    let Some(message) = world.dice.any(world.model.borrow().messages.values().cloned()) else {
        return Ok(DID_NOTHING);
    };
    let (feed, index) = (message.feed.unwrap_or(message.subject), message.index);
    let proof = match world.dice.below(6) {
        0 => node.prove_entry(feed, index).await,
        1 => node.prove_prefix(feed, index + 1).await,
        2 => node.prove_position(feed, index + 1).await,
        3 => node.prove_before(feed, 0, index).await,
        4 => node.prove_identity(message.subject, feed, index).await,
        _ => node.prove_disowned(message.subject, feed, index).await,
    }?;
    let checked = tine::Proof::from_json(&proof.to_json()).map(drop);
    require!(world, Rule::Claims, checked.is_ok(), "a proof about {feed:.6} does not verify: {checked:?}");
    Ok(format!("entry {index} of {feed:.6}"))
}
