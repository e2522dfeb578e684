//! Finding the home directory, and the socket in it.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use crate::output::shell_word;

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

    /// The command that starts a daemon here, safe to paste into a shell.
    pub fn run_command(&self) -> String {
        if self.is_default {
            "tine run".into()
        } else {
            format!("tine run --home {}", shell_word(&self.directory.display().to_string()))
        }
    }
}
