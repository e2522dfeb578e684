//! Keeps the files that are fetched from filling the kernel's page cache.
//!
//! Few of them are read before they would be evicted. Reusing their pages is also much quicker than getting
//! fresh ones, at least in a virtual machine.

use std::sync::{Mutex, MutexGuard, PoisonError};

use tine_proto::Indices;

/// The newest bytes stay cached for a reader that follows the download: at least this many, and about twice at most.
const GENERATION: u64 = 8 << 20;
/// A smaller page holds a part of a tree, or small entries.
const CHUNK_PAGE: usize = 64 << 10;

/// The bytes of the database file into which downloads were written lately.
#[derive(Debug, Default)]
pub(crate) struct Downloads(Mutex<Generations>);

#[derive(Debug, Default)]
struct Generations {
    is_downloading: bool,
    newer: Indices,
    older: Indices,
}

impl Downloads {
    /// Says whether the next writes are for a download.
    pub(crate) fn set_downloading(&self, is_downloading: bool) {
        self.lock().is_downloading = is_downloading;
    }

    pub(crate) fn note_write(&self, offset: u64, size: usize) {
        let mut generations = self.lock();
        if generations.is_downloading && size >= CHUNK_PAGE {
            generations.newer.insert(offset..offset + size as u64);
        }
    }

    /// The bytes that need not be cached any longer. Once the newer generation is full, it takes the place of the older
    /// one, which is returned.
    pub(crate) fn take_stale(&self) -> Indices {
        let mut generations = self.lock();
        if generations.newer.count() < GENERATION {
            return Indices::new();
        }
        let newer = std::mem::take(&mut generations.newer);
        std::mem::replace(&mut generations.older, newer)
    }

    fn lock(&self) -> MutexGuard<'_, Generations> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_older_chunks_of_a_download_go_stale() {
        let downloads = Downloads::default();
        let write = |generation: u64, page: usize| {
            for offset in (generation * GENERATION..(generation + 1) * GENERATION).step_by(page) {
                downloads.note_write(offset, page);
            }
            downloads.take_stale().iter().map(|run| (run.start, run.end)).collect::<Vec<_>>()
        };
        assert_eq!([write(0, CHUNK_PAGE), write(1, CHUNK_PAGE)], [[], []]);
        downloads.set_downloading(true);
        assert_eq!([write(2, CHUNK_PAGE / 4), write(3, CHUNK_PAGE)], [[], []]);
        assert_eq!(write(4, CHUNK_PAGE), [(3 * GENERATION, 4 * GENERATION)]);
        assert!(downloads.take_stale().is_empty());
    }
}
