//! Finding runs of consecutive entries among sets of indices.

use std::ops::Range;

use tine_proto::Indices;

/// The end from which entries are fetched.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Order {
    OldestFirst,
    /// For a tail under a quota, whose start may not fit.
    NewestFirst,
}

/// Missing entries that one reader, or the mode, wants next.
pub(super) struct Run {
    pub(super) range: Range<u64>,
    pub(super) order: Order,
}

impl Run {
    /// At most `count` entries, from the end at which the run is fetched.
    pub(super) fn take(&self, count: u64) -> Range<u64> {
        let Range { start, end } = self.range;
        match self.order {
            Order::OldestFirst => start..end.min(start.saturating_add(count)),
            Order::NewestFirst => start.max(end.saturating_sub(count))..end,
        }
    }

    /// The entry that is fetched first.
    pub(super) fn next_index(&self) -> u64 {
        self.take(1).start
    }
}

/// The first part of `range` that lies in none of `sets`.
pub(super) fn first_outside(sets: &[&Indices], range: Range<u64>) -> Option<Range<u64>> {
    find_outside(sets, range, Order::OldestFirst, &Some)
}

/// The first result, in `order`, of `pick` on the parts of `range` that lie in none of `sets`.
pub(super) fn find_outside(
    sets: &[&Indices],
    range: Range<u64>,
    order: Order,
    pick: &impl Fn(Range<u64>) -> Option<Range<u64>>,
) -> Option<Range<u64>> {
    match sets {
        _ if range.is_empty() => None,
        [] => pick(range),
        [set, rest @ ..] => {
            let mut found = set.gaps(&range).filter_map(|gap| find_outside(rest, gap, order, pick));
            match order {
                Order::OldestFirst => found.next(),
                Order::NewestFirst => found.last(),
            }
        }
    }
}
