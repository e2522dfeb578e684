//! A set of entry indices, kept as *runs* of consecutive ones.

use std::{borrow::Borrow, fmt, ops::Range};

use imbl::{OrdMap, ordmap::DiffItem};

/// A set of entry indices. Copies share what they have in common, so it is cheap to copy a large
/// set, change the copy a little, and compare the two.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Indices {
    count: u64,
    /// The runs, keyed by their starts. No run is empty, and no two touch.
    runs: OrdMap<u64, Range<u64>>,
}

/// One difference between the runs of two sets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RunChange {
    /// This run is new, or has another end.
    Set(Range<u64>),
    /// No run starts here any more.
    Gone(u64),
}

impl Indices {
    /// The empty set.
    pub fn new() -> Self {
        Self::default()
    }

    /// The number of runs.
    pub fn len(&self) -> usize {
        self.runs.len()
    }

    /// The number of indices.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// Whether the set has no indices.
    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    /// Its runs, in order.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Range<u64>> {
        self.runs.values()
    }

    /// Its first run.
    pub fn first(&self) -> Option<&Range<u64>> {
        self.runs.get_min().map(|(_, run)| run)
    }

    /// Its last run.
    pub fn last(&self) -> Option<&Range<u64>> {
        self.runs.get_max().map(|(_, run)| run)
    }

    /// The run that has `index`.
    pub fn get(&self, index: &u64) -> Option<&Range<u64>> {
        self.runs.get_prev(index).map(|(_, run)| run).filter(|run| run.contains(index))
    }

    /// Whether the set has `index`.
    pub fn contains(&self, index: &u64) -> bool {
        self.get(index).is_some()
    }

    /// The runs that overlap `range`. They are not cut to it.
    pub fn overlapping<R: Borrow<Range<u64>>>(
        &self,
        range: R,
    ) -> impl DoubleEndedIterator<Item = &Range<u64>> + use<'_, R> {
        let range = range.borrow();
        // Runs are keyed by their starts, and the first that overlaps may start before `range`.
        let search_start = self.get(&range.start).map_or(range.start, |run| run.start);
        let found = if range.is_empty() || self.is_empty() {
            None
        } else {
            Some(self.runs.range(search_start..range.end))
        };
        found.into_iter().flatten().map(|(_, run)| run)
    }

    /// Whether the set has some of `range`.
    pub fn overlaps(&self, range: &Range<u64>) -> bool {
        !range.is_empty()
            && self.runs.get_prev(&(range.end - 1)).is_some_and(|(_, run)| run.end > range.start)
    }

    /// The parts of `range` that the set lacks, in order.
    pub fn gaps(&self, range: &Range<u64>) -> impl Iterator<Item = Range<u64>> + use<'_> {
        let mut rest = range.clone();
        std::iter::from_fn(move || {
            // A gap starts after any run that holds `rest.start`, and ends at the next run.
            let start = self.get(&rest.start).map_or(rest.start, |run| run.end);
            let end = self.runs.get_next(&start).map_or(rest.end, |(&next, _)| next.min(rest.end));
            rest.start = end;
            (start < end).then_some(start..end)
        })
    }

    /// The changes that turn the runs of `old` into the runs of this set.
    pub fn changes_since<'a>(&'a self, old: &'a Self) -> impl Iterator<Item = RunChange> + 'a {
        old.runs.diff(&self.runs).map(|change| match change {
            DiffItem::Add(_, run) | DiffItem::Update { new: (_, run), .. } => RunChange::Set(run.clone()),
            DiffItem::Remove(&start, _) => RunChange::Gone(start),
        })
    }

    /// The set in at most `most` runs, to fit a message. If it has more, the last ones become one run, which also
    /// takes in the gaps between them. So the result may have indices that this set lacks.
    pub fn abridged(&self, most: usize) -> Self {
        let mut runs = self.iter().cloned();
        let mut abridged: Self = runs.by_ref().take(most.saturating_sub(1)).collect();
        if let (Some(next), Some(last)) = (runs.next(), self.last()) {
            abridged.insert(next.start..last.end);
        }
        abridged
    }

    /// Adds all of `range`.
    pub fn insert(&mut self, mut range: Range<u64>) {
        if range.is_empty() {
            return;
        }
        // Absorb every run that overlaps or touches the range.
        while let Some((_, run)) = self.runs.get_prev(&range.end).filter(|(_, run)| run.end >= range.start) {
            range = range.start.min(run.start)..range.end.max(run.end);
            self.remove_run(run.clone());
        }
        self.add_run(range);
    }

    /// Takes out all of `range`.
    pub fn remove(&mut self, range: Range<u64>) {
        for run in self.overlapping(&range).cloned().collect::<Vec<_>>() {
            self.remove_run(run.clone());
            // Put back what lies on either side of `range`. `add_run` ignores a side that is empty.
            self.add_run(run.start..range.start);
            self.add_run(range.end..run.end);
        }
    }

    /// Takes out everything.
    pub fn clear(&mut self) {
        *self = Self::new();
    }

    fn add_run(&mut self, run: Range<u64>) {
        if !run.is_empty() {
            self.count += run.end - run.start;
            self.runs.insert(run.start, run);
        }
    }

    fn remove_run(&mut self, run: Range<u64>) {
        self.count -= run.end - run.start;
        self.runs.remove(&run.start);
    }
}

