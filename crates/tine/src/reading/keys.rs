//! Getting the key of a grant: from its wrap for this node, or in a group with history from a later grant.
//!
//! A *wrap* is the grant's key, encrypted for one reader. In a group *with history*, newcomers read what was written
//! before they joined, since grants pass on the keys of earlier grants. The *scan* looks through all grants for those.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
};

use tine_feed::{FeedId, ReadKey, SealError};
use tine_identity::{
    DeviceSecret,
    group::{Cipher, Commitment, Entry, Grant, Parser},
};
use tine_store::{Identity, Reader};

use super::{
    feed::{FeedReader, Next},
    step::{Context, Missing},
    view::FeedView,
};
use crate::{Error, lookup::Lookup};

/// Whether this node can read the messages under a grant.
#[derive(Clone)]
pub(super) enum Access {
    /// The key is known. The numbers are the lengths of the root and the roster that the grant's writer went by.
    Open(Box<Cipher>, [u64; 2]),
    /// The key may yet come, and no later message in this feed can be read until it does.
    Locked,
    /// The key has not been handed on, and the reader is told. A live reader gives the messages late if the key comes.
    Lost,
    /// The grant was made before this node first joined.
    BeforeUs,
    /// The grant was made while this node was removed.
    NotOurs,
    Denied(SealError),
}

/// One of this node's feeds in the group.
struct Device {
    /// The number of the feed's row in the roster. `None` if a recovery has lost the row.
    row: Option<usize>,
    secret: DeviceSecret,
    is_reader: bool,
    is_revoked: bool,
}

pub(super) struct Keys {
    group: FeedId,
    identity: Arc<Identity>,
    is_live: bool,
    /// The lengths of the root and the roster that this node goes by.
    pub(super) revision: [u64; 2],
    devices: Vec<Device>,
    /// The keys that grants have passed on.
    inherited: HashMap<Commitment, ReadKey>,
    /// The feed and the index of each grant that has been scanned, and whose key is not known.
    closed: HashMap<Commitment, Vec<(FeedId, u64)>>,
    /// The grants that can be opened, and whose earlier keys have not been taken yet.
    unopened: Vec<(FeedId, u64)>,
    /// For each feed, the length below which all grants have been scanned.
    scanned: HashMap<FeedId, u64>,
    is_scan_due: bool,
    /// For each feed, the index of its newest grant that is for this node.
    granted: HashMap<FeedId, u64>,
    /// The feeds that have a grant for the feed with which this node is a member now.
    has_welcomed: BTreeSet<FeedId>,
    /// The entries that the scan lacks. Each is fetched until its reader is dropped.
    lacking: Vec<(Missing, FeedReader)>,
    /// The lacking entries that have been given up.
    abandoned: BTreeSet<Missing>,
}

/// The result of reading one entry of a group's feed.
pub(super) enum Single {
    /// `None` if the entry is neither a grant nor a message.
    Held(Option<Entry>),
    Missing(Missing),
}

/// Reads and parses the one entry of `reader`. An entry that cannot be fetched, as by a witness, is reported as
/// missing rather than as an error.
pub(super) fn read_single(cx: &mut Context, reader: &mut FeedReader) -> Result<Single, Error> {
    let (feed, index) = (reader.feed, reader.range.start);
    match reader.read(cx) {
        Ok(Next::Run(run)) => {
            Ok(Single::Held(run.first().and_then(|found| Parser::new(feed).parse(index, &found.entry.data))))
        }
        Ok(Next::Missing(missing, _)) => Ok(Single::Missing(missing)),
        Ok(Next::AtEnd) => Ok(Single::Held(None)),
        Err(Error::NotFollowed(_) | Error::Witness(_) | Error::Damaged { .. }) => {
            Ok(Single::Missing(Missing { feed, record: feed, index }))
        }
        Err(error) => Err(error),
    }
}

impl Keys {
    pub(super) fn new(group: FeedId, identity: Arc<Identity>, is_live: bool) -> Self {
        Self {
            group,
            identity,
            is_live,
            revision: [0, 0],
            devices: Vec::new(),
            inherited: HashMap::new(),
            closed: HashMap::new(),
            unopened: Vec::new(),
            scanned: HashMap::new(),
            is_scan_due: true,
            granted: HashMap::new(),
            has_welcomed: BTreeSet::new(),
            lacking: Vec::new(),
            abandoned: BTreeSet::new(),
        }
    }

