//! Appending: the forms of a body, and the conditions.

use axum::{
    Json,
    body::Body,
    extract::State,
    http::{HeaderMap, StatusCode, header},
};
use serde::Deserialize;
use serde_json::{Deserializer, value::RawValue};
use tine::{Batch, BatchBuilder, Bookmarks, Bytes, Error, FeedId, MAX_ENTRY_SIZE, Node};

use super::extract::{Answer, Feed, Query, as_text, has_media_type, parse_encoding, read_body};
use crate::{
    api::{
        ApiError,
        framing::{JSON_LINES, PACKED},
        types::{Append, Appended},
    },
    input::{Encoding, Lines},
};

/// The most bytes in one request's entries. It fits the largest entry in base64.
const MAX_ENTRIES_BODY: usize = 2 * MAX_ENTRY_SIZE;

/// The most entries in one request that are to be encrypted, which adds up to 80 bytes to each. It is more than the
/// command line of any release sends.
const MAX_ENCRYPTED_ENTRIES: usize = 1_200_000;

/// Appends the body's entries in one commit, if the query's conditions hold. By default the whole body is one entry.
pub async fn append(
    State(node): State<Node>,
    Feed(feed): Feed,
    Query(query): Query<Append>,
    headers: HeaderMap,
    body: Body,
) -> Answer<Appended> {
    let batch = parse(read_body(body, MAX_ENTRIES_BODY).await?, &query, &headers)?;
    // Lines in another encoding may have grown past the limit of the body.
    let is_large = batch.len() > MAX_ENCRYPTED_ENTRIES || batch.payload_size() > MAX_ENTRIES_BODY;
    if is_large && encrypts(&node, feed).await? {
        let message = "a request to a private feed or a group has at most 1,200,000 entries, and 16 MiB as UTF-8; send them in parts";
        return Err(ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, "too_large", message));
    }
    let mut appending = node.append_if(feed, batch);
    if let Some(length) = query.at {
        appending = appending.at(length);
    }
    match (query.bookmark, query.bookmark_from, query.bookmark_to) {
        (None, None, None) => {}
        (Some(name), from, Some(to)) => appending = appending.bookmark(&name, from.as_deref(), &to),
        _ => return Err(ApiError::bad_request("a bookmark needs both `bookmark` and `bookmark_to`")),
    }
    Ok(Json(Appended { length: appending.await? }))
}

/// The entries in a body.
fn parse(body: Bytes, query: &Append, headers: &HeaderMap) -> Result<Batch, ApiError> {
    if query.lines {
        from_lines(&body, parse_encoding(query.encoding.as_deref())?)
    } else if has_media_type(headers, header::CONTENT_TYPE, PACKED) {
        Ok(Batch::from_packed(body).map_err(Error::from)?)
    } else if has_media_type(headers, header::CONTENT_TYPE, JSON_LINES) {
        from_json_lines(&as_text(&body)?)
    } else {
        Ok(Batch::from_entries([body]).map_err(Error::from)?)
    }
}

/// Whether appends to `target` are encrypted. An identity's are if a member that this node writes is private.
async fn encrypts(node: &Node, target: FeedId) -> Result<bool, Error> {
    let members = node.identity(target).map_or(Vec::new(), |identity| identity.feeds);
    let own_members = members.iter().filter(|member| member.own && member.pinned.is_none());
    for feed in own_members.map(|member| member.id).chain([target]) {
        let status = node.feed(feed).await?;
        if status.has_read_key || status.part_of.iter().any(|part| part.group) {
            return Ok(true);
        }
    }
    Ok(false)
}

pub async fn bookmarks(State(node): State<Node>, Feed(feed): Feed) -> Answer<Bookmarks> {
    Ok(Json(node.bookmarks(feed)?))
}

fn from_lines(text: &[u8], encoding: Option<Encoding>) -> Result<Batch, ApiError> {
    let (mut lines, mut batch) = (Lines::new(text, encoding), BatchBuilder::default());
    // `Lines` gives no line that is too long for an entry.
    while lines.read(|line| _ = batch.push(line)).map_err(ApiError::bad_request)? {}
    Ok(batch.finish())
}

/// Other fields are passed over, so that what was read can be appended.
#[derive(Deserialize)]
struct JsonLine {
    text: Option<String>,
    base64: Option<String>,
}

/// One entry for each JSON object in `text`, from either its `text` or its `base64` field.
fn from_json_lines(text: &str) -> Result<Batch, ApiError> {
    let mut batch = BatchBuilder::default();
    for line in Deserializer::from_str(text).into_iter::<&RawValue>() {
        let number = batch.count() + 1;
        let refuse = |cause: String| {
            ApiError::bad_request(format!("line {number} needs `text` or `base64`: {cause:.200}"))
        };
        let line = line.map_err(|error| refuse(error.to_string()))?.get();
        if !line.starts_with('{') {
            return Err(refuse("it is not an object".into()));
        }
        let entry = match serde_json::from_str(line).map_err(|error| refuse(error.to_string()))? {
            JsonLine { text: Some(text), base64: None } => text.into_bytes(),
            JsonLine { text: None, base64: Some(digits) } => {
                // Some encoders break lines.
                let digits = digits.replace(['\r', '\n'], "");
                data_encoding::BASE64.decode(digits.as_bytes()).map_err(|error| refuse(error.to_string()))?
            }
            JsonLine { text: None, base64: None } => return Err(refuse("it has neither".into())),
            JsonLine { .. } => return Err(refuse("it has both".into())),
        };
        batch.push(&entry).map_err(Error::from)?;
    }
    Ok(batch.finish())
}
