//! Proofs, bundles and backups, and giving space back.

use axum::{
    Json,
    body::Body,
    extract::State,
    http::header,
    response::{IntoResponse, Response},
};
use futures::TryStreamExt;
use tine::{Compaction, Imported, Node};
use tokio_util::io::StreamReader;

use super::{
    extract::{Answer, Feed, JsonBody, Query, discard_rest},
    json_files::ProofFile,
};
use crate::api::{
    ApiError, ENTRY_BYTES_HEADER,
    types::{Clear, Cleared, Export, Prove, span},
};

/// Makes the kind of proof that the combination of parameters asks for.
pub async fn prove(
    State(node): State<Node>,
    Feed(feed): Feed,
    Query(query): Query<Prove>,
) -> Result<ProofFile, ApiError> {
    let identity = query.identity.map(|text| node.find(&text)).transpose()?;
    let proof = match (query.entry, query.before, query.prefix, query.position) {
        (Some(index), None, None, None) if let Some(identity) = identity => {
            if query.disowned {
                node.prove_disowned(identity, feed, index).await
            } else {
                node.prove_identity(identity, feed, index).await
            }
        }
        _ if identity.is_some() || query.disowned => {
            return Err(ApiError::bad_request("identity goes with entry alone, and disowned with identity"));
        }
        (Some(index), None, None, None) => node.prove_entry(feed, index).await,
        (Some(earlier), Some(later), None, None) => node.prove_before(feed, earlier, later).await,
        (None, None, Some(length), None) => node.prove_prefix(feed, length).await,
        (None, None, None, Some(length)) => node.prove_position(feed, length).await,
        _ => return Err(ApiError::bad_request("give entry, entry and before, prefix, or position")),
    };
    Ok(ProofFile::of(&proof?))
}

pub async fn export(
    State(node): State<Node>,
    JsonBody(request): JsonBody<Export>,
) -> Result<Response, ApiError> {
    let mut feeds = request.feeds.iter().map(|feed| node.find(feed)).collect::<Result<Vec<_>, _>>()?;
    if feeds.is_empty() {
        feeds.extend(node.feeds().await?.iter().filter(|feed| feed.followed).map(|feed| feed.id));
    }
    let bundle = node.export(&feeds, span(request.from, request.count))?;
    let bundle = bundle.inspect_err(|error| tracing::error!(%error, "an export failed"));
    Ok(([(header::CONTENT_TYPE, "application/octet-stream")], Body::from_stream(bundle)).into_response())
}

pub async fn backup(State(node): State<Node>) -> Result<Response, ApiError> {
    let backup = node.backup().await?;
    let size = [(ENTRY_BYTES_HEADER, backup.entry_bytes())];
    let backup = backup.inspect_err(|error| tracing::error!(%error, "a backup failed"));
    Ok(([(header::CONTENT_TYPE, "application/octet-stream")], size, Body::from_stream(backup))
        .into_response())
}

pub async fn import(State(node): State<Node>, body: Body) -> Answer<Vec<Imported>> {
    let mut bundle = StreamReader::new(body.into_data_stream().map_err(std::io::Error::other));
    let outcome = node.import(&mut bundle).await;
    discard_rest(bundle);
    Ok(Json(outcome?))
}

/// Drops disowned entries, only the files of a range, or a range of entries, which must have a count. The answer
/// counts the entries and the files that went.
pub async fn clear(
    State(node): State<Node>,
    Feed(feed): Feed,
    JsonBody(request): JsonBody<Clear>,
) -> Answer<Cleared> {
    let range = span(request.from, request.count);
    let held_files = || {
        let files = if request.disowned { node.files(feed) } else { node.files_in(feed, range.clone()) };
        Ok::<_, tine::Error>(files?.iter().filter(|file| file.bytes > 0).count() as u64)
    };
    let (range, held_files_before) = (range.clone(), held_files()?);
    // Clearing files drops no entries, hence the 0. `force` clears even what no peer has a copy of.
    let cleared_entries = match (request.count, request.disowned, request.files, request.force) {
        (None, true, false, _) => node.clear_disowned(feed).await,
        (_, false, true, true) => node.force_clear_files(feed, range).await.map(|_| 0),
        (_, false, true, false) => node.clear_files(feed, range).await.map(|_| 0),
        (Some(_), false, false, true) => node.force_clear(feed, range).await,
        (Some(_), false, false, false) => node.clear(feed, range).await,
        _ => return Err(ApiError::bad_request("give a count, or files, or else disowned alone")),
    }?;
    Ok(Json(Cleared { cleared: cleared_entries, files: held_files_before.saturating_sub(held_files()?) }))
}

pub async fn compact(State(node): State<Node>) -> Answer<Compaction> {
    Ok(Json(node.compact().await?))
}
