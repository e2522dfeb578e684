//! Applying many changes to many feeds, all or nothing.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use tine_feed::{AuthorKey, FeedId};

use crate::{
    Change, Commit, FeedRecord, Following, Mode, Op, Owning, Reader, Refusal, StoreError,
    edit::{Edit, Failure, require},
    tables::{self, NEXT_NUMBER_KEY, Tables, Writable},
};

pub(crate) struct Transaction<'a, 't> {
    committed: &'a Reader,
    tables: Tables<Writable<'t>>,
    /// The feeds touched so far; `None` once purged.
    records: BTreeMap<FeedId, Option<FeedRecord>>,
    new_names: HashMap<String, FeedId>,
    /// The keys of the feeds whose appends are not signed yet.
    unsigned: BTreeMap<FeedId, Arc<AuthorKey>>,
}

impl<'a, 't> Transaction<'a, 't> {
    pub(crate) fn new(committed: &'a Reader, tables: Tables<Writable<'t>>) -> Self {
        Self {
            committed,
            tables,
            records: BTreeMap::new(),
            new_names: HashMap::new(),
            unsigned: BTreeMap::new(),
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

        let mut updates = Vec::new();
        for (id, record) in self.records {
            match &record {
                _ if record.as_ref() == self.committed.record(id).as_deref() => continue,
                Some(record) => tables::put(&mut self.tables.feeds, &id.0, &record.encode())?,
                None => drop(self.tables.feeds.remove(&id.0[..])?),
            }
            updates.push((id, record.map(Arc::new)));
        }
        Ok(Commit { outcomes, updates })
    }

    fn apply(&mut self, change: Change) -> Result<u64, Failure> {
        let (id, op) = match change {
            Change::Feed(id, op) => (id, op),
            Change::Note(name, value) => {
                tables::put(&mut self.tables.meta, &tables::note_key(name), &value)?;
                return Ok(0);
            }
        };
        self.records.entry(id).or_insert_with(|| self.committed.record(id).as_deref().cloned());
        if !matches!(op, Op::Append { .. }) {
            self.sign(id);
        }
        if let Op::Own(Owning { name, .. }) | Op::Follow(Following { name, .. }) = &op {
            self.admit(id, name.as_deref())?;
        }
        let record = self.records.get_mut(&id).and_then(Option::as_mut).ok_or(Refusal::UnknownFeed)?;
        let mut edit = Edit { tables: &mut self.tables, record };

        match op {
            Op::Own(Owning { name, read_key, recovery }) => {
                edit.record.read_key = read_key;
                edit.set_mode(Mode::Full)?;
                edit.record.quorum = None;
                edit.record.name = name.or(edit.record.name.take());
                (edit.record.followed, edit.record.writable) = (true, true);
                recovery.into_iter().try_for_each(|recovery| edit.recover(recovery))?;
            }
            Op::Follow(Following { name, mode, quorum, quota, read_key }) => {
                let suits_an_author =
                    mode.is_none_or(|mode| mode == Mode::Full) && !matches!(quorum, Some(Some(_)));
                require(!edit.record.writable || suits_an_author, Refusal::OwnFeed)?;
                read_key.into_iter().try_for_each(|key| edit.take_read_key(key))?;
                edit.record.quorum = quorum.unwrap_or(edit.record.quorum.take());
                edit.record.quota = quota.unwrap_or(edit.record.quota);
                mode.into_iter().try_for_each(|mode| edit.set_mode(mode))?;
                edit.record.name = name.or(edit.record.name.take());
                edit.record.followed = true;
            }
            Op::Unfollow { purge } => {
                require(!edit.record.writable, Refusal::OwnFeed)?;
                edit.record.followed = false;
                if purge {
                    edit.purge()?;
                    if !edit.record.has_cosigned {
                        self.records.insert(id, None);
                        return Ok(0);
                    }
                }
            }
            Op::Append { key, batch } => {
                edit.append(&key, batch)?;
                self.unsigned.insert(id, key);
            }
            Op::Extend(extension) => {
                require(edit.record.quorum.is_none(), Refusal::NoQuorum)?;
                edit.extend(&extension)?;
            }
            Op::Endorse(endorsement) => edit.endorse(&endorsement)?,
            Op::Cosignature { cosignature, is_own, evict } => {
                edit.keep_cosignature(*cosignature, is_own, evict)?
            }
            Op::Fill(entries) => edit.fill(&entries)?,
            Op::Position(outline) => edit.add_position(&outline)?,
            Op::Fork { proof, source, found_at } => edit.take_fork(proof, source, found_at)?,
            Op::ForkEntry(entry) => edit.take_fork_entry(&entry)?,
            Op::Recover(recovery) => edit.recover(recovery)?,
            Op::Unlock { force } => {
                let longest_seen = edit.record.recovery.as_ref().map_or(0, |recovery| recovery.longest_seen);
                require(edit.record.writable, Refusal::NotWritable)?;
                require(force || edit.record.length() >= longest_seen, Refusal::Recovering)?;
                edit.record.recovery = None;
            }
            Op::Holders(holders) => edit.record.holders = holders,
            Op::Clear(range) => edit.clear(range)?,
            Op::Discard(range) => edit.discard(range)?,
        }
        Ok(edit.record.outline.length())
    }

    fn sign(&mut self, feed: FeedId) {
        if let Some(key) = self.unsigned.remove(&feed)
            && let Some(Some(record)) = self.records.get_mut(&feed)
        {
            record.head = key.sign(&record.outline.pool());
        }
    }

    /// Reserves `name` for the feed, and gives the feed a record if it has none.
    fn admit(&mut self, id: FeedId, name: Option<&str>) -> Result<(), Failure> {
        if let Some(name) = name {
            let owner = self.new_names.get(name).copied().or_else(|| self.committed.named(name));
            if let Some(other) = owner.filter(|&owner| owner != id) {
                return Err(Refusal::NameTaken(name.into(), other).into());
            }
            self.new_names.insert(name.into(), id);
        }
        if let Some(slot @ None) = self.records.get_mut(&id) {
            // Never reused, so the rows of a feed whose record was damaged cannot pass for another's.
            let number = tables::get_number(&self.tables.meta, NEXT_NUMBER_KEY)?
                .filter(|&number| number < u32::MAX)
                .ok_or_else(|| StoreError::Damaged("the feed counter is unreadable".into()))?;
            tables::put(&mut self.tables.meta, NEXT_NUMBER_KEY, &(number + 1).to_be_bytes())?;
            *slot = Some(FeedRecord::new(id, number));
        }
        Ok(())
    }
}
