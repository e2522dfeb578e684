//! All that can happen in a story: calls of the public API, and what befalls a machine.

mod fate;
mod following;
pub mod joining;
pub mod managing;
pub mod reading;
pub mod writing;

use std::time::Duration;

use futures::{FutureExt, future::LocalBoxFuture};

use crate::{
    actor::{Actor, Outcome},
    rules::{Rule, require},
};

/// Longer than any action waits for peers.
const LONGEST_ACTION: Duration = Duration::from_secs(300);

pub struct Action {
    pub name: &'static str,
    pub pace: Pace,
    /// How likely a story is to include it, unless it is in all.
    pub weight: usize,
    run: fn(&Actor) -> LocalBoxFuture<'_, Outcome>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    /// It is in every story, and may still be under way during later steps.
    Overlapping,
    /// It is in every story.
    Everyday,
    /// It is in some stories.
    Rare,
}

impl Pace {
    pub fn is_everyday(self) -> bool {
        self != Self::Rare
    }
}

macro_rules! actions {
    ($($pace:ident $weight:literal $module:ident::$name:ident,)*) => {
        pub const ACTIONS: &[Action] = &[$(Action {
            name: stringify!($name),
            pace: Pace::$pace,
            weight: $weight,
            run: |actor| $module::$name(actor).boxed_local(),
        },)*];
    };
}

actions! {
    Overlapping 1 writing::append,
    Overlapping 1 writing::chat,
    Overlapping 1 reading::read,
    Overlapping 1 reading::sync,
    Overlapping 1 writing::attach,
    Everyday 1 joining::join,
    Everyday 1 reading::answer,
    Rare 2 writing::append_with_bookmark,
    Rare 2 writing::move_key,
    Rare 1 writing::import_own_key,
    Rare 1 writing::steal_key,
    Rare 1 writing::force_unlock,
    Rare 2 reading::subscribe,
    Rare 3 reading::get_file,
    Rare 2 reading::count_replicas,
    Rare 2 reading::ask_delivery,
    Rare 1 reading::prove,
    Rare 1 joining::leave_an_invite,
    Rare 1 joining::use_an_old_invite,
    Rare 1 joining::bring_a_feed,
    Rare 2 managing::return_device,
    Rare 3 managing::remove_member,
    Rare 3 managing::revoke_device,
    Rare 3 managing::continue_feed,
    Rare 1 managing::add_feed,
    Rare 2 managing::recover_group,
    Rare 2 managing::recover_identity,
    Rare 1 managing::recover_from_a_stale_peer,
    Rare 1 managing::delete,
    Rare 4 following::follow,
    Rare 1 following::unfollow,
    Rare 1 following::rename,
    Rare 3 following::clear,
    Rare 1 following::clear_disowned,
    Rare 1 following::clear_files,
    Rare 1 following::carry_bundle,
    Rare 1 following::tidy,
    Rare 3 fate::connect,
    Rare 1 fate::disconnect,
    Rare 1 fate::block,
    Rare 2 fate::go_offline,
    Rare 3 fate::partition,
    Rare 2 fate::stop,
    Rare 2 fate::kill,
    Rare 3 fate::back_up_or_restore,
    Rare 1 fate::lose_store,
    Rare 1 fate::fill_disk,
    Rare 1 fate::set_clock,
}

impl Action {
    pub async fn perform(&'static self, actor: Actor) {
        let (world, machine) = (&actor.world, actor.machine);
        let calls = &world.machines[machine].calls;
        calls.set(calls.get() + 1);
        let outcome = tokio::time::timeout(LONGEST_ACTION, (self.run)(&actor)).await;
        calls.set(calls.get() - 1);
        require!(world, Rule::Claims, outcome.is_ok(), "{} on {machine} has not ended", self.name);
        match outcome {
            Ok(Ok(done)) if !done.is_empty() => world.say(format_args!("{machine} {}: {done}", self.name)),
            Ok(Err(error)) => world.say(format_args!("{machine} {} fails: {error}", self.name)),
            _ => {}
        }
    }
}
