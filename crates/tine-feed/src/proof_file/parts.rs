//! What all kinds of proof file are made of, and how reading one can fail.

use serde::{Deserialize, Serialize};

use crate::{
    ForkError, Signature, SignedHead,
    hex::Hex,
    tree::{Checkpoint, Digest, Label},
};

/// Why a file proves nothing.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ProofFileError {
    /// It is not JSON, or lacks a field.
    #[error("it is not a proof file: {0}")]
    Syntax(String),
    /// Its `type` is not one that this release knows.
    #[error("its type, {0:?}, is unknown to this release of tine")]
    UnknownType(String),
    /// Its head is not the author's.
    #[error("its head was not signed by the feed's author")]
    Signature,
    /// Its labels do not show what it claims.
    #[error("{0}")]
    Mismatch(&'static str),
    /// It does not prove the fork that it claims.
    #[error(transparent)]
    Fork(#[from] ForkError),
}

#[derive(Serialize, Deserialize)]
pub(super) struct HeadFile {
    length: u64,
    digest: Hex<32>,
    signature: Hex<64>,
}

impl From<SignedHead> for HeadFile {
    fn from(SignedHead { checkpoint, signature }: SignedHead) -> Self {
        Self { length: checkpoint.length, digest: Hex(checkpoint.digest.0), signature: Hex(signature.0) }
    }
}

impl From<HeadFile> for SignedHead {
    fn from(file: HeadFile) -> Self {
        let checkpoint = Checkpoint { length: file.length, digest: Digest(file.digest.0) };
        Self { checkpoint, signature: Signature(file.signature.0) }
    }
}

pub fn to_hex(labels: &[Label]) -> Vec<Hex<32>> {
    labels.iter().map(|label| Hex(label.0)).collect()
}

pub fn from_hex(labels: Vec<Hex<32>>) -> Vec<Label> {
    labels.into_iter().map(|hex| Label(hex.0)).collect()
}
