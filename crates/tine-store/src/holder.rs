//! What a peer holds of a feed, and what it has ever held.

use std::{ops::Range, time::Duration};

use tine_feed::PeerId;
use tine_proto::{Indices, Malformed, Proto, pb};

/// A peer that reads here and there confirms many separate runs. The first and the newest are kept.
const MAX_EARLIER_RUNS: usize = 16;

/// A peer that has shared a feed with us.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Holder {
    /// The peer.
    pub peer: PeerId,
    /// What the peer has said that it holds.
    pub confirmed: Confirmed,
    /// When the peer last said anything, since the Unix epoch.
    pub heard_at: Duration,
    /// Whether the peer has stopped following the feed.
    pub has_left: bool,
}

/// What a peer has confirmed of our branch.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Confirmed {
    /// The length of the peer's head.
    pub length: u64,
    /// How many entries the peer holds from the start, without a gap.
    pub gapless: u64,
    /// The last run of entries that the peer holds: all that matters of a peer that keeps a tail.
    pub newest: Range<u64>,
    /// The entries that the peer confirmed earlier, and that a later report left out.
    earlier: Indices,
}

impl Confirmed {
    /// The entries that the peer holds, by its latest report.
    pub fn held(&self) -> impl Iterator<Item = Range<u64>> + use<> {
        [0..self.gapless, self.newest.clone()].into_iter().filter(|run| !run.is_empty())
    }

    /// The entries that the peer has confirmed at any time.
    pub fn delivered(&self) -> Indices {
        self.held().chain(self.earlier.iter().cloned()).collect()
    }

    /// Takes the peer's latest report. Entries that the peer has dropped still count as delivered.
    pub fn replace(&mut self, length: u64, gapless: u64, newest: Range<u64>) {
        let before = std::mem::replace(self, Self { length, gapless, newest, earlier: Indices::new() });
        self.add_delivered(&before);
    }

    /// Counts as delivered all that is delivered in `other`.
    pub fn add_delivered(&mut self, other: &Self) {
        self.add_runs(other.held().chain(other.earlier.iter().cloned()));
    }

    /// Counts these runs as delivered too. Only those that the peer no longer holds need to be remembered in `earlier`.
    /// Beyond `MAX_EARLIER_RUNS`, the first and the newest runs are kept.
    pub fn add_runs(&mut self, runs: impl Iterator<Item = Range<u64>>) {
        let is_held =
            |run: &Range<u64>| self.held().any(|held| held.start <= run.start && run.end <= held.end);
        let not_held: Vec<_> = runs.filter(|run| !is_held(run)).collect();
        self.earlier.extend(not_held);
        let excess = self.earlier.len().saturating_sub(MAX_EARLIER_RUNS);
        for run in self.earlier.iter().skip(1).take(excess).cloned().collect::<Vec<_>>() {
            self.earlier.remove(run);
        }
    }
}

impl Proto for Holder {
    type Form = pb::StoredHolder;

    fn to_proto(&self) -> pb::StoredHolder {
        let Confirmed { length, gapless, newest, earlier } = &self.confirmed;
        pb::StoredHolder {
            peer: self.peer.to_proto(),
            length: *length,
            held: *gapless,
            unix_millis: self.heard_at.as_millis() as u64,
            newest_start: newest.start,
            newest_end: newest.end,
            earlier: (!earlier.is_empty()).then(|| earlier.to_proto()),
            has_left: self.has_left,
        }
    }

    fn from_proto(holder: pb::StoredHolder) -> Result<Self, Malformed> {
        Ok(Self {
            peer: PeerId::from_proto(holder.peer)?,
            confirmed: Confirmed {
                length: holder.length,
                gapless: holder.held,
                newest: holder.newest_start..holder.newest_end,
                earlier: Indices::optional(holder.earlier)?.unwrap_or_default(),
            },
            heard_at: Duration::from_millis(holder.unix_millis),
            has_left: holder.has_left,
        })
    }
}
