//! Answers that the library has already written as JSON files. docs/internals/formats.md specifies them.

use std::borrow::Cow;

use axum::{
    http::header,
    response::{IntoResponse, Response},
};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use tine::{FeedId, Proof};

use crate::api::framing::JSON;

pub struct ProofFile(String);

impl ProofFile {
    pub fn of(proof: &Proof) -> Self {
        Self(proof.to_json() + "\n")
    }
}

impl IntoResponse for ProofFile {
    fn into_response(self) -> Response {
        ([(header::CONTENT_TYPE, JSON)], self.0).into_response()
    }
}

impl JsonSchema for ProofFile {
    fn schema_name() -> Cow<'static, str> {
        "Proof".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let types = ["fork", "entry", "prefix", "before", "position", "identity"];
        json_schema!({
            "type": "object",
            "description": "A proof file. Each type has further fields.",
            "properties": {
                "type": { "type": "string", "enum": types.map(|kind| format!("tine/1/{kind}-proof")) },
                "feed": generator.subschema_for::<FeedId>(),
            },
            "required": ["type", "feed"],
            "additionalProperties": true,
        })
    }
}

pub struct KeyFile(pub String);

impl IntoResponse for KeyFile {
    fn into_response(self) -> Response {
        ([(header::CONTENT_TYPE, JSON)], self.0).into_response()
    }
}

impl JsonSchema for KeyFile {
    fn schema_name() -> Cow<'static, str> {
        "Key".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let feed = generator.subschema_for::<FeedId>();
        json_schema!({
            "type": "object",
            "description": "The key file of an own feed, with its secret.",
            "properties": {
                "type": { "type": "string", "enum": ["tine/1/author-key"] },
                "id": feed,
                "secret": { "type": "string", "pattern": "^[0-9a-fA-F]{64}$" },
                "check": { "type": "string" },
                "name": { "type": ["string", "null"] },
                "read_key": { "type": ["string", "null"], "pattern": "^[0-9a-fA-F]{64}$" },
                "group": feed,
                "identities": { "type": "array", "items": feed },
            },
            "required": ["type", "id", "secret", "check"],
        })
    }
}
