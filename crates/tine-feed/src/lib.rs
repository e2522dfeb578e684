//! What the author of a feed signs, and what that proves. No I/O.
//!
//! Types carry trust. A [`SignedHead`] or a [`Batch`] is anybody's claim; a [`Head`], an
//! [`Extension`], [`ProvenEntries`] or a [`ForkProof`] comes only from a check that passed.
//!
//! ```
//! use tine_feed::{AuthorKey, Batch, Relation, relate, tree::{DigestPool, PrefixCertificate}};
//!
//! let key = AuthorKey::from_seed([7; 32]);
//! let head_of = |entry: &str| {
//!     let mut pool = DigestPool::default();
//!     Batch::from_entries([entry]).unwrap().append_to(&mut pool);
//!     key.sign(&pool).unwrap()
//! };
//!
//! // One key, one length, two digests: anyone can check that the author forked.
//! let relation = relate(Some(&head_of("yes")), &head_of("no"), &PrefixCertificate::default());
//! assert!(matches!(relation, Ok(Relation::Fork(_))));
//! ```

mod batch;
mod bisection;
mod cosign;
mod file;
mod fork;
mod head;
mod hex;
pub mod json_guard;
mod keys;
mod private;
#[doc(hidden)]
pub mod proof_file;
mod proven;
mod relation;
#[cfg(feature = "schema")]
mod schema;
mod signature;
mod statement;

pub use batch::{Batch, BatchBuilder, BatchError, MAX_ENTRY_SIZE};
pub use bisection::Bisection;
pub use cosign::{Cosignature, CosignedHead, Endorsement, MAX_WITNESSES, Quorum, QuorumError};
pub use file::{CHUNK_SIZE, FILE_ENTRY_START, FileMark, FileTag, chunk_count};
pub use fork::{Branch, Comparison, ForkClaim, ForkError, ForkProof, ForkRank};
pub use head::{Head, SignedHead};
pub use keys::{AuthorKey, FeedId, IdError, NodeKey, PeerId};
pub use private::{MAX_PRIVATE_ENTRY_SIZE, ReadKey, SealError, Sealer};
pub use proof_file::{Proof, ProofFileError};
pub use proven::{LANDMARK_HEIGHT, ProvenEntries};
pub use relation::{Extension, Relation, relate};
pub use signature::{BadSignature, Signature};
pub use statement::{BeforeProof, EntryProof, PlacedEntry, PositionError, PositionProof, PrefixProof};
pub use tine_prefix::tree;
