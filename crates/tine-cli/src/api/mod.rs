//! The admin API: HTTP and JSON on a Unix socket. docs/admin-api.md describes it.

mod entries;
mod error;
mod extract;
mod feeds;
mod forks;
pub mod framing;
mod monitoring;
mod node;
mod transfer;
pub mod types;

use axum::{
    Json, Router,
    http::StatusCode,
    routing::{delete, get, post},
};
use tine::Node;

pub use self::{
    error::{ApiError, ErrorBody},
    monitoring::serve_monitoring,
};

type Answer<T> = Result<Json<T>, ApiError>;

/// All that the metrics address serves.
fn monitoring_routes() -> Router<Node> {
    Router::new().route("/metrics", get(monitoring::metrics)).route("/health", get(monitoring::health))
}

pub fn routes(node: Node) -> Router {
    monitoring_routes()
        .nest("/v1", monitoring_routes())
        .route("/v1/status", get(node::status))
        .route(
            "/v1/openapi.json",
            get(async || ([("content-type", "application/json")], include_str!("../../openapi.json"))),
        )
        .route("/v1/events", get(node::events))
        .route("/v1/peers", post(node::connect))
        .route("/v1/peers/{peer}", delete(node::disconnect))
        .route("/v1/blocked", post(node::block))
        .route("/v1/blocked/{peer}", delete(node::unblock))
        .route("/v1/feeds", get(feeds::list).post(feeds::create))
        .route("/v1/follow", post(feeds::follow))
        .route("/v1/keys", post(feeds::import_key))
        .route("/v1/feeds/{feed}", get(feeds::show).delete(feeds::unfollow))
        .route("/v1/feeds/{feed}/link", get(feeds::link))
        .route("/v1/feeds/{feed}/sync", post(feeds::sync))
        .route("/v1/feeds/{feed}/key", get(feeds::export_key))
        .route("/v1/feeds/{feed}/unlock", post(feeds::unlock))
        .route("/v1/feeds/{feed}/entries", get(entries::read).post(entries::append))
        .route("/v1/feeds/{feed}/proof", get(transfer::prove))
        .route("/v1/feeds/{feed}/clear", post(transfer::clear))
        .route("/v1/export", post(transfer::export))
        .route("/v1/import", post(transfer::import))
        .route("/v1/check", post(node::check))
        .route("/v1/compact", post(transfer::compact))
        .route("/v1/forks", get(forks::list))
        .route("/v1/forks/{feed}", get(forks::show))
        .route("/v1/forks/{feed}/proof", get(forks::proof))
        .route("/v1/verify", post(forks::verify))
        .fallback(async || {
            ApiError::new(StatusCode::NOT_FOUND, "unknown_route", "no such route; try /v1/status")
        })
        .method_not_allowed_fallback(async || {
            ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "unknown_route", "this route takes another method")
        })
        .with_state(node)
}
