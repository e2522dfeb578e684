//! Taking requests apart, with errors in the API's own form.

use axum::{
    body::Body,
    extract::{FromRequest, FromRequestParts, Path, Request},
    http::{StatusCode, request::Parts},
};
use bytes::Bytes;
use hyper::body::Body as _;
use serde::de::DeserializeOwned;
use tine::{FeedId, Node};

use super::ApiError;

/// The most bytes in a body, other than entries and bundles.
pub const MAX_JSON_BODY: usize = 1 << 20;

/// The feed that the route names.
pub struct Feed(pub FeedId);

impl FromRequestParts<Node> for Feed {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, node: &Node) -> Result<Self, ApiError> {
        let Path(text) =
            Path::<String>::from_request_parts(parts, node).await.map_err(ApiError::bad_request)?;
        Ok(Self(node.find(&text)?))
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
pub struct Given<T>(pub T);

impl<T: DeserializeOwned> FromRequest<Node> for Given<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, _: &Node) -> Result<Self, ApiError> {
        let body = bounded(request.into_body(), MAX_JSON_BODY).await?;
        let parsed = serde_json::from_slice(if body.is_empty() { b"{}" } else { &body });
        parsed.map(Self).map_err(|error| ApiError::bad_request(format!("bad JSON body: {error}")))
    }
}

pub async fn bounded(body: Body, limit: usize) -> Result<Bytes, ApiError> {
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
