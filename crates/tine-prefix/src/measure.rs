//! What a scheme costs, counted on its real graph.

use std::cell::Cell;

use crate::{DigestPool, Engine, Error, HashRules, Head, Scheme, Vertex};

/// The mean and the largest of some counts.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Spread {
    total: usize,
    samples: usize,
    worst: usize,
}

impl Spread {
    /// The mean, which for a cost per item is the amortised cost.
    pub fn mean(&self) -> f64 {
        self.total as f64 / self.samples.max(1) as f64
    }

    /// The largest.
    pub fn worst(&self) -> usize {
        self.worst
    }

    fn add(&mut self, count: usize) {
        self.total += count;
        self.samples += 1;
        self.worst = self.worst.max(count);
    }
}

/// A scheme's costs over the lengths from 1 to some limit. Sizes are in labels.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Costs {
    /// The size of a prefix certificate, over all pairs from a sample of the lengths.
    pub prefix_certificate: Spread,
    /// The labels that are fed to the hash to verify one, over the same pairs.
    pub verification: Spread,
    /// The size of the largest complete positional certificate.
    pub positional_certificate: usize,
    /// The vertices that an item adds, apart from its own sink.
    pub vertices: Spread,
    /// The edges that an item adds.
    pub edges: Spread,
    /// The size of an item's identifier, its own label included.
    pub identifier: Spread,
    /// The size of the digest pool.
    pub digest_pool: Spread,
}

/// Counts what real rules would hash.
#[derive(Default)]
struct Counter {
    vertices: Cell<usize>,
    edges: Cell<usize>,
}

impl HashRules for &Counter {
    type Label = ();

    fn item(&self, _: &[u8]) {}

    fn vertex(&self, _: Vertex, out_neighbours: &[(Vertex, ())]) {
        self.vertices.update(|count| count + 1);
        self.edges.update(|count| count + out_neighbours.len());
    }
}

/// Measures the [`Costs`] of `scheme`. It appends `length` items, and then verifies prefix certificates between a
/// sample of the lengths. In place of a hash it uses a counter of the vertices and edges that would be hashed.
///
/// ```
/// use tine_prefix::{measure, schemes::Hypercore};
///
/// assert_eq!(measure(Hypercore, 1000)?.positional_certificate, 20);
/// # Ok::<(), tine_prefix::Error>(())
/// ```
pub fn measure(scheme: impl Scheme, length: u64) -> Result<Costs, Error> {
    let counter = Counter::default();
    let mut costs = Costs::default();
    let mut pool = DigestPool::default();
    let engine = Engine::new(&scheme, &counter);
    // In some schemes a positional certificate is as long as the log. Measuring all of theirs would be too slow, so
    // take only the last, which is the largest, and sample fewer lengths below.
    let last_positional_size = engine.position_vertices(length)?.len();
    let has_huge_certificates = length > 128 && last_positional_size as u64 >= length;
    costs.positional_certificate = last_positional_size;

    for n in 1..=length {
        engine.append(&mut pool, &[], |_, ()| ())?;
        costs.vertices.add(counter.vertices.take());
        costs.edges.add(counter.edges.take());
        costs.digest_pool.add(pool.labels().iter().len());
        costs.identifier.add(engine.subgraph_vertices(n, &[Vertex::item(n)])?.len());
        if !has_huge_certificates {
            costs.positional_certificate =
                costs.positional_certificate.max(engine.position_vertices(n)?.len());
        }
    }

    let lengths = sample(length, if has_huge_certificates { 8 } else { 128 });
    for (position, &longer) in lengths.iter().enumerate() {
        for &shorter in &lengths[..position] {
            let certificate = vec![(); engine.certificate_vertices(shorter, longer)?.len()];
            engine.verify(
                &Head { length: shorter, digest: () },
                &Head { length: longer, digest: () },
                &certificate,
            )?;
            costs.prefix_certificate.add(certificate.len());
            costs.verification.add(counter.edges.take());
        }
    }
    Ok(costs)
}

/// About `count` of the lengths from 1 to `length`, in order, or all if there are no more than that. It takes the
/// first and the last two, and spreads the others by the golden ratio, which favours no scheme's round numbers.
fn sample(length: u64, count: u64) -> Vec<u64> {
    if length <= count {
        return (1..=length).collect();
    }
    let spread =
        (0..count).map(|step| 1 + ((step as f64 * 0.618_033_988_749_895).fract() * length as f64) as u64);
    spread.chain([length - 1, length]).collect::<std::collections::BTreeSet<u64>>().into_iter().collect()
}
