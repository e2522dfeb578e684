//! Talking to the daemon through its socket.

use std::{
    io::{self, ErrorKind},
    ops::Range,
    path::Path,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, ensure};
use bytes::{Bytes, BytesMut};
use http_body_util::BodyExt;
use hyper::{
    HeaderMap, Method, Request, Response,
    body::Incoming,
    client::conn::http1::{self, SendRequest},
    header,
    http::request::Builder,
};
use hyper_util::rt::TokioIo;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Serialize, de::DeserializeOwned};
use tine::FeedId;
use tine_os::process::LocalStream;
use tokio_util::sync::CancellationToken;

use super::watchdog::{self, Limit};
use crate::{
    api::{ApiError, ErrorBody, REVISION_HEADER, framing},
    home::Home,
};

/// The connection to the daemon broke, so the last request may or may not have been carried out.
#[derive(Debug, thiserror::Error)]
#[error("the daemon went away before it had answered, or broke off; if it still runs, its log says why")]
pub struct DaemonGone;

#[derive(Debug, thiserror::Error)]
#[error(
    "timed out: the daemon does not answer; it may be stopped or frozen, so look at its process and its log"
)]
pub struct DaemonFrozen;

#[derive(Debug, thiserror::Error)]
#[error("no daemon is listening on {}; start one with: {}", .0.socket().display(), .0.run_command())]
pub struct NoDaemon(Home);

/// Whether `error` is an answer from the daemon with one of these `codes`.
pub fn has_code(error: &anyhow::Error, codes: &[&str]) -> bool {
    error.downcast_ref::<ApiError>().is_some_and(|error| codes.contains(&error.code.as_str()))
}

/// The route of a feed under `/v1/{collection}`, by the name, id or link that the user typed.
pub fn route(collection: &str, feed: &str) -> String {
    // A space stands in for an empty name, which would give the route of the whole collection.
    format!(
        "/v1/{collection}/{}",
        utf8_percent_encode(if feed.is_empty() { " " } else { feed }, NON_ALPHANUMERIC)
    )
}

pub fn route_of(feed: FeedId) -> String {
    format!("/v1/feeds/{feed}")
}

pub fn with_query(route: String, query: &impl Serialize) -> Result<String> {
    Ok(format!("{route}?{}", serde_urlencoded::to_string(query)?))
}

/// A file as the body of a request, read as it is sent.
pub fn streamed(file: std::fs::File) -> axum::body::Body {
    axum::body::Body::from_stream(tokio_util::io::ReaderStream::with_capacity(
        tokio::fs::File::from_std(file),
        256 << 10,
    ))
}

pub struct Client {
    home: Home,
    sender: SendRequest<axum::body::Body>,
    /// The revision of the API in the daemon's last answer.
    revision: Option<u32>,
    /// Cancelled by the watchdog, if the daemon stops answering.
    frozen: CancellationToken,
}

