//! The one driver of a [`Reader`]. It takes the reader's steps, has missing entries fetched, and times them out.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::FutureExt;
use tine_feed::FeedId;
use tine_sync::FeedReport;
use tokio::{
    sync::watch,
    time::{Instant, sleep, sleep_until},
};

use crate::{
    Cursor, Error, Event, Events, Node,
    lookup::Lookup,
    progress::require_room,
    reading::{Context, Demand, Found, GiveUp, Missing, ReadOptions, Reader, Step, Supply},
    tasks::blocking,
    threads::messages::ToEngine,
};

pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a live reader of a group waits for an entry that no peer offers, and any reader for each further entry once
/// one has timed out.
const SHORT_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a step is tried again while the store is closed.
const REOPENING_TIME: Duration = Duration::from_secs(3);
const RETRY_DELAY: Duration = Duration::from_millis(5);

pub(crate) struct Reading {
    node: Node,
    /// `None` only while the reader takes a step on another thread.
    reader: Option<Box<Reader>>,
    /// `None` for the default, which does not run out while parts of an entry are coming.
    pub(crate) timeout: Option<Duration>,
    /// `None` before the first step, since the options may change until then.
    supply: Option<Supply>,
    wakes: Wakes,
    waits: BTreeMap<Missing, Wait>,
    has_timed_out: bool,
    /// While this is held, a light node keeps dialling.
    expecting: Option<Arc<()>>,
}

/// What wakes a waiting reader: the changes of one id, or all of the node's events.
enum Wakes {
    Watch(FeedId, watch::Receiver<()>),
    Events(Events),
}

/// The wait for one missing entry.
#[derive(Clone, Copy)]
struct Wait {
    since: Instant,
    /// Whether some peer has been seen to offer the entry.
    is_offered: bool,
    partial_bytes: usize,
}

impl Reading {
    /// Begins to listen for the changes that concern `reader`: those of the one id that it watches, or else all events.
    pub(crate) fn new(node: &Node, reader: Reader) -> Self {
        let wakes = reader
            .watched()
            .map_or_else(|| Wakes::Events(node.events()), |id| Wakes::Watch(id, node.0.hub.watch(id)));
        let (node, reader) = (node.clone(), Some(Box::new(reader)));
        Self {
            node,
            reader,
            timeout: None,
            supply: None,
            wakes,
            waits: BTreeMap::new(),
            has_timed_out: false,
            expecting: None,
        }
    }

    pub(crate) fn of(node: &Node, id: FeedId, options: ReadOptions) -> Self {
        Self::new(node, Reader::new(id, options))
    }

    pub(crate) fn reader(&mut self) -> Result<&mut Reader, Error> {
        self.reader.as_deref_mut().ok_or(Error::Stopped)
    }

    pub(crate) fn rewind(&mut self, cursor: &Cursor) {
        _ = self.reader().map(|reader| reader.rewind(cursor));
    }

    /// The next entries of a single pass.
    pub(crate) async fn next_run(&mut self) -> Result<Option<Vec<Found>>, Error> {
        match self.next().await? {
            Step::Entries(run) => Ok(Some(run)),
            Step::Failed(error) => Err(error),
            _ => Ok(None),
        }
    }

    /// Steps the reader, waiting whenever it needs something, until it gives entries, a retraction, a failure or the
    /// end. After an error, there is nothing more.
    pub(crate) async fn next(&mut self) -> Result<Step, Error> {
        self.expect_news().await?;
        let mut failing_since = None;
        loop {
            self.node.require_running()?;
            self.take_news()?;
            let step = self.step().await?;
            // The store closes for a moment after a failed write, so such a failure is retried for a while.
            if step.is_worth_retrying()
                && failing_since.get_or_insert_with(Instant::now).elapsed() < REOPENING_TIME
            {
                sleep(RETRY_DELAY).await;
                continue;
            }
            if self.settle_without_waiting(&step).await? {
                continue;
            }
            match step {
                Step::NeedsHeads => self.await_heads().await?,
                Step::Needs(missing) => self.wait(missing).await?,
                Step::Nothing => {
                    // The reader has caught up, so the next missing entry gets the full timeout again.
                    self.has_timed_out = false;
                    self.wait(Vec::new()).await?;
                }
                step => return Ok(step),
            }
        }
    }

