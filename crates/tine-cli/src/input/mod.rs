//! Reading the files that users name, however their editor saved them.

mod encoding;
mod lines;
pub mod log;

use std::{
    fs::File,
    io::{self, Read, Seek, SeekFrom},
    os::fd::AsFd,
    path::Path,
};

use anyhow::{Context, Result, bail};

pub use self::{
    encoding::{Encoding, decode, decode_loosely, decoding},
    lines::Lines,
};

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
        let mut bytes = Vec::new();
        (&self.file)
            .take(limit as u64 + 1)
            .read_to_end(&mut bytes)
            .with_context(|| format!("cannot read {}", self.name))?;
        if bytes.len() > limit {
            bail!("{} is over the limit of {} MiB; {advice}", self.name, limit >> 20);
        }
        Ok(bytes)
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
