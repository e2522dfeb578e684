//! `backup` and `restore`.

use std::{
    fs::File,
    io::{self, IsTerminal, Read, Write},
    os::fd::AsFd,
    path::Path,
};

use anyhow::{Context, Result, bail, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use tine::{Backup, BackupSummary, Node};
use tine_os::process::Signals;
use tokio_util::io::{ReaderStream, StreamReader};

use super::{Cli, atomic_file::AtomicFile, client::Body, progress::progress_bar};
use crate::{
    api::ENTRY_BYTES_HEADER,
    home::Home,
    input::Source,
    output::{Output, count, entries, note},
};

impl Cli {
    /// Downloads a backup from the daemon, verifying it on the way, and writes it to `path`, or to stdout for `-`.
    pub async fn backup(mut self, path: &Path) -> Result<()> {
        let mut signals = Signals::interrupt_or_terminate()?;
        let mut target = Target::open(path).with_context(|| format!("cannot write {}", path.display()))?;
        let copy = async { copy(self.client.open("/v1/backup").await?, target.file()).await };
        let summary = tokio::select! {
            summary = copy => summary.context("no backup was made")?,
            () = signals.next() => bail!("interrupted; no backup was made"),
        };
        target.finish().with_context(|| format!("cannot write {}", path.display()))?;
        warn_of_damage(&summary);
        // If the backup itself has gone to stdout, this goes to stderr.
        let text = format!("backed up {}", describe(&summary));
        if path == Path::new("-") {
            note(text)
        } else {
            self.output.show(&summary, |_| text)?
        }
        note("the backup holds this node's secret keys; keep it private");
        Ok(())
    }
}

/// Writes `body` to `file`, and passes the same bytes to the verifier, which gives the summary.
async fn copy(body: Body, file: &mut File) -> Result<BackupSummary> {
    let size = body.headers.get(ENTRY_BYTES_HEADER).and_then(|size| size.to_str().ok()?.parse().ok());
    let bar = progress_bar(size)?;
    // The verifier takes only an `io::Error`, so the real cause of a failed download or write is kept here.
    let mut failure = None;
    let parts = stream::try_unfold(body, async |mut body| {
        let part = body.next_part().await.context("the daemon broke off; its log says why")?;
        anyhow::Ok(part.map(|part| (part, body)))
    });
    let written = parts.map(|part| {
        let outcome = part.and_then(|part| file.write_all(&part).context("writing failed").map(|()| part));
        bar.inc(outcome.as_ref().map_or(0, |part| part.len() as u64));
        outcome.map_err(|error| {
            failure = Some(error);
            io::Error::from(io::ErrorKind::Other)
        })
    });
    let summary = Backup::verify(StreamReader::new(Box::pin(written))).await;
    match failure {
        Some(error) => Err(error),
        None => Ok(summary?),
    }
}

/// Where a backup goes.
enum Target {
    /// A file, which takes its name only once it is whole and on disk.
    File(AtomicFile),
    Stream(File),
}

impl Target {
    /// Opens stdout for `-`, a pipe or a device as it is, and otherwise a new file that only its owner can read. An
    /// existing file is replaced only if it starts as a backup does, or is empty.
    fn open(path: &Path) -> Result<Self> {
        if path == Path::new("-") {
            ensure!(!io::stdout().is_terminal(), "a backup is not text; name a file");
            return Ok(Self::Stream(io::stdout().as_fd().try_clone_to_owned()?.into()));
        }
        let path = match path.metadata() {
            Ok(metadata) if !metadata.is_file() => {
                return Ok(Self::Stream(File::options().write(true).open(path)?));
            }
            Ok(_) => {
                let mut start = Vec::new();
                File::open(path)?.take(14).read_to_end(&mut start)?;
                ensure!(
                    b"tine/1/backup\n".starts_with(&start),
                    "it exists, and only a backup is replaced; choose another name"
                );
                path.canonicalize()?
            }
            Err(_) => std::path::absolute(path)?,
        };
        Ok(Self::File(AtomicFile::begin(path, 0o600)?))
    }

    fn file(&mut self) -> &mut File {
        match self {
            Self::File(atomic) => atomic.file(),
            Self::Stream(file) => file,
        }
    }

    fn finish(self) -> Result<()> {
        match self {
            Self::File(atomic) => atomic.finish(true),
            Self::Stream(_) => Ok(()),
        }
    }
}

/// Makes a new home from the backup at `path`, and says how to start it. It needs no daemon.
pub async fn restore(home: &Home, path: &Path, output: Output) -> Result<()> {
    let Source { file, name } = Source::open(path)?;
    let mut signals = Signals::interrupt_or_terminate()?;
    let bar = progress_bar(Some(file.metadata()?.len()))?;
    // A signal ends the input with an error, so that the restore removes what it has made.
    let interruption = stream::once(async move {
        signals.next().await;
        Some(Err(io::Error::other("interrupted")))
    });
    let parts = ReaderStream::with_capacity(tokio::fs::File::from_std(file), 256 << 10)
        .inspect_ok(|part| bar.inc(part.len() as u64))
        .map(Some)
        .chain(stream::iter([None]));
    // The `None` after the last part ends the input, which would otherwise wait for a signal.
    let input = stream::select(parts, interruption).scan((), |(), item| std::future::ready(item));
    let outcome = Node::restore(home.directory(), StreamReader::new(Box::pin(input))).await;
    bar.finish_and_clear();
    let summary = outcome.with_context(|| format!("nothing was restored from {name}"))?;

    warn_of_damage(&summary);
    output.show(&summary, |summary| format!("restored {}", describe(summary)))?;
    home.warn_unless_owned_like(home.directory());
    note(format_args!(
        "start it with: {}\nnever run it beside the node that it is a copy of",
        home.run_command()
    ));
    if summary.own_feeds > 0 {
        note(
            "your own feeds take appends once their followers have answered; `tine status` says who is awaited",
        );
    }
    Ok(())
}

fn describe(summary: &BackupSummary) -> String {
    format!("{} with {}", count(summary.feeds, "feed", "feeds"), entries(summary.entries))
}

fn warn_of_damage(summary: &BackupSummary) {
    if summary.damaged_rows > 0 {
        let rows = count(summary.damaged_rows, "damaged row", "damaged rows");
        note(format_args!("warning: the store has {rows}, and so has the backup; run `tine check --repair`"));
    }
}