    /// Deals with the missing entries that are not waited for: those that a read of held entries passes over, and
    /// cleared ones, which a peer lends now or not at all. Says whether the reader may get further now.
    async fn settle_without_waiting(&mut self, step: &Step) -> Result<bool, Error> {
        let needed = match step {
            Step::Needs(needed) => &needed[..],
            Step::Nothing => &[],
            _ => return Ok(false),
        };
        let (node, reader) = (&self.node, self.reader.as_mut().ok_or(Error::Stopped)?);
        let loans = match (&mut self.supply, needed.first()) {
            (Some(Supply::Borrow(loans)), _) => loans,
            (Some(Supply::Nothing), Some(&missing)) => {
                reader.give_up(GiveUp {
                    missing,
                    next_offered: None,
                    error: node.unavailable(missing, None),
                });
                return Ok(true);
            }
            _ => return Ok(false),
        };
        let mut may_go_on = false;
        for wanted in std::mem::take(&mut loans.wanted) {
            let (missing, report) = (wanted.missing, node.report(wanted.missing.record).await?);
            let is_offered = report.offered.contains(&missing.index);
            let timeout = self.timeout.unwrap_or(DEFAULT_TIMEOUT);
            match if is_offered { node.borrow(&wanted, timeout).await? } else { None } {
                Some(entries) => loans.lend(wanted, &entries),
                None if reader.options.is_live => loans.refuse(missing),
                None if needed.contains(&missing) => {
                    let next_offered = next_offered(&report, missing.index);
                    let error = node.unavailable(missing, next_offered);
                    reader.give_up(GiveUp { missing, next_offered, error });
                    // Giving up may have moved the reader past the other entries.
                    return Ok(true);
                }
                None => continue,
            }
            reader.notice(node.store(), Some(Event::Progress { feed: missing.feed, length: 0, held: 0 }));
            may_go_on = true;
        }
        Ok(may_go_on)
    }

    /// For a live read, tells the network once that new entries are expected, which keeps a light node dialling.
    async fn expect_news(&mut self) -> Result<(), Error> {
        if self.expecting.is_none() && self.reader()?.options.is_live {
            let feed = self.reader()?.id;
            self.expecting = Some(self.node.expect_news(feed).await?);
        }
        Ok(())
    }

    /// Without waiting, tells the reader of the changes or events that have come since its last step.
    fn take_news(&mut self) -> Result<(), Error> {
        let (reader, store) = (self.reader.as_mut().ok_or(Error::Stopped)?, &self.node.0.store);
        match &mut self.wakes {
            Wakes::Watch(_, changes) if changes.has_changed().unwrap_or(false) => {
                changes.mark_unchanged();
                reader.notice(store, None);
            }
            Wakes::Watch(..) => {}
            Wakes::Events(events) => {
                while let Some(event) = events.next().now_or_never() {
                    reader.notice(store, Some(event.ok_or(Error::Stopped)?));
                }
            }
        }
        Ok(())
    }

    /// Takes one step of the reader, on another thread if it needs the disk, and asks the engine for the entries that
    /// it demands.
    async fn step(&mut self) -> Result<Step, Error> {
        let (mut reader, node) = (self.reader.take().ok_or(Error::Stopped)?, self.node.clone());
        let is_cheap = reader.is_cheap(&node.0.store);
        let supply = self.supply.take().unwrap_or_else(|| reader.options.supply());
        let work = move || {
            let mut cx = Context::new(&node.0.store, &node.0.keyring, supply);
            cx.period = reader.options.period.clone();
            let step = reader.step(&mut cx);
            Ok((reader, step, cx.demands, cx.supply))
        };
        let (reader, step, demands, supply) = if is_cheap { work() } else { blocking(work).await }?;
        self.reader = Some(reader);
        self.supply = Some(supply);
        for Demand { record, range, wanted, replaces } in demands {
            let demand = ToEngine::Demand { feed: record, range, wanted };
            self.node.0.senders.engine.send(demand).await.map_err(|_| Error::Stopped)?;
            // The previous demand is withdrawn only now, so that fetching goes on.
            drop(replaces);
        }
        Ok(step)
    }

