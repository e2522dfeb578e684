//! Showing that one log is a prefix of another.
//! To *open* a certificate is to check it against the longer log, and compute from it the digest of the shorter.

use super::{Checkpoint, Label, Labels, Outline, ProofError};

/// The labels of `cover(0..s)` and `cover(s..t)`, or none if `s == t`. Given the digest at `t`, it
/// reveals the one digest at `s` that can precede it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PrefixCertificate(pub Vec<Label>);

impl PrefixCertificate {
    /// The certificate from length `from` to length `to`, if `source` knows its labels.
    pub fn gather(source: &impl Labels, from: u64, to: u64) -> Option<Self> {
        if from > to {
            return None;
        }
        if from == to {
            return Some(Self::default());
        }
        Outline::gather(source, &[from], to).map(|outline| Self(outline.labels()))
    }

    /// The checkpoint that the log `to` had at length `from`.
    ///
    /// An error means that the certificate is bad. If the result differs from the checkpoint that
    /// somebody claims for `from`, their log is not a prefix of `to`.
    pub fn open(&self, from: u64, to: Checkpoint) -> Result<Checkpoint, ProofError> {
        // Between equal lengths there is nothing to prove, so the certificate must be empty.
        if from == to.length {
            return match self.0.len() {
                0 => Ok(to),
                found => Err(ProofError::LabelCount { expected: 0, found }),
            };
        }
        let pool = self.outline(from, to)?.pool_at(from).ok_or(ProofError::Lengths)?;
        Ok(pool.checkpoint())
    }

    /// Checks the certificate, and returns it as an outline of `to`, which must be longer than `from`.
    pub fn outline(&self, from: u64, to: Checkpoint) -> Result<Outline, ProofError> {
        if from >= to.length {
            return Err(ProofError::Lengths);
        }
        let outline = Outline::from_labels(&[from], to.length, &self.0)?;
        if outline.pool().checkpoint() != to {
            return Err(ProofError::Mismatch);
        }
        Ok(outline)
    }
}
