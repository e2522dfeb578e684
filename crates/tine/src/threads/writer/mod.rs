//! The thread that owns the store. The changes that are waiting when a commit begins share it.

mod merges;
mod room;

use std::{sync::Arc, time::Duration};

use futures::future::{BoxFuture, OptionFuture};
use tine_store::{AuthorOp, Change, FileOp, Op, Reader, Store, StoreError, Update};
use tine_sync::Input;
use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, sleep_until},
};

use super::messages::{Reply, Submission, ToEngine, ToWriter};
use crate::{Compaction, Error, home::OnDisk, hub::Hub};

/// A commit takes no more submissions once it has about this many bytes.
const GROUP_WEIGHT: usize = 8 << 20;
/// The longest that a signature goes without a new seal.
const RESEAL_DELAY: Duration = Duration::from_secs(1);
/// A *lazy* commit is not synced at once. The sync comes once the writer has been idle for this long.
const IDLE_BEFORE_FLUSH: Duration = Duration::from_millis(20);
const LONGEST_BEFORE_FLUSH: Duration = Duration::from_millis(500);
/// While a caller appends in a loop, the writer stays awake this long for its next, since waking takes as long.
const SPIN_TIME: Duration = Duration::from_micros(60);
/// How often a failed store is tried again.
const RETRY_DELAY: Duration = Duration::from_secs(2);

/// When the lazy commits that are not synced yet were made.
#[derive(Clone, Copy)]
struct Unflushed {
    oldest: Instant,
    latest: Instant,
}

/// The work of one round of the writer's loop.
#[derive(Default)]
struct Round {
    group: Vec<Submission>,
    /// These are done after the group's commit.
    merge: Option<oneshot::Sender<Result<(), StoreError>>>,
    compaction: Option<oneshot::Sender<Result<Compaction, StoreError>>>,
    give_back: Option<oneshot::Sender<()>>,
}

pub(super) struct Writer {
    store: Store,
    on_disk: Option<OnDisk>,
    hub: Arc<Hub>,
    engine: mpsc::Sender<ToEngine>,
    /// Whether space has been freed in the store since it last shrank.
    has_freed: bool,
    /// About how many bytes have been committed since the reserve was last looked after.
    weight_since_reserve: usize,
    reseal_at: Option<Instant>,
    retry_at: Option<Instant>,
    unflushed: Option<Unflushed>,
    /// Resolves when the merge that runs on another thread has ended.
    merging: Option<BoxFuture<'static, ()>>,
    /// When the download that is being merged was begun.
    download_began: Instant,
}

impl Writer {
    pub(super) fn new(
        store: Store,
        on_disk: Option<OnDisk>,
        hub: Arc<Hub>,
        engine: mpsc::Sender<ToEngine>,
    ) -> Self {
        Self {
            store,
            on_disk,
            hub,
            engine,
            has_freed: false,
            weight_since_reserve: 0,
            reseal_at: None,
            retry_at: None,
            unflushed: None,
            merging: None,
            download_began: Instant::now(),
        }
    }

    /// In each round, commits all submissions that are waiting, and does the upkeep that is due. The engine has a
    /// channel to itself, so that it never waits. When that closes, the writer reseals and closes the store.
    pub(super) async fn run(
        mut self,
        mut from_engine: mpsc::Receiver<ToWriter>,
        mut from_application: mpsc::Receiver<ToWriter>,
    ) {
        if let Some(damage) = self.store.damage().cloned() {
            self.pause(damage).await;
        }
        self.keep_reserve().await;
        let mut caller_is_looping = false;
        loop {
            self.follow_up_merges().await;
            let check_at = Instant::now() + RETRY_DELAY;
            let wake_at = self.flush_at().or(self.retry_at).or(self.reseal_at).unwrap_or(check_at);
            // Real time, which goes on in a simulation too.
            let idle_since = std::time::Instant::now();
            // A caller that appends in a loop is back within microseconds, so spin for it instead of going to sleep.
            while caller_is_looping && from_application.is_empty() && idle_since.elapsed() < SPIN_TIME {
                std::thread::yield_now();
            }
            let first = tokio::select! {
                message = from_application.recv(), if !from_application.is_closed() => message,
                message = from_engine.recv() => match message {
                    None => break,
                    message => message,
                },
                Some(()) = OptionFuture::from(self.merging.as_mut()) => {
                    self.finish_merge().await;
                    continue;
                }
                () = sleep_until(wake_at) => None,
            };
            caller_is_looping =
                first.as_ref().is_some_and(has_a_caller) && idle_since.elapsed() < 2 * SPIN_TIME;
            self.store.set_time(self.hub.clock.now());
            let waiting =
                std::iter::from_fn(|| from_application.try_recv().or_else(|_| from_engine.try_recv()).ok());
            let Round { group, merge, compaction, give_back } =
                Round::gather(first.into_iter().chain(waiting), self.store.reader());
            let (freeing, mut group): (Vec<Submission>, Vec<Submission>) = group
                .into_iter()
                .filter_map(|job| self.refuse_append_if_paused(job))
                .partition(|job| is_freeing(job, self.store.reader()));
            let download = self.take_download(&mut group);
            // `gather` ends the group with the submission that frees space, so the order is kept.
            for group in [group, freeing].into_iter().filter(|group| !group.is_empty()) {
                self.commit(group).await;
            }
            if let Some(changes) = download {
                self.begin_download(changes).await;
            }
            if let Some(answer) = merge {
                _ = answer.send(self.merge().await);
            }
            if let Some(answer) = compaction {
                _ = answer.send(self.compact().await);
            }
            if let Some(answer) = give_back {
                self.give_back_space().await;
                _ = answer.send(());
            }
            self.maintain().await;
        }
        if !self.store.needs_reopening() {
            self.reseal().await;
        }
        if let Err(error) = self.store.close() {
            tracing::warn!(%error, "the store did not close cleanly, and will be repaired at the next start");
        }
    }

