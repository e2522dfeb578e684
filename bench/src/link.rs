//! A proxy on loopback that is a slow, long or broken network link, for TCP or QUIC.
//!
//! The tests use it too.
#![allow(dead_code, reason = "only the tests break links")]

use std::{
    collections::{HashMap, hash_map::Entry},
    io,
    net::SocketAddr,
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream, UdpSocket,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    sync::{mpsc, watch},
    time::{Instant, sleep_until},
};

/// A TCP sender is held back, and datagrams are dropped, once this much is queued: a round trip's worth,
/// but no less than either of these two minimums.
const MIN_QUEUE: Duration = Duration::from_millis(100);
const MIN_QUEUE_BYTES: usize = 32 * 1500;

#[derive(Clone, Copy)]
pub struct Profile {
    /// In each direction. Headers of IP, TCP and UDP are not counted.
    pub kbit_per_second: u64,
    pub round_trip: Duration,
}

impl Profile {
    pub fn bytes_per_second(self) -> f64 {
        self.kbit_per_second as f64 * 125.0
    }

    fn time_for(self, bytes: usize) -> Duration {
        Duration::from_secs_f64(bytes as f64 / self.bytes_per_second())
    }
}

/// A running proxy, which stops when this is dropped.
pub struct Link {
    /// Where to dial to reach the target through it.
    pub address: String,
    conditions: watch::Sender<Conditions>,
    up: Arc<Direction>,
    down: Arc<Direction>,
}

#[derive(Clone, Copy, Default)]
struct Conditions {
    is_silent: bool,
    cuts: u64,
}

/// One way of the link, which all its connections share.
struct Direction {
    profile: Profile,
    conditions: watch::Receiver<Conditions>,
    /// When all the queued bytes will have been sent.
    free_at: Mutex<Instant>,
    carried: AtomicU64,
}

/// Bytes on their way.
struct Parcel {
    due: Instant,
    bytes: Vec<u8>,
}

impl Link {
    /// `target` is a multiaddr on 127.0.0.1.
    pub fn new(target: &str, profile: Profile) -> io::Result<Self> {
        let mut parts: Vec<String> = target.split('/').map(String::from).collect();
        let port = parts.get(4).and_then(|port| port.parse().ok()).ok_or(io::ErrorKind::InvalidInput)?;
        let far = SocketAddr::from(([127, 0, 0, 1], port));
        let conditions = watch::Sender::new(Conditions::default());
        let [up, down] = [(); 2].map(|()| {
            let free_at = Mutex::new(Instant::now());
            Arc::new(Direction { profile, conditions: conditions.subscribe(), free_at, carried: 0.into() })
        });

        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let _inside = runtime.enter();
        let near = if target.contains("/udp/") {
            let socket = udp_socket()?;
            let near = socket.local_addr()?;
            runtime.spawn(forward_datagrams(socket, far, up.clone(), down.clone()));
            near
        } else {
            let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
            listener.set_nonblocking(true)?;
            let near = listener.local_addr()?;
            runtime.spawn(forward_connections(
                TcpListener::from_std(listener)?,
                far,
                up.clone(),
                down.clone(),
            ));
            near
        };
        let mut dropped = conditions.subscribe();
        std::thread::spawn(move || runtime.block_on(async { while dropped.changed().await.is_ok() {} }));
        parts[4] = near.port().to_string();
        Ok(Self { address: parts.join("/"), conditions, up, down })
    }

    /// While it is silent nothing passes, not even a close.
    pub fn set_silent(&self, is_silent: bool) {
        self.conditions.send_modify(|conditions| conditions.is_silent = is_silent);
    }

    /// Closes its TCP connections, and loses what was on its way.
    pub fn cut(&self) {
        self.conditions.send_modify(|conditions| conditions.cuts += 1);
    }

    /// How many bytes have gone to the target.
    pub fn uploaded(&self) -> u64 {
        self.up.carried.load(Relaxed)
    }

    /// How many bytes have come from the target.
    pub fn downloaded(&self) -> u64 {
        self.down.carried.load(Relaxed)
    }
}

impl Direction {
    /// Queues `bytes` behind all earlier ones, and works out when they arrive.
    fn send(&self, bytes: &[u8]) -> Parcel {
        let mut free_at = self.free_at.lock().unwrap_or_else(PoisonError::into_inner);
        *free_at = Instant::now().max(*free_at) + self.profile.time_for(bytes.len());
        Parcel { due: *free_at + self.profile.round_trip / 2, bytes: bytes.into() }
    }

    /// When its queue has room again.
    fn room_at(&self) -> Instant {
        let queue = self.profile.round_trip.max(MIN_QUEUE).max(self.profile.time_for(MIN_QUEUE_BYTES));
        let free_at = *self.free_at.lock().unwrap_or_else(PoisonError::into_inner);
        free_at.checked_sub(queue).unwrap_or_else(Instant::now)
    }

