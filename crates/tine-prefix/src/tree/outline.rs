//! A log in outline: detailed at a few lengths, and summarised between them.
//! An outline is a row of *tiles*: complete subtrees, each with its label. An *edge* is a length at which a tile
//! starts or ends, and a *cut* is a length at which the caller wants an edge.

use super::{
    DigestPool, Label, Labels, MAX_LENGTH, ProofError, Tile, Vertex,
    labels::{gather, place},
    pool::Forest,
    vertex::tiling,
};

/// Labelled subtrees that tile a whole log. They give all labels above them, and so the digest at
/// each *edge*: a length at which one of the subtrees ends.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Outline {
    tiles: Vec<Tile>,
}

impl Outline {
    /// The smallest outline of the first `length` entries that has an edge at each of `cuts`.
    pub fn gather(source: &impl Labels, cuts: &[u64], length: u64) -> Option<Self> {
        let tiles = gather(source, tiling(cuts, length))?;
        if length <= MAX_LENGTH { Some(Self { tiles }) } else { None }
    }

    /// An outline of the first `length` entries, with an edge at each of `cuts` for which `source` has the labels.
    /// Unlike [`gather`](Self::gather), it skips the other cuts instead of failing.
    pub fn gather_known(
        source: &impl Labels,
        cuts: impl IntoIterator<Item = u64>,
        length: u64,
    ) -> Option<Self> {
        let possible_cuts: Vec<u64> =
            cuts.into_iter().filter(|&cut| Self::gather(source, &[cut], length).is_some()).collect();
        Self::gather(source, &possible_cuts, length)
    }

    /// Rebuilds what [`gather`](Self::gather) gave, from its labels alone.
    pub fn from_labels(cuts: &[u64], length: u64, labels: &[Label]) -> Result<Self, ProofError> {
        if length > MAX_LENGTH {
            return Err(ProofError::Lengths);
        }
        Ok(Self { tiles: place(tiling(cuts, length), labels)? })
    }

    /// Rebuilds an outline from the height and label of each subtree, left to right. Each starts where the one before
    /// ends. Fails if that is not a multiple of its size, or if the log gets too long.
    pub fn from_heights(subtrees: impl IntoIterator<Item = (u8, Label)>) -> Result<Self, ProofError> {
        let mut outline = Self::default();
        for (height, label) in subtrees {
            let start = outline.length();
            let vertex = Vertex::above(start, height).filter(|vertex| vertex.start() == start);
            outline.tiles.push(Tile { vertex: vertex.ok_or(ProofError::Lengths)?, label });
        }
        Ok(outline)
    }

    /// The number of entries in the log.
    pub fn length(&self) -> u64 {
        self.tiles.last().map_or(0, |tile| tile.vertex.end())
    }

    /// Its subtrees, left to right.
    pub fn tiles(&self) -> &[Tile] {
        &self.tiles
    }

    /// The lengths at which the outline gives a digest, in order.
    pub fn edges(&self) -> impl Iterator<Item = u64> {
        self.tiles.iter().map(|tile| tile.vertex.end())
    }

    /// The labels of its subtrees, left to right.
    pub fn labels(&self) -> Vec<Label> {
        self.tiles.iter().map(|tile| tile.label).collect()
    }

    /// Its subtrees and every subtree above them.
    pub fn closure(&self) -> Vec<Tile> {
        let mut all = Vec::new();
        Forest::of(&self.tiles, |tile| all.push(tile));
        all
    }

    /// The digest pool of the whole log.
    pub fn pool(&self) -> DigestPool {
        DigestPool(Forest::of(&self.tiles, drop))
    }

    /// The digest pool at `length`, if the outline has an edge there.
    pub fn pool_at(&self, length: u64) -> Option<DigestPool> {
        self.between(0, length).map(|tiles| DigestPool(Forest::of(tiles, drop)))
    }

    /// The tiles from `start` to `end`, if the outline has an edge at both.
    fn between(&self, start: u64, end: u64) -> Option<&[Tile]> {
        let tiles_before = |at: u64| match self.tiles.binary_search_by_key(&at, |tile| tile.vertex.start()) {
            Ok(position) => Some(position),
            // No tile starts at the end of the log, but that is an edge too.
            Err(position) => (at == self.length()).then_some(position),
        };
        self.tiles.get(tiles_before(start)?..tiles_before(end)?)
    }
}

impl From<DigestPool> for Outline {
    fn from(pool: DigestPool) -> Self {
        Self { tiles: pool.0.roots }
    }
}

impl Labels for Outline {
    fn label(&self, vertex: Vertex) -> Option<Label> {
        match self.between(vertex.start(), vertex.end())? {
            [tile] => Some(tile.label),
            tiles => Forest::of(tiles, drop).roots.first().map(|tile| tile.label),
        }
    }
}
