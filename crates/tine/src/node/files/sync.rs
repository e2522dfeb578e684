//! Waiting for files: until they are here, and until peers hold them.

use tine_store::{FeedRecord, KnownFile, Mode};
use tine_sync::FeedReport;

use crate::{Error, FeedStatus, Node, Syncing, node::sync::require_room};

/// How many files peers are asked about at once.
const ASKED_AT_ONCE: usize = 256;

impl Node {
    /// Asks the peers what they hold of these files. Gives the number of that poll, and a report on each.
    pub(super) async fn poll_about(&self, files: &[KnownFile]) -> Result<(u64, Vec<FeedReport>), Error> {
        for file in files {
            self.ask_about(file.id).await?;
        }
        let poll = self.poll_peers().await?;
        Ok((poll, self.reports(files.iter().map(|file| file.id).collect()).await?))
    }
}

impl Syncing {
    /// For a feed whose entries have caught up, with this `status`.
    pub(in crate::node) async fn wait_for_files(
        &self,
        status: FeedStatus,
        waiting_for: &mut String,
    ) -> Result<FeedStatus, Error> {
        let node = &self.node;
        if self.awaits_files {
            node.open_held_files(self.feed).await?;
        }
        let mut files = node.known_files(self.feed, 0..self.length.unwrap_or(u64::MAX))?;
        files.retain(|&file| self.awaits_files && self.counts(file));
        if files.is_empty() {
            return Ok(status);
        }
        // A file that a quota keeps out does not keep the others from being waited for.
        let mut outcome = Ok(());
        for &file in &files {
            match self.wait_until_held(file, waiting_for).await {
                Err(Error::Quota { .. }) if self.is_older_file_of_tail(file) => {}
                held => outcome = outcome.and(held),
            }
        }
        outcome?;
        for files in files.chunks(ASKED_AT_ONCE).filter(|_| self.replicas > 0) {
            self.wait_for_copies(files.to_vec(), waiting_for).await?;
        }
        node.feed(self.feed).await
    }

    /// Files that were merely read here, and disowned ones, are not waited for.
    fn counts(&self, file: KnownFile) -> bool {
        let is_own =
            self.node.record(file.feed).is_ok_and(|feed| feed.writable && file.index < feed.owned_length());
        is_own && self.replicas > 0 || self.node.record(file.id).is_ok_and(|record| record.mode == Mode::Full)
    }

    /// A tail is caught up with the newest files that fit.
    fn is_older_file_of_tail(&self, KnownFile { feed, index, .. }: KnownFile) -> bool {
        let is_before_tail = |feed: &FeedRecord| index < feed.wanted(feed.length()).start;
        let has_newer = || !self.node.0.store.files(feed, index + 1..u64::MAX).is_empty();
        self.node.record(feed).is_ok_and(|feed| feed.keeps_tail() && (is_before_tail(&feed) || has_newer()))
    }

    async fn wait_until_held(&self, file: KnownFile, waiting_for: &mut String) -> Result<(), Error> {
        let (node, mut changes) = (&self.node, self.node.0.hub.watch(file.id));
        while let Ok(record) = node.record(file.id)
            && record.mode == Mode::Full
            && (record.head.is_none() || record.first_missing().is_some())
        {
            if !record.followed {
                return Err(Error::NotFollowed(file.feed));
            }
            require_room(file.feed, &node.report(file.id).await?)?;
            *waiting_for =
                format!("a peer to serve {}, of which {} bytes are here", self.describe(file), record.bytes);
            node.changed(&mut changes).await?;
        }
        Ok(())
    }

    async fn wait_for_copies(
        &self,
        mut files: Vec<KnownFile>,
        waiting_for: &mut String,
    ) -> Result<(), Error> {
        let node = &self.node;
        while let Some(&first) = files.first() {
            // A peer that connects has to be asked.
            let (mut of_file, mut of_feed) = (node.0.hub.watch(first.id), node.0.hub.watch(first.feed));
            let (poll, reports) = node.poll_about(&files).await?;
            let copies = |(file, report): (&KnownFile, FeedReport)| {
                let head = node.record(file.id).ok()?.head?;
                Some((*file, report.copies(head.length(), poll)))
                    .filter(|(_, copies)| *copies < self.replicas)
            };
            let short: Vec<(KnownFile, usize)> = files.iter().zip(reports).filter_map(copies).collect();
            files = short.iter().map(|(file, _)| *file).collect();
            if let Some(&(_, copies)) = short.first().filter(|(file, _)| *file == first) {
                *waiting_for = format!(
                    "peers to store {}: {copies} of {} so far; a follower does that only if it fetches all files, has room, and has not cleared this one",
                    self.describe(first),
                    self.replicas
                );
                tokio::select! {
                    changed = node.changed(&mut of_file) => changed?,
                    changed = node.changed(&mut of_feed) => changed?,
                }
            }
        }
        Ok(())
    }

    fn describe(&self, KnownFile { feed, index, .. }: KnownFile) -> String {
        let member = if feed == self.feed { String::new() } else { format!(" of feed {feed:.12}") };
        format!("the file of entry {index}{member}")
    }
}