    /// Waits until the feed that is read has caught up with its peers. A live read has no timeout, but goes on soon
    /// after any member has a head: the rest may never come.
    async fn await_heads(&mut self) -> Result<(), Error> {
        let Reader { id: Some(id), options: ReadOptions { is_live, .. }, .. } = *self.reader()? else {
            return Ok(());
        };
        let syncing = self.node.sync(id).entries_only();
        if !is_live {
            return syncing.timeout(self.timeout.unwrap_or(DEFAULT_TIMEOUT)).await.map(drop);
        }
        let mut syncing = syncing.into_future();
        let is_only_ours = tokio::select! {
            // A live read goes on whatever is wrong with one member.
            _ = &mut syncing => return Ok(()),
            outcome = await_first_head(&self.node, id) => outcome?,
        };
        if is_only_ours {
            // No member had an entry when the read began, so all that this node has written since is new.
            self.reader()?.options.tail = None;
        } else {
            _ = tokio::time::timeout(SHORT_TIMEOUT, syncing).await;
        }
        Ok(())
    }

    /// Sleeps until the reader's next step may give more: either a change that concerns it has come, or one of the
    /// `missing` entries has reached its deadline and been given up.
    async fn wait(&mut self, missing: Vec<Missing>) -> Result<(), Error> {
        let fresh = Wait { since: Instant::now(), is_offered: false, partial_bytes: 0 };
        // An entry that was missing before keeps its wait, so that its deadline does not start over.
        self.waits = missing
            .into_iter()
            .map(|entry| (entry, self.waits.get(&entry).copied().unwrap_or(fresh)))
            .collect();
        let reader = self.reader.as_mut().ok_or(Error::Stopped)?;
        // If the reader now wants another id watched, switch to it. That id may have changed before it was watched, so
        // it counts as changed.
        if let Wakes::Watch(id, changes) = &mut self.wakes
            && let Some(watched) = reader.watched().filter(|watched| watched != id)
        {
            (*id, *changes) = (watched, self.node.0.hub.watch(watched));
            changes.mark_changed();
        }
        loop {
            let is_live = self.reader()?.options.is_live;
            let deadlines = self
                .waits
                .iter()
                .filter_map(|(&missing, wait)| Some((self.deadline(wait, is_live)?, missing)));
            let earliest = deadlines.min();
            let timer = async {
                let Some((deadline, missing)) = earliest else { return std::future::pending().await };
                sleep_until(deadline).await;
                missing
            };
            tokio::select! {
                biased;
                missing = timer => if self.consider_giving_up(missing).await? {
                    return Ok(());
                },
                event = next_wake(&self.node, &mut self.wakes) => {
                    let (event, store) = (event?, self.node.0.store.clone());
                    if self.reader()?.notice(&store, event) {
                        return Ok(());
                    }
                }
            }
        }
    }

    /// When to give up on a missing entry; `None` for never. That is after the full timeout, with two exceptions.
    ///
    /// A live reader waits only briefly for an entry that no peer offers, so that a group's other messages go on. Once
    /// an entry has timed out, later ones do not each take as long again: one that nobody offers is given up at once,
    /// and one that is offered gets a brief wait unless the reader is live.
    fn deadline(&self, wait: &Wait, is_live: bool) -> Option<Instant> {
        let timeout = if is_live { DEFAULT_TIMEOUT } else { self.timeout.unwrap_or(DEFAULT_TIMEOUT) };
        let patience = if wait.is_offered {
            if self.has_timed_out && !is_live { timeout.min(SHORT_TIMEOUT) } else { timeout }
        } else if self.has_timed_out {
            Duration::ZERO
        } else if is_live {
            timeout.min(SHORT_TIMEOUT)
        } else {
            timeout
        };
        wait.since.checked_add(patience)
    }

