//! Working out a prefix certificate for the page, which cannot hash: every label that a verifier would compute.

use axum::body::Bytes;
use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};
use tine::Claim;
use tine_feed::tree::{Checkpoint, Digest, Label, PrefixCertificate, Tile};

use crate::api::{ApiError, verdict::parse};

/// The part of a proof file that is drawn.
#[derive(Deserialize)]
struct Certified {
    head: CertifiedHead,
    certificate: Vec<String>,
}

#[derive(Deserialize)]
struct CertifiedHead {
    length: u64,
    digest: String,
}

#[derive(Serialize)]
pub struct Drawing {
    from: End,
    to: End,
    vertices: Vec<Vertex>,
}

#[derive(Serialize)]
struct End {
    length: u64,
    digest: String,
}

/// The label over the entries from `start` up to `end`.
#[derive(Serialize)]
struct Vertex {
    start: u64,
    end: u64,
    label: String,
    sent: bool,
}

/// Takes a proof file that rests on one certificate. Gives the tree to draw: the labels that the certificate holds
/// (`sent`), and all that a verifier computes from them.
pub async fn work_out(body: Bytes) -> Result<axum::Json<Drawing>, ApiError> {
    let proof = parse(&body).map_err(ApiError::bad_request)?;
    let from = match proof.claim() {
        Claim::Prefix { prefix, .. } => prefix,
        Claim::Entry { entry, .. } => entry.index + 1,
        _ => return Err(ApiError::bad_request("this proof does not rest on one certificate")),
    };
    // The file may have further fields that nobody has signed. Written anew, it has only those that were checked.
    let Certified { head: CertifiedHead { length, digest }, certificate } =
        serde_json::from_str(&proof.to_json()).map_err(ApiError::bad_request)?;
    let hash =
        |digits: &String| blake3::Hash::from_hex(digits).map(<[u8; 32]>::from).map_err(ApiError::bad_request);
    let to = Checkpoint { length, digest: Digest(hash(&digest)?) };
    let certificate =
        PrefixCertificate(certificate.iter().map(|label| hash(label).map(Label)).collect::<Result<_, _>>()?);
    let outline = certificate.outline(from, to).map_err(ApiError::bad_request)?;
    // Checking the certificate yields the checkpoint at the shorter length.
    let from = certificate.open(from, to).map_err(ApiError::bad_request)?;

    let vertex = |tile: &Tile| Vertex {
        start: tile.vertex.start(),
        end: tile.vertex.end(),
        label: HEXLOWER.encode(&tile.label.0),
        sent: outline.tiles().contains(tile),
    };
    let [from, to] = [from, to].map(|end| End { length: end.length, digest: end.digest.to_string() });
    Ok(axum::Json(Drawing { from, to, vertices: outline.closure().iter().map(vertex).collect() }))
}
