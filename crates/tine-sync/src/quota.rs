//! Limits on the bytes of entries that a node fetches.
//!
//! A *pool* is the records that share one quota: the members of an identity, or the files of any other feed. A
//! *directory* is an identity's root or roster.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
};

use tine_feed::{CHUNK_SIZE, FeedId, PeerId};
use tine_identity::MAX_ROSTER_SIZE;
use tine_store::{Budget, Payers, Record, Share};

use crate::accounts::Accounts;

/// The least that entries count for, on average. An empty entry still takes room in its row and in the tree.
pub(crate) const MIN_CHARGE: u64 = 4;

/// What a file counts for on top of its chunks, since its record takes memory. A cleared file counts for nothing, or the
/// records of a long tail would fill its quota.
const FILE_CHARGE: u64 = 1 << 10;
/// Files leave this part of a quota to entries, so that a large one cannot stop its feed.
const ENTRIES_ONLY_SHARE: u64 = 16;

/// What `count` entries of `bytes` in all count for.
pub(crate) fn charge(bytes: u64, count: u64) -> u64 {
    bytes.max(count.saturating_mul(MIN_CHARGE))
}

/// A node's quotas, in bytes of entries.
#[derive(Clone, Copy, Debug, Default)]
pub struct Quotas {
    /// The quota of each feed that has none of its own.
    pub feed: Option<u64>,
    /// The quota of all feeds together.
    pub store: Option<u64>,
}

/// A quota, with its size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quota {
    /// The feed's.
    Feed(u64),
    /// The one that the members of this identity share.
    Identity(FeedId, u64),
    /// That of a client of this host.
    Client(u64),
    /// The store's.
    Store(u64),
}

impl Quota {
    /// The part of the quota that files leave to entries.
    pub(crate) fn only_for_entries(self) -> u64 {
        let (Self::Feed(size) | Self::Identity(_, size) | Self::Client(size) | Self::Store(size)) = self;
        size / ENTRIES_ONLY_SHARE
    }
}

/// Why wanted entries are not fetched. Its text tells the user what to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pause {
    /// The quota that has no room for the entries.
    pub quota: Quota,
    /// Whether the feed keeps a tail, and so goes on taking the new entries that fit.
    pub is_tail: bool,
    /// Whether the entries are the chunks of a file.
    pub is_file: bool,
}

impl Pause {
    /// Whether the quota is the one that all feeds share.
    pub fn is_of_store(&self) -> bool {
        matches!(self.quota, Quota::Store(_))
    }
}

impl fmt::Display for Pause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.quota, self.is_tail) {
            (Quota::Client(bytes), _) => write!(
                f,
                "it is kept for a client whose quota of {bytes} bytes has no room for it; raise that, or keep its entries for less long"
            ),
            (Quota::Store(bytes), _) if self.is_file => write!(
                f,
                "the store's quota of {bytes} bytes has no room for a file; raise the option store-quota, or clear other files"
            ),
            (Quota::Feed(bytes) | Quota::Identity(_, bytes), _) if self.is_file => write!(
                f,
                "its quota of {bytes} bytes has no room for a file; raise that, or clear other files"
            ),
            (Quota::Identity(identity, bytes), _) => write!(
                f,
                "the feeds of identity {identity:.12} have reached their quota of {bytes} bytes; follow the identity with a larger one"
            ),
            (Quota::Feed(bytes), false) => {
                write!(f, "it has reached its quota of {bytes} bytes; raise that, or clear some entries")
            }
            (Quota::Store(bytes), false) => write!(
                f,
                "the store has reached its quota of {bytes} bytes; raise the option store-quota, purge a feed, or clear some entries"
            ),
            (Quota::Feed(bytes), true) => write!(
                f,
                "its quota of {bytes} bytes holds only the newest entries that fit; raise that to get the others"
            ),
            (Quota::Store(bytes), true) => write!(
                f,
                "the store's quota of {bytes} bytes holds only the newest entries that fit; raise the option store-quota, or purge a feed"
            ),
        }
    }
}

