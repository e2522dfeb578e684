//! The user of one node, who performs the actions.
//!
//! A *subject* is the story's group, its identity or its plain feed. The *model* is the story's own record of what has
//! happened, by which the checks know what to expect.

use std::rc::Rc;

use tine::{Error, FeedId, Node};

use crate::{
    model::{Member, Standing},
    rules::{Rule, require},
    world::{FOUNDER, MACHINES, World, members},
};

/// What was done, in words, or why it failed. Actions often fail, as a write on a full disk does.
pub type Outcome = Result<String, Error>;

/// The outcome of an action that did not apply. It is left out of the story's log.
pub const DID_NOTHING: String = String::new();

/// The user of one running node.
#[derive(Clone)]
pub struct Actor {
    pub world: Rc<World>,
    pub machine: usize,
    pub node: Node,
}

impl Actor {
    /// The user of a machine, if its node is running.
    pub fn on(world: &Rc<World>, machine: usize) -> Option<Self> {
        Some(Self { world: world.clone(), machine, node: world.node(machine)? })
    }

    /// The user of another machine. Fails if its node is stopped.
    pub fn at(&self, machine: usize) -> Result<Self, Error> {
        Self::on(&self.world, machine).ok_or(Error::Stopped)
    }

    /// The users of all running machines but the [`HUB`](crate::machine::HUB).
    pub fn devices(&self) -> impl Iterator<Item = Self> {
        (FOUNDER..MACHINES).filter_map(|machine| Self::on(&self.world, machine))
    }

    pub fn manager_of(&self, subject: FeedId) -> Result<Self, Error> {
        self.at(self.world.manager_of(subject))
    }

    /// The feeds that this node writes in a subject, and that have no pin.
    pub fn active_feeds(&self, subject: FeedId) -> Vec<FeedId> {
        let own =
            members(&self.node, subject).into_iter().filter(|member| member.own && member.pinned.is_none());
        own.map(|member| member.id).collect()
    }

    /// Records in the model that this machine writes `feed` in `subject`. For `devices`, see [`Member::devices`].
    pub fn note_member(&self, subject: FeedId, feed: FeedId, devices: Vec<FeedId>) {
        let mut model = self.world.model.borrow_mut();
        let new = Member { subject, machine: self.machine, standing: Standing::Active, devices: Vec::new() };
        // Joining again gives the same feed, whose row may then name an identity for the first time.
        let member = model.members.entry(feed).or_insert(new);
        if member.devices.is_empty() {
            member.devices = devices;
        }
        model.machines[self.machine].keys.insert(feed);
    }

    /// Call this before the node signs something for a subject. A node that has lost what it signed earlier may
    /// then fork, if the peers from which it recovered were stale too.
    pub fn note_signing(&self, subject: FeedId) {
        let mut model = self.world.model.borrow_mut();
        if model.machines[self.machine].has_lost_store {
            model.may_fork.insert(subject);
        }
    }

    /// Makes a call, and checks that it has changed none of the user's settings if it fails.
    pub async fn all_or_nothing<T>(
        &self,
        call: impl IntoFuture<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let before = self.settings().await;
        let outcome = call.await;
        // After a failure of the disk or a stop, whether a commit has landed is unknown. An error whose text says what
        // was "kept", as of a partly imported bundle, admits a change and is exempt too.
        if let Err(error) = &outcome
            && !matches!(error, Error::Store(_) | Error::Stopped)
            && !error.to_string().contains("kept")
            // On a host, feeds come and go as its clients please.
            && !self.world.model.borrow().machines[self.machine].is_host
            && let (Ok(before), Ok(after)) = (before, self.settings().await)
        {
            let machine = self.machine;
            require!(
                self.world,
                Rule::Failures,
                before == after,
                "{machine}: {error}, yet {before:?} became {after:?}"
            );
        }
        outcome
    }

    /// One line for each feed that the user has named or writes, and for each identity, with its settings.
    async fn settings(&self) -> Result<Vec<String>, Error> {
        let mut feeds = self.node.feeds().await?;
        // Leave out the rosters and members of others, which come and go as news arrives from peers.
        feeds.retain(|feed| feed.writable || feed.identity.is_some() || feed.name.is_some());
        let describe = |feed: tine::FeedStatus| {
            // An own roster changes its mode when the news of a recovery retires it.
            let mode = (feed.name.is_some() || feed.identity.is_some()).then_some(feed.mode);
            let (name, quorum) = (feed.name, feed.quorum.is_some());
            format!(
                "{:.6} {name:?} {} {mode:?} {quorum} {:?} {}",
                feed.id, feed.followed, feed.quota, feed.writable
            )
        };
        Ok(feeds.into_iter().map(describe).collect())
    }
}
