use super::chain::{link, pool_through};
use crate::{Scheme, Vertex, Vertices};

/// The skip list linking scheme of Meyer's "Better Prefix Authentication": certificates no larger
/// than a tree's, on a graph of linear size.
///
/// With base `b`, item `x` has a tower of vertices `(x, k)`, one for each `b^k` that divides it. Each
/// points down its tower, and to the top of the tower `b^k` back.
#[derive(Clone, Copy, Debug)]
pub struct Slls {
    base: u64,
}

impl Slls {
    /// Base 2.
    pub const BINARY: Self = Self { base: 2 };
    /// Base 3, which gives the smallest certificates in the long run.
    pub const TERNARY: Self = Self { base: 3 };

    fn powers(self) -> impl Iterator<Item = u64> {
        std::iter::successors(Some(1u64), move |power| power.checked_mul(self.base))
    }

    /// The top of the tower of item `x`.
    fn top(self, x: u64) -> Vertex {
        let level = self.powers().skip(1).take_while(|&power| x.is_multiple_of(power)).count();
        Vertex::inner(x, level as u8)
    }
}

impl Scheme for Slls {
    fn name(&self) -> &'static str {
        if self.base == 2 { "slls2" } else { "slls3" }
    }

    /// Item `x` has a *tower* of vertices, one for each power of the base that divides `x`; that power is the
    /// vertex's *stride*. A vertex points to the top of the tower one stride back, and down its own tower, or from
    /// the lowest level to the item.
    fn out_neighbours(&self, vertex: Vertex) -> Vec<Vertex> {
        let x = vertex.last();
        let stride = self.base.pow(vertex.level().into());
        // The top of a power of the base has nothing a stride back, and points to the power before it.
        let back = if x > stride { x - stride } else { x / self.base };
        let down = vertex.level().checked_sub(1).map_or(Vertex::item(x), |level| Vertex::inner(x, level));
        if back > 0 { vec![self.top(back), down] } else { vec![down] }
    }

    fn digest_vertex(&self, n: u64) -> Vertex {
        link(n)
    }

    fn certificate_pool(&self, n: u64) -> Vertices {
        let next_power = self.powers().find(|&power| power >= n).unwrap_or(n);
        pool_through(self, self.top(next_power), n)
    }

    /// The tops of the towers to which later vertices point: those of the latest multiple of each power of the base,
    /// and of the greatest power itself.
    fn digest_pool(&self, n: u64) -> Vertices {
        let multiples = self.powers().take_while(|&power| power <= n).map(|power| n - n % power);
        multiples.chain([self.base.pow(n.ilog(self.base))]).map(|x| self.top(x)).collect()
    }
}
