//! Finding out which members hold this node's messages.

use tine_feed::FeedId;
use tine_identity::group::{Entry, Parser};

use crate::{
    Delivery, Error, Node, Recipient,
    node::{blocking, share::Share},
};

/// How many of a member's newest entries, and how many bytes of them, are searched for what it holds.
const SEARCHED_ENTRIES: usize = 256;
const SEARCHED_SIZE: usize = 1 << 20;

impl Node {
    /// Which members of a group hold the messages that this node has appended. Ask again after
    /// [`Event::Confirmed`](crate::Event::Confirmed), and after a message of another member.
    pub async fn delivery(&self, group: FeedId) -> Result<Delivery, Error> {
        let (identity, feed) = (self.group_record(group)?, self.written_for(group)?);
        let (node, own) = (self.clone(), self.feed(feed).await?);
        blocking(move || {
            let mut members = Vec::new();
            for &id in identity.members.iter().filter(|it| !identity.own.contains(it)) {
                let record = node.record(id)?;
                let Some(member) = record.membership(group).filter(|it| it.is_reader()) else { continue };
                let peer = own.peers.iter().find(|peer| Some(peer.peer_id) == member.row.node()).cloned();
                let has_confirmed_all = peer.as_ref().is_some_and(|peer| peer.confirmed_length >= own.length);
                let named =
                    if has_confirmed_all { 0 } else { last_named(&Share::of(&node, id, Some(group))?, feed) };
                let connected = peer.as_ref().is_some_and(|peer| peer.connected);
                let (label, named) = (member.row.label().into(), named.min(own.length));
                members.push(Recipient { id, label, connected, peer, named });
            }
            Ok(Delivery { feed, members })
        })
        .await
    }
}

/// The length of `feed` that a member's messages last named.
fn last_named(Share { stored, readable, .. }: &Share, feed: FeedId) -> u64 {
    let (record, mut size) = (stored.record(), 0);
    let (parser, newest) = (Parser::new(record.author()), record.held.overlapping(0..*readable).next_back());
    for index in newest.map_or(0..0, |run| run.start..run.end.min(*readable)).rev().take(SEARCHED_ENTRIES) {
        let entry =
            stored.entries(index..index + 1, 0).unwrap_or_default().into_entries().next().unwrap_or_default();
        if let Some(Entry::Message(message)) = parser.parse(index, &entry)
            && let Some(&(_, length)) = message.header().named.iter().find(|(named, _)| *named == feed)
        {
            return length;
        }
        size += entry.len();
        if size > SEARCHED_SIZE {
            break;
        }
    }
    0
}
