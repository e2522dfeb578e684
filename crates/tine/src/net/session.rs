//! Moving frames between one connection's streams and the engine.

use std::{
    convert::Infallible,
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, io::BufReader};
use libp2p::{Stream, gossipsub::MessageId};
use tine_feed::PeerId;
use tine_proto::{Announcement, Lane, Malformed, Message};
use tine_sync::{
    Offence, SessionId,
    limits::{REPLY_SIZE, SILENCE},
};
use tokio::{
    sync::{Notify, mpsc, oneshot},
    time::timeout,
};

use super::LargeFrames;
use crate::{engine::Command, hub::Hub};

/// A frame's buffer grows by this much as its bytes come, whatever size the peer claims.
/// Each step, in either direction, must be done before the peer counts as silent.
const STEP: usize = 128 << 10;
/// Frames above this size hold one large entry.
const LARGE_FRAME: usize = 2 * REPLY_SIZE + STEP;

/// What the network gives the engine.
pub(crate) enum Arrival {
    Opened { session: SessionId, peer: PeerId, dialled: bool, outlet: Outlet },
    Closed(SessionId),
    Message(SessionId, Message),
    Receiving(SessionId),
    Announcement { peer: PeerId, announcement: Announcement, id: MessageId },
}

/// The engine's end of a session.
pub(crate) struct Outlet {
    pub(crate) lanes: [mpsc::Sender<Vec<u8>>; 2],
    pub(crate) end: oneshot::Sender<Offence>,
    /// Whether the peer has been asked for something that comes on the bulk lane.
    pub(crate) owes_bulk: Arc<AtomicBool>,
}

/// The engine's inboxes.
#[derive(Clone)]
pub(crate) struct ToEngine {
    pub(crate) lanes: [mpsc::Sender<Arrival>; 2],
    pub(crate) gossip: mpsc::Sender<Arrival>,
    pub(crate) drained: Arc<Notify>,
    pub(crate) large_frames: Arc<LargeFrames>,
    pub(crate) commands: mpsc::Sender<Command>,
    pub(crate) hub: Arc<Hub>,
}

/// Why a session ended: with an offence, or just so.
struct End(Option<Offence>);

impl From<io::Error> for End {
    fn from(_: io::Error) -> Self {
        Self(None)
    }
}

impl From<Malformed> for End {
    fn from(malformed: Malformed) -> Self {
        Self(Some(malformed.into()))
    }
}

async fn in_time(step: impl Future<Output = io::Result<()>>) -> Result<(), End> {
    Ok(timeout(SILENCE, step).await.map_err(|_| End(Some(Offence::Silent)))??)
}

pub(crate) struct Session {
    pub(crate) id: SessionId,
    pub(crate) peer: PeerId,
    pub(crate) dialled: bool,
    pub(crate) engine: ToEngine,
}

impl Session {
    /// Runs until either stream or the engine ends it.
    pub(crate) async fn run(self, streams: [Stream; 2]) -> Option<Offence> {
        let [(control_in, control_out), (bulk_in, bulk_out)] = streams.map(AsyncReadExt::split);
        let [(control, control_queue), (bulk, bulk_queue)] = [4, 1].map(mpsc::channel);
        let (end, ended) = oneshot::channel();
        let owes_bulk = Arc::new(AtomicBool::new(false));
        let outlet = Outlet { lanes: [control, bulk], end, owes_bulk: owes_bulk.clone() };
        let opened = Arrival::Opened { session: self.id, peer: self.peer, dialled: self.dialled, outlet };
        self.deliver(Lane::Control, opened).await.ok()?;

        let End(offence) = tokio::select! {
            biased;
            offence = ended => End(offence.ok()),
            Err(end) = self.write(control_out, control_queue) => end,
            Err(end) = self.read(Lane::Control, control_in, &owes_bulk) => end,
            Err(end) = self.write(bulk_out, bulk_queue) => end,
            Err(end) = self.read(Lane::Bulk, bulk_in, &owes_bulk) => end,
        };
        _ = self.deliver(Lane::Control, Arrival::Closed(self.id)).await;
        offence
    }

    async fn deliver(&self, lane: Lane, arrival: Arrival) -> Result<(), End> {
        self.engine.lanes[lane as usize].send(arrival).await.map_err(|_| End(None))
    }

    async fn read(
        &self,
        lane: Lane,
        stream: impl AsyncRead + Unpin,
        owes_bulk: &AtomicBool,
    ) -> Result<Infallible, End> {
        let mut stream = BufReader::new(stream);
        loop {
            let mut size = [0; 4];
            stream.read_exact(&mut size[..1]).await?;
            in_time(stream.read_exact(&mut size[1..])).await?;
            let size = u32::from_be_bytes(size);
            let reading = self.read_frame(&mut stream, size as usize);
            let (frame, _share) = match size as usize {
                size if size > lane.max_frame() => return Err(Malformed("frame: too large").into()),
                ..=LARGE_FRAME => (reading.await?, None),
                _ if !owes_bulk.load(Ordering::Acquire) => return Err(End(Some(Offence::Unasked))),
                _ => match self.engine.large_frames.admit(size, reading).await {
                    Some((frame, share)) => (frame?, Some(share)),
                    None => return Err(End(Some(Offence::Silent))),
                },
            };
            self.engine.hub.counters.receive(4 + frame.len());
            if let Some(message) = Message::decode(lane, frame.into())? {
                self.deliver(lane, Arrival::Message(self.id, message)).await?;
            }
        }
    }

    async fn read_frame(&self, mut stream: impl AsyncRead + Unpin, size: usize) -> Result<Vec<u8>, End> {
        let mut frame = Vec::new();
        while frame.len() < size {
            let start = frame.len();
            if start > 0 {
                frame.reserve_exact((size - start).min(8 * start));
                _ = self.engine.lanes[Lane::Control as usize].try_send(Arrival::Receiving(self.id));
            }
            frame.resize(size.min(start + STEP), 0);
            in_time(stream.read_exact(&mut frame[start..])).await?;
        }
        Ok(frame)
    }

    async fn write(
        &self,
        mut stream: impl AsyncWrite + Unpin,
        mut queue: mpsc::Receiver<Vec<u8>>,
    ) -> Result<Infallible, End> {
        while let Some(frames) = queue.recv().await {
            if queue.len() + 1 >= queue.max_capacity() {
                self.engine.drained.notify_one();
            }
            for step in frames.chunks(STEP) {
                in_time(stream.write_all(step)).await?;
            }
            in_time(stream.flush()).await?;
            self.engine.hub.counters.send(frames.len());
        }
        // The engine has let go, and `run` is about to learn why.
        std::future::pending().await
    }
}
