//! `append --follow`: shipping a log. Its place is a bookmark of the feed, which moves in the same commit as its lines.

use std::{path::Path, time::Duration};

use anyhow::{Context, Result};
use bytes::Bytes;
use tine::Bookmarks;
use tine_os::process::Signals;

use super::{
    courier::{Courier, Place, has_code, may_pass},
    returned::Returned,
};
use crate::{
    input::log::{self, Log, Position, hash, overlap},
    output::{Escaped, count, note},
};

const POLL_INTERVAL: Duration = Duration::from_millis(100);

struct Shipper<'a> {
    courier: &'a mut Courier,
    path: &'a Path,
    place: Place,
    /// The open log, if the feed has all that was read from it except for `unsent`.
    log: Option<Log>,
    unsent: Option<Bytes>,
    /// The feed's recovered length, as of when the log was opened.
    recovered: u64,
}

/// Runs until a signal comes.
pub async fn follow(courier: &mut Courier, path: &Path) -> Result<()> {
    courier.client.require_current("--follow")?;
    let mut signals = Signals::interrupt_or_terminate()?;
    if log::full_path(path)?.is_none_or(|path| !path.exists()) {
        note(format_args!("waiting for {} to appear", Escaped(path.as_os_str().as_encoded_bytes())));
    }
    let ship = async {
        let path = loop {
            match log::full_path(path)? {
                Some(path) => break path,
                None => tokio::time::sleep(POLL_INTERVAL).await,
            }
        };
        let place =
            Place { name: format!("file-{:016x}", hash(path.as_os_str().as_encoded_bytes())), value: None };
        Shipper { courier, path: &path, place, log: None, unsent: None, recovered: 0 }.run().await
    };
    tokio::select! {
        outcome = ship => outcome,
        () = signals.next() => Ok(()),
    }
}

impl Shipper<'_> {
    async fn run(&mut self) -> Result<()> {
        loop {
            let bookmarks = self.courier.await_bookmarks(|| false).await?;
            match self.ship(bookmarks).await {
                // The bookmark also moves if another command ships the same log. Each line still goes in once.
                Err(error) if may_pass(&error) || has_code(&error, &["bookmark_moved"]) => {
                    tokio::time::sleep(POLL_INTERVAL).await;
                }
                outcome => return outcome,
            }
        }
    }

    async fn ship(&mut self, bookmarks: Bookmarks) -> Result<()> {
        let log = self.resume(bookmarks).await?;
        let log = self.log.insert(log);
        loop {
            // The bookmark also moves without lines, as when the log is still empty.
            let position = log.position().to_string();
            if self.unsent.is_some() || self.place.value.as_ref() != Some(&position) {
                self.courier
                    .send_from(&mut self.place, self.unsent.clone().unwrap_or_default(), &position)
                    .await?;
            }
            self.unsent = log.read(usize::MAX)?.map(|lines| lines.packed().clone());
            if self.unsent.is_none() {
                tokio::time::sleep(POLL_INTERVAL).await;
            }
        }
    }

    /// The log, at the place that the feed has got to.
    async fn resume(&mut self, Bookmarks { mut bookmarks, recovered_length, .. }: Bookmarks) -> Result<Log> {
        let stored = bookmarks.remove(&self.place.name).map(|bookmark| bookmark.value);
        let expected = std::mem::replace(&mut self.place.value, stored.clone());
        // An open log can finish a file that has been deleted meanwhile.
        if let Some(log) = self.log.take().filter(|_| self.recovered == recovered_length) {
            // A bookmark that is gone has made room for others.
            if stored == expected || stored.is_none() && !bookmarks.is_empty() {
                return Ok(log);
            }
            if stored == Some(log.position().to_string()) {
                self.unsent = None;
                return Ok(log);
            }
        }

        (self.unsent, self.recovered) = (None, recovered_length);
        let from: Option<Position> =
            stored.map(|value| value.parse()).transpose().context("the log's bookmark is unreadable")?;
        let mut log = Log::open(self.path, from, self.courier.limit)?;
        if log.has_lost_its_file() {
            note("warning: the file in which the log was left is gone, with any lines that it got since");
        }
        let returned = Returned::after(&self.place, self.courier).await?;
        if returned.count() > 0 {
            let shipped = self.count_shipped(from, &returned).await?;
            let mut left = shipped;
            while left > 0
                && let Some(lines) = log.read(left)?
            {
                left -= lines.len();
            }
            if shipped > 0 {
                note(format_args!(
                    "skipping {} that came back from peers",
                    count(shipped as u64, "line", "lines")
                ));
            }
        }
        Ok(log)
    }

    /// A lost copy of the feed may have shipped lines after our bookmark. They are among the `returned` entries.
    async fn count_shipped(&mut self, from: Option<Position>, returned: &Returned) -> Result<usize> {
        let (mut log, mut lines) = (Log::open(self.path, from, self.courier.limit)?, Vec::new());
        let starts_together = from.is_some() && !log.has_lost_its_file();
        while (lines.len() as u64) < returned.count()
            && let Some(batch) = log.read(usize::MAX)?
        {
            lines.extend(batch.iter().map(hash));
        }
        if starts_together {
            Ok(overlap::from_the_start(&lines, &returned.hash_last(u64::MAX, self.courier).await?))
        } else {
            // Some of a group's entries are grants, and any number of them may lie between the messages.
            let span = if self.courier.is_group { u64::MAX } else { lines.len() as u64 };
            let entries = returned.hash_last(span, self.courier).await?;
            Ok(overlap::at_the_end(&lines, &entries[entries.len().saturating_sub(lines.len())..]))
        }
    }
}
