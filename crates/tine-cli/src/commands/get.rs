//! `get`: a file's bytes, to stdout or to a file that appears once it is whole.

use std::{
    fs::File,
    io::Write,
    ops::Range,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use axum::http::header::ETAG;
use indicatif::HumanBytes;
use serde::Serialize;
use tine::FileInfo;
use tine_os::process::Signals;

use super::{
    Cli,
    atomic_file::AtomicFile,
    client::{DaemonGone, route, with_query},
    feeds::warn_if_not_cosigned,
    progress::progress_bar,
    watchdog::Limit,
};
use crate::{
    api::{
        files::{self, AttachedFile},
        types::Seconds,
    },
    args::Get,
    output::{Escaped, feed_argument, note},
};

/// How long the daemon may take to fetch the one byte that is requested after a response was cut short.
const RETRY_TIMEOUT: Duration = Duration::from_secs(1);

/// What `--json` prints.
#[derive(Serialize)]
struct Saved {
    #[serde(flatten)]
    attached: AttachedFile,
    path: String,
    bytes: u64,
}

/// The bytes to ask the daemon for.
struct Download {
    route: String,
    member: Option<String>,
    file: FileInfo,
    bytes: Range<u64>,
    timeout: Option<Duration>,
}

impl Download {
    fn is_whole(&self) -> bool {
        self.bytes == (0..self.file.size)
    }
}

impl Cli {
    /// Writes the file that an entry attaches, or a range of it, to `--output` or to stdout.
    pub async fn get(
        mut self,
        Get { feed, index, member, range, output, force, timeout }: Get,
    ) -> Result<()> {
        self.client.give_up_after(timeout.map(Limit::Silence));
        let route = format!("{}/files/{index}", route("feeds", &feed));
        let request = files::Get { member: member.clone(), timeout: timeout.map(Seconds) };
        let attached: AttachedFile = self.client.get(&with_query(format!("{route}/info"), &request)?).await?;
        if attached.disputed {
            let feed = feed_argument(attached.feed, None);
            note(format_args!(
                "warning: this feed has forked, and entry {index} is disputed; see `tine forks show {feed}`"
            ));
        }
        warn_if_not_cosigned(&self.find(&attached.feed.to_string()).await?);
        let size = attached.file.size;
        let wanted = range.unwrap_or(0..u64::MAX);
        ensure!(wanted.start <= size, "the range starts past the end of the file, which has {size} bytes");
        let bytes = wanted.start..wanted.end.min(size);
        let download = Download { route, member, file: attached.file.clone(), bytes: bytes.clone(), timeout };

        let Some(path) = output.filter(|path| path != Path::new("-")) else {
            ensure!(
                !self.output.is_terminal,
                "a file could control this terminal; add --output PATH, or a pipe"
            );
            let output = self.output;
            return self.download(&download, |part| output.write(part)).await;
        };
        let (path, may_replace) = destination(path, &attached.file, force);
        ensure!(
            // `Never` means that the path has the name that the file's author gave it.
            download.is_whole() || may_replace != Replace::Never,
            "a part would pass for the whole file under its name; give --output a name of your own"
        );
        self.save(&download, &path, may_replace).await?;
        let saved = Saved { attached, path: path.display().to_string(), bytes: bytes.end - bytes.start };
        // Nothing is reported for a pipe or a device, which may be stdout itself.
        if path.is_file() {
            self.output.show(&saved, |saved| {
                format!("saved {} ({})", Escaped(&saved.path), HumanBytes(saved.bytes))
            })?;
        }
        Ok(())
    }

    /// Downloads to `path`, where the file appears only once it is whole. If `path` holds that file already, nothing
    /// is fetched. Any other file there is replaced only as `may_replace` says.
    async fn save(&mut self, download: &Download, path: &Path, may_replace: Replace) -> Result<()> {
        let cannot_write = || format!("cannot write {}", path.display());
        let path = match (path.symlink_metadata(), may_replace) {
            (Err(_), _) => std::path::absolute(path)?,
            (Ok(_), _) if download.is_whole() && is_copy_of(path, &download.file) => return Ok(()),
            (Ok(_), Replace::Never) => bail!("{} exists; give --output a name of your own", path.display()),
            // Such as a named pipe, or /dev/null.
            (Ok(_), _) if path.exists() && !path.is_file() => {
                let mut device = File::options().write(true).open(path).with_context(cannot_write)?;
                return self
                    .download(download, |part| device.write_all(part).with_context(cannot_write))
                    .await;
            }
            (Ok(_), Replace::OnlyIfForced) => {
                bail!("{} exists; choose another name, or add --force", path.display())
            }
            (Ok(_), Replace::Yes) => path.canonicalize().or_else(|_| std::path::absolute(path))?,
        };
        // A file that replaces another gets its permissions, so that it is not readable by more users.
        let mode = path.metadata().map_or(0o666, |old| tine_os::file::mode(&old) & 0o777);
        let mut signals = Signals::interrupt_or_terminate()?;
        let mut atomic = AtomicFile::begin(path, mode).with_context(cannot_write)?;
        let write = |part: &[u8]| atomic.file().write_all(part).with_context(cannot_write);
        tokio::select! {
            outcome = self.download(download, write) => outcome?,
            () = signals.next() => bail!("interrupted; what has been fetched is kept, so run this again to go on"),
        }
        atomic.finish(may_replace == Replace::Yes).with_context(cannot_write)
    }

    /// Passes the requested bytes to `write`, and checks a whole file against its entry's hash. If a response is cut
    /// short, it reconnects and goes on from the next byte.
    async fn download(
        &mut self,
        Download { route, member, file, bytes, timeout }: &Download,
        mut write: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let bar = progress_bar(Some(bytes.end - bytes.start))?;
        let mut hasher = blake3::Hasher::new();
        let mut next_byte = bytes.start;
        let mut was_cut_short = false;
        while next_byte < bytes.end {
            // A response that is cut short does not say why. So after a cut, ask briefly for one byte: either that
            // fails with the cause, or the download can go on.
            let (range_to_request, max_wait) = if was_cut_short {
                (next_byte..next_byte + 1, Some(RETRY_TIMEOUT))
            } else {
                (next_byte..bytes.end, *timeout)
            };
            let request = files::Get { member: member.clone(), timeout: max_wait.map(Seconds) };
            let route = with_query(route.clone(), &request)?;
            let copy = async {
                let mut body = self.client.open_range(&route, range_to_request).await?;
                ensure!(
                    body.headers.get(ETAG).is_some_and(|tag| *tag == files::entity_tag(file)),
                    "the entry has been replaced by one of another branch; run this again to get its file"
                );
                while let Some(part) = body.next_frame().await? {
                    next_byte += part.len() as u64;
                    // A file that came in several requests has not been hashed whole by the daemon.
                    hasher.update(&part);
                    let has_whole_file = bytes.start == 0 && next_byte == file.size;
                    ensure!(
                        !has_whole_file || hasher.finalize() == file.blake3,
                        "the file is not what its entry says, so its author must attach it again"
                    );
                    write(&part)?;
                    bar.inc(part.len() as u64);
                }
                anyhow::Ok(())
            };
            match copy.await {
                Err(error) if error.is::<DaemonGone>() && !was_cut_short => {
                    self.client.reconnect().await.map_err(|_| error)?;
                    was_cut_short = true;
                }
                Err(error) => return Err(error),
                Ok(()) => was_cut_short = false,
            }
        }
        Ok(())
    }
}

/// Whether a file that is in the way is replaced.
#[derive(Clone, Copy, PartialEq)]
enum Replace {
    /// Not even with `--force`, since the file's author chose the name.
    Never,
    /// `--force` would allow it, but was not given.
    OnlyIfForced,
    Yes,
}

/// The path to save to, and whether it may replace a file. In a directory, the file gets its author's name for it.
fn destination(output: PathBuf, file: &FileInfo, force: bool) -> (PathBuf, Replace) {
    if output.is_dir() || output.as_os_str().as_encoded_bytes().ends_with(b"/") {
        (output.join(file.safe_name()), Replace::Never)
    } else {
        (output, if force { Replace::Yes } else { Replace::OnlyIfForced })
    }
}

/// Whether `path` holds exactly `file` already. A `get` that has succeeded can then be run again without an error.
fn is_copy_of(path: &Path, file: &FileInfo) -> bool {
    let hash = || Ok::<_, std::io::Error>(blake3::Hasher::new().update_reader(File::open(path)?)?.finalize());
    path.metadata().is_ok_and(|metadata| metadata.is_file() && metadata.len() == file.size)
        && hash().is_ok_and(|hash| hash == file.blake3)
}
