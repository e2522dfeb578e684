//! Talking to the daemon through its socket.

use std::{
    io::{self, ErrorKind},
    path::Path,
    time::Duration,
};

use anyhow::{Context, Result, anyhow};
use bytes::{Bytes, BytesMut};
use http_body_util::BodyExt;
use hyper::{
    Method, Request,
    body::Incoming,
    client::conn::http1::{self, SendRequest},
    header,
};
use hyper_util::rt::TokioIo;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Serialize, de::DeserializeOwned};
use tokio::net::UnixStream;

use crate::{
    api::{ErrorBody, framing},
    home::Home,
};

/// The connection to the daemon broke, so the last request may or may not have been carried out.
#[derive(Debug, thiserror::Error)]
#[error("the daemon went away before it had answered")]
pub struct DaemonGone;

/// The route of a feed, as the user named it.
pub fn route(collection: &str, feed: &str) -> String {
    // An empty name would make it the route of the collection.
    format!(
        "/v1/{collection}/{}",
        utf8_percent_encode(if feed.is_empty() { " " } else { feed }, NON_ALPHANUMERIC)
    )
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

pub struct Client(SendRequest<axum::body::Body>);

impl Client {
    pub async fn connect(home: &Home) -> Result<Self> {
        let socket = home.socket();
        let stream = connect_when_up(&socket).await.map_err(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
                anyhow!(
                    "no daemon is listening on {}; start one with: {}",
                    socket.display(),
                    home.run_command()
                )
            }
            ErrorKind::PermissionDenied => {
                anyhow!("only the user who runs the daemon may use {}", socket.display())
            }
            _ => anyhow!("cannot reach the daemon on {}: {error}", socket.display()),
        })?;
        let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        Ok(Self(sender))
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
        let request = Request::builder()
            .method(method)
            .uri(route)
            .header(header::HOST, "tine")
            .header(header::ACCEPT, framing::RUNS)
            .header(header::CONTENT_TYPE, content_type)
            .body(body)
            .context("an argument is too long")?;
        self.0.ready().await.map_err(|_| DaemonGone)?;
        let response = self.0.send_request(request).await.map_err(|_| DaemonGone)?;
        let is_success = response.status().is_success();
        let body = Body { incoming: response.into_body(), buffer: BytesMut::new() };
        if is_success { Ok(body) } else { Err(body.json::<ErrorBody>().await?.error.into()) }
    }
}

/// Gives a daemon that was started a moment ago, as by `tine run &`, the time to come up.
async fn connect_when_up(socket: &Path) -> io::Result<UnixStream> {
    for _ in 0..50 {
        match UnixStream::connect(socket).await {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) => {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            outcome => return outcome,
        }
    }
    UnixStream::connect(socket).await
}

/// A response, as it comes.
pub struct Body {
    incoming: Incoming,
    buffer: BytesMut,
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

    /// The next item that `split` finds at the start of the stream.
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

    pub async fn next_line(&mut self) -> Result<Option<BytesMut>> {
        self.next(|buffer| buffer.iter().position(|&byte| byte == b'\n').map(|end| buffer.split_to(end + 1)))
            .await
    }

    async fn fill(&mut self) -> Result<bool> {
        let Some(frame) = self.incoming.frame().await else { return Ok(false) };
        self.buffer.extend_from_slice(&frame.map_err(|_| DaemonGone)?.into_data().unwrap_or_default());
        Ok(true)
    }
}
