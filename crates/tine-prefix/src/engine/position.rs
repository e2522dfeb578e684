//! Positional certificates: the labels kept for one length, so that those of two lengths give the prefix certificate
//! between them.

use super::{Engine, Error, Labelling};
use crate::{HashRules, Scheme, Vertices, graph::frontier};

/// The labels around one length's certificate pool.
///
/// A pool reaches past its own length, in a binary tree to the next power of two. Until the log has grown that far
/// the certificate is *partial*, and serves only up to the length that the log had when it was made.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Position<L> {
    length: u64,
    as_of: u64,
    complete_at: u64,
    labels: Labelling<L>,
}

impl<L> Position<L> {
    /// The length that this certificate is for.
    pub fn length(&self) -> u64 {
        self.length
    }

    /// The length that the log had when the certificate was made.
    pub fn as_of(&self) -> u64 {
        self.as_of
    }

    /// The length that the log must reach for the certificate to be complete.
    pub fn complete_at(&self) -> u64 {
        self.complete_at
    }

    /// Whether the certificate serves for a log of any length.
    pub fn is_complete(&self) -> bool {
        self.as_of >= self.complete_at
    }

    /// The labels, from which [`Engine::position`] can rebuild the certificate.
    pub fn labels(&self) -> &Labelling<L> {
        &self.labels
    }
}

impl<S: Scheme, H: HashRules> Engine<S, H> {
    /// The vertices whose labels are the complete positional certificate of `length`.
    pub fn position_vertices(&self, length: u64) -> Result<Vertices, Error> {
        self.check_lengths(length, length)?;
        Ok(frontier(&self.scheme, &self.scheme.certificate_pool(length)))
    }

    /// The positional certificate of `length`, in a log that has grown to `as_of` items. The complete certificate may
    /// have vertices that cover later items. Those are left out, and `complete_at` says when all will exist.
    pub fn position(
        &self,
        known: &Labelling<H::Label>,
        length: u64,
        as_of: u64,
    ) -> Result<Position<H::Label>, Error> {
        self.check_lengths(length, as_of)?;
        let mut vertices = self.position_vertices(length)?;
        let complete_at = vertices.last().map_or(length, |vertex| vertex.last());
        vertices.retain(|vertex| vertex.last() <= as_of);
        let labels = Labelling::place(vertices.clone(), &self.gather(known, vertices)?)?;
        Ok(Position { length, as_of, complete_at, labels })
    }

    /// The prefix certificate between two lengths, from the labels of their positional certificates. Labels can be
    /// missing only if `earlier` is incomplete, and was made before the log reached the length of `later`.
    pub fn certify_positions(
        &self,
        earlier: &Position<H::Label>,
        later: &Position<H::Label>,
    ) -> Result<Vec<H::Label>, Error> {
        let all_labels =
            earlier.labels.iter().chain(later.labels.iter()).map(|(vertex, label)| (vertex, label.clone()));
        self.certify(&all_labels.collect(), earlier.length, later.length)
    }
}
