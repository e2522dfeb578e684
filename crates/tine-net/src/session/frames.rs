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
use crate::{Arrival, SessionHandle, messages::ToEngine, shared_instant::SharedInstant, stack::Duplex};

/// A frame's buffer grows by this much as its bytes come, whatever size the peer claims.
const BUFFER_STEP: usize = 128 << 10;
/// A frame's buffer starts with room for this much, which fits the usual reply of entries. Growing it later would leave
/// holes in the heap.
const FIRST_CAPACITY: usize = 320 << 10;
/// Frames above this size hold one large entry.
const LARGE_FRAME: usize = 2 * REPLY_SIZE + BUFFER_STEP;
/// Less than this much of a frame is no sign of life, so that a peer cannot stay by sending single bytes.
const SIGN_OF_LIFE: usize = 1 << 10;
/// While bytes keep coming, the engine is told so this often.
const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// While bytes keep coming, the peer is sent an empty frame, a *heartbeat*, if it has been sent nothing else
/// for this long. The peer's own requests and pings may be queued behind what it is sending, and so go
/// unanswered.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(5);

/// The end of a session, with the offence of the peer if there was one.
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
    /// When the peer last gave a sign of life, on either lane.
    pub(super) last_heard: SharedInstant,
    pub(super) last_sent: SharedInstant,
}

/// One lane's incoming stream.
struct Incoming<'a, S> {
    session: &'a Session,
    lane: Lane,
    stream: BufReader<S>,
    /// The outgoing queue of the control lane, for sending heartbeats.
    control_queue: mpsc::Sender<Vec<u8>>,
    /// How many bytes have come since the last sign of life.
    uncounted: usize,
    reported_at: Instant,
}

impl Session {
    /// Hands the engine its end of the session, and then reads and writes both lanes until a stream or the engine
    /// ends the session. Returns the peer's offence, if that was the cause.
    pub(super) async fn run(self, streams: [Box<dyn Duplex>; 2]) -> Option<Offence> {
        let [(control_in, control_out), (bulk_in, bulk_out)] = streams.map(AsyncReadExt::split);
        let (control, control_queue) = mpsc::channel(4);
        let (bulk, bulk_queue) = mpsc::channel(1);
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

    /// Writes the frames that the engine queues for one lane. Returns only if the stream fails or the peer goes
    /// silent.
    async fn write(
        &self,
        mut stream: impl AsyncWrite + Unpin,
        mut queue: mpsc::Receiver<Vec<u8>>,
    ) -> Result<Infallible, End> {
        while let Some(frames) = queue.recv().await {
            // The queue was full until now, so the engine may be waiting for room.
            if queue.len() + 1 >= queue.max_capacity() {
                self.engine.drained.notify_one();
            }
            for step in frames.chunks(BUFFER_STEP) {
                self.unless_silent(Instant::now(), stream.write_all(step)).await?;
            }
            self.unless_silent(Instant::now(), stream.flush()).await?;
            self.last_sent.set_to_now();
            self.engine.traffic.note_sent(frames.len());
        }
        // The engine has dropped its handle. `run` learns the reason from `ended`, so this must not return
        // first.
        std::future::pending().await
    }

    /// Waits for `work` however long it takes, unless the peer gives no sign of life for `SILENCE`, counted from
    /// `since` or from its last sign of life, whichever is later.
    async fn unless_silent<T>(
        &self,
        since: Instant,
        work: impl Future<Output = io::Result<T>>,
    ) -> Result<T, End> {
        let silent_at = || since.max(self.last_heard.get()) + SILENCE;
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
    /// Reads one lane's frames, each a 4-byte size and a body, and hands their messages to the engine, until the
    /// session ends. A large frame is accepted only while `owes_bulk` says that we have asked the peer for entries.
    /// It waits for room in the memory that all sessions share, and counts as silence if it comes so slowly that it
    /// holds up others.
    async fn read(mut self, owes_bulk: &AtomicBool) -> Result<Infallible, End> {
        let (session, lane) = (self.session, self.lane);
        loop {
            let mut size = [0; 4];
            // A lane may be idle for any time between frames, so the first byte has no time limit.
            self.stream.read_exact(&mut size[..1]).await?;
            self.fill(&mut size[1..]).await?;
            let size = u32::from_be_bytes(size);
            let reading = self.read_frame(size as usize);
            let (frame, _permit) = match size as usize {
                size if size > lane.max_frame() => return Err(Malformed("frame: too large").into()),
                ..=LARGE_FRAME => (reading.await?, None),
                _ if !owes_bulk.load(Ordering::Acquire) => return Err(End(Some(Offence::Unasked))),
                _ => match session.large_frames.admit(size, reading).await {
                    Some((frame, permit)) => (frame?, Some(permit)),
                    None => return Err(End(Some(Offence::Silent))),
                },
            };
            session.last_heard.set_to_now();
            session.engine.traffic.note_received(4 + frame.len());
            match Message::decode(lane, frame.into())? {
                Some(message) => session.deliver(lane, Arrival::Message(session.id, message)).await?,
                // A heartbeat, or a message of a later release.
                None => self.report_life(),
            }
        }
    }

    /// Reads the `size` bytes of a frame. The buffer grows with the bytes that have come, so a peer cannot take
    /// much memory just by claiming a size.
    async fn read_frame(&mut self, size: usize) -> Result<Vec<u8>, End> {
        let mut frame = Vec::with_capacity(size.min(FIRST_CAPACITY));
        while frame.len() < size {
            let start = frame.len();
            // Reserves up to eight times what has come, so that a large frame is copied only a few times.
            if start + BUFFER_STEP > frame.capacity() {
                frame.reserve_exact((size - start).min(8 * start));
            }
            frame.resize(size.min(start + BUFFER_STEP), 0);
            self.fill(&mut frame[start..]).await?;
        }
        Ok(frame)
    }

    /// Fills `buffer` from the stream. Fails if the stream ends or the peer goes silent. Each `SIGN_OF_LIFE` bytes
    /// count as hearing from the peer. The engine is told of that, and the peer gets a heartbeat if one is due, so
    /// that neither side gives up during a long frame.
    async fn fill(&mut self, buffer: &mut [u8]) -> Result<(), End> {
        let began = Instant::now();
        let mut filled = 0;
        while filled < buffer.len() {
            let bytes_read =
                self.session.unless_silent(began, self.stream.read(&mut buffer[filled..])).await?;
            if bytes_read == 0 {
                return Err(End(None));
            }
            filled += bytes_read;
            self.uncounted += bytes_read;
            if self.uncounted >= SIGN_OF_LIFE {
                self.uncounted = 0;
                self.session.last_heard.set_to_now();
                self.report_life();
                self.send_heartbeat_if_due();
            }
        }
        Ok(())
    }

    /// Tells the engine that bytes are coming from the peer, at most once in each `REPORT_INTERVAL`.
    fn report_life(&mut self) {
        if self.reported_at.elapsed() >= REPORT_INTERVAL {
            self.reported_at = Instant::now();
            _ = self.session.engine.lanes[Lane::Control as usize]
                .try_send(Arrival::Receiving(self.session.id));
        }
    }

    fn send_heartbeat_if_due(&self) {
        if self.session.last_sent.get().elapsed() >= HEARTBEAT_INTERVAL {
            self.session.last_sent.set_to_now();
            _ = self.control_queue.try_send(0_u32.to_be_bytes().into());
        }
    }
}
