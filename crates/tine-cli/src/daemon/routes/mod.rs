//! The routes of the admin API: HTTP and JSON on a Unix socket.
//!
//! A new route needs a line here, its types in `api/`, and a row in docs/admin-api.md. The OpenAPI document follows from
//! its handler's types, and `just openapi` writes the copy in the repository.

mod append;
mod entries;
mod extract;
mod feeds;
mod files;
mod forks;
mod groups;
mod hosts;
mod identities;
mod json_files;
mod monitoring;
mod node;
mod openapi;
mod range;
mod remarks;
mod route;
mod sync;
mod tools;
mod transfer;

use std::sync::LazyLock;

use axum::{Json, Router, http::StatusCode, middleware, routing};
use serde_json::Value;
use tine::{Event, Node, Payload};

use self::{
    json_files::{KeyFile, ProofFile},
    route::{Route, binary, delete, either, get, of, post},
};
use crate::api::{
    ApiError, ErrorBody,
    framing::{BYTES, JSON, JSON_LINES, PACKED, RUNS},
    prefix::Certificate,
    types::{EntryLine, SubscribedEntry},
};

static DESCRIPTION: LazyLock<Value> = LazyLock::new(|| {
    let all =
        [node_routes(), feed_routes(), identity_routes(), group_routes(), host_routes(), proof_routes()];
    openapi::document(&all.into_iter().flatten().collect::<Vec<_>>())
});

/// All that the metrics address serves.
pub fn monitoring_routes() -> Router<Node> {
    Router::new()
        .route("/metrics", routing::get(monitoring::metrics))
        .route("/health", routing::get(monitoring::health))
}

pub fn admin_routes(node: Node) -> Router {
    let require_group = middleware::from_fn_with_state(node.clone(), groups::require_group);
    monitoring_routes()
        .merge(router(node_routes()))
        .merge(router(feed_routes()))
        .merge(router(identity_routes()))
        .merge(router(group_routes()).route_layer(require_group))
        .merge(router(host_routes()))
        .merge(router(proof_routes()))
        .fallback(async || {
            ApiError::new(StatusCode::NOT_FOUND, "unknown_route", "no such route; try /v1/status")
        })
        .method_not_allowed_fallback(async || {
            ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "unknown_route", "this route takes another method")
        })
        .layer(middleware::from_fn_with_state((node.clone(), &DESCRIPTION), remarks::add_remarks))
        .with_state(node)
}

fn router(routes: Vec<Route>) -> Router<Node> {
    routes.into_iter().fold(Router::new(), |router, route| router.route(route.path, route.handler))
}

async fn description() -> Json<&'static Value> {
    Json(&DESCRIPTION)
}

fn node_routes() -> Vec<Route> {
    vec![
        get("/v1/status", node::status).named("status", "The node, its peers and its feeds"),
        get("/v1/health", monitoring::health).named("health", "Whether the node answers and can store"),
        get("/v1/metrics", monitoring::metrics)
            .named("metrics", "Prometheus metrics")
            .gives("text/plain", of::<String>),
        get("/v1/openapi.json", description).named("description", "This description"),
        get("/v1/events", node::events)
            .named("events", "What happens, one event per line")
            .gives(JSON_LINES, of::<Event>),
        post("/v1/peers", node::connect).named("connect", "Connect to a peer, and remember it"),
        delete("/v1/peers/{peer}", node::disconnect)
            .named("disconnect", "Disconnect from a peer, and forget it"),
        post("/v1/blocked", node::block).named("block", "Refuse a peer"),
        delete("/v1/blocked/{peer}", node::unblock).named("unblock", "Stop refusing a peer"),
        post("/v1/export", transfer::export).named("export", "Feeds as a bundle").gives(BYTES, binary),
        post("/v1/import", transfer::import)
            .named("import_bundle", "Verify and store a bundle")
            .takes(BYTES, binary),
        get("/v1/backup", transfer::backup)
            .named("backup", "All of the node, with its secret keys, as one file")
            .gives(BYTES, binary),
        post("/v1/compact", transfer::compact).named("compact", "Rewrite the store without what was dropped"),
        post("/v1/check", node::check)
            .named("check", "Verify the whole store, and perhaps fetch what is damaged again"),
    ]
}

