//! Waiting until the hosts hold all that this node has for them.

use std::{collections::BTreeSet, time::Duration};

use futures::future::{BoxFuture, join_all};
use tine_feed::{FeedId, PeerId};
use tine_proto::{HostAnswer, HostHolding, HostRequest, MAX_HELD_PARTS};
use tine_sync::{FeedReport, PeerReport};
use tokio::time::{sleep, timeout};

use crate::{
    Error, HostFault, HostStatus, Node,
    hosting::{Host, Part, parts_of, to_hand_over},
    lookup::require_unforked,
    tasks::blocking,
};

/// How long to wait before a host is asked again. That doubles from the first to the longest.
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

impl Node {
    /// Waits until every host says that it holds all that this node now holds of its own feeds, identities and groups,
    /// with their files. What a host has dropped for its age counts too.
    ///
    /// A host that is full, or no longer has this node as a client, is an error once the others are done. A host that is
    /// out of reach is waited for.
    pub fn sync_hosts(&self) -> SyncingHosts {
        SyncingHosts { node: self.clone(), feed: None, timeout: Duration::MAX }
    }
}

/// The options of [`Node::sync_hosts`]. Await it.
#[must_use = "nothing is waited for until this is awaited"]
pub struct SyncingHosts {
    node: Node,
    feed: Option<FeedId>,
    timeout: Duration,
}

impl SyncingHosts {
    /// Waits only for this own feed, identity or group.
    pub fn feed(self, feed: FeedId) -> Self {
        Self { feed: Some(feed), ..self }
    }

    /// Gives up after this long, with an error that names a host that was missing.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    async fn run(self) -> Result<Vec<HostStatus>, Error> {
        let Self { node, feed, timeout: limit } = self;
        let hosts = Host::all(node.store())?;
        if hosts.is_empty() {
            return Err(Error::NoHosts);
        }
        let store = node.store().clone();
        let (ids, parts) = blocking(move || {
            let mut ids: BTreeSet<FeedId> = to_hand_over(&store).into_keys().collect();
            if let Some(feed) = feed {
                ids = [ids.take(&feed).ok_or(Error::NotHanded(feed))?].into();
            }
            let parts = ids.iter().map(|&id| parts_of(&store, id)).collect::<Result<Vec<_>, _>>()?;
            Ok((ids, parts.concat()))
        })
        .await?;
        // While this is held, a light node keeps dialling.
        let _expecting = node.expect_news(None).await?;
        if let Some(&id) = ids.first() {
            node.tell_network(tine_net::Request::Hurry(id)).await?;
        }
        let (node, ids, parts) = (&node, &ids, &parts);
        let waits = hosts.iter().map(|host| async move {
            match timeout(limit, node.await_host(host.peer, ids, parts.clone())).await {
                Ok(outcome) => outcome,
                Err(_) => Err(Error::Timeout { waiting_for: node.describe_wait_for(host.peer).await }),
            }
        });
        join_all(waits).await.into_iter().collect::<Result<(), Error>>()?;
        Ok(node.describe_hosts())
    }
}

impl IntoFuture for SyncingHosts {
    type Output = Result<Vec<HostStatus>, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.run())
    }
}

impl Node {
    /// Waits until one host keeps `ids` for this node, and holds all `parts`.
    async fn await_host(
        &self,
        peer: PeerId,
        ids: &BTreeSet<FeedId>,
        mut parts: Vec<Part>,
    ) -> Result<(), Error> {
        // The host's answer shows that this node is still its client, even if there is nothing to ask.
        self.without_held(peer, Vec::new()).await?;
        let (mut pause, mut lacks_room) = (FIRST_PAUSE, false);
        let poll = self.poll_after_commits().await?;
        loop {
            let host =
                Host::load(self.store(), peer)?.ok_or(Error::Host { peer, fault: HostFault::Unknown })?;
            // What has been deleted meanwhile is no longer handed over.
            let is_handed_over = ids.iter().all(|&id| host.keeps(id) || self.store().record(id).is_none());
            // The host has confirmed most entries in the ordinary way, which costs nothing more.
            let reports = self.reports(parts.iter().map(|part| part.source).collect()).await?;
            let mut reports = reports.iter();
            parts.retain(|part| !reports.next().is_some_and(|report| is_confirmed(part, report, peer, poll)));
            parts.retain(|part| self.store().record(part.source).is_some());
            let lacked_room = lacks_room;
            if is_handed_over && parts.is_empty() {
                return Ok(());
            }
            (parts, lacks_room) = self.without_held(peer, parts).await?;
            lacks_room |= !is_handed_over && host.account.is_full;
            // A host that has just got room may take a moment to go on.
            if lacks_room && lacked_room && pause == LONGEST_PAUSE {
                self.0.hub.check_in_with(peer);
                return Err(Error::Host { peer, fault: HostFault::Full });
            }
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }

    /// Asks a host about `parts`, or about the first that it lacks. Gives those that it is not known to hold, and whether
    /// it lacks room for all that it was found to lack.
    async fn without_held(&self, peer: PeerId, parts: Vec<Part>) -> Result<(Vec<Part>, bool), Error> {
        let refused = |fault| {
            self.0.hub.check_in_with(peer);
            Err(Error::Host { peer, fault })
        };
        let (mut left, mut is_any_coming, mut rest) = (Vec::new(), false, &parts[..]);
        loop {
            let asked = rest.split_off(..rest.len().min(MAX_HELD_PARTS)).unwrap_or_default();
            let query = HostRequest::Holds(asked.iter().map(|part| part.held.clone()).collect());
            let reply = self.ask_until_answered(peer, query).await?;
            match reply.answer {
                HostAnswer::Done if reply.holdings.len() == asked.len() => {}
                HostAnswer::Removed => return refused(HostFault::Removed),
                HostAnswer::NoClient => return refused(HostFault::Forgotten),
                _ => return refused(HostFault::Refused),
            }
            for (part, holding) in asked.iter().zip(reply.holdings) {
                match holding {
                    HostHolding::All => continue,
                    HostHolding::Cleared => return refused(HostFault::Cleared),
                    HostHolding::Forked => require_unforked(&*self.record(part.held.feed)?)?,
                    HostHolding::NotYet | HostHolding::NoRoom => {}
                }
                is_any_coming |= holding != HostHolding::NoRoom;
                left.push(part.clone());
            }
            if is_any_coming || rest.is_empty() {
                let lacks_room = !left.is_empty() && !is_any_coming;
                left.extend_from_slice(rest);
                return Ok((left, lacks_room));
            }
        }
    }
}

/// Whether `host` has said, since `poll` began, that it holds a part that has no files.
fn is_confirmed(part: &Part, report: &FeedReport, host: PeerId, poll: u64) -> bool {
    let said = report.peers.iter().find(|said| said.peer == host && said.connected);
    let copy = said.and_then(|said: &PeerReport| said.copy_since(poll));
    let has_entries =
        copy.is_some_and(|copy| part.held.entries.iter().all(|run| copy.gaps(run).next().is_none()));
    has_entries && part.held.files.is_empty()
}
