//! The node as a whole, and its peers.

use std::{convert::Infallible, time::Duration};

use axum::{
    Json,
    body::Body,
    extract::State,
    http::header,
    response::{IntoResponse, Response},
};
use futures::StreamExt;
use tine::{CheckReport, Node, Status};

use super::extract::{Answer, JsonBody, PeerInPath};
use crate::api::{
    framing,
    types::{Check, Connect, Peer},
};

pub async fn status(State(node): State<Node>) -> Answer<Status> {
    Ok(Json(node.status().await?))
}

pub async fn events(State(node): State<Node>) -> Response {
    let lines = node.events().map(|event| {
        let mut line = Vec::new();
        framing::write_line(&mut line, &event);
        Ok::<_, Infallible>(line)
    });
    ([(header::CONTENT_TYPE, framing::JSON_LINES)], Body::from_stream(lines)).into_response()
}

pub async fn connect(
    State(node): State<Node>,
    JsonBody(Connect { address }): JsonBody<Connect>,
) -> Answer<Peer> {
    Ok(Json(Peer { peer_id: node.connect(address).await? }))
}

pub async fn disconnect(State(node): State<Node>, PeerInPath(peer_id): PeerInPath) -> Answer<Peer> {
    node.disconnect(peer_id).await?;
    Ok(Json(Peer { peer_id }))
}

pub async fn block(State(node): State<Node>, JsonBody(peer): JsonBody<Peer>) -> Answer<Peer> {
    node.block(peer.peer_id).await?;
    Ok(Json(peer))
}

pub async fn unblock(State(node): State<Node>, PeerInPath(peer_id): PeerInPath) -> Answer<Peer> {
    node.unblock(peer_id).await?;
    Ok(Json(Peer { peer_id }))
}

pub async fn check(
    State(node): State<Node>,
    JsonBody(Check { repair, timeout }): JsonBody<Check>,
) -> Answer<CheckReport> {
    let timeout = timeout.map_or(Duration::from_secs(10), |seconds| seconds.0);
    Ok(Json(if repair { node.repair(timeout).await } else { node.check().await }?))
}
