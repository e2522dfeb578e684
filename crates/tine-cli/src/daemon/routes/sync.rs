//! Waiting for feeds to catch up.

use std::collections::HashSet;

use axum::{Json, extract::State, http::StatusCode};
use futures::future::join_all;
use tine::{FeedId, FeedState, FeedStatus, IdentityState, Node, Syncing};

use super::extract::{Answer, Feed, JsonBody};
use crate::api::{
    ApiError,
    types::{Sync, SyncAll, SyncedAll},
};

fn syncing(node: &Node, feed: FeedId, request: &Sync) -> Syncing {
    let mut sync = node.sync(feed).replicas(request.replicas.unwrap_or(0));
    if let Some(length) = request.length {
        sync = sync.length(length);
    }
    if let Some(timeout) = request.timeout {
        sync = sync.timeout(timeout.0);
    }
    sync
}

pub async fn one(
    State(node): State<Node>,
    Feed(feed): Feed,
    JsonBody(request): JsonBody<Sync>,
) -> Answer<FeedStatus> {
    Ok(Json(syncing(&node, feed, &request).await?))
}

/// Waits for all followed feeds at once, and lists those that synced and those that failed.
pub async fn all(
    State(node): State<Node>,
    JsonBody(SyncAll { replicas, timeout }): JsonBody<SyncAll>,
) -> Answer<SyncedAll> {
    let mut feeds = node.feeds().await?;
    feeds.retain(|feed| feed.followed);
    // Waiting for an identity covers its members and its roster, so those are not waited for again.
    let followed: HashSet<FeedId> = feeds.iter().map(|feed| feed.id).collect();
    feeds.retain(|feed| {
        feed.identity.is_some() || !feed.part_of.iter().any(|part| followed.contains(&part.identity))
    });
    let wait_for = async |feed: &FeedStatus| {
        // No peer can have more than we do of an own feed in the state `Ok`, or of such an identity that we manage and
        // whose members are all ours, unless one is recovering. Asking for just the present length then spares the wait for a peer.
        let is_complete = feed.writable && feed.state == FeedState::Ok
            || node.identity(feed.id).is_ok_and(|identity| {
                identity.manager
                    && feed.recovery.is_none()
                    && identity.state == IdentityState::Ok
                    && identity.feeds.iter().all(|member| member.own)
            });
        let request = Sync { length: is_complete.then_some(feed.length), replicas, timeout };
        let status = syncing(&node, feed.id, &request).await?;
        // A feed that still refuses appends does not count as synced.
        match &status.recovery {
            None => Ok(status),
            Some(recovery) => {
                let message = format!("it is still recovering, and is waiting for {}", recovery.waiting_for);
                Err(ApiError::new(StatusCode::CONFLICT, "recovering", message))
            }
        }
    };
    let mut synced = SyncedAll::default();
    for (feed, outcome) in feeds.iter().zip(join_all(feeds.iter().map(wait_for)).await) {
        match outcome {
            Ok(status) => synced.feeds.push(status),
            Err(mut error) => {
                error.about.feed = Some(feed.id);
                synced.failures.push(error.named(&node));
            }
        }
    }
    Ok(Json(synced))
}
