//! Getting the key of a grant: from its wrap for this node, or in a group with history from a later grant.

use std::{collections::HashMap, sync::Arc};

use tine_feed::{FeedId, ReadKey, SealError};
use tine_identity::{
    DeviceSecret,
    group::{Cipher, Commitment, Entry, Grant},
};
use tine_store::Identity;

use super::lookup::{Looked, Lookup};
use crate::{Error, Node};

/// What a grant is to this node.
#[derive(Clone)]
pub(super) enum Access {
    Open(Box<Cipher>),
    /// The key may yet come.
    Locked,
    /// It was made before this node joined, or after it was removed.
    NotOurs,
    Denied(SealError),
}

/// One of this node's rows.
struct Device {
    row: usize,
    secret: DeviceSecret,
    is_reader: bool,
}

pub(super) struct Keys {
    node: Node,
    group: FeedId,
    identity: Arc<Identity>,
    devices: Vec<Device>,
    /// The keys that grants have passed on.
    inherited: HashMap<Commitment, ReadKey>,
    /// The feed and the index of each grant that has been surveyed, and whose key is not known.
    closed: HashMap<Commitment, Vec<(FeedId, u64)>>,
    /// The grants that can be opened, and whose earlier keys have not been taken yet.
    unopened: Vec<(FeedId, u64)>,
    /// For each feed, the length below which all grants have been surveyed.
    surveyed: HashMap<FeedId, u64>,
    is_survey_due: bool,
    /// Whether a grant of the founder is for this node. With it come the last keys of all other members.
    is_welcomed: bool,
    lookup: Lookup,
}

impl Keys {
    pub(super) fn new(node: &Node, group: FeedId, identity: Arc<Identity>) -> Self {
        let (devices, inherited, closed, unopened, surveyed) = Default::default();
        let (node, lookup) = (node.clone(), Lookup::new(node, Some(group)));
        let (is_survey_due, is_welcomed) = (true, false);
        Self {
            node,
            group,
            identity,
            devices,
            inherited,
            closed,
            unopened,
            surveyed,
            is_survey_due,
            is_welcomed,
            lookup,
        }
    }

    /// Call it whenever the group may have changed.
    pub(super) async fn refresh(&mut self, identity: &Arc<Identity>) -> Result<(), Error> {
        self.is_survey_due = true;
        if self.identity == *identity && !self.devices.is_empty() {
            return Ok(());
        }
        let mut devices = Vec::new();
        for (row, &feed) in
            identity.members.iter().enumerate().filter(|(_, feed)| identity.own.contains(feed))
        {
            let is_reader = self.node.record(feed)?.membership(self.group).is_some_and(|it| it.is_reader());
            devices.push(Device {
                row,
                is_reader,
                secret: DeviceSecret::of(&self.node.key_file(feed).await?.key),
            });
        }
        // There may be a new device, or a pin on another branch.
        (self.identity, self.devices, self.surveyed) = (identity.clone(), devices, HashMap::new());
        self.closed.clear();
        if self.devices.is_empty() { Err(Error::NotInGroup(self.group)) } else { Ok(()) }
    }

    pub(super) async fn access(&mut self, feed: FeedId, grant: &Grant) -> Result<Access, Error> {
        let has_history = self.identity.group.as_ref().is_some_and(|group| group.has_history);
        let mut key = self.key(feed, grant);
        if key.is_none() && has_history {
            self.survey().await?;
            key = self.inherited.get(&grant.commitment()).cloned();
        }
        let (terms, mut readers) = (grant.terms(), self.devices.iter().filter(|device| device.is_reader));
        let revision = [self.node.record(self.group)?.length(), self.identity.roster_length];
        Ok(match (key, readers.next_back()) {
            (Some(key), _) => Access::Open(Box::new(Cipher::new(feed, &key))),
            _ if self.is_wrapped_for_us(grant) => Access::Denied(SealError::Garbled),
            (None, None) => Access::NotOurs,
            (None, Some(reader)) if reader.row >= terms.rows && has_history => Access::Locked,
            (None, Some(reader)) if reader.row >= terms.rows => Access::NotOurs,
            // Its writer has seen a later roster, which may have removed us.
            (None, Some(_)) if terms.revision > revision => Access::Locked,
            (None, Some(_)) => Access::Denied(SealError::LeftOut),
        })
    }