    /// Makes a new scan due. If the group has changed, also loads this node's feeds in it anew, and returns `true`.
    /// Fails if this node has no such feed. Call it whenever the group may have changed.
    pub(super) fn refresh(&mut self, cx: &Context, identity: &Arc<Identity>) -> Result<bool, Error> {
        self.is_scan_due = true;
        if self.identity == *identity && !self.devices.is_empty() {
            return Ok(false);
        }
        let mut devices = Vec::new();
        for feed in cx.store.own_feeds_in(identity) {
            let record = cx.store.require_record(feed)?;
            let member = record.membership(self.group);
            devices.push(Device {
                row: identity.members.iter().position(|&member| member == feed),
                secret: DeviceSecret::of(&cx.keyring.get(feed)?.key),
                is_reader: member.is_some_and(|member| member.is_reader()),
                is_revoked: member.is_some_and(|member| member.is_revoked),
            });
        }
        self.revision = [cx.store.require_record(self.group)?.length(), identity.roster_length];
        self.identity = identity.clone();
        self.devices = devices;
        // Scan all grants again: there may be a new device, or a pin on another branch.
        self.scanned.clear();
        self.closed.clear();
        self.has_welcomed.clear();
        if self.devices.is_empty() { Err(Error::NotInGroup(self.group)) } else { Ok(true) }
    }

    /// Finds the key of a grant in `feed`, or the reason why this node lacks it.
    pub(super) fn access(&mut self, cx: &mut Context, feed: FeedId, grant: &Grant) -> Result<Access, Error> {
        let mut key = self.key(feed, grant);
        if key.is_none() && self.has_history() {
            self.scan(cx)?;
            key = self.inherited.get(&grant.commitment()).cloned();
        }
        let terms = grant.terms();
        if let Some(key) = key {
            return Ok(Access::Open(Box::new(Cipher::new(feed, &key)), terms.revision));
        }
        // The grant has a wrap for us, yet that gave no key.
        if self.is_wrapped_for_us(grant) {
            return Ok(Access::Denied(SealError::Garbled));
        }
        // Rows are numbered in the order of joining, and the grant says how many its writer knew of.
        let joined_later = |device: &Device| device.row.is_some_and(|row| row >= terms.rows);
        let has_later_grant_for_us = self.granted.get(&feed).is_some_and(|&later| later > grant.index());
        let Some(reading_device) = self.devices.iter().rfind(|device| device.is_reader) else {
            // A removed member needs no error, but a revoked device that has no pin must be told.
            let is_left_out = |device: &Device| device.is_revoked && grant.shuts_out(&device.secret.public());
            // With history, a live reader gets the key after all if this node joins again.
            let may_come = self.is_live && self.has_history() && !has_later_grant_for_us;
            return Ok(match (self.devices.iter().any(is_left_out), may_come) {
                (true, true) => Access::Lost,
                (true, false) => Access::Denied(SealError::LeftOut),
                (false, true) => Access::Locked,
                (false, false) => Access::NotOurs,
            });
        };
        // Whether this node was not a member when the grant was made. Under an earlier roster the rows may have had
        // other numbers, so there it counts as absent unless the grant shuts it out.
        let was_absent = joined_later(reading_device)
            || terms.revision[0] < self.revision[0] && !grant.shuts_out(&reading_device.secret.public());
        // A later grant should pass this key on. If one has come without it, and nothing more is awaited, it is lost.
        if was_absent && self.has_history() {
            let is_lost = has_later_grant_for_us && self.awaited().next().is_none();
            return Ok(if is_lost { Access::Lost } else { Access::Locked });
        }
        // `revision[0]` is the root's length, which is 1 until the first recovery. A recovery may have dropped our row
        // for a while, so after one a late row does not show that the grant is from before our time.
        let was_never_recovered = self.revision[0] == 1 && terms.revision[0] == 1;
        Ok(if self.devices.iter().all(joined_later) && was_never_recovered {
            Access::BeforeUs
        } else if was_absent {
            Access::NotOurs
        } else if terms.revision > self.revision {
            // The grant's writer has seen a later roster, which may have removed us.
            Access::Locked
        } else if self.is_live && self.has_history() {
            // The writer has left us out, but a later grant may still pass the key on.
            Access::Lost
        } else {
            Access::Denied(SealError::LeftOut)
        })
    }

    /// Whether missing keys are about to come: in a group with history, the manager's first grant to this node passes
    /// them on. No such grant is expected from an own feed or a forked one.
    pub(super) fn expects_more(&self, store: &Reader) -> bool {
        let owes_us_a_grant = |(row, &feed): (usize, &FeedId)| {
            store.record(feed).is_some_and(|record| {
                // The manager's feeds are the first row, and the rows that continue another.
                let is_manager = |member: &tine_store::Membership| {
                    member.is_reader() && (row == 0 || member.row.continues().is_some())
                };
                !record.is_own()
                    && record.fork().is_none()
                    && record.membership(self.group).is_some_and(is_manager)
                    && !self.has_welcomed.contains(&feed)
            })
        };
        self.has_history()
            && self.devices.iter().any(|device| device.is_reader)
            && self.identity.members.iter().enumerate().any(owes_us_a_grant)
    }

