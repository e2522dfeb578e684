//! Checks, in a healed network, who is in the group, who is out, and whose messages count.
//!
//! The *model* is the story's own record of what has happened. It calls a member *in* or *out* only where that is
//! certain.

use std::{collections::BTreeMap, rc::Rc, time::Duration};

use tine::{Error, FeedId, FeedState, IdentityState, Mode};
use tokio::time::sleep;

use super::reads;
use crate::{
    actions::writing,
    actor::Actor,
    model::{Message, Standing},
    rules::{Rule, require},
    world::{PEER_TIMEOUT, World, members},
};

/// Has everybody write once more. Each member that is in must read the message of every other such member. A member
/// that is out must read none of these messages, and nobody may read what such a member has written.
pub async fn check_last_round(world: &Rc<World>) -> Result<(), Error> {
    let group = world.group();
    // Each text, with whether its writer is in the group if that is certain.
    let mut said: BTreeMap<String, Option<bool>> = BTreeMap::new();
    for actor in actors(world) {
        let is_in = is_in(&actor);
        let state = actor.node.feed(group).await.map(|status| status.state);
        match writing::say(&actor, group).await {
            Ok(text) => _ = said.insert(text, is_in),
            Err(error) => {
                let may_write =
                    is_in == Some(true) && !world.model.borrow().machines[actor.machine].has_moved_key;
                // A member that is in may fail to write only if the group is not in order here, or a fork was risked.
                let is_stuck =
                    !matches!(state, Ok(FeedState::Ok)) || world.model.borrow().may_fork.contains(&group);
                require!(
                    world,
                    Rule::ShutOut,
                    !may_write || is_stuck,
                    "{} is in, yet {error}",
                    actor.machine
                );
            }
        }
    }
    world.all_have_spoken.set(have_all_spoken(world, said.keys()));
    sleep(Duration::from_secs(3)).await;
    for actor in actors(world) {
        let read = reads::collect(&actor, group, actor.node.read(group, ..).timeout(PEER_TIMEOUT)).await;
        world.log(format_args!("{} reads in the end {read}", actor.machine));
        let status = actor.node.feed(group).await;
        // A witness, a node under a quota and one whose group is not in order may miss messages. So may everybody once
        // some machine has lost a store or purged.
        let fetches_freely = status.is_ok_and(|status| {
            status.mode != Mode::Witness && status.quota.is_none() && status.state == FeedState::Ok
        });
        let must_read_all =
            fetches_freely && !world.model.borrow().machines.iter().any(|it| it.has_lost_or_purged);
        for (text, &writer_is_in) in &said {
            let machine = actor.machine;
            let has_text = read.texts().contains(text);
            match (writer_is_in, is_in(&actor)) {
                (Some(false), _) => {
                    require!(
                        world,
                        Rule::ShutOut,
                        !has_text,
                        "{machine} hears {text} from one who is shut out"
                    );
                }
                (_, Some(false)) => {
                    require!(world, Rule::ShutOut, !has_text, "{machine} is shut out, and reads {text}");
                }
                (Some(true), Some(true)) if must_read_all => {
                    require!(world, Rule::ShutOut, has_text, "{machine} is in, and misses {text}: {read}");
                }
                _ => {}
            }
        }
    }
    Ok(())
}

/// Whether each member that is in has written one of the texts. That matters because a member whose key has
/// been exported grants access to its past only with its next message.
fn have_all_spoken<'a>(world: &World, said: impl Iterator<Item = &'a String>) -> bool {
    let model = world.model.borrow();
    let speakers: Vec<FeedId> = said.filter_map(|text| model.messages.get(text)?.feed).collect();
    let mut members =
        model.members.iter().filter(|&(&feed, member)| member.subject == world.group() && model.is_in(feed));
    members.all(|(feed, _)| speakers.contains(feed))
}

fn actors(world: &Rc<World>) -> impl Iterator<Item = Actor> {
    (0..world.machines.len()).filter_map(|machine| Actor::on(world, machine))
}

/// Whether a machine is in the group: it is if its newest feed is in, and is not if all its feeds have ended. `None`
/// if the model is not certain.
fn is_in(actor: &Actor) -> Option<bool> {
    let (model, group) = (actor.world.model.borrow(), actor.world.group());
    let rows = members(&actor.node, group);
    let own: Vec<FeedId> = rows.iter().filter(|member| member.own).map(|member| member.id).collect();
    let is_out = |&feed: &FeedId| model.is_out(feed) || model.standing(feed) == Standing::Continued;
    match own.last() {
        Some(&newest) if model.is_in(newest) => Some(true),
        Some(_) if own.iter().all(is_out) => Some(false),
        _ => None,
    }
}

/// Checks that each acknowledged message counts at the manager, which means that no pin has disowned it. A message of
/// a revoked feed must count only if a member had answered it, and the revocation named no length. Messages are
/// skipped if the manager is stopped or unsound, their feed has forked, or they need not have reached it.
pub fn check_messages_count(world: &Rc<World>) {
    let model = world.model.borrow();
    for (text, message) in
        model.messages.iter().filter(|(_, message)| message.subject != world.feed() && !message.may_be_lost)
    {
        let Some(manager) = world.node(world.manager_of(message.subject)) else { continue };
        let Ok(status) = manager.identity(message.subject) else { continue };
        if status.state != IdentityState::Ok || !status.manager {
            continue;
        }
        let is_of_writer = |feed: &FeedId| {
            model
                .members
                .get(feed)
                .is_some_and(|member| member.subject == message.subject && member.machine == message.writer)
        };
        let possible_feeds: Vec<FeedId> = match message.feed {
            Some(feed) => vec![feed],
            None => model.members.keys().copied().filter(is_of_writer).collect(),
        };
        let rows = || status.feeds.iter().filter(|member| possible_feeds.contains(&member.id));
        if possible_feeds.is_empty()
            || rows().any(|member| member.forked)
            || !must_reach_manager(world, message)
        {
            continue;
        }
        let counts = rows().any(|member| message.index < member.length);
        let is_answer_by_member = |reply: &Message| {
            reply.answers.contains(text)
                && !reply.may_be_lost
                && reply.feed.is_some_and(|feed| model.is_in(feed))
                && reply.readers.contains(&possible_feeds[0])
        };
        let was_never_revoked =
            |&feed: &FeedId| model.is_unrevoked(feed) && model.has_unrevoked_devices(feed);
        if possible_feeds.iter().all(was_never_revoked) {
            let is_continued = possible_feeds.iter().any(|&feed| model.standing(feed) == Standing::Continued);
            // A message that a change of key has lost is reported under another rule.
            let rule = if is_continued { Rule::Acknowledged } else { Rule::Managing };
            require!(world, rule, counts, "{text} was acknowledged, and does not count at the manager");
        } else if model.standing(possible_feeds[0]) == (Standing::Removed { at_length: false })
            && message.feed.is_some()
        {
            let is_answered = model.messages.values().any(is_answer_by_member);
            require!(
                world,
                Rule::Managing,
                counts || !is_answered,
                "{text} had been answered, and a removal has erased it"
            );
        }
    }
}

/// Whether the manager can be expected to have the head with this message. A node takes a longer head only with
/// some of its entries, and under a quorum only with cosignatures.
fn must_reach_manager(world: &World, message: &Message) -> bool {
    let model = world.model.borrow();
    let manager = &model.machines[world.manager_of(message.subject)];
    !model.machines[message.writer].has_dropped && !manager.follows_partly
}
