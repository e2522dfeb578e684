//! `key export`, `key import` and `unlock`.

use anyhow::Result;
use hyper::Method;
use tine::FeedStatus;

use super::{Session, feeds::title};
use crate::{
    api::types::{ImportKey, Unlock},
    args::Key,
    client::{route, with_query},
    input::Source,
    output::note,
};

const MAX_KEY_FILE: usize = 1 << 20;

impl Session {
    pub async fn key(mut self, command: Key) -> Result<()> {
        match command {
            Key::Export { feed } => {
                let key: serde_json::Value = self.client.get(&(route("feeds", &feed) + "/key")).await?;
                note(
                    "this is a secret: whoever has it can append. Never append from two devices, or the feed forks",
                );
                crate::output::Output { json: true, ..self.output }.show(&key, |_| "")
            }
            Key::Import { file, name } => {
                anyhow::ensure!(
                    !file.to_string_lossy().contains("\"secret\""),
                    "give the name of a file that holds the key, or - for stdin; arguments are visible to other users"
                );
                let key = Source::open(&file)?.read_all(MAX_KEY_FILE, "it is not an exported key")?;
                let route = with_query("/v1/keys".into(), &ImportKey { name })?;
                let answer = self.client.send(Method::POST, &route, "application/json", key.into()).await?;
                self.output.show(&answer.json::<FeedStatus>().await?, |feed| {
                    format!(
                        "imported {}; it takes appends once it has caught up with a peer",
                        title(feed.id, &feed.name)
                    )
                })
            }
        }
    }

    pub async fn unlock(mut self, feed: &str, force: bool) -> Result<()> {
        let feed: FeedStatus =
            self.client.post(&(route("feeds", feed) + "/unlock"), &Unlock { force }).await?;
        self.output.show(&feed, |feed| match feed.state {
            tine::FeedState::Forked => {
                format!("{} has forked, and still takes no appends", title(feed.id, &feed.name))
            }
            _ => format!("{} takes appends, from length {}", title(feed.id, &feed.name), feed.length),
        })
    }
}
