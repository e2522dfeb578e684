//! Sending and saving files. Each takes a while, so it is a future of its own that runs beside the chat.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use futures::{FutureExt, future::BoxFuture};

use crate::Chat;

/// A file being sent or saved. The result is the notice to show when it is done.
pub type Transfer = BoxFuture<'static, Result<String>>;

impl Chat {
    /// Sends the file at `path` to the group.
    pub fn send(&self, path: PathBuf) -> Transfer {
        let (node, group) = (self.node.clone(), self.group);
        let send = async move {
            let file = tokio::fs::File::open(&path)
                .await
                .with_context(|| format!("Cannot open {}", path.display()))?;
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            node.attach(group, &name, file).await?;
            Ok(format!("Sent {name}. Others can save it while you, or somebody who has it, is online."))
        };
        send.boxed()
    }

    /// Saves the file with this number, or else the newest, as a new file in `directory`.
    pub fn save(&self, number: Option<usize>, directory: PathBuf) -> Transfer {
        let position = number.unwrap_or(self.files.len()).checked_sub(1);
        let (node, group) = (self.node.clone(), self.group);
        let entry = position.and_then(|at| self.files.get(at)).copied();
        let save = async move {
            let (feed, index) = entry.context("There is no such file")?;
            let mut file = node.open_file(group, index).member(feed).await?.range(..);
            let path = directory.join(file.info().safe_name());
            ensure!(!path.exists(), "{} exists. Move it away first.", path.display());
            std::fs::create_dir_all(&directory)?;
            let temporary = tempfile::NamedTempFile::new_in(&directory)?;
            let mut output = tokio::fs::File::from_std(temporary.reopen()?);
            tokio::io::copy(&mut file, &mut output).await?;
            output.sync_all().await?;
            temporary.persist_noclobber(&path)?;
            Ok(format!("Saved {}.", path.display()))
        };
        save.boxed()
    }
}
