//! The JSON forms of the proofs other than forks. For each, `of` makes the form from a proof, and `check` verifies a
//! form that was read and gives the proof.

use data_encoding::BASE64;
use serde::{Deserialize, Serialize};

use super::parts::{HeadFile, ProofFileError, from_hex, to_hex};
use crate::{
    BeforeProof, EntryProof, FeedId, Head, PlacedEntry, PositionProof, PrefixProof, SignedHead,
    hex::Hex,
    tree::{Checkpoint, Digest, Label, Outline, PositionalCertificate, PrefixCertificate, Tile},
};

type Checked<T> = Result<T, ProofFileError>;
type Labels = Vec<Hex<32>>;

/// The feed and its signed head, with which each of these files starts.
#[derive(Serialize, Deserialize)]
struct Signed {
    feed: FeedId,
    head: HeadFile,
}

impl Signed {
    fn of(head: Head) -> Self {
        Self { feed: head.feed(), head: head.signed().into() }
    }

    fn check(self) -> Checked<Head> {
        SignedHead::from(self.head).verify(self.feed).map_err(|_| ProofFileError::Signature)
    }
}

#[derive(Serialize, Deserialize)]
struct Placed {
    index: u64,
    base64: String,
    identifier: Labels,
}

impl Placed {
    fn of(placed: &PlacedEntry) -> Self {
        Self {
            index: placed.index,
            base64: BASE64.encode(&placed.entry),
            identifier: to_hex(&placed.identifier),
        }
    }

    fn parse(self) -> Checked<PlacedEntry> {
        let entry =
            BASE64.decode(self.base64.as_bytes()).map_err(|_| ProofFileError::Syntax("bad base64".into()))?;
        Ok(PlacedEntry { index: self.index, entry: entry.into(), identifier: from_hex(self.identifier) })
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct PrefixFile {
    #[serde(flatten)]
    signed: Signed,
    length: u64,
    digest: Hex<32>,
    certificate: Labels,
}

impl PrefixFile {
    pub(super) fn of(PrefixProof { head, prefix, certificate }: &PrefixProof) -> Self {
        Self {
            signed: Signed::of(*head),
            length: prefix.length,
            digest: Hex(prefix.digest.0),
            certificate: to_hex(&certificate.0),
        }
    }

    pub(super) fn check(self) -> Checked<PrefixProof> {
        let prefix = Checkpoint { length: self.length, digest: Digest(self.digest.0) };
        PrefixProof::check(self.signed.check()?, prefix, PrefixCertificate(from_hex(self.certificate)))
            .ok_or(ProofFileError::Mismatch("the certificate does not lead from that prefix to the head"))
    }
}

#[derive(Serialize, Deserialize)]
pub struct EntryFile {
    #[serde(flatten)]
    signed: Signed,
    entry: Placed,
    certificate: Labels,
}

impl EntryFile {
    pub fn of(EntryProof { placed, prefix }: &EntryProof) -> Self {
        Self {
            signed: Signed::of(prefix.head),
            entry: Placed::of(placed),
            certificate: to_hex(&prefix.certificate.0),
        }
    }

    pub fn check(self) -> Checked<EntryProof> {
        EntryProof::check(
            self.signed.check()?,
            self.entry.parse()?,
            PrefixCertificate(from_hex(self.certificate)),
        )
        .ok_or(ProofFileError::Mismatch("that entry at that index does not lead to the head"))
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct BeforeFile {
    #[serde(flatten)]
    later: EntryFile,
    earlier: Placed,
    between: Labels,
}

impl BeforeFile {
    pub(super) fn of(BeforeProof { earlier, between, later }: &BeforeProof) -> Self {
        Self { later: EntryFile::of(later), earlier: Placed::of(earlier), between: to_hex(&between.0) }
    }

    pub(super) fn check(self) -> Checked<BeforeProof> {
        BeforeProof::check(
            self.earlier.parse()?,
            PrefixCertificate(from_hex(self.between)),
            self.later.check()?,
        )
        .ok_or(ProofFileError::Mismatch("the earlier entry does not lead to the later"))
    }
}

#[derive(Serialize, Deserialize)]
struct VertexFile {
    start: u64,
    size: u64,
    label: Hex<32>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct PositionFile {
    #[serde(flatten)]
    signed: Signed,
    length: u64,
    digest: Hex<32>,
    vertices: Vec<VertexFile>,
    rest: Labels,
}

impl PositionFile {
    /// Writes the positional certificate's subtrees as `vertices`, each with its place. `rest` has the other labels
    /// that are needed to reach the signed head.
    pub(super) fn of(proof: &PositionProof) -> Self {
        let to_vertex_file = |&Tile { vertex, label }| VertexFile {
            start: vertex.start(),
            size: vertex.size(),
            label: Hex(label.0),
        };
        let vertices: Vec<_> = proof.certificate.tiles().iter().map(to_vertex_file).collect();
        // The outline starts with the certificate's subtrees. The rest fill the feed from there to the head.
        let rest = to_hex(&proof.outline.labels()[vertices.len()..]);
        Self {
            signed: Signed::of(proof.head),
            length: proof.position.length,
            digest: Hex(proof.position.digest.0),
            vertices,
            rest,
        }
    }

    /// Rebuilds the proof from the file's labels alone. Then checks that the digest and the places of the vertices,
    /// which the file also states, are those of that proof.
    pub(super) fn check(self) -> Checked<PositionProof> {
        let head = self.signed.check()?;
        let labels: Vec<Label> =
            self.vertices.iter().map(|vertex| Label(vertex.label.0)).chain(from_hex(self.rest)).collect();
        let outline = Outline::from_labels(&PositionalCertificate::cuts(self.length), head.length(), &labels);
        let proof = outline.ok().and_then(|outline| PositionProof::check(head, self.length, outline));
        let is_as_written = |proof: &PositionProof| {
            let proven_places =
                proof.certificate.tiles().iter().map(|tile| (tile.vertex.start(), tile.vertex.size()));
            proof.position.digest.0 == self.digest.0
                && proven_places.eq(self.vertices.iter().map(|vertex| (vertex.start, vertex.size)))
        };
        proof
            .filter(is_as_written)
            .ok_or(ProofFileError::Mismatch("its vertices are not those of that position under the head"))
    }
}
