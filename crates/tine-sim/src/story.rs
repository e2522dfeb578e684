//! One run: the opening, some dozens of random steps, and the ending in which the network heals.

use std::{rc::Rc, time::Duration};

use tine::{ClientLimits, Error, Files};
use tokio::{task::spawn_local, time::sleep};

use crate::{
    actions::{self, ACTIONS, Action, Frequency},
    actor::Actor,
    checks,
    machine::{HUB, Machine},
    rules::Rule,
    world::{FOUNDER, MACHINES, Subjects, World},
};

const STEPS: usize = 40;
/// Actions that are worth having together. Each story gets one such set, and some more actions by chance.
const THEMES: [&[&str]; 9] = [
    &[],
    &["partition", "remove_member", "connect"],
    &["back_up_or_restore", "remove_member", "partition"],
    &["revoke_device", "continue_feed", "follow"],
    &["return_device", "partition", "carry_bundle"],
    &["recover_identity", "revoke_device", "partition"],
    &["follow", "clear", "subscribe", "ask_delivery"],
    &["steal_key", "continue_feed", "count_replicas", "clear_disowned"],
    &["move_key", "remove_member"],
];

/// Plays one story. Its steps are drawn from a menu: the actions that are in every story, four rare ones, and the
/// rare ones of one theme. Some stories also have hosts.
pub async fn play(seed: u64, only: Option<Rule>) {
    let world = World::new(seed, only);
    open(&world).await.expect("nothing goes wrong in the opening");
    // A few actions that come often collide more than many that come once.
    let is_on_menu = |action: &&Action| match action.frequency {
        Frequency::Overlapping | Frequency::Common => true,
        Frequency::WithHosts => world.has_hosts,
        Frequency::Rare => false,
    };
    let mut menu: Vec<&Action> = ACTIONS.iter().filter(is_on_menu).collect();
    let rare = || ACTIONS.iter().filter(|action| action.frequency == Frequency::Rare);
    for _ in 0..4 {
        let weighted = rare().flat_map(|action| vec![action; action.weight]);
        menu.extend(world.dice.any(weighted));
    }
    let theme = world.dice.pick(THEMES);
    menu.extend(rare().filter(|action| theme.contains(&action.name)));
    for _ in 0..STEPS {
        let action = world.dice.any(menu.iter().copied()).expect("the menu is not empty");
        step(&world, action).await;
        sleep(Duration::from_millis(world.dice.pick([0, 0, 5, 60, 400, 2000]))).await;
    }
    checks::ending::play(&world).await;
    for machine in &world.machines {
        machine.stop().await;
    }
}

/// Performs `action` on a random machine. Half of the time, an overlapping action goes on in the background.
async fn step(world: &Rc<World>, action: &'static Action) {
    let machine = if world.dice.one_in(8) { HUB } else { world.any_device() };
    let Some(actor) = Actor::on(world, machine) else {
        // A device that is down comes back sooner or later.
        if world.dice.one_in(2) {
            let outcome = world.machines[machine].start().await;
            world.log(format_args!("{machine} starts: {outcome:?}"));
        }
        return;
    };
    if action.frequency == Frequency::Overlapping && world.dice.one_in(2) {
        spawn_local(action.perform(actor));
    } else {
        action.perform(actor).await;
    }
}

/// Starts the machines, makes the identity, the group and the plain feed, and has some devices join.
async fn open(world: &Rc<World>) -> Result<(), Error> {
    for machine in &world.machines {
        machine.start().await?;
        world.log(format_args!(
            "{} starts as {:?}; light: {}",
            machine.number,
            machine.node().map(|it| it.peer_id()),
            machine.is_light
        ));
    }
    let dice = &world.dice;
    let actor = |machine| Actor::on(world, machine).expect("it has just started");
    let identity_manager = world.any_device();
    let author = world.any_device();
    let has_history = dice.one_in(2);
    world.log(format_args!(
        "{identity_manager} manages the identity, {author} writes the feed; history: {has_history}"
    ));
    world.model.borrow_mut().identity_manager = identity_manager;

    let identity = actor(identity_manager).node.create_identity("identity").await?;
    for _ in 0..dice.below(2) {
        actions::managing::add_device_feed(&actor(identity_manager), identity.id).await?;
    }
    for _ in 0..dice.below(3) {
        _ = actions::joining::join_subject(
            &actor(world.any_device()),
            &actor(identity_manager),
            identity.id,
            "identity",
        )
        .await;
    }
    let (founder, writer) = (actor(FOUNDER), actor(author).node);
    let devices = founder.active_feeds(identity.id);
    let founding = founder.node.create_group("group").label("founder");
    let group = if has_history { founding.history() } else { founding }.await?;
    let founders_feed = founder.active_feeds(group)[0];
    founder.note_member(group, founders_feed, devices);
    world.model.borrow_mut().founders_feed = Some(founders_feed);
    let feed =
        if dice.one_in(3) { writer.create_private("feed").await? } else { writer.create("feed").await? };
    let (group, feed) = (founder.node.link(group).await?, writer.link(feed).await?);
    let (identity, words) = (identity.link, identity.recovery.to_string());
    _ = world.subjects.set(Subjects { group, has_history, identity, words, feed });

    for link in [&world.subjects().group, &world.subjects().identity] {
        if dice.one_in(2) {
            actor(HUB).node.follow(link.clone()).files(dice.pick([Files::All, Files::OnDemand])).await?;
        }
    }
    for machine in FOUNDER + 1..MACHINES {
        if dice.one_in(2) {
            actions::joining::join_subject(&actor(machine), &founder, world.group(), "group").await?;
        }
    }
    for machine in (FOUNDER..MACHINES).filter(|_| world.has_hosts && dice.one_in(2)) {
        actions::hosting::enrol(&actor(machine), &actor(HUB), ClientLimits::default()).await?;
    }
    // Members know only the manager's address, unless they are told of each other.
    if dice.one_in(2) {
        for machine in FOUNDER + 2..MACHINES {
            actor(machine).node.connect(Machine::addresses(machine - 1)[0].clone()).await?;
        }
    }
    Ok(())
}
