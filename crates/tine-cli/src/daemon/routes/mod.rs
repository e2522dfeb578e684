//! The routes of the admin API: HTTP and JSON on a Unix socket.
//!
//! A new route needs a line here, its types in `api/types.rs`, and its place in `openapi.json` and
//! docs/admin-api.md.

mod append;
mod entries;
mod extract;
mod feeds;
mod files;
mod forks;
mod groups;
mod identities;
mod monitoring;
mod node;
mod range;
mod remarks;
mod sync;
mod tools;
mod transfer;

use axum::{
    Router,
    http::StatusCode,
    middleware,
    routing::{delete, get, post},
};
use tine::Node;

use crate::api::ApiError;

/// All that the metrics address serves.
pub fn monitoring_routes() -> Router<Node> {
    Router::new().route("/metrics", get(monitoring::metrics)).route("/health", get(monitoring::health))
}

pub fn admin_routes(node: Node) -> Router {
    let of_a_group = Router::new()
        .route("/v1/groups/{feed}", get(identities::show))
        .route("/v1/groups/{feed}/invite", post(identities::invite))
        .route("/v1/groups/{feed}/withdraw", post(identities::withdraw))
        .route("/v1/groups/{feed}/remove", post(identities::revoke))
        .route("/v1/groups/{feed}/recover", post(groups::recover))
        .route("/v1/groups/{feed}/delivery", get(groups::delivery))
        .route_layer(middleware::from_fn_with_state(node.clone(), groups::require_group));
    monitoring_routes()
        .nest("/v1", monitoring_routes())
        .route("/v1/status", get(node::status))
        .route("/v1/openapi.json", get(async || ([("content-type", "application/json")], remarks::OPENAPI)))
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
        .route("/v1/feeds/{feed}/ranges", get(feeds::ranges))
        .route("/v1/feeds/{feed}/sync", post(sync::one))
        .route("/v1/feeds/{feed}/rename", post(feeds::rename))
        .route("/v1/feeds/{feed}/delete", post(feeds::delete))
        .route("/v1/feeds/{feed}/bookmarks", get(append::bookmarks))
        .route("/v1/feeds/{feed}/key", get(feeds::export_key))
        .route("/v1/feeds/{feed}/unlock", post(feeds::unlock))
        .route("/v1/feeds/{feed}/entries", get(entries::read).post(append::append))
        .route("/v1/feeds/{feed}/files", get(files::list).post(files::attach))
        .route("/v1/feeds/{feed}/files/{index}", get(files::get))
        .route("/v1/feeds/{feed}/files/{index}/info", get(files::describe))
        .route("/v1/feeds/{feed}/proof", get(transfer::prove))
        .route("/v1/feeds/{feed}/clear", post(transfer::clear))
        .route("/v1/identities", post(identities::create))
        .route("/v1/identities/{feed}", get(identities::show))
        .route("/v1/identities/{feed}/add", post(identities::add))
        .route("/v1/identities/{feed}/invite", post(identities::invite))
        .route("/v1/identities/{feed}/withdraw", post(identities::withdraw))
        .route("/v1/identities/{feed}/revoke", post(identities::revoke))
        .route("/v1/identities/{feed}/continue", post(identities::continue_feed))
        .route("/v1/groups", post(groups::create))
        .merge(of_a_group)
        .route("/v1/join", post(identities::join))
        .route("/v1/recover", post(identities::recover))
        .route("/v1/sync", post(sync::all))
        .route("/v1/subscribe", post(entries::subscribe))
        .route("/v1/backup", get(transfer::backup))
        .route("/v1/export", post(transfer::export))
        .route("/v1/import", post(transfer::import))
        .route("/v1/check", post(node::check))
        .route("/v1/compact", post(transfer::compact))
        .route("/v1/forks", get(forks::list))
        .route("/v1/forks/{feed}", get(forks::show))
        .route("/v1/forks/{feed}/proof", get(forks::proof))
        .route("/v1/verify", post(forks::verify))
        .route("/v1/schemes", get(tools::schemes))
        .route("/v1/prefix/digest", post(tools::digest))
        .route("/v1/prefix/certify", post(tools::certify))
        .route("/v1/prefix/verify", post(tools::verify))
        .fallback(async || {
            ApiError::new(StatusCode::NOT_FOUND, "unknown_route", "no such route; try /v1/status")
        })
        .method_not_allowed_fallback(async || {
            ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "unknown_route", "this route takes another method")
        })
        .layer(middleware::from_fn_with_state(node.clone(), remarks::add_remarks))
        .with_state(node)
}
