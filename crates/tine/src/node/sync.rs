//! Waiting for a feed to catch up.

use std::time::Duration;

use futures::future::BoxFuture;
use tine_feed::FeedId;
use tine_store::FeedRecord;
use tine_sync::{FeedReport, PeerReport, Standing};

use super::require_unforked;
use crate::{Error, FeedStatus, Node, QuorumStatus};

impl Node {
    /// Waits until a feed has caught up with its peers: it has all that they had when this was
    /// called, and holds all that its mode wants. If that is enough to end a recovery, it waits for
    /// that too. A fork ends the wait with an error.
    pub fn sync(&self, feed: FeedId) -> Syncing {
        Syncing { node: self.clone(), feed, length: None, from: 0, replicas: 0, timeout: None }
    }

    /// Returns once the peers have said all that they had to say when this was called.
    pub(super) async fn poll_peers(&self) -> Result<(), Error> {
        let mut polled = self.0.hub.polled.subscribe();
        let poll = self.ask_engine(|replicator, now| replicator.poll_peers(now)).await?;
        while *polled.borrow_and_update() < poll {
            self.changed(&mut polled).await?;
        }
        Ok(())
    }
}

/// The options of [`Node::sync`]. Await it.
#[must_use = "nothing is waited for until this is awaited"]
pub struct Syncing {
    node: Node,
    feed: FeedId,
    length: Option<u64>,
    /// The first entry that a replica must have.
    from: u64,
    replicas: usize,
    timeout: Option<Duration>,
}

impl Syncing {
    /// Waits for this length instead, whatever peers have.
    pub fn length(self, length: u64) -> Self {
        Self { length: Some(length), from: 0, ..self }
    }

    /// As [`length`](Self::length), but a replica need hold only the last entry of that length. Peers
    /// that follow a [tail](crate::Follow::tail) then count, which suits a delivery tick.
    pub fn last_of(self, length: u64) -> Self {
        Self { length: Some(length), from: length.saturating_sub(1), ..self }
    }

    /// Also waits until this many peers have confirmed that they have stored the entries: all up to
    /// [`length`](Self::length), or else all that the feed has now. Any peer counts, even a blind
    /// mirror or one that has since gone; [`FeedPeer::has_stored`](crate::FeedPeer::has_stored) tells them apart.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tine::Error> {
    /// # let node = tine::Node::in_memory().listen("/ip4/127.0.0.1/tcp/0".parse()?).start().await?;
    /// # let (feed, friend) = (node.create("outbox").await?, tine::Node::in_memory().start().await?);
    /// # friend.follow(node.link(feed).await?).await?;
    /// let length = node.append(feed, "did you get this?").await?;
    /// node.sync(feed).last_of(length).replicas(1).await?;
    /// assert_eq!(friend.feed(feed).await?.held, 1);
    /// # Ok(()) }
    /// ```
    pub fn replicas(self, replicas: usize) -> Self {
        Self { replicas, ..self }
    }

    /// Gives up after this long, with an error that says what was missing.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    /// `waiting_for` always says what is still missing.
    async fn wait(&self, waiting_for: &mut String) -> Result<FeedStatus, Error> {
        let (node, feed) = (&self.node, self.feed);
        let mut changes = node.0.hub.watch(feed);
        let present = node.record(feed)?.length();
        let length = self.length.or((self.replicas > 0).then_some(present));
        node.ask_network(move |network| network.hurry(feed)).await?;
        if length.is_none() {
            node.poll_peers().await?;
        }
        // Fixed at first sight, or an author that never pauses could not be caught up with.
        let mut goal = u64::MAX;
        loop {
            let (report, is_settled) =
                node.ask_engine(move |it, _| (it.report(feed), it.is_settled(feed))).await?;
            let record = node.record(feed)?;
            let offered = longest_offer(&report).map(|offered| offered.max(record.length()));
            goal = goal.min(offered.unwrap_or(goal));
            let goal = length.or(offered.map(|_| goal));

            if length.is_none_or(|length| record.disputed_from().is_some_and(|from| from < length)) {
                require_unforked(&record)?;
            }
            let is_replica = |peer: &&PeerReport| {
                Some(peer.confirmed) >= length
                    || peer.newest.start <= self.from && Some(peer.newest.end) >= length
            };
            let replicas = report.peers.iter().filter(is_replica).count();
            let too_few = || {
                (replicas < self.replicas)
                    .then(|| format!("peers to store it: {replicas} of {} so far", self.replicas))
            };
            let recovery = || {
                (report.is_about_to_recover && length.is_none())
                    .then(|| "other peers to speak, before recovery ends".into())
            };
            match missing(&record, &report, goal).or_else(too_few).or_else(recovery) {
                None if is_settled || length.is_some() => return Ok(FeedStatus::of(&record, report)),
                None => {}
                Some(_) if !record.followed => return Err(Error::NotFollowed(feed)),
                Some(_) if goal > Some(record.length()) && record.fork.is_some() => {
                    require_unforked(&record)?
                }
                Some(_) if goal <= Some(record.length()) && report.paused.is_some() => {
                    require_room(feed, &report)?
                }
                Some(missing) => *waiting_for = missing,
            }
            node.changed(&mut changes).await?;
        }
    }
}

pub(super) fn require_room(feed: FeedId, report: &FeedReport) -> Result<(), Error> {
    report.paused.map_or(Ok(()), |quota| Err(Error::Quota { feed, reason: quota.to_string() }))
}

/// The longest head that a connected peer has, leaving out those that cannot be taken.
fn longest_offer(report: &FeedReport) -> Option<u64> {
    let usable = report.peers.iter().filter(|peer| peer.connected && peer.standing != Standing::Unproven);
    usable.map(|peer| peer.length).max()
}

fn missing(record: &FeedRecord, report: &FeedReport, goal: Option<u64>) -> Option<String> {
    let (length, has_peers) = (record.length(), report.peers.iter().any(|peer| peer.connected));
    let note = if has_peers { "" } else { ", and no peer that follows it is connected" };
    match (goal, record.first_missing()) {
        (None, _) if has_peers => Some("a peer that can prove the head that it announces".into()),
        (None, _) => Some("a peer that follows this feed; none is connected".into()),
        (Some(goal), _) if length < goal => QuorumStatus::of(record, report)
            .and_then(|quorum| quorum.waiting_for)
            .or_else(|| Some(format!("length {goal}; the feed has {length}{note}"))),
        (Some(goal), Some(index)) if index < goal => Some(format!("entry {index} of {length}{note}")),
        _ => None,
    }
}

impl IntoFuture for Syncing {
    type Output = Result<FeedStatus, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let mut waiting_for = String::from("peers to answer");
            let outcome =
                tokio::time::timeout(self.timeout.unwrap_or(Duration::MAX), self.wait(&mut waiting_for))
                    .await;
            outcome.unwrap_or(Err(Error::Timeout { waiting_for }))
        })
    }
}