fn feed_routes() -> Vec<Route> {
    vec![
        get("/v1/feeds", feeds::list).named("list_feeds", "The feeds"),
        post("/v1/feeds", feeds::create).named("create", "Make a feed"),
        post("/v1/follow", feeds::follow).named("follow", "Follow a feed by a link or an id, or change how"),
        get("/v1/feeds/{feed}", feeds::show).named("show_feed", "One feed"),
        delete("/v1/feeds/{feed}", feeds::unfollow).named("unfollow", "Unfollow a feed"),
        post("/v1/feeds/{feed}/rename", feeds::rename).named("rename", "Give a feed another local name"),
        post("/v1/feeds/{feed}/delete", feeds::delete).named("delete", "Destroy an own feed and its key"),
        get("/v1/feeds/{feed}/link", feeds::link).named("link", "A link to a feed"),
        get("/v1/feeds/{feed}/ranges", feeds::ranges).named("ranges", "Which entries are held here"),
        post("/v1/feeds/{feed}/sync", sync::one).named("sync", "Wait for a feed to catch up"),
        post("/v1/sync", sync::all).named("sync_all", "Wait for all followed feeds"),
        post("/v1/feeds/{feed}/entries", append::append)
            .named("append", "Append all of the entries or none")
            .takes(BYTES, binary)
            .takes(JSON_LINES, of::<Payload>)
            .takes(PACKED, binary),
        get("/v1/feeds/{feed}/entries", entries::read)
            .named("read", "Entries, one per line; an error may be the last")
            .gives(JSON_LINES, either::<EntryLine, ErrorBody>)
            .gives(RUNS, binary),
        get("/v1/feeds/{feed}/bookmarks", append::bookmarks)
            .named("bookmarks", "Where the writers of an own feed have got to"),
        post("/v1/subscribe", entries::subscribe)
            .named("subscribe", "The entries of many feeds from a cursor on, one per line, without end")
            .gives(JSON_LINES, either::<SubscribedEntry, ErrorBody>),
        get("/v1/feeds/{feed}/key", feeds::export_key).named("export_key", "The secret key of an own feed"),
        post("/v1/keys", feeds::import_key)
            .named("import_key", "Take over a feed")
            .takes(JSON, of::<KeyFile>),
        post("/v1/feeds/{feed}/unlock", feeds::unlock).named("unlock", "End a recovery by force"),
        get("/v1/feeds/{feed}/files", files::list)
            .named("listFiles", "The files that are written, read or wanted here"),
        post("/v1/feeds/{feed}/files", files::attach)
            .named("attach", "Append an entry that attaches the body, which may have any size")
            .takes(BYTES, binary),
        get("/v1/feeds/{feed}/files/{index}", files::get)
            .named("getFile", "The verified bytes of an entry's file, which are fetched if need be")
            .gives("*/*", binary)
            .serves_ranges(),
        get("/v1/feeds/{feed}/files/{index}/info", files::describe)
            .named("describeFile", "What an entry says of its file"),
        post("/v1/feeds/{feed}/clear", transfer::clear).named("clear", "Drop entries from this node"),
    ]
}

