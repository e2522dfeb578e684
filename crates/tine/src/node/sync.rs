//! Waiting for a feed to catch up.

use std::time::Duration;

use futures::future::BoxFuture;
use tine_feed::{FeedId, PeerId};
use tine_net::{DialFailure, Request};
use tine_store::FeedRecord;
use tine_sync::FeedReport;

use super::{ask, require_unforked};
use crate::{Error, FeedStatus, Node, QuorumStatus, threads::messages::ToEngine};

impl Node {
    /// Waits until a feed has caught up with its peers: it has all that they had when this was
    /// called, and holds all that its mode wants, with any files that it fetches unasked. At least one of them must say so after the call.
    /// If that is enough to end a recovery, it waits for that too. A fork ends the wait with an error.
    ///
    /// For an identity, it waits for the roster and then for every member. A length is that of all together.
    pub fn sync(&self, feed: FeedId) -> Syncing {
        Syncing {
            node: self.clone(),
            feed,
            length: None,
            is_tick: false,
            awaits_files: true,
            replicas: 0,
            timeout: None,
            part: None,
        }
    }

    /// Asks the peers to say all that they have to say, and gives the number of that poll.
    async fn begin_poll(&self) -> Result<u64, Error> {
        ask(&self.0.senders.engine, ToEngine::Poll).await
    }

    /// Returns once the peers have answered a new poll, or are overdue.
    pub(super) async fn poll_peers(&self) -> Result<u64, Error> {
        let mut polled = self.0.hub.polled.subscribe();
        let poll = self.begin_poll().await?;
        while *polled.borrow_and_update() < poll {
            self.changed(&mut polled).await?;
        }
        Ok(poll)
    }
}

/// The options of [`Node::sync`]. Await it.
#[must_use = "nothing is waited for until this is awaited"]
pub struct Syncing {
    pub(super) node: Node,
    pub(super) feed: FeedId,
    pub(super) length: Option<u64>,
    /// Whether a replica need only have confirmed the last entry, at any time.
    is_tick: bool,
    pub(super) awaits_files: bool,
    pub(super) replicas: usize,
    timeout: Option<Duration>,
    /// Set if the feed is waited for as a part of an identity.
    pub(super) part: Option<AsPart>,
}

/// How the wait for a part of an identity differs.
#[derive(Clone, Copy)]
pub(super) struct AsPart {
    /// The poll that serves all parts. A part that no peer shares by then has nothing to catch up with.
    pub(super) poll: Option<u64>,
    /// Whether it is the root or the roster, whose older entries are not waited for.
    pub(super) is_directory: bool,
}

impl Syncing {
    /// Waits for this length instead, whatever peers have.
    pub fn length(self, length: u64) -> Self {
        Self { length: Some(length), is_tick: false, awaits_files: true, ..self }
    }

    /// As [`length`](Self::length), but for a delivery tick: a replica is any peer that has ever
    /// confirmed the last entry of that length, even one that keeps only a [tail](crate::Follow::tail)
    /// or has gone since. Files are not waited for.
    pub fn last_of(self, length: u64) -> Self {
        Self { length: Some(length), is_tick: true, awaits_files: false, ..self }
    }

    /// Also waits until this many peers say, after this call, that they hold the entries: all up to
    /// [`length`](Self::length), or else all that the feed has now, and their files. Any peer counts, even a blind
    /// mirror; [`FeedStatus::peers`] tells them apart.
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

    /// For a reader, which should not wait until all of a feed's files have come.
    pub(super) fn entries_only(self) -> Self {
        Self { awaits_files: false, ..self }
    }

    pub(super) async fn timed_out(&self, mut waiting_for: String) -> Error {
        if let Ok(Some(failure)) = self.failed_dial().await {
            waiting_for += &format!(". Dialling {} failed: {}", failure.address, failure.cause);
        }
        if let Some(error) = &*self.node.0.hub.storage_error.borrow() {
            waiting_for += &format!(". Nothing can be stored: {error}");
        }
        Error::Timeout { waiting_for }
    }

    /// Why a peer that should have the feed could not be reached, if none is connected.
    async fn failed_dial(&self) -> Result<Option<DialFailure>, Error> {
        let (record, report) = (self.node.record(self.feed)?, self.node.report(self.feed).await?);
        if report.peers.iter().any(|peer| peer.connected) {
            return Ok(None);
        }
        let mut known: Vec<PeerId> = report.peers.iter().map(|peer| peer.peer).collect();
        known.extend(&record.link_peers);
        let concerns_it = |it: &DialFailure| {
            known.is_empty() || it.address.peer().is_some_and(|peer| known.contains(&peer))
        };
        Ok(self.node.ask_network(Request::Report).await?.dial_failures.into_iter().find(concerns_it))
    }

