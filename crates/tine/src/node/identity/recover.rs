//! Taking an identity back with its words.

use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use tine_feed::FeedId;
use tine_identity::{Carried, Secret, State};
use tine_store::{Authorship, FeedOp, FollowUpdate, Mode, Recovery, RecoveryCause};
use tokio::time::{sleep, timeout};

use crate::{
    Error, Node, Recovered, RecoveryWords,
    lookup::{Lookup, require_free},
    manager::held_entries_in,
    model::checked_name,
    progress::{Extent, Goal},
    tasks::{Undo, blocking},
};

/// How long peers get to serve the entries of a roster. A thief may announce one and never serve it.
const GRACE: Duration = Duration::from_secs(5);
/// How many rosters before the newest are tried, if nobody serves that.
const MAX_EARLIER_ROSTERS: u64 = 3;
const RETRY_DELAY: Duration = Duration::from_millis(500);

impl Node {
    /// Makes this node the manager of the identity that the words belong to, under a local name. It waits for
    /// a peer that has the identity, and carries its rows over into a new roster.
    ///
    /// The old manager can no longer change the identity. Its feeds and any that it has added stay members,
    /// so [`revoke`](Self::revoke) those that you do not trust. Until you revoke one, this node also takes
    /// up the joins and revocations that it comes to find in the old roster.
    pub fn recover_identity(&self, words: RecoveryWords, name: &str) -> Recover {
        Recover { node: self.clone(), source: SecretSource::Words(words.0, name.into()), timeout: None }
    }

    /// As [`recover_identity`](Self::recover_identity), for a group that was made in this home or in one that it
    /// was restored from. It ends a fork of the roster, and shuts other copies of the home out of managing.
    pub fn recover_group(&self, group: FeedId) -> Recover {
        Recover { node: self.clone(), source: SecretSource::Home(group), timeout: None }
    }
}

/// Where the root's secret comes from.
enum SecretSource {
    /// From the recovery words. The string is the name to give the identity.
    Words(Secret, String),
    /// From a key file of this group.
    Home(FeedId),
}

/// The options of [`Node::recover_identity`] and [`Node::recover_group`]. Await it.
#[must_use = "nothing is recovered until this is awaited"]
pub struct Recover {
    node: Node,
    source: SecretSource,
    timeout: Option<Duration>,
}

/// The search for the rows of an identity.
struct Search<'a> {
    node: &'a Node,
    secret: &'a Secret,
}

impl Recover {
    /// Gives up after this long, with an error that says what was missing.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    /// Gets the root's secret, makes this node the manager, and gives the members a moment to catch up. If that fails
    /// or the future is dropped, the follow of the identity is undone.
    async fn run(self) -> Result<Recovered, Error> {
        let node = &self.node;
        let (secret, name) = match &self.source {
            SecretSource::Words(secret, name) => (secret.clone(), Some(checked_name(name)?)),
            SecretSource::Home(group) => {
                let (node, group) = (node.clone(), *group);
                node.store().require_group(group)?;
                (blocking(move || node.0.keyring.root_secret(node.store(), group)).await?, None)
            }
        };
        let id = secret.identity();
        require_free(node.store(), name.as_deref().unwrap_or_default(), id)?;

        // The name and the quorum change only with the last commit, so the follow is all that a failure must undo.
        let (before, undoer) = (node.store().record(id), node.clone());
        let provisional = node.0.provisional.begin(id);
        let undo = Undo::by(async move {
            // Leave the follow if the identity has been renamed or has become this node's to manage meanwhile.
            let is_untouched = |name| undoer.name(id) == name && undoer.store().managed_roster(id).is_none();
            if provisional.may_be_undone()
                && is_untouched(before.as_ref().and_then(|record| record.name().map(String::from)))
            {
                _ = undoer.undo_follow(id, before.as_deref()).await;
            }
        });
        let outcome = self.take_charge(secret, name).await;
        let (previous_state, Carried { restored, repinned, .. }) = undo.if_failed(outcome).await?;
        // The user decides by the members' lengths what to revoke, so those should be up to date in the result.
        _ = timeout(GRACE, self.await_heads(id)).await;
        Ok(Recovered {
            identity: node.identity(id)?,
            previous_state,
            restored,
            repinned: repinned.into_iter().collect(),
        })
    }

    /// Follows the identity, gets its last roster from peers, and commits the next one. Returns the identity's earlier
    /// state, and what was carried over.
    async fn take_charge(
        &self,
        secret: Secret,
        name: Option<String>,
    ) -> Result<(crate::IdentityState, Carried), Error> {
        let (node, id) = (&self.node, secret.identity());
        node.change(id, FeedOp::Follow(FollowUpdate { is_identity: true, ..FollowUpdate::default() }))
            .await?;
        let search = Search { node, secret: &secret };
        let mut waiting_for = "a peer that follows the identity".into();
        let Ok(gathered) =
            timeout(self.timeout.unwrap_or(Duration::MAX), search.gather(&mut waiting_for)).await
        else {
            return Err(node.timed_out(id, waiting_for).await);
        };
        let (next_roster, entries) = gathered?;
        node.manage(move |manager| manager.recover(&secret, name.as_deref(), next_roster, &entries)).await
    }

