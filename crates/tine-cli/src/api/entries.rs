//! Appending and reading.

use std::convert::Infallible;

use axum::{
    Json,
    body::Body,
    extract::State,
    http::{HeaderMap, HeaderName, header},
    response::{IntoResponse, Response},
};
use futures::{FutureExt, StreamExt};
use tine::{Batch, BatchBuilder, Entries, Entry, Error, MAX_ENTRY_SIZE, Node, Payload};

use super::{
    Answer, ApiError, ErrorBody,
    extract::{Feed, Query, bounded},
    framing::{self, JSON_LINES, PACKED, RUNS, Run},
    types::{Appended, EntryLine, Read, span},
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
    let rest = futures::stream::unfold(entries, async |mut entries| {
        Some((next_chunk(&mut entries).await?, entries))
    });
    let (media_type, encode): (_, fn(Chunk) -> Vec<u8>) =
        if names(&headers, header::ACCEPT, RUNS) { (RUNS, as_runs) } else { (JSON_LINES, as_lines) };
    let chunks =
        futures::stream::iter(first).chain(rest).map(move |chunk| Ok::<_, Infallible>(encode(chunk)));
    ([(header::CONTENT_TYPE, media_type)], Body::from_stream(chunks)).into_response()
}

type Chunk = (Vec<Entry>, Option<Error>);

/// The next entry and those that are ready behind it, and the error that ended the stream, if one did.
async fn next_chunk(entries: &mut Entries) -> Option<Chunk> {
    let (mut ready, mut size, mut next) = (Vec::new(), 0, Some(entries.next().await?));
    while let Some(item) = next {
        let Ok(entry) = item else { return Some((ready, item.err())) };
        size += entry.data.len() + 32;
        ready.push(entry);
        next = (size < CHUNK_SIZE).then(|| entries.next().now_or_never()).flatten().flatten();
    }
    Some((ready, None))
}

fn as_lines((entries, error): Chunk) -> Vec<u8> {
    let mut buffer = Vec::new();
    for Entry { index, data, disputed, .. } in entries {
        framing::write_line(&mut buffer, &EntryLine { index, data: Payload(data), disputed });
    }
    error.into_iter().for_each(|error| framing::write_line(&mut buffer, &ErrorBody { error: error.into() }));
    buffer
}

fn as_runs((entries, error): Chunk) -> Vec<u8> {
    let mut buffer = Vec::new();
    for run in entries.chunk_by(|a, b| a.disputed == b.disputed) {
        let batch = Batch::from_entries(run.iter().map(|entry| &entry.data)).unwrap_or_default();
        Run { start: run[0].index, batch, disputed: run[0].disputed }.write(&mut buffer);
    }
    error.into_iter().for_each(|error| framing::write_error(&mut buffer, error.into()));
    buffer
}
