//! Appending from the digest pool alone.

use super::{Engine, Error, Head, Labelling};
use crate::{HashRules, Scheme, Vertex};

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

    /// What it holds.
    pub fn labels(&self) -> &Labelling<L> {
        &self.labels
    }
}

impl<S: Scheme, H: HashRules> Engine<S, H> {
    /// The digest pool at `length`, from any labels that determine it, such as a stored pool's.
    pub fn pool(&self, known: &Labelling<H::Label>, length: u64) -> Result<DigestPool<H::Label>, Error> {
        self.check_lengths(length, length)?;
        let vertices = self.scheme.digest_pool(length);
        Ok(DigestPool { length, labels: Labelling::place(vertices.clone(), &self.gather(known, vertices)?)? })
    }

    /// Appends an item, and returns the new head. `created` is shown each new vertex with its label:
    /// keep those from which you want to make certificates.
    pub fn append(
        &self,
        pool: &mut DigestPool<H::Label>,
        item: &[u8],
        created: impl FnMut(Vertex, &H::Label),
    ) -> Result<Head<H::Label>, Error> {
        self.append_label(pool, self.rules.item(item), created)
    }

    /// As [`append`](Self::append), for an item that is hashed already.
    pub fn append_label(
        &self,
        pool: &mut DigestPool<H::Label>,
        item: H::Label,
        mut created: impl FnMut(Vertex, &H::Label),
    ) -> Result<Head<H::Label>, Error> {
        let length = pool.length + 1;
        self.check_lengths(length, length)?;
        let mut new: Labelling<_> = [(Vertex::item(length), item)].into_iter().collect();
        let digest = self.derive(&pool.labels, &mut new, self.scheme.digest_vertex(length))?;
        let kept = self.scheme.digest_pool(length).into_iter();
        let labels = kept
            .map(|vertex| Ok((vertex, self.derive(&pool.labels, &mut new, vertex)?)))
            .collect::<Result<_, _>>()?;
        new.iter().for_each(|(vertex, label)| created(vertex, label));
        *pool = DigestPool { length, labels };
        Ok(Head { length, digest })
    }

    /// The head of a whole log, which must have an item.
    pub fn digest(&self, items: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<Head<H::Label>, Error> {
        let (mut pool, mut head) = (DigestPool::default(), None);
        for item in items {
            head = Some(self.append(&mut pool, item.as_ref(), |_, _| ())?);
        }
        head.ok_or(Error::Lengths)
    }
}
