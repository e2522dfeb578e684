//! How vertices get their labels.

use crate::{
    Vertex,
    tree::{Digest, Label},
};

/// A hash function, and the way that a format feeds it.
pub trait HashRules {
    /// A hash, and anything else that the format keeps for a vertex.
    type Label: Clone + Eq;

    /// The label of an item.
    fn item(&self, item: &[u8]) -> Self::Label;

    /// The label of any other vertex, from those of its out-neighbours, smallest first.
    fn vertex(&self, vertex: Vertex, out_neighbours: &[(Vertex, Self::Label)]) -> Self::Label;
}

/// Rules for any scheme. A vertex's place is hashed into its label, so a digest commits to its length.
#[derive(Clone, Copy, Debug, Default)]
pub struct Blake3;

impl HashRules for Blake3 {
    type Label = Label;

    fn item(&self, item: &[u8]) -> Label {
        Label(blake3::Hasher::new().update(&[0]).update(item).finalize().into())
    }

    fn vertex(&self, vertex: Vertex, out_neighbours: &[(Vertex, Label)]) -> Label {
        let mut hasher = blake3::Hasher::new();
        hasher.update(&[1 + u8::from(vertex.is_cap()), vertex.level()]).update(&vertex.last().to_be_bytes());
        for (_, label) in out_neighbours {
            hasher.update(&label.0);
        }
        Label(hasher.finalize().into())
    }
}

/// The rules of tine's feeds, for [`Hypercore`](crate::schemes::Hypercore). They give the same bytes as [`tree`](crate::tree).
#[derive(Clone, Copy, Debug, Default)]
pub struct FeedRules;

impl HashRules for FeedRules {
    type Label = Label;

    fn item(&self, item: &[u8]) -> Label {
        Label::leaf(item)
    }

    fn vertex(&self, vertex: Vertex, out_neighbours: &[(Vertex, Label)]) -> Label {
        match *out_neighbours {
            [(_, left), (_, right)] if !vertex.is_cap() => Label::parent(left, right),
            _ => Label(Digest::of(vertex.last(), out_neighbours.iter().map(|&(_, label)| label)).0),
        }
    }
}
