//! Reading the history that the first release's chat left in a home. There, each member wrote JSON to a
//! private feed.

use std::collections::BTreeMap;

use anyhow::Result;
use serde::Deserialize;
use tine::{FeedId, Node};

use crate::Message;

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "lowercase")]
enum Post {
    Name { name: String },
    Say { text: String, seen: Vec<(FeedId, u64)> },
}

/// The messages, in order of how much their authors had seen, and the name that this member had.
pub(crate) async fn read(node: &Node) -> Result<(Vec<Message>, Option<String>)> {
    let mut messages = BTreeMap::new();
    let mut own_name = None;
    for feed in node.feeds().await?.into_iter().filter(|feed| feed.has_read_key) {
        let mut entries = node.read(feed.id, ..feed.held);
        let mut author = format!("#{:.6}", feed.id);
        let mut most_seen = 0;
        while let Some(Ok(entry)) = entries.next().await {
            match serde_json::from_slice(&entry.data) {
                Ok(Post::Name { name }) => {
                    author = name.chars().take(24).collect();
                    if feed.writable {
                        own_name = Some(name);
                    }
                }
                Ok(Post::Say { text, seen }) => {
                    let seen_count =
                        seen.iter().fold(entry.index, |sum, (_, length)| sum.saturating_add(*length));
                    most_seen = seen_count.max(most_seen);
                    let message =
                        Message { author: author.clone(), text, ticks: None, is_disputed: entry.disputed };
                    messages.insert((most_seen, feed.id, entry.index), message);
                }
                Err(_) => {}
            }
        }
    }
    Ok((messages.into_values().collect(), own_name))
}
