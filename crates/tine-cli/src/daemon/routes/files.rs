//! Attaching files, and serving them by range.

use std::{ops::Range, pin::pin};

use axum::{
    Json,
    body::Body,
    extract::State,
    http::{HeaderMap, HeaderName, Method, StatusCode, header},
    response::{AppendHeaders, IntoResponse, Response},
};
use futures::{StreamExt, TryStreamExt, stream};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use tine::{FileInfo, FileReader, HeldFile, Node};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio_util::io::StreamReader;

use super::{
    extract::{Answer, Feed, Index, MAX_JSON_BODY, Query, discard_rest},
    range::{self, Asked},
};
use crate::api::{
    ApiError,
    files::{Attach, AttachedFile, Get, entity_tag},
    types::Appended,
};

/// The media types that no browser runs. A file of any other type is served as plain bytes.
const PASSIVE_TYPES: [&str; 19] = [
    "audio/aac",
    "audio/flac",
    "audio/m4a",
    "audio/mp4",
    "audio/mpeg",
    "audio/ogg",
    "audio/wav",
    "audio/webm",
    "image/avif",
    "image/gif",
    "image/jpeg",
    "image/png",
    "image/webp",
    "text/plain",
    "video/mp4",
    "video/ogg",
    "video/quicktime",
    "video/webm",
    "video/x-matroska",
];

pub async fn list(State(node): State<Node>, Feed(feed): Feed) -> Answer<Vec<HeldFile>> {
    Ok(Json(node.files(feed)?))
}

/// Streams the body into a file, and appends an entry that attaches it.
pub async fn attach(
    State(node): State<Node>,
    Feed(feed): Feed,
    Query(query): Query<Attach>,
    body: Body,
) -> Answer<Appended> {
    let mut source = StreamReader::new(body.into_data_stream().map_err(std::io::Error::other));
    let outcome = async {
        let text = match (query.text, query.text_size) {
            (text, None) => text.unwrap_or_default().into_bytes(),
            (None, Some(size)) => read_text(&mut source, size).await?,
            (Some(_), Some(_)) => return Err(ApiError::bad_request("give either `text` or `text_size`")),
        };
        let mut attaching = node.attach(feed, &query.name, &mut source).text(text);
        if let Some(media_type) = query.media_type {
            attaching = attaching.media_type(media_type);
        }
        Ok(attaching.await?)
    }
    .await;
    discard_rest(source);
    Ok(Json(Appended { length: outcome? }))
}

/// Takes the text from the start of a body. Of one that is too long, only enough is read for the node to refuse it.
async fn read_text(body: impl AsyncRead + Unpin, size: usize) -> Result<Vec<u8>, ApiError> {
    let mut text = vec![0; size.min(MAX_JSON_BODY)];
    pin!(body)
        .read_exact(&mut text)
        .await
        .map_err(|_| ApiError::bad_request("the body is shorter than `text_size`"))?;
    Ok(text)
}

pub async fn describe(
    State(node): State<Node>,
    Feed(feed): Feed,
    Index { index }: Index,
    Query(query): Query<Get>,
) -> Answer<AttachedFile> {
    let reader = open(&node, feed, index, query).await?;
    let (feed, disputed) = (reader.entry().feed, reader.entry().disputed);
    Ok(Json(AttachedFile { feed, index, disputed, file: reader.info().clone() }))
}

/// Serves the file that an entry attaches, whole or in the range that the `Range` header asks for.
pub async fn get(
    State(node): State<Node>,
    Feed(feed): Feed,
    Index { index }: Index,
    Query(query): Query<Get>,
    method: Method,
    request: HeaderMap,
) -> Result<Response, ApiError> {
    let reader = open(&node, feed, index, query).await?;
    let (size, mut headers) = (reader.info().size, headers_of(reader.info()));
    // The order of the conditions is that of RFC 9110, section 13.2.2. A file has no date, so those on dates are ignored.
    let tag = entity_tag(reader.info());
    if has_tag(&request, header::IF_MATCH, &[&tag]) == Some(false) {
        let message = "the file is not the one that `If-Match` names";
        return Err(ApiError::new(StatusCode::PRECONDITION_FAILED, "other_file", message));
    }
    if has_tag(&request, header::IF_NONE_MATCH, &[&tag, &format!("W/{tag}")]) == Some(true) {
        return Ok((StatusCode::NOT_MODIFIED, [(header::ETAG, tag)]).into_response());
    }
    let asked = if method == Method::GET { requested_range(reader.info(), &request) } else { Asked::Whole };
    let (status, bytes) = match asked {
        Asked::Whole => (StatusCode::OK, 0..size),
        Asked::Part(bytes) => {
            headers.push((header::CONTENT_RANGE, format!("bytes {}-{}/{size}", bytes.start, bytes.end - 1)));
            (StatusCode::PARTIAL_CONTENT, bytes)
        }
        Asked::Unsatisfiable => {
            let message = format!("the range lies past the end of the file, which has {size} bytes");
            let error = ApiError::new(StatusCode::RANGE_NOT_SATISFIABLE, "bad_range", message);
            return Ok(([(header::CONTENT_RANGE, format!("bytes */{size}"))], error).into_response());
        }
    };
    headers.push((header::CONTENT_LENGTH, (bytes.end - bytes.start).to_string()));
    let body = if method == Method::HEAD { Body::empty() } else { body_of(reader, bytes).await? };
    Ok((status, AppendHeaders(headers), body).into_response())
}

