//! Waiting for an identity to catch up: first its root, then its roster, then each member.

use std::sync::Arc;

use tine_feed::FeedId;
use tine_identity::State;
use tine_store::{FeedRecord, Group, Identity, Membership};

use crate::{
    Error, FeedStatus, Node, Syncing,
    node::sync::{AsPart, holds_what_fits, require_room},
};

impl Node {
    /// Polls the peers, once the engine has heard of every commit that readers have seen, and so has offered
    /// the feeds that those began to follow.
    pub(super) async fn poll_after_commits(&self) -> Result<u64, Error> {
        self.commit_all(Vec::new()).await?;
        self.poll_peers().await
    }
}

impl Syncing {
    pub(in crate::node) async fn wait_for_identity(
        &self,
        waiting_for: &mut String,
    ) -> Result<FeedStatus, Error> {
        let (node, id) = (&self.node, self.feed);
        loop {
            let mut changes = node.0.hub.watch(id);
            let identity = node.identity_record(id)?;
            let has_changed = async {
                while node.identity_record(id)? == identity {
                    node.changed(&mut changes).await?;
                }
                Ok::<(), Error>(())
            };
            // A new roster may have ended what is being waited for, or brought more.
            let outcome = tokio::select! {
                outcome = self.wait_for_parts(&identity, waiting_for) => outcome,
                changed = has_changed => changed,
            };
            if node.identity_record(id)? == identity {
                return match outcome {
                    Ok(()) => node.feed(id).await,
                    Err(_) if matches!(identity.state, State::Contested | State::Dead) => {
                        Err(Error::unsound(id, identity.state))
                    }
                    Err(error) => Err(error),
                };
            }
        }
    }

    /// Waits until a peer has answered, and the root is as long as the peers'.
    pub(super) async fn wait_for_root(&self, waiting_for: &mut String) -> Result<(), Error> {
        self.part(self.feed, None, true).wait(waiting_for).await.map(drop)
    }

    async fn wait_for_parts(&self, identity: &Arc<Identity>, waiting_for: &mut String) -> Result<(), Error> {
        let (node, id) = (&self.node, self.feed);
        let asks_peers = self.length.is_none() && self.replicas == 0;
        // Even a contested identity, since a peer may know of its recovery.
        if asks_peers {
            self.wait_for_root(waiting_for).await?;
        }
        let poll =
            if self.length.is_none() || self.replicas > 0 { node.poll_after_commits().await? } else { 0 };
        if let Some(roster) = identity.roster.filter(|_| asks_peers) {
            self.part(roster, Some(poll), true).wait(waiting_for).await?;
        }
        self.wait_until_sound(identity.state, waiting_for).await?;
        self.wait_for_length(waiting_for).await?;

        for feed in [id].into_iter().chain(identity.roster).filter(|_| self.replicas > 0) {
            let length = node.record(feed)?.length();
            self.part(feed, Some(poll), true)
                .last_of(length)
                .replicas(self.replicas)
                .wait(waiting_for)
                .await?;
        }
        // A member's own identity may have revoked its device. If that identity is unsound, the group is not.
        for feed in identity.group.iter().flat_map(Group::owner_feeds).filter(|_| asks_peers) {
            let mut owner = AwaitedMember { feed, missing: "its peers".into(), waiting_for };
            _ = self.part(feed, Some(poll), true).wait(&mut owner.missing).await;
        }
        // One member's fork or quota does not keep the others from being waited for.
        let mut outcome = Ok(());
        for &feed in &identity.members {
            let mut member = AwaitedMember { feed, missing: "its peers".into(), waiting_for };
            outcome = outcome.and(self.wait_for_member(feed, poll, &mut member.missing).await);
        }
        outcome
    }

    fn part(&self, feed: FeedId, poll: Option<u64>, is_directory: bool) -> Self {
        let mut syncing = self.node.sync(feed);
        syncing.part = Some(AsPart { poll, is_directory });
        syncing
    }

