//! Verifying the whole store, and mending what is damaged.

use std::{ops::Range, path::PathBuf, sync::Arc, time::Duration};

use futures::TryStreamExt;
use serde::{Deserialize, Serialize};
use tine_feed::FeedId;
use tine_proto::Indices;
use tine_store::{FeedOp, Finding, FollowUpdate, LogOp, Reader};

use crate::tasks::{ask, blocking};
use crate::{
    Error, Node,
    home::{Inspection, Keyring},
    threads::messages::ToWriter,
};

/// What [`Node::check`] found.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "Check"))]
#[non_exhaustive]
pub struct CheckReport {
    /// How many feeds were checked.
    pub feeds: u64,
    /// How many entries.
    pub entries: u64,
    /// How many files, whole or in part.
    #[serde(default)]
    pub files: u64,
    /// What is wrong, or was.
    pub problems: Vec<Problem>,
}

/// Something that is wrong with one feed.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Problem {
    /// The feed.
    pub feed: FeedId,
    /// Its local name.
    pub name: Option<String>,
    /// What it is, in words.
    pub message: String,
    /// The damaged entries, or the entry of a damaged file, if that is what it is.
    pub entries: Vec<Range<u64>>,
    /// Whether it has been mended.
    pub repaired: bool,
}

impl Node {
    /// Hashes every stored entry and file up to its feed's signed head, and reads every key file.
    pub async fn check(&self) -> Result<CheckReport, Error> {
        self.prepare_check().await?;
        Checker { store: &self.0.store, keyring: &self.0.keyring, repair: None }.check_all().await
    }

    /// As [`check`](Self::check), for a home in which no node is running. It starts none, and changes no feed.
    pub async fn check_home(home: impl Into<PathBuf>) -> Result<CheckReport, Error> {
        let directory = home.into();
        let home = blocking(move || Inspection::open(&directory)).await?;
        Checker { store: &home.store.reader().clone(), keyring: &home.keyring.clone(), repair: None }
            .check_all()
            .await
    }

    /// As [`check`](Self::check), and fetches damaged entries again, waiting up to `timeout` for a peer
    /// to serve each. Those that none serves are missing from then on, and are fetched as any others are.
    pub async fn repair(&self, timeout: Duration) -> Result<CheckReport, Error> {
        self.prepare_check().await?;
        let repair = Some(Repair { node: self, timeout });
        Checker { store: &self.0.store, keyring: &self.0.keyring, repair }.check_all().await
    }

    /// Reads do not look at the journal, so its rows are moved to where they do look. A store that
    /// cannot be written is checked all the same, and the node's status has the cause.
    async fn prepare_check(&self) -> Result<(), Error> {
        self.require_running()?;
        ask(&self.0.senders.writer, ToWriter::Merge).await.map(drop)
    }
}

struct Checker<'a> {
    store: &'a Reader,
    keyring: &'a Arc<Keyring>,
    repair: Option<Repair<'a>>,
}

/// The node that fetches damaged entries again, and how long it waits for each.
#[derive(Clone, Copy)]
struct Repair<'a> {
    node: &'a Node,
    timeout: Duration,
}

