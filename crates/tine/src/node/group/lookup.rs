//! Getting single entries of a group's feeds, out of turn.

use tine_feed::FeedId;
use tine_identity::group::{Entry, Parser};

use crate::{
    Error, Node,
    node::read::{Manner, Reading},
};

/// Entries that are not held are fetched for as long as this lives.
pub(super) struct Lookup {
    node: Node,
    identity: Option<FeedId>,
    wanted: Vec<Reading>,
}

#[expect(clippy::large_enum_variant, reason = "it is matched at once, and never stored")]
pub(super) enum Looked {
    Up(Entry),
    /// It is neither a grant nor a message.
    Garbled,
    Missing,
}

impl Lookup {
    /// With an `identity`, it sees only the entries that this owns.
    pub(super) fn new(node: &Node, identity: Option<FeedId>) -> Self {
        Self { node: node.clone(), identity, wanted: Vec::new() }
    }

    pub(super) async fn entry(&mut self, feed: FeedId, index: u64) -> Result<Looked, Error> {
        let manner = Manner { identity: self.identity, as_stored: true, ..Manner::default() };
        let mut reading = Reading::new(self.node.clone(), feed, index..index + 1, manner);
        let Some(found) = reading.try_run().await?.and_then(|mut run| run.pop()) else {
            self.wanted.push(reading);
            return Ok(Looked::Missing);
        };
        Ok(Parser::new(feed).parse(index, &found.entry.data).map_or(Looked::Garbled, Looked::Up))
    }

    pub(super) fn is_waiting(&self) -> bool {
        !self.wanted.is_empty()
    }
}
