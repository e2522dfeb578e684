//! What is added to every answer: warnings, the feed's name in an error, and the revision of the API.

use std::sync::{Arc, LazyLock, Mutex, PoisonError};

use axum::{
    extract::{MatchedPath, Request, State},
    http::{HeaderValue, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde_json::Value;
use tine::Node;

use crate::api::{ApiError, REVISION, REVISION_HEADER};

/// What may not stand between the quotes of a header, beside all that is not ASCII.
const UNQUOTABLE: &AsciiSet = &CONTROLS.add(b'"').add(b'\\').add(b'%');
/// Clients refuse answers with very many headers.
const MAX_WARNINGS: usize = 8;

/// The warnings of one request. Each becomes a `Warning` header.
#[derive(Clone, Default)]
pub struct Warnings(Arc<Mutex<Vec<String>>>);

impl Warnings {
    pub fn add(&self, text: impl Into<String>) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).push(text.into());
    }

    pub fn extend(&self, text: Option<String>) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).extend(text);
    }

    fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

/// The layer around all routes. It names the feed in an error, and adds the request's warnings and the API's revision
/// as headers. `description` is the OpenAPI document, which is made only once a request has a query to check against
/// it.
pub async fn add_remarks(
    State((node, description)): State<(Node, &LazyLock<Value>)>,
    mut request: Request,
    next: Next,
) -> Response {
    let warnings = Warnings::default();
    for name in unknown_parameters(&request, description) {
        warnings.add(format!("unknown parameter: {name:.64}"));
    }
    if request.headers().get(header::CONTENT_ENCODING).is_some_and(|value| value != "identity") {
        warnings.add("Content-Encoding is ignored, and the body is taken as it is");
    }
    request.extensions_mut().insert(warnings.clone());

    let mut response = next.run(request).await;
    if let Some(error) = response.extensions_mut().remove::<ApiError>().filter(|it| it.about.feed.is_some()) {
        response = error.named(&node).into_response();
    }
    for text in warnings.take().iter().take(MAX_WARNINGS) {
        // 299 is HTTP's code for a warning of no particular kind.
        if let Ok(value) = format!("299 tine \"{}\"", utf8_percent_encode(text, UNQUOTABLE)).parse() {
            response.headers_mut().append(header::WARNING, value);
        }
    }
    response.headers_mut().insert(REVISION_HEADER, HeaderValue::from(REVISION));
    response
}

/// The names in the query that the route's description does not have.
fn unknown_parameters(request: &Request, description: &LazyLock<Value>) -> Vec<String> {
    let query = request.uri().query().filter(|query| !query.is_empty());
    let Some((query, route)) = query.zip(request.extensions().get::<MatchedPath>()) else {
        return Vec::new();
    };
    let operation = &description["paths"][route.as_str()][request.method().as_str().to_ascii_lowercase()];
    let is_known = |name: &str| {
        operation["parameters"]
            .as_array()
            .into_iter()
            .flatten()
            .any(|it| it["in"] == "query" && it["name"] == name)
    };
    let pairs: Vec<(String, String)> = serde_urlencoded::from_str(query).unwrap_or_default();
    pairs.into_iter().map(|(name, _)| name).filter(|name| !is_known(name)).collect()
}