/// Entries of a tail that a shared quota had no room for.
#[derive(Clone, Copy)]
pub(crate) struct Shortage {
    pub(crate) feed: FeedId,
    /// The identity whose quota is full, or `None` for the store's quota.
    pub(crate) pool: Option<FeedId>,
    /// How many more bytes the entries need.
    pub(crate) bytes: u64,
    /// What the tail would count for with the entries.
    pub(crate) usage_after: u64,
    /// Whether the shortage keeps out the feed's newest entry, or the grant for that entry.
    pub(crate) is_newest: bool,
}

/// What a feed may still fetch, under the tighter of the quotas.
#[derive(Clone, Copy)]
pub(crate) struct Room {
    pub(crate) bytes: u64,
    pub(crate) quota: Quota,
}

/// What one feed counts for.
#[derive(Clone, Copy, Default)]
struct Usage {
    stored: u64,
    /// What is stored, plus what is on its way to disk.
    promised: u64,
    /// The *pool* whose quota the feed shares: its identity or, for a file outside any identity, the file's feed.
    pool: Option<FeedId>,
}

/// Keeps count of what each feed holds, or has been promised room for.
pub(crate) struct Ledger {
    quotas: Quotas,
    feeds: BTreeMap<FeedId, Usage>,
    accounts: Accounts,
    /// What all feeds together have been promised.
    total: u64,
    /// What each pool has been promised. A pool is the members of an identity, or the files of any other feed. Only
    /// pools with a quota are counted.
    pools: BTreeMap<FeedId, u64>,
    /// The files that are being fetched unasked, and what each will count for.
    begun_files: BTreeMap<FeedId, u64>,
    /// The feeds that keep a tail under the store's quota, apart from roots and rosters.
    tails: BTreeSet<FeedId>,
    /// The files that have just been found to lack room, each with the size of its last chunk if that is known.
    blocked_files: BTreeMap<FeedId, Option<u64>>,
    /// The files that lack room, and whose waiters have been told so.
    paused_files: BTreeSet<FeedId>,
    /// The file or the feed that is dropping something to make room for a newer file.
    yielding_to_file: Option<FeedId>,
    /// Whether a shared quota has gained room, so that blocked feeds should try again.
    has_gained_room: bool,
    shortage: Option<Shortage>,
    /// The quotas that have been reported as reached, each by its feed or identity and its size.
    reported: BTreeSet<(Option<FeedId>, u64)>,
}

impl Ledger {
    pub(crate) fn new(quotas: Quotas) -> Self {
        Self {
            quotas,
            feeds: BTreeMap::new(),
            accounts: Accounts::default(),
            total: 0,
            pools: BTreeMap::new(),
            begun_files: BTreeMap::new(),
            tails: BTreeSet::new(),
            blocked_files: BTreeMap::new(),
            paused_files: BTreeSet::new(),
            yielding_to_file: None,
            has_gained_room: false,
            shortage: None,
            reported: BTreeSet::new(),
        }
    }

    pub(crate) fn set_quotas(&mut self, quotas: Quotas) {
        self.quotas = quotas;
    }

    /// The feed to report `pause` for, if it is the first under its quota. A tail is meant to be full, and is not reported.
    pub(crate) fn report_once(&mut self, record: &Record, pause: Pause) -> Option<FeedId> {
        let quota = match pause.quota {
            Quota::Feed(size) | Quota::Client(size) => (Some(feed_of(record)), size),
            Quota::Identity(identity, size) => (Some(identity), size),
            Quota::Store(size) => (None, size),
        };
        (!pause.is_tail && self.reported.insert(quota)).then(|| feed_of(record))
    }

    /// What the entries and files of each client of this host count for.
    pub(crate) fn usage_of_clients(&self) -> BTreeMap<PeerId, u64> {
        self.accounts.usage()
    }

    /// `None` if no quota applies, as to an own feed.
    pub(crate) fn room(&self, record: &Record) -> Option<Room> {
        self.room_beside(record, 0, 0)
    }

