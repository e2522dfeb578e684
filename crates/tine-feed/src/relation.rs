//! What a prefix certificate says about two heads.

use crate::{
    ForkProof, Head,
    tree::{Checkpoint, Outline, PrefixCertificate, ProofError},
};

/// How a head relates to one that is at least as long.
#[derive(Clone, Debug)]
pub enum Relation {
    /// They are the same head.
    Same,
    /// The longer continues the shorter.
    Extends(Extension),
    /// The author signed two histories.
    Fork(ForkProof),
}

/// A head shown to continue an earlier checkpoint.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Extension {
    base: Checkpoint,
    head: Head,
    outline: Outline,
}

impl Extension {
    /// The checkpoint that the head continues.
    pub fn base(&self) -> Checkpoint {
        self.base
    }

    /// The new head.
    pub fn head(&self) -> Head {
        self.head
    }

    /// The labels that the certificate proved.
    pub fn outline(&self) -> &Outline {
        &self.outline
    }
}

/// Finds out whether `longer` is the same head as `shorter`, continues it, or forks from it. `certificate` is the
/// prefix certificate between their lengths. A `shorter` of `None` stands for the empty feed.
///
/// An error counts against whoever made the certificate, and is no evidence against the author.
pub fn relate(
    shorter: Option<&Head>,
    longer: &Head,
    certificate: &PrefixCertificate,
) -> Result<Relation, ProofError> {
    if shorter.is_some_and(|shorter| shorter.feed() != longer.feed()) {
        return Err(ProofError::Mismatch);
    }
    let base = shorter.map_or_else(Checkpoint::empty, Head::checkpoint);
    // What `longer` had at the length of `shorter`. If that is not `shorter` itself, the author signed both.
    let opened = certificate.open(base.length, longer.checkpoint())?;
    Ok(match shorter {
        Some(shorter) if opened != base => {
            Relation::Fork(ForkProof::from_conflict(*shorter, *longer, certificate.clone(), opened.digest))
        }
        _ if base == longer.checkpoint() => Relation::Same,
        _ => {
            let outline = certificate.outline(base.length, longer.checkpoint())?;
            Relation::Extends(Extension { base, head: *longer, outline })
        }
    })
}
