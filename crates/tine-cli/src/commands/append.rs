//! `append`. Nothing can be taken back, so all that can be checked beforehand is.

use std::{
    io::Read,
    os::unix::ffi::OsStringExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow};
use bytes::Bytes;
use hyper::Method;
use tine::{BatchBuilder, FeedStatus, MAX_ENTRY_SIZE, MAX_PRIVATE_ENTRY_SIZE};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::mpsc,
};

use super::Session;
use crate::{
    api::{ApiError, framing::PACKED, types::Appended},
    args::Append,
    client::{DaemonGone, route},
    input::{Encoding, Lines, Source},
    output::count,
};

/// Lines that are ready together go in one request, up to about this size.
const REQUEST_SIZE: usize = 1 << 20;

impl Session {
    pub async fn append(mut self, Append { feed, text, lines, file, encoding }: Append) -> Result<()> {
        let feed = route("feeds", &feed);
        let route = format!("{feed}/entries");
        let appended = match (lines, file.or(text.clone().filter(|text| text == "-").map(PathBuf::from))) {
            (Some(lines), _) => {
                let is_private = self.client.get::<FeedStatus>(&feed).await?.has_read_key;
                let limit = if is_private { MAX_PRIVATE_ENTRY_SIZE } else { MAX_ENTRY_SIZE };
                self.append_lines(&route, &lines, encoding, limit).await?
            }
            (None, file) => {
                let entry = match file {
                    Some(file) => {
                        Source::open(&file)?.read_all(MAX_ENTRY_SIZE, "split it into several entries")?
                    }
                    None => text.unwrap_or_default().into_vec(),
                };
                let sent = self.send_entries(&route, "application/octet-stream", entry.into()).await;
                sent.map_err(|error| match is_in_doubt(&error) {
                    true => {
                        error.context("the entry may or may not have been appended; check with `tine read`")
                    }
                    false => error,
                })?
            }
        };
        self.output.show(&appended, |appended| format!("length {}", appended.length))
    }

    async fn send_entries(&mut self, route: &str, content_type: &str, body: Bytes) -> Result<Appended> {
        self.client.send(Method::POST, route, content_type, body.into()).await?.json().await
    }

    async fn append_lines(
        &mut self,
        route: &str,
        path: &Path,
        encoding: Option<Encoding>,
        limit: usize,
    ) -> Result<Appended> {
        // Appending nothing fails as appending anything would, before a pipe is drained for it.
        let mut appended = self.send_entries(route, PACKED, Bytes::new()).await?;
        let source = Source::open(path)?;
        let name = source.name.clone();
        let reader = source.checked(|file| {
            let mut lines = Lines::new(file, encoding).with_limit(limit);
            while lines.read(|_| ()).with_context(|| format!("nothing was appended from {name}"))? {}
            Ok(())
        })?;

        let (mut batches, mut interrupt) =
            (read_ahead(Lines::new(reader, encoding).with_limit(limit)), signal(SignalKind::interrupt())?);
        let mut sent = 0;
        let went_in = |sent: u64| format!("{} of {name} went in", count(sent, "line", "lines"));
        loop {
            let mut next = tokio::select! {
                biased;
                _ = interrupt.recv() => Some(Err(anyhow!("interrupted"))),
                next = batches.recv() => next,
            };
            let (mut packed, mut lines, has_ended) = (Vec::new(), 0, next.is_none());
            while let Some(Ok(batch)) = &next {
                packed.extend_from_slice(batch.packed());
                lines += batch.len() as u64;
                next = (packed.len() < REQUEST_SIZE).then(|| batches.try_recv().ok()).flatten();
            }
            if lines > 0 {
                appended = self.send_entries(route, PACKED, packed.into()).await.map_err(|error| {
                    let doubt = if is_in_doubt(&error) {
                        format!(", and perhaps the next {lines}")
                    } else {
                        "".into()
                    };
                    error.context(went_in(sent) + &doubt)
                })?;
                sent += lines;
            }
            next.transpose().with_context(|| went_in(sent))?;
            if has_ended {
                return Ok(appended);
            }
        }
    }
}

/// Whether the commit may have landed although the request failed.
fn is_in_doubt(error: &anyhow::Error) -> bool {
    let may_have_landed = |error: &ApiError| ["storage", "stopped"].contains(&error.code.as_str());
    error.is::<DaemonGone>() || error.downcast_ref().is_some_and(may_have_landed)
}

/// Reads on a thread of its own, so that the next request is ready when the last returns.
fn read_ahead(mut lines: Lines<impl Read + Send + 'static>) -> mpsc::Receiver<Result<tine::Batch>> {
    let (sender, batches) = mpsc::channel(16);
    std::thread::spawn(move || {
        loop {
            let mut batch = BatchBuilder::default();
            // `Lines` gives no line that is too long for an entry.
            let outcome = lines.read(|line| _ = batch.push(line));
            if sender.blocking_send(Ok(batch.finish())).is_err() || !matches!(outcome, Ok(true)) {
                return outcome.map_err(|error| sender.blocking_send(Err(error.into())));
            }
        }
    });
    batches
}
