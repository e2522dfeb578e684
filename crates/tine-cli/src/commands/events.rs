//! `events`: what happens, as it happens.

use std::time::SystemTime;

use anyhow::{Result, bail};
use tine::Event;

use super::Cli;
use crate::output::Escaped;

impl Cli {
    pub async fn events(mut self) -> Result<()> {
        let mut body = self.client.open("/v1/events").await?;
        while let Some(line) = body.next_line().await? {
            // A newer daemon may send kinds of event that this release does not know. Those are printed as JSON.
            let event: serde_json::Value = serde_json::from_slice(&line)?;
            self.output.show(&event, |event| {
                let text = serde_json::from_slice(&line)
                    .ok()
                    .and_then(describe)
                    .unwrap_or_else(|| event.to_string());
                format!("{} {text}", humantime::format_rfc3339_seconds(SystemTime::now()))
            })?;
        }
        bail!("the node has stopped")
    }
}

fn describe(event: Event) -> Option<String> {
    Some(match event {
        Event::Connected { peer, .. } => format!("connected to {peer}"),
        Event::Disconnected { peer, .. } => format!("disconnected from {peer}"),
        Event::Followed { feed, .. } => format!("following feed {feed:.12}"),
        Event::Confirmed { feed, peer, entries, .. } => {
            format!(
                "{peer} has stored entries {} to {} of feed {feed:.12}",
                entries.start,
                entries.end.saturating_sub(1)
            )
        }
        Event::Progress { feed, length, held, .. } => {
            format!("feed {feed:.12} has length {length}, {held} held")
        }
        Event::Fork { feed, located: false, .. } => {
            format!("feed {feed:.12} has FORKED; where is not known yet")
        }
        Event::Fork { feed, agreed_length, .. } => {
            format!("feed {feed:.12} has FORKED at entry {agreed_length}")
        }
        Event::Recovering { feed, .. } => format!("feed {feed:.12} is recovering, and refuses appends"),
        Event::Recovered { feed, .. } => format!("feed {feed:.12} has recovered"),
        Event::Identity { identity, state, .. } => {
            format!("identity {identity:.12} has changed, and is {state}")
        }
        Event::Disowned { identity, feed, entries, .. } => format!(
            "identity {identity:.12} has disowned entries {} to {} of feed {feed:.12}",
            entries.start,
            entries.end.saturating_sub(1)
        ),
        Event::Host { peer, state, .. } => format!("host {peer} is now: {state}"),
        Event::Wake { client, .. } => {
            format!("a message has come for client {}, which is away", Escaped(client))
        }
        Event::Lagged { missed, .. } => format!("{missed} events were missed"),
        _ => return None,
    })
}
