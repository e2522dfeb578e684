//! What a scheme is: a graph, and some sets of its vertices.
//! The log's items are the *sinks*, which have no edges. The label of any other vertex is the hash of the labels of
//! its *out-neighbours*, to which its edges lead.

use std::collections::BTreeSet;

/// A vertex of any scheme's graph. Every edge leads to a smaller vertex.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Vertex {
    last: u64,
    kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Kind {
    Item,
    Inner(u8),
    Cap(u8),
}

impl Vertex {
    /// The sink for item `n`.
    pub fn item(n: u64) -> Self {
        Self { last: n, kind: Kind::Item }
    }

    /// A vertex that item `n` completes, and on which later ones build.
    pub fn inner(n: u64, level: u8) -> Self {
        Self { last: n, kind: Kind::Inner(level) }
    }

    /// A vertex that only serves the digest of length `n`.
    pub fn cap(n: u64, level: u8) -> Self {
        Self { last: n, kind: Kind::Cap(level) }
    }

    /// The last item that the vertex reaches, and so the length at which its label can first be known.
    pub fn last(self) -> u64 {
        self.last
    }

    /// Its level; 0 for an item.
    pub fn level(self) -> u8 {
        match self.kind {
            Kind::Item => 0,
            Kind::Inner(level) | Kind::Cap(level) => level,
        }
    }

    /// Whether the vertex is an item, and so a sink of the graph.
    pub fn is_item(self) -> bool {
        self.kind == Kind::Item
    }

    /// Whether the vertex is a [cap](Self::cap), which serves only one digest.
    pub fn is_cap(self) -> bool {
        matches!(self.kind, Kind::Cap(_))
    }
}

/// A set of vertices. Certificates list their labels in its order.
pub type Vertices = BTreeSet<Vertex>;

/// A prefix authentication scheme, as a graph.
///
/// The [`Engine`](crate::Engine) calls these only with lengths from 1 to
/// [`max_length`](Self::max_length), and with vertices that the scheme itself has given.
pub trait Scheme {
    /// The scheme's name.
    fn name(&self) -> &'static str;

    /// The vertices whose labels are hashed into the label of `vertex`, smallest first. `vertex` is never an item.
    fn out_neighbours(&self, vertex: Vertex) -> Vec<Vertex>;

    /// The vertex whose label is the digest of the first `n` items.
    fn digest_vertex(&self, n: u64) -> Vertex;

    /// The vertices that a node keeps for length `n`. The pools of two lengths give the certificate between them.
    fn certificate_pool(&self, n: u64) -> Vertices;

    /// The vertices that are needed to append to a log of `n` items.
    fn digest_pool(&self, n: u64) -> Vertices;

    /// Vertices that determine the digest of `n`, and that every longer log reaches.
    fn commit_set(&self, n: u64) -> Vertices {
        [self.digest_vertex(n)].into()
    }

    /// The vertices that a verifier recomputes to check that length `s` is a prefix of length `t`. They are the paths
    /// from the digest of `t` to each vertex in the [commit set](Self::commit_set) of `s`, without their ends: the
    /// certificate gives the labels of those.
    fn certificate_paths(&self, s: u64, t: u64) -> Vertices {
        let mut vertices = Vertices::new();
        for end in self.commit_set(s) {
            let path = self.path(self.digest_vertex(t), end);
            vertices.extend(path.into_iter().filter(|&vertex| vertex != end));
        }
        vertices
    }

    /// A shortest path, with both of its ends, or nothing if there is none.
    ///
    /// Edges lead to smaller vertices. By default, each step goes to the smallest out-neighbour that is not below
    /// `to`. That needs no search, and is shortest in every graph of this crate.
    fn path(&self, from: Vertex, to: Vertex) -> Vec<Vertex> {
        let step = |&at: &Vertex| {
            if at <= to || at.is_item() {
                return None;
            }
            self.out_neighbours(at).into_iter().find(|&next| next >= to)
        };
        let path: Vec<Vertex> = std::iter::successors(Some(from), step).collect();
        if path.last() == Some(&to) { path } else { Vec::new() }
    }

    /// The greatest length that the engine takes.
    fn max_length(&self) -> u64 {
        1 << 62
    }
}

impl<S: Scheme + ?Sized> Scheme for &S {
    fn name(&self) -> &'static str {
        (**self).name()
    }
    fn out_neighbours(&self, vertex: Vertex) -> Vec<Vertex> {
        (**self).out_neighbours(vertex)
    }
    fn digest_vertex(&self, n: u64) -> Vertex {
        (**self).digest_vertex(n)
    }
    fn certificate_pool(&self, n: u64) -> Vertices {
        (**self).certificate_pool(n)
    }
    fn digest_pool(&self, n: u64) -> Vertices {
        (**self).digest_pool(n)
    }
    fn commit_set(&self, n: u64) -> Vertices {
        (**self).commit_set(n)
    }
    fn certificate_paths(&self, s: u64, t: u64) -> Vertices {
        (**self).certificate_paths(s, t)
    }
    fn path(&self, from: Vertex, to: Vertex) -> Vec<Vertex> {
        (**self).path(from, to)
    }
    fn max_length(&self) -> u64 {
        (**self).max_length()
    }
}

/// The vertices whose labels determine all of `inside`: the items in it, and the vertices outside it to which it
/// has an edge.
pub(crate) fn frontier(scheme: &impl Scheme, inside: &Vertices) -> Vertices {
    let around =
        |&vertex: &Vertex| if vertex.is_item() { vec![vertex] } else { scheme.out_neighbours(vertex) };
    inside.iter().flat_map(around).filter(|vertex| vertex.is_item() || !inside.contains(vertex)).collect()
}
