//! Which entries of a feed a node holds.

use std::ops::{Bound, Range, RangeBounds};

use serde::{Deserialize, Serialize};

/// From [`Node::ranges`](crate::Node::ranges). Each list is in order.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Ranges {
    /// The entries that are stored here.
    pub held: Vec<Range<u64>>,
    /// The entries that were dropped on purpose.
    pub cleared: Vec<Range<u64>>,
}

/// The indices in a range, with `u64::MAX` for an open end.
pub(crate) fn indices(range: impl RangeBounds<u64>) -> Range<u64> {
    let edge = |bound: Bound<&u64>, is_end: bool| match bound {
        Bound::Included(&at) => at.saturating_add(is_end.into()),
        Bound::Excluded(&at) => at.saturating_add((!is_end).into()),
        Bound::Unbounded if is_end => u64::MAX,
        Bound::Unbounded => 0,
    };
    edge(range.start_bound(), false)..edge(range.end_bound(), true)
}
