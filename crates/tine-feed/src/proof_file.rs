//! Proofs as JSON files that anyone can check offline.

use serde::{Deserialize, Serialize};

use crate::{
    Comparison, FeedId, ForkClaim, ForkError, ForkProof, Signature, SignedHead,
    hex::Hex,
    tree::{Checkpoint, Digest, Label, PrefixCertificate},
};

const FORK: &str = "tine/1/fork-proof";

/// A proof that has been checked.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Proof {
    /// The author signed two histories.
    Fork(ForkProof),
}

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
    /// It does not prove the fork that it claims.
    #[error(transparent)]
    Fork(#[from] ForkError),
}

impl Proof {
    /// Reads and checks a proof file.
    pub fn from_json(text: &str) -> Result<Self, ProofFileError> {
        #[derive(Deserialize)]
        struct Kind {
            r#type: String,
        }
        match parse::<Kind>(text)?.r#type.as_str() {
            FORK => Ok(Self::Fork(ForkClaim::from(parse::<ForkFile>(text)?).verify()?)),
            other => Err(ProofFileError::UnknownType(other.chars().take(80).collect())),
        }
    }

    /// The proof file.
    pub fn to_json(&self) -> String {
        match self {
            Self::Fork(proof) => print(FORK, &ForkFile::from(proof.claim())),
        }
    }
}

fn parse<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T, ProofFileError> {
    serde_json::from_str(text).map_err(|error| ProofFileError::Syntax(error.to_string()))
}

fn print(r#type: &str, body: &impl Serialize) -> String {
    #[derive(Serialize)]
    struct Typed<'a, T> {
        r#type: &'a str,
        #[serde(flatten)]
        body: &'a T,
    }
    serde_json::to_string_pretty(&Typed { r#type, body }).expect("proofs hold only strings and integers")
}

#[derive(Serialize, Deserialize)]
struct HeadFile {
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

fn to_hex(labels: &[Label]) -> Vec<Hex<32>> {
    labels.iter().map(|label| Hex(label.0)).collect()
}

fn from_hex(labels: Vec<Hex<32>>) -> Vec<Label> {
    labels.into_iter().map(|hex| Label(hex.0)).collect()
}

#[derive(Serialize, Deserialize)]
struct ComparisonFile {
    length: u64,
    certificates: [Vec<Hex<32>>; 2],
}

#[derive(Serialize, Deserialize)]
struct ForkFile {
    feed: FeedId,
    heads: [HeadFile; 2],
    differ: ComparisonFile,
    agree: Option<ComparisonFile>,
}

impl From<&ForkClaim> for ForkFile {
    fn from(claim: &ForkClaim) -> Self {
        let part = |part: &Comparison| ComparisonFile {
            length: part.length,
            certificates: part.certificates.each_ref().map(|certificate| to_hex(&certificate.0)),
        };
        Self {
            feed: claim.feed,
            heads: claim.heads.map(Into::into),
            differ: part(&claim.differ),
            agree: claim.agree.as_ref().map(part),
        }
    }
}

impl From<ForkFile> for ForkClaim {
    fn from(file: ForkFile) -> Self {
        let part = |part: ComparisonFile| Comparison {
            length: part.length,
            certificates: part.certificates.map(|labels| PrefixCertificate(from_hex(labels))),
        };
        Self {
            feed: file.feed,
            heads: file.heads.map(Into::into),
            differ: part(file.differ),
            agree: file.agree.map(part),
        }
    }
}
