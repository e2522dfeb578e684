//! What a read may give, and in which order.

use std::{fmt, time::Duration};

use tine::{Entries, Entry, Error, FeedId};
use tokio::time::timeout;

use crate::{
    actor::Actor,
    model::Message,
    rules::{Rule, require},
    world::{PEER_TIMEOUT, holds, members},
};

/// Longer than a live read waits for any missing entry.
const IDLE_TIMEOUT: Duration = Duration::from_secs(15);
/// About the most that one message takes together with its grant, in a story.
const GRANT_AND_MESSAGE_SIZE: u64 = 900;

#[derive(Default)]
pub struct Read {
    pub entries: Vec<Entry>,
    pub errors: Vec<Error>,
}

impl Read {
    pub fn texts(&self) -> Vec<String> {
        self.entries.iter().map(text_of).collect()
    }

    fn is_held_back(&self) -> bool {
        self.errors.iter().any(|error| matches!(error, Error::HeldBack { .. }))
    }
}

impl fmt::Display for Read {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[{}]", self.texts().join(" "))?;
        self.errors.iter().try_for_each(|error| write!(f, "; {error}"))
    }
}

pub fn text_of(entry: &Entry) -> String {
    String::from_utf8_lossy(&entry.data).into()
}

/// Reads to the end, or a live read until nothing more comes. Checks that the machine may read each entry and, for the
/// group, their order, unless the story has risked a fork there.
pub async fn collect(actor: &Actor, subject: FeedId, mut entries: Entries) -> Read {
    let mut read = Read::default();
    while let Ok(Some(next)) = timeout(IDLE_TIMEOUT, entries.next()).await {
        match next {
            Ok(entry) => {
                check_entry(actor, &entry);
                read.entries.push(entry);
            }
            Err(error) => read.errors.push(error),
        }
    }
    if subject == actor.world.group() && !actor.world.model.borrow().may_fork.contains(&subject) {
        check_order(actor, &read);
    }
    read
}

/// Notes that this machine has read a message of the group, and checks that it may. The writer must not have known that
/// all of the machine's feeds in the group are shut out. In a group without history, where newcomers do not read the
/// past, the writer must also have known of one of those feeds.
pub fn check_entry(actor: &Actor, entry: &Entry) {
    let (world, machine) = (&actor.world, actor.machine);
    let text = text_of(entry);
    let message = world.model.borrow().messages.get(&text).cloned();
    let Some(message) = message.filter(|message| message.subject == world.group()) else { return };
    let own = members(&actor.node, world.group()).into_iter().filter(|member| member.own);
    let mut model = world.model.borrow_mut();
    let history = &mut model.machines[machine];
    history.keys.extend(own.map(|member| member.id));
    history.has_read.insert(text.clone());
    let keys: Vec<FeedId> = history.keys.iter().copied().collect();
    let is_in_group =
        |feed: &&FeedId| model.members.get(feed).is_none_or(|member| member.subject == world.group());
    let may_read = keys.iter().filter(is_in_group).any(|feed| !message.shut_out.contains(feed));
    drop(model);
    require!(world, Rule::ShutOut, may_read, "{machine} reads {text}, whose writer had shut it out");
    let was_known = keys.iter().any(|feed| message.known.contains(feed));
    require!(
        world,
        Rule::ShutOut,
        was_known || world.subjects().has_history,
        "{machine} reads {text}, which is from before it joined"
    );
}

/// Checks that messages come in the order of their positions, and that none comes before one that it answers.
fn check_order(actor: &Actor, read: &Read) {
    let (world, machine, texts) = (&actor.world, actor.machine, read.texts());
    let is_sorted = read.entries.is_sorted_by_key(|entry| (entry.position, entry.feed, entry.index));
    require!(world, Rule::Order, is_sorted, "{machine} reads out of the order of positions: {read}");
    for (place, text) in texts.iter().enumerate() {
        let answers = world.model.borrow().messages.get(text).map(|message| message.answers.clone());
        let later = texts[place..]
            .iter()
            .find(|later| answers.as_ref().is_some_and(|answered| answered.contains(*later)));
        require!(
            world,
            Rule::Order,
            later.is_none(),
            "{machine} reads {text} before {later:?}, which it answers: {read}"
        );
    }
}