impl Checker<'_> {
    /// Checks every record, and then reports the feeds whose record cannot be read. A repair follows those anew.
    async fn check_all(&self) -> Result<CheckReport, Error> {
        let (mut report, store) = (CheckReport::default(), self.store.clone());
        for feed in store.ids() {
            match self.check_feed(feed, &mut report).await {
                // The feed was dropped during the check.
                Err(Error::UnknownFeed(_)) => {}
                outcome => outcome?,
            }
        }
        let unreadable = blocking(move || Ok(store.unreadable_feeds()?)).await?;
        if let Some(Repair { node, .. }) = self.repair
            && !unreadable.is_empty()
        {
            // Following an identity again gives each of its feeds a record.
            for identity in self.store.identities() {
                if node.record(identity)?.followed {
                    node.change(identity, FeedOp::Follow(FollowUpdate::default())).await?;
                }
            }
        }
        for feed in unreadable {
            let repaired = match self.repair {
                Some(_) if self.store.record(feed).is_some() => true,
                Some(Repair { node, .. }) => {
                    node.change(feed, FeedOp::Follow(FollowUpdate::default())).await.is_ok()
                }
                None => false,
            };
            let message = "its record is damaged, so it must be fetched anew, and its name, mode and read key given again".into();
            report.problems.push(Problem { feed, name: None, message, entries: Vec::new(), repaired });
        }
        Ok(report)
    }

    /// Checks the head, the key file, the labels and the entries of one record, and adds the findings to `report`. A
    /// repair mends the labels and entries. A file that no entry attaches yet is left out.
    async fn check_feed(&self, feed: FeedId, report: &mut CheckReport) -> Result<(), Error> {
        let record = self.store.record(feed).ok_or_else(|| Error::unknown(feed))?;
        if record.is_draft() {
            return Ok(());
        }
        let (keyring, repair) = (self.keyring.clone(), self.repair);
        // Users know a file or a pinned branch by its feed, so a problem is reported under that.
        let mut report_problem = |message: String, entries, repaired| {
            let feed = record.as_file().map_or(record.author(), |file| file.feed);
            let name = self.store.record(feed).and_then(|author| author.name().map(String::from));
            let (message, entries) = match record.as_file() {
                Some(file) => {
                    let entry = file.index..file.index + 1;
                    (format!("in the file of entry {}, {message}", file.index), vec![entry])
                }
                None if record.as_branch().is_some() => (format!("in its pinned branch, {message}"), entries),
                None => (message, entries),
            };
            report.problems.push(Problem { feed, name, message, entries, repaired });
        };
        if record.log.head.is_some_and(|head| record.verify_head(head.signed()).is_err()) {
            report_problem(
                "its head is not signed by its author; purge it and follow it again".into(),
                Vec::new(),
                false,
            );
        }
        if record.is_own()
            && let Err(error) = blocking(move || keyring.check(feed)).await
        {
            report_problem(error.to_string(), Vec::new(), false);
        }

        // Go through the held entries a run at a time. Labels are mended at once; damaged entries are collected.
        let (mut from, mut checked_count) = (0, 0);
        let mut damaged = Indices::new();
        let mut has_damaged_labels = false;
        while let Some((range, finding)) = self.check_piece(feed, from).await? {
            from = range.end;
            checked_count += range.end - range.start;
            match finding {
                Finding::Sound | Finding::BesideDamage => {}
                Finding::Damaged => damaged.insert(range),
                Finding::DamagedLabels(proven) => {
                    has_damaged_labels = true;
                    if let Some(Repair { node, .. }) = repair {
                        node.change(feed, LogOp::Fill(*proven)).await?;
                    }
                }
            }
        }
        if has_damaged_labels {
            report_problem(
                "some of its labels are damaged, and can be recomputed".into(),
                Vec::new(),
                repair.is_some(),
            );
        }
        if !damaged.is_empty() {
            let repaired = match repair {
                Some(repair) => repair.fetch_again(feed, &damaged).await?,
                None => false,
            };
            let ranges: Vec<String> = damaged
                .iter()
                .take(20)
                .map(|range| format!("{} to {}", range.start, range.end - 1))
                .collect();
            let more = if damaged.len() > ranges.len() { ", and more," } else { "" };
            let pieces = if record.is_file() { "chunks" } else { "entries" };
            report_problem(
                format!("{pieces} {}{more} are damaged", ranges.join(", ")),
                damaged.into_iter().collect(),
                repaired,
            );
        }
        if record.is_file() {
            report.files += u64::from(checked_count > 0);
        } else {
            report.feeds += u64::from(record.is_feed());
            report.entries += checked_count;
        }
        Ok(())
    }

    async fn check_piece(&self, feed: FeedId, from: u64) -> Result<Option<(Range<u64>, Finding)>, Error> {
        let stored = self.store.feed(feed).ok_or_else(|| Error::unknown(feed))?;
        blocking(move || Ok(stored.check_from(from)?)).await
    }
}

impl Repair<'_> {
    /// Discards the damaged entries, and reads them so that they are fetched. Says whether all of them came.
    async fn fetch_again(self, feed: FeedId, damaged: &Indices) -> Result<bool, Error> {
        for range in damaged.iter() {
            self.node.change(feed, LogOp::Discard(range.clone())).await?;
        }
        for range in damaged.iter() {
            let entries = self.node.read(feed, range.clone()).sealed().timeout(self.timeout);
            if entries.try_for_each(async |_| Ok(())).await.is_err() {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