impl Extend<Range<u64>> for Indices {
    fn extend<I: IntoIterator<Item = Range<u64>>>(&mut self, ranges: I) {
        for range in ranges {
            self.insert(range);
        }
    }
}

impl FromIterator<Range<u64>> for Indices {
    fn from_iter<I: IntoIterator<Item = Range<u64>>>(ranges: I) -> Self {
        let mut set = Self::new();
        set.extend(ranges);
        set
    }
}

impl<const N: usize> From<[Range<u64>; N]> for Indices {
    fn from(ranges: [Range<u64>; N]) -> Self {
        ranges.into_iter().collect()
    }
}

impl IntoIterator for Indices {
    type Item = Range<u64>;
    type IntoIter = std::vec::IntoIter<Range<u64>>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter().cloned().collect::<Vec<_>>().into_iter()
    }
}

impl fmt::Debug for Indices {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter()).finish()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
    use rangemap::RangeSet;

    use super::*;

    #[test]
    fn it_agrees_with_a_plain_range_set() {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(0);
        // `model` gets the same operations as `set`. `replayed` gets only what `changes_since` reports.
        let (mut set, mut model, mut replayed) = (Indices::new(), RangeSet::new(), BTreeMap::new());
        for step in 0..5000 {
            let longest = if step % 500 == 0 { 2000 } else { 6 };
            let [range, probe] = [longest, 30].map(|longest| {
                let start = rng.random_range(0..4000);
                start..start + rng.random_range(1..longest)
            });
            let before = (set.clone(), model.clone());
            if rng.random() {
                set.insert(range.clone());
                model.insert(range);
            } else {
                set.remove(range.clone());
                model.remove(range);
            }
            for change in set.changes_since(&before.0) {
                match change {
                    RunChange::Set(run) => _ = replayed.insert(run.start, run),
                    RunChange::Gone(start) => _ = replayed.remove(&start),
                }
            }
            assert!(set.iter().eq(model.iter()) && set.iter().eq(replayed.values()), "step {step}");
            assert_eq!(set == before.0, model == before.1);
            assert_eq!(set.count(), model.iter().map(|run| run.end - run.start).sum::<u64>());
            assert_eq!((set.get(&probe.start), set.last()), (model.get(&probe.start), model.last()));
            assert_eq!(set.overlaps(&probe), model.overlaps(&probe));
            assert!(set.gaps(&probe).eq(model.gaps(&probe)));
            assert!(set.overlapping(&probe).eq(model.overlapping(&probe)));
            assert!(set.overlapping(&probe).rev().eq(model.overlapping(&probe).rev()));
        }
        assert!(set.len() > 100, "too few runs for a tree of several levels");
    }

    #[test]
    fn an_empty_or_reversed_range_has_no_indices() {
        let mut set = Indices::from([2..9, 12..u64::MAX]);
        for range in [5..5, Range { start: 7, end: 4 }, 0..0, 10..10] {
            assert!(
                !set.overlaps(&range) && set.overlapping(&range).chain(&set.gaps(&range).next()).count() == 0
            );
            set.insert(range.clone());
            set.remove(range);
        }
        assert_eq!(set, [2..9, 12..u64::MAX].into());
    }
}
