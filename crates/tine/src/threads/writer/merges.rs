//! How the writer keeps merges into redb out of the way of appends: they run on another thread.

use futures::future::BoxFuture;
use tine_store::{Change, Merge};
use tine_sync::Input;
use tokio::time::Instant;

use super::Writer;
use crate::threads::messages::{Reply, Submission};

impl Writer {
    /// Takes the engine's changes out of `group`, if they are many fetched entries.
    pub(super) fn take_download(&self, group: &mut Vec<Submission>) -> Option<Vec<Change>> {
        let is_download =
            |job: &Submission| matches!(job.reply, Reply::Engine) && self.store.is_download(&job.changes);
        let position = group.iter().position(is_download)?;
        Some(group.remove(position).changes)
    }

    /// Begins to commit the engine's `changes`. The engine is told their outcome when the merge has ended.
    pub(super) async fn begin_download(&mut self, changes: Vec<Change>) {
        // An earlier commit of this round may have failed, or may have made one of the feeds an own feed.
        if self.store.needs_reopening() || !self.store.is_download(&changes) {
            return self.commit(vec![Submission { changes, reply: Reply::Engine }]).await;
        }
        self.weight_since_reserve += changes.iter().map(Change::weight).sum::<usize>();
        self.download_began = Instant::now();
        self.unflushed = None;
        if let Err(error) = self.store.begin_download(changes) {
            self.fail(error).await;
            self.tell(Input::WriteFailed).await;
        }
        self.follow_up_merges().await;
    }

    /// Reports a download that has ended, and starts the thread for a merge that the store has begun.
    pub(super) async fn follow_up_merges(&mut self) {
        self.report_download().await;
        if let Some(merge) = self.store.take_merge() {
            self.merging = Some(start(merge));
        }
    }

    pub(super) async fn finish_merge(&mut self) {
        self.merging = None;
        if let Err(error) = self.store.finish_merge() {
            self.fail(error).await;
        }
    }

    /// If a download has ended, makes its changes known and gives the engine their outcome. Call this before any later
    /// commit is made known.
    pub(super) async fn report_download(&mut self) {
        match self.store.take_download_outcome() {
            Some(Ok(commit)) => {
                self.hub.commit_times.note(self.download_began.elapsed());
                self.publish(commit.updates).await;
                self.tell(Input::Written(commit.outcomes)).await;
            }
            Some(Err(error)) => {
                self.pause(error).await;
                self.tell(Input::WriteFailed).await;
            }
            None => {}
        }
    }
}

/// Runs `merge` on another thread. The store finds its outcome by itself.
fn start(merge: Merge) -> BoxFuture<'static, ()> {
    #[cfg(feature = "simulation")]
    if crate::simulation::is_running() {
        // The merge lands halfway, so that commits come both before that and after it.
        let half = std::time::Duration::from_millis(20);
        let running = tokio::task::spawn_local(async move {
            tokio::time::sleep(half).await;
            _ = merge.run();
            tokio::time::sleep(half).await;
        });
        return Box::pin(async { _ = running.await });
    }
    let running = tokio::task::spawn_blocking(move || merge.run());
    Box::pin(async { _ = running.await })
}
