//! Appending from the digest pool alone.

use super::{Engine, Error, Head, Labelling};
use crate::{HashRules, Scheme, Vertex};

/// How many items `extend` adds before it computes the next pool. With more, looking up labels gets slower.
const STEP: usize = 32;

/// All that is kept of a log in order to append to it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DigestPool<L> {
    length: u64,
    labels: Labelling<L>,
}

impl<L> Default for DigestPool<L> {
    fn default() -> Self {
        Self { length: 0, labels: Labelling::default() }
    }
}

impl<L> DigestPool<L> {
    /// The number of items.
    pub fn length(&self) -> u64 {
        self.length
    }

    /// The labels in the pool.
    pub fn labels(&self) -> &Labelling<L> {
        &self.labels
    }
}

impl<S: Scheme, H: HashRules> Engine<S, H> {
    /// The digest pool at `length`, from any labels that determine it, such as a stored pool's.
    pub fn pool(&self, known: &Labelling<H::Label>, length: u64) -> Result<DigestPool<H::Label>, Error> {
        self.check_lengths(length, length)?;
        let vertices = self.scheme.digest_pool(length);
        let labels = Labelling::place(vertices.clone(), &self.gather(known, vertices)?)?;
        Ok(DigestPool { length, labels })
    }

    /// Appends an item, and returns the new head. Calls `created` with each new vertex and its label:
    /// keep the labels from which you want to make certificates.
    pub fn append(
        &self,
        pool: &mut DigestPool<H::Label>,
        item: &[u8],
        created: impl FnMut(Vertex, &H::Label),
    ) -> Result<Head<H::Label>, Error> {
        self.append_label(pool, self.rules.item(item), created)
    }

    /// Appends an item that is hashed already, and returns the new head. Replaces `pool` by the pool of the new
    /// length, and calls `created` with each new vertex and its label.
    pub fn append_label(
        &self,
        pool: &mut DigestPool<H::Label>,
        item: H::Label,
        mut created: impl FnMut(Vertex, &H::Label),
    ) -> Result<Head<H::Label>, Error> {
        let length = pool.length + 1;
        self.check_lengths(length, length)?;
        let mut new_labels: Labelling<_> = [(Vertex::item(length), item)].into_iter().collect();
        let digest = self.derive(&pool.labels, &mut new_labels, self.scheme.digest_vertex(length))?;
        let pool_labels = self.next_pool_labels(pool, &mut new_labels, length)?;
        new_labels.iter().for_each(|(vertex, label)| created(vertex, label));
        *pool = DigestPool { length, labels: pool_labels };
        Ok(Head { length, digest })
    }

    /// Appends items that are hashed already, and returns the new head. Fails if there are none. It is faster than
    /// [`append_label`](Self::append_label) for each: it renews the pool only once for each group of items, and
    /// computes only the last digest.
    pub fn extend(
        &self,
        pool: &mut DigestPool<H::Label>,
        items: impl IntoIterator<Item = H::Label>,
    ) -> Result<Head<H::Label>, Error> {
        let mut items = items.into_iter().peekable();
        loop {
            let numbered_items = items.by_ref().take(STEP).zip(pool.length + 1..);
            let mut new_labels: Labelling<_> =
                numbered_items.map(|(item, n)| (Vertex::item(n), item)).collect();
            let length = pool.length + new_labels.iter().len() as u64;
            self.check_lengths(pool.length + 1, length)?;
            let pool_labels = self.next_pool_labels(pool, &mut new_labels, length)?;
            let previous_pool = std::mem::replace(pool, DigestPool { length, labels: pool_labels });
            if items.peek().is_none() {
                // The digest may need labels of the previous pool that the new pool no longer keeps.
                let digest =
                    self.derive(&previous_pool.labels, &mut new_labels, self.scheme.digest_vertex(length))?;
                return Ok(Head { length, digest });
            }
        }
    }

    /// The head of a whole log, which must have an item.
    pub fn digest(&self, items: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<Head<H::Label>, Error> {
        self.extend(&mut DigestPool::default(), items.into_iter().map(|item| self.rules.item(item.as_ref())))
    }

    /// The labels of the digest pool at `length`, from an earlier `pool` and from `new_labels`, which has the items
    /// since then. Adds what it computes to `new_labels`.
    fn next_pool_labels(
        &self,
        pool: &DigestPool<H::Label>,
        new_labels: &mut Labelling<H::Label>,
        length: u64,
    ) -> Result<Labelling<H::Label>, Error> {
        let vertices = self.scheme.digest_pool(length).into_iter();
        vertices.map(|vertex| Ok((vertex, self.derive(&pool.labels, new_labels, vertex)?))).collect()
    }
}