    /// Whether keys that are missing are about to come, with the founder's first grant to this node.
    pub(super) fn expects_more(&self) -> bool {
        let founder = self.identity.members.first().and_then(|&feed| self.node.record(feed).ok());
        let may_grant = founder.is_some_and(|it| {
            !it.writable && it.fork.is_none() && it.membership(self.group).is_some_and(|it| it.is_reader())
        });
        let has_history = self.identity.group.as_ref().is_some_and(|group| group.has_history);
        has_history && may_grant && !self.is_welcomed
    }

    pub(super) fn is_fetching(&self) -> bool {
        self.lookup.is_waiting()
    }

    fn is_wrapped_for_us(&self, grant: &Grant) -> bool {
        self.devices.iter().any(|device| grant.is_for(&device.secret.public()))
    }

    fn key(&self, feed: FeedId, grant: &Grant) -> Option<ReadKey> {
        let unwrapped =
            || self.devices.iter().find_map(|device| grant.open(self.group, feed, &device.secret));
        self.inherited.get(&grant.commitment()).cloned().or_else(unwrapped)
    }

    /// Takes the keys that new grants pass on, and then those in the grants that these open.
    async fn survey(&mut self) -> Result<(), Error> {
        if !std::mem::take(&mut self.is_survey_due) {
            return Ok(());
        }
        let _still_wanted = std::mem::replace(&mut self.lookup, Lookup::new(&self.node, Some(self.group)));
        for feed in self.identity.members.clone() {
            let record = self.node.record(feed)?;
            let length = record.membership(self.group).map_or(0, |member| member.length(record.length()));
            // The feed's own lane reports why it cannot be read.
            if self.survey_feed(feed, length).await.unwrap_or(false) {
                self.surveyed.insert(feed, length);
            }
        }
        let mut unopened = Vec::new();
        while let Some((feed, index)) = self.unopened.pop() {
            match self.lookup.entry(feed, index).await {
                Ok(Looked::Up(Entry::Grant(grant))) => self.inherit_from(feed, &grant),
                Ok(Looked::Missing) => unopened.push((feed, index)),
                _ => {}
            }
        }
        self.unopened = unopened;
        Ok(())
    }

    /// Goes through a feed's new grants from the last back, and says whether all of them were held.
    async fn survey_feed(&mut self, feed: FeedId, length: u64) -> Result<bool, Error> {
        let (surveyed, mut next) = (self.surveyed.get(&feed).copied().unwrap_or(0), length.checked_sub(1));
        while let Some(index) = next.filter(|&index| index >= surveyed) {
            next = match self.lookup.entry(feed, index).await? {
                Looked::Missing => return Ok(false),
                Looked::Garbled => None,
                Looked::Up(Entry::Message(message)) => Some(message.header().grant),
                Looked::Up(Entry::Grant(grant)) => {
                    self.is_welcomed |=
                        self.identity.members.first() == Some(&feed) && self.is_wrapped_for_us(&grant);
                    self.inherit_from(feed, &grant);
                    grant.terms().previous
                }
            };
        }
        Ok(true)
    }

    fn inherit_from(&mut self, feed: FeedId, grant: &Grant) {
        let Some(key) = self.key(feed, grant) else {
            let (places, place) = (self.closed.entry(grant.commitment()).or_default(), (feed, grant.index()));
            places.extend(Some(place).filter(|place| !places.contains(place)));
            return;
        };
        for earlier in grant.earlier_keys(&Cipher::new(feed, &key)) {
            let commitment = Commitment::to(&earlier);
            self.unopened.extend(self.closed.remove(&commitment).unwrap_or_default());
            self.inherited.insert(commitment, earlier);
        }
    }
}
