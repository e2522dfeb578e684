//! Forks and their proofs.

use axum::{Json, body::Body, extract::State};
use serde_json::value::RawValue;
use tine::{ForkReport, Node, Proof};

use super::{
    extract::{Answer, Feed, compute, read_body},
    json_files::ProofFile,
};
use crate::{
    api::{
        ApiError,
        verdict::{MAX_PROOF_FILE, Verdict, parse},
    },
    input,
};

pub async fn list(State(node): State<Node>) -> Answer<Vec<ForkReport>> {
    Ok(Json(node.forks().await?))
}

pub async fn show(State(node): State<Node>, Feed(feed): Feed) -> Answer<ForkReport> {
    Ok(Json(node.fork(feed).await?))
}

pub async fn proof(State(node): State<Node>, Feed(feed): Feed) -> Result<ProofFile, ApiError> {
    Ok(ProofFile::of(&node.fork_proof(feed)?))
}

/// The body is a proof file, or a JSON array of two positional certificates.
pub async fn verify(body: Body) -> Answer<Verdict> {
    let body = read_body(body, MAX_PROOF_FILE).await?;
    Ok(Json(compute(move || Verdict::on(proofs_in(&body))).await?))
}

/// The two proofs of a body that is a JSON array, or else the body as one proof.
fn proofs_in(body: &[u8]) -> Vec<Result<Proof, String>> {
    let text = input::decode(body).filter(|text| text.trim_start().starts_with('['));
    match text.as_deref().map(serde_json::from_str::<[&RawValue; 2]>) {
        Some(Ok(pair)) => pair.map(|proof| parse(proof.get().as_bytes())).into(),
        Some(Err(_)) => vec![Err("give one proof, or an array of two positional certificates".into())],
        None => vec![parse(body)],
    }
}
