//! Forks and their proofs.

use axum::{
    Json,
    body::Body,
    extract::State,
    http::header,
    response::{IntoResponse, Response},
};
use tine::{ForkReport, Node};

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
    Ok(([(header::CONTENT_TYPE, "application/json")], node.fork_proof(feed)?.to_json() + "\n")
        .into_response())
}

pub async fn verify(body: Body) -> Answer<Verdict> {
    Ok(Json(Verdict::on(&bounded(body, MAX_PROOF_FILE).await?)))
}
