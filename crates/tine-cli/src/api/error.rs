//! Errors as the API gives them: a status, a stable code, and a message for people.

use std::fmt::Display;

use axum::{
    Json,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use serde::{Deserialize, Serialize};
use tine::{BatchError, Error, StoreError};

#[derive(Serialize, Deserialize)]
pub struct ErrorBody {
    pub error: ApiError,
}

#[derive(Debug, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct ApiError {
    #[serde(skip)]
    status: StatusCode,
    pub code: String,
    pub message: String,
}

impl ApiError {
    pub fn new(status: StatusCode, code: &str, message: impl Display) -> Self {
        Self { status, code: code.into(), message: message.to_string() }
    }

    pub fn bad_request(message: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "bad_request", message)
    }

    /// The way out, in terms of the command line.
    pub fn hint(&self) -> Option<&'static str> {
        Some(match self.code.as_str() {
            "unknown_feed" => "`tine feeds --all` lists the feeds here, and `tine follow` adds one",
            "unknown_peer" => "`tine status` lists the peers",
            "name_taken" => "choose another name, or rename that feed with `tine follow FEED --name NEW`",
            "not_followed" => "`tine follow FEED` takes it up again",
            "forked" => "`tine forks show FEED` shows the fork and what to do",
            "recovering" => {
                "connect to a peer that follows it, and wait with `tine sync FEED`; or, if you are sure that this node holds every entry that was \
                 ever signed, run `tine unlock FEED --force`"
            }
            "unconfirmed" => {
                "wait until `tine status` shows a peer that has them, or add --force to lose them for good"
            }
            "bad_bundle" => {
                "copy or export it again; importing twice does no harm. For a proof file, use `tine verify`"
            }
            "damaged" => "`tine check --repair` fetches damaged entries again from peers",
            "unavailable" => "connect to a peer that holds it, or wait longer with --timeout",
            _ => return None,
        })
    }
}

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        let (status, code) = match &error {
            Error::Parse(_)
            | Error::InvalidName { .. }
            | Error::InvalidKey
            | Error::Entry(BatchError::CutOff) => (StatusCode::BAD_REQUEST, "bad_request"),
            Error::AmbiguousFeed { .. } => (StatusCode::BAD_REQUEST, "ambiguous_feed"),
            Error::Entry(_) => (StatusCode::PAYLOAD_TOO_LARGE, "too_large"),
            Error::UnknownFeed(_) => (StatusCode::NOT_FOUND, "unknown_feed"),
            Error::UnknownPeer(_) => (StatusCode::NOT_FOUND, "unknown_peer"),
            Error::NotForked(_) => (StatusCode::NOT_FOUND, "not_forked"),
            Error::NotWritable(_) => (StatusCode::FORBIDDEN, "not_writable"),
            Error::NameTaken { .. } => (StatusCode::CONFLICT, "name_taken"),
            Error::OwnFeed(_) => (StatusCode::CONFLICT, "own_feed"),
            Error::NotFollowed(_) => (StatusCode::CONFLICT, "not_followed"),
            Error::Witness(_) => (StatusCode::CONFLICT, "witness"),
            Error::Forked { .. } => (StatusCode::CONFLICT, "forked"),
            Error::Recovering { .. } => (StatusCode::CONFLICT, "recovering"),
            Error::Unconfirmed { .. } => (StatusCode::CONFLICT, "unconfirmed"),
            Error::Unprovable(_) => (StatusCode::BAD_REQUEST, "unprovable"),
            Error::Bundle { .. } => (StatusCode::BAD_REQUEST, "bad_bundle"),
            Error::Quota { .. } => (StatusCode::INSUFFICIENT_STORAGE, "quota"),
            Error::Sealed { .. } => (StatusCode::FORBIDDEN, "encrypted"),
            Error::OtherReadKey(_) => (StatusCode::CONFLICT, "other_read_key"),
            Error::Overtaken(_) => (StatusCode::CONFLICT, "try_again"),
            Error::Connect { .. } => (StatusCode::BAD_GATEWAY, "unreachable"),
            Error::Unavailable { .. } => (StatusCode::GATEWAY_TIMEOUT, "unavailable"),
            Error::Timeout { .. } => (StatusCode::GATEWAY_TIMEOUT, "timeout"),
            Error::Store(StoreError::Full) => (StatusCode::INSUFFICIENT_STORAGE, "disk_full"),
            Error::Damaged { .. } | Error::Store(StoreError::Damaged(_) | StoreError::DamagedEntry(_)) => {
                (StatusCode::INTERNAL_SERVER_ERROR, "damaged")
            }
            Error::Store(_) => (StatusCode::INTERNAL_SERVER_ERROR, "storage"),
            Error::Stopped => (StatusCode::SERVICE_UNAVAILABLE, "stopped"),
            _ => (StatusCode::INTERNAL_SERVER_ERROR, "internal"),
        };
        Self::new(status, code, error)
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        (self.status, Json(ErrorBody { error: self })).into_response()
    }
}
