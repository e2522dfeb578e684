//! `attach`: streaming a file to the daemon.

use std::{
    io::{self, Seek},
    path::Path,
    sync::{Arc, OnceLock},
};

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use hyper::Method;
use tokio_util::io::ReaderStream;

use super::{
    Cli,
    client::{DaemonGone, route_of, with_query},
    progress::progress_bar,
};
use crate::{
    api::{files, types::Appended},
    args::Attach,
    input::Source,
};

/// A query has under 64 KiB, and an escaped byte takes three.
const MAX_TEXT_IN_QUERY: usize = 20_000;
const READ_SIZE: usize = 256 << 10;

impl Cli {
    /// Streams a file or stdin to the daemon, which appends an entry that attaches it.
    pub async fn attach(mut self, Attach { feed, file: path, text, name, media_type }: Attach) -> Result<()> {
        let source = Source::open(&path)?;
        let (mut file, version) = (source.file.try_clone()?, source.version());
        let route = route_of(self.find_or_confirm(&feed).await?.id);
        self.client.require_revision(2, "attach").await?;

        let metadata = file.metadata()?;
        // For the progress bar. A pipe has no size, and stdin may be a file that is partly read.
        let size = if metadata.is_file() {
            Some(metadata.len().saturating_sub(file.stream_position().unwrap_or(0)))
        } else {
            None
        };
        let bar = progress_bar(size)?;
        // A failed read would only show as a broken request, so its cause is kept here.
        let read_failure: Arc<OnceLock<String>> = Arc::default();
        let (progress, failure) = (bar.clone(), read_failure.clone());
        let source_name = source.name.clone();
        // An entry cannot be taken back, so the request must not end well if the file has changed.
        let check_at_the_end = stream::once(async move {
            if source.has_changed_since(&version) {
                Err(io::Error::other("it changed while it was read; try again once it is complete"))
            } else {
                Ok(Bytes::new())
            }
        });
        // A long text would not fit in the query, and goes ahead of the file. An older daemon takes only the query.
        let (text, long_text) = match text {
            Some(text) if text.len() > MAX_TEXT_IN_QUERY => (None, Some(Bytes::from(text))),
            text => (text, None),
        };
        let text_size = long_text.as_ref().map(Bytes::len);
        let body = ReaderStream::with_capacity(tokio::fs::File::from_std(file), READ_SIZE)
            .inspect_ok(move |part| progress.inc(part.len() as u64))
            .chain(check_at_the_end)
            .inspect_err(move |error: &io::Error| _ = failure.set(error.to_string()));
        let body = stream::iter(long_text.map(Ok)).chain(body);
        let request =
            files::Attach { name: name.unwrap_or_else(|| name_of(&path)), media_type, text, text_size };
        let route = with_query(route + "/files", &request)?;
        let answer = self
            .client
            .send(Method::POST, &route, "application/octet-stream", axum::body::Body::from_stream(body))
            .await;
        bar.finish_and_clear();

        if let Some(cause) = read_failure.get() {
            bail!("cannot read {source_name}, so nothing was attached: {cause}");
        }
        let appended: Appended = match answer {
            Err(error) if error.is::<DaemonGone>() => {
                return Err(error).context(
                    "the file may or may not have been attached; check with `tine read FEED --tail 1`",
                );
            }
            answer => answer.context("nothing was attached")?.json().await?,
        };
        self.output.show(&appended, |Appended { length }| {
            format!("length {length}; the file is entry {}", length.saturating_sub(1))
        })
    }
}

fn name_of(path: &Path) -> String {
    path.file_name()
        .filter(|&name| name != "-")
        .map_or_else(|| "file".into(), |name| name.to_string_lossy().into())
}
