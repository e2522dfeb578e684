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

/// An explanation for the user, if `text` matched `feed` only as a short prefix of its id, and so may be a mistyped name.
pub fn possible_typo(text: &str, feed: &FeedStatus) -> Option<String> {
    if !is_short_prefix(text, feed.id, feed.name.as_deref()) {
        return None;
    }
    let name = feed.name.as_ref().map(|name| format!("{}, ", Escaped(name))).unwrap_or_default();
    Some(format!("no feed is named {}, but that starts the id of feed {name}{:.12}", text.trim(), feed.id))
}

pub fn warn_of_typo(text: &str, feed: &FeedStatus) {
    if let Some(doubt) = possible_typo(text, feed) {
        note(format_args!("warning: {doubt}, which is used; write name:{} to mean only a name", text.trim()));
    }
}

impl Cli {
    /// The feed that `text` means. If `name:NAME` fails because the daemon is too old for it, the error says so.
    pub(super) async fn find(&mut self, text: &str) -> Result<FeedStatus> {
        let found = self.client.get(&route("feeds", text)).await;
        if found.as_ref().is_err_and(|error| error.is::<ApiError>()) && text.starts_with("name:") {
            self.client.require_revision(2, "name:NAME").await?;
        }
        found
    }

    /// Finds a feed, and warns if `text` may be a typo. This suits a command that can be undone.
    pub(super) async fn find_or_warn(&mut self, text: &str) -> Result<FeedStatus> {
        let feed = self.find(text).await?;
        warn_of_typo(text, &feed);
        Ok(feed)
    }

    /// Finds a feed, and asks the user if `text` may be a typo. This suits a command that cannot be undone, or that
    /// gives away a secret. Without a terminal, it only warns.
    pub(super) async fn find_or_confirm(&mut self, text: &str) -> Result<FeedStatus> {
        let feed = self.find(text).await?;
        let Some(doubt) = possible_typo(text, &feed) else { return Ok(feed) };
        match ask(&format!("{doubt}.\nUse that feed? [y/N]"))? {
            Some(answer) => {
                ensure!(["y", "yes"].contains(&answer.to_lowercase().as_str()), "nothing was done")
            }
            None => warn_of_typo(text, &feed),
        }
        Ok(feed)
    }
}
