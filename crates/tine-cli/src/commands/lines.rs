//! `append --lines`: a file is checked whole before any line is sent. A pipe is sent as it comes, and
//! goes on across restarts of the daemon.

use std::{io::Read, path::Path, time::Duration};

use anyhow::{Context, Result, anyhow};
use bytes::Bytes;
use tine::{Batch, BatchBuilder};
use tine_os::process::Signals;
use tokio::{sync::mpsc, time::Instant};

use super::{
    appender::{Appender, KnownBookmark, is_in_doubt, is_transient},
    client::has_code,
};
use crate::{
    input::{Encoding, Lines, Source},
    output::count,
};

/// Lines that are ready together go in one request, up to about this size.
const REQUEST_SIZE: usize = 1 << 20;
/// How long the last lines of a pipe that has ended wait for the daemon.
const FINAL_WAIT: Duration = Duration::from_secs(30);

struct LineSender<'a> {
    appender: &'a mut Appender,
    batches: mpsc::Receiver<Result<Batch>>,
    interrupt: Signals,
    /// Only for a pipe, whose lines cannot be read again. The bookmark's value is the number of lines appended.
    bookmark: Option<KnownBookmark>,
    /// How many lines are known to have been appended.
    sent: u64,
    /// How many further lines were in a request whose outcome is unknown.
    in_doubt: u64,
}

/// Appends each line of `path` as an entry. A regular file is first read through once, so that a faulty line stops the
/// command before anything is appended. A later error says how many lines went in.
pub async fn append(appender: &mut Appender, path: &Path, encoding: Option<Encoding>) -> Result<()> {
    // An empty append tests whether the feed takes appends, before any lines are taken from a pipe.
    appender.send(Bytes::new()).await?;
    let source = Source::open(path)?;
    let name = source.name.clone();
    let is_pipe = !source.file.metadata()?.is_file();
    let limit = appender.limit;
    let reader = source.checked(|file| {
        let mut lines = Lines::new(file, encoding).with_limit(limit);
        while lines.read(|_| ()).with_context(|| format!("nothing was appended from {name}"))? {}
        Ok(())
    })?;

    // A pipe cannot be read again, so it gets a bookmark, which shows whether a request has landed although its answer
    // was lost. The `~` marks it as temporary, so that it cannot push out the lasting bookmarks of the feed. A daemon
    // of the first release has no bookmarks.
    let bookmark = KnownBookmark {
        name: format!("~{:016x}", getrandom::u64().map_err(|error| anyhow!(error))?),
        value: None,
    };
    let mut sender = LineSender {
        bookmark: if is_pipe && appender.client.revision() >= 2 { Some(bookmark) } else { None },
        appender,
        batches: read_ahead(Lines::new(reader, encoding).with_limit(limit)),
        interrupt: Signals::interrupt()?,
        sent: 0,
        in_doubt: 0,
    };
    sender.send_all().await.with_context(|| {
        let doubt = if sender.in_doubt > 0 {
            format!(", and perhaps the next {}", sender.in_doubt)
        } else {
            "".into()
        };
        format!("{} of {name} went in{doubt}", count(sender.sent, "line", "lines"))
    })
}

impl LineSender<'_> {
    /// Sends lines until the input ends or fails, or the user interrupts. Batches that are ready share a request.
    async fn send_all(&mut self) -> Result<()> {
        loop {
            let mut next = tokio::select! {
                biased;
                _ = self.interrupt.next() => Some(Err(anyhow!("interrupted"))),
                next = self.batches.recv() => next,
            };
            if next.is_none() {
                return Ok(());
            }
            let mut packed = Vec::new();
            let mut lines = 0;
            while let Some(Ok(batch)) = &next {
                packed.extend_from_slice(batch.packed());
                lines += batch.len() as u64;
                next = if packed.len() < REQUEST_SIZE { self.batches.try_recv().ok() } else { None };
            }
            if lines > 0 {
                self.send(packed.into(), lines).await?;
                self.sent += lines;
                self.in_doubt = 0;
            }
            // An error is reported only after the lines before it have been sent.
            if let Some(Err(error)) = next {
                return Err(error);
            }
        }
    }

    /// Appends one request's lines. With a bookmark, waits out a transient failure, and then sends the lines again
    /// unless the bookmark shows that they have landed.
    async fn send(&mut self, packed: Bytes, lines: u64) -> Result<()> {
        let new_bookmark_value = (self.sent + lines).to_string();
        loop {
            let outcome = match &mut self.bookmark {
                Some(bookmark) => {
                    self.appender.send_with_bookmark(bookmark, packed.clone(), &new_bookmark_value).await
                }
                None => self.appender.send(packed.clone()).await,
            };
            let Err(error) = outcome else { return Ok(()) };
            self.in_doubt = if is_in_doubt(&error) { lines } else { 0 };
            // `disk_full` and `storage` are transient, but end the command, so that whoever fills the pipe hears of a
            // failing disk. `bookmark_moved` only means that our idea of the bookmark is out of date; it is read again
            // below.
            let is_worth_waiting = (is_transient(&error) && !has_code(&error, &["disk_full", "storage"]))
                || has_code(&error, &["bookmark_moved"]);
            if !is_worth_waiting {
                return Err(error);
            }
            let Some(bookmark) = &mut self.bookmark else { return Err(error) };

            // Without `--timeout`, wait for as long as the pipe is open, and for `FINAL_WAIT` after it has ended.
            let batches = &self.batches;
            let mut input_ended_at = None;
            let has_waited_enough = || {
                batches.is_closed() && input_ended_at.get_or_insert_with(Instant::now).elapsed() >= FINAL_WAIT
            };
            let mut bookmarks = tokio::select! {
                bookmarks = self.appender.await_bookmarks(has_waited_enough) => bookmarks?.bookmarks,
                _ = self.interrupt.next() => return Err(anyhow!("interrupted")),
            };
            match bookmarks.remove(&bookmark.name) {
                Some(stored) if stored.value == new_bookmark_value => {
                    self.appender.note_landed(stored.length);
                    bookmark.value = Some(new_bookmark_value);
                    return Ok(());
                }
                // The lines have not landed. Send them again, from the value that is stored.
                other => bookmark.value = other.map(|stored| stored.value),
            }
        }
    }
}

/// Reads batches of lines on a thread of its own, so that the next request is ready when the last returns. The channel
/// closes at the end of the input, or after an error, which is its last item.
fn read_ahead(mut lines: Lines<impl Read + Send + 'static>) -> mpsc::Receiver<Result<Batch>> {
    let (sender, batches) = mpsc::channel(16);
    std::thread::spawn(move || {
        loop {
            let mut batch = BatchBuilder::default();
            // `Lines` gives no line that is too long for an entry.
            let has_more = lines.read(|line| _ = batch.push(line));
            if sender.blocking_send(Ok(batch.finish())).is_err() || !matches!(has_more, Ok(true)) {
                return has_more.map_err(|error| sender.blocking_send(Err(error.into())));
            }
        }
    });
    batches
}
