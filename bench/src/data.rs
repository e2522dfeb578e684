//! Incompressible entries that any process can make again, so that checking needs no copy.

use std::{collections::BTreeSet, ops::Range};

use rand::{Rng, RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use serde::{Deserialize, Serialize};
use tine::{Batch, BatchBuilder, BatchError};

/// Some feeds that all have the same number and size of entries.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Shape {
    pub feeds: usize,
    pub length: u64,
    pub size: usize,
}

impl Shape {
    pub const fn one(length: u64, size: usize) -> Self {
        Self { feeds: 1, length, size }
    }

    pub fn entries(&self) -> f64 {
        self.feeds as f64 * self.length as f64
    }

    pub fn bytes(&self) -> f64 {
        self.entries() * self.size as f64
    }
}

pub fn fill(entry: &mut [u8], feed: usize, index: u64) {
    Xoshiro256PlusPlus::seed_from_u64((feed as u64) << 40 | index).fill_bytes(entry);
}

pub fn batch(feed: usize, range: Range<u64>, size: usize) -> Result<Batch, BatchError> {
    let (mut batch, mut entry) = (BatchBuilder::default(), vec![0; size]);
    for index in range {
        fill(&mut entry, feed, index);
        batch.push(&entry)?;
    }
    Ok(batch.finish())
}

/// Distinct indices below `length`, in no order, and the same on every run.
pub fn random_indices(count: usize, length: u64) -> Vec<u64> {
    let (mut rng, mut seen) = (Xoshiro256PlusPlus::seed_from_u64(0), BTreeSet::new());
    std::iter::repeat_with(|| rng.random_range(0..length))
        .filter(|&index| seen.insert(index))
        .take(count)
        .collect()
}
