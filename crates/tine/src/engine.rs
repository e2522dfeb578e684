//! The thread that drives the state machine: it verifies what peers send, and reads what they ask for.

use std::{
    collections::BTreeMap,
    ops::Range,
    sync::{Arc, atomic::Ordering},
    time::{Duration, SystemTime},
};

use futures::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use tine_feed::FeedId;
use tine_proto::{Lane, Shards};
use tine_sync::{Action, DemandId, Input, Replicator, SessionId, Time};
use tokio::{
    sync::{Notify, mpsc, oneshot, watch},
    time::{Instant, sleep_until},
};
use tokio_util::sync::CancellationToken;

use crate::{
    hub::Hub,
    net::{Arrival, GossipOrder, Outlet},
    writer::{Reply, Submission},
};

/// Small messages are written together, up to about this size.
const WRITE_SIZE: usize = 32 << 10;

pub(crate) type Query = Box<dyn FnOnce(&mut Replicator, Time) + Send>;

/// From the writer or the application. One queue keeps a caller's query behind its own commit.
pub(crate) enum Command {
    Input(Input),
    Query(Query),
    /// Fetch these entries until the receiver's sender is dropped.
    Demand(FeedId, Range<u64>, oneshot::Receiver<()>),
}

/// Wall time that never runs backwards, and that catches up after the machine has slept.
pub(crate) struct Clock {
    instant: Instant,
    time: Time,
}

impl Clock {
    pub(crate) fn new() -> Self {
        Self { instant: Instant::now(), time: Time::ZERO }
    }

    pub(crate) fn now(&mut self) -> Time {
        let before = std::mem::replace(&mut self.instant, Instant::now());
        let elapsed = self.instant - before;
        self.time = (self.time + elapsed).max(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
        self.time
    }

    fn instant_of(&self, deadline: Option<Time>) -> Instant {
        let hour = Duration::from_secs(3600);
        self.instant + deadline.map_or(hour, |at| at.saturating_sub(self.time).min(hour))
    }
}

pub(crate) struct Inboxes {
    pub(crate) commands: mpsc::Receiver<Command>,
    pub(crate) control: mpsc::Receiver<Arrival>,
    pub(crate) bulk: mpsc::Receiver<Arrival>,
    pub(crate) gossip: mpsc::Receiver<Arrival>,
    /// A lane that was full has room again.
    pub(crate) drained: Arc<Notify>,
}

pub(crate) struct Engine {
    pub(crate) replicator: Replicator,
    pub(crate) clock: Clock,
    pub(crate) hub: Arc<Hub>,
    pub(crate) writer: mpsc::Sender<Submission>,
    pub(crate) gossip: mpsc::Sender<GossipOrder>,
    pub(crate) shards: watch::Sender<Shards>,
    pub(crate) outlets: BTreeMap<SessionId, Outlet>,
}

impl Engine {
    pub(crate) async fn run(mut self, mut inboxes: Inboxes, stopping: CancellationToken) {
        let mut demands: FuturesUnordered<BoxFuture<Input>> = FuturesUnordered::new();
        let (mut demand_ids, mut commands) = ((0..).map(DemandId), Vec::new());
        let (timer, stopped) = (sleep_until(Instant::now()), stopping.cancelled());
        tokio::pin!(timer, stopped);
        loop {
            self.flush();
            let deadline = self.clock.instant_of(self.replicator.deadline());
            if timer.is_elapsed() || deadline + Duration::from_millis(1) < timer.deadline() {
                timer.as_mut().reset(deadline);
            }
            tokio::select! {
                () = &mut stopped => break,
                () = &mut timer => self.handle(Input::Tick),
                () = inboxes.drained.notified() => {}
                Some(withdrawal) = demands.next() => self.handle(withdrawal),
                // All that wait, or the writer's news would crawl behind a crowd of queries.
                1.. = inboxes.commands.recv_many(&mut commands, usize::MAX) => for command in commands.drain(..) {
                    match command {
                        Command::Input(input) => self.handle(input),
                        Command::Query(query) => query(&mut self.replicator, self.clock.now()),
                        Command::Demand(feed, range, held) => {
                            let Some(id) = demand_ids.next() else { continue };
                            demands.push(held.map(move |_| Input::Withdraw(feed, id)).boxed());
                            self.handle(Input::Demand(feed, id, range));
                        }
                    }
                },
                Some(arrival) = inboxes.control.recv() => {
                    self.receive(arrival);
                    self.receive_waiting(&mut inboxes.control);
                }
                Some(arrival) = inboxes.gossip.recv() => self.receive(arrival),
                Some(arrival) = inboxes.bulk.recv(), if self.replicator.has_room() => {
                    // It may have overtaken the news that its session has opened.
                    if matches!(&arrival, Arrival::Message(session, _) if !self.outlets.contains_key(session)) {
                        self.receive_waiting(&mut inboxes.control);
                    }
                    self.receive(arrival);
                }
            }
        }
        drop(inboxes);
        let changes = self.replicator.parting_changes();
        if !changes.is_empty() {
            _ = self.writer.send(Submission { changes, reply: Reply::Nobody }).await;
        }
    }

