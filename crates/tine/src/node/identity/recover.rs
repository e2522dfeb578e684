//! Taking an identity back with its words.

use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use tine_feed::FeedId;
use tine_identity::{Carried, Kind, Roster, Secret, State};
use tine_store::{Following, Op, StoredFeed};
use tokio::time::{sleep, timeout};

use super::founding::as_manager;
use crate::{Error, IdentityState, Node, Recovered, RecoveryWords, model::checked_name, node::blocking};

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
    /// so [`revoke`](Self::revoke) those that you do not trust.
    pub fn recover_identity(&self, words: RecoveryWords, name: &str) -> Recover {
        Recover { node: self.clone(), means: Means::Words(words.0, name.into()), timeout: None }
    }

    /// As [`recover_identity`](Self::recover_identity), for a group that was made in this home or in one that it
    /// was restored from. It ends a fork of the roster, and shuts other copies of the home out of managing.
    pub fn recover_group(&self, group: FeedId) -> Recover {
        Recover { node: self.clone(), means: Means::Home(group), timeout: None }
    }
}

enum Means {
    /// With the name to give the identity.
    Words(Secret, String),
    Home(FeedId),
}

/// The options of [`Node::recover_identity`] and [`Node::recover_group`]. Await it.
#[must_use = "nothing is recovered until this is awaited"]
pub struct Recover {
    node: Node,
    means: Means,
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

    async fn run(self) -> Result<Recovered, Error> {
        let (secret, name) = match &self.means {
            Means::Words(secret, name) => (secret.clone(), Some(checked_name(name)?)),
            Means::Home(group) => (self.node.root_secret(*group).await?, None),
        };
        let (node, id) = (&self.node, secret.identity());
        let (search, known) = (Search { node, secret: &secret }, node.record(id).ok());
        node.require_free(name.as_deref().unwrap_or_default(), id)?;
        // A recovery that fails renames nothing.
        let is_unnamed = known.as_ref().is_none_or(|record| record.name.is_none());
        node.change(id, Op::Follow(as_manager(name.clone().filter(|_| is_unnamed)))).await?;
        let mut waiting_for = String::from("a peer that follows the identity");
        let Ok(gathered) =
            timeout(self.timeout.unwrap_or(Duration::MAX), search.gather(&mut waiting_for)).await
        else {
            let error = node.sync(id).timed_out(waiting_for).await;
            // The words may be those of another identity, whose name should not stay taken.
            if known.is_none() && node.record(id)?.head.is_none() {
                node.purge(id).await?;
            }
            return Err(error);
        };
        let (index, Carried { roster, restored, repinned }) = gathered?;
        let turn = node.0.managing.lock().await;
        let previous_state = IdentityState::of(node.identity_record(id)?.state);
        node.take_charge(&secret, name, node.record(id)?.head, index, &roster).await?;
        drop(turn);
        // The owner decides by the members' lengths what to revoke.
        _ = timeout(GRACE, search.await_heads()).await;
        Ok(Recovered {
            identity: node.identity(id)?,
            previous_state,
            restored,
            repinned: repinned.into_iter().collect(),
        })
    }
}

