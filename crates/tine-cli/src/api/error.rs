//! Errors as the API gives them: a status, a stable code, and a message for people.

use std::{fmt::Display, ops::Range};

use axum::{
    Extension, Json,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use serde::{Deserialize, Serialize};
use tine::{BatchError, Error, FeedId, InviteFault, Node, SealError, StoreError};

#[derive(Serialize, Deserialize)]
pub struct ErrorBody {
    pub error: ApiError,
}

#[derive(Clone, Debug, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct ApiError {
    #[serde(skip)]
    status: StatusCode,
    pub code: String,
    pub message: String,
    /// Boxed, since most results are not errors.
    #[serde(flatten)]
    pub about: Box<About>,
}

/// The feed that an error is about, if any.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct About {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub feed: Option<FeedId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// Its length, after an append that asked for another.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub length: Option<u64>,
    /// The identity that it is a part of.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub identity: Option<FeedId>,
    /// Its entries that are disowned.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub entries: Option<Range<u64>>,
}

impl ApiError {
    pub fn new(status: StatusCode, code: &str, message: impl Display) -> Self {
        Self { status, code: code.into(), message: message.to_string(), about: Box::default() }
    }

    /// Calls the feed by its name, if it has one.
    pub fn named(mut self, node: &Node) -> Self {
        if let Some(feed) = self.about.feed
            && let Some(name) = node.name(feed)
        {
            if self.code != "name_taken" {
                self.message = self.message.replacen(&feed.to_string(), &format!("\"{name}\""), 1);
            }
            self.about.name = Some(name);
        }
        if matches!(self.code.as_str(), "quota" | "witness" | "not_followed") {
            self.about.identity = self.about.feed.and_then(|feed| node.followed_through(feed));
        }
        if let Some(identity) = self.about.identity
            && let Some(name) = node.name(identity)
        {
            self.message = self.message.replacen(&identity.to_string(), &format!("\"{name}\""), 1);
        }
        self
    }

