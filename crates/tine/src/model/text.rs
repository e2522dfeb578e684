//! Values as text, for people and for JSON.

use std::{
    borrow::Cow,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use data_encoding::{BASE64, HEXLOWER_PERMISSIVE};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error as _};
use tine_feed::{IdError, tree::Digest};

pub(crate) const LINK_PREFIX: &str = "tine1";
pub(crate) const INVITE_PREFIX: &str = "tineinvite1";
pub(crate) const HOST_INVITE_PREFIX: &str = "tinehost1";
const LINK_EXCERPT: usize = 20;

/// Some text is not what it was taken for.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum ParseError {
    #[error("{text:?} is not a feed id: {cause}")]
    #[non_exhaustive]
    FeedId { text: String, cause: IdError },
    #[error("this link is mistyped or cut off; copy all of it again")]
    Link,
    #[error("this text has several links; give one at a time")]
    SeveralLinks,
    #[error("this is a peer's address, not a feed; connect to it, and follow a feed by its id or link")]
    AddressForFeed,
    #[error("{text:?} is not an address: {cause}")]
    #[non_exhaustive]
    Address { text: String, cause: String },
    #[error("{0:?} is not a mode; the modes are full, sparse and witness")]
    Mode(String),
    #[error("{0:?} does not say which files to fetch; give all or on-demand")]
    Files(String),
    #[error("this invite is mistyped or cut off; copy all of it again, from tineinvite1 on")]
    Invite,
    #[error("this text has several invites; give one at a time")]
    SeveralInvites,
    #[error("this is an invite, not a link; join with it")]
    InviteForLink,
    #[error("this is a link, not an invite; follow it, or ask the identity's manager for an invite")]
    LinkForInvite,
    #[error(
        "this is no host's invite, or it is mistyped or cut off; copy all of it again, from tinehost1 on"
    )]
    HostInvite,
    #[error("this is a host's invite; use that host with it")]
    MisplacedHostInvite,
    #[error("a wake token is one line of up to 1,024 bytes")]
    WakeToken,
}

/// The start of some text, short enough to quote in an error. A link or invite is cut before its secret.
pub(crate) fn excerpt(text: &str) -> String {
    let start: String = text.chars().take(120).collect();
    match [LINK_PREFIX, INVITE_PREFIX, HOST_INVITE_PREFIX]
        .iter()
        .filter_map(|it| start.to_ascii_lowercase().find(it))
        .min()
    {
        Some(at) if start.len() > at + LINK_EXCERPT => {
            format!("{}…", &start[..start.floor_char_boundary(at + LINK_EXCERPT)])
        }
        _ => start,
    }
}

pub(crate) fn wall_time(since_epoch: Duration) -> SystemTime {
    // RFC 3339 ends with the year 9999.
    SystemTime::UNIX_EPOCH + since_epoch.min(Duration::from_secs(253_402_300_799))
}

/// The bytes of an entry. In JSON they are `text` if they are UTF-8, and `base64` otherwise.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Payload(pub Bytes);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum PayloadForm<'a> {
    Text(Cow<'a, str>),
    Base64(String),
}

pub(crate) fn serialize_payload<S: Serializer>(data: &Bytes, serializer: S) -> Result<S::Ok, S::Error> {
    match str::from_utf8(data) {
        Ok(text) => PayloadForm::Text(text.into()).serialize(serializer),
        Err(_) => PayloadForm::Base64(BASE64.encode(data)).serialize(serializer),
    }
}

pub(crate) fn deserialize_payload<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Bytes, D::Error> {
    match PayloadForm::deserialize(deserializer)? {
        PayloadForm::Text(text) => Ok(text.into_owned().into()),
        PayloadForm::Base64(text) => {
            BASE64.decode(text.as_bytes()).map(Bytes::from).map_err(D::Error::custom)
        }
    }
}

impl Serialize for Payload {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serialize_payload(&self.0, serializer)
    }
}

impl<'de> Deserialize<'de> for Payload {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserialize_payload(deserializer).map(Self)
    }
}

pub(crate) fn parse_digest<E: serde::de::Error>(text: &str) -> Result<Digest, E> {
    let bytes = HEXLOWER_PERMISSIVE.decode(text.as_bytes()).ok().and_then(|bytes| bytes.try_into().ok());
    bytes.map(Digest).ok_or_else(|| E::custom("expected 64 hex digits"))
}

/// A digest as 64 hex digits, for `#[serde(with)]`.
pub(crate) struct HexDigest;

impl HexDigest {
    pub(crate) fn serialize<S: Serializer>(digest: &Digest, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(digest)
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Digest, D::Error> {
        parse_digest(&String::deserialize(deserializer)?)
    }
}

/// A hash as 64 hex digits, for `#[serde(with)]`.
pub(crate) struct HexHash;

impl HexHash {
    pub(crate) fn serialize<S: Serializer>(bytes: &[u8; 32], serializer: S) -> Result<S::Ok, S::Error> {
        HexDigest::serialize(&Digest(*bytes), serializer)
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<[u8; 32], D::Error> {
        Ok(HexDigest::deserialize(deserializer)?.0)
    }
}

/// A time as RFC 3339 has it, for `#[serde(with)]`.
pub(crate) struct Rfc3339;

impl Rfc3339 {
    pub(crate) fn serialize<S: Serializer>(time: &SystemTime, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&humantime::format_rfc3339_millis(*time))
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<SystemTime, D::Error> {
        humantime::parse_rfc3339(&String::deserialize(deserializer)?).map_err(D::Error::custom)
    }
}

/// As [`Rfc3339`], for a field that may be left out.
pub(crate) struct OptionalRfc3339;

impl OptionalRfc3339 {
    pub(crate) fn serialize<S: Serializer>(
        time: &Option<SystemTime>,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        time.map(|time| humantime::format_rfc3339_millis(time).to_string()).serialize(serializer)
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Option<SystemTime>, D::Error> {
        let text = Option::<String>::deserialize(deserializer)?;
        text.map(|text| humantime::parse_rfc3339(&text).map_err(D::Error::custom)).transpose()
    }
}

/// A duration as a number of seconds, or `null`, for `#[serde(with)]`.
pub(crate) struct OptionalSeconds;

impl OptionalSeconds {
    pub(crate) fn serialize<S: Serializer>(
        time: &Option<Duration>,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        time.map(|time| time.as_secs_f64()).serialize(serializer)
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Option<Duration>, D::Error> {
        Option::deserialize(deserializer)?
            .map(Duration::try_from_secs_f64)
            .transpose()
            .map_err(D::Error::custom)
    }
}

/// Gives types the serde form of their `Display` and `FromStr`.
macro_rules! serde_as_text {
    ($type:ty) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}
pub(crate) use serde_as_text;