impl Client {
    pub async fn connect(home: &Home) -> Result<Self> {
        let socket = home.socket();
        let stream = connect_when_up(&socket).await.map_err(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => NoDaemon(home.clone()).into(),
            ErrorKind::PermissionDenied => {
                anyhow!("only the user who runs the daemon may use {}", socket.display())
            }
            _ => anyhow!("cannot reach the daemon on {}: {error}", socket.display()),
        })?;
        let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        Ok(Self { home: home.clone(), sender, revision: None, frozen: CancellationToken::new() })
    }

    pub async fn reconnect(&mut self) -> Result<()> {
        self.sender = Self::connect(&self.home).await?.sender;
        Ok(())
    }

    /// Makes a command's time-out hold even if the daemon, which normally enforces it, does not answer.
    pub fn give_up_after(&self, limit: Option<Limit>) {
        if let Some(limit) = limit {
            watchdog::start(self.home.socket(), limit, self.frozen.clone());
        }
    }

    /// The daemon's revision of the API, judging by its last answer.
    pub fn revision(&self) -> u32 {
        self.revision.unwrap_or(1)
    }

    /// Fails if the daemon is older than the `revision` that brought `feature`.
    pub async fn require_revision(&mut self, revision: u32, feature: &str) -> Result<()> {
        if self.revision.is_none() {
            // Any answer has the revision, even that of an unknown route.
            _ = self.open("/v1").await;
        }
        ensure!(
            self.revision.is_none_or(|actual| actual >= revision),
            "the running daemon is of an older release, which lacks {feature}; restart it"
        );
        Ok(())
    }

    pub async fn get<T: DeserializeOwned>(&mut self, route: &str) -> Result<T> {
        self.open(route).await?.json().await
    }

    pub async fn post<T: DeserializeOwned>(&mut self, route: &str, body: &impl Serialize) -> Result<T> {
        self.send(Method::POST, route, "application/json", serde_json::to_vec(body)?.into())
            .await?
            .json()
            .await
    }

    pub async fn delete<T: DeserializeOwned>(&mut self, route: &str) -> Result<T> {
        self.send(Method::DELETE, route, "application/json", ().into()).await?.json().await
    }

    pub async fn open(&mut self, route: &str) -> Result<Body> {
        self.send(Method::GET, route, "application/json", ().into()).await
    }

    pub async fn send(
        &mut self,
        method: Method,
        route: &str,
        content_type: &str,
        body: axum::body::Body,
    ) -> Result<Body> {
        self.exchange(request(method, route).header(header::CONTENT_TYPE, content_type), body).await
    }

    /// Asks for some `bytes` of a file, at least one.
    pub async fn open_range(&mut self, route: &str, bytes: Range<u64>) -> Result<Body> {
        let range = format!("bytes={}-{}", bytes.start, bytes.end - 1);
        self.exchange(request(Method::GET, route).header(header::RANGE, range), ().into()).await
    }

    /// Sends `request`, and returns the response unchanged, even if its status is an error.
    pub async fn pass_on(&mut self, request: Request<axum::body::Body>) -> Result<Response<Incoming>> {
        let exchange = async {
            self.sender.ready().await?;
            self.sender.send_request(request).await
        };
        let response = self.frozen.run_until_cancelled(exchange).await.ok_or(DaemonFrozen)?;
        Ok(response.map_err(|_| DaemonGone)?)
    }

    /// Sends a request, and returns the answer's body. An answer with an error status becomes an [`ApiError`].
    async fn exchange(&mut self, request: Builder, body: axum::body::Body) -> Result<Body> {
        let request = request.body(body).context("an argument is too long")?;
        let (head, incoming) = self.pass_on(request).await?.into_parts();
        let revision = head.headers.get(REVISION_HEADER).and_then(|value| value.to_str().ok()?.parse().ok());
        self.revision = Some(revision.unwrap_or(1));
        let body =
            Body { headers: head.headers, incoming, buffer: BytesMut::new(), frozen: self.frozen.clone() };
        if head.status.is_success() { Ok(body) } else { Err(body.json::<ErrorBody>().await?.error.into()) }
    }
}

fn request(method: Method, route: &str) -> Builder {
    Request::builder()
        .method(method)
        .uri(route)
        .header(header::HOST, "tine")
        .header(header::ACCEPT, framing::RUNS)
}

/// Gives a daemon that was started a moment ago, as by `tine run &`, the time to come up.
async fn connect_when_up(socket: &Path) -> io::Result<LocalStream> {
    for _ in 0..50 {
        match LocalStream::connect(socket).await {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) => {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            outcome => return outcome,
        }
    }
    LocalStream::connect(socket).await
}

/// A response, as it comes.
pub struct Body {
    pub headers: HeaderMap,
    incoming: Incoming,
    buffer: BytesMut,
    frozen: CancellationToken,
}

impl Body {
    pub async fn bytes(mut self) -> Result<Bytes> {
        while self.fill().await? {}
        Ok(self.buffer.freeze())
    }

    pub async fn json<T: DeserializeOwned>(self) -> Result<T> {
        serde_json::from_slice(&self.bytes().await?)
            .context("the daemon's answer is not understood; is it another release?")
    }

    /// Reads until `split` can take a whole item off the start of the buffer. Gives `None` at the end of the body, and
    /// an error if the body ends within an item.
    pub async fn next<T>(&mut self, split: impl Fn(&mut BytesMut) -> Option<T>) -> Result<Option<T>> {
        loop {
            if let Some(item) = split(&mut self.buffer) {
                return Ok(Some(item));
            }
            if !self.fill().await? {
                return if self.buffer.is_empty() { Ok(None) } else { Err(DaemonGone.into()) };
            }
        }
    }

    /// The bytes that have arrived and not been taken yet. Waits if there are none.
    pub async fn next_part(&mut self) -> Result<Option<BytesMut>> {
        self.next(|buffer| if buffer.is_empty() { None } else { Some(buffer.split()) }).await
    }

    pub async fn next_line(&mut self) -> Result<Option<BytesMut>> {
        self.next(|buffer| buffer.iter().position(|&byte| byte == b'\n').map(|end| buffer.split_to(end + 1)))
            .await
    }

    /// As [`next_part`](Self::next_part), without a copy, for a body that is read in no other way.
    pub async fn next_frame(&mut self) -> Result<Option<Bytes>> {
        let frame = self.frozen.run_until_cancelled(self.incoming.frame()).await.ok_or(DaemonFrozen)?;
        Ok(frame.transpose().map_err(|_| DaemonGone)?.map(|frame| frame.into_data().unwrap_or_default()))
    }

    /// Adds the next frame to the buffer. Returns false at the end of the body.
    async fn fill(&mut self) -> Result<bool> {
        let Some(bytes) = self.next_frame().await? else { return Ok(false) };
        self.buffer.extend_from_slice(&bytes);
        Ok(true)
    }
}