/// A reader for the file that entry `index` attaches. In an identity or a group, `query.member` says whose entry that
/// is.
async fn open(node: &Node, feed: tine::FeedId, index: u64, query: Get) -> Result<FileReader, tine::Error> {
    let mut opening = node.open_file(feed, index);
    if let Some(member) = query.member {
        opening = opening.member(node.find_member(feed, &member)?);
    }
    if let Some(timeout) = query.timeout {
        opening = opening.timeout(timeout.0);
    }
    opening.await
}

/// Whether a header's list has `*` or one of `tags`. `None` if the request lacks that header.
fn has_tag(request: &HeaderMap, name: HeaderName, tags: &[&str]) -> Option<bool> {
    let lines = request.get_all(&name).into_iter().filter_map(|line| line.to_str().ok());
    let mut listed = lines.flat_map(|line| line.split(',')).map(str::trim);
    request.contains_key(name).then(|| listed.any(|tag| tag == "*" || tags.contains(&tag)))
}

/// What the `Range` header asks for. If `If-Range` names another file, the answer is the whole file, as HTTP
/// requires.
fn requested_range(file: &FileInfo, request: &HeaderMap) -> Asked {
    let is_same_file = request.get(header::IF_RANGE).is_none_or(|tag| *tag == entity_tag(file));
    match request.get(header::RANGE).and_then(|range| range.to_str().ok()) {
        Some(range) if is_same_file => range::parse(range, file.size),
        _ => Asked::Whole,
    }
}

/// The headers for serving a file. Its author chose its type and name, and may be hostile, so these headers keep a
/// browser from running it.
fn headers_of(file: &FileInfo) -> Vec<(HeaderName, String)> {
    let claimed_type = file.media_type.split(';').next().unwrap_or_default().trim();
    let passive_type = PASSIVE_TYPES.into_iter().find(|known| known.eq_ignore_ascii_case(claimed_type));
    let name = file.safe_name();
    // RFC 6266, appendix D: a plain name comes first, for clients such as curl that know no other. Some of those would
    // take a backslash or a percent sign for an escape.
    let plain_name = name.replace(|c: char| !matches!(c, ' '..='~') || "\"\\%".contains(c), "_");
    let name = utf8_percent_encode(&name, NON_ALPHANUMERIC);
    vec![
        (header::CONTENT_TYPE, passive_type.unwrap_or("application/octet-stream").into()),
        (
            header::CONTENT_DISPOSITION,
            format!("attachment; filename=\"{plain_name}\"; filename*=UTF-8''{name}"),
        ),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff".into()),
        (header::CONTENT_SECURITY_POLICY, "default-src 'none'; sandbox".into()),
        (header::ACCEPT_RANGES, "bytes".into()),
        (header::ETAG, entity_tag(file)),
    ]
}

/// A body that streams `bytes` of the file. It waits for the first part, so that an error there can still become the
/// HTTP status. A later error can only cut the body short.
async fn body_of(reader: FileReader, bytes: Range<u64>) -> Result<Body, tine::Error> {
    let mut reader = reader.range(bytes);
    let first = reader.next().await.transpose()?;
    let rest = stream::try_unfold(reader, async |mut reader| {
        let part = reader
            .next()
            .await
            .transpose()
            .inspect_err(|error| tracing::debug!("a file was cut short: {error}"))?;
        Ok::<_, tine::Error>(part.map(|part| (part, reader)))
    });
    Ok(Body::from_stream(stream::iter(first.map(Ok)).chain(rest)))
}
