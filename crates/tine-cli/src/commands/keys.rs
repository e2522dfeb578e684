//! `key export`, `key import` and `unlock`.

use anyhow::Result;
use hyper::Method;
use tine::FeedStatus;

use super::{
    Cli,
    client::{route_of, with_query},
    pick::title,
};
use crate::{
    api::types::{Force, ImportKey},
    args::Key,
    input::Source,
    output::{feed_argument, note},
};

const MAX_KEY_FILE: usize = 1 << 20;

impl Cli {
    pub async fn key(mut self, command: Key) -> Result<()> {
        match command {
            Key::Export { feed } => {
                let route = route_of(self.find_or_confirm(&feed).await?.id) + "/key";
                let key: serde_json::Value = self.client.get(&route).await?;
                note(
                    "this is a secret: whoever has it can append. Never append from two devices, or the feed forks",
                );
                // A key file is JSON, with or without `--json`.
                crate::output::Output { json: true, ..self.output }.show(&key, |_| "")
            }
            Key::Import { file, name } => {
                // Catch a key that was pasted in the place of the file name.
                anyhow::ensure!(
                    !file.to_string_lossy().contains("\"secret\""),
                    "give the name of a file that holds the key, or - for stdin; arguments are visible to other users"
                );
                let key = Source::open(&file)?.read_text(MAX_KEY_FILE, "it is not an exported key")?;
                let route = with_query("/v1/keys".into(), &ImportKey { name })?;
                let answer = self.client.send(Method::POST, &route, "application/json", key.into()).await?;
                let feed: FeedStatus = answer.json().await?;
                if feed.recovery.is_some() {
                    note(format_args!(
                        "warning: the feed is locked, since this copy may be behind. Connect to a peer that follows it; or, if you are \
                         sure that this node holds every entry that was ever signed, run `tine unlock {} --force`",
                        feed_argument(feed.id, feed.name.as_deref())
                    ));
                }
                self.output.show(&feed, |feed| {
                    format!(
                        "imported {}; it takes appends once it has caught up with a peer",
                        title(feed.id, &feed.name)
                    )
                })
            }
        }
    }

    /// Ends a recovery by hand, and says what can be written now. The daemon refuses without `force`, since the feed
    /// may fork.
    pub async fn unlock(mut self, feed: &str, force: bool) -> Result<()> {
        let route = route_of(self.find_or_confirm(feed).await?.id) + "/unlock";
        let feed: FeedStatus = self.client.post(&route, &Force { force }).await?;
        let name = title(feed.id, &feed.name);
        self.output.show(&feed, |feed| match feed.identity {
            _ if feed.state == tine::FeedState::Forked => {
                format!("{name} has forked, and still takes no appends")
            }
            Some(identity) if identity.group => format!("this node can write to {name}"),
            Some(_) => format!("the roster of {name} takes changes"),
            None => format!("{name} takes appends, from length {}", feed.length),
        })
    }
}
