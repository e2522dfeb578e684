//! Moving frames between one connection's streams and the engine.

use std::{
    convert::Infallible,
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, io::BufReader};
use tine_feed::PeerId;
use tine_proto::{Lane, Malformed, Message};
use tine_sync::{
    Offence, SessionId,
    limits::{REPLY_SIZE, SILENCE},
};
use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, timeout_at},
};

use super::large_frames::LargeFrames;
use crate::{Arrival, SessionHandle, messages::ToEngine, pulse::Pulse, stack::Duplex};

/// A frame's buffer grows by this much as its bytes come, whatever size the peer claims.
const STEP: usize = 128 << 10;
/// Frames above this size hold one large entry.
const LARGE_FRAME: usize = 2 * REPLY_SIZE + STEP;
/// Less than this much of a frame is no sign of life, so that a peer cannot stay by sending single bytes.
const SIGN_OF_LIFE: usize = 1 << 10;
/// While bytes keep coming, the engine is told so this often.
const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// And the peer is sent an empty frame, a *heartbeat*, if it has been sent nothing else for this long.
/// Its own requests and pings may be queued behind what it is sending, and so go unanswered.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(5);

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

pub(super) struct Session {
    pub(super) id: SessionId,
    pub(super) peer: PeerId,
    pub(super) dialled: bool,
    pub(super) engine: ToEngine,
    pub(super) large_frames: Arc<LargeFrames>,
    /// Beats with each sign of life from the peer, on either lane.
    pub(super) heard: Pulse,
    pub(super) spoke: Pulse,
}

/// One lane's incoming stream.
struct Incoming<'a, S> {
    session: &'a Session,
    lane: Lane,
    stream: BufReader<S>,
    /// For heartbeats.
    control_queue: mpsc::Sender<Vec<u8>>,
    /// How many bytes have come since the last sign of life.
    uncounted: usize,
    reported_at: Instant,
}

impl Session {
    /// Runs until either stream or the engine ends it.
    pub(super) async fn run(self, streams: [Box<dyn Duplex>; 2]) -> Option<Offence> {
        let [(control_in, control_out), (bulk_in, bulk_out)] = streams.map(AsyncReadExt::split);
        let [(control, control_queue), (bulk, bulk_queue)] = [4, 1].map(mpsc::channel);
        let incoming = |lane, stream| Incoming {
            session: &self,
            lane,
            stream: BufReader::new(stream),
            control_queue: control.clone(),
            uncounted: 0,
            reported_at: Instant::now(),
        };
        let (control_in, bulk_in) = (incoming(Lane::Control, control_in), incoming(Lane::Bulk, bulk_in));
        let (end, ended) = oneshot::channel();
        let owes_bulk = Arc::new(AtomicBool::new(false));
        let handle = SessionHandle { lanes: [control, bulk], end, owes_bulk: owes_bulk.clone() };
        let opened = Arrival::Opened { session: self.id, peer: self.peer, dialled: self.dialled, handle };
        self.deliver(Lane::Control, opened).await.ok()?;

        let End(offence) = tokio::select! {
            biased;
            offence = ended => End(offence.ok()),
            Err(end) = self.write(control_out, control_queue) => end,
            Err(end) = control_in.read(&owes_bulk) => end,
            Err(end) = self.write(bulk_out, bulk_queue) => end,
            Err(end) = bulk_in.read(&owes_bulk) => end,
        };
        _ = self.deliver(Lane::Control, Arrival::Closed(self.id)).await;
        offence
    }

    async fn deliver(&self, lane: Lane, arrival: Arrival) -> Result<(), End> {
        self.engine.lanes[lane as usize].send(arrival).await.map_err(|_| End(None))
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
                self.unless_silent(Instant::now(), stream.write_all(step)).await?;
            }
            self.unless_silent(Instant::now(), stream.flush()).await?;
            self.spoke.beat();
            self.engine.traffic.note_sent(frames.len());
        }
        // The engine has let go, and `run` is about to learn why.
        std::future::pending().await
    }

    /// Waits for `work` however long it takes, unless the peer gives no sign of life for long after `since`.
    async fn unless_silent<T>(
        &self,
        since: Instant,
        work: impl Future<Output = io::Result<T>>,
    ) -> Result<T, End> {
        let silent_at = || since.max(self.heard.last()) + SILENCE;
        let mut work = std::pin::pin!(work);
        loop {
            match timeout_at(silent_at(), &mut work).await {
                Ok(outcome) => return Ok(outcome?),
                Err(_) if silent_at() <= Instant::now() => return Err(End(Some(Offence::Silent))),
                Err(_) => {}
            }
        }
    }
}

impl<S: AsyncRead + Unpin> Incoming<'_, S> {
    async fn read(mut self, owes_bulk: &AtomicBool) -> Result<Infallible, End> {
        let (session, lane) = (self.session, self.lane);
        loop {
            let mut size = [0; 4];
            self.stream.read_exact(&mut size[..1]).await?;
            self.fill(&mut size[1..]).await?;
            let size = u32::from_be_bytes(size);
            let reading = self.read_frame(size as usize);
            let (frame, _share) = match size as usize {
                size if size > lane.max_frame() => return Err(Malformed("frame: too large").into()),
                ..=LARGE_FRAME => (reading.await?, None),
                _ if !owes_bulk.load(Ordering::Acquire) => return Err(End(Some(Offence::Unasked))),
                _ => match session.large_frames.admit(size, reading).await {
                    Some((frame, share)) => (frame?, Some(share)),
                    None => return Err(End(Some(Offence::Silent))),
                },
            };
            session.heard.beat();
            session.engine.traffic.note_received(4 + frame.len());
            match Message::decode(lane, frame.into())? {
                Some(message) => session.deliver(lane, Arrival::Message(session.id, message)).await?,
                None => self.report_life(),
            }
        }
    }

    async fn read_frame(&mut self, size: usize) -> Result<Vec<u8>, End> {
        let mut frame = Vec::new();
        while frame.len() < size {
            let start = frame.len();
            if start > 0 {
                frame.reserve_exact((size - start).min(8 * start));
            }
            frame.resize(size.min(start + STEP), 0);
            self.fill(&mut frame[start..]).await?;
        }
        Ok(frame)
    }

    async fn fill(&mut self, buffer: &mut [u8]) -> Result<(), End> {
        let (began, mut filled) = (Instant::now(), 0);
        while filled < buffer.len() {
            let count = self.session.unless_silent(began, self.stream.read(&mut buffer[filled..])).await?;
            if count == 0 {
                return Err(End(None));
            }
            filled += count;
            self.uncounted += count;
            if self.uncounted >= SIGN_OF_LIFE {
                self.uncounted = 0;
                self.session.heard.beat();
                self.report_life();
                self.send_heartbeat_if_due();
            }
        }
        Ok(())
    }

    fn report_life(&mut self) {
        if self.reported_at.elapsed() >= REPORT_INTERVAL {
            self.reported_at = Instant::now();
            _ = self.session.engine.lanes[Lane::Control as usize]
                .try_send(Arrival::Receiving(self.session.id));
        }
    }

    fn send_heartbeat_if_due(&self) {
        if self.session.spoke.last().elapsed() >= HEARTBEAT_INTERVAL {
            self.session.spoke.beat();
            _ = self.control_queue.try_send(0_u32.to_be_bytes().into());
        }
    }
}
