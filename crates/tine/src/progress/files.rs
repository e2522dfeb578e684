//! Whether the files of a feed or an identity are here, and which peers hold them.

use std::collections::{BTreeMap, BTreeSet};

use tine_feed::FeedId;
use tine_store::{KnownFile, Mode, Reader, Record};
use tine_sync::FeedReport;

use super::{Goal, Need, NotDone, Observations, Reason, feed::Peers, reason::FileOf, require_room};
use crate::{Error, lookup::Lookup, reading::FeedView};

/// How many files peers are asked about at once.
const ASKED_AT_ONCE: usize = 256;

/// The files that counted when the entries had caught up.
pub(super) struct Files {
    goal: Goal,
    all: Vec<KnownFile>,
    /// How many files at the start of `all` are here, or cannot come.
    settled: usize,
    /// The error of the first file that cannot come.
    failure: Option<Error>,
    /// For each file, the peers that have said since the call that they hold it.
    copies: BTreeMap<FeedId, Peers>,
    /// The files that peers were asked about since the last change.
    asked: BTreeSet<FeedId>,
}

impl Files {
    /// Lists the files to wait for: those that are fetched in full. If replicas are wanted, all files count of an own
    /// feed and of one that is followed with all files, even those that were cleared here.
    /// Each feed's entries must first have been searched for files.
    pub(super) fn of(store: &Reader, goal: Goal) -> Result<Self, NotDone> {
        let mut all = Vec::new();
        for feed in store.feeds_within(goal.id)? {
            let record = store.require_record(feed)?;
            // The feed's own record, and the second record of any pinned branch, must have been searched.
            let is_unsearched =
                |id: &FeedId| store.record(*id).is_some_and(|source| source.unsearched().is_some());
            if let Some(source) = record.sources().find(is_unsearched) {
                return Err(NotDone::Needs(Need::Search(source)));
            }
            let is_member = feed != goal.id;
            let view = FeedView::of(store, feed, if is_member { Some(goal.id) } else { None })?;
            // A length that was asked for is that of all members together, and so limits no single member.
            let end = match goal.length {
                Some(length) if !is_member => length.min(view.length),
                _ => view.length,
            };
            // Entries that lie past every pin are disowned, so nobody fetches their files.
            let mut files = store.files(feed, 0..end.min(record.owned_length()));
            // Files that were merely read here are not waited for.
            let is_fetched =
                |file: &KnownFile| store.record(file.id).is_some_and(|file| file.mode == Mode::Full);
            files.retain(|file| goal.replicas > 0 && record.lists_files() || is_fetched(file));
            files.retain(|&file| !is_member || view.has_file(&record, file));
            all.extend(files);
        }
        Ok(Self { goal, all, settled: 0, failure: None, copies: BTreeMap::new(), asked: BTreeSet::new() })
    }

    /// Checks that the files are here. If a file cannot come, as it is unfollowed or over a quota, the others are
    /// still waited for, and its error is returned after them.
    pub(super) fn are_held(&mut self, store: &Reader, observations: &Observations) -> Result<(), NotDone> {
        while let Some(&file) = self.all.get(self.settled) {
            if store.record(file.id).is_some_and(|record| is_incomplete(&record)) {
                let observed = observations.of(file.id)?;
                let why_it_cannot_come = match require_room(file.feed, &observed.report) {
                    // The file has become complete meanwhile.
                    _ if !is_incomplete(&observed.record) => None,
                    _ if !observed.record.followed => Some(Error::NotFollowed(file.feed)),
                    Ok(()) => {
                        return Err(
                            Reason::File { file: self.name(file), bytes: observed.record.log.bytes }.into()
                        );
                    }
                    // The quota is full, but a tail needs only its newest files.
                    Err(_) if is_older_file_of_tail(store, file) => None,
                    Err(quota) => Some(quota),
                };
                self.failure = self.failure.take().or(why_it_cannot_come);
            }
            self.settled += 1;
        }
        self.failure.take().map_or(Ok(()), |error| Err(error.into()))
    }

    /// Checks that enough of the `holders` of the entries also hold every file. Peers are asked about the files in
    /// batches, and no further batch is asked for while one file has too few copies.
    pub(super) fn are_copied(
        &self,
        store: &Reader,
        observations: &Observations,
        holders: &Peers,
    ) -> Result<(), NotDone> {
        let (wanted, nobody) = (self.goal.replicas, Peers::new());
        let holders_of = |file: &KnownFile| self.copies.get(&file.id).unwrap_or(&nobody) & holders;
        let some_holder_lacks =
            |file: &&KnownFile| holders_of(file) != *holders && store.record(file.id).is_some();
        let not_fully_copied: Vec<KnownFile> = self.all.iter().filter(some_holder_lacks).copied().collect();
        // How many holders have every file.
        let found =
            not_fully_copied.iter().fold(holders.clone(), |rest, file| &rest & &holders_of(file)).len();
        if found >= wanted {
            return Ok(());
        }
        let (asked, unasked): (Vec<KnownFile>, Vec<KnownFile>) =
            not_fully_copied.iter().partition(|file| self.asked.contains(&file.id));
        let short_of_copies = asked.iter().find(|file| holders_of(file).len() < wanted);
        // Wait for a file with too few copies. If all were asked about and each has enough, but on different peers,
        // wait for the first. Otherwise ask about the next batch.
        let file_to_wait_for =
            if unasked.is_empty() { short_of_copies.or(asked.first()) } else { short_of_copies };
        let Some(&file) = file_to_wait_for else {
            let next: Vec<KnownFile> = unasked.into_iter().take(ASKED_AT_ONCE).collect();
            // So that the wait wakes when a peer says more about one of them.
            observations.require(next.iter().map(|file| file.id))?;
            return Err(NotDone::Needs(Need::Copies(next)));
        };
        let found = short_of_copies.map_or(found, |file| holders_of(file).len());
        Err(Reason::FileReplicas { file: self.name(file), found, wanted }.into())
    }

    /// Notes that peers were asked about `file`, and which of them have said since `poll` that they hold all of it.
    pub(super) fn note_copies(&mut self, store: &Reader, file: FeedId, report: FeedReport, poll: u64) {
        self.asked.insert(file);
        // Without the file's head, as after a restore, its length is unknown. A peer that holds the file sends the head.
        if let Some(record) = store.record(file).filter(|record| record.log.head.is_some()) {
            let length = record.length();
            self.copies
                .entry(file)
                .or_default()
                .extend(super::Observation { record, report }.copies(0..length, poll));
        }
    }

    /// Forgets which files peers were asked about, since a peer that has just connected must be asked too.
    pub(super) fn ask_again(&mut self) {
        self.asked.clear();
    }

    fn name(&self, KnownFile { feed, index, .. }: KnownFile) -> FileOf {
        FileOf { index, member: Some(feed).filter(|&feed| feed != self.goal.id) }
    }
}

fn is_incomplete(file: &Record) -> bool {
    file.mode == Mode::Full && (file.log.head.is_none() || file.first_missing().is_some())
}

/// Whether a wait can do without this file: its feed keeps a tail, and the file lies before that tail or is not the
/// newest. A tail has caught up once it has the newest files that fit its quota.
fn is_older_file_of_tail(store: &Reader, KnownFile { feed, index, .. }: KnownFile) -> bool {
    let is_before_tail = |feed: &Record| index < feed.wanted(feed.length()).start;
    let has_newer = || !store.files(feed, index + 1..u64::MAX).is_empty();
    store.record(feed).is_some_and(|feed| feed.keeps_tail() && (is_before_tail(&feed) || has_newer()))
}
