//! An output file that takes its name only once it is whole and on disk.

use std::{
    fs::{File, Permissions},
    io,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use anyhow::{Result, anyhow, ensure};
use tempfile::{Builder, NamedTempFile};

const PREFIX: &str = ".tine-draft-";

pub struct Draft {
    path: PathBuf,
    form: Form,
}

enum Form {
    /// Not even a kill leaves this behind.
    Nameless(File),
    Hidden(NamedTempFile),
}

impl Draft {
    /// For the absolute `path`. The user's umask applies to `mode`.
    pub fn begin(path: PathBuf, mode: u32) -> Result<Self> {
        let directory = path.parent().unwrap_or(&path);
        ensure!(directory.is_dir(), "there is no directory {}", directory.display());
        let hidden =
            || Builder::new().prefix(PREFIX).permissions(Permissions::from_mode(mode)).tempfile_in(directory);
        let form =
            nameless::create(directory, mode).map(Form::Nameless).or_else(|_| hidden().map(Form::Hidden));
        // The error would name the draft, which the user knows nothing of.
        let form = form.map_err(|error| anyhow!(error.kind()))?;
        Ok(Self { path, form })
    }

    pub fn file(&mut self) -> &mut File {
        match &mut self.form {
            Form::Nameless(file) => file,
            Form::Hidden(file) => file.as_file_mut(),
        }
    }

    /// Fails if the name has been taken meanwhile, unless it may `replace` that file.
    pub fn finish(mut self, replace: bool) -> Result<()> {
        self.file().sync_all()?;
        let directory = self.path.parent().unwrap_or(&self.path);
        let hidden = match self.form {
            Form::Nameless(file) => Builder::new()
                .prefix(PREFIX)
                .make_in(directory, |path| nameless::link(&file, path))?
                .into_temp_path(),
            Form::Hidden(file) => file.into_temp_path(),
        };
        let outcome = if replace { hidden.persist(&self.path) } else { hidden.persist_noclobber(&self.path) };
        outcome.map_err(|failure| failure.error)?;
        Ok(File::open(directory)?.sync_all()?)
    }
}

#[cfg(target_os = "linux")]
mod nameless {
    use std::os::fd::AsRawFd;

    use rustix::fs::{AtFlags, CWD, Mode, OFlags, linkat, open};

    use super::{File, Path, io};

    pub fn create(directory: &Path, mode: u32) -> io::Result<File> {
        let file =
            open(directory, OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC, Mode::from_raw_mode(mode))?
                .into();
        // Without /proc it could never get a name.
        std::fs::metadata(handle(&file)).map(|_| file)
    }

    pub fn link(file: &File, path: &Path) -> io::Result<()> {
        Ok(linkat(CWD, handle(file), CWD, path, AtFlags::SYMLINK_FOLLOW)?)
    }

    fn handle(file: &File) -> String {
        format!("/proc/self/fd/{}", file.as_raw_fd())
    }
}

#[cfg(not(target_os = "linux"))]
mod nameless {
    use super::{File, Path, io};

    pub fn create(_: &Path, _: u32) -> io::Result<File> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn link(_: &File, _: &Path) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
