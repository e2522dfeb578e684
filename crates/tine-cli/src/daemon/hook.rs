//! Running the operator's commands: `--on-fork` for each proven fork, and `--on-wake` for each client to be woken.

use std::{
    collections::{HashSet, VecDeque},
    path::PathBuf,
    process::Stdio,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use tine::{Event, Node};
use tokio::{io::AsyncWriteExt, process::Command, sync::watch, task::JoinSet};

const TIMEOUT: Duration = Duration::from_secs(60);
const MAX_WAKES_AT_ONCE: usize = 16;

/// Runs `command` once for each forked feed. Each success leaves a marker file in the directory `reported`.
/// After a failure or a crash there is no marker, so the command runs again when the daemon next starts, or when
/// it is given another command.
pub(super) async fn run_on_forks(
    node: Node,
    mut commands: watch::Receiver<Option<String>>,
    reported: PathBuf,
) {
    let mut events = node.events();
    let mut tried = HashSet::new();
    loop {
        let command = commands.borrow_and_update().clone();
        for feed in node.forks().await.unwrap_or_default().into_iter().map(|fork| fork.feed) {
            let marker = reported.join(feed.to_string());
            if let Some(command) = &command
                && tried.insert(feed)
                && !marker.exists()
            {
                let run_and_mark = async {
                    let proof = node.fork_proof(feed)?.to_json() + "\n";
                    run(command, &[], &proof).await?;
                    std::fs::create_dir_all(&reported)?;
                    anyhow::Ok(std::fs::write(&marker, "")?)
                };
                if let Err(error) = run_and_mark.await {
                    tracing::error!(%feed, "the command for forks failed, and will be run again at the next start: {error:#}");
                }
            }
        }
        // Wait until there may be a new fork.
        loop {
            let event = tokio::select! {
                event = events.next() => event,
                Ok(()) = commands.changed() => {
                    tried.clear();
                    break;
                }
            };
            // `Lagged` means that events were missed, which may have included a fork.
            match event {
                None => return,
                Some(Event::Fork { .. } | Event::Lagged { .. }) => break,
                Some(_) => {}
            }
        }
    }
}

/// Runs the present command for each client that is to be woken. A client waits for its turn only once, so a slow push
/// service cannot make the queue outgrow the number of clients.
pub(super) async fn run_on_wakes(node: Node, command: watch::Receiver<Option<String>>) {
    let (mut events, mut running) = (node.events(), JoinSet::new());
    let mut waiting = VecDeque::<(String, String)>::new();
    loop {
        tokio::select! {
            event = events.next() => match event {
                None => return,
                Some(Event::Wake { client, token, .. }) => match waiting.iter_mut().find(|(name, _)| *name == client) {
                    Some((_, waiting_token)) => *waiting_token = token,
                    None => waiting.push_back((client, token)),
                },
                Some(_) => {}
            },
            Some(_) = running.join_next() => {}
        }
        while running.len() < MAX_WAKES_AT_ONCE
            && let Some((client, token)) = waiting.pop_front()
            && let Some(command) = command.borrow().clone()
        {
            running.spawn(async move {
                if let Err(error) =
                    run(&command, &[("TINE_CLIENT", &client), ("TINE_WAKE_TOKEN", &token)], "").await
                {
                    tracing::error!(?client, "the command that wakes a client failed: {error:#}");
                }
            });
        }
    }
}

/// Runs `command` in a shell, with `input` on its stdin. Its stdout goes to stderr, where the daemon logs.
async fn run(command: &str, environment: &[(&str, &str)], input: &str) -> Result<()> {
    let mut shell = Command::new("/bin/sh");
    shell.envs(environment.iter().copied());
    shell.args(["-c", command]).stdin(Stdio::piped()).stdout(std::io::stderr()).kill_on_drop(true);
    let mut child = shell.spawn().context("cannot start a shell")?;
    let finished = async {
        if let Some(mut stdin) = child.stdin.take() {
            // A command need not read its input.
            _ = stdin.write_all(input.as_bytes()).await;
        }
        child.wait().await
    };
    let status = tokio::time::timeout(TIMEOUT, finished).await.context("it took over a minute")??;
    ensure!(status.success(), "it ended with {status}");
    Ok(())
}
