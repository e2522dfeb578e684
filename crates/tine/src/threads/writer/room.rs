//! How the writer gets through a full disk: it frees space out of the home's reserve, and shrinks the store.

use tine_store::{Store, StoreError};

use super::Writer;
use crate::{Compaction, home::OnDisk};

/// The reserve grows with the store, and is looked after whenever about this many bytes have been committed.
const WEIGHT_BETWEEN_CHECKS: usize = 1 << 20;
/// Shrinking reads the whole store, and holds up other reads. A larger store is shrunk only after the user drops data.
const SMALL_STORE: u64 = 256 << 20;

impl Writer {
    pub(super) async fn keep_reserve_if_due(&mut self) {
        if self.weight_since_reserve >= WEIGHT_BETWEEN_CHECKS {
            self.keep_reserve().await;
        }
    }

    /// Pauses if the disk has no room for the reserve.
    pub(super) async fn keep_reserve(&mut self) {
        self.weight_since_reserve = 0;
        if self.retry_at.is_none()
            && let Some(Err(error)) = self.on_disk.as_ref().map(|home| home.room.keep_reserve())
        {
            self.pause(error).await;
        }
    }

    /// A commit that has failed leaves the pages that it wrote in the file, as free space.
    pub(super) fn note_failed_commit(&mut self) {
        self.has_freed |= self.on_disk.as_ref().is_some_and(|home| home.room.store_size() <= SMALL_STORE);
    }

    /// Runs `write`. If the disk is too full for it, pauses all other work, and runs it again in the reserve's space.
    pub(super) async fn with_reserve<T>(
        &mut self,
        write: impl Fn(&mut Store) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        match self.ensure_open().await.and_then(|()| write(&mut self.store)) {
            Err(StoreError::Full) => self.pause(StoreError::Full).await,
            outcome => return outcome,
        }
        if let Some(home) = &self.on_disk {
            home.room.release_reserve();
        }
        self.ensure_open().await.and_then(|()| write(&mut self.store))
    }

    /// Succeeds if the store can be written and the disk has room, if need be after the store has shrunk.
    pub(super) async fn require_room(&mut self) -> Result<(), StoreError> {
        self.ensure_open().await?;
        if let Some(damage) = self.store.damage() {
            return Err(damage.clone());
        }
        match self.probe() {
            Err(StoreError::Full) if self.has_freed => self.shrink().await.and_then(|()| self.probe()),
            outcome => outcome,
        }
    }

    fn probe(&self) -> Result<(), StoreError> {
        self.on_disk.as_ref().map_or(Ok(()), |home| home.room.require_working_room())
    }

    async fn shrink(&mut self) -> Result<(), StoreError> {
        let outcome = self.with_reserve(Store::shrink).await;
        // Only a read that was in the way is a reason to try again.
        self.has_freed = outcome == Ok(false);
        self.unflushed = None;
        self.weight_since_reserve = WEIGHT_BETWEEN_CHECKS;
        if let Err(error) = &outcome {
            self.fail(error.clone()).await;
        }
        outcome.map(drop)
    }

    /// After data has been dropped, gives its space back to the disk if that is short of room.
    pub(super) async fn give_back_space(&mut self) {
        let is_full = *self.hub.storage_error.borrow() == Some(StoreError::Full);
        if self.has_freed && (is_full || self.on_disk.as_ref().is_some_and(|home| home.room.is_short())) {
            _ = self.shrink().await;
        }
        if self.retry_at.is_some() {
            self.retry().await;
        }
    }

    /// Rewrites the store into a new file. If there is no room for that, shrinks the old file first. If there is still
    /// none, it leaves it at that.
    pub(super) async fn compact(&mut self) -> Result<Compaction, StoreError> {
        let bytes_before = self.store_size();
        let mut outcome = self.copy_live_rows().await;
        if outcome == Err(StoreError::Full) {
            self.shrink().await?;
            outcome = self.copy_live_rows().await;
        }
        let in_place = outcome == Err(StoreError::Full) && !self.has_freed;
        if !in_place {
            outcome?;
        }
        if self.retry_at.is_some() {
            self.retry().await;
        }
        self.keep_reserve().await;
        Ok(Compaction { bytes_before, bytes_after: self.store_size(), in_place })
    }

    async fn copy_live_rows(&mut self) -> Result<(), StoreError> {
        self.ensure_open().await?;
        self.on_disk.as_ref().map_or(Ok(()), |OnDisk { seal, .. }| seal.compact(&mut self.store))
    }

    fn store_size(&self) -> u64 {
        self.on_disk.as_ref().map_or(0, |home| home.room.store_size())
    }
}