    /// The room for `file` once all other begun files are whole. Without setting their room aside, several files
    /// could each take a part, and none would fit.
    pub(crate) fn room_for_whole_file(&self, file: &Record) -> Option<Room> {
        let (mut in_pool, mut in_store) = (0, 0);
        for (&other, size) in self.begun_files.iter().filter(|(other, _)| **other != file.id) {
            let usage = self.usage(other);
            let to_come = size.saturating_sub(usage.promised);
            in_store += to_come;
            let shares_quota = match &file.payers {
                Some(payers) => self.accounts.shares_client(other, payers),
                None => usage.pool == self.pool(file),
            };
            if shares_quota {
                in_pool += to_come;
            }
        }
        self.room_beside(file, in_pool, in_store)
    }

    /// Sets aside the room for the rest of a file, until it is whole or no longer wanted.
    pub(crate) fn begin_file(&mut self, file: &Record, chunks: u64) {
        if self.room(file).is_some() {
            self.begun_files
                .insert(file.id, chunks.saturating_mul(CHUNK_SIZE as u64).saturating_add(FILE_CHARGE));
        }
    }

    /// What clearing a file would give back, with any room that is set aside for it.
    pub(crate) fn taken_by_file(&self, file: FeedId) -> u64 {
        self.begun_files.get(&file).copied().unwrap_or(self.used_by(file))
    }

    pub(crate) fn note_blocked_file(&mut self, file: FeedId, last_chunk: Option<u64>) {
        self.blocked_files.insert(file, last_chunk);
    }

    pub(crate) fn take_blocked_files(&mut self) -> BTreeMap<FeedId, Option<u64>> {
        std::mem::take(&mut self.blocked_files)
    }

    /// Marks a file as paused or not. Returns whether its state has changed.
    pub(crate) fn set_paused(&mut self, file: FeedId, is_paused: bool) -> bool {
        if is_paused { self.paused_files.insert(file) } else { self.paused_files.remove(&file) }
    }

    pub(crate) fn is_paused(&self, file: FeedId) -> bool {
        self.paused_files.contains(&file)
    }

    pub(crate) fn tails(&self) -> impl Iterator<Item = FeedId> {
        self.tails.iter().copied()
    }

    /// How much is used of the part of a feed's quota that files leave to entries. A file has no room before that is
    /// free again.
    pub(crate) fn used_beyond_room_for_files(&self, feed: &Record) -> u64 {
        self.room(feed).map_or(0, |room| room.quota.only_for_entries().saturating_sub(room.bytes))
    }

    pub(crate) fn note_yielding_to_file(&mut self, record: FeedId) {
        self.yielding_to_file = Some(record);
    }

    pub(crate) fn is_making_room_for_files(&self) -> bool {
        self.yielding_to_file.is_some()
    }

    /// The room that `record` would have with this many more bytes counted against its own quota and the store's,
    /// under the tighter of the two. `None` if neither applies. Own feeds and files have no quota, and files must
    /// leave a share of each quota to entries.
    fn room_beside(&self, record: &Record, more_in_pool: u64, more_in_store: u64) -> Option<Room> {
        if is_own(record) {
            return None;
        }
        let room = |limit: u64, used: u64, quota: Quota| Room {
            bytes: usable(record, limit).saturating_sub(used),
            quota,
        };
        let under_own_quota = self.limit(record).map(|limit| match identity_of(record) {
            Some(identity) => {
                room(limit, self.used_by_pool(identity) + more_in_pool, Quota::Identity(identity, limit))
            }
            None => {
                let feed = feed_of(record);
                room(limit, self.used_by(feed) + self.used_by_pool(feed) + more_in_pool, Quota::Feed(limit))
            }
        });
        let under_own_quota = match &record.payers {
            Some(payers) => self.room_for_payers(record, payers, under_own_quota, more_in_pool),
            None => under_own_quota,
        };
        // The store's quota never stops a root or a roster, since a revocation must always get through.
        if record.budget() == Budget::Directory {
            return under_own_quota;
        }
        let under_store_quota =
            self.quotas.store.map(|limit| room(limit, self.total + more_in_store, Quota::Store(limit)));
        under_own_quota.into_iter().chain(under_store_quota).min_by_key(|room| room.bytes)
    }