    fn handle(&mut self, input: Input) {
        self.replicator.handle(self.clock.now(), input);
    }

    /// Takes all that is waiting before answering any, so that answers share writes and commits.
    fn receive_waiting(&mut self, inbox: &mut mpsc::Receiver<Arrival>) {
        for _ in 0..inbox.len() {
            inbox.try_recv().into_iter().for_each(|arrival| self.receive(arrival));
        }
    }

    fn receive(&mut self, arrival: Arrival) {
        match arrival {
            Arrival::Opened { session, peer, dialled, outlet } => {
                self.outlets.insert(session, outlet);
                self.handle(Input::Opened { session, peer, dialled });
            }
            Arrival::Closed(session) => {
                self.outlets.remove(&session);
                self.handle(Input::Closed(session));
            }
            Arrival::Message(session, message) => self.handle(Input::Message(session, message)),
            Arrival::Receiving(session) => self.handle(Input::Receiving(session)),
            Arrival::Announcement { peer, announcement, id } => {
                let verdict = self.replicator.hear(self.clock.now(), peer, announcement);
                // Gossip is repeated, so what does not fit can be dropped.
                _ = self.gossip.try_send(GossipOrder::Judge { peer, id, verdict });
            }
        }
    }

    fn flush(&mut self) {
        while let Some(action) = self.replicator.next_action() {
            match action {
                Action::Drop(session, offence) => {
                    self.outlets.remove(&session).into_iter().for_each(|outlet| _ = outlet.end.send(offence));
                }
                Action::Publish(announcement) => {
                    _ = self
                        .gossip
                        .try_send(GossipOrder::Publish { announcement, round: self.clock.time.as_secs() });
                }
                Action::Subscribe(shards) => _ = self.shards.send_replace(shards),
                Action::PeersChanged(feed) => self.hub.wake(feed),
                Action::Confirmed(feed, peer, entries) => {
                    self.hub.emit(crate::Event::Confirmed { feed, peer, entries })
                }
                Action::Polled(poll) => _ = self.hub.polled.send_replace(poll),
            }
        }
        if let Ok(permit) = self.writer.try_reserve()
            && let Some(changes) = self.replicator.take_changes()
        {
            permit.send(Submission { changes, reply: Reply::Engine });
        }
        for lane in Lane::BOTH {
            for (&session, outlet) in &self.outlets {
                // Before the request can leave.
                outlet.owes_bulk.store(self.replicator.is_owed_bulk(session), Ordering::Release);
                while let Ok(permit) = outlet.lanes[lane as usize].try_reserve() {
                    let mut frames = Vec::new();
                    while frames.len() < WRITE_SIZE
                        && let Some(message) = self.replicator.next_message(session, lane)
                    {
                        message.write_frame(&mut frames);
                    }
                    if frames.is_empty() {
                        break;
                    }
                    permit.send(frames);
                }
            }
        }
    }
}
