//! Appending and reading.

use std::convert::Infallible;

use axum::{
    Json,
    body::Body,
    extract::State,
    http::{HeaderMap, HeaderName, header},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures::{FutureExt, StreamExt, stream};
use tine::{Batch, BatchBuilder, Entries, Entry, Error, MAX_ENTRY_SIZE, Node, Payload};

use super::{
    Answer, ApiError, ErrorBody,
    extract::{Feed, Query, bounded},
    framing::{self, JSON_LINES, PACKED, RUNS, Run},
    types::{Appended, Read, span},
};

/// The most bytes in one request's entries. It fits the largest entry in base64.
const MAX_ENTRIES_BODY: usize = 2 * MAX_ENTRY_SIZE;
/// More than the node reads at once, so that its next read runs while a chunk is being sent.
const CHUNK_SIZE: usize = 1 << 20;

fn names(headers: &HeaderMap, name: HeaderName, media_type: &str) -> bool {
    headers.get(name).and_then(|value| value.to_str().ok()).is_some_and(|value| value.contains(media_type))
}

pub async fn append(
    State(node): State<Node>,
    Feed(feed): Feed,
    headers: HeaderMap,
    body: Body,
) -> Answer<Appended> {
    let body = bounded(body, MAX_ENTRIES_BODY).await?;
    let batch = if names(&headers, header::CONTENT_TYPE, PACKED) {
        Batch::from_packed(body).map_err(Error::from)?
    } else if names(&headers, header::CONTENT_TYPE, JSON_LINES) {
        let mut batch = BatchBuilder::default();
        for entry in serde_json::Deserializer::from_slice(&body).into_iter::<Payload>() {
            let explain =
                |error| ApiError::bad_request(format!("each line needs `text` or `base64`: {error}"));
            batch.push(&entry.map_err(explain)?.0).map_err(Error::from)?;
        }
        batch.finish()
    } else {
        Batch::from_entries([body]).map_err(Error::from)?
    };
    Ok(Json(Appended { length: node.append_batch(feed, batch).await? }))
}

pub async fn read(
    State(node): State<Node>,
    Feed(feed): Feed,
    Query(read): Query<Read>,
    headers: HeaderMap,
) -> Response {
    let mut entries = node.read(feed, span(read.from, read.count));
    if let Some(timeout) = read.timeout {
        entries = entries.timeout(timeout.0);
    }
    // A read that fails at its first entry gets a status that says so. A live one answers at once.
    let (mut entries, mut first) = (if read.live { entries.live() } else { entries }, None);
    if !read.live {
        first = match next_chunk(&mut entries).await {
            Some((ready, Some(error))) if ready.is_empty() => return ApiError::from(error).into_response(),
            chunk => chunk,
        };
    }
    let rest = stream::unfold(entries, async |mut entries| Some((next_chunk(&mut entries).await?, entries)));
    let (media_type, encode): (_, fn(Chunk) -> Vec<Bytes>) =
        if names(&headers, header::ACCEPT, RUNS) { (RUNS, as_runs) } else { (JSON_LINES, as_lines) };
    let chunks = stream::iter(first)
        .chain(rest)
        .flat_map(move |chunk| stream::iter(encode(chunk)))
        .map(Ok::<_, Infallible>);
    ([(header::CONTENT_TYPE, media_type)], Body::from_stream(chunks)).into_response()
}

type Chunk = (Vec<Run>, Option<Error>);

/// The next entry and those that are ready behind it, and the error that ended the stream, if one did.
async fn next_chunk(entries: &mut Entries) -> Option<Chunk> {
    let (mut runs, mut next) = (Vec::new(), Some(entries.next().await?));
    while let Some(Ok(Entry { index: start, disputed, .. })) = next {
        let mut batch = BatchBuilder::default();
        while let Some(Ok(entry)) = next.take_if(|next| next.as_ref().is_ok_and(|it| it.disputed == disputed))
        {
            next = match batch.push(&entry.data) {
                Ok(()) if batch.size() < CHUNK_SIZE => entries.next().now_or_never().flatten(),
                outcome => outcome.err().map(|error| Err(error.into())),
            };
        }
        runs.push(Run { start, batch: batch.finish(), disputed });
    }
    Some((runs, next.and_then(Result::err)))
}

fn as_lines((runs, error): Chunk) -> Vec<Bytes> {
    let mut buffer = Vec::new();
    for line in runs.into_iter().flat_map(Run::into_lines) {
        framing::write_line(&mut buffer, &line);
    }
    error.into_iter().for_each(|error| framing::write_line(&mut buffer, &ErrorBody { error: error.into() }));
    vec![buffer.into()]
}

fn as_runs((runs, error): Chunk) -> Vec<Bytes> {
    runs.iter()
        .map(Run::frame)
        .chain(error.map(|error| framing::error_frame(error.into())))
        .flatten()
        .collect()
}
