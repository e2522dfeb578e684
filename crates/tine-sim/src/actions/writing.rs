//! Appending, and moving the right to append.

use std::{collections::BTreeSet, time::Duration};

use tine::{Batch, Error, FeedId, FeedState, Member};
use tokio::{io::AsyncWriteExt, time::sleep};

use crate::{
    actor::{Actor, Outcome},
    machine::Machine,
    model::{Message, Standing},
    rules::{Rule, require},
    world::{PATIENCE, holds, members},
};

const BOOKMARK: &str = "log";

/// How an entry is appended.
enum Way {
    Plain,
    InBatch,
    /// With a file that takes a while to read.
    Attached(Vec<u8>),
    Bookmarked,
}

pub async fn append(actor: &Actor) -> Outcome {
    write(actor, actor.world.any_subject(), Way::InBatch).await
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
    write(actor, actor.world.any_subject(), Way::Attached(file)).await
}

pub async fn append_with_bookmark(actor: &Actor) -> Outcome {
    say_with_bookmark(actor, actor.world.any_subject()).await
}

/// Appends one entry, and gives its text.
pub async fn say(actor: &Actor, subject: FeedId) -> Outcome {
    write(actor, subject, Way::Plain).await
}

pub async fn say_with_bookmark(actor: &Actor, subject: FeedId) -> Outcome {
    write(actor, subject, Way::Bookmarked).await
}

async fn write(actor: &Actor, subject: FeedId, way: Way) -> Outcome {
    let (world, node, machine) = (&actor.world, &actor.node, actor.machine);
    if subject == world.group() && world.model.borrow().machines[machine].has_moved_out {
        return Err(Error::NotWritable(subject));
    }
    world.model.borrow_mut().texts_made += 1;
    let text = format!("{}-{}", world.name_of(subject), world.model.borrow().texts_made);
    let (before, answers) = (members(node, subject), world.model.borrow().machines[machine].has_read.clone());
    actor.note_signing(subject);
    let length = match &way {
        Way::Plain => node.append(subject, &text).await?,
        Way::InBatch => node.append_batch(subject, Batch::from_entries([&text])?).await?,
        Way::Attached(file) => attach_slowly(actor, subject, &text, file).await?,
        Way::Bookmarked => move_bookmark(actor, subject, &text).await?,
    };
    let after = members(node, subject);
    if let Way::Attached(_) = way {
        check_is_attached(actor, subject, length - 1, &text).await;
    }
    let ids = |members: &[Member], is_it: fn(&Member) -> bool| -> BTreeSet<FeedId> {
        members.iter().filter(|member| is_it(member)).map(|member| member.id).collect()
    };
    let is_reader = |member: &Member| member.pinned.is_none() && !member.revoked;
    let own =
        &ids(&before, |it| it.own && it.pinned.is_none()) | &ids(&after, |it| it.own && it.pinned.is_none());
    let shut_out = ids(&before, |it| it.pinned.is_some() || it.revoked);
    let is_welcome = subject == world.feed() || !own.is_subset(&shut_out);
    require!(
        world,
        Rule::ShutOut,
        is_welcome,
        "{machine} knows that it is shut out, and still writes {text}"
    );
    let feed = match own.first() {
        _ if subject == world.feed() => Some(subject),
        Some(&only) if own.len() == 1 => Some(only),
        _ => None,
    };
    let message = Message {
        subject,
        writer: machine,
        feed,
        index: length - 1,
        answers,
        readers: &ids(&before, is_reader) & &ids(&after, is_reader),
        known: ids(&after, |_| true),
        shut_out,
        file: if let Way::Attached(file) = way { Some(file) } else { None },
        may_be_lost: false,
    };
    world.model.borrow_mut().messages.insert(text.clone(), message);
    Ok(text)
}

async fn attach_slowly(actor: &Actor, subject: FeedId, text: &str, file: &[u8]) -> Result<u64, Error> {
    let (mut source, reader) = tokio::io::duplex(file.len() + 1);
    let delay = Duration::from_millis(actor.world.dice.pick([0, 100, 3000]));
    let feed_it = async move {
        sleep(delay).await;
        _ = source.write_all(file).await;
    };
    tokio::join!(actor.node.attach(subject, "file.bin", reader).text(text).into_future(), feed_it).0
}