/// Checks that a member that is offline reads all that it holds and that is meant for it. A whole read, a tail
/// and a live read must give the same order.
pub async fn check_offline(actor: &Actor) -> Result<(), Error> {
    let (world, node, machine, group) = (&actor.world, &actor.node, actor.machine, actor.world.group());
    node.go_offline().await?;
    let whole = collect(actor, group, node.read(group, ..).timeout(PEER_TIMEOUT)).await;
    let texts = whole.texts();
    let messages = world.model.borrow().messages.clone();
    // A message waits for what it answers, which may be gone for good if somebody has lost a store. Nothing is checked
    // then, nor if the story has risked a fork.
    let may_wait =
        whole.is_held_back() && world.model.borrow().machines.iter().any(|it| it.has_lost_or_purged);
    if may_wait || world.model.borrow().may_fork.contains(&group) {
        return node.go_online().await;
    }
    let is_witness = node.feed(group).await?.mode == tine::Mode::Witness;
    for (text, message) in messages.iter().filter(|(_, message)| is_readable(actor, message, is_witness)) {
        let (feed, index) = (message.feed.unwrap_or(group), message.index);
        require!(
            world,
            Rule::Order,
            texts.contains(text) || lacks_room_for_grant(actor, &whole, feed, index).await?,
            "{machine} holds {text} ({feed:.6} {index}), and reads {whole}"
        );
    }
    for count in [1, 2 + world.dice.below(5)] {
        let tail = collect(actor, group, node.read(group, ..).tail(count).timeout(PEER_TIMEOUT)).await;
        let is_suffix = tail.texts() == texts[texts.len().saturating_sub(count as usize)..];
        require!(
            world,
            Rule::Order,
            is_suffix,
            "the last {count} on {machine} are {tail}, but all are {whole}"
        );
    }
    if !is_witness {
        let live = collect(actor, group, node.read(group, ..).live()).await;
        require!(
            world,
            Rule::Order,
            live.texts() == texts,
            "{machine} reads {live} live, and otherwise {whole}"
        );
        check_subscriber(actor, &texts);
    }
    node.go_online().await
}

/// Whether a quota excuses that `read` lacks a held message, since the message may fit while its grant does not. That
/// can be so only if earlier entries of its feed are missing, and no earlier message of the feed was read. If the quota
/// has room for the newest message of every writer, some later message of the feed must have been read.
async fn lacks_room_for_grant(actor: &Actor, read: &Read, feed: FeedId, index: u64) -> Result<bool, Error> {
    let (node, group) = (&actor.node, actor.world.group());
    let Some(quota) = node.feed(group).await?.quota else { return Ok(false) };
    let writers = members(node, group).iter().filter(|member| member.length > 0).count() as u64;
    let has_room_for_newest = quota >= writers * GRANT_AND_MESSAGE_SIZE;
    let lacks_earlier_entry = (0..index).any(|earlier| !holds(node, feed, earlier));
    let has_read_only_later = read.entries.iter().all(|entry| entry.feed != feed || entry.index > index);
    let has_read_from_feed = read.entries.iter().any(|entry| entry.feed == feed);
    Ok(lacks_earlier_entry && has_read_only_later && (has_read_from_feed || !has_room_for_newest))
}

/// Whether this node holds a message of the group, and is certain to have been given its key. A witness is not
/// certain of the keys to the past, since it does not fetch the later grants that pass those on.
fn is_readable(actor: &Actor, message: &Message, is_witness: bool) -> bool {
    let (world, model) = (&actor.world, actor.world.model.borrow());
    if message.subject != world.group() || message.may_be_lost {
        return false;
    }
    let Some(feed) = message.feed else { return false };
    let rows = members(&actor.node, world.group());
    let is_within_pin = rows.iter().any(|member| member.id == feed && message.index < member.length);
    let mut own = rows.iter().filter(|member| member.own);
    // In a group with history, a newcomer is granted past messages by their writer if that is still in. Otherwise the
    // manager grants them, if it is in, holds everything, and no recovery has happened. Either is certain only once
    // every member has written in the story's last round.
    let managers_machine = model.founders_feed.and_then(|feed| model.members.get(&feed)).map(|it| it.machine);
    let holds_everything = |machine: usize| {
        !model.machines[machine].has_lost_or_purged && !model.machines[machine].follows_partly
    };
    let can_manager_grant =
        model.is_founder_in() && managers_machine.is_some_and(holds_everything) && model.recovered.is_empty();
    let is_past_granted = !is_witness && (model.is_in(feed) || can_manager_grant);
    let has_history = world.subjects().has_history && is_past_granted && world.all_have_spoken.get();
    let is_for_us =
        own.any(|member| message.readers.contains(&member.id) || (has_history && model.is_in(member.id)));
    is_within_pin && is_for_us && holds(&actor.node, feed, message.index)
}

/// Checks that the machine's running subscriber shows all of `texts`, and no others unless the machine has dropped
/// entries. A machine that has purged or lost a store is not checked.
fn check_subscriber(actor: &Actor, texts: &[String]) {
    let (world, machine) = (&actor.world, actor.machine);
    let model = world.model.borrow();
    let history = &model.machines[machine];
    let Some(subscriber) = &history.subscriber else { return };
    if !subscriber.is_running || history.has_lost_or_purged {
        return;
    }
    let shown: Vec<&String> = subscriber.shown.values().collect();
    let missed = texts.iter().find(|text| !shown.contains(text));
    require!(world, Rule::Order, missed.is_none(), "the subscriber on {machine} has missed {missed:?}");
    let extra = shown.iter().find(|text| !texts.contains(text) && !history.has_dropped);
    require!(world, Rule::Order, extra.is_none(), "the subscriber on {machine} still shows {extra:?}");
}