    pub fn bad_request(message: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "bad_request", message)
    }
}

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        let (status, code) = match &error {
            Error::Parse(_)
            | Error::InvalidName { .. }
            | Error::InvalidKey
            | Error::Unattachable(_)
            | Error::Source(_)
            | Error::PosesAsFile(_)
            | Error::Entry(BatchError::CutOff) => (StatusCode::BAD_REQUEST, "bad_request"),
            Error::AmbiguousFeed { .. } | Error::AmbiguousLabel { .. } | Error::AmbiguousFile { .. } => {
                (StatusCode::BAD_REQUEST, "ambiguous_feed")
            }
            Error::Entry(_) | Error::MessageTooLarge(_) => (StatusCode::PAYLOAD_TOO_LARGE, "too_large"),
            Error::UnknownFeed(_) => (StatusCode::NOT_FOUND, "unknown_feed"),
            Error::UnknownPeer(_) => (StatusCode::NOT_FOUND, "unknown_peer"),
            Error::NoEntry { .. } => (StatusCode::NOT_FOUND, "no_entry"),
            Error::NoFile { .. } => (StatusCode::NOT_FOUND, "no_file"),
            Error::BadFile { .. } => (StatusCode::CONFLICT, "bad_file"),
            Error::NotForked(_) => (StatusCode::NOT_FOUND, "not_forked"),
            Error::NotWritable(_) => (StatusCode::FORBIDDEN, "not_writable"),
            Error::Words(_) => (StatusCode::BAD_REQUEST, "bad_words"),
            Error::PinTooLong { .. } => (StatusCode::BAD_REQUEST, "pin_too_long"),
            Error::NotIdentity(_) => (StatusCode::NOT_FOUND, "not_identity"),
            Error::RemovesItself(_) => (StatusCode::CONFLICT, "removes_itself"),
            Error::ForgottenIdentity(_) => (StatusCode::CONFLICT, "forgotten_identity"),
            Error::NotGroup(_) => (StatusCode::NOT_FOUND, "not_group"),
            Error::NotInGroup(_) => (StatusCode::FORBIDDEN, "not_in_group"),
            Error::OnlyByInvite(_) => (StatusCode::FORBIDDEN, "only_by_invite"),
            Error::HeldBack { .. } => (StatusCode::CONFLICT, "held_back"),
            Error::Sealed { cause: SealError::Garbled | SealError::LeftOut, .. } => {
                (StatusCode::FORBIDDEN, "bad_grant")
            }
            Error::NotMember { .. } => (StatusCode::NOT_FOUND, "not_member"),
            Error::NotManager(_) => (StatusCode::FORBIDDEN, "not_manager"),
            Error::NoOwnFeed { .. } => (StatusCode::FORBIDDEN, "no_own_feed"),
            Error::Invite(InviteFault::Used) => (StatusCode::FORBIDDEN, "invite_used"),
            Error::Invite(InviteFault::Expired) => (StatusCode::FORBIDDEN, "invite_expired"),
            Error::Invite(InviteFault::Withdrawn) => (StatusCode::FORBIDDEN, "invite_withdrawn"),
            Error::Invite(_) => (StatusCode::FORBIDDEN, "invite_refused"),
            Error::Manager(_) => (StatusCode::CONFLICT, "manager"),
            Error::Unsound { .. } => (StatusCode::CONFLICT, "unsound"),
            Error::PartOf { .. } => (StatusCode::CONFLICT, "part_of_identity"),
            Error::RosterFull(_) => (StatusCode::CONFLICT, "roster_full"),
            Error::Disowned { .. } => (StatusCode::CONFLICT, "disowned"),
            Error::NameTaken { .. } => (StatusCode::CONFLICT, "name_taken"),
            Error::OwnFeed(_) => (StatusCode::CONFLICT, "own_feed"),
            Error::NotFollowed(_) => (StatusCode::CONFLICT, "not_followed"),
            Error::Witness(_) => (StatusCode::CONFLICT, "witness"),
            Error::Forked { .. } => (StatusCode::CONFLICT, "forked"),
            Error::OtherLength { .. } => (StatusCode::CONFLICT, "other_length"),
            Error::BookmarkMoved(_) => (StatusCode::CONFLICT, "bookmark_moved"),
            Error::Diverged { .. } => (StatusCode::CONFLICT, "diverged"),
            Error::Recovering { .. } => (StatusCode::CONFLICT, "recovering"),
            Error::Unconfirmed { .. } | Error::UnconfirmedFile { .. } => {
                (StatusCode::CONFLICT, "unconfirmed")
            }
            Error::Unprovable(_) => (StatusCode::BAD_REQUEST, "unprovable"),
            Error::Bundle { .. } => (StatusCode::BAD_REQUEST, "bad_bundle"),
            Error::Quota { .. } => (StatusCode::INSUFFICIENT_STORAGE, "quota"),
            Error::Sealed { .. } => (StatusCode::FORBIDDEN, "encrypted"),
            Error::OtherReadKey(_) => (StatusCode::CONFLICT, "other_read_key"),
            Error::Overtaken(_) => (StatusCode::CONFLICT, "try_again"),
            Error::Connect { .. } => (StatusCode::BAD_GATEWAY, "unreachable"),
            Error::Unavailable { .. } | Error::FileUnavailable { .. } => {
                (StatusCode::GATEWAY_TIMEOUT, "unavailable")
            }
            Error::Timeout { .. } => (StatusCode::GATEWAY_TIMEOUT, "timeout"),
            Error::Store(StoreError::Full) => (StatusCode::INSUFFICIENT_STORAGE, "disk_full"),
            Error::Damaged { .. }
            | Error::DamagedFile { .. }
            | Error::Store(StoreError::Damaged(_) | StoreError::DamagedEntry(_)) => {
                (StatusCode::INTERNAL_SERVER_ERROR, "damaged")
            }
            Error::Store(_) => (StatusCode::INTERNAL_SERVER_ERROR, "storage"),
            Error::Stopped => (StatusCode::SERVICE_UNAVAILABLE, "stopped"),
            _ => (StatusCode::INTERNAL_SERVER_ERROR, "internal"),
        };
        let length = if let Error::OtherLength { length, .. } = error { Some(length) } else { None };
        let (identity, entries) = match &error {
            Error::PartOf { identity, .. } => (Some(*identity), None),
            Error::Disowned { identity, entries, .. } => (Some(*identity), Some(entries.clone())),
            _ => (None, None),
        };
        let about = Box::new(About { feed: error.feed(), name: None, length, identity, entries });
        Self { about, ..Self::new(status, code, error) }
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        // The copy is for the layer that names the feed.
        (self.status, Extension(self.clone()), Json(ErrorBody { error: self })).into_response()
    }
}
