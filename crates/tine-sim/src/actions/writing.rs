//! Appending, and moving the right to append.
//!
//! A *subject* is the story's group, its identity or its plain feed. The *model* is the story's own record of what has
//! happened, by which the checks know what to expect.

use std::{collections::BTreeSet, time::Duration};

use tine::{Batch, Error, FeedId, FeedState, Member};
use tokio::{io::AsyncWriteExt, time::sleep};

use crate::{
    actor::{Actor, DID_NOTHING, Outcome},
    machine::Machine,
    model::{Message, Standing},
    rules::{Rule, require},
    world::{PEER_TIMEOUT, holds, members},
};

const BOOKMARK: &str = "log";

/// How an entry is appended.
enum AppendKind {
    Plain,
    InBatch,
    /// With a file that takes a while to read.
    Attached(Vec<u8>),
    Bookmarked,
}

pub async fn append(actor: &Actor) -> Outcome {
    write(actor, actor.world.any_subject(), AppendKind::InBatch).await
}

pub async fn chat(actor: &Actor) -> Outcome {
    let mut texts = Vec::new();
    for _ in 0..=actor.world.dice.below(3) {
        texts.push(say(actor, actor.world.group()).await?);
    }
    Ok(texts.join(" "))
}

pub async fn attach(actor: &Actor) -> Outcome {
    let dice = &actor.world.dice;
    let file = vec![dice.below(256) as u8; dice.pick([0, 10, 100, 100, 100, 66_000])];
    write(actor, actor.world.any_subject(), AppendKind::Attached(file)).await
}

pub async fn append_with_bookmark(actor: &Actor) -> Outcome {
    say_with_bookmark(actor, actor.world.any_subject()).await
}

/// Appends one entry, and gives its text.
pub async fn say(actor: &Actor, subject: FeedId) -> Outcome {
    write(actor, subject, AppendKind::Plain).await
}

pub async fn say_with_bookmark(actor: &Actor, subject: FeedId) -> Outcome {
    write(actor, subject, AppendKind::Bookmarked).await
}

/// Appends one entry with a unique text, and records in the model what the writer knew at the time. Checks that a
/// writer that knows itself to be shut out has not succeeded.
async fn write(actor: &Actor, subject: FeedId, kind: AppendKind) -> Outcome {
    let (world, node, machine) = (&actor.world, &actor.node, actor.machine);
    // A machine that has exported its key must not write too, which would fork the feed.
    if subject == world.group() && world.model.borrow().machines[machine].has_moved_key {
        return Err(Error::NotWritable(subject));
    }
    world.model.borrow_mut().texts_made += 1;
    let text = format!("{}-{}", world.name_of(subject), world.model.borrow().texts_made);
    // The roster may change during the append, so the members are noted both before and after it.
    let members_before = members(node, subject);
    let answers = world.model.borrow().machines[machine].has_read.clone();
    actor.note_signing(subject);
    let length = match &kind {
        AppendKind::Plain => node.append(subject, &text).await?,
        AppendKind::InBatch => node.append_batch(subject, Batch::from_entries([&text])?).await?,
        AppendKind::Attached(file) => attach_slowly(actor, subject, &text, file).await?,
        AppendKind::Bookmarked => move_bookmark(actor, subject, &text).await?,
    };
    let members_after = members(node, subject);
    if let AppendKind::Attached(_) = kind {
        check_is_attached(actor, subject, length - 1, &text).await;
    }
    let ids = |members: &[Member], is_wanted: fn(&Member) -> bool| -> BTreeSet<FeedId> {
        members.iter().filter(|member| is_wanted(member)).map(|member| member.id).collect()
    };
    let is_reader = |member: &Member| member.pinned.is_none() && !member.revoked;
    let is_own_active = |member: &Member| member.own && member.pinned.is_none();
    let own_feeds = &ids(&members_before, is_own_active) | &ids(&members_after, is_own_active);
    let shut_out = ids(&members_before, |member| member.pinned.is_some() || member.revoked);
    let may_write = subject == world.feed() || !own_feeds.is_subset(&shut_out);
    require!(world, Rule::ShutOut, may_write, "{machine} knows that it is shut out, and still writes {text}");
    // With several active feeds, as across a change of key, it is unknown which one took the entry.
    let feed = if subject == world.feed() {
        Some(subject)
    } else if own_feeds.len() == 1 {
        own_feeds.first().copied()
    } else {
        None
    };
    let message = Message {
        subject,
        writer: machine,
        feed,
        index: length - 1,
        answers,
        readers: &ids(&members_before, is_reader) & &ids(&members_after, is_reader),
        known: ids(&members_after, |_| true),
        shut_out,
        file: if let AppendKind::Attached(file) = kind { Some(file) } else { None },
        may_be_lost: false,
    };
    world.model.borrow_mut().messages.insert(text.clone(), message);
    Ok(text)
}