    /// The room of a record that is fetched for clients: the most that any payer has. `of_user` is the room that the
    /// record would have without them.
    fn room_for_payers(
        &self,
        record: &Record,
        payers: &Payers,
        of_user: Option<Room>,
        set_aside: u64,
    ) -> Option<Room> {
        let of_client = |share: &Share| {
            let quota = share.limits.quota?;
            let bytes = self.accounts.room(record, share, quota, |limit| usable(record, limit));
            Some(Room { bytes: bytes.saturating_sub(set_aside), quota: Quota::Client(quota) })
        };
        let size = |room: &Option<Room>| room.map_or(u64::MAX, |room| room.bytes);
        let of_clients = payers.clients.iter().map(of_client).max_by_key(size).flatten();
        let is_wanted_by_user =
            payers.user.is_some_and(|user| if record.is_file() { user.files } else { user.entries });
        match (record.budget(), payers.user) {
            // A root or a roster keeps its own limit, and evicts its older entries under either.
            (Budget::Directory, None) => {
                of_user.map(|room| Room { bytes: room.bytes.min(size(&of_clients)), ..room })
            }
            (Budget::Directory, Some(_)) => of_user,
            _ if is_wanted_by_user => std::cmp::max_by_key(of_clients, of_user, size),
            _ => of_clients,
        }
    }

    /// By how much a feed is over its own quota, or its identity's.
    pub(crate) fn excess(&self, record: &Record) -> u64 {
        let used =
            self.pool(record).map_or(self.usage(record.id).stored + self.used_by_pool(record.id), |pool| {
                self.used_by_pool(pool)
            });
        self.limit(record).map_or(0, |limit| used.saturating_sub(limit))
    }

    /// Notes that a tail lacks room for `size` bytes, if the quota is one that other feeds share.
    pub(crate) fn note_shortage(&mut self, record: &Record, size: u64, is_newest: bool) {
        let (room, pool) = match self.room(record) {
            Some(Room { quota: Quota::Store(_), bytes }) => (bytes, None),
            Some(Room { quota: Quota::Identity(identity, _), bytes }) => (bytes, Some(identity)),
            _ => return,
        };
        let usage_after = self.used_by(record.id) + size;
        let bytes = size.saturating_sub(room);
        self.shortage = Some(Shortage { feed: record.id, pool, bytes, usage_after, is_newest });
    }

    /// Whether dropping entries of `feed` would ease a shortage.
    pub(crate) fn can_ease(&self, feed: FeedId, shortage: Shortage) -> bool {
        shortage.pool.is_none() || self.usage(feed).pool == shortage.pool
    }

    pub(crate) fn take_shortage(&mut self) -> Option<Shortage> {
        self.shortage.take()
    }

    pub(crate) fn used_by(&self, feed: FeedId) -> u64 {
        self.usage(feed).promised
    }

    pub(crate) fn promise(&mut self, record: &Record, bytes: u64) {
        let usage = self.usage(record.id);
        self.accounts.charge(record.id, Some(record), usage.promised + bytes);
        // A client is told each time that its quota is reached anew.
        for quota in
            record.payers.iter().flat_map(|payers| &payers.clients).filter_map(|share| share.limits.quota)
        {
            self.reported.remove(&(Some(feed_of(record)), quota));
        }
        self.set_usage(
            record.id,
            Usage { promised: usage.promised + bytes, pool: self.pool(record), ..usage },
        );
    }

    /// Brings the usage of `feed` up to date after a commit. `record` is `None` if the feed is gone. Room that is
    /// promised to entries still on their way stays promised.
    pub(crate) fn note_stored(&mut self, feed: FeedId, record: Option<&Record>) {
        // A file that is whole, or no longer fetched under a quota, gives back the room that was set aside for it.
        let needs_room = |record: &Record| {
            record.followed && record.first_missing().is_some() && self.room(record).is_some()
        };
        if !record.is_some_and(needs_room) {
            self.has_gained_room |= self.begun_files.remove(&feed).is_some();
        }
        self.paused_files.remove(&feed);
        let is_tail = |record: &Record| record.keeps_tail() && record.budget() != Budget::Directory;
        if self.quotas.store.is_some() && record.is_some_and(is_tail) {
            self.tails.insert(feed);
        } else {
            self.tails.remove(&feed);
        }
        let old = self.usage(feed);
        // What is our own counts only against the store's quota.
        let counted = record.filter(|record| !is_own(record) || self.quotas.store.is_some());
        let stored = counted.map_or(0, |record| {
            let has_charge = record.is_file() && !record.is_cleared_file();
            charge(record.log.bytes, record.held_count()) + if has_charge { FILE_CHARGE } else { 0 }
        });
        let freed = old.stored.saturating_sub(stored);
        let pool = record.and_then(|record| self.pool(record));
        let promised = stored.max(old.promised - freed);
        self.has_gained_room |= self.accounts.charge(feed, counted, promised);
        self.set_usage(feed, Usage { stored, promised, pool });
    }

