//! Applying many changes to many feeds, all or nothing.

mod answers;
mod appending;
mod files;
mod granting;
mod holding;
mod leaving;
mod owners;
mod pins;
mod posting;
mod rosters;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
    time::Duration,
};

use tine_feed::{AuthorKey, FeedId};

use crate::{
    Change, Commit, Copies, FeedRecord, Following, Holder, KnownFile, Op, Owning, Reader, Refusal,
    StoreError, Update, Wish,
    edit::{Edit, Failure, require},
    pens::Pens,
    records,
    tables::{self, Tables},
};

pub(crate) struct Transaction<'a> {
    committed: &'a Reader,
    tables: &'a mut Tables,
    pens: &'a mut Pens,
    /// The feeds touched so far; `None` once purged.
    records: BTreeMap<FeedId, Option<FeedRecord>>,
    /// Those feeds as they were committed.
    before: HashMap<FeedId, Arc<FeedRecord>>,
    new_names: HashMap<String, FeedId>,
    /// The keys of the feeds whose appends are not signed yet.
    unsigned: BTreeMap<FeedId, Arc<AuthorKey>>,
    /// The identities to settle even if their root and roster are as they were.
    unsettled: BTreeSet<FeedId>,
    /// The second records whose pin has gone, each with its identity. The next pin may need the same one.
    replaced_branches: Vec<(FeedId, FeedId)>,
    /// The files that have got a record in this transaction.
    new_files: BTreeSet<KnownFile>,
}

impl<'a> Transaction<'a> {
    pub(crate) fn new(committed: &'a Reader, tables: &'a mut Tables, pens: &'a mut Pens) -> Self {
        Self {
            committed,
            tables,
            pens,
            records: BTreeMap::new(),
            before: HashMap::new(),
            new_names: HashMap::new(),
            unsigned: BTreeMap::new(),
            unsettled: BTreeSet::new(),
            replaced_branches: Vec::new(),
            new_files: BTreeSet::new(),
        }
    }

    pub(crate) fn run(mut self, changes: Vec<Change>) -> Result<Commit, StoreError> {
        let mut outcomes = Vec::with_capacity(changes.len());
        for change in changes {
            outcomes.push(match self.apply(change) {
                Ok(length) => Ok(length),
                Err(Failure::Refused(refusal)) => Err(refusal),
                Err(Failure::Store(error)) => return Err(error),
            });
        }
        while let Some(&feed) = self.unsigned.keys().next() {
            self.sign(feed);
        }
        self.settle_identities()?;
        self.settle_pins()?;
        self.settle_answers()?;
        self.settle_files();

        let mut updates = Vec::new();
        for (feed, mut new) in self.records {
            let old = self.before.remove(&feed);
            match &mut new {
                new if new.as_ref() == old.as_deref() => continue,
                Some(new) => records::write(self.tables, old.as_deref(), new),
                None => self.tables.feeds.remove(&feed.0),
            }
            updates.push(Update { feed, old, new: new.map(Arc::new) });
        }
        self.pens.note(&updates);
        Ok(Commit { outcomes, updates })
    }

