//! What signed heads prove when they are put side by side.

use tine_feed::{
    ForkProof, Head, Relation, relate,
    tree::{Checkpoint, Labels, Outline, PrefixCertificate, ProofError},
};
use tine_proto::Reply;

use crate::Offence;

/// How two heads of one feed stand to each other.
pub(crate) enum Comparison {
    /// One is a prefix of the other.
    OneHistory,
    Fork(ForkProof),
    /// The labels do not tell.
    Unknown,
}

/// Compares two heads by `labels` of the longer one. Heads of one length need none.
///
/// The labels need not be trusted: wrong ones do not open the head, and so tell nothing.
pub(crate) fn compare(first: Head, second: Head, labels: &impl Labels) -> Comparison {
    let (shorter, longer) = if first.length() <= second.length() { (first, second) } else { (second, first) };
    let certificate = PrefixCertificate::gather(labels, shorter.length(), longer.length());
    match certificate.map(|certificate| relate(Some(&shorter), &longer, &certificate)) {
        Some(Ok(Relation::Fork(proof))) => Comparison::Fork(proof),
        Some(Ok(Relation::Same | Relation::Extends(_))) => Comparison::OneHistory,
        Some(Err(_)) | None => Comparison::Unknown,
    }
}

/// The proof from the first of `others` that `labels` show to conflict with `head`.
pub(crate) fn find_conflict(
    head: Head,
    others: impl IntoIterator<Item = Head>,
    labels: &impl Labels,
) -> Option<ForkProof> {
    others.into_iter().find_map(|other| match compare(head, other, labels) {
        Comparison::Fork(proof) => Some(proof),
        Comparison::OneHistory | Comparison::Unknown => None,
    })
}

pub(crate) fn require_outline_of(outline: &Outline, head: Checkpoint) -> Result<(), Offence> {
    if outline.pool().checkpoint() == head { Ok(()) } else { Err(Offence::Certificate(ProofError::Mismatch)) }
}

/// The outline of `head` that a peer was asked for, unless it has declined.
pub(crate) fn outline_in(reply: Reply, head: Checkpoint) -> Result<Option<Outline>, Offence> {
    match reply {
        Reply::Unavailable(_) => Ok(None),
        Reply::Outline(outline) => require_outline_of(&outline, head).map(|()| Some(outline)),
        _ => Err(Offence::Unasked),
    }
}