    /// `waiting_for` always says what is still missing.
    pub(super) async fn wait(&self, waiting_for: &mut String) -> Result<FeedStatus, Error> {
        let (node, feed) = (&self.node, self.feed);
        let (mut changes, mut answers) = (node.0.hub.watch(feed), node.0.hub.polled.subscribe());
        let present = node.record(feed)?.length();
        let length = self.length.or((self.replicas > 0).then_some(present));
        node.tell_network(Request::Hurry(feed)).await?;
        let counts_copies = self.replicas > 0 && !self.is_tick;
        let shared_poll = self.part.and_then(|part| part.poll);
        let poll = match length {
            _ if let Some(poll) = shared_poll => poll,
            None => node.poll_peers().await?,
            Some(_) if counts_copies => node.begin_poll().await?,
            Some(_) => 0,
        };
        // Fixed at first sight, or an author that never pauses could not be caught up with.
        let mut goal = u64::MAX;
        loop {
            let before = node.record(feed)?;
            let report = node.report(feed).await?;
            let is_storing = match length {
                None => report.is_storing_fork,
                Some(_) => report.is_storing_holder && self.replicas > 0,
            };
            let record = node.record(feed)?;
            // The report says whether a recovery is about to end, which holds only for the record that it saw.
            if record.recovery.is_some() && before != record {
                continue;
            }
            if self.part.is_none() && record.identity.is_some() {
                return Ok(FeedStatus::of(&record, report, node.0.store.file_bytes(feed)));
            }
            let offered = report
                .longest_offer(poll)
                .or(shared_poll.map(|_| 0))
                .map(|offered| offered.max(record.length()));
            goal = goal.min(offered.unwrap_or(goal));
            let goal = length.or(offered.map(|_| goal));

            if length.is_none_or(|length| record.disputed_from().is_some_and(|from| from < length)) {
                require_unforked(&record)?;
            }
            let replicas = match length {
                Some(length) if self.is_tick => report.deliveries(length),
                Some(length) => report.copies(length, poll),
                None => 0,
            };
            let too_few = || {
                (replicas < self.replicas)
                    .then(|| format!("peers to store it: {replicas} of {} so far", self.replicas))
            };
            let recovery = || {
                (report.is_about_to_recover && length.is_none())
                    .then(|| "other peers to speak, before recovery ends".into())
            };
            let is_directory = self.part.is_some_and(|part| part.is_directory);
            match missing(&record, &report, goal, is_directory).or_else(too_few).or_else(recovery) {
                None if !is_storing => {
                    return Ok(FeedStatus::of(&record, report, node.0.store.file_bytes(feed)));
                }
                None => {}
                Some(_) if !record.followed => return Err(Error::NotFollowed(feed)),
                Some(_) if goal > Some(record.length()) && !record.may_grow() => require_unforked(&record)?,
                Some(_) if goal <= Some(record.length()) && report.paused.is_some() && !is_directory => {
                    require_room(feed, &report)?
                }
                Some(missing) => *waiting_for = missing,
            }
            // The answers to other callers' polls change nothing, and there may be thousands of callers.
            let awaits_answer = report.peers.iter().any(|peer| peer.connected && peer.answered < poll);
            tokio::select! {
                changed = node.changed(&mut changes) => changed?,
                answered = node.changed(&mut answers), if awaits_answer => answered?,
            }
        }
    }
}

pub(super) fn require_room(feed: FeedId, report: &FeedReport) -> Result<(), Error> {
    report.paused.map_or(Ok(()), |pause| Err(Error::Quota { feed, reason: pause.to_string() }))
}

fn missing(
    record: &FeedRecord,
    report: &FeedReport,
    goal: Option<u64>,
    is_directory: bool,
) -> Option<String> {
    let (length, has_peers) = (record.length(), report.peers.iter().any(|peer| peer.connected));
    let note = if has_peers { "" } else { ", and no peer that follows it is connected" };
    let last_if_missing = || length.checked_sub(1).filter(|last| !record.held.contains(last));
    match (goal, if is_directory { last_if_missing() } else { record.first_missing() }) {
        (None, _) if report.peers.iter().any(|peer| peer.is_late) => {
            Some("a peer to answer; its connection may be slow or dead".into())
        }
        (None, _) if has_peers => Some("a peer that can prove the head that it announces".into()),
        (None, _) => Some("a peer that follows this feed; none is connected".into()),
        (Some(goal), _) if length < goal && report.lacks_supplier => Some(format!(
            "a peer that holds entries from {length} on; those that are connected know only the head"
        )),
        (Some(goal), _) if length < goal => QuorumStatus::of(record, report)
            .and_then(|quorum| quorum.waiting_for)
            .or_else(|| Some(format!("length {goal}; the feed has {length}{note}"))),
        (Some(_), Some(_)) if holds_what_fits(record, report) => None,
        (Some(goal), Some(index)) if index < goal || is_directory => {
            Some(format!("entry {index} of {length}{note}"))
        }
        _ => None,
    }
}

/// Whether a tail that is too long for its quota has its newest entry, and as many before it as fit.
pub(super) fn holds_what_fits(record: &FeedRecord, report: &FeedReport) -> bool {
    let has_newest = record.held.last().is_some_and(|run| run.end == record.length());
    has_newest && report.paused.is_some_and(|pause| pause.is_tail)
}

impl IntoFuture for Syncing {
    type Output = Result<FeedStatus, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let mut waiting_for = String::from("peers to answer");
            let wait = async {
                // A feed may turn out to be an identity while it is waited for.
                let is_identity = || self.node.identity_record(self.feed).is_ok();
                let as_feed = if is_identity() { None } else { Some(self.wait(&mut waiting_for).await) };
                let status = match as_feed.filter(|_| !is_identity()) {
                    Some(outcome) => outcome?,
                    None => self.wait_for_identity(&mut waiting_for).await?,
                };
                self.wait_for_files(status, &mut waiting_for).await
            };
            let outcome = tokio::time::timeout(self.timeout.unwrap_or(Duration::MAX), wait).await;
            if let Ok(outcome) = outcome {
                return outcome;
            }
            Err(self.timed_out(waiting_for).await)
        })
    }
}
