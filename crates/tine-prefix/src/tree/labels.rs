//! Places to look up labels.

use std::collections::BTreeMap;

use super::{Label, ProofError, Vertex};

/// A subtree with its label.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tile {
    /// Where the subtree lies.
    pub vertex: Vertex,
    /// The subtree's hash.
    pub label: Label,
}

/// A tree, or the part of one that somebody knows.
pub trait Labels {
    /// The label of `vertex`, if it is known or can be computed from known labels.
    fn label(&self, vertex: Vertex) -> Option<Label>;

    /// The label of `vertex`, computed from its children.
    fn label_from_children(&self, vertex: Vertex) -> Option<Label> {
        let [left, right] = vertex.children()?;
        Some(Label::parent(self.label(left)?, self.label(right)?))
    }
}

impl<T: Labels + ?Sized> Labels for &T {
    fn label(&self, vertex: Vertex) -> Option<Label> {
        (**self).label(vertex)
    }
}

/// What two sources know together. Where both know a label, the first is believed.
#[derive(Clone, Copy, Debug)]
pub struct Union<A, B>(pub A, pub B);

impl<A: Labels, B: Labels> Labels for Union<A, B> {
    fn label(&self, vertex: Vertex) -> Option<Label> {
        self.0.label(vertex).or_else(|| self.1.label(vertex)).or_else(|| self.label_from_children(vertex))
    }
}

/// Any set of labels, in memory.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tiles(BTreeMap<Vertex, Label>);

impl Tiles {
    /// Adds a label, replacing any other for that vertex.
    pub fn insert(&mut self, tile: Tile) {
        self.0.insert(tile.vertex, tile.label);
    }
}

impl FromIterator<Tile> for Tiles {
    fn from_iter<I: IntoIterator<Item = Tile>>(tiles: I) -> Self {
        Self(tiles.into_iter().map(|tile| (tile.vertex, tile.label)).collect())
    }
}

impl Labels for Tiles {
    fn label(&self, vertex: Vertex) -> Option<Label> {
        self.0.get(&vertex).copied().or_else(|| self.label_from_children(vertex))
    }
}

/// Looks up every one of `vertices`.
pub(super) fn gather(source: &impl Labels, vertices: impl IntoIterator<Item = Vertex>) -> Option<Vec<Tile>> {
    vertices.into_iter().map(|vertex| Some(Tile { vertex, label: source.label(vertex)? })).collect()
}

/// Pairs the labels of a proof with the vertices that they stand for.
pub(super) fn place(vertices: Vec<Vertex>, labels: &[Label]) -> Result<Vec<Tile>, ProofError> {
    if vertices.len() != labels.len() {
        return Err(ProofError::LabelCount { expected: vertices.len(), found: labels.len() });
    }
    Ok(vertices.into_iter().zip(labels).map(|(vertex, &label)| Tile { vertex, label }).collect())
}
