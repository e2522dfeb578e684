//! In a healed network: who is in, who is out, and whose words count.

use std::{collections::BTreeMap, rc::Rc, time::Duration};

use tine::{Error, FeedId, FeedState, IdentityState, Mode};
use tokio::time::sleep;

use super::reads;
use crate::{
    actions::writing,
    actor::Actor,
    model::{Message, Standing},
    rules::{Rule, require},
    world::{PATIENCE, World, members},
};

/// Everybody writes once more. All who are in read all who are in, and nobody else is read or reads.
pub async fn check_last_round(world: &Rc<World>) -> Result<(), Error> {
    let group = world.group();
    let mut said: BTreeMap<String, Option<bool>> = BTreeMap::new();
    for actor in actors(world) {
        let (is_in, state) = (is_in(&actor), actor.node.feed(group).await.map(|status| status.state));
        match writing::say(&actor, group).await {
            Ok(text) => _ = said.insert(text, is_in),
            Err(error) => {
                let may_write =
                    is_in == Some(true) && !world.model.borrow().machines[actor.machine].has_moved_out;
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
        let read = reads::collect(&actor, group, actor.node.read(group, ..).timeout(PATIENCE)).await;
        world.say(format_args!("{} reads in the end {read}", actor.machine));
        let status = actor.node.feed(group).await;
        let fetches = status
            .is_ok_and(|it| it.mode != Mode::Witness && it.quota.is_none() && it.state == FeedState::Ok);
        let is_sure = fetches && !world.model.borrow().machines.iter().any(|it| it.has_lost_track);
        for (text, &writer_is_in) in &said {
            let (has_it, machine) = (read.texts().contains(text), actor.machine);
            match (writer_is_in, is_in(&actor)) {
                (Some(false), _) => {
                    require!(
                        world,
                        Rule::ShutOut,
                        !has_it,
                        "{machine} hears {text} from one who is shut out"
                    );
                }
                (_, Some(false)) => {
                    require!(world, Rule::ShutOut, !has_it, "{machine} is shut out, and reads {text}");
                }
                (Some(true), Some(true)) if is_sure => {
                    require!(world, Rule::ShutOut, has_it, "{machine} is in, and misses {text}: {read}");
                }
                _ => {}
            }
        }
    }
    Ok(())
}

/// A member whose key has been exported grants its past only with its next message.
fn have_all_spoken<'a>(world: &World, said: impl Iterator<Item = &'a String>) -> bool {
    let model = world.model.borrow();
    let speakers: Vec<FeedId> = said.filter_map(|text| model.messages.get(text)?.feed).collect();
    let mut members =
        model.members.iter().filter(|&(&feed, it)| it.subject == world.group() && model.is_in(feed));
    members.all(|(feed, _)| speakers.contains(feed))
}

fn actors(world: &Rc<World>) -> impl Iterator<Item = Actor> {
    (0..world.machines.len()).filter_map(|machine| Actor::on(world, machine))
}

/// Whether a machine is in the group, if that is certain.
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

/// What was acknowledged counts, unless its feed was revoked. Then it counts if a member had answered it.
pub fn check_words_count(world: &Rc<World>) {
    let model = world.model.borrow();
    for (text, message) in
        model.messages.iter().filter(|(_, it)| it.subject != world.feed() && !it.may_be_lost)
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
                .is_some_and(|it| it.subject == message.subject && it.machine == message.writer)
        };
        let candidates: Vec<FeedId> = match message.feed {
            Some(feed) => vec![feed],
            None => model.members.keys().copied().filter(is_of_writer).collect(),
        };
        let rows = || status.feeds.iter().filter(|member| candidates.contains(&member.id));
        if candidates.is_empty() || rows().any(|member| member.forked) || !is_kept_whole(world, message) {
            continue;
        }
        let counts = rows().any(|member| message.index < member.length);
        let is_answer = |it: &Message| {
            it.answers.contains(text)
                && !it.may_be_lost
                && it.feed.is_some_and(|it| model.is_in(it))
                && it.readers.contains(&candidates[0])
        };
        let stays = |&feed: &FeedId| {
            let keeps_devices = model.members.get(&feed).is_some_and(|it| {
                it.devices
                    .iter()
                    .all(|&it| matches!(model.standing(it), Standing::Active | Standing::Continued))
            });
            keeps_devices && matches!(model.standing(feed), Standing::Active | Standing::Continued)
        };
        if candidates.iter().all(stays) {
            let is_continued = candidates.iter().any(|&feed| model.standing(feed) == Standing::Continued);
            let rule = if is_continued { Rule::Acknowledged } else { Rule::Managing };
            require!(world, rule, counts, "{text} was acknowledged, and does not count at the manager");
        } else if model.standing(candidates[0]) == (Standing::Removed { at_length: false })
            && message.feed.is_some()
        {
            let is_answered = model.messages.values().any(is_answer);
            require!(
                world,
                Rule::Managing,
                counts || !is_answered,
                "{text} had been answered, and a removal has erased it"
            );
        }
    }
}

/// A node takes a longer head only with some of its entries, and under a quorum only with cosignatures.
fn is_kept_whole(world: &World, message: &Message) -> bool {
    let model = world.model.borrow();
    let manager = &model.machines[world.manager_of(message.subject)];
    !model.machines[message.writer].has_dropped && !manager.keeps_less
}
