//! The history in a home of the first release's chat, where each member wrote JSON to a private feed.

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
    let (mut messages, mut own_name) = (BTreeMap::new(), None);
    for feed in node.feeds().await?.into_iter().filter(|feed| feed.has_read_key) {
        let (mut entries, mut author, mut past) =
            (node.read(feed.id, ..feed.held), format!("#{:.6}", feed.id), 0);
        while let Some(Ok(entry)) = entries.next().await {
            match serde_json::from_slice(&entry.data) {
                Ok(Post::Name { name }) => {
                    author = name.chars().take(24).collect();
                    own_name = feed.writable.then_some(name).or(own_name);
                }
                Ok(Post::Say { text, seen }) => {
                    past = seen
                        .iter()
                        .fold(entry.index, |sum, (_, length)| sum.saturating_add(*length))
                        .max(past);
                    let message =
                        Message { author: author.clone(), text, ticks: None, is_disputed: entry.disputed };
                    messages.insert((past, feed.id, entry.index), message);
                }
                Err(_) => {}
            }
        }
    }
    Ok((messages.into_values().collect(), own_name))
}