    /// Refuses a caller's append while the store is failing. A small append might fit, but it could fork the feed: the
    /// engine is paused, and could not first record that a peer has shown a longer head. Returns the submission unless
    /// it was refused.
    fn refuse_append_if_paused(&self, submission: Submission) -> Option<Submission> {
        let error = self.hub.storage_error.borrow().clone();
        match (error, submission.reply) {
            (Some(error), Reply::Caller(reply)) if submission.changes.iter().any(is_append) => {
                _ = reply.send(Err(error));
                None
            }
            (_, reply) => Some(Submission { reply, ..submission }),
        }
    }

    /// Commits the submissions as one, publishes what has changed, and gives each submitter its own outcomes. If all of
    /// them are the engine's, the commit may be *lazy*, which means that it is synced to disk later. An empty group
    /// only syncs earlier lazy commits.
    async fn commit(&mut self, mut group: Vec<Submission>) {
        let frees_space = group.iter().any(|job| is_freeing(job, self.store.reader()));
        let change_counts: Vec<usize> = group.iter().map(|job| job.changes.len()).collect();
        let changes: Vec<Change> =
            group.iter_mut().flat_map(|job| std::mem::take(&mut job.changes)).collect();
        // A node that forgot such a change could sign two conflicting things. A new seal soon after makes sure that an
        // older store is noticed.
        if changes.iter().any(Change::must_be_remembered) {
            self.reseal_at.get_or_insert_with(|| Instant::now() + RESEAL_DELAY);
        }
        self.weight_since_reserve += changes.iter().map(Change::weight).sum::<usize>();
        let began = Instant::now();
        let must_sync = group.iter().any(|job| !matches!(job.reply, Reply::Engine));
        let outcome = if frees_space {
            self.has_freed = true;
            self.with_reserve(|store| store.commit(changes.clone())).await
        } else {
            let commit = if must_sync { Store::commit } else { Store::commit_lazily };
            self.ensure_open().await.and_then(|()| commit(&mut self.store, changes))
        };
        self.report_download().await;
        let mut outcomes = match outcome {
            Ok(commit) => {
                self.hub.commit_times.note(began.elapsed());
                self.publish(commit.updates).await;
                Ok(commit.outcomes.into_iter())
            }
            Err(error) => {
                self.fail(error.clone()).await;
                Err(error)
            }
        };
        let oldest = self.unflushed.map_or(began, |unflushed| unflushed.oldest);
        self.unflushed = self.store.needs_flushing().then(|| Unflushed { oldest, latest: Instant::now() });
        for (job, count) in group.into_iter().zip(change_counts) {
            let outcomes =
                outcomes.as_mut().map(|all| all.take(count).collect()).map_err(|error| error.clone());
            match job.reply {
                Reply::Caller(reply) => _ = reply.send(outcomes),
                Reply::Nobody => {}
                Reply::Engine => self.tell(outcomes.map_or(Input::WriteFailed, Input::Written)).await,
            }
        }
    }

    /// Moves the journal into the database, which also makes all lazy commits durable.
    async fn merge(&mut self) -> Result<(), StoreError> {
        let outcome = self.store.merge();
        self.unflushed = None;
        if let Err(error) = &outcome {
            self.fail(error.clone()).await;
        }
        outcome
    }

    /// Makes a commit known. The tally is raised first, since no signature may be shown before that. Then it tells the
    /// engine, which announces the changes to peers, and last those who wait to read them.
    async fn publish(&mut self, updates: Vec<Update>) {
        if updates.is_empty() {
            return;
        }
        if let Some(OnDisk { seal, .. }) = &mut self.on_disk {
            seal.count(self.store.reader());
        }
        self.tell(Input::Stored(updates.clone())).await;
        for update in updates {
            self.hub.report(update);
        }
    }