    fn apply(&mut self, change: Change) -> Result<u64, Failure> {
        let must_be_remembered = change.must_be_remembered();
        let (id, op) = match change {
            Change::Feed(id, op) => (id, op),
            Change::Note(name, value) => {
                tables::put(&mut self.tables.meta, &tables::note_key(name), value);
                return Ok(0);
            }
            Change::All(changes) => return self.apply_all(changes),
        };
        self.load(id);
        let op = match op {
            Op::Append { key, batch, terms } => return self.append(id, key, batch, terms),
            other => other,
        };
        self.sign(id);
        match &op {
            Op::Own(Owning { name, .. }) | Op::Follow(Following { name, .. }) => {
                self.admit(id, name.as_deref())?
            }
            Op::Rename(Some(name)) => self.reserve(id, name)?,
            Op::Fill(entries) => return self.fill(id, entries),
            Op::Displace { entries, old } => return self.displace(id, entries, old.clone()),
            Op::Evict(range) => return self.evict(id, range.clone()),
            Op::Clear(range) => return self.clear(id, range.clone()),
            Op::Unfollow { purge } => return self.unfollow(id, *purge),
            Op::Delete => return self.delete(id),
            Op::OpenBranch(identity) => return self.open_branch(id, *identity),
            Op::SearchForFiles => return self.search_for_files(id),
            Op::AddChunks { feed, chunks } => return self.add_chunks(id, *feed, chunks),
            Op::OpenFiles(entries) => return self.open_files(id, entries.clone()),
            Op::ClearFile => return self.clear_file(id),
            _ => {}
        }
        let record = self.records.get_mut(&id).and_then(Option::as_mut).ok_or(Refusal::UnknownFeed)?;
        let longest_seen = |record: &FeedRecord| record.recovery.as_ref().map(|it| it.longest_seen);
        let seen_before = longest_seen(record);
        let mut edit = Edit { tables: self.tables, record };

        match op {
            Op::Own(Owning { name, read_key, group, recovery }) => {
                require(edit.record.identity.is_none(), Refusal::PartOf(id))?;
                (edit.record.group, edit.record.writable) = (group, true);
                edit.record.read_key = read_key.or(edit.record.read_key.take());
                edit.record.name = name.or(edit.record.name.take());
                let Wish { quota, all_files, .. } = edit.record.own_wish().unwrap_or_default();
                edit.set_own_wish(Some(Wish { followed: true, quota, all_files, ..Wish::default() }))?;
                if let Some(recovery) = recovery {
                    edit.recover(recovery)?;
                }
            }
            Op::Follow(following) => {
                edit.follow(following)?;
                self.unsettled.extend(edit.record.identity.is_some().then_some(id));
            }
            Op::Append { .. } | Op::Unfollow { .. } | Op::Delete | Op::OpenBranch(_) => {}
            Op::AddChunks { .. } | Op::OpenFiles(_) | Op::SearchForFiles | Op::ClearFile => {}
            Op::Fill(_) | Op::Displace { .. } | Op::Evict(_) | Op::Clear(_) => {}
            Op::Identify => edit.identify(true)?,
            Op::Rename(name) => edit.record.name = name,
            Op::ShareKey => {
                require(edit.record.writable, Refusal::NotWritable)?;
                edit.record.copies = Copies::KeyShared;
            }
            Op::LinkPeers(peers) => edit.add_link_peers(peers),
            Op::Extend(extension) => {
                require(edit.record.quorum.is_none(), Refusal::NoQuorum)?;
                edit.extend(&extension)?;
            }
            Op::Endorse(endorsement) => edit.endorse(&endorsement)?,
            Op::Cosignature { cosignature, is_own, evict } => {
                edit.keep_cosignature(*cosignature, is_own, evict)?
            }
            Op::Labels(outline) => edit.add_labels(&outline)?,
            Op::KeepUnlinked(head) => edit.keep_unlinked(*head)?,
            Op::DropUnlinked(head) => edit.record.unlinked.retain(|it| it.head.checkpoint() != head),
            Op::Fork { proof, source, found_at } => edit.take_fork(proof, source, as_stored(found_at))?,
            Op::ForkEntry(entry) => edit.take_fork_entry(&entry),
            Op::Recover(recovery) => edit.recover(recovery)?,
            Op::Recovering(step) => {
                if let Some(recovery) = &mut edit.record.recovery {
                    recovery.take(step);
                }
            }
            Op::Unlock { force } => edit.unlock(force)?,
            Op::Holders(holders) => {
                let stored = |holder: Holder| Holder { heard_at: as_stored(holder.heard_at), ..holder };
                edit.record.holders = holders.into_iter().map(stored).collect();
            }
            Op::Discard(range) => edit.discard(range)?,
        }
        if must_be_remembered || longest_seen(edit.record) > seen_before {
            edit.record.tally = self.committed.tally() + 1;
        }
        Ok(edit.record.outline.length())
    }

    /// Goes back to where the transaction was, if any of `changes` is refused.
    fn apply_all(&mut self, changes: Vec<Change>) -> Result<u64, Failure> {
        let rows =
            (self.tables.clone(), self.records.clone(), self.new_names.clone(), self.new_files.clone());
        let duties = (self.unsigned.clone(), self.unsettled.clone(), self.replaced_branches.clone());
        let mut length = 0;
        for change in changes {
            let feed = if let Change::Feed(feed, _) = change { Some(feed) } else { None };
            length = match self.apply(change) {
                Err(Failure::Refused(refusal)) => {
                    (*self.tables, self.records, self.new_names, self.new_files) = rows;
                    (self.unsigned, self.unsettled, self.replaced_branches) = duties;
                    *self.pens = Pens::default();
                    return Err(feed
                        .map_or(refusal.clone(), |feed| Refusal::Part(feed, refusal.into()))
                        .into());
                }
                outcome => outcome?,
            };
        }
        Ok(length)
    }

    fn sign(&mut self, feed: FeedId) {
        if let Some(key) = self.unsigned.remove(&feed)
            && let Some(Some(record)) = self.records.get_mut(&feed)
        {
            record.head = key.sign(&record.outline.pool());
        }
    }

    /// The record of a feed as it is now. From here on, the transaction has a copy to change.
    fn load(&mut self, id: FeedId) -> Option<&mut FeedRecord> {
        let copy = self.records.entry(id).or_insert_with(|| {
            let committed = self.committed.record(id)?;
            self.before.insert(id, committed.clone());
            Some(FeedRecord::clone(&committed))
        });
        copy.as_mut()
    }

    fn edit(&mut self, id: FeedId) -> Option<Edit<'_>> {
        self.load(id)?;
        Some(Edit { tables: self.tables, record: self.records.get_mut(&id)?.as_mut()? })
    }

    fn reserve(&mut self, id: FeedId, name: &str) -> Result<(), Refusal> {
        let owner = self.new_names.get(name).copied().or_else(|| self.committed.named(name));
        if let Some(other) = owner.filter(|&owner| owner != id) {
            return Err(Refusal::NameTaken(name.into(), other));
        }
        self.new_names.insert(name.into(), id);
        Ok(())
    }

    /// Reserves `name` for the feed, and gives the feed a record if it has none.
    fn admit(&mut self, id: FeedId, name: Option<&str>) -> Result<(), Failure> {
        if let Some(name) = name {
            self.reserve(id, name)?;
        }
        if let Some(slot @ None) = self.records.get_mut(&id) {
            *slot = Some(FeedRecord::new(id, tables::take_feed_number(&mut self.tables.meta)?));
        }
        Ok(())
    }
}

/// In whole milliseconds, so that a record is the same after it has been read back.
fn as_stored(time: Duration) -> Duration {
    Duration::from_millis(time.as_millis() as u64)
}
