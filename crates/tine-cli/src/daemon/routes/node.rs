//! The node as a whole, and its peers.

use std::{convert::Infallible, time::Duration};

use axum::{
    Json,
    body::Body,
    extract::{Path, State, rejection::PathRejection},
    http::header,
    response::IntoResponse,
};
use futures::StreamExt;
use tine::{CheckReport, Node, PeerId, Status};

use super::extract::{Answer, Given};
use crate::api::{
    ApiError, framing,
    types::{Check, Connect, Peer},
};

pub async fn status(State(node): State<Node>) -> Answer<Status> {
    Ok(Json(node.status().await?))
}

pub async fn events(State(node): State<Node>) -> impl IntoResponse {
    let lines = node.events().map(|event| {
        let mut line = Vec::new();
        framing::write_line(&mut line, &event);
        Ok::<_, Infallible>(line)
    });
    ([(header::CONTENT_TYPE, framing::JSON_LINES)], Body::from_stream(lines))
}

pub async fn connect(State(node): State<Node>, Given(Connect { address }): Given<Connect>) -> Answer<Peer> {
    Ok(Json(Peer { peer_id: node.connect(address).await? }))
}

pub async fn disconnect(State(node): State<Node>, peer: Result<Path<PeerId>, PathRejection>) -> Answer<Peer> {
    let Path(peer_id) = peer.map_err(ApiError::bad_request)?;
    node.disconnect(peer_id).await?;
    Ok(Json(Peer { peer_id }))
}

pub async fn block(State(node): State<Node>, Given(peer): Given<Peer>) -> Answer<Peer> {
    node.block(peer.peer_id).await?;
    Ok(Json(peer))
}

pub async fn unblock(State(node): State<Node>, peer: Result<Path<PeerId>, PathRejection>) -> Answer<Peer> {
    let Path(peer_id) = peer.map_err(ApiError::bad_request)?;
    node.unblock(peer_id).await?;
    Ok(Json(Peer { peer_id }))
}

pub async fn check(
    State(node): State<Node>,
    Given(Check { repair, timeout }): Given<Check>,
) -> Answer<CheckReport> {
    let timeout = timeout.map_or(Duration::from_secs(10), |seconds| seconds.0);
    Ok(Json(if repair { node.repair(timeout).await } else { node.check().await }?))
}
