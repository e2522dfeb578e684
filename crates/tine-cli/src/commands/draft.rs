//! An output file that takes its name only once it is whole and on disk.

use std::{fs::File, path::PathBuf};

use anyhow::{Result, anyhow, ensure};
use tempfile::{Builder, NamedTempFile};
use tine_os::file::{create_nameless, link_nameless, permissions};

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
        let hidden = || Builder::new().prefix(PREFIX).permissions(permissions(mode)).tempfile_in(directory);
        let form =
            create_nameless(directory, mode).map(Form::Nameless).or_else(|_| hidden().map(Form::Hidden));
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
                .make_in(directory, |path| link_nameless(&file, path))?
                .into_temp_path(),
            Form::Hidden(file) => file.into_temp_path(),
        };
        let outcome = if replace { hidden.persist(&self.path) } else { hidden.persist_noclobber(&self.path) };
        outcome.map_err(|failure| failure.error)?;
        Ok(File::open(directory)?.sync_all()?)
    }
}
