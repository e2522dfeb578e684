//! Dropping the entries that are older than their feed is to [keep](crate::Follow::keep) them.

use std::{
    collections::BTreeMap,
    sync::{Arc, Weak},
    time::Duration,
};

use tine_feed::FeedId;
use tine_proto::Indices;
use tine_store::{Change, LogOp, Reader, Record};
use tine_sync::FeedReport;
use tokio::time::{Instant, timeout};

use super::{Shared, upkeep::entries_per_commit};
use crate::{
    Error, Node,
    clock_jumps::{ClockJumps, share_to_drop},
    mutex::lock,
    notes,
    tasks::blocking,
};

/// A pass comes as often as the shortest time that entries are kept for, within these bounds.
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(15);
/// Feeds that drop only a few entries share a commit.
const CHANGES_IN_A_COMMIT: usize = 256;

/// Makes a pass over the feeds every few seconds, for as long as any of them keeps its entries for a limited time.
pub(crate) async fn drop_old_entries(node: &Weak<Shared>) {
    let mut retention = Retention::default();
    while let Some(running) = node.upgrade().map(Node) {
        let hub = running.0.hub.clone();
        let pause = retention.pass(&running).await.unwrap_or_else(|error| {
            tracing::debug!("cannot drop old entries now: {error}");
            LONGEST_PAUSE
        });
        drop(running);
        _ = timeout(pause, hub.has_new_retention.notified()).await;
    }
}

#[derive(Default)]
struct Retention {
    /// The clock's history, and when it was last read. It is loaded by the first pass.
    clock: Option<(ClockJumps, Instant)>,
    /// When the clock's history was last stored, unless it has jumped since.
    saved_at: Option<Instant>,
    /// For each feed that drops by degrees, since when it has dropped nothing.
    waiting_since: BTreeMap<FeedId, Instant>,
}

/// The entries of one record that were stored `before` the time from which it keeps them.
struct Overdue {
    record: Arc<Record>,
    entries: Indices,
    before: Duration,
}

/// What a look at all records has found.
#[derive(Default)]
struct Survey {
    overdue: Vec<Overdue>,
    /// Each time for which some record keeps its entries, shortest first.
    keeps: Vec<Duration>,
}

impl Retention {
    /// Drops what is due, and returns the time until the next pass.
    async fn pass(&mut self, node: &Node) -> Result<Duration, Error> {
        let (store, now, read_at) = (node.store().clone(), node.0.hub.clock.now(), Instant::now());
        let Survey { overdue, keeps } = blocking(move || Ok(Survey::of(&store, now))).await?;
        let stored_clock = node.store().note(notes::CLOCK)?.unwrap_or_default();
        let Some(&shortest_keep) = keeps.first() else {
            // The clock is not watched from now on, so its last reading would later look like a jump.
            if !stored_clock.is_empty() {
                node.commit(Change::Note(notes::CLOCK, Vec::new())).await?;
            }
            *self = Self::default();
            *lock(&node.0.hub.clock_warning) = None;
            return Ok(Duration::MAX);
        };

        let (clock, last_read_at) =
            self.clock.get_or_insert_with(|| (ClockJumps::decode(&stored_clock, now), read_at));
        if clock.note_reading(now, read_at - std::mem::replace(last_read_at, read_at)) {
            self.saved_at = None;
        }
        warn_of_jump(node, keeps.iter().map(|&keep| clock.caution_left(keep)).max().unwrap_or_default());
        let is_saved = |at: Instant| at.elapsed() < ClockJumps::saving_interval(shortest_keep);
        // A full disk may refuse the note, and must still lose its old entries.
        if !self.saved_at.is_some_and(is_saved)
            && node.commit(Change::Note(notes::CLOCK, clock.encode())).await.is_ok()
        {
            self.saved_at = Some(read_at);
        }

        let mut overdue = with_other_copies(node, overdue).await?;
        let waiting_since = std::mem::take(&mut self.waiting_since);
        for Overdue { record, entries, .. } in &mut overdue {
            let left = clock.caution_left(record.keep.unwrap_or_default());
            let since = waiting_since.get(&record.id).copied().unwrap_or(read_at);
            *entries = first_of(entries, share_to_drop(entries.count(), read_at - since, left));
            if !left.is_zero() {
                self.waiting_since.insert(record.id, if entries.is_empty() { since } else { read_at });
            }
        }
        expire(node, overdue).await?;
        Ok(shortest_keep.clamp(SHORTEST_PAUSE, LONGEST_PAUSE))
    }
}

