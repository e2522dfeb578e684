//! Reading a group once, up to the lengths that its feeds have now.

use std::{
    collections::{HashMap, VecDeque},
    ops::Range,
    time::Duration,
};

use tine_feed::FeedId;
use tokio::sync::watch;

use super::{Conversation, Subject, lane::Front};
use crate::{
    Cursor, Error, Node,
    node::{read::Found, share::Share, sync::require_room, turn::Turn},
};

pub(in crate::node) struct GroupPass {
    node: Node,
    conversation: Conversation,
    changes: watch::Receiver<()>,
    /// How long nothing may arrive while entries are missing.
    patience: Duration,
    /// The first error of a member, which is given last.
    failure: Option<Error>,
}

impl GroupPass {
    pub(in crate::node) fn new(
        node: &Node,
        subject: Subject,
        start: Cursor,
        range: Range<u64>,
        patience: Duration,
    ) -> Result<Self, Error> {
        let conversation = Conversation::new(node, subject, start, range)?.one_pass();
        Ok(Self {
            node: node.clone(),
            conversation,
            changes: node.0.hub.watch(subject.group),
            patience,
            failure: None,
        })
    }

    pub(in crate::node) async fn next_run(&mut self) -> Result<Option<Vec<Found>>, Error> {
        let mut quiet = Box::pin(tokio::time::sleep(self.patience));
        loop {
            self.changes.mark_unchanged();
            let before = self.missing();
            match self.conversation.take_turn().await? {
                Some(Turn::Entries(run)) => return Ok(Some(run)),
                Some(Turn::Failed(error)) => _ = self.failure.get_or_insert(error),
                Some(Turn::Disowned { .. }) => {}
                None => {
                    let Some(missing) = self.missing() else { return self.end().map_or(Ok(None), Err) };
                    if before != Some(missing) {
                        quiet.set(tokio::time::sleep(self.patience));
                    }
                    tokio::select! {
                        changed = self.node.changed(&mut self.changes) => changed?,
                        () = &mut quiet => return Err(self.timed_out(missing).await),
                    }
                }
            }
        }
    }

    /// An entry that cannot be read until something has been fetched.
    fn missing(&self) -> Option<(FeedId, u64)> {
        let mut lanes = self.conversation.lanes.iter().filter(|(_, lane)| lane.failed_in.is_none());
        lanes.find_map(|(&feed, lane)| {
            let is_waiting = match lane.front {
                Front::Dry => !lane.rest().is_empty(),
                Front::Locked => self.conversation.keys.is_fetching(),
                Front::Message(..) => false,
            };
            is_waiting.then(|| (feed, lane.next_index()))
        })
    }

    async fn timed_out(&self, (feed, index): (FeedId, u64)) -> Error {
        let room = self.node.report(feed).await.and_then(|report| require_room(feed, &report));
        room.err().unwrap_or(Error::Unavailable { feed, index })
    }

    fn end(&mut self) -> Option<Error> {
        let unfinished = self.conversation.lanes.iter().find(|(_, lane)| !lane.rest().is_empty());
        self.failure
            .take()
            .or(unfinished.map(|(&feed, lane)| Error::HeldBack { feed, index: lane.next_index() }))
    }
}

/// The place from which the last `count` messages are read.
///
/// Not every entry is a message, so it reads a window at the end of each feed, and widens that until it is enough.
pub(in crate::node) async fn tail_of(
    node: &Node,
    subject: Subject,
    range: Range<u64>,
    count: u64,
    patience: Duration,
) -> Result<Cursor, Error> {
    let members = node.group_record(subject.group)?.members.clone();
    let (through, mut window) = (subject.only.is_none().then_some(subject.group), count.saturating_add(1));
    loop {
        let mut start = Cursor::default();
        for feed in subject.only.map_or(members.clone(), |feed| vec![feed]) {
            start.set(feed, Share::of(node, feed, through)?.length.min(range.end).saturating_sub(window));
        }
        let mut pass = GroupPass::new(node, subject, start.clone(), range.clone(), patience)?;
        let (mut last, mut left_out) = (VecDeque::new(), HashMap::new());
        // The read itself meets any error again.
        while let Ok(Some(run)) = pass.next_run().await {
            last.extend(run.iter().map(|found| (found.entry.feed, found.entry.index)));
            left_out.extend(last.drain(..last.len().saturating_sub(count.try_into().unwrap_or(usize::MAX))));
        }
        let is_enough = |(feed, from): (FeedId, u64)| {
            let lane = pass.conversation.lanes.get(&feed);
            from <= range.start || left_out.contains_key(&feed) || lane.is_none_or(|lane| lane.has_skipped)
        };
        if pass.missing().is_some() || start.iter().all(is_enough) {
            for (feed, index) in left_out {
                start.set(feed, index + 1);
            }
            return Ok(start);
        }
        window = window.saturating_mul(4);
    }
}
