//! The operator's command for proven forks.

use std::{collections::HashSet, path::PathBuf, process::Stdio, time::Duration};

use anyhow::{Context, Result, ensure};
use tine::{Event, FeedId, Node};
use tokio::{io::AsyncWriteExt, process::Command};

const PATIENCE: Duration = Duration::from_secs(60);

/// Runs `command` once for each forked feed. A file in `reported` marks a success; after a failure
/// or a crash, it runs again at the next start.
pub(super) async fn run_on_forks(node: Node, command: String, reported: PathBuf) {
    let (mut events, mut tried) = (node.events(), HashSet::new());
    loop {
        for feed in node.forks().await.unwrap_or_default().into_iter().map(|fork| fork.feed) {
            let marker = reported.join(feed.to_string());
            if tried.insert(feed) && !marker.exists() {
                let mark = |()| {
                    std::fs::create_dir_all(&reported)
                        .and_then(|()| std::fs::write(&marker, ""))
                        .map_err(Into::into)
                };
                if let Err(error) = run(&node, &command, feed).await.and_then(mark) {
                    tracing::error!(%feed, "the command for forks failed, and will be run again at the next start: {error:#}");
                }
            }
        }
        loop {
            match events.next().await {
                None => return,
                Some(Event::Fork { .. } | Event::Lagged { .. }) => break,
                Some(_) => {}
            }
        }
    }
}

async fn run(node: &Node, command: &str, feed: FeedId) -> Result<()> {
    let proof = node.fork_proof(feed)?.to_json() + "\n";
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", command]).stdin(Stdio::piped()).stdout(std::io::stderr()).kill_on_drop(true);
    let mut child = shell.spawn().context("cannot start a shell")?;
    let finished = async {
        if let Some(mut stdin) = child.stdin.take() {
            // A command need not read its input.
            _ = stdin.write_all(proof.as_bytes()).await;
        }
        child.wait().await
    };
    let status = tokio::time::timeout(PATIENCE, finished).await.context("it took over a minute")??;
    ensure!(status.success(), "it ended with {status}");
    Ok(())
}
