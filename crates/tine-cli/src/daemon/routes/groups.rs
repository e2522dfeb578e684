//! Making groups, and asking who holds a message. The other routes of a group are those of an identity.

use axum::{
    Extension, Json,
    extract::{Request, State},
    middleware::Next,
    response::Response,
};
use tine::{Error, Node, Recovered};

use super::{
    extract::{Answer, Feed, JsonBody, Query},
    identities::{chosen_identity, or_never},
    remarks::Warnings,
};
use crate::api::{
    ApiError,
    group::{AskDelivery, CreateGroup, Delivered, Receipt, RecoverGroup},
    identity::label_warning,
    types::Linked,
};

/// A layer for the routes of groups, which share handlers with identities. It refuses any id that is not a group's.
pub async fn require_group(
    State(node): State<Node>,
    Feed(feed): Feed,
    request: Request,
    next: Next,
) -> Result<Response, ApiError> {
    if !node.identity(feed).is_ok_and(|identity| identity.group) {
        return Err(Error::NotGroup(feed).into());
    }
    Ok(next.run(request).await)
}

/// Makes a group. The `label` and the identity are how this device appears in it, and `history` lets newcomers read
/// earlier messages.
pub async fn create(
    State(node): State<Node>,
    Extension(warnings): Extension<Warnings>,
    JsonBody(request): JsonBody<CreateGroup>,
) -> Answer<Linked> {
    let label = request.label.unwrap_or_default();
    warnings.extend(label_warning(&label));
    let mut creating = node.create_group(&request.name).label(label);
    if request.history {
        creating = creating.history();
    }
    if let Some(identity) = chosen_identity(&node, request.identity, request.no_identity)? {
        creating = creating.identity(identity);
    }
    let id = creating.await?;
    Ok(Json(Linked { id, link: node.link(id).await? }))
}

pub async fn recover(
    State(node): State<Node>,
    Feed(group): Feed,
    JsonBody(request): JsonBody<RecoverGroup>,
) -> Answer<Recovered> {
    Ok(Json(node.recover_group(group).timeout(or_never(request.timeout)).await?))
}

/// Which members hold one entry of this node's feed in the group, by default its last message.
pub async fn delivery(
    State(node): State<Node>,
    Feed(group): Feed,
    Query(query): Query<AskDelivery>,
) -> Answer<Delivered> {
    let mut delivery = node.delivery(group).await?;
    let (current, length) = (delivery.feed, node.feed(delivery.feed).await?.length);
    // After a change of key, the last message may be in an earlier feed.
    let members = node.identity(group)?.feeds;
    for earlier in members.iter().rev().filter(|member| member.own && member.id != current) {
        if query.index.is_none() && delivery.last_message.is_none() {
            delivery = node.delivery(earlier.id).await?;
        }
    }
    let index = match query.index {
        Some(index) => Some(index).filter(|&index| index < length),
        None => delivery.last_message,
    };
    let index = index.ok_or_else(|| {
        ApiError::bad_request(format!(
            "there is no such message: this node's feed in the group has length {length}"
        ))
    })?;
    let members = delivery.members.into_iter().map(|member| Receipt {
        holds: member.holds(index),
        id: member.id,
        label: member.label,
        connected: member.connected,
    });
    Ok(Json(Delivered { feed: delivery.feed, index, members: members.collect() }))
}