    async fn tell(&mut self, input: Input) {
        // An engine that has stopped has no more use for it.
        _ = self.engine.send(ToEngine::Input(input)).await;
    }

    /// Whether the failed commit landed is unknown, so all is reloaded before anything is signed again.
    async fn fail(&mut self, error: StoreError) {
        self.pause(error).await;
        _ = self.ensure_open().await;
    }

    /// Records the error for the status, stops the engine's fetching, and sets a time to try the store again.
    async fn pause(&mut self, error: StoreError) {
        if self.hub.storage_error.send_replace(Some(error.clone())).is_none() {
            tracing::error!(%error, "cannot write to the store; fetching is paused");
            self.note_failed_commit();
        }
        self.retry_at = Some(Instant::now() + RETRY_DELAY);
        self.tell(Input::Writable(false)).await;
    }

    async fn ensure_open(&mut self) -> Result<(), StoreError> {
        if self.store.needs_reopening() { self.reopen().await } else { Ok(()) }
    }

    async fn reopen(&mut self) -> Result<(), StoreError> {
        self.report_download().await;
        let updates = self.store.reopen()?;
        self.publish(updates).await;
        // Peers may have been refused in the meantime, and are told again what we have.
        self.tell(Input::Writable(self.retry_at.is_none())).await;
        Ok(())
    }

    fn flush_at(&self) -> Option<Instant> {
        let Unflushed { oldest, latest } = self.unflushed?;
        Some((latest + IDLE_BEFORE_FLUSH).min(oldest + LONGEST_BEFORE_FLUSH))
    }

    /// Does what is due: syncs lazy commits, tries a failed store again, or renews the seal of one that works.
    async fn maintain(&mut self) {
        let now = Instant::now();
        if self.flush_at().is_some_and(|at| at <= now) {
            self.commit(Vec::new()).await;
        }
        if self.retry_at.map_or(self.store.needs_reopening(), |at| at <= now) {
            self.retry().await;
        } else if self.retry_at.is_none() && self.reseal_at.is_some_and(|at| at <= now) {
            self.reseal().await;
        }
        self.keep_reserve_if_due().await;
    }

    /// Ends the pause if the store opens, is not damaged and has room on disk. Otherwise it sets the next try.
    async fn retry(&mut self) {
        match self.require_room().await {
            Ok(()) => {
                self.retry_at = None;
                if self.hub.storage_error.send_replace(None).is_some() {
                    tracing::info!("the store can be written again");
                }
                self.tell(Input::Writable(true)).await;
            }
            Err(error) => {
                self.hub.storage_error.send_replace(Some(error));
                self.retry_at = Some(Instant::now() + RETRY_DELAY);
            }
        }
    }

    /// Renews the seal, so that no earlier copy of the store passes for the present one. A failure of the store pauses
    /// the writer. After any other failure, the old seal still holds.
    async fn reseal(&mut self) {
        self.reseal_at = None;
        match self.on_disk.as_mut().map(|home| home.seal.renew(&mut self.store, Vec::new())) {
            Some(Err(Error::Store(error))) => self.fail(error).await,
            Some(Err(error)) => tracing::debug!(%error, "keeping the old seal"),
            _ => {}
        }
    }
}

fn has_a_caller(message: &ToWriter) -> bool {
    matches!(message, ToWriter::Commit(Submission { reply: Reply::Caller(_), .. }))
}

/// Whether a caller asks for data to be dropped.
fn is_freeing(submission: &Submission, store: &Reader) -> bool {
    !matches!(submission.reply, Reply::Engine)
        && submission.changes.iter().any(|change| change.frees_space(store))
}

fn is_append(change: &Change) -> bool {
    change
        .has_op(&|op| matches!(op, Op::Author(AuthorOp::Append { .. }) | Op::File(FileOp::AddChunks { .. })))
}

impl Round {
    /// Takes messages until the commit is large enough, or one asks for more than an ordinary commit.
    fn gather(messages: impl Iterator<Item = ToWriter>, store: &Reader) -> Self {
        let (mut round, mut weight) = (Self::default(), 0);
        for message in messages {
            match message {
                ToWriter::Commit(submission) => {
                    weight += submission.changes.iter().map(Change::weight).sum::<usize>();
                    let has_room = weight < GROUP_WEIGHT && !is_freeing(&submission, store);
                    round.group.push(submission);
                    if has_room {
                        continue;
                    }
                }
                ToWriter::Merge(answer) => round.merge = Some(answer),
                ToWriter::Compact(answer) => round.compaction = Some(answer),
                ToWriter::GiveBackSpace(answer) => round.give_back = Some(answer),
            }
            break;
        }
        round
    }
}