fn identity_routes() -> Vec<Route> {
    vec![
        post("/v1/identities", identities::create)
            .named("create_identity", "Make an identity, and give its recovery words once"),
        get("/v1/identities/{feed}", identities::show).named("identity", "An identity and its feeds"),
        post("/v1/identities/{feed}/add", identities::add).named("add_member", "Make an own feed a member"),
        post("/v1/identities/{feed}/invite", identities::invite)
            .named("invite", "Make an invite for one device"),
        post("/v1/identities/{feed}/withdraw", identities::withdraw)
            .named("withdraw", "Withdraw one invite, or all"),
        post("/v1/identities/{feed}/revoke", identities::revoke).named("revoke", "Pin a member"),
        post("/v1/identities/{feed}/continue", identities::continue_feed)
            .named("continue_feed", "Pin a member, and make the next feed"),
        post("/v1/groups", groups::create).named("create_group", "Make a private group"),
        post("/v1/join", identities::join).named("join", "Join an identity or a group with an invite"),
        post("/v1/recover", identities::recover)
            .named("recover", "Become the manager of an identity, from its words"),
    ]
}

/// The routes of one group, which refuse any other id.
fn group_routes() -> Vec<Route> {
    vec![
        get("/v1/groups/{feed}", identities::show).named("group", "A group and its members"),
        post("/v1/groups/{feed}/invite", identities::invite)
            .named("invite_to_group", "Make an invite for one member"),
        post("/v1/groups/{feed}/withdraw", identities::withdraw)
            .named("withdraw_from_group", "Withdraw one invite, or all"),
        post("/v1/groups/{feed}/remove", identities::revoke)
            .named("remove_member", "Pin a member, and shut it out"),
        post("/v1/groups/{feed}/recover", groups::recover)
            .named("recover_group", "Start a new roster, from the secret in this home"),
        get("/v1/groups/{feed}/delivery", groups::delivery)
            .named("delivery", "Which members hold an entry of this node"),
    ]
}

/// `host` is this node as a host, and `hosts` are those that it uses.
fn host_routes() -> Vec<Route> {
    vec![
        post("/v1/host/invite", hosts::invite).named("invite_clients", "Make an invite to use this host"),
        post("/v1/host/withdraw", hosts::withdraw)
            .named("withdraw_from_clients", "Withdraw one such invite, or all"),
        get("/v1/host/clients", hosts::clients).named("list_clients", "The clients of this host"),
        post("/v1/host/clients/{client}", hosts::set_limits).named("set_limits", "Change a client's limits"),
        delete("/v1/host/clients/{client}", hosts::remove)
            .named("remove_client", "End a client, and drop what only it needed"),
        post("/v1/hosts", hosts::use_host).named("use_host", "Become a client of a host"),
        delete("/v1/hosts/{peer}", hosts::leave).named("leave_host", "Stop being a client of a host"),
        post("/v1/sync/hosts", hosts::sync).named("sync_hosts", "Wait until every host holds all"),
        post("/v1/wake-token", hosts::set_wake_token)
            .named("set_wake_token", "Leave a token with which hosts wake this node"),
    ]
}

fn proof_routes() -> Vec<Route> {
    vec![
        get("/v1/feeds/{feed}/proof", transfer::prove)
            .named("prove", "A proof of entry, of entry before another, of a prefix, or of a position"),
        get("/v1/forks", forks::list).named("list_forks", "The proven forks"),
        get("/v1/forks/{feed}", forks::show).named("show_fork", "One fork, with its differing entries"),
        get("/v1/forks/{feed}/proof", forks::proof).named("fork_proof", "The proof of a fork"),
        post("/v1/verify", forks::verify)
            .named("verify", "Check a proof, or two positions")
            .takes(JSON, either::<ProofFile, [ProofFile; 2]>),
        get("/v1/schemes", tools::schemes).named("schemes", "Measure the prefix authentication schemes"),
        post("/v1/prefix/digest", tools::digest)
            .named("prefix_digest", "The digest of the lines in the body")
            .takes(BYTES, binary),
        post("/v1/prefix/certify", tools::certify)
            .named("prefix_certify", "A certificate that the body's first lines are a prefix of it")
            .takes(BYTES, binary),
        post("/v1/prefix/verify", tools::verify)
            .named("prefix_verify", "Check such a certificate")
            .takes(JSON, of::<Certificate>),
    ]
}
