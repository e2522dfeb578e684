//! An output file that takes its name only once it is whole and on disk.

use std::{fs::File, path::PathBuf};

use anyhow::{Result, anyhow, ensure};
use tempfile::{Builder, NamedTempFile};
use tine_os::file::{create_nameless, link_nameless, permissions};

const PREFIX: &str = ".tine-draft-";

pub struct AtomicFile {
    path: PathBuf,
    temporary: Temporary,
}

enum Temporary {
    /// A file without a directory entry, which disappears even if the process is killed.
    Nameless(File),
    /// A file with a hidden name, for when a nameless one cannot be made.
    Hidden(NamedTempFile),
}

impl AtomicFile {
    /// Starts the file that will be at `path`, which must be absolute. The user's umask applies to `mode`.
    pub fn begin(path: PathBuf, mode: u32) -> Result<Self> {
        let directory = path.parent().unwrap_or(&path);
        ensure!(directory.is_dir(), "there is no directory {}", directory.display());
        let hidden = || Builder::new().prefix(PREFIX).permissions(permissions(mode)).tempfile_in(directory);
        let temporary = create_nameless(directory, mode)
            .map(Temporary::Nameless)
            .or_else(|_| hidden().map(Temporary::Hidden));
        // The error would name the temporary file, which the user knows nothing of.
        let temporary = temporary.map_err(|error| anyhow!(error.kind()))?;
        Ok(Self { path, temporary })
    }

    pub fn file(&mut self) -> &mut File {
        match &mut self.temporary {
            Temporary::Nameless(file) => file,
            Temporary::Hidden(file) => file.as_file_mut(),
        }
    }

    /// Syncs the file, and gives it its name. Fails if another file has that name, unless `replace` is set.
    pub fn finish(mut self, replace: bool) -> Result<()> {
        self.file().sync_all()?;
        let directory = self.path.parent().unwrap_or(&self.path);
        // A link cannot replace a file, so a nameless file first gets a hidden name, and is then renamed.
        let hidden = match self.temporary {
            Temporary::Nameless(file) => Builder::new()
                .prefix(PREFIX)
                .make_in(directory, |path| link_nameless(&file, path))?
                .into_temp_path(),
            Temporary::Hidden(file) => file.into_temp_path(),
        };
        let outcome = if replace { hidden.persist(&self.path) } else { hidden.persist_noclobber(&self.path) };
        outcome.map_err(|failure| failure.error)?;
        Ok(File::open(directory)?.sync_all()?)
    }
}
