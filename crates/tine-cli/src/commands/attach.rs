//! `attach`: streaming a file to the daemon.

use std::{
    io::{self, Seek},
    path::Path,
    sync::{Arc, OnceLock},
};

use anyhow::{Context, Result, bail};
use futures::TryStreamExt;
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

const READ_SIZE: usize = 256 << 10;

impl Cli {
    /// Streams a file or stdin to the daemon, which appends an entry that attaches it.
    pub async fn attach(mut self, Attach { feed, file: path, text, name, media_type }: Attach) -> Result<()> {
        let Source { mut file, name: source } = Source::open(&path)?;
        let route = route_of(self.find_or_confirm(&feed).await?.id);
        self.client.require_feature("attach")?;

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
        let body = ReaderStream::with_capacity(tokio::fs::File::from_std(file), READ_SIZE)
            .inspect_ok(move |part| progress.inc(part.len() as u64))
            .inspect_err(move |error: &io::Error| _ = failure.set(error.to_string()));
        let request = files::Attach { name: name.unwrap_or_else(|| name_of(&path)), media_type, text };
        let route = with_query(route + "/files", &request)?;
        let answer = self
            .client
            .send(Method::POST, &route, "application/octet-stream", axum::body::Body::from_stream(body))
            .await;
        bar.finish_and_clear();

        if let Some(cause) = read_failure.get() {
            bail!("cannot read {source}, so nothing was attached: {cause}");
        }
        let appended: Appended = match answer {
            Err(error) if error.is::<DaemonGone>() => {
                return Err(error)
                    .context("the file may or may not have been attached; check with `tine read`");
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
