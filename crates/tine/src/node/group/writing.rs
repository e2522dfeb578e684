//! What a member writes to a group, asked or unasked.

use std::{sync::Arc, time::Duration};

use tine_feed::{Batch, FeedId};
use tine_identity::State;
use tine_store::{Identity, Op, Terms};
use tokio::time::{Instant, timeout_at};

use crate::{Error, IdentityState, Node};

/// How long a message waits for a roster that is announced and has not arrived.
const ROSTER_PATIENCE: Duration = Duration::from_secs(10);

impl Node {
    pub(in crate::node) fn group_record(&self, group: FeedId) -> Result<Arc<Identity>, Error> {
        self.record(group)?.identity.clone().filter(|it| it.group.is_some()).ok_or(Error::NotGroup(group))
    }

    /// Appends to an own feed of `group`, once it is known who may read.
    pub(in crate::node) async fn post(&self, group: FeedId, feed: FeedId, append: Op) -> Result<u64, Error> {
        let (mut watched, deadline) = (None, Instant::now() + ROSTER_PATIENCE);
        loop {
            match (self.change(feed, append.clone()).await, &mut watched) {
                (Err(Error::Unsound { state: IdentityState::Pending, .. }), None) => {
                    watched = Some(self.0.hub.watch(group));
                }
                (Err(pending @ Error::Unsound { state: IdentityState::Pending, .. }), Some(changes)) => {
                    timeout_at(deadline, self.changed(changes)).await.map_err(|_| pending)??;
                }
                (outcome, _) => return outcome,
            }
        }
    }

    pub(in crate::node) fn why_readers_are_unknown(&self, group: FeedId) -> Error {
        match self.identity_record(group) {
            Ok(identity) if !identity.wish.followed => Error::NotFollowed(group),
            Ok(identity) if identity.state != State::Ok => Error::unsound(group, identity.state),
            // The own feed has gone by a later roster than the one that is held.
            _ => Error::unsound(group, State::AwaitingRoster),
        }
    }

    /// The manager removes the devices that their owners have revoked, and each writer lets newcomers into its
    /// history. What fails is tried again at the group's next change.
    pub(in crate::node) async fn tend(&self, group: FeedId) {
        let Ok(status) = self.identity(group) else { return };
        for member in status.feeds.iter().filter(|it| status.manager && it.revoked && it.pinned.is_none()) {
            match self.revoke(group, member.id, None).await {
                Ok(_) => {
                    tracing::info!(%group, feed = %member.id, "removed a device that its owner has revoked")
                }
                Err(error) => {
                    tracing::debug!(%group, feed = %member.id, "cannot remove a revoked device: {error}")
                }
            }
        }
        if status.history
            && let Err(error) = self.welcome_newcomers(group).await
        {
            tracing::debug!(%group, "cannot grant keys to newcomers: {error}");
        }
    }

    async fn welcome_newcomers(&self, group: FeedId) -> Result<(), Error> {
        let feed = self.written_for(group)?;
        let (key, terms) =
            (self.key_file(feed).await?.key.clone(), Terms { welcomes: true, ..Terms::default() });
        self.change(feed, Op::Append { key, batch: Batch::default(), terms }).await.map(drop)
    }
}
