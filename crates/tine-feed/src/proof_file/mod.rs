//! Proofs as JSON files that anyone can check offline.

mod statements;

use serde::{Deserialize, Serialize};

use self::statements::{BeforeFile, EntryFile, PositionFile, PrefixFile};
use crate::{
    BeforeProof, Comparison, EntryProof, FeedId, ForkClaim, ForkError, ForkProof, PositionProof, PrefixProof,
    Signature, SignedHead,
    hex::Hex,
    tree::{Checkpoint, Digest, Label, PrefixCertificate},
};

const FORK: &str = "tine/1/fork-proof";
const ENTRY: &str = "tine/1/entry-proof";
const PREFIX: &str = "tine/1/prefix-proof";
const BEFORE: &str = "tine/1/before-proof";
const POSITION: &str = "tine/1/position-proof";

/// A proof that has been checked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Proof {
    /// The author signed two histories.
    Fork(ForkProof),
    /// An entry is in a feed.
    Entry(EntryProof),
    /// A feed's head continues a shorter history.
    Prefix(PrefixProof),
    /// One entry came before another.
    Before(BeforeProof),
    /// A positional certificate, which can be related to another.
    Position(PositionProof),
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

impl Proof {
    /// Reads and checks a proof file.
    pub fn from_json(text: &str) -> Result<Self, ProofFileError> {
        #[derive(Deserialize)]
        struct Kind {
            r#type: String,
        }
        match parse::<Kind>(text)?.r#type.as_str() {
            FORK => Ok(Self::Fork(ForkClaim::from(parse::<ForkFile>(text)?).verify()?)),
            ENTRY => parse::<EntryFile>(text)?.check().map(Self::Entry),
            PREFIX => parse::<PrefixFile>(text)?.check().map(Self::Prefix),
            BEFORE => parse::<BeforeFile>(text)?.check().map(Self::Before),
            POSITION => parse::<PositionFile>(text)?.check().map(Self::Position),
            other => Err(ProofFileError::UnknownType(other.chars().take(80).collect())),
        }
    }

    /// The proof file.
    pub fn to_json(&self) -> String {
        match self {
            Self::Fork(proof) => print(FORK, &ForkFile::from(proof.claim())),
            Self::Entry(proof) => print(ENTRY, &EntryFile::of(proof)),
            Self::Prefix(proof) => print(PREFIX, &PrefixFile::of(proof)),
            Self::Before(proof) => print(BEFORE, &BeforeFile::of(proof)),
            Self::Position(proof) => print(POSITION, &PositionFile::of(proof)),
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
