//! Reading the files that users name, however their editor saved them.

mod encoding;
mod lines;
pub mod log;

use std::{
    fs::{File, Metadata},
    io::{self, Read, Seek, SeekFrom},
    os::fd::AsFd,
    path::Path,
};

use anyhow::{Context, Result, bail, ensure};
use tine_os::file::{change_time, link_count};

pub use self::{
    encoding::{Encoding, decode, decode_loosely, decoding},
    lines::Lines,
};

/// How many bytes are read to see whether a file is of the right kind.
const START_SIZE: usize = 64;

/// A file, or stdin for `-`.
pub struct Source {
    pub file: File,
    pub name: String,
}

impl Source {
    pub fn open(path: &Path) -> Result<Self> {
        if path == Path::new("-") {
            return Ok(Self { file: io::stdin().as_fd().try_clone_to_owned()?.into(), name: "stdin".into() });
        }
        let name = path.display().to_string();
        let file = File::open(path).with_context(|| format!("cannot open {name}"))?;
        if file.metadata()?.is_dir() {
            bail!("{name} is a directory; name a file");
        }
        Ok(Self { file, name })
    }

    /// Reads the whole source. If it has more than `limit` bytes, fails with an error that ends in `advice`.
    pub fn read_all(&self, limit: usize, advice: &str) -> Result<Vec<u8>> {
        self.read_if(limit, advice, |_| true)
    }

    /// As [`read_all`](Self::read_all), but gives only the first bytes if they show that this is not text. The caller's
    /// parser then refuses those, without a wait for the rest of a pipe.
    pub fn read_text(&self, limit: usize, advice: &str) -> Result<Vec<u8>> {
        self.read_if(limit, advice, |start| !text_of(start).contains('\0'))
    }

    /// As [`read_text`](Self::read_text), for a JSON object.
    pub fn read_json(&self, limit: usize, advice: &str) -> Result<Vec<u8>> {
        self.read_if(limit, advice, |start| {
            text_of(start).trim_start().chars().next().is_none_or(|first| first == '{')
        })
    }

    fn read_if(&self, limit: usize, advice: &str, may_be_right: impl Fn(&[u8]) -> bool) -> Result<Vec<u8>> {
        let (mut bytes, version) = (Vec::new(), self.version());
        let read_up_to = |size: usize, bytes: &mut Vec<u8>| {
            let rest = size.saturating_sub(bytes.len());
            (&self.file)
                .take(rest as u64)
                .read_to_end(bytes)
                .with_context(|| format!("cannot read {}", self.name))
        };
        if read_up_to(START_SIZE, &mut bytes)? == START_SIZE && may_be_right(&bytes) {
            read_up_to(limit + 1, &mut bytes)?;
        }
        if bytes.len() > limit {
            bail!("{} is over the limit of {} MiB; {advice}", self.name, limit >> 20);
        }
        ensure!(
            !self.has_changed_since(&version),
            "{} changed while it was read; try again once it is complete",
            self.name
        );
        Ok(bytes)
    }

    /// What [`has_changed_since`](Self::has_changed_since) compares with. A pipe has none.
    pub fn version(&self) -> Option<Metadata> {
        self.file.metadata().ok().filter(Metadata::is_file)
    }

    /// Whether the file has been written to.
    pub fn has_changed_since(&self, version: &Option<Metadata>) -> bool {
        let (Some(old), Some(new)) = (version, self.version()) else { return false };
        // A writer can set the modification time back, but not the change time. That also moves when another file takes
        // this one's name, which does no harm.
        let has_same_names = link_count(old) == link_count(&new);
        old.len() != new.len()
            || old.modified().ok() != new.modified().ok()
            || has_same_names && change_time(old) != change_time(&new)
    }

    /// Lets `check` read a regular file to the end, and then returns a reader of just the
    /// bytes that were checked. A pipe cannot be read twice, and is returned unchecked.
    pub fn checked(mut self, check: impl FnOnce(&File) -> Result<()>) -> Result<io::Take<File>> {
        if !self.file.metadata()?.is_file() {
            return Ok(self.file.take(u64::MAX));
        }
        let start = self.file.stream_position()?;
        check(&self.file)?;
        let end = self.file.stream_position()?;
        self.file.seek(SeekFrom::Start(start))?;
        Ok(self.file.take(end - start))
    }
}

/// The start of a file as text, whose last character may be cut off.
fn text_of(start: &[u8]) -> std::borrow::Cow<'_, str> {
    let (encoding, mark) = encoding::detect(start, None);
    encoding.decode_without_bom_handling(&start[mark..]).0
}