/// Whichever feed has taken the entry, it reads as a file there.
async fn check_is_attached(actor: &Actor, subject: FeedId, index: u64, text: &str) {
    for member in members(&actor.node, subject)
        .iter()
        .filter(|member| member.own && holds(&actor.node, member.id, index))
    {
        if let Some(Ok(entry)) = actor.node.read(member.id, index..=index).timeout(PATIENCE).next().await {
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

async fn move_bookmark(actor: &Actor, subject: FeedId, text: &str) -> Result<u64, Error> {
    let (world, machine) = (&actor.world, actor.machine);
    let stored = actor.node.bookmarks(subject)?.bookmarks.remove(BOOKMARK).map(|bookmark| bookmark.value);
    let last = world.model.borrow_mut().machines[machine].bookmarks.remove(&subject);
    if let Some(last) = last {
        let is_kept = stored.as_ref() == Some(&last);
        require!(
            world,
            Rule::Acknowledged,
            is_kept,
            "{machine} set its bookmark to {last}, and finds {stored:?}"
        );
    }
    let append = actor.node.append_if(subject, Batch::from_entries([text])?);
    let length = append.bookmark(BOOKMARK, stored.as_deref(), text).await?;
    world.model.borrow_mut().machines[machine].bookmarks.insert(subject, text.into());
    Ok(length)
}

/// A member goes on writing to the group from another machine, and leaves the old one running.
pub async fn move_key(actor: &Actor) -> Outcome {
    let (world, group) = (&actor.world, actor.world.group());
    let has_moved_out = |it: &Actor| world.model.borrow().machines[it.machine].has_moved_out;
    let is_idle =
        |it: &Actor| world.machines[it.machine].calls.get() == usize::from(it.machine == actor.machine);
    let has_no_part = |it: &Actor| members(&it.node, group).iter().all(|member| !member.own);
    let writers = actor.devices().filter(|it| is_idle(it) && !has_moved_out(it));
    let old = world.dice.any(writers.filter_map(|it| Some((it.active_feeds(group).pop()?, it))));
    let Some(((feed, old), new)) = old.zip(world.dice.any(actor.devices().filter(has_no_part))) else {
        return Ok(String::new());
    };
    let key = old.node.export_key(group).await?;
    // Until the new machine has caught up, neither writes.
    for machine in [old.machine, new.machine] {
        let history = &mut world.model.borrow_mut().machines[machine];
        history.has_moved_out = true;
        history.keys.insert(feed);
    }
    new.node.import_key(&key, None).await?;
    new.node.follow(world.subjects().group.clone()).await?;
    new.node.connect(Machine::addresses(old.machine)[0].clone()).await?;
    let length = old.node.feed(feed).await?.length;
    new.node.sync(feed).length(length).timeout(PATIENCE).await?;
    if !world.model.borrow().machines[old.machine].has_forgotten {
        check_both_stay_silent([&old, &new], feed, length).await;
    }
    let mut model = world.model.borrow_mut();
    model.machines[new.machine].has_moved_out = false;
    model.machines[new.machine].has_forgotten |= model.machines[old.machine].has_forgotten;
    model.members.entry(feed).and_modify(|member| member.machine = new.machine);
    Ok(format!("{feed:.6} from {} to {}", old.machine, new.machine))
}

/// A newcomer gives both copies of a key a reason to write unasked.
async fn check_both_stay_silent(copies: [&Actor; 2], feed: FeedId, length: u64) {
    let (world, group) = (&copies[0].world, copies[0].world.group());
    sleep(Duration::from_secs(8)).await;
    if let Some(newcomer) = world.dice.any(copies[0].devices().filter(|it| it.active_feeds(group).is_empty()))
    {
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

/// Imports a key into the home that it came from, which must lose nothing.
pub async fn import_own_key(actor: &Actor) -> Outcome {
    let manager = actor.manager_of(actor.world.group())?;
    let roster = manager.node.identity(actor.world.group())?.roster.ok_or(Error::Stopped)?;
    manager.or_unchanged(manager.node.import_key(&manager.node.export_key(roster).await?, None)).await?;
    Ok("the roster's".into())
}

/// A thief forks one of the identity's feeds, or the plain one.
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

pub async fn force_unlock(actor: &Actor) -> Outcome {
    let (world, subject) = (&actor.world, actor.world.any_subject());
    if actor.node.feed(subject).await?.state != FeedState::Recovering {
        return Ok(String::new());
    }
    world.model.borrow_mut().may_fork.insert(subject);
    for feed in actor.active_feeds(subject) {
        world.model.borrow_mut().set_standing(feed, Standing::Unsure);
    }
    actor.or_unchanged(actor.node.force_unlock(subject)).await?;
    Ok(world.name_of(subject).into())
}
