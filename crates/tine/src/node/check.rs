//! Verifying the whole store, and mending what is damaged.

use std::{ops::Range, time::Duration};

use futures::TryStreamExt;
use serde::{Deserialize, Serialize};
use tine_feed::FeedId;
use tine_proto::Indices;
use tine_store::{Finding, Following, Op};

use super::blocking;
use crate::{Error, Node};

/// What [`Node::check`] found.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CheckReport {
    /// How many feeds were checked.
    pub feeds: u64,
    /// How many entries.
    pub entries: u64,
    /// What is wrong, or was.
    pub problems: Vec<Problem>,
}

/// Something that is wrong with one feed.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Problem {
    /// The feed.
    pub feed: FeedId,
    /// Its local name.
    pub name: Option<String>,
    /// What it is, in words.
    pub message: String,
    /// The damaged entries, if that is what it is.
    pub entries: Vec<Range<u64>>,
    /// Whether it has been mended.
    pub repaired: bool,
}

impl Node {
    /// Hashes every stored entry up to its feed's signed head, and reads every key file.
    pub async fn check(&self) -> Result<CheckReport, Error> {
        self.check_all(None).await
    }

    /// As [`check`](Self::check), and fetches damaged entries again, waiting up to `timeout` for a peer
    /// to serve each. Those that none serves are missing from then on, and are fetched as any others are.
    pub async fn repair(&self, timeout: Duration) -> Result<CheckReport, Error> {
        self.check_all(Some(timeout)).await
    }

    async fn check_all(&self, repair: Option<Duration>) -> Result<CheckReport, Error> {
        let (mut report, store) = (CheckReport::default(), self.0.store.clone());
        for record in store.records(..) {
            match self.check_feed(record.id, repair, &mut report).await {
                Err(Error::UnknownFeed(_)) => {}
                outcome => outcome?,
            }
        }
        for feed in blocking(move || Ok(store.unreadable_feeds()?)).await? {
            let repaired =
                repair.is_some() && self.change(feed, Op::Follow(Following::default())).await.is_ok();
            let message = "its record is damaged, so it must be fetched anew, and its name, mode and read key given again".into();
            report.problems.push(Problem { feed, name: None, message, entries: Vec::new(), repaired });
        }
        Ok(report)
    }

    async fn check_feed(
        &self,
        feed: FeedId,
        repair: Option<Duration>,
        report: &mut CheckReport,
    ) -> Result<(), Error> {
        let (record, node) = (self.record(feed)?, self.clone());
        let mut note = |message: String, entries, repaired| {
            report.problems.push(Problem { feed, name: record.name.clone(), message, entries, repaired });
        };
        if record.head.is_some_and(|head| head.signed().verify(feed).is_err()) {
            note(
                "its head is not signed by its author; purge it and follow it again".into(),
                Vec::new(),
                false,
            );
        }
        if record.writable
            && let Err(error) = blocking(move || node.0.keyring.check(feed)).await
        {
            note(error.to_string(), Vec::new(), false);
        }

        let (mut from, mut checked, mut damaged, mut has_damaged_labels) = (0, 0, Indices::new(), false);
        while let Some((range, finding)) = self.check_piece(feed, from).await? {
            (from, checked) = (range.end, checked + range.end - range.start);
            match finding {
                Finding::Sound | Finding::BesideDamage => {}
                Finding::Damaged => damaged.insert(range),
                Finding::DamagedLabels(proven) => {
                    has_damaged_labels = true;
                    if repair.is_some() {
                        self.change(feed, Op::Fill(*proven)).await?;
                    }
                }
            }
        }
        if has_damaged_labels {
            note(
                "some of its labels are damaged, and can be recomputed".into(),
                Vec::new(),
                repair.is_some(),
            );
        }
        if !damaged.is_empty() {
            let repaired = match repair {
                Some(timeout) => self.fetch_again(feed, &damaged, timeout).await?,
                None => false,
            };
            let ranges: Vec<String> = damaged
                .iter()
                .take(20)
                .map(|range| format!("{} to {}", range.start, range.end - 1))
                .collect();
            let more = if damaged.len() > ranges.len() { ", and more," } else { "" };
            note(
                format!("entries {}{more} are damaged", ranges.join(", ")),
                damaged.into_iter().collect(),
                repaired,
            );
        }
        (report.feeds, report.entries) = (report.feeds + 1, report.entries + checked);
        Ok(())
    }

    async fn check_piece(&self, feed: FeedId, from: u64) -> Result<Option<(Range<u64>, Finding)>, Error> {
        let stored = self.stored(feed)?;
        blocking(move || Ok(stored.check_from(from)?)).await
    }

    async fn fetch_again(&self, feed: FeedId, damaged: &Indices, timeout: Duration) -> Result<bool, Error> {
        for range in damaged.iter() {
            self.change(feed, Op::Discard(range.clone())).await?;
        }
        for range in damaged.iter() {
            let entries = self.read(feed, range.clone()).sealed().timeout(timeout);
            if entries.try_for_each(async |_| Ok(())).await.is_err() {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
