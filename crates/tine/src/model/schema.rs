//! The JSON schemas of the values whose serde forms are written by hand. The other values derive theirs.

use std::{borrow::Cow, ops::Range};

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use tine_feed::FeedId;

use super::text::{HexDigest, HexHash, OptionalRfc3339, OptionalSeconds, Rfc3339};
use crate::{Address, Cursor, HostInvite, Invite, Link, Payload, RecoveryWords};

macro_rules! schema {
    ($type:ty as $name:literal, |$generator:pat_param| $schema:tt) => {
        impl JsonSchema for $type {
            fn schema_name() -> Cow<'static, str> {
                $name.into()
            }

            fn json_schema($generator: &mut SchemaGenerator) -> Schema {
                json_schema!($schema)
            }
        }
    };
}

schema!(HexDigest as "Digest", |_| { "type": "string", "pattern": "^[0-9a-fA-F]{64}$" });
schema!(HexHash as "Hash", |_| { "type": "string", "pattern": "^[0-9a-fA-F]{64}$" });
schema!(Rfc3339 as "Time", |_| { "type": "string", "format": "date-time" });
schema!(OptionalRfc3339 as "OptionalTime", |_| { "type": ["string", "null"], "format": "date-time" });
schema!(OptionalSeconds as "OptionalSeconds", |_| { "type": ["number", "null"], "minimum": 0 });
schema!(Link as "LinkText", |_| { "type": "string", "description": "A link, which starts with tine1." });
schema!(Invite as "Invite", |_| { "type": "string", "description": "A secret that starts with tineinvite1." });
schema!(HostInvite as "HostInvite", |_| { "type": "string", "description": "A secret that starts with tinehost1." });
schema!(RecoveryWords as "RecoveryWords", |_| { "type": "string", "description": "24 BIP-39 words." });
schema!(Address as "Address", |_| {
    "type": "string",
    "description": "A multiaddr over TCP or QUIC.",
    "examples": ["/ip4/127.0.0.1/tcp/4001"],
});
schema!(Payload as "Payload", |_| {
    "type": "object",
    "description": "The bytes of an entry: text if they are UTF-8, and base64 otherwise. Exactly one is given.",
    "properties": {
        "text": { "type": "string" },
        "base64": { "type": "string", "contentEncoding": "base64" },
    },
});
schema!(Cursor as "Cursor", |generator| {
    "type": "object",
    "description": "For each feed: the index of its next entry, the digest that came with its last, and the messages that a group has gone on without.",
    "properties": {
        "next": by_feed::<u64>(generator),
        "digests": by_feed::<HexDigest>(generator),
        "missed": by_feed::<Vec<Range<u64>>>(generator),
    },
    "required": ["next"],
});

fn by_feed<T: JsonSchema>(generator: &mut SchemaGenerator) -> Schema {
    json_schema!({
        "type": "object",
        "propertyNames": generator.subschema_for::<FeedId>(),
        "additionalProperties": generator.subschema_for::<T>(),
    })
}
