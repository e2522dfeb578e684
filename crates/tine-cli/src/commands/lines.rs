//! `append --lines`: a file that is checked first, or a pipe that outlives restarts of the daemon.

use std::{io::Read, path::Path, time::Duration};

use anyhow::{Context, Result, anyhow};
use bytes::Bytes;
use tine::{Batch, BatchBuilder};
use tine_os::process::Signals;
use tokio::{sync::mpsc, time::Instant};

use super::courier::{Courier, Place, has_code, is_in_doubt, may_pass};
use crate::{
    input::{Encoding, Lines, Source},
    output::count,
};

/// Lines that are ready together go in one request, up to about this size.
const REQUEST_SIZE: usize = 1 << 20;
/// How long the last lines of a pipe that has ended wait for the daemon.
const LAST_PATIENCE: Duration = Duration::from_secs(30);

struct Run<'a> {
    courier: &'a mut Courier,
    batches: mpsc::Receiver<Result<Batch>>,
    interrupt: Signals,
    /// For a pipe, whose lines cannot be read again. Its value is how many have gone in.
    place: Option<Place>,
    sent: u64,
    /// How many more may have gone in.
    in_doubt: u64,
}

pub async fn append(courier: &mut Courier, path: &Path, encoding: Option<Encoding>) -> Result<()> {
    // Appending nothing fails as appending anything would, before a pipe is drained for it.
    courier.send(Bytes::new()).await?;
    let (source, limit) = (Source::open(path)?, courier.limit);
    let (name, is_pipe) = (source.name.clone(), !source.file.metadata()?.is_file());
    let reader = source.checked(|file| {
        let mut lines = Lines::new(file, encoding).with_limit(limit);
        while lines.read(|_| ()).with_context(|| format!("nothing was appended from {name}"))? {}
        Ok(())
    })?;

    let place =
        Place { name: format!("~{:016x}", getrandom::u64().map_err(|error| anyhow!(error))?), value: None };
    let mut run = Run {
        place: (is_pipe && courier.client.is_current()).then_some(place),
        courier,
        batches: read_ahead(Lines::new(reader, encoding).with_limit(limit)),
        interrupt: Signals::interrupt()?,
        sent: 0,
        in_doubt: 0,
    };
    run.send_all().await.with_context(|| {
        let doubt =
            if run.in_doubt > 0 { format!(", and perhaps the next {}", run.in_doubt) } else { "".into() };
        format!("{} of {name} went in{doubt}", count(run.sent, "line", "lines"))
    })
}

impl Run<'_> {
    async fn send_all(&mut self) -> Result<()> {
        loop {
            let mut next = tokio::select! {
                biased;
                _ = self.interrupt.next() => Some(Err(anyhow!("interrupted"))),
                next = self.batches.recv() => next,
            };
            let (mut packed, mut lines, has_ended) = (Vec::new(), 0, next.is_none());
            while let Some(Ok(batch)) = &next {
                packed.extend_from_slice(batch.packed());
                lines += batch.len() as u64;
                next = (packed.len() < REQUEST_SIZE).then(|| self.batches.try_recv().ok()).flatten();
            }
            if lines > 0 {
                self.send(packed.into(), lines).await?;
                (self.sent, self.in_doubt) = (self.sent + lines, 0);
            }
            next.transpose()?;
            if has_ended {
                return Ok(());
            }
        }
    }

    async fn send(&mut self, packed: Bytes, lines: u64) -> Result<()> {
        let to = (self.sent + lines).to_string();
        loop {
            let outcome = match &mut self.place {
                Some(place) => self.courier.send_from(place, packed.clone(), &to).await,
                None => self.courier.send(packed.clone()).await,
            };
            let Err(error) = outcome else { return Ok(()) };
            self.in_doubt = if is_in_doubt(&error) { lines } else { 0 };
            // A failing disk ends the command, so that whoever fills the pipe hears of it.
            let is_worth_waiting = may_pass(&error) && !has_code(&error, &["disk_full", "storage"])
                || has_code(&error, &["bookmark_moved"]);
            let Some(place) = self.place.as_mut().filter(|_| is_worth_waiting) else { return Err(error) };

            let (batches, mut ended_at) = (&self.batches, None);
            let has_waited_enough = || {
                batches.is_closed() && ended_at.get_or_insert_with(Instant::now).elapsed() >= LAST_PATIENCE
            };
            let mut bookmarks = tokio::select! {
                bookmarks = self.courier.await_bookmarks(has_waited_enough) => bookmarks?.bookmarks,
                _ = self.interrupt.next() => return Err(anyhow!("interrupted")),
            };
            match bookmarks.remove(&place.name) {
                Some(bookmark) if bookmark.value == to => {
                    self.courier.note_landed(bookmark.length);
                    place.value = Some(to);
                    return Ok(());
                }
                other => place.value = other.map(|bookmark| bookmark.value),
            }
        }
    }
}

/// Reads on a thread of its own, so that the next request is ready when the last returns.
fn read_ahead(mut lines: Lines<impl Read + Send + 'static>) -> mpsc::Receiver<Result<Batch>> {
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