    /// Waits until each member is as long here as at the peers, or is stopped by a fork.
    async fn await_heads(&self, id: FeedId) -> Result<(), Error> {
        let (node, poll) = (&self.node, self.node.poll_after_commits().await?);
        for &feed in &node.store().require_identity(id)?.members {
            node.until(feed, |record, report| {
                !record.may_grow() || report.longest_offer(poll) <= Some(record.length())
            })
            .await?;
        }
        Ok(())
    }
}

impl Search<'_> {
    /// Finds what a recovery starts from: the number that the new roster gets, and the entries of the last roster that
    /// peers serve. Rosters are numbered by the root's entries that name them. It tries until some peer serves one,
    /// unless the root has forked or is invalid. `waiting_for` is the text for a timeout.
    async fn gather(&self, waiting_for: &mut String) -> Result<(u64, Vec<Bytes>), Error> {
        let (node, id) = (self.node, self.secret.identity());
        loop {
            let outcome = node
                .wait_for(Goal { id, length: None, replicas: 0, extent: Extent::Root }, waiting_for)
                .await;
            if let state @ (State::Dead | State::InvalidRoot) = node.store().require_identity(id)?.state {
                return Err(Error::unsound(id, state));
            }
            outcome?;
            let next_roster = self.next_index().await?;
            *waiting_for = "a peer that holds the identity's roster".into();
            let mut entries = Vec::new();
            // Newest first. A thief may have named a roster and never serve it, so a few earlier ones are tried too.
            for index in (next_roster.saturating_sub(1 + MAX_EARLIER_ROSTERS)..next_roster).rev() {
                entries = self.entries_of(self.secret.roster_key(index).id()).await?;
                if !entries.is_empty() {
                    break;
                }
            }
            // If the root has grown meanwhile, the entries are those of an old roster.
            if !entries.is_empty() && self.next_index().await? == next_roster {
                return Ok((next_roster, entries));
            }
            sleep(RETRY_DELAY).await;
        }
    }

    /// The number of the next roster: the length of the root's longest signed head, even one that a quorum holds back.
    async fn next_index(&self) -> Result<u64, Error> {
        let id = self.secret.identity();
        let shown =
            self.node.report(id).await?.peers.into_iter().filter_map(|peer| peer.head?.verify(id).ok());
        Ok(self.node.record(id)?.heads().chain(shown).map(|head| head.length()).max().unwrap_or(0))
    }

    /// As many of a roster's newest entries as peers serve in time, oldest first.
    async fn entries_of(&self, roster: FeedId) -> Result<Vec<Bytes>, Error> {
        let (node, undoer) = (self.node, self.node.clone());
        // A roster that the store does not know is followed only for this search.
        let is_temporary = node.record(roster).is_err();
        let undo = Undo::by(async move {
            if is_temporary {
                _ = undoer.purge(roster).await;
            }
        });
        if is_temporary {
            let mode = Some(Mode::Sparse { tail: 1 });
            node.change(roster, FeedOp::Follow(FollowUpdate { mode, ..FollowUpdate::default() })).await?;
        }
        _ = timeout(GRACE, self.await_entries(roster)).await;
        let stored = node.stored(roster)?;
        let record = stored.record().clone();
        let mut entries = blocking(move || Ok(held_entries_in(&stored, 0..u64::MAX))).await?;
        // The store may be unable to take a newer head: a quorum holds it back, or no peer can link it to a restored
        // copy. So the last entries under such heads are asked of the peers directly. But a recovery starts from its
        // own branch, if the roster has forked or this node has gone on writing it.
        let has_written = |own: &Authorship| {
            // A longer head stops a roster that was being written, whereas a restore has never let it go on.
            let was_being_written = |recovery: &Recovery| {
                recovery.cause == RecoveryCause::LongerHead && record.length() > own.recovered
            };
            own.recovery.as_ref().is_none_or(was_being_written)
        };
        let has_own_branch = record.fork().is_some() || record.authorship().is_some_and(has_written);
        if record.quorum().is_some() || !has_own_branch {
            let showing = node.last_entries_shown(roster, |head| head.length() > record.length());
            if let Ok(shown) = timeout(GRACE, showing).await {
                entries.extend(shown?.into_iter().map(|(_, entry)| entry));
            }
        }
        undo.now().await;
        Ok(entries)
    }

    /// Waits until the roster is as long here as at the peers, and its newest entry is held. It also waits for the
    /// other entries that are wanted, unless a quota has paused them.
    async fn await_entries(&self, roster: FeedId) -> Result<(), Error> {
        let poll = self.node.poll_after_commits().await?;
        let is_caught_up = |record: &tine_store::Record, report: &tine_sync::FeedReport| {
            let is_longest = !record.may_grow() || report.longest_offer(poll) <= Some(record.length());
            let has_newest = record.log.held.last().is_some_and(|run| run.end == record.length());
            is_longest && has_newest && (record.first_missing().is_none() || report.paused.is_some())
        };
        self.node.until(roster, is_caught_up).await
    }
}

impl IntoFuture for Recover {
    type Output = Result<Recovered, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.run())
    }
}
