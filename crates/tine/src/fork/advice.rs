//! What to do about a fork. Every command is for this node, and a change to a roster is advised only if the manager
//! can make a plan for it now.

use tine_feed::{FeedId, ForkProof};
use tine_store::{Claim, FormerRole, Membership, Mode, Record, Role};

use super::{
    names,
    settled::{is_replaced_roster, is_settled},
};
use crate::{
    Advice,
    lookup::Lookup,
    manager::{Decision, Manager, PlanError},
};

pub(super) fn for_fork(manager: &Manager, record: &Record, proof: &ForkProof) -> Vec<Advice> {
    let mut adviser = Adviser { manager, record, proof, steps: Vec::new() };
    if record.is_own() && !is_settled(manager.store, record) {
        adviser
            .say("Was the key used on two devices, or after restoring a backup? If not, it has been stolen.");
    }
    match record.claims() {
        [] if record.is_own() => adviser.for_own_feed(),
        [] => adviser.say(
            "Do not rely on the disputed entries. Ask the author for the link of their identity, which says what counts.",
        ),
        claims => claims.iter().for_each(|claim| adviser.for_claim(claim)),
    }
    if !proof.is_located() {
        adviser.say("To find the exact entry, a node that holds the entries of one branch must connect to a peer that holds those of the other.");
    }
    let export = format!("tine forks export {} > fork.json", adviser.argument(record.id));
    adviser
        .run("Keep the proof. Anyone can check it, with no node:", [export, "tine verify fork.json".into()]);
    adviser.steps
}

struct Adviser<'a> {
    manager: &'a Manager<'a>,
    record: &'a Record,
    proof: &'a ForkProof,
    steps: Vec<Advice>,
}

