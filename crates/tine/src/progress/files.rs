//! Whether the files of a feed or an identity are here, and which peers hold them.

use std::collections::{BTreeMap, BTreeSet};

use tine_feed::FeedId;
use tine_store::{KnownFile, Mode, Reader, Record};
use tine_sync::FeedReport;

use super::{Goal, Holdup, Need, Reason, Sight, feed::Peers, reason::FileOf, require_room};
use crate::{Error, lookup::Lookup, reading::Share};

/// How many files peers are asked about at once.
const ASKED_AT_ONCE: usize = 256;

/// The files that counted when the entries had caught up.
pub(super) struct Files {
    goal: Goal,
    all: Vec<KnownFile>,
    /// The first this many are here, or cannot come.
    settled: usize,
    /// Why one of them cannot come.
    failure: Option<Error>,
    /// The peers that have said, since the call, that they hold each.
    copies: BTreeMap<FeedId, Peers>,
    /// Those that peers were asked about since the last change.
    asked: BTreeSet<FeedId>,
}

impl Files {
    pub(super) fn of(store: &Reader, goal: Goal) -> Result<Self, Holdup> {
        let mut all = Vec::new();
        for feed in store.feeds_within(goal.id)? {
            let record = store.require_record(feed)?;
            let is_unsearched = |id: &FeedId| store.record(*id).is_some_and(|it| it.unsearched().is_some());
            if let Some(source) = record.sources().find(is_unsearched) {
                return Err(Holdup::Needs(Need::Search(source)));
            }
            let is_member = feed != goal.id;
            let share = Share::of(store, feed, is_member.then_some(goal.id))?;
            let end = goal.length.filter(|_| !is_member).unwrap_or(share.length).min(share.length);
            let mut files = store.files(feed, 0..end.min(record.owned_length()));
            // Files that were merely read here, and those of a disowned branch, are not waited for.
            let is_fetched = |file: &KnownFile| store.record(file.id).is_some_and(|it| it.mode == Mode::Full);
            files.retain(|file| record.is_own() && goal.replicas > 0 || is_fetched(file));
            if is_member && record.fork().is_some() {
                files.retain(|&file| share.stored.attaches(file));
            }
            all.extend(files);
        }
        Ok(Self { goal, all, settled: 0, failure: None, copies: BTreeMap::new(), asked: BTreeSet::new() })
    }

    /// A file that a quota keeps out does not keep the others from being waited for.
    pub(super) fn are_held(&mut self, store: &Reader, sight: &Sight) -> Result<(), Holdup> {
        while let Some(&file) = self.all.get(self.settled) {
            if store.record(file.id).is_some_and(|record| is_incomplete(&record)) {
                let seen = sight.of(file.id)?;
                let refusal = match require_room(file.feed, &seen.report) {
                    _ if !is_incomplete(&seen.record) => None,
                    _ if !seen.record.followed => Some(Error::NotFollowed(file.feed)),
                    Ok(()) => {
                        return Err(
                            Reason::File { file: self.name(file), bytes: seen.record.log.bytes }.into()
                        );
                    }
                    Err(quota) => Some(quota).filter(|_| !is_older_file_of_tail(store, file)),
                };
                self.failure = self.failure.take().or(refusal);
            }
            self.settled += 1;
        }
        self.failure.take().map_or(Ok(()), |error| Err(error.into()))
    }

    /// Whether enough of the peers that hold the entries also hold every file.
    pub(super) fn are_copied(&self, store: &Reader, sight: &Sight, holders: &Peers) -> Result<(), Holdup> {
        let (wanted, nobody) = (self.goal.replicas, Peers::new());
        let copies = |file: &KnownFile| self.copies.get(&file.id).unwrap_or(&nobody) & holders;
        let is_lacking = |file: &&KnownFile| {
            copies(file) != *holders && store.record(file.id).is_some_and(|record| record.log.head.is_some())
        };
        let lacking: Vec<KnownFile> = self.all.iter().filter(is_lacking).copied().collect();
        let found = lacking.iter().fold(holders.clone(), |rest, file| &rest & &copies(file)).len();
        if found >= wanted {
            return Ok(());
        }
        let (asked, unasked): (Vec<KnownFile>, Vec<KnownFile>) =
            lacking.iter().partition(|it| self.asked.contains(&it.id));
        let short = asked.iter().find(|file| copies(file).len() < wanted);
        let Some(&file) = short.or(asked.first().filter(|_| unasked.is_empty())) else {
            let next: Vec<KnownFile> = unasked.into_iter().take(ASKED_AT_ONCE).collect();
            // So that the wait wakes when a peer says more about one of them.
            sight.require(next.iter().map(|file| file.id))?;
            return Err(Holdup::Needs(Need::Copies(next)));
        };
        let found = short.map_or(found, |file| copies(file).len());
        Err(Reason::FileReplicas { file: self.name(file), found, wanted }.into())
    }

    pub(super) fn note_copies(&mut self, store: &Reader, file: FeedId, report: FeedReport, poll: u64) {
        self.asked.insert(file);
        if let Some(record) = store.record(file) {
            let length = record.length();
            self.copies
                .entry(file)
                .or_default()
                .extend(super::Seen { record, report }.copies(0..length, poll));
        }
    }

    /// A peer that connects has to be asked.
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

/// A tail is caught up with the newest files that fit.
fn is_older_file_of_tail(store: &Reader, KnownFile { feed, index, .. }: KnownFile) -> bool {
    let is_before_tail = |feed: &Record| index < feed.wanted(feed.length()).start;
    let has_newer = || !store.files(feed, index + 1..u64::MAX).is_empty();
    store.record(feed).is_some_and(|feed| feed.keeps_tail() && (is_before_tail(&feed) || has_newer()))
}
