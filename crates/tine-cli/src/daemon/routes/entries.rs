//! Reading one feed, and subscribing to many.

use std::convert::Infallible;

use axum::{
    Extension,
    body::Body,
    extract::State,
    http::{HeaderMap, header},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures::{FutureExt, StreamExt, stream};
use tine::{BatchBuilder, Entries, Entry, Error, FeedId, IdentityState, Node, Subscription};

use super::{
    extract::{Feed, JsonBody, Query, has_media_type},
    remarks::Warnings,
};
use crate::api::{
    ApiError, ErrorBody,
    framing::{self, JSON_LINES, RUNS, Run},
    types::{Moment, Read, Subscribe, SubscribedEntry, span},
};

/// More than the node reads at once, so that its next read runs while a chunk is being sent.
const CHUNK_SIZE: usize = 1 << 20;
/// The server queues 16 chunks for a client that has stopped reading, and JSON can be many times as large as its
/// entries. So those chunks are small.
const JSON_CHUNK_SIZE: usize = 4 << 10;
/// It fits a list of 100,000 feeds and their cursor.
const MAX_SUBSCRIPTION: usize = 32 << 20;
/// About what the description of a file takes.
const FILE_FRAME_SIZE: usize = 256;

/// Streams entries, as binary runs if the client accepts those, and otherwise as lines of JSON. Once the stream has
/// begun, an error is sent inside it.
pub async fn read(
    State(node): State<Node>,
    Feed(feed): Feed,
    Query(read): Query<Read>,
    Extension(warnings): Extension<Warnings>,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    // Where not every entry is given, as in a group, a count does not give an end index. `limit` below applies it.
    let is_group = node.identity(feed).is_ok_and(|identity| identity.group);
    let has_gaps = is_group || read.since.or(read.until).is_some();
    let mut entries = node.read(feed, span(read.from, if has_gaps { None } else { read.count }));
    if let Some(Moment(time)) = read.since {
        entries = entries.since(time);
    }
    if let Some(Moment(time)) = read.until {
        entries = entries.until(time);
    }
    if let Some(count) = read.tail {
        entries = entries.tail(count);
    }
    if let Some(timeout) = read.timeout {
        entries = entries.timeout(timeout.0);
    }
    if read.held {
        entries = entries.held_only();
    }
    let entries = if read.live { entries.live() } else { entries };
    let (mut entries, mut first_chunk) = (entries.limit(read.count.unwrap_or(u64::MAX)), None);
    let (media_type, encode, chunk_size): (_, Encode, _) = if has_media_type(&headers, header::ACCEPT, RUNS) {
        (RUNS, as_runs, CHUNK_SIZE)
    } else {
        (JSON_LINES, as_lines, JSON_CHUNK_SIZE)
    };
    let chunking =
        Chunking { asked_for: feed, size: chunk_size, has_times: media_type == JSON_LINES || read.times };
    // Read the first chunk before answering, so that an error at the first entry becomes the HTTP status. A live read
    // may have no entry for a long time, so it answers at once.
    if !read.live {
        first_chunk = match next_chunk(&mut entries, chunking).await {
            Some(Chunk { runs, error: Some(error) }) if runs.is_empty() => return Err(error.into()),
            None if is_unheard_of(&node, feed).await? => {
                warnings.add("no peer has answered yet, so the feed may not be empty; sync it first");
                None
            }
            chunk => chunk,
        };
    }
    let rest = stream::unfold(entries, move |mut entries| async move {
        Some((next_chunk(&mut entries, chunking).await?, entries))
    });
    let chunks = stream::iter(first_chunk).chain(rest).flat_map(move |Chunk { mut runs, error }| {
        // The frame that describes a file is sent only on request, since an older client does not know it.
        if media_type == RUNS && !read.files {
            for run in &mut runs {
                run.file = None;
            }
        }
        stream::iter(encode(runs, error.map(|error| ApiError::from(error).named(&node))))
    });
    Ok(([(header::CONTENT_TYPE, media_type)], Body::from_stream(chunks.map(Ok::<_, Infallible>)))
        .into_response())
}

/// Whether `feed` may look empty only because its head has not arrived: no peer has answered, or one has announced
/// entries that are not accepted yet.
async fn is_unheard_of(node: &Node, feed: FeedId) -> Result<bool, Error> {
    let status = node.feed(feed).await?;
    if let Some(identity) = status.identity {
        return Ok(identity.state == IdentityState::Pending);
    }
    Ok(status.length == 0
        && !status.writable
        && (status.peers.is_empty() || status.peers.iter().any(|peer| peer.length > 0)))
}

/// Streams the entries of the named feeds, or of all, from a cursor on, as lines of JSON.
pub async fn subscribe(
    State(node): State<Node>,
    JsonBody(request): JsonBody<Subscribe, MAX_SUBSCRIPTION>,
) -> Result<Response, ApiError> {
    let cursor = request.cursor.unwrap_or_default();
    let subscription = match request.feeds {
        None => node.subscribe(cursor),
        Some(feeds) => {
            // As in the library, a whole id may be of a feed that is followed only later.
            let find = |text: &String| text.parse().or_else(|_| node.find(text));
            node.subscribe_to(feeds.iter().map(find).collect::<Result<Vec<FeedId>, Error>>()?, cursor)
        }
    };
    let chunks = stream::unfold((subscription, node), async |(mut subscription, node)| {
        let lines = next_lines(&mut subscription, &node).await?;
        Some((Ok::<_, Infallible>(lines), (subscription, node)))
    });
    Ok(([(header::CONTENT_TYPE, JSON_LINES)], Body::from_stream(chunks)).into_response())
}

/// Waits for the next entry or error, and takes those that are ready behind it.
async fn next_lines(subscription: &mut Subscription, node: &Node) -> Option<Vec<u8>> {
    let (mut lines, mut next) = (Vec::new(), Some(subscription.next().await?));
    while let Some(item) = next {
        match item {
            Ok(entry) => {
                let cursor = subscription.cursor();
                let (next, missed) = (cursor.get(entry.feed), cursor.missed_entries(entry.feed));
                // A client of an earlier release takes the digest to be that of the entries up to this one.
                let digest = if next == entry.index + 1 { cursor.digest(entry.feed) } else { None };
                let digest = digest.map(|digest| digest.to_string());
                framing::write_line(&mut lines, &SubscribedEntry { entry, next, digest, missed });
            }
            Err(error) => {
                framing::write_line(&mut lines, &ErrorBody { error: ApiError::from(error).named(node) })
            }
        }
        next =
            if lines.len() < JSON_CHUNK_SIZE { subscription.next().now_or_never().flatten() } else { None };
    }
    Some(lines)
}

type Encode = fn(Vec<Run>, Option<ApiError>) -> Vec<Bytes>;

/// Entries that were ready together, and the error that ended the stream after them, if one did.
struct Chunk {
    runs: Vec<Run>,
    error: Option<Error>,
}

/// How entries are gathered into chunks.
#[derive(Clone, Copy)]
struct Chunking {
    /// The id that is being read, which may be an identity's or a group's.
    asked_for: FeedId,
    /// About how many bytes a chunk has at most.
    size: usize,
    /// Whether runs say when they were stored, and so end wherever that changes.
    has_times: bool,
}

/// Waits for the next entry, and takes those that are ready behind it, until the chunk is full. Groups them into runs:
/// the outer loop starts a run, and the inner one fills it.
async fn next_chunk(entries: &mut Entries, chunking: Chunking) -> Option<Chunk> {
    let Chunking { asked_for, size: chunk_size, has_times } = chunking;
    let (mut runs, mut size, mut next) = (Vec::new(), 0, Some(entries.next().await?));
    while let Some(Ok(Entry { feed, index: start, disputed, position, received, ref file, .. })) = next {
        let (mut batch, file) = (BatchBuilder::default(), file.clone());
        // A run has consecutive entries of one feed, all disputed or none, and in a group at consecutive positions.
        // An entry that attaches a file is a run by itself.
        let continues_run = |candidate: &Entry, count: usize| {
            (candidate.feed, candidate.index, candidate.disputed) == (feed, start + count as u64, disputed)
                && (count == 0 || file.is_none() && candidate.file.is_none())
                && (!has_times || candidate.received == received)
                && candidate.position == position.map(|first| first.saturating_add(count as u64))
        };
        while let Some(Ok(entry)) =
            next.take_if(|next| next.as_ref().is_ok_and(|candidate| continues_run(candidate, batch.count())))
        {
            next = match batch.push(&entry.data) {
                Ok(()) if size + batch.size() < chunk_size => entries.next().now_or_never().flatten(),
                // The chunk is full, or the push has failed. Either ends both loops.
                outcome => outcome.err().map(|error| Err(error.into())),
            };
        }
        size += batch.size() + if file.is_some() { FILE_FRAME_SIZE } else { 0 };
        // A run names its feed only if it is read through an identity or a group.
        let feed = (feed != asked_for || position.is_some()).then_some(feed);
        let received = if has_times { received } else { None };
        runs.push(Run { feed, position, start, batch: batch.finish(), disputed, file, received });
    }
    Some(Chunk { runs, error: next.and_then(Result::err) })
}

fn as_lines(runs: Vec<Run>, error: Option<ApiError>) -> Vec<Bytes> {
    let mut buffer = Vec::new();
    for line in runs.into_iter().flat_map(Run::into_lines) {
        framing::write_line(&mut buffer, &line);
    }
    if let Some(error) = error {
        framing::write_line(&mut buffer, &ErrorBody { error });
    }
    vec![buffer.into()]
}

fn as_runs(runs: Vec<Run>, error: Option<ApiError>) -> Vec<Bytes> {
    runs.iter().flat_map(Run::frames).chain(error.into_iter().flat_map(framing::error_frame)).collect()
}
