//! The Merkle tree of a feed: hypercore's graph, labelled with keyed BLAKE3.
//!
//! Every proof here is a *tiling*: cut the log at a few lengths, and give the labels of the
//! largest subtrees that fill each piece. With no cut that is the [`DigestPool`], with one a
//! [`PrefixCertificate`], and with any number an [`Outline`].
//!
//! ```
//! use tine_prefix::tree::{DigestPool, Label, PrefixCertificate, Tiles};
//!
//! let (mut pool, mut tree) = (DigestPool::default(), Tiles::default());
//! let mut checkpoints = Vec::new();
//! for entry in ["a", "b", "c", "d", "e"] {
//!     pool.push(Label::leaf(entry.as_bytes()), |tile| tree.insert(tile));
//!     checkpoints.push(pool.checkpoint());
//! }
//!
//! let certificate = PrefixCertificate::gather(&tree, 3, 5).unwrap();
//! assert_eq!(certificate.open(3, checkpoints[4]), Ok(checkpoints[2]));
//! ```

mod certificate;
mod hash;
mod labels;
mod outline;
mod pool;
mod positional;
mod range;
mod vertex;

pub use certificate::PrefixCertificate;
pub use hash::{Digest, Label};
pub use labels::{Labels, Tile, Tiles, Union};
pub use outline::Outline;
pub use pool::{Checkpoint, DigestPool};
pub use positional::PositionalCertificate;
pub use range::RangeProof;
pub use vertex::{MAX_LENGTH, Vertex, cover};

/// Why a proof is invalid. An invalid proof says nothing about the log itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ProofError {
    /// The lengths are out of order, or above [`MAX_LENGTH`].
    #[error("its lengths are out of order or out of range")]
    Lengths,
    /// The lengths call for another number of labels.
    #[error("it has {found} labels where {expected} are needed")]
    LabelCount {
        /// What the lengths call for.
        expected: usize,
        /// What the proof has.
        found: usize,
    },
    /// The labels do not hash to what they should.
    #[error("its labels do not hash to the expected value")]
    Mismatch,
}
