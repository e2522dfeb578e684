//! `sync`: waiting, with a progress bar.

use std::{convert::Infallible, time::Duration};

use anyhow::{Result, ensure};
use indicatif::HumanBytes;
use indicatif::{ProgressBar, ProgressStyle};
use tine::{DialFailure, FeedStatus, Mode, Status};

use super::{
    Cli,
    client::{Client, route},
    feeds::warn_if_not_cosigned,
    pick::title,
    watchdog::Limit,
};
use crate::{
    api::types::{self, Seconds, SyncAll, SyncedAll},
    args::Sync,
    home::Home,
    output::{Escaped, and_files, count, entries, note},
};

const REFRESH: Duration = Duration::from_millis(100);
/// A wait with no peers is explained once, after this long.
const EXPLAIN_AFTER: Duration = Duration::from_secs(5);
const ALONE: &str = "waiting for a peer that follows this feed";
const MOST_LINES_OF_EXPLANATION: usize = 5;

impl Cli {
    /// Waits for one feed to catch up, or for all if none is named. Meanwhile it shows progress, and explains a long
    /// wait.
    pub async fn sync(mut self, Sync { feed, all: _, length, replicas, hosts, timeout }: Sync) -> Result<()> {
        self.client.give_up_after(timeout.map(Limit::Total));
        let timeout = timeout.map(Seconds);
        if hosts {
            return self.sync_hosts(feed, timeout).await;
        }
        let Some(feed) = feed else { return self.sync_all(SyncAll { replicas, timeout }).await };
        let feed = route("feeds", &feed);
        let request = types::Sync { length, replicas, timeout };
        let bar = ProgressBar::new(0).with_style(ProgressStyle::with_template("{bar:30} {pos}/{len} {msg}")?);
        let sync = format!("{feed}/sync");
        let outcome = tokio::select! {
            outcome = self.client.post::<FeedStatus>(&sync, &request) => outcome,
            never = in_background(show_progress(&self.home, &feed, length, &bar)) => match never {},
            never = in_background(explain_wait(&self.home, Some(&feed), &bar)) => match never {},
        };
        bar.finish_and_clear();
        let feed = outcome?;
        if feed.recovery.is_some() {
            note(
                "warning: it is still recovering, and takes no appends yet; `tine status` says what it waits for",
            );
        }
        warn_if_not_cosigned(&feed);
        self.output.show(&feed, |feed| describe(feed, replicas))
    }

    /// Waits for all followed feeds, and reports on each. Fails afterwards if any of them did not sync.
    async fn sync_all(mut self, request: SyncAll) -> Result<()> {
        let no_bar = ProgressBar::hidden();
        let synced: SyncedAll = tokio::select! {
            outcome = self.client.post("/v1/sync", &request) => outcome?,
            never = in_background(explain_wait(&self.home, None, &no_bar)) => match never {},
        };
        self.output.show(&synced, |synced| {
            synced.feeds.iter().map(|feed| describe(feed, request.replicas)).collect::<String>()
        })?;
        synced.feeds.iter().for_each(warn_if_not_cosigned);
        for failure in &synced.failures {
            let name = failure.about.feed.map(|feed| title(feed, &failure.about.name)).unwrap_or_default();
            note(format_args!("{name}: {}", Escaped(&failure.message)));
        }
        let (failed, all) = (synced.failures.len(), synced.failures.len() + synced.feeds.len());
        ensure!(failed == 0, "{failed} of {} did not sync", count(all as u64, "feed", "feeds"));
        Ok(())
    }
}

fn describe(feed: &FeedStatus, replicas: Option<usize>) -> String {
    let copies =
        replicas.map(|least| format!(", and a copy on {} or more", count(least as u64, "peer", "peers")));
    let (name, length) = (title(feed.id, &feed.name), entries(feed.length));
    format!(
        "{name} has {length}, {} held here{}{}\n",
        feed.held,
        if feed.file_bytes > 0 {
            format!(", with {} of files", HumanBytes(feed.file_bytes))
        } else {
            String::new()
        },
        copies.unwrap_or_default()
    )
}

/// Runs `task`, and then never returns, so that a `select!` ends only with the request beside it. An error of `task`
/// is ignored, since the request reports any trouble with the daemon.
pub async fn in_background(task: impl Future<Output = Result<()>>) -> Infallible {
    _ = task.await;
    std::future::pending().await
}

fn is_alone(feed: &FeedStatus) -> bool {
    !feed.peers.iter().any(|peer| peer.connected)
}

/// Polls the feed's status to keep `bar` up to date. It opens a connection of its own, since the command's is waiting
/// for the sync.
async fn show_progress(
    home: &Home,
    feed_route: &str,
    wanted_length: Option<u64>,
    bar: &ProgressBar,
) -> Result<()> {
    if bar.is_hidden() {
        return Ok(());
    }
    let mut client = Client::connect(home).await?;
    loop {
        tokio::time::sleep(REFRESH).await;
        let status: FeedStatus = client.get(feed_route).await?;
        bar.set_length(wanted_length.unwrap_or(status.length));
        // Only a full follower fetches every entry. For the others, progress is the length.
        bar.set_position(if status.mode == Mode::Full { status.held } else { status.length });
        bar.set_message(if is_alone(&status) {
            ALONE.into()
        } else {
            format!("entries{}", and_files(status.file_bytes))
        });
    }
}

/// After a while, names the awaited feeds that have no peer, and the dials that have failed. `feed` is the route of
/// the one awaited feed, or `None` for `--all`.
async fn explain_wait(home: &Home, feed: Option<&str>, bar: &ProgressBar) -> Result<()> {
    tokio::time::sleep(EXPLAIN_AFTER).await;
    let mut client = Client::connect(home).await?;
    let Status { mut feeds, dial_failures, .. } = client.get("/v1/status").await?;
    match feed {
        Some(route) => feeds = vec![client.get(route).await?],
        // An own feed needs a peer only while it is recovering.
        None => feeds.retain(|feed| !feed.writable || feed.recovery.is_some()),
    }
    feeds.retain(is_alone);
    bar.suspend(|| {
        for feed in feeds.iter().take(MOST_LINES_OF_EXPLANATION) {
            note(format_args!("{}: {ALONE}", title(feed.id, &feed.name)));
        }
        if !feeds.is_empty() {
            note_failures(&dial_failures);
        }
    });
    Ok(())
}

/// Says what a command waits for, and which dials have failed.
pub async fn explain_after_a_while(home: &Home, waiting: &str) -> Result<()> {
    tokio::time::sleep(EXPLAIN_AFTER).await;
    note(waiting);
    note_failures(&Client::connect(home).await?.get::<Status>("/v1/status").await?.dial_failures);
    Ok(())
}

fn note_failures(failures: &[DialFailure]) {
    for failure in failures.iter().take(MOST_LINES_OF_EXPLANATION) {
        note(Escaped(format!("dialling {} failed: {}", failure.address, failure.cause)));
    }
}