/// Attaches a file whose bytes may come only after a delay, so that other actions can happen during the call.
async fn attach_slowly(actor: &Actor, subject: FeedId, text: &str, file: &[u8]) -> Result<u64, Error> {
    let (mut source, reader) = tokio::io::duplex(file.len() + 1);
    let delay = Duration::from_millis(actor.world.dice.pick([0, 100, 3000]));
    let supply_file = async move {
        sleep(delay).await;
        _ = source.write_all(file).await;
    };
    tokio::join!(actor.node.attach(subject, "file.bin", reader).text(text).into_future(), supply_file).0
}

/// Checks that the entry at `index` reads as a file, and not as the raw bytes that describe one, in whichever own feed
/// has taken it.
async fn check_is_attached(actor: &Actor, subject: FeedId, index: u64, text: &str) {
    for member in members(&actor.node, subject)
        .iter()
        .filter(|member| member.own && holds(&actor.node, member.id, index))
    {
        if let Some(Ok(entry)) = actor.node.read(member.id, index..=index).timeout(PEER_TIMEOUT).next().await
        {
            let is_garbled = entry.file.is_none() && entry.data.starts_with(b"tine/1/file");
            require!(
                actor.world,
                Rule::Acknowledged,
                !is_garbled,
                "{text} was acknowledged, and attaches no file"
            );
        }
    }
}

/// Appends `text`, and moves the bookmark to it. First checks that the bookmark still has its last acknowledged
/// value.
async fn move_bookmark(actor: &Actor, subject: FeedId, text: &str) -> Result<u64, Error> {
    let (world, machine) = (&actor.world, actor.machine);
    let stored = actor.node.bookmarks(subject)?.bookmarks.remove(BOOKMARK).map(|bookmark| bookmark.value);
    let acknowledged = world.model.borrow_mut().machines[machine].bookmarks.remove(&subject);
    if let Some(acknowledged) = acknowledged {
        let is_kept = stored.as_ref() == Some(&acknowledged);
        require!(
            world,
            Rule::Acknowledged,
            is_kept,
            "{machine} set its bookmark to {acknowledged}, and finds {stored:?}"
        );
    }
    let append = actor.node.append_if(subject, Batch::from_entries([text])?);
    let length = append.bookmark(BOOKMARK, stored.as_deref(), text).await?;
    world.model.borrow_mut().machines[machine].bookmarks.insert(subject, text.into());
    Ok(length)
}