impl Survey {
    fn of(store: &Reader, now: Duration) -> Self {
        let mut survey = Self::default();
        for stored in store.with_retention().into_iter().filter_map(|id| store.feed(id)) {
            let record = stored.record().clone();
            let Some(keep) = record.retention() else { continue };
            if let Err(position) = survey.keeps.binary_search(&keep) {
                survey.keeps.insert(position, keep);
            }
            // A recovery goes by what is held, so nothing is dropped until it has ended.
            if record.recovery().is_some() {
                continue;
            }
            let (mut entries, mut next, before) = (Indices::new(), 0, now.saturating_sub(keep));
            // One feed's damage must not keep the others from being looked at.
            while let Ok(Some(run)) =
                stored.first_run_within(next..u64::MAX, &(Duration::ZERO..before), u64::MAX)
            {
                next = run.end;
                entries.insert(run);
            }
            if !entries.is_empty() {
                survey.overdue.push(Overdue { record, entries, before });
            }
        }
        survey
    }
}

/// Shows in the status for how long entries are dropped only by degrees, and logs it when that begins.
fn warn_of_jump(node: &Node, left: Duration) {
    let warning = (!left.is_zero()).then(|| {
        let left = humantime::format_duration(Duration::from_secs(60 * left.as_secs().div_ceil(60)));
        format!(
            "the clock has jumped, or this node has been off, so old entries are dropped only by degrees for the next \
             {left}; if the clock is wrong, set it right"
        )
    });
    let earlier = std::mem::replace(&mut *lock(&node.0.hub.clock_warning), warning.clone());
    if let (None, Some(warning)) = (earlier, warning) {
        tracing::warn!("{warning}");
    }
}

/// Leaves out the entries of own feeds that no peer, asked now, says that it holds with their files.
async fn with_other_copies(node: &Node, overdue: Vec<Overdue>) -> Result<Vec<Overdue>, Error> {
    let (own, mut droppable): (Vec<Overdue>, Vec<Overdue>) =
        overdue.into_iter().partition(|it| it.record.is_own());
    let mut poll = None;
    for mut overdue in own {
        let feed = overdue.record.id;
        // A poll wakes a phone's radio, so it is made only if some peer is thought to have a copy.
        if copied(&overdue.entries, &node.report(feed).await?, 0).is_empty() {
            continue;
        }
        let poll = match poll {
            Some(poll) => poll,
            None => *poll.insert(node.poll_peers().await?),
        };
        overdue.entries = copied(&overdue.entries, &node.report(feed).await?, poll);
        let files: Vec<_> =
            overdue.entries.iter().flat_map(|run| node.store().files(feed, run.clone())).collect();
        for file in node.without_copies(&files).await? {
            overdue.entries.remove(file.index..file.index + 1);
        }
        droppable.push(overdue);
    }
    Ok(droppable)
}

/// Those of `entries` that some connected peer has said, since `poll` began, that it holds.
fn copied(entries: &Indices, report: &FeedReport, poll: u64) -> Indices {
    let peers = report.peers.iter().filter(|peer| peer.connected);
    let copies: Indices = peers.filter_map(|peer| peer.copy_since(poll)).flatten().collect();
    let mut copied = entries.clone();
    for gap in copies.gaps(&(0..u64::MAX)) {
        copied.remove(gap);
    }
    copied
}

fn first_of(entries: &Indices, mut count: u64) -> Indices {
    let take = |run: &std::ops::Range<u64>| {
        let taken = count.min(run.end - run.start);
        count -= taken;
        (taken > 0).then(|| run.start..run.start + taken)
    };
    entries.iter().map_while(take).collect()
}

/// Drops the entries, in commits that are small enough not to keep appends waiting.
async fn expire(node: &Node, overdue: Vec<Overdue>) -> Result<(), Error> {
    // How full the next commit is, as a share.
    let (mut changes, mut fullness) = (Vec::new(), 0.0);
    for Overdue { record, entries, before } in &overdue {
        let step = entries_per_commit(record);
        for run in entries.iter() {
            for start in run.clone().step_by(step as usize) {
                if fullness >= 1.0 || changes.len() >= CHANGES_IN_A_COMMIT {
                    node.commit_all(std::mem::take(&mut changes)).await?;
                    fullness = 0.0;
                }
                let entries = start..run.end.min(start + step);
                fullness += (entries.end - start) as f64 / step as f64;
                changes.push(Change::new(record.id, LogOp::Expire { entries, before: *before }));
            }
        }
    }
    if !changes.is_empty() {
        node.commit_all(changes).await?;
        node.give_back_space().await?;
    }
    Ok(())
}
