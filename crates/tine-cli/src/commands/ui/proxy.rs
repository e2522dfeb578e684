//! Passing the page's requests on to the daemon: only the routes that the page needs, none of which gives a secret key.

use std::time::Duration;

use anyhow::Result;
use axum::{
    Router,
    body::Body,
    extract::{Request, State},
    http::{StatusCode, header},
    response::Response,
    routing::{get, post},
};
use tokio::time::{sleep, timeout};

use crate::{
    api::ApiError,
    commands::client::{Client, DaemonFrozen},
    home::Home,
};

/// A daemon that is frozen counts as away after this long.
const SILENCE: Duration = Duration::from_secs(4);
const PROBE_INTERVAL: Duration = Duration::from_secs(1);

pub fn routes() -> Router<Home> {
    Router::new()
        .route("/v1/status", get(pass_on))
        .route("/v1/events", get(pass_on))
        .route("/v1/peers", post(pass_on))
        .route("/v1/follow", post(pass_on))
        .route("/v1/verify", post(pass_on))
        .route("/v1/feeds", get(pass_on))
        .route("/v1/feeds/{feed}", get(pass_on).delete(pass_on))
        .route("/v1/feeds/{feed}/entries", get(pass_on).post(pass_on))
        .route("/v1/feeds/{feed}/ranges", get(pass_on))
        .route("/v1/feeds/{feed}/proof", get(pass_on))
        .route("/v1/feeds/{feed}/files", get(pass_on))
        .route("/v1/feeds/{feed}/files/{index}", get(pass_on))
        .route("/v1/feeds/{feed}/files/{index}/info", get(pass_on))
        .route("/v1/identities/{feed}", get(pass_on))
        .route("/v1/host/clients", get(pass_on))
        .route("/v1/forks", get(pass_on))
        .route("/v1/forks/{feed}", get(pass_on))
        .route("/v1/forks/{feed}/proof", get(pass_on))
}

/// Forwards a request to the daemon, and streams the answer back. Of the browser's headers, only those for ranges go
/// along.
async fn pass_on(State(home): State<Home>, request: Request) -> Result<Response, ApiError> {
    let (head, body) = request.into_parts();
    let mut request = Request::builder().method(head.method).uri(head.uri).header(header::HOST, "tine");
    for name in [header::RANGE, header::IF_RANGE] {
        if let Some(value) = head.headers.get(&name) {
            request = request.header(name, value);
        }
    }
    let request = request.body(body).map_err(ApiError::bad_request)?;
    let response = ask(&home, async |client| client.pass_on(request).await).await?;
    Ok(response.map(Body::new))
}

/// Asks the daemon on a new connection, so that a restart of it needs no handling.
pub async fn ask<T>(
    home: &Home,
    question: impl AsyncFnOnce(&mut Client) -> Result<T>,
) -> Result<T, ApiError> {
    let answer = async { question(&mut Client::connect(home).await?).await };
    tokio::select! {
        answer = answer => answer.map_err(to_api_error),
        () = until_frozen(home) => Err(to_api_error(DaemonFrozen.into())),
    }
}

/// Returns once the daemon fails to answer a cheap probe in time. The page's own request may rightly take long.
async fn until_frozen(home: &Home) {
    loop {
        sleep(PROBE_INTERVAL).await;
        let probe = async { Client::connect(home).await?.open("/v1/openapi.json").await };
        if timeout(SILENCE, probe).await.is_err() {
            return;
        }
    }
}

/// The error to give the page. Any error that the daemon did not send means that the daemon cannot be reached.
fn to_api_error(error: anyhow::Error) -> ApiError {
    match error.downcast::<ApiError>() {
        Ok(ApiError { code, message, .. }) => ApiError::new(StatusCode::BAD_GATEWAY, &code, message),
        Err(error) => ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "no_daemon", error),
    }
}
