//! `check`: verifying the store, and mending it.

use std::time::Duration;

use anyhow::{Result, bail};
use tine::{CheckReport, Problem};

use super::{Session, feeds::title};
use crate::{
    api::types::{Check, Seconds},
    output::{Escaped, count, entries},
};

impl Session {
    pub async fn check(mut self, repair: bool, timeout: Option<Duration>) -> Result<()> {
        let report: CheckReport =
            self.client.post("/v1/check", &Check { repair, timeout: timeout.map(Seconds) }).await?;
        self.output.show(&report, |report| {
            let describe = |Problem { feed, name, message, repaired, .. }: &Problem| {
                format!(
                    "{}: {}{}\n",
                    title(*feed, name),
                    Escaped(message),
                    if *repaired { " (repaired)" } else { "" }
                )
            };
            let verdict = if report.problems.is_empty() { ": all sound" } else { "" };
            let summary = format!(
                "checked {} in {}{verdict}",
                entries(report.entries),
                count(report.feeds, "feed", "feeds")
            );
            report.problems.iter().map(describe).collect::<String>() + &summary
        })?;
        match report.problems.iter().find(|problem| !problem.repaired) {
            None => Ok(()),
            Some(_) if !repair => {
                bail!("the store is damaged; `tine check --repair` mends what peers can supply")
            }
            Some(problem) if problem.entries.is_empty() => bail!("some of the damage must be mended by hand"),
            Some(_) => {
                bail!("no peer served the damaged entries; connect to one that has them, or import a bundle")
            }
        }
    }
}