    /// The entries that may hold more keys, and that are being fetched.
    pub(super) fn awaited(&self) -> impl Iterator<Item = Missing> {
        self.lacking.iter().map(|(missing, _)| *missing).filter(|missing| !self.abandoned.contains(missing))
    }

    pub(super) fn give_up(&mut self, missing: Missing) {
        if self.awaited().any(|awaited| awaited == missing) {
            self.abandoned.insert(missing);
        }
    }

    fn has_history(&self) -> bool {
        self.identity.group.as_ref().is_some_and(|group| group.has_history)
    }

    fn is_wrapped_for_us(&self, grant: &Grant) -> bool {
        self.devices.iter().any(|device| grant.is_for(&device.secret.public()))
    }

    fn key(&self, feed: FeedId, grant: &Grant) -> Option<ReadKey> {
        let unwrapped =
            || self.devices.iter().find_map(|device| grant.open(self.group, feed, &device.secret));
        self.inherited.get(&grant.commitment()).cloned().or_else(unwrapped)
    }

    /// Collects the earlier keys that new grants pass on. Those keys open older grants, whose keys are collected too.
    fn scan(&mut self, cx: &mut Context) -> Result<(), Error> {
        if !self.is_scan_due {
            return Ok(());
        }
        self.lacking.clear();
        for feed in self.identity.members.clone() {
            // The feed's own reader reports why it cannot be read.
            let Ok(FeedView { stored, length, readable, .. }) =
                FeedView::of(cx.store, feed, Some(self.group))
            else {
                continue;
            };
            let held_end = stored
                .record()
                .log
                .held
                .overlapping(0..readable)
                .next_back()
                .map(|run| run.end.min(readable));
            // If the last entry is missing, the newest one that is held still leads to the grants before it.
            if self.scan_feed(cx, feed, length)? {
                self.scanned.insert(feed, length);
            } else if let Some(end) = held_end.filter(|&end| end < length) {
                self.scan_feed(cx, feed, end)?;
            }
        }
        // Now read again the grants whose keys have just turned up, for the keys that they pass on in turn.
        let mut still_missing = Vec::new();
        while let Some((feed, index)) = self.unopened.pop() {
            match self.entry(cx, feed, index)? {
                Single::Held(Some(Entry::Grant(grant))) => self.inherit_from(feed, &grant),
                Single::Held(_) => {}
                Single::Missing(_) => still_missing.push((feed, index)),
            }
        }
        self.unopened = still_missing;
        self.is_scan_due = false;
        Ok(())
    }

    /// Takes the earlier keys from a feed's unscanned grants before `end`, and notes which grants are for this node.
    /// It walks back, as a message names its grant and a grant the previous one. Says whether all were held.
    fn scan_feed(&mut self, cx: &mut Context, feed: FeedId, end: u64) -> Result<bool, Error> {
        let scanned = self.scanned.get(&feed).copied().unwrap_or(0);
        let mut next = end.checked_sub(1);
        while let Some(index) = next.filter(|&index| index >= scanned) {
            next = match self.entry(cx, feed, index)? {
                Single::Missing(_) => return Ok(false),
                Single::Held(None) => None,
                Single::Held(Some(Entry::Message(message))) => Some(message.header().grant),
                Single::Held(Some(Entry::Grant(grant))) => {
                    if self.is_wrapped_for_us(&grant) {
                        let newest = self.granted.entry(feed).or_default();
                        *newest = index.max(*newest);
                    }
                    if self
                        .devices
                        .iter()
                        .any(|device| device.is_reader && grant.is_for(&device.secret.public()))
                    {
                        self.has_welcomed.insert(feed);
                    }
                    self.inherit_from(feed, &grant);
                    grant.terms().previous
                }
            };
        }
        Ok(true)
    }

    /// Reads one entry for the scan. A missing one goes into `self.lacking`, which keeps it being fetched.
    fn entry(&mut self, cx: &mut Context, feed: FeedId, index: u64) -> Result<Single, Error> {
        let mut reader = FeedReader::single(feed, Some(self.group), index);
        let single = read_single(cx, &mut reader)?;
        if let Single::Missing(missing) = single {
            self.lacking.push((missing, reader));
        }
        Ok(single)
    }

    /// Takes the earlier keys that `grant` passes on, and queues the grants that they open. If the key of `grant`
    /// itself is not known, notes the grant in `self.closed` until that key turns up.
    fn inherit_from(&mut self, feed: FeedId, grant: &Grant) {
        let Some(key) = self.key(feed, grant) else {
            let places = self.closed.entry(grant.commitment()).or_default();
            let place = (feed, grant.index());
            if !places.contains(&place) {
                places.push(place);
            }
            return;
        };
        for earlier_key in grant.earlier_keys(&Cipher::new(feed, &key)) {
            let commitment = Commitment::to(&earlier_key);
            self.unopened.extend(self.closed.remove(&commitment).unwrap_or_default());
            self.inherited.insert(commitment, earlier_key);
        }
    }
}
