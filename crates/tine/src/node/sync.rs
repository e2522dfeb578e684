//! Waiting for a feed or an identity to catch up. This is the one driver of a [`Wait`].

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::future::{BoxFuture, select_all};
use tine_feed::{FeedId, PeerId};
use tine_net::{DialFailure, Request};
use tine_store::FileOp;
use tokio::sync::watch;

use crate::{
    Error, FeedStatus, Node,
    progress::{Extent, Goal, Need, NotDone, Observation, Observations, Reason, Wait},
};

impl Node {
    /// Waits until a feed has caught up with its peers: it has all that they had when this was
    /// called, and holds all that its mode wants, with any files that it fetches unasked. At least one of them must say so after the call.
    /// If that is enough to end a recovery, it waits for that too. A fork ends the wait with an error.
    ///
    /// For an identity, it waits for the roster and then for every member. A length is that of all together.
    pub fn sync(&self, feed: FeedId) -> Syncing {
        let goal = Goal { id: feed, length: None, replicas: 0, extent: Extent::EntriesAndFiles };
        Syncing { node: self.clone(), goal, timeout: None }
    }

    /// Waits until `goal` is met, by checking it in a loop. A check either asks for something, which is then provided,
    /// or says to sleep until something changes. An *observation* is a record together with the engine's report on its
    /// peers; the last one of the goal's feed is returned. Meanwhile `waiting_for` says what is still missing.
    pub(super) async fn wait_for(
        &self,
        goal: Goal,
        waiting_for: &mut String,
    ) -> Result<Option<Observation>, Error> {
        let mut wait = Wait::new(goal, self.record(goal.id)?.length());
        let mut observations = Observations::default();
        let mut watched = BTreeMap::new();
        let mut answers = self.0.hub.polled.subscribe();
        self.tell_network(Request::Hurry(goal.id)).await?;
        let mut expecting = None;
        loop {
            match wait.check(self.store(), &observations) {
                Ok(()) => return Ok(observations.0.remove(&goal.id).flatten()),
                Err(NotDone::Failed(error)) => return Err(error),
                Err(NotDone::Needs(Need::Observations(ids))) => {
                    self.observe(ids, &mut observations, &mut watched).await?
                }
                Err(NotDone::Needs(Need::Search(record))) => {
                    _ = self.change(record, FileOp::SearchForFiles).await?
                }
                Err(NotDone::Needs(Need::Poll { awaits_answers })) => {
                    // A poll after the first follows a look at an identity's root. It waits for the commits so far, so
                    // that the peers have been offered the feeds that those began to follow.
                    let poll = if !awaits_answers {
                        self.begin_poll().await?
                    } else if observations.0.is_empty() {
                        self.poll_peers().await?
                    } else {
                        self.poll_after_commits().await?
                    };
                    wait.note_poll(poll);
                    observations = Observations::default();
                }
                Err(NotDone::Needs(Need::Copies(files))) => {
                    let (poll, reports) = self.poll_about(&files).await?;
                    for (file, report) in files.iter().zip(reports) {
                        wait.note_copies(self.store(), file.id, report, poll);
                    }
                }
                Err(NotDone::Waiting(reason)) => {
                    *waiting_for = reason.to_string();
                    // While this is held, a light node keeps dialling.
                    if expecting.is_none() {
                        expecting = Some(self.expect_news(None).await?);
                    }
                    watched.retain(|id, _| observations.0.contains_key(id));
                    let changes =
                        select_all(watched.values_mut().map(|changes| Box::pin(self.changed(changes))));
                    // Wake for a poll's answers only while this wait lacks one. The answers to other callers' polls
                    // change nothing, and there may be thousands of callers.
                    tokio::select! {
                        (changed, ..) = changes => changed?,
                        answered = self.changed(&mut answers), if wait.awaits_answer(&observations) => answered?,
                    }
                    wait.note_change();
                    observations = Observations::default();
                }
            }
        }
    }

    /// Adds each record and the engine's report on it to `observations`, and watches it for changes from then on. A
    /// recovering record that changes meanwhile is left out, so that the next check asks for it again.
    async fn observe(
        &self,
        ids: Vec<FeedId>,
        observations: &mut Observations,
        watched: &mut BTreeMap<FeedId, watch::Receiver<()>>,
    ) -> Result<(), Error> {
        for &id in &ids {
            watched.entry(id).or_insert_with(|| self.0.hub.watch(id)).mark_unchanged();
        }
        let record_before: Vec<_> = ids.iter().map(|&id| self.store().record(id)).collect();
        for ((report, id), record_before) in
            self.reports(ids.clone()).await?.into_iter().zip(ids).zip(record_before)
        {
            let record = self.store().record(id);
            // The report says whether a recovery is about to end, which holds only for the record that it saw.
            if record.as_ref().is_none_or(|record| record.recovery().is_none()) || record == record_before {
                observations.0.insert(id, record.map(|record| Observation { record, report }));
            }
        }
        Ok(())
    }

