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
    on_fork: Hook,
    on_wake: Hook,
}

impl Reloader {
    pub(super) fn new(node: Node, home: PathBuf, flags: Options, at_start: Options) -> Self {
        let mut reloader = Self {
            node,
            home,
            flags,
            at_start: at_start.clone(),
            on_fork: Hook::default(),
            on_wake: Hook::default(),
        };
        reloader.set_commands(&at_start);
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
        self.set_commands(&options);
        Ok(options.needing_restart(&self.at_start))
    }

    fn set_commands(&mut self, options: &Options) {
        let (node, reported) = (&self.node, self.home.join("reported-forks"));
        self.on_fork.set(&options.on_fork, |commands| hook::run_on_forks(node.clone(), commands, reported));
        self.on_wake.set(&options.on_wake, |commands| hook::run_on_wakes(node.clone(), commands));
    }
}

/// One of the operator's commands, and the task that runs it. That starts with the first command.
#[derive(Default)]
struct Hook {
    command: watch::Sender<Option<String>>,
    task: Option<JoinHandle<()>>,
}

impl Hook {
    fn set<Task>(
        &mut self,
        command: &Option<String>,
        start: impl FnOnce(watch::Receiver<Option<String>>) -> Task,
    ) where
        Task: Future<Output = ()> + Send + 'static,
    {
        self.command.send_if_modified(|current| std::mem::replace(current, command.clone()) != *command);
        if command.is_some() && self.task.is_none() {
            self.task = Some(tokio::spawn(start(self.command.subscribe())));
        }
    }
}
