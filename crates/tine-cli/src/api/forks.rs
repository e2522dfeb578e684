//! Forks and their proofs.

use axum::{
    Json,
    body::Body,
    extract::State,
    http::header,
    response::{IntoResponse, Response},
};
use serde_json::value::RawValue;
use tine::{ForkReport, Node, Proof};

use super::{
    Answer, ApiError,
    extract::{Feed, bounded},
};
use crate::commands::verify::{MAX_PROOF_FILE, Verdict};

pub async fn list(State(node): State<Node>) -> Answer<Vec<ForkReport>> {
    Ok(Json(node.forks().await?))
}

pub async fn show(State(node): State<Node>, Feed(feed): Feed) -> Answer<ForkReport> {
    Ok(Json(node.fork(feed).await?))
}

pub async fn proof(State(node): State<Node>, Feed(feed): Feed) -> Result<Response, ApiError> {
    Ok(proof_file(&node.fork_proof(feed)?))
}

pub fn proof_file(proof: &Proof) -> Response {
    ([(header::CONTENT_TYPE, "application/json")], proof.to_json() + "\n").into_response()
}

/// The body is a proof file, or a JSON array of two positional certificates.
pub async fn verify(body: Body) -> Answer<Verdict> {
    let body = bounded(body, MAX_PROOF_FILE).await?;
    Ok(Json(match serde_json::from_slice::<[&RawValue; 2]>(&body) {
        Ok(pair) => Verdict::on(&pair.map(|proof| proof.get().as_bytes())),
        Err(_) => Verdict::on(&[&body]),
    }))
}