impl Search<'_> {
    /// Waits until each member is as long here as at the peers.
    async fn await_heads(&self) -> Result<(), Error> {
        let (node, poll) = (self.node, self.node.poll_after_commits().await?);
        for &feed in &node.identity_record(self.secret.identity())?.members {
            let mut changes = node.0.hub.watch(feed);
            loop {
                let (report, record) = (node.report(feed).await?, node.record(feed)?);
                if !record.may_grow() || report.longest_offer(poll) <= Some(record.length()) {
                    break;
                }
                node.changed(&mut changes).await?;
            }
        }
        Ok(())
    }

    /// A roster without rows.
    fn blank(&self) -> Result<Roster, Error> {
        let id = self.secret.identity();
        let group = self.node.identity_record(id)?.group.clone();
        Ok(Roster::of_kind(id, group.map_or(Kind::Person, |it| Kind::Group { has_history: it.has_history })))
    }

    /// The number of the next roster, and its rows.
    async fn gather(&self, waiting_for: &mut String) -> Result<(u64, Carried), Error> {
        let (node, id) = (self.node, self.secret.identity());
        loop {
            let outcome = node.sync(id).wait_for_root(waiting_for).await;
            if let state @ (State::Dead | State::InvalidRoot) = node.identity_record(id)?.state {
                return Err(Error::unsound(id, state));
            }
            outcome?;
            let next = self.next_index()?;
            *waiting_for = "a peer that holds the identity's roster".into();
            let mut entries = Vec::new();
            for index in (next.saturating_sub(1 + MAX_EARLIER_ROSTERS)..next).rev() {
                entries = self.entries_of(self.secret.roster_key(index).id()).await?;
                if !entries.is_empty() {
                    break;
                }
            }
            // If the root has grown meanwhile, the entries are those of an old roster.
            if !entries.is_empty() && self.next_index()? == next {
                entries.splice(0..0, self.rows_shown_here()?);
                let nothing = Carried { roster: self.blank()?, restored: Vec::new(), repinned: Vec::new() };
                let carried = blocking(move || Ok(Carried::over(id, entries))).await?;
                return Ok((next, carried.unwrap_or(nothing)));
            }
            sleep(RETRY_DELAY).await;
        }
    }

    fn next_index(&self) -> Result<u64, Error> {
        Ok(self.node.record(self.secret.identity())?.heads().map(|head| head.length()).max().unwrap_or(0))
    }

    /// The rows that this node goes by, as an entry, if the newest roster does not count.
    fn rows_shown_here(&self) -> Result<Option<Bytes>, Error> {
        let id = self.secret.identity();
        let (identity, mut roster) = (self.node.identity_record(id)?, self.blank()?);
        for record in identity.members.iter().filter_map(|&feed| self.node.0.store.record(feed)) {
            _ = record.membership(id).map(|member| roster.put(member.row.clone()));
        }
        let is_worth_it = identity.state != State::Ok && !roster.rows().is_empty();
        Ok(roster.encode().ok().filter(|_| is_worth_it).map(Bytes::from))
    }

    /// As many of a roster's newest entries as peers serve in time, oldest first.
    async fn entries_of(&self, roster: FeedId) -> Result<Vec<Bytes>, Error> {
        let node = self.node;
        let is_borrowed = node.record(roster).is_err();
        if is_borrowed {
            let mode = Some(tine_store::Mode::Sparse { tail: 1 });
            node.change(roster, Op::Follow(Following { mode, ..Following::default() })).await?;
        }
        _ = timeout(GRACE, self.await_entries(roster)).await;
        let stored = node.stored(roster)?;
        let entries = blocking(move || Ok(held_entries(&stored))).await;
        if is_borrowed {
            node.purge(roster).await?;
        }
        entries
    }

    async fn await_entries(&self, roster: FeedId) -> Result<(), Error> {
        let (node, mut changes) = (self.node, self.node.0.hub.watch(roster));
        let poll = node.poll_after_commits().await?;
        loop {
            let (report, record) = (node.report(roster).await?, node.record(roster)?);
            let is_longest = !record.may_grow() || report.longest_offer(poll) <= Some(record.length());
            let has_newest = record.held.last().is_some_and(|run| run.end == record.length());
            if is_longest && has_newest && (record.first_missing().is_none() || report.paused.is_some()) {
                return Ok(());
            }
            node.changed(&mut changes).await?;
        }
    }
}

/// A damaged entry ends its run.
fn held_entries(stored: &StoredFeed) -> Vec<Bytes> {
    let (record, mut entries) = (stored.record(), Vec::new());
    let first = record.length().saturating_sub(tine_identity::MAX_ROSTERS);
    for mut run in record.held.iter().map(|run| run.start.max(first)..run.end) {
        while let Ok(batch) = stored.entries(run.clone(), 1 << 20)
            && !batch.is_empty()
        {
            run.start += batch.len() as u64;
            entries.extend(batch.into_entries());
        }
    }
    entries
}

impl IntoFuture for Recover {
    type Output = Result<Recovered, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.run())
    }
}