    async fn arrival(&self, parcel: Parcel) -> Vec<u8> {
        wait_until(parcel.due).await;
        self.wait_out_silence().await;
        self.carried.fetch_add(parcel.bytes.len() as u64, Relaxed);
        parcel.bytes
    }

    async fn wait_out_silence(&self) {
        if self.conditions.borrow().is_silent {
            _ = self.conditions.clone().wait_for(|conditions| !conditions.is_silent).await;
        }
    }
}

/// Sets no timer for a time that has passed, since a timer would round up to the next millisecond.
async fn wait_until(at: Instant) {
    if at > Instant::now() {
        sleep_until(at).await;
    }
}

async fn forward_connections(
    listener: TcpListener,
    far: SocketAddr,
    up: Arc<Direction>,
    down: Arc<Direction>,
) {
    while let Ok((near, _)) = listener.accept().await {
        tokio::spawn(forward_connection(near, far, up.clone(), down.clone()));
    }
}

async fn forward_connection(
    near: TcpStream,
    far: SocketAddr,
    up: Arc<Direction>,
    down: Arc<Direction>,
) -> io::Result<()> {
    up.wait_out_silence().await;
    let far = TcpStream::connect(far).await?;
    near.set_nodelay(true)?;
    far.set_nodelay(true)?;
    let ((near_in, near_out), (far_in, far_out)) = (near.into_split(), far.into_split());
    let mut conditions = up.conditions.clone();
    let cuts = conditions.borrow().cuts;
    tokio::select! {
        outcome = carry(near_in, far_out, &up) => outcome,
        outcome = carry(far_in, near_out, &down) => outcome,
        _ = conditions.wait_for(|conditions| conditions.cuts > cuts) => {
            for direction in [&up, &down] {
                *direction.free_at.lock().unwrap_or_else(PoisonError::into_inner) = Instant::now();
            }
            Ok(())
        }
    }
}

async fn carry(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, direction: &Direction) -> io::Result<()> {
    let (sender, mut on_the_way) = mpsc::unbounded_channel();
    let take = async move {
        let mut buffer = vec![0; (direction.profile.bytes_per_second() as usize / 100).clamp(1500, 64 << 10)];
        while let Ok(size @ 1..) = from.read(&mut buffer).await {
            _ = sender.send(direction.send(&buffer[..size]));
            wait_until(direction.room_at()).await;
            direction.wait_out_silence().await;
        }
        Ok(())
    };
    let deliver = async move {
        while let Some(parcel) = on_the_way.recv().await {
            to.write_all(&direction.arrival(parcel).await).await?;
        }
        direction.wait_out_silence().await;
        Ok(())
    };
    tokio::try_join!(take, deliver).map(drop)
}

/// With the usual buffer, the proxy itself would lose datagrams whenever it waits for a core.
fn udp_socket() -> io::Result<UdpSocket> {
    let socket = std::net::UdpSocket::bind("127.0.0.1:0")?;
    rustix::net::sockopt::set_socket_recv_buffer_size(&socket, 4 << 20)?;
    socket.set_nonblocking(true)?;
    UdpSocket::from_std(socket)
}

/// Each sender on the near side gets a socket of its own on the far side, as behind a NAT.
async fn forward_datagrams(
    near: UdpSocket,
    far: SocketAddr,
    up: Arc<Direction>,
    down: Arc<Direction>,
) -> io::Result<()> {
    let near = Arc::new(near);
    let mut senders = HashMap::new();
    let mut buffer = vec![0; 64 << 10];
    loop {
        let (size, sender) = near.recv_from(&mut buffer).await?;
        let datagrams = match senders.entry(sender) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => {
                let socket = Arc::new(udp_socket()?);
                tokio::spawn(answer(socket.clone(), Datagrams::new(near.clone(), sender, down.clone())));
                place.insert(Datagrams::new(socket, far, up.clone()))
            }
        };
        datagrams.offer(&buffer[..size]);
    }
}

async fn answer(from: Arc<UdpSocket>, to: Datagrams) {
    let mut buffer = vec![0; 64 << 10];
    while let Ok(size) = from.recv(&mut buffer).await {
        to.offer(&buffer[..size]);
    }
}

/// The datagrams on their way to one address.
struct Datagrams {
    direction: Arc<Direction>,
    on_the_way: mpsc::UnboundedSender<Parcel>,
}

impl Datagrams {
    fn new(socket: Arc<UdpSocket>, to: SocketAddr, direction: Arc<Direction>) -> Self {
        let (on_the_way, mut parcels) = mpsc::unbounded_channel();
        let way = direction.clone();
        tokio::spawn(async move {
            while let Some(parcel) = parcels.recv().await {
                _ = socket.send_to(&way.arrival(parcel).await, to).await;
            }
        });
        Self { direction, on_the_way }
    }

    fn offer(&self, datagram: &[u8]) {
        if !self.direction.conditions.borrow().is_silent && self.direction.room_at() <= Instant::now() {
            _ = self.on_the_way.send(self.direction.send(datagram));
        }
    }
}