    /// A light node keeps dialling for as long as the result is held.
    pub(super) async fn expect_news(&self, feed: Option<FeedId>) -> Result<Arc<()>, Error> {
        self.tell_network(Request::Expect { feed, waiting: Arc::downgrade(&self.0.waiting) }).await?;
        Ok(self.0.waiting.clone())
    }

    /// The error of a wait for `feed`, with any cause that the network or the disk knows.
    pub(super) async fn timed_out(&self, feed: FeedId, mut waiting_for: String) -> Error {
        if let Ok(Some(failure)) = self.failed_dial(feed).await {
            waiting_for += &format!(". Dialling {} failed: {}", failure.address, failure.cause);
        }
        if let Some(error) = &*self.0.hub.storage_error.borrow() {
            waiting_for += &format!(". Nothing can be stored: {error}");
        }
        Error::Timeout { waiting_for }
    }

    /// For a timeout's message: the failed dial of a peer that should have the feed, because it once had it or is named
    /// in its link. If no such peer is known, any failed dial counts. Gives `None` if a peer of the feed is connected.
    async fn failed_dial(&self, feed: FeedId) -> Result<Option<DialFailure>, Error> {
        let (record, report) = (self.record(feed)?, self.report(feed).await?);
        if report.peers.iter().any(|peer| peer.connected) {
            return Ok(None);
        }
        let mut likely_holders: Vec<PeerId> = report.peers.iter().map(|peer| peer.peer).collect();
        likely_holders.extend(record.link_peers());
        let is_relevant = |failure: &DialFailure| {
            likely_holders.is_empty()
                || failure.address.peer().is_some_and(|peer| likely_holders.contains(&peer))
        };
        Ok(self.ask_network(Request::Report).await?.dial_failures.into_iter().find(is_relevant))
    }
}

/// The options of [`Node::sync`]. Await it.
#[must_use = "nothing is waited for until this is awaited"]
pub struct Syncing {
    node: Node,
    goal: Goal,
    timeout: Option<Duration>,
}

impl Syncing {
    /// Waits for this length instead, whatever peers have.
    pub fn length(self, length: u64) -> Self {
        Self { goal: Goal { length: Some(length), extent: Extent::EntriesAndFiles, ..self.goal }, ..self }
    }

    /// As [`length`](Self::length), but for a delivery tick: a replica is any peer that has ever
    /// confirmed the last entry of that length, even one that keeps only a [tail](crate::Follow::tail)
    /// or has gone since. Files are not waited for.
    pub fn last_of(self, length: u64) -> Self {
        Self { goal: Goal { length: Some(length), extent: Extent::LastEntry, ..self.goal }, ..self }
    }

    /// Also waits until this many peers say, after this call, that they hold the entries: all up to
    /// [`length`](Self::length), or else all that the feed has now, and their files. Any peer counts, even a blind
    /// mirror; [`FeedStatus::peers`] tells them apart. For an identity, each of them must hold all of its members.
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
        Self { goal: Goal { replicas, ..self.goal }, ..self }
    }

    /// Gives up after this long, with an error that says what was missing.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    /// For a reader, which should not wait until all of a feed's files have come.
    pub(super) fn entries_only(self) -> Self {
        Self { goal: Goal { extent: Extent::Entries, ..self.goal }, ..self }
    }
}

impl IntoFuture for Syncing {
    type Output = Result<FeedStatus, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { node, goal, timeout } = self;
        Box::pin(async move {
            let mut waiting_for = Reason::Answers.to_string();
            match tokio::time::timeout(
                timeout.unwrap_or(Duration::MAX),
                node.wait_for(goal, &mut waiting_for),
            )
            .await
            {
                Ok(Ok(Some(observed))) => node.describe(observed).await,
                Ok(Ok(None)) => Err(Error::unknown(goal.id)),
                Ok(Err(error)) => Err(error),
                Err(_) => Err(node.timed_out(goal.id, waiting_for).await),
            }
        })
    }
}