impl Adviser<'_> {
    /// For an own feed that belongs to no identity.
    fn for_own_feed(&mut self) {
        let (store, feed) = (self.manager.store, self.record.id);
        let next = names::unused(store, self.record.name(), "next");
        let can_take_it = |&identity: &FeedId| {
            store.require_group(identity).is_err()
                && store.managed_roster(identity).is_some()
                && obstacle(self.manager.continue_feed(identity, feed, &next)).is_none()
        };
        let managed = store.identities().into_iter().find(can_take_it);
        let identity =
            managed.map_or_else(|| names::unused(store, None, "me"), |identity| self.argument(identity));
        let mut commands = Vec::new();
        if managed.is_none() {
            commands.push(format!("tine identity create {identity}"));
        }
        commands.push(format!("tine identity continue {identity} {} --name {next}", self.argument(feed)));
        commands.push(format!("tine link {identity}"));
        self.run(
            "If this node has the right branch, pin it under an identity, go on in a new feed, and give your followers the identity's link:",
            commands,
        );
        if self.record.read_key().is_some() {
            self.run(
                "The new feed has a read key of its own, so give your readers its link too:",
                [format!("tine link {next}")],
            );
        }
    }

    fn for_claim(&mut self, &Claim { identity, ref role, .. }: &Claim) {
        let store = self.manager.store;
        let owner = names::identity(store, identity);
        match role {
            Role::Directory if identity == self.record.id => self.say(format!(
                "The secret of {owner} has been stolen, or used on two devices at once. Nothing settles this, so its owner must make a new one."
            )),
            Role::Directory if !is_replaced_roster(store, self.record, identity) => self.for_roster(identity),
            Role::Directory | Role::Former(FormerRole::Roster) => {
                self.say(format!("This is settled: {owner} has been recovered, and has a new roster."))
            }
            Role::Former(_) => self.say(format!("This is settled for {owner}, in which the feed no longer counts.")),
            // The node follows that identity itself, and gives the advice for that.
            Role::Owner if self.record.claims().iter().any(|claim| claim.role == Role::Directory) => {}
            Role::Owner => self.say(format!(
                "The identity of {} has forked. Send that member the proof. This node drops it once the member has recovered or left.",
                names::owning_member(store, identity, self.record.id)
            )),
            Role::Member(member) if member.row.pin().is_some() => self.for_pinned_member(identity, member),
            Role::Member(member) if store.managed_roster(identity).is_some() => self.for_manager(identity, member),
            Role::Member(_) if self.record.is_own() => self.say(format!(
                "Send the proof to the manager of {owner}, who can pin one branch. Then ask for a new invite."
            )),
            Role::Member(_) => self.say(format!(
                "Do not rely on the disputed entries until the manager of {owner} has pinned one branch. Send them the proof."
            )),
            Role::Branch(_) => {}
        }
    }

    /// For the present roster of an identity.
    fn for_roster(&mut self, identity: FeedId) {
        let Manager { store, keyring, .. } = *self.manager;
        let owner = names::identity(store, identity);
        let is_group = store.require_group(identity).is_ok();
        let is_ours =
            self.record.is_own() || store.require_identity(identity).is_ok_and(|it| !it.own.is_empty());
        if is_group && keyring.root_secret(store, identity).is_ok() {
            let recover = format!("tine group recover {}", self.argument(identity));
            self.run(format!("Nobody can write in {owner} until you start a new roster:"), [recover]);
        } else if is_group {
            self.say(format!(
                "Nobody can write in {owner} until its manager recovers it. Send them the proof."
            ));
        } else if is_ours {
            let name = names::plain_name(store, identity);
            let name = name.unwrap_or_else(|| names::unused(store, None, "me"));
            self.run(
                format!("Nothing new counts in {owner} until it is recovered. Put its 24 words in the file words.txt, and delete that afterwards:"),
                [format!("tine identity recover words.txt --name {name}")],
            );
        } else {
            self.say(format!(
                "Nothing new counts in {owner} until its owner recovers it. Send them the proof."
            ));
        }
    }

    fn for_pinned_member(&mut self, identity: FeedId, member: &Membership) {
        let store = self.manager.store;
        let Ok(state) = store.require_identity(identity) else { return };
        let (owner, argument) = (names::identity(store, identity), self.argument(identity));
        let is_shut_out = state.group.is_some() && store.own_feeds_in(&state).is_empty();
        let settled = format!("This is settled: {owner} has chosen which entries count.");
        if is_shut_out || state.settings.mode == Mode::Witness || !state.settings.followed {
            self.say(settled);
        } else {
            self.run(
                format!("{settled} Read them, and what follows, with:"),
                [format!("tine read {argument}")],
            );
        }
        if self.record.is_own()
            && store.active_feeds(identity).is_empty()
            && store.managed_roster(identity).is_none()
        {
            let name = match state.group {
                Some(_) => names::plain_name(store, identity),
                None => None,
            };
            let name = name.unwrap_or_else(|| names::unused(store, self.record.name(), "next"));
            // In an identity, the feed's name is its label.
            let label = names::plain_or(member.row.label(), "");
            let label = if state.group.is_none() || label.is_empty() {
                String::new()
            } else {
                format!(" --label {label}")
            };
            self.run(
                "To write there again, ask its manager for an invite:",
                [format!("tine join INVITE --name {name}{label}")],
            );
        }
    }

    /// For a member without a pin, of an identity that this node manages. Its own feed is continued. Another device's
    /// is shut out, since only that device can make its next feed.
    fn for_manager(&mut self, identity: FeedId, member: &Membership) {
        let (store, feed) = (self.manager.store, self.record.id);
        let is_group = store.require_group(identity).is_ok();
        let (owner, argument) = (names::identity(store, identity), self.argument(identity));
        let label = member.row.label();
        let next = if is_group {
            names::plain_or(label, "manager").into()
        } else {
            names::unused(store, Some(label), "next")
        };
        let blocked = if self.record.is_own() {
            obstacle(self.manager.continue_feed(identity, feed, &next))
        } else {
            obstacle(self.manager.revoke(identity, feed, None))
        };
        if let Some(reason) = blocked {
            let status = format!("tine status {argument}");
            return self.run(
                format!("This node manages {owner}, but cannot pin the feed yet: {reason}. See:"),
                [status],
            );
        }
        if self.record.is_own() {
            let command = format!("tine identity continue {argument} {feed:.12} --name {next}");
            return self.run(format!("{} Go on in a new feed:", self.what_to_pin()), [command]);
        }
        let (family, shut_out) = if is_group { ("group", "remove") } else { ("identity", "revoke") };
        let agreed = self.proof.agreed().length;
        let or_neither = if self.record.length() > agreed {
            format!(" To keep neither branch, add --length {agreed}")
        } else {
            " The command is".into()
        };
        self.run(
            format!("{} That shuts the feed out of {owner}.{or_neither}:", self.what_to_pin()),
            [format!("tine {family} {shut_out} {argument} {feed:.12}")],
        );
        self.run(
            "If you still trust its author, give them a new invite:",
            [format!("tine {family} invite {argument}")],
        );
    }

    /// A pin keeps what this node has, which may end before the fork.
    fn what_to_pin(&self) -> String {
        let (length, agreed) = (self.record.length(), self.proof.agreed().length);
        if length < agreed {
            format!(
                "This node has only {length} of the {agreed} shared entries, and a pin would disown the others, so first connect to a peer that has them. Then pin this node's copy."
            )
        } else {
            "Pin this node's copy.".into()
        }
    }

    fn argument(&self, feed: FeedId) -> String {
        names::argument(self.manager.store, feed)
    }

    fn say(&mut self, text: impl Into<String>) {
        self.run(text, []);
    }

    fn run(&mut self, text: impl Into<String>, commands: impl IntoIterator<Item = String>) {
        self.steps.push(Advice { text: text.into(), commands: commands.into_iter().collect() });
    }
}

/// Why the manager would refuse a change, if it would. The plan is dropped. An entry that it lacks is no obstacle, since
/// the real call fetches that.
fn obstacle<T>(decision: Decision<T>) -> Option<String> {
    match decision {
        Err(PlanError::Failed(error)) => Some(error.to_string()),
        Ok(_) | Err(PlanError::NeedsEntry { .. }) => None,
    }
}