/// A member with no call under way exports the key of its feed in the group to a device outside the group, and goes on
/// writing from there. The old machine keeps running, and the story no longer has it write to the group.
pub async fn move_key(actor: &Actor) -> Outcome {
    let (world, group) = (&actor.world, actor.world.group());
    let has_moved_key = |device: &Actor| world.model.borrow().machines[device.machine].has_moved_key;
    let is_idle = |device: &Actor| {
        // This action counts as one call on its own machine.
        let own_calls = if device.machine == actor.machine { 1 } else { 0 };
        world.machines[device.machine].calls.get() == own_calls
    };
    let is_outside_group = |device: &Actor| members(&device.node, group).iter().all(|member| !member.own);
    let writers = actor.devices().filter(|device| is_idle(device) && !has_moved_key(device));
    let old = world.dice.any(writers.filter_map(|device| Some((device.active_feeds(group).pop()?, device))));
    let new = world.dice.any(actor.devices().filter(is_outside_group));
    let (Some((feed, old)), Some(new)) = (old, new) else { return Ok(DID_NOTHING) };
    let key = old.node.export_key(group).await?;
    // `has_moved_key` keeps a machine from writing. Both have it until the new machine has caught up.
    for machine in [old.machine, new.machine] {
        let history = &mut world.model.borrow_mut().machines[machine];
        history.has_moved_key = true;
        history.keys.insert(feed);
    }
    new.node.import_key(&key, None).await?;
    new.node.follow(world.subjects().group.clone()).await?;
    new.node.connect(Machine::addresses(old.machine)[0].clone()).await?;
    let length = old.node.feed(feed).await?.length;
    new.node.sync(feed).length(length).timeout(PEER_TIMEOUT).await?;
    if !world.model.borrow().machines[old.machine].has_lost_store {
        check_both_stay_silent([&old, &new], feed, length).await;
    }
    let mut model = world.model.borrow_mut();
    model.machines[new.machine].has_moved_key = false;
    model.machines[new.machine].has_lost_store |= model.machines[old.machine].has_lost_store;
    model.members.entry(feed).and_modify(|member| member.machine = new.machine);
    Ok(format!("{feed:.6} from {} to {}", old.machine, new.machine))
}

/// Checks that neither machine with the key of `feed` appends by itself, not even a grant for a newcomer to the group.
/// If both did, the feed would fork.
async fn check_both_stay_silent(copies: [&Actor; 2], feed: FeedId, length: u64) {
    let (world, group) = (&copies[0].world, copies[0].world.group());
    sleep(Duration::from_secs(8)).await;
    let outsiders = copies[0].devices().filter(|device| device.active_feeds(group).is_empty());
    if let Some(newcomer) = world.dice.any(outsiders) {
        _ = super::joining::join(&newcomer).await;
    }
    sleep(Duration::from_secs(3)).await;
    for Actor { machine, node, .. } in copies {
        let has_grown = node.feed(feed).await.is_ok_and(|status| status.length > length);
        require!(
            world,
            Rule::Unasked,
            !has_grown,
            "{feed:.6} has grown on {machine}, and nobody has appended"
        );
    }
}

/// The group's manager exports the key of its roster, and imports it again, which must lose nothing.
pub async fn import_own_key(actor: &Actor) -> Outcome {
    let manager = actor.manager_of(actor.world.group())?;
    let roster = manager.node.identity(actor.world.group())?.roster.ok_or(Error::Stopped)?;
    manager.all_or_nothing(manager.node.import_key(&manager.node.export_key(roster).await?, None)).await?;
    Ok("the roster's".into())
}

/// The server plays a thief: it takes the key of the victim's feed in the identity, or else of the plain feed, and
/// appends with it, which may fork that feed.
pub async fn steal_key(victim: &Actor) -> Outcome {
    let (world, thief) = (&victim.world, victim.at(crate::machine::HUB)?);
    let (subject, feed) = match victim.active_feeds(world.identity()).pop() {
        Some(feed) => (world.identity(), feed),
        None => (world.feed(), world.feed()),
    };
    let key = victim.node.export_key(feed).await?;
    world.model.borrow_mut().may_fork.insert(subject);
    thief.node.import_key(&key, Some(&format!("stolen-{feed:.6}"))).await?;
    thief.node.force_unlock(feed).await?;
    thief.node.attach(feed, "forged.bin", &b"forged"[..]).text("forged").await?;
    Ok(format!("{feed:.6}"))
}

/// Ends the recovery of a random subject by hand, which risks a fork.
pub async fn force_unlock(actor: &Actor) -> Outcome {
    let (world, subject) = (&actor.world, actor.world.any_subject());
    if actor.node.feed(subject).await?.state != FeedState::Recovering {
        return Ok(DID_NOTHING);
    }
    world.model.borrow_mut().may_fork.insert(subject);
    for feed in actor.active_feeds(subject) {
        world.model.borrow_mut().set_standing(feed, Standing::Unsure);
    }
    actor.all_or_nothing(actor.node.force_unlock(subject)).await?;
    Ok(world.name_of(subject).into())
}
