//! All that can happen in a story: calls of the public API, and faults of machines and connections.

mod disks;
mod faults;
mod following;
pub mod hosting;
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
    pub frequency: Frequency,
    /// For a rare action, how likely a story is to include it.
    pub weight: usize,
    run: fn(&Actor) -> LocalBoxFuture<'_, Outcome>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Frequency {
    /// The action is in every story, and may still be under way during later steps.
    Overlapping,
    /// The action is in every story.
    Common,
    /// The action is in some stories.
    Rare,
    /// The action is in the stories that [have hosts](crate::world::World::has_hosts).
    WithHosts,
}

macro_rules! actions {
    ($($frequency:ident $weight:literal $module:ident::$name:ident,)*) => {
        pub const ACTIONS: &[Action] = &[$(Action {
            name: stringify!($name),
            frequency: Frequency::$frequency,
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
    Common 1 joining::join,
    Common 1 reading::answer,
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
    Rare 3 faults::connect,
    Rare 1 faults::disconnect,
    Rare 1 faults::block,
    Rare 2 faults::go_offline,
    Rare 3 faults::partition,
    Rare 2 faults::stop,
    Rare 2 faults::kill,
    Rare 3 faults::back_up_or_restore,
    Rare 1 faults::lose_store,
    Rare 2 disks::fill_disk,
    Rare 1 disks::move_home,
    Rare 1 disks::change_options,
    Rare 1 faults::set_clock,
    WithHosts 1 following::keep_briefly,
    WithHosts 1 hosting::use_host,
    WithHosts 1 hosting::use_withdrawn_invite,
    WithHosts 1 hosting::leave_host,
    WithHosts 1 hosting::limit_client,
    WithHosts 1 hosting::sync_hosts,
}

impl Action {
    /// Runs the action, checks that it ends in time, and logs its outcome unless it did nothing.
    pub async fn perform(&'static self, actor: Actor) {
        let (world, machine) = (&actor.world, actor.machine);
        let calls = &world.machines[machine].calls;
        calls.set(calls.get() + 1);
        let outcome = tokio::time::timeout(LONGEST_ACTION, (self.run)(&actor)).await;
        calls.set(calls.get() - 1);
        require!(world, Rule::Claims, outcome.is_ok(), "{} on {machine} has not ended", self.name);
        match outcome {
            Ok(Ok(done)) if !done.is_empty() => world.log(format_args!("{machine} {}: {done}", self.name)),
            Ok(Err(error)) => world.log(format_args!("{machine} {} fails: {error}", self.name)),
            _ => {}
        }
    }
}
