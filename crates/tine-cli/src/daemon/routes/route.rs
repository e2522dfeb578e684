//! One route: its handler, and what the handler's types say about the requests and answers.

use axum::{
    Extension, Json,
    body::Body,
    extract::State,
    handler::Handler,
    http::{HeaderMap, Method},
    response::Response,
    routing::{self, MethodRouter},
};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use tine::{Node, PeerId};

use super::{
    extract::{ClientInPath, Feed, FeedOrId, Index, JsonBody, PeerInPath, Query},
    json_files::{KeyFile, ProofFile},
};
use crate::api::{ApiError, framing::JSON};

/// Gives the schema of a value, and adds the schemas that it refers to to the generator.
pub type MakeSchema = fn(&mut SchemaGenerator) -> Schema;

pub struct Route {
    pub method: Method,
    pub path: &'static str,
    pub handler: MethodRouter<Node>,
    pub operation: Operation,
}

/// All that the OpenAPI document says of one route.
#[derive(Default)]
pub struct Operation {
    /// Generated clients call their function by this name.
    pub id: &'static str,
    pub summary: &'static str,
    pub path_parameters: Vec<(&'static str, MakeSchema)>,
    /// The schema of an object with a property for each parameter of the query.
    pub query: Option<MakeSchema>,
    /// The forms that the request's body may have, each with its media type.
    pub bodies: Vec<(&'static str, MakeSchema)>,
    /// The forms of a successful answer, each with its media type.
    pub answers: Vec<(&'static str, MakeSchema)>,
    /// Whether a `Range` header asks for a part of the answer.
    pub serves_ranges: bool,
}

/// Defines the functions that start a route of each method.
macro_rules! methods {
    ($($function:ident: $method:ident),*) => {$(
        pub fn $function<H, T: 'static, Arguments>(path: &'static str, handler: H) -> Route
        where
            H: Handler<T, Node> + Signature<Arguments>,
        {
            Route { method: Method::$method, path, handler: routing::$function(handler), operation: H::operation() }
        }
    )*};
}

methods!(get: GET, post: POST, delete: DELETE);

impl Route {
    pub fn named(mut self, id: &'static str, summary: &'static str) -> Self {
        (self.operation.id, self.operation.summary) = (id, summary);
        self
    }

    /// Describes a body that the handler takes as plain bytes.
    pub fn takes(mut self, media_type: &'static str, schema: MakeSchema) -> Self {
        self.operation.bodies.push((media_type, schema));
        self
    }

    /// Describes an answer that the handler gives as a plain [`Response`].
    pub fn gives(mut self, media_type: &'static str, schema: MakeSchema) -> Self {
        self.operation.answers.push((media_type, schema));
        self
    }

    pub fn serves_ranges(mut self) -> Self {
        self.operation.serves_ranges = true;
        self
    }
}

pub fn of<T: JsonSchema>(generator: &mut SchemaGenerator) -> Schema {
    generator.subschema_for::<T>()
}

pub fn either<A: JsonSchema, B: JsonSchema>(generator: &mut SchemaGenerator) -> Schema {
    json_schema!({ "anyOf": [of::<A>(generator), of::<B>(generator)] })
}

pub fn binary(_: &mut SchemaGenerator) -> Schema {
    json_schema!({ "type": "string", "format": "binary" })
}

/// A handler whose arguments and result can all be described.
pub trait Signature<Arguments> {
    fn operation() -> Operation;
}

/// Implements [`Signature`] for handlers with these arguments, and for those with fewer.
macro_rules! signatures {
    ($($first:ident $(, $rest:ident)*)?) => {
        impl<F, Answer, $($first: Describe, $($rest: Describe),*)?> Signature<($($first, $($rest),*)?)> for F
        where
            F: FnOnce($($first, $($rest),*)?) -> Answer,
            Answer: Future<Output: Describe>,
        {
            fn operation() -> Operation {
                let mut operation = Operation::default();
                $($first::describe(&mut operation); $($rest::describe(&mut operation);)*)?
                Answer::Output::describe(&mut operation);
                operation
            }
        }
        $(signatures!($($rest),*);)?
    };
}

signatures!(A1, A2, A3, A4, A5, A6);

/// An argument or a result of a handler. By default, it adds nothing to the route's description.
pub trait Describe {
    fn describe(_: &mut Operation) {}
}

impl Describe for State<Node> {}
impl<T> Describe for Extension<T> {}
impl Describe for HeaderMap {}
impl Describe for Method {}
impl Describe for Body {}
impl Describe for Response {}

impl Describe for Feed {
    fn describe(operation: &mut Operation) {
        operation.path_parameters.push(("feed", |_| {
            json_schema!({
                "type": "string",
                "minLength": 1,
                "description": "A name, an id, the start of an id, or a link. `name:NAME` is only a name.",
                "examples": ["news"],
            })
        }));
    }
}

impl Describe for FeedOrId {
    fn describe(operation: &mut Operation) {
        Feed::describe(operation);
    }
}

impl Describe for Index {
    fn describe(operation: &mut Operation) {
        operation.path_parameters.push(("index", of::<u64>));
    }
}

impl Describe for PeerInPath {
    fn describe(operation: &mut Operation) {
        operation.path_parameters.push(("peer", of::<PeerId>));
    }
}

impl Describe for ClientInPath {
    fn describe(operation: &mut Operation) {
        let schema = |_: &mut SchemaGenerator| json_schema!({ "type": "string", "minLength": 1, "description": "A name or an id." });
        operation.path_parameters.push(("client", schema));
    }
}

impl<T: JsonSchema> Describe for Query<T> {
    fn describe(operation: &mut Operation) {
        operation.query = Some(T::json_schema);
    }
}

impl<T: JsonSchema, const LIMIT: usize> Describe for JsonBody<T, LIMIT> {
    fn describe(operation: &mut Operation) {
        operation.bodies.push((JSON, of::<T>));
    }
}

impl<T: Describe> Describe for Result<T, ApiError> {
    fn describe(operation: &mut Operation) {
        T::describe(operation);
    }
}

impl<T: JsonSchema> Describe for Json<T> {
    fn describe(operation: &mut Operation) {
        operation.answers.push((JSON, of::<T>));
    }
}

impl Describe for ProofFile {
    fn describe(operation: &mut Operation) {
        Json::<Self>::describe(operation);
    }
}

impl Describe for KeyFile {
    fn describe(operation: &mut Operation) {
        Json::<Self>::describe(operation);
    }
}
