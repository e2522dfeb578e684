//! Which entries of a feed a node holds.

use std::ops::Range;

use serde::{Deserialize, Serialize};

/// From [`Node::ranges`](crate::Node::ranges). Each list is in order.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Ranges {
    /// The entries that are stored here.
    pub held: Vec<Range<u64>>,
    /// Those that were dropped on purpose.
    pub cleared: Vec<Range<u64>>,
}
