//! The proofs of certificate transparency (RFC 6962), to and from those of
//! [`TransparencyLog`]. They have the same labels, nearest the leaf first,
//! and leave out the one that the verifier has.

use crate::{Blake3, Engine, Error, Head, Scheme, Vertex, schemes::TransparencyLog};

/// A prefix certificate from `s` to `t`, as a consistency proof.
pub fn to_consistency_proof<L: Clone>(s: u64, t: u64, certificate: &[L]) -> Result<Vec<L>, Error> {
    Layout::of_consistency(s, t)?.export(certificate)
}

/// A consistency proof from `old` to the length `t`, as a prefix certificate.
pub fn from_consistency_proof<L: Clone>(old: &Head<L>, t: u64, proof: &[L]) -> Result<Vec<L>, Error> {
    Layout::of_consistency(old.length, t)?.import(proof, &old.digest)
}

/// The subgraph proof of item `n`, counting from 1, as an inclusion proof.
pub fn to_inclusion_proof<L: Clone>(n: u64, length: u64, proof: &[L]) -> Result<Vec<L>, Error> {
    Layout::of_inclusion(n, length)?.export(proof)
}

/// The inclusion proof of item `n`, which has the label `leaf`, as a subgraph proof.
pub fn from_inclusion_proof<L: Clone>(n: u64, length: u64, leaf: &L, proof: &[L]) -> Result<Vec<L>, Error> {
    Layout::of_inclusion(n, length)?.import(proof, leaf)
}

/// The vertices of one proof, in our order and in the RFC's.
struct Layout {
    ours: Vec<Vertex>,
    theirs: Vec<Vertex>,
}

impl Layout {
    /// The layout of a consistency proof from length `s` to `t`. The RFC lists the smallest complete subtree of the
    /// old log, and then the siblings on the way from there up to the new root.
    fn of_consistency(s: u64, t: u64) -> Result<Self, Error> {
        let ours: Vec<Vertex> =
            Engine::new(TransparencyLog, Blake3).certificate_vertices(s, t)?.into_iter().collect();
        let mut theirs = Vec::new();
        if s < t
            && let Some(smallest_tree) = TransparencyLog.commit_set(s).pop_last()
        {
            // If `s` is a power of two, this tree is the whole old log, whose digest the verifier has.
            if !s.is_power_of_two() {
                theirs.push(smallest_tree);
            }
            theirs.extend(siblings(t, smallest_tree));
        }
        Ok(Self { ours, theirs })
    }

    fn of_inclusion(n: u64, length: u64) -> Result<Self, Error> {
        let ours = Engine::new(TransparencyLog, Blake3).subgraph_vertices(length, &[Vertex::item(n)])?;
        Ok(Self { ours: ours.into_iter().collect(), theirs: siblings(length, Vertex::item(n)) })
    }

    fn export<L: Clone>(&self, labels: &[L]) -> Result<Vec<L>, Error> {
        reorder(&self.ours, &self.theirs, labels, None)
    }

    fn import<L: Clone>(&self, labels: &[L], omitted: &L) -> Result<Vec<L>, Error> {
        reorder(&self.theirs, &self.ours, labels, Some(omitted))
    }
}

/// The sibling of each vertex on the path from `vertex` up to the root.
fn siblings(length: u64, vertex: Vertex) -> Vec<Vertex> {
    let path = TransparencyLog.path(TransparencyLog.digest_vertex(length), vertex);
    let other_child =
        |edge: &[Vertex]| TransparencyLog.out_neighbours(edge[0]).into_iter().find(|&child| child != edge[1]);
    path.windows(2).rev().filter_map(other_child).collect()
}

/// Takes one label for each vertex of `from`, and returns one for each vertex of `to`. A vertex that `from` lacks
/// gets `omitted`: the label that the RFC leaves out because the verifier has it.
fn reorder<L: Clone>(
    from: &[Vertex],
    to: &[Vertex],
    labels: &[L],
    omitted: Option<&L>,
) -> Result<Vec<L>, Error> {
    if labels.len() != from.len() {
        return Err(Error::LabelCount { expected: from.len(), found: labels.len() });
    }
    let label = |vertex: &Vertex| {
        let given = from.iter().position(|known| known == vertex).map(|position| &labels[position]);
        given.or(omitted).cloned().ok_or(Error::Undetermined(*vertex))
    };
    to.iter().map(label).collect()
}
