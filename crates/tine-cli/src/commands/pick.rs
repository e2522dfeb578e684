//! Making sure that a command acts on the feed that the user meant.

use std::io::{self, IsTerminal, Write};

use anyhow::{Result, ensure};
use tine::{FeedId, FeedStatus};

use super::{Cli, client::route};
use crate::{
    api::{ApiError, is_short_prefix},
    output::{Escaped, note},
};

/// What to call a feed: its name, or else the start of its id.
pub fn title(id: FeedId, name: &Option<String>) -> String {
    name.as_ref().map_or_else(|| format!("{id:.12}"), |name| Escaped(name).to_string())
}

/// The user's answer, or `None` if no user is there to ask.
pub fn ask(question: &str) -> Result<Option<String>> {
    if !io::stdin().is_terminal() || !io::stderr().is_terminal() {
        return Ok(None);
    }
    write!(io::stderr(), "{question} ")?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    Ok(Some(answer.trim().into()))
}

/// Says what happened, if `text` may be a mistyped name.
pub fn doubt(text: &str, feed: &FeedStatus) -> Option<String> {
    let name = feed.name.as_ref().map(|name| format!("{}, ", Escaped(name))).unwrap_or_default();
    is_short_prefix(text, feed.id, feed.name.as_deref()).then(|| {
        format!("no feed is named {}, but that starts the id of feed {name}{:.12}", text.trim(), feed.id)
    })
}

pub fn warn_if_in_doubt(text: &str, feed: &FeedStatus) {
    if let Some(doubt) = doubt(text, feed) {
        note(format_args!("warning: {doubt}, which is used; write name:{} to mean only a name", text.trim()));
    }
}

impl Cli {
    pub(super) async fn find(&mut self, text: &str) -> Result<FeedStatus> {
        let found = self.client.get(&route("feeds", text)).await;
        if found.as_ref().is_err_and(|error| error.is::<ApiError>()) && text.starts_with("name:") {
            self.client.require_current("name:NAME")?;
        }
        found
    }

    /// For a change that can be undone.
    pub(super) async fn pick(&mut self, text: &str) -> Result<FeedStatus> {
        let feed = self.find(text).await?;
        warn_if_in_doubt(text, &feed);
        Ok(feed)
    }

    /// For what cannot be undone, or gives away a secret.
    pub(super) async fn pick_for_good(&mut self, text: &str) -> Result<FeedStatus> {
        let feed = self.find(text).await?;
        let Some(doubt) = doubt(text, &feed) else { return Ok(feed) };
        match ask(&format!("{doubt}.\nUse that feed? [y/N]"))? {
            Some(answer) => {
                ensure!(["y", "yes"].contains(&answer.to_lowercase().as_str()), "nothing was done")
            }
            None => warn_if_in_doubt(text, &feed),
        }
        Ok(feed)
    }
}
