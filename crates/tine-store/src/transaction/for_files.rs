//! What an operation on some entries means for their files.

use std::ops::Range;

use tine_feed::Batch;

use crate::Op;

#[derive(Default)]
pub(super) struct ForFiles {
    pub(super) arrived: Option<(u64, Batch)>,
    pub(super) evicted: Vec<Range<u64>>,
    pub(super) cleared: Range<u64>,
}

impl ForFiles {
    pub(super) fn of(op: &Op) -> Self {
        let mut effects = Self::default();
        match op {
            Op::Fill(entries) => effects.arrived = Some((entries.range().start, entries.batch().clone())),
            Op::Displace { entries, old } => {
                effects.arrived = Some((entries.range().start, entries.batch().clone()));
                effects.evicted = old.clone();
            }
            Op::Evict(range) => effects.evicted.push(range.clone()),
            Op::Clear(range) => effects.cleared = range.clone(),
            _ => {}
        }
        effects
    }
}
