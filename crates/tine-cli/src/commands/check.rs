//! `check`: verifying the store, and mending it.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use tine::{CheckReport, Node, Problem};

use super::{
    client::{Client, NoDaemon},
    pick::title,
    watchdog::Limit,
};
use crate::{
    api::types::{Check, Seconds},
    home::Home,
    output::{Escaped, Output, count, entries},
};

/// Has the daemon check the store, or checks the home directly if none runs. Fails if any damage remains.
pub async fn run(home: &Home, repair: bool, timeout: Option<Duration>, output: Output) -> Result<()> {
    let report: CheckReport = match Client::connect(home).await {
        Ok(mut client) => {
            client.give_up_after(timeout.map(Limit::Silence));
            client.post("/v1/check", &Check { repair, timeout: timeout.map(Seconds) }).await?
        }
        Err(error) if !error.is::<NoDaemon>() => return Err(error),
        Err(error) if repair => return Err(error).context("--repair fetches from peers"),
        Err(_) => Node::check_home(home.directory()).await?,
    };
    output.show(&report, describe)?;
    // The first problem that remains decides which advice is given.
    match report.problems.iter().find(|problem| !problem.repaired) {
        None => Ok(()),
        Some(_) if !repair => {
            bail!("the store is damaged; `tine check --repair` mends what peers can supply")
        }
        // The problem names no entries that a peer could supply.
        Some(problem) if problem.entries.is_empty() => bail!("some of the damage must be mended by hand"),
        Some(_) => {
            bail!("no peer served the damaged entries; connect to one that has them, or import a bundle")
        }
    }
}

fn describe(report: &CheckReport) -> String {
    let mut text = String::new();
    for Problem { feed, name, message, repaired, .. } in &report.problems {
        let outcome = if *repaired { " (repaired)" } else { "" };
        text += &format!("{}: {}{outcome}\n", title(*feed, name), Escaped(message));
    }
    let verdict = if report.problems.is_empty() { ": all sound" } else { "" };
    let files = if report.files > 0 {
        format!(" and {}", count(report.files, "file", "files"))
    } else {
        String::new()
    };
    text + &format!(
        "checked {}{files} in {}{verdict}",
        entries(report.entries),
        count(report.feeds, "feed", "feeds")
    )
}
