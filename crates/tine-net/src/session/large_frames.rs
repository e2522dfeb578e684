//! The memory that all sessions share for frames that hold one large entry.

use std::time::Duration;

use tine_proto::Lane;
use tokio::{
    sync::{Semaphore, SemaphorePermit},
    time::timeout,
};

/// How many of the largest frames fit. While a frame waits, slow senders may fill all but one of these places.
const PLACES: usize = 3;
/// A frame that takes longer is slow.
const SLOW_AFTER: Duration = Duration::from_secs(10);

pub(crate) struct LargeFrames {
    bytes: Semaphore,
    slow: Semaphore,
    slow_after: Duration,
}

impl Default for LargeFrames {
    fn default() -> Self {
        let bytes = Semaphore::new(PLACES * Lane::Bulk.max_frame());
        Self { bytes, slow: Semaphore::new((PLACES - 1) * Lane::Bulk.max_frame()), slow_after: SLOW_AFTER }
    }
}

impl LargeFrames {
    /// Waits until the shared memory has room for `size` bytes, and then runs `reading`. The bytes stay taken while
    /// the returned permit lives.
    ///
    /// A frame that takes longer than `slow_after` must also fit in the smaller budget for slow frames, so that slow
    /// senders cannot hold all of the memory. If it does not fit, and another frame waits for room, this gives up
    /// with `None`.
    pub(super) async fn admit<T>(
        &self,
        size: u32,
        reading: impl Future<Output = T>,
    ) -> Option<(T, SemaphorePermit<'_>)> {
        let permit = self.bytes.acquire_many(size).await.ok()?;
        let mut reading = std::pin::pin!(reading);
        let mut slow_permit = None;
        loop {
            if let Ok(frame) = timeout(self.slow_after, &mut reading).await {
                return Some((frame, permit));
            }
            slow_permit = slow_permit.or_else(|| self.slow.try_acquire_many(size).ok());
            // The semaphore hands all free permits to a waiting frame, so none are available while a frame
            // waits.
            if slow_permit.is_none() && self.bytes.available_permits() == 0 {
                return None;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};

    use futures::{FutureExt, StreamExt, stream::FuturesUnordered};

    use super::*;

    #[tokio::test]
    async fn senders_that_drip_leave_a_place_for_one_that_does_not() {
        let frames = LargeFrames { slow_after: Duration::from_millis(10), ..LargeFrames::default() };
        let size = Lane::Bulk.max_frame() as u32;
        let senders = (0..5).map(|_| pending().boxed()).chain([ready(()).boxed()]);
        let admissions: FuturesUnordered<_> = senders.map(|reading| frames.admit(size, reading)).collect();
        let ended = admissions.map(|outcome| outcome.is_some()).take(4).collect::<Vec<_>>();
        assert_eq!(timeout(Duration::from_secs(60), ended).await, Ok(vec![false, false, false, true]));
    }

    #[tokio::test]
    async fn slow_senders_that_keep_nobody_waiting_may_finish() {
        let frames = LargeFrames { slow_after: Duration::from_millis(1), ..LargeFrames::default() };
        let admit = |_| frames.admit(8 << 20, tokio::time::sleep(20 * frames.slow_after));
        assert!(futures::future::join_all((0..PLACES).map(admit)).await.iter().all(Option::is_some));
    }
}
