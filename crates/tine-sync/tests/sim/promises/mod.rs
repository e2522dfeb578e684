//! What must hold after every step, judged from outside the nodes.
//!
//! Each message starts with the name of the promise that was broken, and a colon.

mod author;
mod commits;
mod identity;
mod witness;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use tine_feed::{FeedId, tree::Checkpoint};
use tine_proto::{Announcement, Indices, Message};
use tine_store::{Record, Update};
use tine_sync::Time;

use self::witness::Cosigned;
pub use self::{
    author::Author,
    commits::under_the_same_quota,
    identity::{Attribution, known_roster, shown},
};
use crate::{bundles::Bundle, history::Story, world::Node};

/// A head that was shown this long ago is on disk.
pub const SETTLING: Duration = Duration::from_millis(500);

/// One commit of one node.
pub struct Commit<'a> {
    pub node: usize,
    pub now: Time,
    /// Whether the state machine asked for it, and not the user.
    pub is_automatic: bool,
    /// Whether it ended a recovery by force.
    pub is_forced: bool,
    /// The feeds that it purged.
    pub purged: Vec<FeedId>,
    pub before: Vec<Arc<Record>>,
    pub updates: &'a [Update],
}

impl Commit<'_> {
    /// Each feed that changed and is still there: as it was, unless it is new or was purged, and as it is.
    fn changed(&self) -> impl Iterator<Item = (Option<&Record>, &Record)> {
        self.updates.iter().filter_map(|update| update.new.as_deref()).filter(|new| !new.is_draft()).map(
            |new| {
                let old = self.before.iter().find(|old| old.id == new.id && !self.purged.contains(&new.id));
                (old.map(Arc::as_ref), new)
            },
        )
    }
}

/// A validly signed head that a node was given.
#[derive(Clone, Copy)]
pub struct Shown {
    pub head: Checkpoint,
    pub at: Time,
}

#[derive(Default)]
pub struct Promises {
    /// The one honest author whose recoveries are judged.
    pub author: Option<Author>,
    /// By node and feed, since it was last purged or restored.
    pub shown: BTreeMap<(usize, FeedId), Vec<Shown>>,
    /// What each node has held of a feed at any time since this was set.
    pub watched: Option<(FeedId, Vec<Indices>)>,
    /// By node and feed, the entries that readers have asked for.
    pub asked: BTreeMap<(usize, FeedId), Indices>,
    /// Set if the network has an identity.
    pub attribution: Option<Attribution>,
    cosigned: Cosigned,
    /// When each node's user last committed something, which may have lowered a quota or filled it.
    user_acted_at: BTreeMap<usize, Time>,
}

impl Promises {
    pub fn check_commit(&mut self, commit: &Commit, nodes: &[Node], stories: &[Story]) {
        let node = commit.node;
        if !commit.is_automatic {
            self.user_acted_at.insert(node, commit.now);
        }
        let is_undisturbed = self.user_acted_at.get(&node).is_none_or(|&at| at + SETTLING < commit.now);
        for (old, new) in commit.changed() {
            commits::check_history(node, old, new, stories);
            commits::check_new_entries(&nodes[node], old, new, stories);
            if let Some(old) = old {
                let asked = self.asked.entry((node, new.id)).or_default();
                commits::check_cleared_stays_cleared(commit.is_automatic, old, new, asked);
            }
            if commit.is_automatic
                && let Some(old) = old
            {
                let of_file = new.as_file().and_then(|file| nodes[node].store.reader().record(file.feed));
                commits::check_nothing_is_dropped(node, old, new, of_file.as_deref().unwrap_or(new));
                if is_undisturbed {
                    commits::check_quotas(&nodes[node], old, new);
                }
            }
            self.cosigned.check(&nodes[node], old, new, stories);
            if let Some((_, held)) = self.watched.as_mut().filter(|(feed, _)| *feed == new.id) {
                held[node].extend(new.log.held.iter().cloned());
            }
        }
        if let Some(attribution) = &mut self.attribution {
            attribution.check(commit, &nodes[node], stories);
        }
        for &feed in &commit.purged {
            self.shown.remove(&(node, feed));
        }
        if let Some(author) = &mut self.author {
            author.check_commit(commit, nodes, &self.shown);
        }
    }

    pub fn check_step(&mut self, node: usize, nodes: &[Node], now: Time) {
        if let Some(author) = self.author.as_mut().filter(|author| author.node == node) {
            author.check_step(&nodes[node], self.shown.get(&(node, author.feed)), now);
        }
    }

    pub fn note_message(&mut self, node: usize, nodes: &[Node], message: &Message, now: Time) {
        match message {
            Message::Have(have) => {
                for head in have.head.iter().chain(have.cosignatures.iter().map(|it| &it.head)) {
                    self.note_announcement(node, nodes, &Announcement::Head(have.feed, *head), now);
                }
            }
            Message::Tell(announcement) => self.note_announcement(node, nodes, announcement, now),
            _ => {}
        }
    }

    pub fn note_announcement(&mut self, node: usize, nodes: &[Node], announcement: &Announcement, now: Time) {
        if let Announcement::Head(feed, head) = announcement
            && nodes[node].store.reader().record(*feed).is_some_and(|record| record.followed)
        {
            self.note_shown(node, *feed, head.checkpoint, now);
        }
    }

    pub fn note_import(&mut self, node: usize, bundle: &Bundle, now: Time) {
        for (feed, head) in bundle.heads() {
            self.note_shown(node, feed, head, now);
        }
        if let Some(author) = &mut self.author {
            author.note_import(node, bundle);
        }
    }

    pub fn note_kill(&mut self, node: usize, now: Time) {
        for (_, shown) in self.shown.iter_mut().filter(|((owner, _), _)| *owner == node) {
            shown.retain(|shown| shown.at + SETTLING <= now);
        }
    }

    pub fn note_restore(&mut self, node: usize, nodes: &[Node], old: &[Arc<Record>]) {
        self.shown.retain(|(owner, _), _| *owner != node);
        self.cosigned.note_restore(&nodes[node]);
        if let Some(attribution) = &mut self.attribution {
            attribution.note_restore(node, &nodes[node]);
        }
        if let Some(author) = &mut self.author {
            author.note_restore(node, nodes, old);
        }
    }

    pub fn note_start(&mut self, node: usize, nodes: &[Node], is_current: bool, now: Time) {
        if let Some(author) = self.author.as_mut().filter(|author| author.node == node) {
            author.note_start(nodes, is_current, now);
        }
    }

    fn note_shown(&mut self, node: usize, feed: FeedId, head: Checkpoint, at: Time) {
        let shown = self.shown.entry((node, feed)).or_default();
        if head.length > 0 && shown.iter().all(|shown| shown.head != head) {
            shown.push(Shown { head, at });
        }
    }
}
