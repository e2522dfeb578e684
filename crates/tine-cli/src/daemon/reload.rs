//! The options of a running daemon, which it reads again at SIGHUP.

use std::path::PathBuf;

use anyhow::Result;
use tine::Node;
use tokio::{sync::watch, task::JoinHandle};

use super::{Options, hook};

pub(super) struct Reloader {
    node: Node,
    home: PathBuf,
    flags: Options,
    /// The options that the node was started with.
    at_start: Options,
    on_fork: watch::Sender<Option<String>>,
    hook: Option<JoinHandle<()>>,
}

impl Reloader {
    pub(super) fn new(node: Node, home: PathBuf, flags: Options, at_start: Options) -> Self {
        let on_fork = at_start.on_fork.clone();
        let mut reloader =
            Self { node, home, flags, at_start, on_fork: watch::Sender::default(), hook: None };
        reloader.set_on_fork(on_fork);
        reloader
    }

    /// Applies `config.toml` as it is now, as far as a running node can. A faulty file changes nothing.
    pub(super) async fn reload(&mut self) {
        match self.try_reload().await {
            Ok(unapplied) if unapplied.is_empty() => tracing::info!("read the options again"),
            Ok(unapplied) => {
                tracing::warn!("read the options again; these need a restart: {}", unapplied.join(", "))
            }
            Err(error) => {
                tracing::error!("keeping the old options: {}", crate::output::Escaped(&format!("{error:#}")))
            }
        }
    }

    /// Gives the names of the options that have changed, and cannot while the node runs.
    async fn try_reload(&mut self) -> Result<Vec<String>> {
        let options = self.flags.clone().or(Options::load(&self.home)?);
        options.apply_to(&self.node).await?;
        self.set_on_fork(options.on_fork.clone());
        Ok(options.needing_restart(&self.at_start))
    }

    fn set_on_fork(&mut self, command: Option<String>) {
        if command.is_some() && self.hook.is_none() {
            let run = hook::run_on_forks(
                self.node.clone(),
                self.on_fork.subscribe(),
                self.home.join("reported-forks"),
            );
            self.hook = Some(tokio::spawn(run));
        }
        self.on_fork.send_if_modified(|current| std::mem::replace(current, command) != *current);
    }
}
