//! Making, joining, changing and recovering identities.

use std::time::Duration;

use axum::{Extension, Json, extract::State};
use tine::{Error, FeedId, IdentityStatus, Member, NewIdentity, Node, Recovered};

use super::{
    extract::{Answer, Feed, JsonBody},
    remarks::Warnings,
};
use crate::api::{
    ApiError,
    identity::{
        Add, Continue, CreateIdentity, DEFAULT_INVITE_LIFETIME, Invited, Join, Joined, MakeInvite, Recover,
        Revoke, Withdraw, Withdrawn, label_warning,
    },
    types::Seconds,
};

pub async fn create(
    State(node): State<Node>,
    JsonBody(request): JsonBody<CreateIdentity>,
) -> Answer<NewIdentity> {
    Ok(Json(node.create_identity(&request.name).await?))
}

pub async fn show(State(node): State<Node>, Feed(identity): Feed) -> Answer<IdentityStatus> {
    Ok(Json(node.identity(identity)?))
}

pub async fn add(
    State(node): State<Node>,
    Feed(identity): Feed,
    JsonBody(request): JsonBody<Add>,
) -> Answer<Member> {
    let feed = node.find(&request.feed)?;
    node.add_to(identity, feed).await?;
    member(&node, identity, feed)
}

pub async fn invite(
    State(node): State<Node>,
    Feed(identity): Feed,
    JsonBody(request): JsonBody<MakeInvite>,
) -> Answer<Invited> {
    let lifetime = request.expires.map_or(DEFAULT_INVITE_LIFETIME, |seconds| seconds.0);
    Ok(Json(Invited { invite: node.invite(identity, lifetime).await? }))
}

pub async fn withdraw(
    State(node): State<Node>,
    Feed(identity): Feed,
    JsonBody(request): JsonBody<Withdraw>,
) -> Answer<Withdrawn> {
    Ok(Json(Withdrawn { withdrawn: node.withdraw(identity, request.invite.as_ref()).await? }))
}

pub async fn revoke(
    State(node): State<Node>,
    Feed(identity): Feed,
    JsonBody(request): JsonBody<Revoke>,
) -> Answer<Member> {
    let feed = node.find_member(identity, &request.feed)?;
    node.revoke(identity, feed, request.length).await?;
    member(&node, identity, feed)
}

/// Pins a feed, and answers with the new member that continues it. The feed may be an own one that is no member yet.
pub async fn continue_feed(
    State(node): State<Node>,
    Feed(identity): Feed,
    Extension(warnings): Extension<Warnings>,
    JsonBody(request): JsonBody<Continue>,
) -> Answer<Member> {
    if node.identity(identity)?.group {
        warnings.extend(label_warning(&request.name));
    }
    let feed = node
        .find_member(identity, &request.feed)
        .or_else(|error| node.find(&request.feed).map_err(|_| error))?;
    member(&node, identity, node.continue_feed(identity, feed, &request.name).await?)
}

/// Joins with an invite, by a new feed (`name`) or an existing one (`feed`). `owner` is the identity that this device
/// belongs to, which only a group is told.
pub async fn join(
    State(node): State<Node>,
    Extension(warnings): Extension<Warnings>,
    JsonBody(Join { invite, name, feed, label, identity: owner, no_identity, timeout }): JsonBody<Join>,
) -> Answer<Joined> {
    let identity = invite.identity();
    let owner = chosen_identity(&node, owner, no_identity)?;
    if !invite.is_for_group() && (label.is_some() || owner.is_some()) {
        return Err(ApiError::bad_request(
            "this invite is for an identity, where the feed's name is its label; a label and an identity go only with a group's",
        ));
    }
    warnings.extend(label.as_deref().and_then(label_warning));
    let mut joining = match (name, feed) {
        (Some(name), None) => node.join(invite, &name),
        (None, Some(feed)) => node.join_with(invite, node.find(&feed)?),
        _ => return Err(ApiError::bad_request("give either the name of a new feed, or an own feed")),
    };
    if let Some(owner) = owner {
        joining = joining.identity(owner);
    }
    Ok(Json(Joined {
        id: joining.label(label.unwrap_or_default()).timeout(or_never(timeout)).await?,
        identity,
    }))
}

pub async fn recover(State(node): State<Node>, JsonBody(request): JsonBody<Recover>) -> Answer<Recovered> {
    let words = request.words.parse().map_err(Error::Words)?;
    Ok(Json(node.recover_identity(words, &request.name).timeout(or_never(request.timeout)).await?))
}

/// The identity that this device names as its owner when it makes or joins a group. `Some(None)` means none, on
/// purpose. `None` means that the request does not say, so that the node chooses.
pub fn chosen_identity(
    node: &Node,
    identity: Option<String>,
    no_identity: bool,
) -> Result<Option<Option<FeedId>>, ApiError> {
    match (identity, no_identity) {
        (Some(_), true) => Err(ApiError::bad_request("give identity or no_identity, not both")),
        (Some(text), false) => Ok(Some(Some(node.find(&text)?))),
        (None, _) => Ok(no_identity.then_some(None)),
    }
}

pub fn or_never(timeout: Option<Seconds>) -> Duration {
    timeout.map_or(Duration::MAX, |seconds| seconds.0)
}

fn member(node: &Node, identity: FeedId, feed: FeedId) -> Answer<Member> {
    let found = node.identity(identity)?.feeds.into_iter().find(|member| member.id == feed);
    Ok(Json(found.ok_or(Error::Overtaken(identity))?))
}
