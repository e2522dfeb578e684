//! Errors as the API gives them: a status, a stable code, and a message for people.

use std::{fmt::Display, ops::Range};

use axum::{
    Extension, Json,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tine::{Error, FeedId, IdentityState, Node};

/// Every code that the API gives, under its usual status. Most are the library's [codes](Error::code).
pub const CODES: &[(StatusCode, &[&str])] = &[
    (
        StatusCode::BAD_REQUEST,
        &["ambiguous_feed", "bad_bundle", "bad_request", "bad_words", "pin_too_long", "unprovable"],
    ),
    (
        StatusCode::FORBIDDEN,
        &[
            "bad_grant",
            "encrypted",
            "host_forgot",
            "host_removed",
            "invite_expired",
            "invite_refused",
            "invite_used",
            "invite_withdrawn",
            "no_own_feed",
            "not_in_group",
            "not_manager",
            "not_writable",
            "only_by_invite",
        ],
    ),
    (
        StatusCode::NOT_FOUND,
        &[
            "no_entry",
            "no_file",
            "not_forked",
            "not_group",
            "not_identity",
            "not_member",
            "unknown_client",
            "unknown_feed",
            "unknown_peer",
            "unknown_route",
        ],
    ),
    (
        StatusCode::CONFLICT,
        &[
            "bad_file",
            "bookmark_moved",
            "disowned",
            "diverged",
            "forgotten_identity",
            "forked",
            "held_back",
            "hosted",
            "manager",
            "name_taken",
            "no_hosts",
            "not_followed",
            "other_length",
            "other_read_key",
            "own_feed",
            "part_of_identity",
            "recovering",
            "removes_itself",
            "roster_full",
            "try_again",
            "unconfirmed",
            "unsound",
            "witness",
        ],
    ),
    (StatusCode::PRECONDITION_FAILED, &["other_file"]),
    (StatusCode::PAYLOAD_TOO_LARGE, &["too_large"]),
    (StatusCode::RANGE_NOT_SATISFIABLE, &["bad_range"]),
    (StatusCode::INTERNAL_SERVER_ERROR, &["damaged", "internal", "storage"]),
    (StatusCode::BAD_GATEWAY, &["host_refused", "unreachable"]),
    (StatusCode::SERVICE_UNAVAILABLE, &["stopped"]),
    (StatusCode::GATEWAY_TIMEOUT, &["timeout", "unavailable"]),
    (StatusCode::INSUFFICIENT_STORAGE, &["disk_full", "host_full", "quota"]),
];

/// How the library's messages speak of an id that may be of either kind.
const EITHER_KIND: &str = "identity or group";

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Error")]
pub struct ErrorBody {
    pub error: ApiError,
}

/// What went wrong, and the feed that it is about, if any.
#[derive(Clone, Debug, Serialize, Deserialize, thiserror::Error, JsonSchema)]
#[schemars(rename = "Failure")]
#[error("{message}")]
pub struct ApiError {
    #[serde(skip)]
    status: StatusCode,
    /// A name for the kind of error, which stays the same in later releases.
    #[schemars(extend("enum" = CODES.iter().flat_map(|(_, codes)| *codes).collect::<Vec<_>>()))]
    pub code: String,
    pub message: String,
    // Boxed, since most results are not errors.
    #[serde(flatten)]
    pub about: Box<About>,
}

/// The feed that an error is about, if any.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct About {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub feed: Option<FeedId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// The feed's length, after `other_length`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub length: Option<u64>,
    /// The identity that the feed is a part of.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub identity: Option<FeedId>,
    /// Whether that identity, or else the feed, is a group.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub group: bool,
    /// Whether this node manages that identity or group.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub manager: bool,
    /// The state of the identity, after `unsound`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub state: Option<IdentityState>,
    /// After `quota`, whether that is the quota of the whole store.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub store_quota: bool,
    /// The entries to take back, after `disowned`. After `unavailable`, those that were cleared here.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub entries: Option<Range<u64>>,
}

impl ApiError {
    pub fn new(status: StatusCode, code: &str, message: impl Display) -> Self {
        Self { status, code: code.into(), message: message.to_string(), about: Box::default() }
    }

    /// Makes the error more exact with what only the node knows. In the message, ids become local names, and "identity
    /// or group" becomes whichever it is. `about` gets the same facts.
    pub fn named(mut self, node: &Node) -> Self {
        if let Some(id) = self.about.identity.or(self.about.feed) {
            let identity = node.identity(id).ok();
            self.about.group = identity.as_ref().is_some_and(|identity| identity.group);
            self.about.manager = identity.is_some_and(|identity| identity.manager);
            let kind = if self.about.group { "group" } else { "identity" };
            self.message = self.message.replacen(EITHER_KIND, kind, 1);
            if self.about.group {
                self.message = self.message.replacen(&format!("feed {id}"), &format!("group {id}"), 1);
            }
        }
        if let Some(feed) = self.about.feed
            && let Some(name) = node.name(feed)
        {
            // The message of `name_taken` gives the name already, and needs the id to say which feed has it.
            if self.code != "name_taken" {
                self.message = self.message.replacen(&feed.to_string(), &format!("\"{name}\""), 1);
            }
            self.about.name = Some(name);
        }
        // These errors come from a feed's follow settings. A member has those of its identity, so name that as the one
        // to change.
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
        // The library's codes for failures of the home or of the system are not in `CODES`, and become `internal`.
        let (status, code) = match CODES.iter().find(|(_, codes)| codes.contains(&error.code())) {
            Some(&(status, _)) => (status, error.code()),
            None => (StatusCode::INTERNAL_SERVER_ERROR, "internal"),
        };
        let mut about = Box::new(About { feed: error.feed(), ..About::default() });
        match error {
            Error::OtherLength { length, .. } => about.length = Some(length),
            Error::PartOf { identity, .. } => about.identity = Some(identity),
            Error::Disowned { identity, ref entries, .. } => {
                (about.identity, about.entries) = (Some(identity), Some(entries.clone()));
            }
            Error::Unavailable { index, cleared_until, .. } => {
                about.entries = cleared_until.map(|end| index..end)
            }
            Error::Unsound { state, .. } => about.state = Some(state),
            Error::Quota { of_store, .. } => about.store_quota = of_store,
            _ => {}
        }
        Self { about, ..Self::new(status, code, error) }
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        // The copy is for the layer that names the feed.
        (self.status, Extension(self.clone()), Json(ErrorBody { error: self })).into_response()
    }
}
