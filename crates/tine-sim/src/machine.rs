//! One device: its home, its disk, its clock, and the node that runs on it.

use std::{
    cell::{Cell, RefCell},
    io,
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex, MutexGuard,
        atomic::{AtomicI64, Ordering::Relaxed},
    },
    time::Duration,
};

use tine::{
    Address, Error, Node,
    simulation::{self, Disk, WallClock},
};
use tokio::time::Instant;
use tracing::Instrument;

/// When each story begins, in seconds since the Unix epoch.
const START_TIME: i64 = 1_800_000_000;

/// So small that nearly every commit of fetched entries is part of a merge.
const SMALL_MERGE_SIZE: usize = 12 << 10;

/// The number of the one server, which relays gossip, serves the DHT, cosigns and may mirror. The other machines are
/// people's devices. "The hub" in this crate is always this machine, never the hub inside a node.
pub const HUB: usize = 0;

pub struct Machine {
    pub number: usize,
    pub home: RefCell<PathBuf>,
    pub is_light: bool,
    /// Whether the node joins the hub's network.
    pub bootstraps: bool,
    /// Whether its store merges after every few commits, as a real one does only under load.
    pub merges_often: bool,
    /// How many of the story's actions are under way on this machine.
    pub calls: Cell<usize>,
    node: RefCell<Option<Node>>,
    disk: Arc<DiskState>,
    /// How many seconds its clock is ahead.
    clock_offset: Arc<AtomicI64>,
    created_at: Instant,
}

struct DiskState {
    /// While the disk is full: the home on it, and how many bytes that took when the disk filled up.
    full: Mutex<Option<(PathBuf, u64)>>,
    /// How many more writes it takes before the process dies.
    writes_left: AtomicI64,
}

/// How much of the disk a file or a directory takes.
fn size_of(path: &Path) -> u64 {
    match path.read_dir() {
        Ok(entries) => entries.flatten().map(|entry| size_of(&entry.path())).sum(),
        Err(_) => path.metadata().map_or(0, |file| tine_os::file::size_on_disk(&file)),
    }
}

impl DiskState {
    fn full(&self) -> MutexGuard<'_, Option<(PathBuf, u64)>> {
        self.full.lock().expect("no write panics")
    }

    fn permit_write(&self) -> io::Result<()> {
        if self.writes_left.fetch_sub(1, Relaxed) <= 0 {
            Err(io::Error::other("the process has been killed"))
        } else if self.full().as_ref().is_some_and(|(home, capacity)| size_of(home) >= *capacity) {
            Err(io::ErrorKind::StorageFull.into())
        } else {
            Ok(())
        }
    }
}

impl Machine {
    pub fn new(number: usize, folder: &Path, is_light: bool, bootstraps: bool) -> Self {
        Self {
            number,
            home: folder.join(number.to_string()).into(),
            is_light,
            bootstraps,
            merges_often: false,
            calls: Cell::new(0),
            node: RefCell::new(None),
            disk: Arc::new(DiskState { full: Mutex::default(), writes_left: i64::MAX.into() }),
            clock_offset: Arc::default(),
            created_at: Instant::now(),
        }
    }

    /// The machine's node, while it is running.
    pub fn node(&self) -> Option<Node> {
        self.node.borrow().clone()
    }

    /// A machine's TCP address and its QUIC address. No socket is ever opened for them.
    pub fn addresses(number: usize) -> [Address; 2] {
        let port = 4000 + number;
        [format!("/ip4/127.0.0.1/tcp/{port}"), format!("/ip4/127.0.0.1/udp/{port}/quic-v1")]
            .map(|address| address.parse().expect("an address"))
    }

    /// Starts the node on the simulated disk and clock, unless it is running.
    pub async fn start(&self) -> Result<(), Error> {
        if self.node().is_some() {
            return Ok(());
        }
        self.disk.writes_left.store(i64::MAX, Relaxed);
        let (disk, offset, created_at) = (self.disk.clone(), self.clock_offset.clone(), self.created_at);
        let now =
            move || Duration::from_secs((START_TIME + offset.load(Relaxed)) as u64) + created_at.elapsed();
        let mut disk = Disk::with_faults(move || disk.permit_write());
        if self.merges_often {
            disk = disk.merging_after(SMALL_MERGE_SIZE);
        }
        let machine = simulation::Machine { number: self.number, disk, clock: WallClock::simulated(now) };
        let [tcp, quic] = Self::addresses(self.number);
        let is_hub = self.number == HUB;
        let mut builder =
            Node::builder(self.home.borrow().clone()).simulated(machine).listen(tcp).listen(quic);
        if self.bootstraps {
            builder = builder.bootstrap(Self::addresses(HUB)[0].clone());
        }
        let starting = builder.light(self.is_light).relay_gossip(is_hub).cosign(is_hub).start();
        let node = starting.instrument(tracing::error_span!("node", machine = self.number)).await?;
        self.node.replace(Some(node));
        Ok(())
    }

    pub async fn stop(&self) {
        if let Some(node) = self.node.take() {
            node.shutdown().await;
        }
    }

    /// The process dies within its next few writes, perhaps in the middle of a commit.
    pub async fn kill(&self, after_writes: u64) {
        self.disk.writes_left.store(after_writes as i64, Relaxed);
        self.stop().await;
    }

    /// A full disk takes writes only while the home is smaller than it is now.
    pub fn set_disk_full(&self, is_full: bool) {
        let home = self.home.borrow();
        *self.disk.full() = is_full.then(|| (home.clone(), size_of(&home)));
    }

    pub fn is_disk_full(&self) -> bool {
        self.disk.full().is_some()
    }

    pub fn shift_clock(&self, seconds: i64) {
        self.clock_offset.fetch_add(seconds, Relaxed);
    }
}
