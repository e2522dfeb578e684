//! Taking requests apart, with errors in the API's own form.

use std::{borrow::Cow, time::Duration};

use axum::{
    Json,
    body::Body,
    extract::{FromRequest, FromRequestParts, Path, Request},
    http::{HeaderMap, HeaderName, StatusCode, request::Parts},
};
use bytes::Bytes;
use hyper::body::Body as _;
use serde::{Deserialize, de::DeserializeOwned};
use tine::{FeedId, Node, PeerId};
use tine_feed::json_guard::JsonGuard;
use tokio::{io::AsyncBufRead, time::timeout};

use super::remarks::Warnings;
use crate::{
    api::{ApiError, is_short_prefix},
    input::{self, Encoding},
};

/// What most routes return.
pub type Answer<T> = Result<Json<T>, ApiError>;

/// The most bytes in a body, other than entries and bundles.
pub const MAX_JSON_BODY: usize = 1 << 20;

const MAX_JSON_VALUES: usize = 600_000;

/// The feed that the route names.
pub struct Feed(pub FeedId);

#[derive(Deserialize)]
struct FeedInPath {
    feed: String,
}

impl FromRequestParts<Node> for Feed {
    type Rejection = ApiError;

    /// Looks up the name, id or link in the path. Warns if it may be a mistyped name that happens to start an id.
    async fn from_request_parts(parts: &mut Parts, node: &Node) -> Result<Self, ApiError> {
        let Path(FeedInPath { feed: text }) =
            Path::from_request_parts(parts, node).await.map_err(ApiError::bad_request)?;
        let feed = node.find(&text)?;
        if is_short_prefix(&text, feed, node.name(feed).as_deref())
            && let Some(warnings) = parts.extensions.get::<Warnings>()
        {
            warnings
                .add(format!("no feed has the name {text}, so it was taken for the start of the id {feed}"));
        }
        Ok(Self(feed))
    }
}

/// The feed that the route names, or a whole id that the store has no record of.
pub struct FeedOrId(pub FeedId);

impl FromRequestParts<Node> for FeedOrId {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, node: &Node) -> Result<Self, ApiError> {
        let Path(FeedInPath { feed: text }) =
            Path::from_request_parts(parts, node).await.map_err(ApiError::bad_request)?;
        match text.parse() {
            Ok(id) => Ok(Self(id)),
            Err(_) => Feed::from_request_parts(parts, node).await.map(|Feed(id)| Self(id)),
        }
    }
}

/// The index of the entry that the route names.
#[derive(Deserialize)]
pub struct Index {
    pub index: u64,
}

impl FromRequestParts<Node> for Index {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, node: &Node) -> Result<Self, ApiError> {
        Ok(Path::<Self>::from_request_parts(parts, node).await.map_err(ApiError::bad_request)?.0)
    }
}

/// The peer that the route names.
pub struct PeerInPath(pub PeerId);

impl FromRequestParts<Node> for PeerInPath {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, node: &Node) -> Result<Self, ApiError> {
        Ok(Self(Path::from_request_parts(parts, node).await.map_err(ApiError::bad_request)?.0))
    }
}

/// The name or the id of the host's client that the route names.
pub struct ClientInPath(pub String);

impl FromRequestParts<Node> for ClientInPath {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, node: &Node) -> Result<Self, ApiError> {
        Ok(Self(Path::from_request_parts(parts, node).await.map_err(ApiError::bad_request)?.0))
    }
}

pub struct Query<T>(pub T);

impl<T: DeserializeOwned> FromRequestParts<Node> for Query<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &Node) -> Result<Self, ApiError> {
        let parsed = serde_urlencoded::from_str(parts.uri.query().unwrap_or_default());
        parsed.map(Self).map_err(|error| ApiError::bad_request(format!("bad query: {error}")))
    }
}

/// A JSON body, whatever its content type, since `curl -d` calls it a form. No body is `{}`.
pub struct JsonBody<T, const LIMIT: usize = MAX_JSON_BODY>(pub T);

impl<T: DeserializeOwned, const LIMIT: usize> FromRequest<Node> for JsonBody<T, LIMIT> {
    type Rejection = ApiError;

    async fn from_request(request: Request, _: &Node) -> Result<Self, ApiError> {
        let body = read_body(request.into_body(), LIMIT).await?;
        let text = as_text(&body)?;
        // A large body of tiny values would take many times its size once it is parsed.
        if text.len() > MAX_JSON_BODY {
            let checked = JsonGuard::new(MAX_JSON_BODY, MAX_JSON_VALUES).check(text.as_bytes());
            checked.map_err(|excess| ApiError::bad_request(format!("bad JSON body: {excess}")))?;
        }
        let parsed = match text.trim() {
            "" => serde_json::from_str("{}"),
            // serde would also take an array, as the fields in their order.
            object if object.starts_with('{') => serde_json::from_str(object),
            _ => return Err(ApiError::bad_request("bad JSON body: it must be an object")),
        };
        parsed
            .map(Self)
            .map_err(|error| ApiError::bad_request(format!("bad JSON body: {:.500}", error.to_string())))
    }
}

/// Some clients send a byte-order mark, or UTF-16.
pub fn as_text(body: &[u8]) -> Result<Cow<'_, str>, ApiError> {
    input::decode(body).ok_or_else(|| ApiError::bad_request("the body is not UTF-8 or UTF-16 text"))
}

pub fn parse_encoding(name: Option<&str>) -> Result<Option<Encoding>, ApiError> {
    name.map(str::parse)
        .transpose()
        .map_err(|advice| ApiError::bad_request(format!("unknown encoding; {advice}")))
}

/// Whether a header names a media type, in any case and with any parameters.
pub fn has_media_type(headers: &HeaderMap, name: HeaderName, media_type: &str) -> bool {
    let values = headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
    values.flat_map(|value| value.split([',', ';'])).any(|item| item.trim().eq_ignore_ascii_case(media_type))
}

/// Runs work that takes long off the thread that serves all clients.
pub async fn compute<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, ApiError> {
    tokio::task::spawn_blocking(work).await.map_err(|_| tine::Error::Stopped.into())
}

/// The whole body, if it has at most `limit` bytes. One that declares a greater length is refused unread.
pub async fn read_body(body: Body, limit: usize) -> Result<Bytes, ApiError> {
    let too_large = || {
        let message = format!("the request is over the limit of {} MiB; send it in parts", limit >> 20);
        ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, "too_large", message)
    };
    if body.size_hint().lower() > limit as u64 {
        return Err(too_large());
    }
    axum::body::to_bytes(body, limit).await.map_err(|error| {
        let is_too_large = error.into_inner().is::<http_body_util::LengthLimitError>();
        if is_too_large { too_large() } else { ApiError::bad_request("the body was cut off") }
    })
}

/// After a refusal, reads and discards the rest of a body: a client that is still sending would otherwise get a broken
/// pipe in the place of the answer. It stops after a while, since a body from a pipe may never end.
pub fn discard_rest(mut body: impl AsyncBufRead + Unpin + Send + 'static) {
    const LINGER: Duration = Duration::from_secs(10);
    tokio::spawn(timeout(
        LINGER,
        async move { tokio::io::copy_buf(&mut body, &mut tokio::io::sink()).await },
    ));
}
