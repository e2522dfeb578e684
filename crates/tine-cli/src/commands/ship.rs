//! `append --follow`: shipping a log's lines to a feed. The position in the log is kept in a bookmark of the feed,
//! which moves in the same commit as the lines.

use std::{
    collections::BTreeMap,
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use tine::{Bookmark, Bookmarks};
use tine_os::process::Signals;

use super::{
    appender::{Appender, KnownBookmark, is_transient},
    client::has_code,
    recovered_entries::RecoveredEntries,
    recovered_lines::RecoveredLines,
};
use crate::{
    input::log::{Log, Position, hash},
    output::{Escaped, note},
};

const BOOKMARK_PREFIX: &str = "file-";
/// As many lines as the daemon takes in one request, whatever the feed.
const MAX_LINES: usize = 1 << 20;
/// A feed with this many bookmarks drops one for each new one.
const MAX_BOOKMARKS: usize = 256;
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// While the log is quiet, the daemon is asked this often whether it has been restored.
const CHECK_INTERVAL: Duration = Duration::from_secs(5);

struct Shipper<'a> {
    appender: &'a mut Appender,
    path: &'a Path,
    bookmark: KnownBookmark,
    /// The open log. Every line that was read from it is either in the feed or in `unsent`.
    log: Option<Log>,
    /// Packed lines whose append has not been confirmed.
    unsent: Option<Bytes>,
    /// The feed's recovered length, as of when the log was opened.
    recovered_length: u64,
    /// The lines that the log has yet to give, and that the feed has already.
    recovered: RecoveredLines,
}

/// Ships the lines of the log at `path` until a signal comes.
pub async fn follow(appender: &mut Appender, path: &Path) -> Result<()> {
    appender.client.require_revision(2, "--follow").await?;
    let mut signals = Signals::interrupt_or_terminate()?;
    let is_irregular = path == Path::new("-") || path.metadata().is_ok_and(|file| !file.is_file());
    ensure!(!is_irregular, "{} is not a regular file; for a pipe, use --lines", path.display());
    if path.try_exists().is_ok_and(|exists| !exists) {
        note(format_args!("waiting for {} to appear", Escaped(path.as_os_str().as_encoded_bytes())));
    }
    // Symbolic links stay in the path, since their targets may change.
    let path = &std::path::absolute(path)?;
    let bookmark = KnownBookmark { name: bookmark_name(path), value: None };
    let mut shipper = Shipper {
        appender,
        path,
        bookmark,
        log: None,
        unsent: None,
        recovered_length: 0,
        recovered: RecoveredLines::default(),
    };
    tokio::select! {
        outcome = shipper.run() => outcome,
        () = signals.next() => Ok(()),
    }
}

/// A bookmark is named after its log's path, so that a later run finds it.
fn bookmark_name(path: &Path) -> String {
    format!("{BOOKMARK_PREFIX}{:016x}", hash(path.as_os_str().as_encoded_bytes()))
}

/// The bookmark that says how far the log at `path` has been shipped. The same file may have been followed by another
/// path, and the second release named its bookmarks after the directory with its links resolved.
fn latest_bookmark(path: &Path, bookmarks: &BTreeMap<String, Bookmark>) -> KnownBookmark {
    let own_name = bookmark_name(path);
    let resolve = || Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
    let resolved_name = resolve().map(|path| bookmark_name(&path));
    let is_of_the_log = |(name, bookmark): &(&String, &Bookmark)| {
        **name == own_name
            || Some(*name) == resolved_name.as_ref()
            || name.starts_with(BOOKMARK_PREFIX)
                && bookmark.value.parse().is_ok_and(|position| Log::is_at(path, &position))
    };
    let latest =
        bookmarks.iter().filter(is_of_the_log).max_by_key(|(name, it)| (it.length, **name == own_name));
    match latest {
        Some((name, bookmark)) => KnownBookmark { name: name.clone(), value: Some(bookmark.value.clone()) },
        None => KnownBookmark { name: own_name, value: None },
    }
}

/// Whether a bookmark is as it was last known, or may only have been dropped to make room for others.
fn is_unmoved(known: &KnownBookmark, bookmarks: &BTreeMap<String, Bookmark>) -> bool {
    match bookmarks.get(&known.name) {
        Some(stored) => known.value.as_ref() == Some(&stored.value),
        None => known.value.is_none() || bookmarks.len() >= MAX_BOOKMARKS,
    }
}