    /// Returns only for a sound identity. The caller notices when a pending one changes.
    async fn wait_until_sound(&self, state: State, waiting_for: &mut String) -> Result<(), Error> {
        match state {
            State::Ok => Ok(()),
            _ if !self.node.record(self.feed)?.followed => Err(Error::NotFollowed(self.feed)),
            State::AwaitingRoot | State::AwaitingRoster => {
                *waiting_for = "a peer that holds the identity's newest roster".into();
                std::future::pending().await
            }
            _ => Err(Error::unsound(self.feed, state)),
        }
    }

    async fn wait_for_length(&self, waiting_for: &mut String) -> Result<(), Error> {
        let Some(goal) = self.length else { return Ok(()) };
        let mut changes = self.node.0.hub.watch(self.feed);
        loop {
            let status = self.node.feed(self.feed).await?;
            match status.length {
                length if length >= goal => return Ok(()),
                _ if !status.followed => return Err(Error::NotFollowed(self.feed)),
                length => *waiting_for = format!("length {goal}; the identity's feeds have {length}"),
            }
            self.node.changed(&mut changes).await?;
        }
    }

    async fn wait_for_member(&self, feed: FeedId, poll: u64, waiting_for: &mut String) -> Result<(), Error> {
        let record = self.node.record(feed)?;
        let Some(member) = record.membership(self.feed) else { return Ok(()) };
        let mut syncing = self.part(feed, Some(poll), false).replicas(self.replicas);
        if let Some(pin) = member.row.pin() {
            self.wait_for_pin(feed, waiting_for).await?;
            // Peers confirm entries only of the branch that a feed's own record is on.
            if self.replicas == 0
                || member.disowned_from() < Some(pin.length())
                || member.branch.is_some()
                || record.fork.is_some()
            {
                return Ok(());
            }
            syncing = syncing.length(pin.length());
        } else if self.length.is_some() {
            syncing = syncing.length(record.length());
        }
        syncing.wait(waiting_for).await.map(drop)
    }

    async fn wait_for_pin(&self, feed: FeedId, waiting_for: &mut String) -> Result<(), Error> {
        let (node, mut changes) = (&self.node, self.node.0.hub.watch(feed));
        loop {
            let own = node.record(feed)?;
            let Some(member) = own.membership(self.feed) else { return Ok(()) };
            let mut source_changes = node.0.hub.watch(member.source());
            let (report, source) = (node.report(member.source()).await?, node.record(member.source())?);
            let Some(index) = first_lacking(member, &source) else { return Ok(()) };
            if holds_what_fits(&source, &report) {
                return Ok(());
            }
            require_room(feed, &report)?;
            if !source.followed {
                return Err(Error::NotFollowed(self.feed));
            }
            *waiting_for = format!("a peer that holds entry {index} of the pinned branch");
            tokio::select! {
                changed = node.changed(&mut changes) => changed?,
                changed = node.changed(&mut source_changes) => changed?,
            }
        }
    }
}

/// The first entry below a pin that is wanted, and is not held or not proven to lie there.
fn first_lacking(member: &Membership, source: &FeedRecord) -> Option<u64> {
    let wanted = source.wanted(member.length(source.length()));
    let missing =
        source.held.gaps(&wanted).find_map(|gap| source.cleared.gaps(&gap).next()).map(|gap| gap.start);
    let unproven = Some(member.readable().max(wanted.start)).filter(|index| wanted.contains(index));
    missing.into_iter().chain(unproven).min()
}

/// Names a member in what is waited for, even if the wait is dropped.
struct AwaitedMember<'a> {
    feed: FeedId,
    missing: String,
    waiting_for: &'a mut String,
}

impl Drop for AwaitedMember<'_> {
    fn drop(&mut self) {
        *self.waiting_for = format!("feed {:.12} of the identity: {}", self.feed, self.missing);
    }
}
