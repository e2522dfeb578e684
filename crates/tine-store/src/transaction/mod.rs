//! Applying many changes to many feeds, all or nothing.
//!
//! After the last change, a transaction *settles*: it updates all that is derived from the records that have changed.

mod answers;
mod appending;
mod entries;
mod files;
mod granting;
mod leaving;
mod ops;
mod owners;
mod pins;
mod posting;
mod rosters;
mod shares;

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
    time::Duration,
};

use tine_feed::{AuthorKey, FeedId};

use crate::{
    Change, Commit, KnownFile, Reader, Record, RecordKind, Refusal, StoreError, Update,
    edit::{Edit, Failure},
    post_cache::PostCaches,
    records,
    tables::{self, Tables},
};

pub(crate) struct Transaction<'a> {
    committed: &'a Reader,
    tables: &'a mut Tables,
    post_caches: &'a mut PostCaches,
    /// The time at which entries count as stored, if the store has been told it.
    now: Option<Duration>,
    /// The feeds touched so far; `None` once purged.
    records: BTreeMap<FeedId, Option<Record>>,
    /// The touched feeds as they were before this transaction.
    before: HashMap<FeedId, Arc<Record>>,
    new_names: HashMap<String, FeedId>,
    /// The keys of the feeds whose appends are not signed yet.
    unsigned: BTreeMap<FeedId, Arc<AuthorKey>>,
    /// The identities to settle even if their root and roster are as they were.
    unsettled: BTreeSet<FeedId>,
    /// The second records whose pin has gone, each with its identity. They are released last, since a new pin may need
    /// the same record.
    replaced_branches: Vec<(FeedId, FeedId)>,
    /// The files that have got a record in this transaction.
    new_files: BTreeSet<KnownFile>,
    /// The ids of the committed records that were looked at or looked for, and of those whose files were listed.
    consulted: RefCell<BTreeSet<FeedId>>,
}

impl<'a> Transaction<'a> {
    pub(crate) fn new(
        committed: &'a Reader,
        tables: &'a mut Tables,
        post_caches: &'a mut PostCaches,
        now: Option<Duration>,
    ) -> Self {
        Self {
            committed,
            tables,
            post_caches,
            now,
            records: BTreeMap::new(),
            before: HashMap::new(),
            new_names: HashMap::new(),
            unsigned: BTreeMap::new(),
            unsettled: BTreeSet::new(),
            replaced_branches: Vec::new(),
            new_files: BTreeSet::new(),
            consulted: RefCell::default(),
        }
    }

    /// Applies `changes`, signs the appends, settles, and writes the changed records to the tables. A refused change is
    /// left out, and any other failure ends the transaction. Also returns the ids of the records on which the outcome
    /// depends.
    pub(crate) fn run(mut self, changes: Vec<Change>) -> Result<(Commit, BTreeSet<FeedId>), StoreError> {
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
        self.want_what_counts_again();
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
        Ok((Commit { outcomes, updates }, self.consulted.into_inner()))
    }

    /// Gives the length that the record has after the change.
    fn apply(&mut self, change: Change) -> Result<u64, Failure> {
        match change {
            Change::Record(id, op) => {
                self.apply_op(id, op)?;
                Ok(self.peek(id, |record| record.log.outline.length()))
            }
            Change::Note(name, value) => {
                tables::put(&mut self.tables.meta, &tables::note_key(name), value);
                Ok(0)
            }
            Change::PeerNote(list, peer, value) => {
                let key = tables::peer_note_key(list, &peer.0);
                match value {
                    Some(value) => tables::put(&mut self.tables.meta, &key, value),
                    None => self.tables.meta.remove(&key),
                }
                Ok(0)
            }
            Change::All(changes) => self.apply_all(changes),
        }
    }

    /// Applies all of `changes`. If one is refused, the transaction goes back to where it was before the first.
    fn apply_all(&mut self, changes: Vec<Change>) -> Result<u64, Failure> {
        let saved_data =
            (self.tables.clone(), self.records.clone(), self.new_names.clone(), self.new_files.clone());
        let saved_pending_work =
            (self.unsigned.clone(), self.unsettled.clone(), self.replaced_branches.clone());
        let mut length = 0;
        for change in changes {
            let feed = if let Change::Record(feed, _) = change { Some(feed) } else { None };
            length = match self.apply(change) {
                Err(Failure::Refused(refusal)) => {
                    (*self.tables, self.records, self.new_names, self.new_files) = saved_data;
                    (self.unsigned, self.unsettled, self.replaced_branches) = saved_pending_work;
                    // An undone append to a group may have changed these caches. They are rebuilt when needed.
                    *self.post_caches = PostCaches::default();
                    let refusal = match feed {
                        Some(feed) => Refusal::Part(feed, Box::new(refusal)),
                        None => refusal,
                    };
                    return Err(refusal.into());
                }
                outcome => outcome?,
            };
        }
        Ok(length)
    }

    /// Signs the feed's head, if it has appends that are not signed yet.
    fn sign(&mut self, feed: FeedId) {
        if let Some(key) = self.unsigned.remove(&feed)
            && let Some(Some(record)) = self.records.get_mut(&feed)
        {
            record.log.head = key.sign(&record.log.outline.pool());
        }
    }

    /// The transaction's own copy of a record, which is made on first use.
    fn load(&mut self, id: FeedId) -> Option<&mut Record> {
        let copy = self.records.entry(id).or_insert_with(|| {
            self.consulted.get_mut().insert(id);
            let committed = self.committed.record(id)?;
            self.before.insert(id, committed.clone());
            Some(Record::clone(&committed))
        });
        copy.as_mut()
    }

    fn edit(&mut self, id: FeedId) -> Option<Edit<'_>> {
        self.load(id)?;
        Some(Edit { tables: self.tables, record: self.records.get_mut(&id)?.as_mut()?, now: self.now })
    }

    fn existing(&mut self, id: FeedId) -> Result<Edit<'_>, Refusal> {
        self.edit(id).ok_or(Refusal::UnknownFeed)
    }

    /// Looks at a record as it is now, without copying it. Gives the default if there is no such record.
    fn peek<T: Default>(&self, id: FeedId, look: impl FnOnce(&Record) -> T) -> T {
        match self.records.get(&id) {
            Some(copy) => copy.as_ref().map(look),
            None => self.consult(id).record(id).as_deref().map(look),
        }
        .unwrap_or_default()
    }

    /// The committed state, for a question about the record `id`.
    fn consult(&self, id: FeedId) -> &Reader {
        self.consulted.borrow_mut().insert(id);
        self.committed
    }

    /// Gives `id` an empty record that is not followed. Any record that it had must have been purged.
    fn create(&mut self, id: FeedId, kind: RecordKind) -> Result<&mut Record, StoreError> {
        let record = Record::new(id, tables::take_feed_number(&mut self.tables.meta)?, kind);
        Ok(self.records.entry(id).or_default().insert(record))
    }

    /// Raises the tally, so that a store which is restored to before this commit is noticed.
    fn raise_tally(&mut self, id: FeedId) -> Result<(), Refusal> {
        let tally = self.committed.tally() + 1;
        self.existing(id)?.record.feed_mut()?.tally = tally;
        Ok(())
    }
}
