//! What the story knows to have happened. It is filled only from what calls have returned.

use std::collections::{BTreeMap, BTreeSet};

use tine::{Cursor, FeedId, Invite};
use tokio::time::Instant;

/// An entry whose append was acknowledged.
#[derive(Clone, Debug)]
pub struct Message {
    /// The group, identity or feed that the entry was appended to.
    pub subject: FeedId,
    pub writer: usize,
    /// The feed that took the entry. `None` if the writer's feed changed during the call.
    pub feed: Option<FeedId>,
    pub index: u64,
    /// The texts that had been read on the writer's node before. This message counts as an answer to each.
    pub answers: BTreeSet<String>,
    /// The members that the writer took for readers throughout the call.
    pub readers: BTreeSet<FeedId>,
    /// All the members that the writer had heard of by the end of the call.
    pub known: BTreeSet<FeedId>,
    /// The members that the writer knew to be shut out before the call.
    pub shut_out: BTreeSet<FeedId>,
    pub file: Option<Vec<u8>>,
    /// Set once the writer has been restored or has lost its store, so that the entry may be gone.
    pub may_be_lost: bool,
}

/// What the managers have decided about a member feed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Active,
    /// The member's device has gone on in a new feed.
    Continued,
    /// The member was revoked or removed. `at_length` says whether the call may have named the length of its
    /// pin.
    Removed {
        at_length: bool,
    },
    /// The last decision may have been lost, or its call has failed midway.
    Unsure,
}

#[derive(Clone, Debug)]
pub struct Member {
    pub subject: FeedId,
    /// The machine that writes this feed.
    pub machine: usize,
    pub standing: Standing,
    /// In a group, the feeds that its device had in the identity when it joined, and those that have continued them.
    pub devices: Vec<FeedId>,
}

/// What has happened to one machine.
#[derive(Default)]
pub struct History {
    /// The messages of the group that have been read on this machine.
    pub has_read: BTreeSet<String>,
    /// The group's feeds whose keys the machine has ever had.
    pub keys: BTreeSet<FeedId>,
    /// Whether the machine has ever dropped entries or files.
    pub has_dropped: bool,
    /// Whether the machine may drop entries for their age, which can happen at any moment.
    pub keeps_briefly: bool,
    /// Whether that has ever been so.
    pub has_kept_briefly: bool,
    /// Whether the machine has ever invited a client.
    pub is_host: bool,
    /// Whether the machine has ever followed anything in less than full, or with a quorum.
    pub follows_partly: bool,
    /// Whether the machine has purged something, was restored, or has lost its store.
    pub has_lost_or_purged: bool,
    /// Whether the machine was restored or has lost its store.
    pub has_lost_store: bool,
    /// Whether the machine has moved its key in the group to another one.
    pub has_moved_key: bool,
    pub backup: Option<Vec<u8>>,
    /// The last acknowledged value of its bookmark in each subject, while that is certain.
    pub bookmarks: BTreeMap<FeedId, String>,
    pub subscriber: Option<Subscriber>,
}

/// An app that shows a group's messages as they come.
#[derive(Default)]
pub struct Subscriber {
    pub cursor: Cursor,
    pub shown: BTreeMap<(FeedId, u64), String>,
    pub is_running: bool,
}

#[derive(Default)]
pub struct Model {
    /// By their text, which is unique.
    pub messages: BTreeMap<String, Message>,
    pub texts_made: u64,
    pub members: BTreeMap<FeedId, Member>,
    pub machines: Vec<History>,
    /// The subjects in which somebody has taken a risk of forking.
    pub may_fork: BTreeSet<FeedId>,
    /// Counts the times that any machine has dropped something or gone down.
    pub losses: u64,
    /// Invites that have not been used, each with the time when it expires.
    pub invites: Vec<(Invite, Instant)>,
    /// The machine that manages the identity.
    pub identity_manager: usize,
    /// The newest feed of the group's manager.
    pub founders_feed: Option<FeedId>,
    pub has_deleted_group: bool,
    /// The subjects that have been recovered.
    pub recovered: BTreeSet<FeedId>,
    /// The devices that have been let back into the identity.
    pub returned: BTreeSet<FeedId>,
}

impl Model {
    pub fn standing(&self, feed: FeedId) -> Standing {
        self.members.get(&feed).map_or(Standing::Unsure, |member| member.standing)
    }

    pub fn set_standing(&mut self, feed: FeedId, standing: Standing) {
        if let Some(member) = self.members.get_mut(&feed) {
            member.standing = standing;
        }
    }

    /// Whether a member of the group is certain to be in it: not removed, and with all of its devices in its identity.
    pub fn is_in(&self, feed: FeedId) -> bool {
        self.standing(feed) == Standing::Active && self.has_unrevoked_devices(feed)
    }

    pub fn is_unrevoked(&self, feed: FeedId) -> bool {
        matches!(self.standing(feed), Standing::Active | Standing::Continued)
    }

    pub fn has_unrevoked_devices(&self, feed: FeedId) -> bool {
        self.members
            .get(&feed)
            .is_some_and(|member| member.devices.iter().all(|&device| self.is_unrevoked(device)))
    }

    pub fn is_founder_in(&self) -> bool {
        self.founders_feed.is_some_and(|feed| self.is_in(feed))
    }

    /// Whether a member of the group is certain to be out. Either the manager has removed it, or its device has no feed
    /// left in the identity: at least one was revoked, and the others were continued.
    pub fn is_out(&self, feed: FeedId) -> bool {
        let is_removed = |feed: FeedId| matches!(self.standing(feed), Standing::Removed { .. });
        let devices = self.members.get(&feed).map_or(&[][..], |member| &member.devices);
        let has_ended = |&device: &FeedId| is_removed(device) || self.standing(device) == Standing::Continued;
        let has_revoked_device = devices.iter().any(|&device| is_removed(device));
        is_removed(feed) || (has_revoked_device && devices.iter().all(has_ended))
    }

    /// Whether no machine can have dropped anything since the count of `losses` was taken.
    pub fn has_lost_nothing_since(&self, losses: u64) -> bool {
        losses == self.losses && !self.machines.iter().any(|history| history.keeps_briefly)
    }

    pub fn note_dropped(&mut self, machine: usize) {
        self.losses += 1;
        self.machines[machine].has_dropped = true;
    }
}
