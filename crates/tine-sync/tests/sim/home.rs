//! A node's files, and all that can happen to them: a stop, a kill, a backup, a restore, a loss.

use std::sync::{Arc, Mutex};

use rand::RngExt;
use redb::{BackendError, StorageBackend};
use tine_feed::{FeedId, NodeKey};
use tine_store::{AuthorOp, Change, OwnFeedSettings, RecoveryCause, Store};
use tine_sync::{Replicator, Start};

use crate::world::World;

const SEAL_NOTE: &str = "seal";

/// The bytes of a store's database and journal. The default is a store that is gone.
#[derive(Clone, Default)]
pub struct Backup([Vec<u8>; 2]);

impl Backup {
    fn disks(self) -> [Disk; 2] {
        self.0.map(|bytes| Disk(Arc::new(Mutex::new(bytes))))
    }

    pub fn without_journal(&self) -> Self {
        Self([self.0[0].clone(), Vec::new()])
    }
}

#[derive(Clone, Debug, Default)]
struct Disk(Arc<Mutex<Vec<u8>>>);

/// The seal is modelled at its weakest: it is renewed only at a start and at a clean stop.
#[derive(Default)]
pub struct Home {
    disks: [Disk; 2],
    /// The feeds whose key files it has.
    keys: Vec<FeedId>,
    seal: u64,
    /// The highest tally that its store has had.
    pub tally: u64,
}

impl Home {
    pub fn open(&self) -> Store {
        let disks = self.disks.clone();
        Store::with_backends(move || Ok(disks.clone())).unwrap()
    }

    pub fn backup(&self) -> Backup {
        Backup(self.disks.each_ref().map(|disk| disk.0.lock().unwrap().clone()))
    }

    fn next_seal(&mut self) -> Change {
        self.seal += 1;
        Change::Note(SEAL_NOTE, self.seal.to_be_bytes().into())
    }
}

impl World {
    /// Gives `node` the key of a feed. It recovers if there is a `cause`.
    pub fn own(&mut self, node: usize, feed: FeedId, cause: Option<RecoveryCause>) {
        self.nodes[node].home.keys.push(feed);
        self.change(
            node,
            feed,
            AuthorOp::Own(OwnFeedSettings { recovery: cause.map(Into::into), ..Default::default() }),
        );
    }

    /// Kills the node and starts it again.
    pub fn restart(&mut self, node: usize) {
        self.kill(node);
        self.start(node, false);
    }

    /// Loses all that was not committed. [`start`](Self::start) must come next.
    pub fn kill(&mut self, node: usize) {
        self.isolate(node);
        self.nodes[node].life += 1;
        self.nodes[node].committing = None;
        let this = &mut self.nodes[node];
        let committed: Vec<_> = this.store.reader().records(..).collect();
        // Copies, since the old store writes once more as it is dropped.
        this.home.disks = this.home.backup().disks();
        this.store = this.home.open();
        assert!(this.store.reader().records(..).eq(committed), "a kill loses no commit: node {node}");
        self.promises.note_kill(node, self.now);
    }

    /// Ends the node cleanly. [`start`](Self::start) must come next.
    pub fn stop(&mut self, node: usize) {
        self.finish_commit(node);
        let mut changes = self.nodes[node].committing.take().unwrap_or_default();
        changes.extend(self.nodes[node].replicator.parting_changes());
        changes.push(self.nodes[node].home.next_seal());
        self.store(node, changes);
        self.kill(node);
    }

    /// Writes `backup` over the store of a node that is not running.
    pub fn restore(&mut self, node: usize, backup: &Backup) {
        self.trace(node, || "is restored".into());
        let old: Vec<_> = self.nodes[node].store.reader().records(..).collect();
        self.nodes[node].home.disks = backup.clone().disks();
        self.nodes[node].store = self.nodes[node].home.open();
        self.promises.note_restore(node, &self.nodes, &old);
    }

    /// Starts a node as the real one does, with a new id if its key file was removed.
    pub fn start(&mut self, node: usize, is_new_node: bool) {
        let this = &mut self.nodes[node];
        if is_new_node {
            this.key = NodeKey::from_seed(self.dice.random());
            this.config.cosigner = this.config.cosigner.as_ref().map(|_| this.key.clone());
        }
        let store = this.store.reader().clone();
        let is_sealed = store.note(SEAL_NOTE).unwrap() == Some(this.home.seal.to_be_bytes().into());
        let is_current = is_sealed && !this.store.has_lost_commits() && store.tally() >= this.home.tally;
        let mut changes = Start { node: this.key.id(), is_new_node, is_current }.changes(&store).unwrap();
        for &feed in this.home.keys.iter().filter(|&&feed| store.record(feed).is_none_or(|it| !it.is_own())) {
            let recovery = Some(RecoveryCause::Restored.into());
            changes
                .push(Change::new(feed, AuthorOp::Own(OwnFeedSettings { recovery, ..Default::default() })));
        }
        changes.push(this.home.next_seal());
        self.store(node, changes);

        let this = &mut self.nodes[node];
        this.config.seed = this.config.seed.wrapping_add(1);
        this.replicator = Replicator::new(this.config.clone(), store, self.now);
        this.seen.clear();
        self.promises.note_start(node, &self.nodes, is_current, self.now);
        self.drain(node);
    }
}

impl StorageBackend for Disk {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.lock().unwrap().len() as u64)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        out.copy_from_slice(&self.0.lock().unwrap()[offset as usize..][..out.len()]);
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        // `Vec::resize` goes a byte at a time in a debug build.
        let (mut bytes, mut resized) = (self.0.lock().unwrap(), vec![0; len as usize]);
        let kept = bytes.len().min(resized.len());
        resized[..kept].copy_from_slice(&bytes[..kept]);
        *bytes = resized;
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.0.lock().unwrap()[offset as usize..][..data.len()].copy_from_slice(data);
        Ok(())
    }
}