    /// Gives back the room that was promised to `feed` and not used. Call it once the feed has no writes pending.
    pub(crate) fn release_unused(&mut self, feed: FeedId) {
        let usage = self.usage(feed);
        self.has_gained_room |= self.accounts.recharge(feed, usage.stored);
        self.set_usage(feed, Usage { promised: usage.stored, ..usage });
        self.has_gained_room |= self.yielding_to_file.take_if(|record| *record == feed).is_some();
    }

    /// Whether a shared quota has gained room since this was last asked.
    pub(crate) fn take_room_gained(&mut self) -> bool {
        std::mem::take(&mut self.has_gained_room)
    }

    fn limit(&self, record: &Record) -> Option<u64> {
        match record.budget() {
            Budget::Directory => Some(MAX_ROSTER_SIZE as u64),
            Budget::Feed | Budget::Identity(_) => record.quota.or(self.quotas.feed),
        }
    }

    /// The pool whose quota `record` shares: its identity, or else the feed of a file. `None` if it has no such
    /// quota.
    fn pool(&self, record: &Record) -> Option<FeedId> {
        if is_own(record) || self.limit(record).is_none() {
            return None;
        }
        match identity_of(record) {
            None if record.is_file() => Some(feed_of(record)),
            identity => identity,
        }
    }

    fn used_by_pool(&self, identity: FeedId) -> u64 {
        self.pools.get(&identity).copied().unwrap_or(0)
    }

    fn usage(&self, feed: FeedId) -> Usage {
        self.feeds.get(&feed).copied().unwrap_or_default()
    }

    /// Replaces the usage of `feed`, keeps the totals of the store and the pools in step, and notes whether other
    /// feeds have gained room by it.
    fn set_usage(&mut self, feed: FeedId, new: Usage) {
        let old = if new.promised > 0 { self.feeds.insert(feed, new) } else { self.feeds.remove(&feed) };
        let old = old.unwrap_or_default();
        self.total = self.total - old.promised + new.promised;
        if let Some(pool) = old.pool {
            self.pools.insert(pool, self.used_by_pool(pool) - old.promised);
        }
        if let Some(pool) = new.pool {
            *self.pools.entry(pool).or_default() += new.promised;
        }
        if let Some(pool) = old.pool.filter(|&pool| self.used_by_pool(pool) == 0) {
            self.pools.remove(&pool);
        }
        let is_shared = self.quotas.store.is_some() || old.pool.is_some() || self.pools.contains_key(&feed);
        let has_freed_shared_room = is_shared && new.promised < old.promised;
        let has_left_pool = old.pool.is_some() && old.pool != new.pool;
        self.has_gained_room |= has_freed_shared_room || has_left_pool;
    }
}

/// How much of a quota of `limit` bytes the record may use.
fn usable(record: &Record, limit: u64) -> u64 {
    if record.is_file() { limit - limit / ENTRIES_ONLY_SHARE } else { limit }
}

fn is_own(record: &Record) -> bool {
    record.is_own() || record.is_draft() || record.attachment().is_some_and(|attachment| attachment.is_own)
}

/// The feed itself, or that of a file.
fn feed_of(record: &Record) -> FeedId {
    record.attachment().map_or(record.id, |attachment| attachment.feed)
}

fn identity_of(record: &Record) -> Option<FeedId> {
    if let Budget::Identity(identity) = record.budget() { Some(identity) } else { None }
}
