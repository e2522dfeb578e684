//! Everything that can be done with a scheme, written once.

mod append;
mod position;
mod prefix;
mod subgraph;

use std::collections::BTreeMap;

pub use self::{append::DigestPool, position::Position, subgraph::HappenedBefore};
use crate::{HashRules, Scheme, Vertex, Vertices};

/// A scheme together with its hash rules.
#[derive(Clone, Copy, Debug)]
pub struct Engine<S, H> {
    scheme: S,
    rules: H,
}

/// A log at one length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Head<L> {
    /// The number of items.
    pub length: u64,
    /// The label of that length's digest vertex.
    pub digest: L,
}

/// The labels that somebody knows: of a whole log, or of any part.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Labelling<L>(BTreeMap<Vertex, L>);

impl<L> Default for Labelling<L> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<L> Labelling<L> {
    /// Adds a label.
    pub fn insert(&mut self, vertex: Vertex, label: L) {
        self.0.insert(vertex, label);
    }

    /// The label of `vertex`, if it has been added.
    pub fn get(&self, vertex: Vertex) -> Option<&L> {
        self.0.get(&vertex)
    }

    /// The labels, smallest vertex first.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (Vertex, &L)> {
        self.0.iter().map(|(&vertex, label)| (vertex, label))
    }

    /// Pairs the labels of a proof with the vertices that they stand for.
    fn place(vertices: Vertices, labels: &[L]) -> Result<Self, Error>
    where
        L: Clone,
    {
        if vertices.len() != labels.len() {
            return Err(Error::LabelCount { expected: vertices.len(), found: labels.len() });
        }
        Ok(vertices.into_iter().zip(labels.iter().cloned()).collect())
    }
}

impl<L> FromIterator<(Vertex, L)> for Labelling<L> {
    fn from_iter<I: IntoIterator<Item = (Vertex, L)>>(labels: I) -> Self {
        Self(labels.into_iter().collect())
    }
}

/// Why something cannot be made, or does not verify.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A length is 0, or two are out of order.
    #[error("lengths start at 1, and a prefix cannot be the longer")]
    Lengths,
    /// A length is above the scheme's limit, which this gives.
    #[error("this scheme takes at most {0} items")]
    TooLong(u64),
    /// The lengths call for another number of labels.
    #[error("it has {found} labels where {expected} are needed")]
    LabelCount {
        /// What the lengths call for.
        expected: usize,
        /// What was given.
        found: usize,
    },
    /// The labels at hand do not determine this vertex.
    #[error("a label that covers item {} is missing", .0.last())]
    Undetermined(Vertex),
    /// No path leads to this vertex from the digest.
    #[error("the digest does not commit to that vertex")]
    Unreachable(Vertex),
    /// The labels do not hash to the digest of the longer log, and so show nothing.
    #[error("its labels do not hash to the digest")]
    Mismatch,
    /// The labels are sound, and show that the longer log has another prefix or item.
    #[error("the log has other items there")]
    Contradicted,
}

impl<S: Scheme, H: HashRules> Engine<S, H> {
    /// An engine for one scheme and one hash.
    pub fn new(scheme: S, rules: H) -> Self {
        Self { scheme, rules }
    }

    /// The head of the first `length` items, computed from the `known` labels.
    pub fn head(&self, known: &Labelling<H::Label>, length: u64) -> Result<Head<H::Label>, Error> {
        self.check_lengths(length, length)?;
        let digest = self.derive(known, &mut Labelling::default(), self.scheme.digest_vertex(length))?;
        Ok(Head { length, digest })
    }

    /// Checks that `1 <= shorter <= longer <= max_length`. To check one length, pass it twice.
    fn check_lengths(&self, shorter: u64, longer: u64) -> Result<(), Error> {
        if shorter == 0 || shorter > longer {
            return Err(Error::Lengths);
        }
        let limit = self.scheme.max_length();
        if longer > limit {
            return Err(Error::TooLong(limit));
        }
        Ok(())
    }

    /// The labels of `wanted`, looked up or computed.
    fn gather(&self, known: &Labelling<H::Label>, wanted: Vertices) -> Result<Vec<H::Label>, Error> {
        let mut derived = Labelling::default();
        wanted.into_iter().map(|vertex| self.derive(known, &mut derived, vertex)).collect()
    }

    /// Looks up or computes the label of `goal`. Every label computed on the way is added to `derived`.
    ///
    /// A label is the hash of the labels of the vertex's *out-neighbours*, to which its edges lead. A vertex waits on
    /// a stack until those are known; recursion would not do, since a chain can be a million deep. The largest
    /// out-neighbour goes first, which leads straight to an item, so that a missing label is found out quickly.
    fn derive(
        &self,
        known: &Labelling<H::Label>,
        derived: &mut Labelling<H::Label>,
        goal: Vertex,
    ) -> Result<H::Label, Error> {
        let mut stack = vec![goal];
        while let Some(&vertex) = stack.last() {
            let look_up = |vertex| known.get(vertex).or_else(|| derived.get(vertex));
            if let Some(label) = look_up(vertex) {
                stack.pop();
                if stack.is_empty() {
                    return Ok(label.clone());
                }
            } else if vertex.is_item() {
                // An item's label cannot be computed from others.
                break;
            } else {
                let neighbours = self.scheme.out_neighbours(vertex);
                let labels: Option<Vec<_>> =
                    neighbours.iter().map(|&next| Some((next, look_up(next)?.clone()))).collect();
                match labels {
                    Some(labels) => derived.insert(vertex, self.rules.vertex(vertex, &labels)),
                    None => stack.extend(neighbours.into_iter().filter(|&next| look_up(next).is_none())),
                }
            }
        }
        Err(Error::Undetermined(goal))
    }
}
