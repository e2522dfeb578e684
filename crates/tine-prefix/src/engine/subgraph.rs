//! Subgraph proofs, and the identifiers and happened-before certificates that are made of them.
//! A *subgraph proof* shows which labels some vertices, its *targets*, have under a digest. An item's *identifier* is
//! the subgraph proof of that item, in the log that ends with it.

use super::{Engine, Error, Head, Labelling};
use crate::{HashRules, Scheme, Vertex, Vertices, graph::frontier};

/// Shows that one item was appended before another.
///
/// ```
/// use tine_prefix::{Blake3, DigestPool, Engine, Labelling, schemes::ThreadedTree};
///
/// let engine = Engine::new(ThreadedTree, Blake3);
/// let (mut pool, mut log) = (DigestPool::default(), Labelling::default());
/// for item in ["offer", "noise", "acceptance"] {
///     engine.append(&mut pool, item.as_bytes(), |vertex, label| log.insert(vertex, *label))?;
/// }
/// let (head, certificate) = (engine.head(&log, 3)?, engine.happened_before(&log, 1, 3)?);
/// engine.verify_happened_before((1, b"offer"), (&head, b"acceptance"), &certificate)?;
/// # Ok::<(), tine_prefix::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HappenedBefore<L> {
    /// The identifier of the earlier item.
    pub earlier: Vec<L>,
    /// The identifier of the later.
    pub later: Vec<L>,
    /// The prefix certificate between their lengths.
    pub certificate: Vec<L>,
}

impl<S: Scheme, H: HashRules> Engine<S, H> {
    /// The vertices whose labels make up the subgraph proof of `targets` in the log of `length` items. The verifier
    /// recomputes the paths from the digest down to just above each target, so it needs the vertices that hang off
    /// those paths. If no target lies below the digest, the proof is just the digest.
    pub fn subgraph_vertices(&self, length: u64, targets: &[Vertex]) -> Result<Vertices, Error> {
        self.check_lengths(length, length)?;
        let root = self.scheme.digest_vertex(length);
        let mut paths = Vertices::new();
        for &target in targets {
            let mut path = self.scheme.path(root, target);
            path.pop().ok_or(Error::Unreachable(target))?;
            paths.extend(path);
        }
        Ok(if paths.is_empty() { [root].into() } else { frontier(&self.scheme, &paths) })
    }

    /// The subgraph proof of `targets` for the digest of `length`.
    pub fn prove_subgraph(
        &self,
        known: &Labelling<H::Label>,
        length: u64,
        targets: &[Vertex],
    ) -> Result<Vec<H::Label>, Error> {
        self.gather(known, self.subgraph_vertices(length, targets)?)
    }

    /// Checks a subgraph proof, and gives the labels that `targets` have in `log`.
    pub fn verify_subgraph(
        &self,
        log: &Head<H::Label>,
        targets: &[Vertex],
        proof: &[H::Label],
    ) -> Result<Vec<H::Label>, Error> {
        let known = Labelling::place(self.subgraph_vertices(log.length, targets)?, proof)?;
        let mut derived = Labelling::default();
        if self.derive(&known, &mut derived, self.scheme.digest_vertex(log.length))? != log.digest {
            return Err(Error::Mismatch);
        }
        targets.iter().map(|&target| self.derive(&known, &mut derived, target)).collect()
    }

    /// The identifier of item `n`: the subgraph proof that ties it to the digest of length `n`.
    pub fn identifier(&self, known: &Labelling<H::Label>, n: u64) -> Result<Vec<H::Label>, Error> {
        self.prove_subgraph(known, n, &[Vertex::item(n)])
    }

    /// Checks that `identifier` has `item` as item `n`, and returns the head of the log that ends there.
    pub fn identify(&self, n: u64, item: &[u8], identifier: &[H::Label]) -> Result<Head<H::Label>, Error> {
        let known = Labelling::place(self.subgraph_vertices(n, &[Vertex::item(n)])?, identifier)?;
        if known.get(Vertex::item(n)) != Some(&self.rules.item(item)) {
            return Err(Error::Contradicted);
        }
        self.head(&known, n)
    }

    /// The certificate that item `earlier` was appended before item `later`.
    pub fn happened_before(
        &self,
        known: &Labelling<H::Label>,
        earlier: u64,
        later: u64,
    ) -> Result<HappenedBefore<H::Label>, Error> {
        self.check_lengths(earlier, later.saturating_sub(1))?;
        let certificate = self.certify(known, earlier, later)?;
        Ok(HappenedBefore {
            earlier: self.identifier(known, earlier)?,
            later: self.identifier(known, later)?,
            certificate,
        })
    }

    /// Checks that `earlier` is item `number` of `log`, and came before `later`, which is the last item. Each item's
    /// identifier gives the head of the log that ends with it. The later head must be `log`, and the earlier a prefix
    /// of it.
    pub fn verify_happened_before(
        &self,
        (number, earlier): (u64, &[u8]),
        (log, later): (&Head<H::Label>, &[u8]),
        proof: &HappenedBefore<H::Label>,
    ) -> Result<(), Error> {
        self.check_lengths(number, log.length.saturating_sub(1))?;
        if self.identify(log.length, later, &proof.later)? != *log {
            return Err(Error::Mismatch);
        }
        self.verify(&self.identify(number, earlier, &proof.earlier)?, log, &proof.certificate)
    }
}