    /// Called at a missing entry's deadline. Asks the engine how the fetch stands, since an offer by a peer or newly
    /// arrived parts may move the deadline. If it has still passed, the reader is told to give the entry up. Returns
    /// whether the wait has ended.
    async fn consider_giving_up(&mut self, missing: Missing) -> Result<bool, Error> {
        let Missing { feed, record, index } = missing;
        let is_live = self.reader()?.options.is_live;
        let report = self.node.report(record).await?;
        let Some(&(mut wait)) = self.waits.get(&missing) else { return Ok(true) };
        let is_offered = report.offered.contains(&index) && report.paused.is_none();
        // Parts of a large entry are still coming, which restarts the wait, unless the caller's own timeout applies.
        if wait.partial_bytes != report.partial_bytes && (is_live || self.timeout.is_none()) {
            wait.since = Instant::now();
            wait.partial_bytes = report.partial_bytes;
        }
        wait.is_offered = is_offered;
        if self.deadline(&wait, is_live).is_none_or(|deadline| deadline > Instant::now()) {
            self.waits.insert(missing, wait);
            return Ok(false);
        }
        let next_offered = next_offered(&report, index);
        let error =
            require_room(feed, &report).err().unwrap_or_else(|| self.node.not_fetched(missing, next_offered));
        self.waits.remove(&missing);
        self.has_timed_out = true;
        self.reader()?.give_up(GiveUp { missing, next_offered, error });
        Ok(true)
    }
}

async fn next_wake(node: &Node, wakes: &mut Wakes) -> Result<Option<Event>, Error> {
    match wakes {
        Wakes::Watch(_, changes) => node.changed(changes).await.map(|()| None),
        Wakes::Events(events) => events.next().await.map(Some).ok_or(Error::Stopped),
    }
}

/// The next entry after a missing one that peers offer, so that a reader can skip there. There is none to skip to if a
/// quota has paused fetching, or if this very entry is on offer: it did not come, and neither would the next.
fn next_offered(report: &FeedReport, index: u64) -> Option<u64> {
    let first_offered = report.offered.overlapping(index..u64::MAX).next().map(|run| run.start);
    first_offered.filter(|&first_offered| first_offered > index && report.paused.is_none())
}

impl Node {
    /// Why an entry has not come in time. The peers are not to blame if it could not be stored.
    pub(crate) fn not_fetched(&self, missing: Missing, next_offered: Option<u64>) -> Error {
        let storage_error = self.0.hub.storage_error.borrow().clone();
        storage_error.map_or_else(|| self.unavailable(missing, next_offered), Error::from)
    }

    fn unavailable(&self, Missing { feed, record, index }: Missing, next_offered: Option<u64>) -> Error {
        let cleared = self.store().record(record).and_then(|record| record.log.cleared.get(&index).cloned());
        let cleared_until = cleared.map(|run| run.end.min(next_offered.unwrap_or(u64::MAX)));
        Error::Unavailable { feed, index, cleared_until }
    }
}

/// Waits until some member of `identity` has a head. Says whether only this node's own feeds have one.
async fn await_first_head(node: &Node, identity: FeedId) -> Result<bool, Error> {
    let mut changes = node.0.hub.watch(identity);
    loop {
        let members = node.store().require_identity(identity)?.members.clone();
        let records = members.into_iter().filter_map(|feed| node.store().record(feed));
        let with_head: Vec<_> = records.filter(|record| record.log.head.is_some()).collect();
        if !with_head.is_empty() {
            return Ok(with_head.iter().all(|record| record.is_own()));
        }
        node.changed(&mut changes).await?;
    }
}
