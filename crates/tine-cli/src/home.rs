//! Finding the home directory, and the socket in it.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use crate::output::{note, shell_word};

#[derive(Clone, Debug)]
pub struct Home {
    directory: PathBuf,
    is_default: bool,
}

impl Home {
    /// The given home, or else `tine` in the user's data directory. Fails if the path is too long to hold a socket.
    pub fn locate(given: Option<PathBuf>) -> Result<Self> {
        let is_default = given.is_none();
        let directory = given.or_else(|| Some(dirs::data_dir()?.join("tine")));
        let home = Self {
            directory: directory.context("this user has no data directory; give --home DIR")?,
            is_default,
        };
        if !tine_os::process::can_name_socket(&home.socket()) {
            bail!(
                "the home {} is too deep: the path of its socket would have {} bytes, and a socket's path can have \
                 about 100; use a shorter --home, or a symbolic link to this one",
                home.directory.display(),
                home.socket().as_os_str().len()
            );
        }
        Ok(home)
    }

    pub fn directory(&self) -> &Path {
        &self.directory
    }

    pub fn socket(&self) -> PathBuf {
        self.directory.join("admin.sock")
    }

    /// Warns if this process has made the home's files for a user who cannot read them: the owner of `model`.
    pub fn warn_unless_owned_like(&self, model: &Path) {
        if let Ok(owner) = model.metadata().map(|file| tine_os::file::owner(&file))
            && owner != tine_os::file::current_user()
        {
            let home = shell_word(&self.directory.display().to_string()).to_string();
            note(format_args!(
                "warning: user {owner} will need to own the new files; run: chown -R {owner} {home}"
            ));
        }
    }

    /// The command that starts a daemon here, safe to paste into a shell.
    pub fn run_command(&self) -> String {
        if self.is_default {
            "tine run".into()
        } else {
            format!("tine run --home {}", shell_word(&self.directory.display().to_string()))
        }
    }
}

/// Says why a file of a home may be unreadable, and what to do. If the file cannot even be looked at, the fault lies
/// with the nearest directory that can.
pub fn who_owns(path: &Path) -> String {
    let user = tine_os::file::current_user();
    match path.ancestors().find_map(|path| Some((path, tine_os::file::owner(&path.metadata().ok()?)))) {
        Some((path, owner)) if owner != user => format!(
            "{} belongs to user {owner}, and this process runs as user {user}; run it as that owner, or give it the whole \
             home with `chown -R`",
            path.display()
        ),
        _ => "check its permissions".into(),
    }
}
