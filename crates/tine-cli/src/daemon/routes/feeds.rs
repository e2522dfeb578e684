//! Making, following and looking at feeds.

use std::collections::BTreeSet;

use axum::{Json, body::Body, extract::State};
use tine::{Error, FeedStatus, Link, Mode, Node, Quorum, Ranges};

use super::{
    extract::{Answer, Feed, FeedOrId, JsonBody, MAX_JSON_BODY, Query, read_body},
    json_files::KeyFile,
};
use crate::{
    api::{
        ApiError,
        types::{
            Create, Deleted, Follow, Force, ImportKey, LinkOptions, Linked, ListFeeds, Rename, Unfollow,
            Unfollowed,
        },
    },
    input,
};

pub async fn list(
    State(node): State<Node>,
    Query(ListFeeds { all }): Query<ListFeeds>,
) -> Answer<Vec<FeedStatus>> {
    Ok(Json(node.feeds().await?.into_iter().filter(|feed| all || feed.followed).collect()))
}

pub async fn show(State(node): State<Node>, Feed(feed): Feed) -> Answer<FeedStatus> {
    Ok(Json(node.feed(feed).await?))
}

pub async fn ranges(State(node): State<Node>, Feed(feed): Feed) -> Answer<Ranges> {
    Ok(Json(node.ranges(feed)?))
}

pub async fn create(
    State(node): State<Node>,
    JsonBody(Create { name, private, identity }): JsonBody<Create>,
) -> Answer<Linked> {
    let id = match (identity.map(|text| node.find(&text)).transpose()?, private) {
        (None, false) => node.create(&name).await?,
        (None, true) => node.create_private(&name).await?,
        (Some(identity), false) => node.create_in(identity, &name).await?,
        (Some(_), true) => {
            return Err(ApiError::bad_request(
                "an identity's link carries no read key, so its followers could not read a private feed; if they get that from you, make the feed first and then add it",
            ));
        }
    };
    Ok(Json(Linked { id, link: node.link(id).await? }))
}

pub async fn link(
    State(node): State<Node>,
    Feed(id): Feed,
    Query(query): Query<LinkOptions>,
) -> Answer<Linked> {
    let link = node.link(id).await?;
    Ok(Json(Linked { id, link: if query.blind { link.blind() } else { link } }))
}

/// Follows a feed, or changes how it is followed. Settings that the request leaves out stay as they are.
pub async fn follow(State(node): State<Node>, JsonBody(request): JsonBody<Follow>) -> Answer<FeedStatus> {
    // An exact local name wins. Next comes a link or a whole id, which may be new here, and then whatever else `find`
    // accepts. If all fail, give the error that best fits what was typed.
    let link = match (request.feed.parse::<Link>(), node.find(&request.feed)) {
        (_, Ok(known)) if node.name(known).as_deref() == Some(request.feed.trim()) => known.into(),
        (Ok(link), _) => link,
        (_, Ok(known)) => known.into(),
        (_, Err(ambiguous @ Error::AmbiguousFeed { .. })) => return Err(ambiguous.into()),
        (_, Err(unknown)) if request.feed.starts_with("name:") => return Err(unknown.into()),
        (Err(mistyped), _) => return Err(Error::from(mistyped).into()),
    };
    let mut follow = node.follow(link);
    if let Some(name) = request.name {
        follow = follow.name(name);
    }
    if let Some(files) = request.files {
        follow = follow.files(files);
    }
    if let Some(bytes) = request.quota {
        follow = follow.quota(bytes);
    }
    if let Some(time) = request.keep {
        follow = follow.keep(time.map(|time| time.0));
    }
    follow = match (request.mode, request.tail) {
        (None, None) => follow,
        (Some(mode), None) => follow.mode(mode),
        (None | Some(Mode::Sparse), Some(tail)) => follow.tail(tail),
        (Some(mode), Some(_)) => {
            return Err(ApiError::bad_request(format!("a tail needs sparse mode, not {mode}")));
        }
    };
    // A quorum of 0 with no witnesses lifts the quorum. Witnesses with no number require a majority.
    follow = match (request.quorum, request.witnesses.iter().collect::<BTreeSet<_>>().len()) {
        (None, 0) => follow,
        (Some(0), 0) => follow.quorum(None),
        (required, witness_count) => follow.quorum(
            Quorum::new(request.witnesses, required.unwrap_or(witness_count / 2 + 1))
                .map_err(ApiError::bad_request)?,
        ),
    };
    show(State(node), Feed(follow.await?)).await
}

pub async fn unfollow(
    State(node): State<Node>,
    Feed(id): Feed,
    Query(query): Query<Unfollow>,
) -> Answer<Unfollowed> {
    if query.purge { node.purge(id).await } else { node.unfollow(id).await }?;
    Ok(Json(Unfollowed { id, purged: query.purge }))
}

pub async fn rename(
    State(node): State<Node>,
    Feed(feed): Feed,
    JsonBody(request): JsonBody<Rename>,
) -> Answer<FeedStatus> {
    node.rename(feed, &request.name).await?;
    show(State(node), Feed(feed)).await
}

pub async fn delete(
    State(node): State<Node>,
    FeedOrId(id): FeedOrId,
    JsonBody(request): JsonBody<Force>,
) -> Answer<Deleted> {
    if !request.force {
        return Err(ApiError::bad_request("deleting destroys the feed's key, and needs \"force\": true"));
    }
    node.delete(id).await?;
    Ok(Json(Deleted { id }))
}

pub async fn export_key(State(node): State<Node>, Feed(feed): Feed) -> Result<KeyFile, ApiError> {
    Ok(KeyFile(node.export_key(feed).await?))
}

pub async fn import_key(
    State(node): State<Node>,
    Query(query): Query<ImportKey>,
    body: Body,
) -> Answer<FeedStatus> {
    let body = read_body(body, MAX_JSON_BODY).await?;
    let exported = input::decode_loosely(&body);
    let feed = node.import_key(&exported, query.name.as_deref()).await?;
    show(State(node), Feed(feed)).await
}

pub async fn unlock(
    State(node): State<Node>,
    Feed(feed): Feed,
    JsonBody(request): JsonBody<Force>,
) -> Answer<FeedStatus> {
    if !request.force {
        return Err(ApiError::bad_request("unlocking can fork the feed, and needs \"force\": true"));
    }
    node.force_unlock(feed).await?;
    show(State(node), Feed(feed)).await
}