impl Shipper<'_> {
    /// Ships the log. After a transient error, waits for the daemon and goes on from the stored bookmark.
    async fn run(&mut self) -> Result<()> {
        loop {
            let bookmarks = self.appender.await_bookmarks(|| false).await?;
            match self.ship(bookmarks).await {
                // The bookmark also moves if another command ships the same log. Each line still goes in once.
                Err(error) if is_transient(&error) || has_code(&error, &["bookmark_moved"]) => {
                    tokio::time::sleep(POLL_INTERVAL).await;
                }
                outcome => outcome?,
            }
        }
    }

    /// Appends the log's lines as they come. Returns with an error, or when the feed has changed behind a quiet log.
    async fn ship(&mut self, bookmarks: Bookmarks) -> Result<()> {
        let log = self.resume(bookmarks).await?;
        let log = self.log.insert(log);
        let mut checked_at = Instant::now();
        loop {
            // Send when there are lines, and also when only the position has changed, as for a log that is still empty.
            // But the bookmark stays while recovered lines may come, since a later run looks for those after it.
            let position = log.position().to_string();
            let has_moved = self.bookmark.value.as_ref() != Some(&position);
            if self.unsent.is_some() || (has_moved && !self.recovered.is_expecting()) {
                self.appender
                    .send_with_bookmark(
                        &mut self.bookmark,
                        self.unsent.clone().unwrap_or_default(),
                        &position,
                    )
                    .await?;
            }
            self.unsent = None;
            let lines = log.read(MAX_LINES)?;
            for text in log.take_notes() {
                note(text);
            }
            if let Some(lines) = lines {
                self.unsent = self.recovered.keep_new(lines)?.map(|lines| lines.packed().clone());
                // A long run of skipped lines gets one note, at its end.
                if self.unsent.is_none() {
                    continue;
                }
            }
            for text in self.recovered.take_notes() {
                note(text);
            }
            if self.unsent.is_some() {
                continue;
            }
            tokio::time::sleep(POLL_INTERVAL).await;
            if checked_at.elapsed() > CHECK_INTERVAL {
                if let Some(Bookmarks { bookmarks, recovered_length, .. }) =
                    self.appender.peek_bookmarks().await
                    && (recovered_length != self.recovered_length || !is_unmoved(&self.bookmark, &bookmarks))
                {
                    return Ok(());
                }
                checked_at = Instant::now();
            }
        }
    }

    /// Brings the log in step with the stored bookmark, at the start or after an interruption. Returns it positioned
    /// after the lines that are in the feed or in `unsent`.
    async fn resume(&mut self, Bookmarks { bookmarks, recovered_length, .. }: Bookmarks) -> Result<Log> {
        let is_unmoved = is_unmoved(&self.bookmark, &bookmarks);
        let stored = bookmarks.get(&self.bookmark.name).map(|bookmark| bookmark.value.clone());
        let had_bookmark = std::mem::replace(&mut self.bookmark.value, stored.clone()).is_some();
        // Keep the open log if possible, since it can finish a file that has been deleted meanwhile. That is ruled out
        // if the feed has been through a recovery since, which may have changed the lines that it has.
        if let Some(log) = self.log.take()
            && self.recovered_length == recovered_length
        {
            // Nobody has moved the bookmark, so `unsent` is still to be sent.
            if is_unmoved {
                return Ok(log);
            }
            // The last append did land, although its answer was lost.
            if stored == Some(log.position().to_string()) {
                self.unsent = None;
                return Ok(log);
            }
        }

        self.unsent = None;
        self.recovered_length = recovered_length;
        // Otherwise open the log again, at the stored bookmark.
        let latest = latest_bookmark(self.path, &bookmarks);
        let from: Option<Position> = latest
            .value
            .as_deref()
            .map(str::parse)
            .transpose()
            .context("the log's bookmark is unreadable")?;
        if had_bookmark && from.is_none() {
            note(
                "warning: the feed has lost its place in this log, as in a restore; lines in rotated files may be missing",
            );
        }
        let (path, limit) = (self.path, self.appender.limit);
        // After a restore the bookmark may be behind the feed.
        let recovered = RecoveredEntries::after(&latest, self.appender).await?;
        if recovered.count() == 0 {
            self.recovered = RecoveredLines::default();
            return Ok(Log::open(path, from, limit));
        }
        // Without a bookmark, the log starts with its live file. Rotated files that come back before that do not count.
        while from.is_none() && !path.exists() {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        // A log that is absent or unreadable says nothing yet of where it stands among the recovered entries.
        let start = await_first_line(Log::open(path, from, limit)).await?;
        let open = || Log::open(path, Some(start.clone()), limit);
        self.recovered = if latest.value.is_some() && !open().has_lost_its_file() {
            RecoveredLines::starting_with(recovered.hash_last(u64::MAX, self.appender).await?)
        } else {
            RecoveredLines::guessed_from(open(), &recovered, self.appender).await?
        };
        Ok(open())
    }
}

/// Waits until the log has a line, and returns the position before that.
async fn await_first_line(mut log: Log) -> Result<Position> {
    loop {
        let position = log.position();
        if log.read(1)?.is_some() {
            return Ok(position);
        }
        for text in log.take_notes() {
            note(text);
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bookmark_that_is_gone_counts_as_dropped_only_if_the_feed_has_no_room_for_it() {
        let other: Bookmark = serde_json::from_str(r#"{ "value": "there", "length": 1 }"#).unwrap();
        let others = |count: usize| (0..count).map(|name| (name.to_string(), other.clone())).collect();
        let known = KnownBookmark { name: "ours".into(), value: Some("here".into()) };
        assert_eq!(
            [0, 1, MAX_BOOKMARKS].map(|count| is_unmoved(&known, &others(count))),
            [false, false, true]
        );
    }
}
