//! The stream of one feed's entries, or of an identity's.

use std::{
    collections::VecDeque,
    fmt,
    ops::{Range, RangeBounds},
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use futures::{FutureExt, Stream, StreamExt, future::BoxFuture};
use sync_wrapper::SyncWrapper;
use tine_feed::FeedId;
use tine_store::Mode;

use super::{
    group::{GroupPass, Subject, tail_of},
    read::{DEFAULT_TIMEOUT, Found, Manner, Reading, indices},
    share::Share,
    subscribe::Subscription,
    turns::Scope,
};
use crate::{Cursor, Entry, Error, Node};

/// How long each further member is waited for, once one has timed out.
const LATER_TIMEOUT: Duration = Duration::from_secs(1);

impl Node {
    /// The entries of a feed in `range`, up to its present length. Those that are not held are
    /// fetched from peers, verified and kept. A feed that has just been followed has length 0 until a peer
    /// has answered, which [`sync`](Self::sync) waits for.
    ///
    /// For an identity, it gives that range of each member in turn, without disowned entries. If a member
    /// cannot be read, the others still are, and the error comes last.
    ///
    /// For a group, it gives the messages in that range of each member, opened and merged. None comes before one
    /// that its writer had read, and members that hold the same entries get the same order.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tine::Error> {
    /// # let node = tine::Node::in_memory().start().await?;
    /// let feed = node.create("news").await?;
    /// node.append_batch(feed, tine::Batch::from_entries(["zero", "one", "two"])?).await?;
    /// let mut entries = node.read(feed, 2..);
    /// assert_eq!(entries.next().await.unwrap()?.data, "two");
    /// assert!(entries.next().await.is_none());
    /// # Ok(()) }
    /// ```
    pub fn read(&self, feed: FeedId, range: impl RangeBounds<u64>) -> Entries {
        let (range, manner) = (indices(range), Manner::default());
        let pass = Pass {
            node: self.clone(),
            feed,
            range,
            manner,
            reading: None,
            members: None,
            group: None,
            failure: None,
        };
        let state = SyncWrapper::new(State::Idle(Box::new(pass)));
        Entries { node: self.clone(), current: Vec::new().into_iter(), state }
    }
}

/// One pass over a feed, or over each member of an identity.
struct Pass {
    node: Node,
    feed: FeedId,
    range: Range<u64>,
    manner: Manner,
    reading: Option<Reading>,
    /// The members that are left, once the feed is known to be an identity.
    members: Option<VecDeque<FeedId>>,
    group: Option<GroupPass>,
    /// The first error of a member.
    failure: Option<Error>,
}

enum Step {
    Run(Vec<Found>),
    /// A live read of an identity goes on as this.
    Subscribe(Box<Subscription>),
    End,
}

impl Pass {
    async fn step(&mut self) -> Result<Step, Error> {
        if let Some(group) = &mut self.group {
            return Ok(group.next_run().await?.map_or(Step::End, Step::Run));
        }
        if self.members.is_none() {
            if let Some(subject) = self.subject().filter(|it| self.reading.is_none() && it.only.is_some()) {
                return self.converse(subject).await;
            }
            let begin = || Reading::new(self.node.clone(), self.feed, self.range.clone(), self.manner);
            // A feed may turn out to be an identity while it is waited for.
            match self.reading.get_or_insert_with(begin).next_run().await {
                Err(_) if !self.manner.as_stored && self.node.identity_record(self.feed).is_ok() => {}
                outcome => return Ok(outcome?.map_or(Step::End, Step::Run)),
            }
            self.await_members().await?;
            if let Some(subject) = self.subject() {
                return self.converse(subject).await;
            }
            if self.manner.is_live {
                return Ok(self.subscribe(self.tail_of_each()?));
            }
            (self.reading, self.members) =
                (None, Some(self.node.identity_record(self.feed)?.members.clone().into()));
            self.manner.identity = Some(self.feed);
        }
        loop {
            if let Some(reading) = &mut self.reading {
                match reading.next_run().await {
                    Ok(Some(run)) => return Ok(Step::Run(run)),
                    Ok(None) => {}
                    Err(error) => self.put_off(error),
                }
            }
            let Some(member) = self.members.as_mut().and_then(VecDeque::pop_front) else {
                return self.failure.take().map_or(Ok(Step::End), Err);
            };
            self.reading = Some(Reading::new(self.node.clone(), member, self.range.clone(), self.manner));
        }
    }

    fn subject(&self) -> Option<Subject> {
        let record = self.node.0.store.record(self.feed).filter(|_| !self.manner.as_stored)?;
        Subject::of(&self.node, &record)
    }

    async fn converse(&mut self, subject: Subject) -> Result<Step, Error> {
        let (range, patience) = (self.range.clone(), self.manner.timeout.unwrap_or(DEFAULT_TIMEOUT));
        if self.node.group_record(subject.group)?.own.is_empty() {
            return Err(Error::NotInGroup(subject.group));
        }
        let start = match self.manner.tail {
            Some(count) => tail_of(&self.node, subject, range.clone(), count, patience).await?,
            None => Cursor::default(),
        };
        if self.manner.is_live {
            return Ok(self.subscribe(start));
        }
        let group = self.group.insert(GroupPass::new(&self.node, subject, start, range, patience)?);
        Ok(group.next_run().await?.map_or(Step::End, Step::Run))
    }

    fn put_off(&mut self, error: Error) {
        if matches!(error, Error::Unavailable { .. }) {
            self.manner.timeout = Some(self.manner.timeout.unwrap_or(LATER_TIMEOUT).min(LATER_TIMEOUT));
        }
        self.failure.get_or_insert(error);
    }

    /// As for a feed, a sparse read and a live tail wait for the first heads.
    async fn await_members(&self) -> Result<(), Error> {
        let identity = self.node.identity_record(self.feed)?;
        let has_head = |&feed: &FeedId| self.node.record(feed).is_ok_and(|record| record.head.is_some());
        if !identity.wish.followed
            || identity.members.iter().any(has_head)
            || self.node.managed_roster(self.feed).is_some()
        {
            return Ok(());
        }
        match self.manner {
            Manner { is_live: true, tail: Some(_), .. } => _ = self.node.sync(self.feed).entries_only().await,
            Manner { is_live: false, timeout, .. } if matches!(identity.wish.mode, Mode::Sparse { .. }) => {
                self.node.sync(self.feed).entries_only().timeout(timeout.unwrap_or(DEFAULT_TIMEOUT)).await?;
            }
            _ => {}
        }
        Ok(())
    }

    fn tail_of_each(&self) -> Result<Cursor, Error> {
        let mut cursor = Cursor::default();
        if let Some(count) = self.manner.tail {
            for &member in &self.node.identity_record(self.feed)?.members {
                let end = Share::of(&self.node, member, Some(self.feed))?.length.min(self.range.end);
                cursor.set(member, end.saturating_sub(count));
            }
        }
        Ok(cursor)
    }

    fn subscribe(&self, cursor: Cursor) -> Step {
        let scope = Scope { only: Some([self.feed].into()), range: self.range.clone() };
        Step::Subscribe(Box::new(Subscription::new(&self.node, cursor, scope)))
    }
}

enum State {
    Idle(Box<Pass>),
    Busy(BoxFuture<'static, (Box<Pass>, Result<Step, Error>)>),
    Subscribed(Box<Subscription>),
    Ended,
}

/// The stream from [`Node::read`]. It ends after an error, and with one if the feed is purged.
#[must_use]
pub struct Entries {
    node: Node,
    current: std::vec::IntoIter<Found>,
    state: SyncWrapper<State>,
}

impl fmt::Debug for Entries {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Entries").finish_non_exhaustive()
    }
}

impl Entries {
    /// Goes on past the present length, waiting for each entry for as long as it takes. A fork ends
    /// the stream with an error, after the last entry.
    ///
    /// For an identity, it goes on after an error as a [`Subscription`] does, since that concerns one member.
    pub fn live(self) -> Self {
        self.with(|manner| manner.is_live = true)
    }

    /// Skips all but the last `count` of the entries that the range has now: in an identity those of each
    /// member, and in a group those of the conversation.
    pub fn tail(self, count: u64) -> Self {
        self.with(|manner| manner.tail = Some(count))
    }

    /// How long to wait for an entry that is not held, unless live. By default it is 10 seconds, and
    /// longer for as long as parts of a large entry keep coming.
    pub fn timeout(self, timeout: Duration) -> Self {
        self.with(|manner| manner.timeout = Some(timeout))
    }

    /// Gives the bytes that the author signed, which in a private feed are encrypted.
    pub(super) fn sealed(self) -> Self {
        self.with(|manner| manner.as_stored = true)
    }

    /// The next entry. Dropping the future loses none.
    pub async fn next(&mut self) -> Option<Result<Entry, Error>> {
        futures::StreamExt::next(self).await
    }

    fn with(mut self, set: impl FnOnce(&mut Manner)) -> Self {
        if let State::Idle(pass) = self.state.get_mut() {
            set(pass.reading.as_mut().map_or(&mut pass.manner, |reading| &mut reading.manner));
        }
        self
    }
}

impl Stream for Entries {
    type Item = Result<Entry, Error>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Self { node, current, state } = self.get_mut();
        let state = state.get_mut();
        loop {
            if let Some(entry) = current.find_map(|found| node.hand_over(found)) {
                return Poll::Ready(Some(Ok(entry)));
            }
            if let State::Subscribed(subscription) = state {
                return subscription.poll_next_unpin(cx);
            } else if let State::Busy(step) = state {
                let (pass, step) = ready!(step.poll_unpin(cx));
                *state = State::Ended;
                match step? {
                    Step::Run(run) => (*current, *state) = (run.into_iter(), State::Idle(pass)),
                    Step::Subscribe(subscription) => *state = State::Subscribed(subscription),
                    Step::End => {}
                }
            } else if let State::Idle(mut pass) = std::mem::replace(state, State::Ended) {
                *state = State::Busy(Box::pin(async move {
                    let step = pass.step().await;
                    (pass, step)
                }));
            } else {
                return Poll::Ready(None);
            }
        }
    }
}
