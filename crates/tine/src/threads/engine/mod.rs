//! The thread that drives the state machine: it verifies what peers send, and reads what they ask for.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use futures::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use tine_feed::FeedId;
use tine_net::{Arrival, EngineEnds, FromEngine, SessionHandle};
use tine_proto::{HostAnswer, JoinAnswer, Lane, Message, Request};
use tine_store::{Change, Reader};
use tine_sync::{Action, Config, DemandId, Input, Pause, QuestionId, Quota, Replicator, SessionId};
use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, sleep_until},
};
use tokio_util::sync::CancellationToken;

use super::{
    clock::Clock,
    messages::{Reply, Submission, ToBackground, ToEngine, ToWriter},
};
use crate::{Event, hub::Hub};

/// Small messages are written together, up to about this size.
const WRITE_SIZE: usize = 32 << 10;

pub(super) struct Engine {
    replicator: Replicator,
    store: Reader,
    clock: Clock,
    hub: Arc<Hub>,
    writer: mpsc::Sender<ToWriter>,
    network: EngineEnds,
    sessions: BTreeMap<SessionId, SessionHandle>,
    /// Each gives the withdrawal of one demand, once its reader has gone.
    withdrawals: FuturesUnordered<BoxFuture<'static, Input>>,
    demands_made: u64,
    background: ToBackground,
    /// The callers' own requests to peers, until they are answered.
    questions: BTreeMap<QuestionId, oneshot::Sender<Option<Box<tine_proto::Reply>>>>,
    questions_asked: u64,
    inbox: mpsc::Receiver<ToEngine>,
    waiting_polls: Vec<oneshot::Sender<u64>>,
    /// The network's newest note of each name, until the writer has room.
    unsaved_notes: BTreeMap<&'static str, Vec<u8>>,
}

/// Taking in.
impl Engine {
    pub(super) fn new(
        config: Config,
        store: Reader,
        hub: Arc<Hub>,
        writer: mpsc::Sender<ToWriter>,
        network: EngineEnds,
        background: ToBackground,
        inbox: mpsc::Receiver<ToEngine>,
    ) -> Self {
        let mut clock = Clock::new(hub.clock.clone());
        Self {
            replicator: Replicator::new(config, store.clone(), clock.now()),
            clock,
            hub,
            writer,
            network,
            sessions: BTreeMap::new(),
            withdrawals: FuturesUnordered::new(),
            demands_made: 0,
            background,
            store,
            questions: BTreeMap::new(),
            questions_asked: 0,
            inbox,
            waiting_polls: Vec::new(),
            unsaved_notes: BTreeMap::new(),
        }
    }

    /// Until the node stops, passes on what the state machine has decided, and then waits for its next input. At the
    /// end, it sends the writer the state machine's last changes.
    pub(super) async fn run(mut self, stopping: CancellationToken) {
        let mut messages = Vec::new();
        let mut timer = std::pin::pin!(sleep_until(Instant::now()));
        let mut stopped = std::pin::pin!(stopping.cancelled());
        loop {
            self.begin_waiting_polls();
            self.carry_out_actions();
            self.submit_changes();
            self.send_frames();
            let deadline = self.clock.instant_of(self.replicator.deadline());
            // A running timer is only ever set to an earlier time. If it fires too soon, that costs one tick.
            if timer.is_elapsed() || deadline + Duration::from_millis(1) < timer.deadline() {
                timer.as_mut().reset(deadline);
            }
            tokio::select! {
                () = &mut stopped => break,
                () = &mut timer => self.handle(Input::Tick),
                () = self.network.drained.notified() => {}
                Some(withdrawal) = self.withdrawals.next() => self.handle(withdrawal),
                // Take all waiting messages at once, or many callers' questions would delay the writer's news.
                1.. = self.inbox.recv_many(&mut messages, usize::MAX) => {
                    for message in messages.drain(..) {
                        self.on_message(message);
                    }
                }
                Some(arrival) = self.network.news.recv() => self.on_arrival(arrival),
                Some(arrival) = self.network.gossip.recv() => self.on_arrival(arrival),
                // Heads can bring entries with them, so they too wait for a writer that is far behind.
                Some(arrival) = self.network.control.recv(), if self.replicator.has_room() => self.on_control(arrival),
                Some(arrival) = self.network.bulk.recv(), if self.replicator.has_room() => self.on_bulk(arrival),
            }
        }
        // So that neither of the other threads waits for this one.
        drop((self.inbox, self.network));
        let changes = self.replicator.parting_changes();
        if !changes.is_empty() {
            _ = self.writer.send(ToWriter::Commit(Submission { changes, reply: Reply::Nobody })).await;
        }
    }

    fn handle(&mut self, input: Input) {
        self.replicator.handle(self.clock.now(), input);
    }

    fn close(&mut self, session: SessionId) {
        self.handle(Input::Closed(session));
        self.hub
            .sessions
            .send_if_modified(|sessions| sessions.extract_if(.., |_, open| *open == session).count() > 0);
    }

    fn on_control(&mut self, arrival: Arrival) {
        self.on_arrival(arrival);
        self.take_control_while(Replicator::has_room);
    }

    fn on_bulk(&mut self, arrival: Arrival) {
        // A bulk message may have overtaken the news that its session has opened.
        if matches!(&arrival, Arrival::Message(session, _) if !self.sessions.contains_key(session)) {
            self.take_control_while(|_| true);
        }
        self.on_arrival(arrival);
    }

    /// Handles one message from the application or the writer. Polls are only collected, so that one can serve many.
    fn on_message(&mut self, message: ToEngine) {
        match message {
            ToEngine::Input(input) => self.handle(input),
            ToEngine::Demand { feed, range, wanted } => {
                let id = DemandId(self.demands_made);
                self.demands_made += 1;
                // `wanted` resolves when the reader drops its end, and the demand is then withdrawn.
                self.withdrawals.push(wanted.map(move |_| Input::Withdraw(feed, id)).boxed());
                self.handle(Input::Demand(feed, id, range));
            }
            ToEngine::Report { feeds, answer } => {
                _ = answer.send(feeds.into_iter().map(|feed| self.replicator.report(feed)).collect());
            }
            ToEngine::Ask { peer, request, answer } => {
                let id = QuestionId(self.questions_asked);
                self.questions_asked += 1;
                self.questions.insert(id, answer);
                self.handle(Input::Ask(id, peer, request));
            }
            ToEngine::WatchReport(answer) => _ = answer.send(self.replicator.watch_report()),
            ToEngine::UsageOfClients(answer) => _ = answer.send(self.replicator.usage_of_clients()),
            ToEngine::Poll(answer) => self.waiting_polls.push(answer),
        }
    }

    /// Begins one poll for all callers that have asked for one, and gives them its number. The waiting control messages
    /// are handled first, so that a session which a caller has just made is polled too. If the writer is too far behind
    /// for that, the poll is put off.
    fn begin_waiting_polls(&mut self) {
        if !self.waiting_polls.is_empty() && self.take_control_while(Replicator::has_room) {
            let poll = self.replicator.poll_peers(self.clock.now());
            for answer in self.waiting_polls.drain(..) {
                _ = answer.send(poll);
            }
        }
    }

    /// Handles the control messages that are waiting now, for as long as `may_go_on` holds, and says whether it got
    /// through them. Taking all before answering any lets the answers share writes and commits.
    fn take_control_while(&mut self, may_go_on: fn(&Replicator) -> bool) -> bool {
        for _ in 0..self.network.control.len() {
            if !may_go_on(&self.replicator) {
                return false;
            }
            if let Ok(arrival) = self.network.control.try_recv() {
                self.on_arrival(arrival);
            }
        }
        true
    }

    fn take_inbox(&mut self) {
        for _ in 0..self.inbox.len() {
            if let Ok(message) = self.inbox.try_recv() {
                self.on_message(message);
            }
        }
    }

    /// Passes one thing from the network on to the state machine, or to the hub if it is news for the app.
    fn on_arrival(&mut self, arrival: Arrival) {
        match arrival {
            Arrival::Opened { session, peer, dialled, handle } => {
                // So that apps hear of the peer before they hear of anything that it says.
                while let Ok(news) = self.network.news.try_recv() {
                    self.on_arrival(news);
                }
                self.sessions.insert(session, handle);
                self.handle(Input::Opened { session, peer, dialled });
                self.hub.sessions.send_modify(|sessions| _ = sessions.insert(peer, session));
            }
            Arrival::Closed(session) => {
                self.sessions.remove(&session);
                self.close(session);
            }
            Arrival::Message(session, message) => {
                // A ping is a peer's poll. Its answer must cover every append that was acknowledged before it came, so
                // the writer's news is taken from the inbox first.
                if matches!(message, Message::Request(_, Request::Ping)) {
                    self.take_inbox();
                }
                self.handle(Input::Message(session, message));
            }
            Arrival::Receiving(session) => self.handle(Input::Receiving(session)),
            Arrival::Announcement { peer, announcement, id } => {
                let verdict = self.replicator.hear(self.clock.now(), peer, announcement);
                self.tell_network(FromEngine::Judge { peer, id, verdict });
            }
            Arrival::Connected(peer) => self.hub.emit(Event::Connected { peer }),
            Arrival::Disconnected { peer, session } => {
                // Whoever hears of it must find the peer gone from the feeds too.
                self.close(session);
                self.hub.emit(Event::Disconnected { peer });
            }
            Arrival::SurveyDue => self.tell_network(FromEngine::Survey(self.replicator.survey())),
            Arrival::PollDue => _ = self.replicator.poll_peers(self.clock.now()),
            Arrival::FoundForFeed(peer) => self.handle(Input::FoundForFeed(peer)),
            Arrival::Note(note) => _ = self.unsaved_notes.insert(note.name, note.bytes),
        }
    }
}

/// Passing on. None of this waits: what finds no room stays in the state machine, or is repeated later.
impl Engine {
    /// Passes each action that the state machine has decided on to whoever carries it out: a session, the network, the
    /// hub, the background task or a waiting caller.
    fn carry_out_actions(&mut self) {
        while let Some(action) = self.replicator.next_action() {
            match action {
                Action::Drop(session, offence) => {
                    if let Some(handle) = self.sessions.remove(&session) {
                        _ = handle.end.send(offence);
                    }
                }
                Action::Publish(announcement) => {
                    let round = self.clock.now().as_secs();
                    self.tell_network(FromEngine::Publish { announcement, round });
                }
                Action::Subscribe(shards) => _ = self.network.shards.send_replace(shards),
                Action::PeersChanged(feed) => self.hub.wake(feed),
                Action::Confirmed(feed, peer, entries) => {
                    self.hub.emit(Event::Confirmed { feed, peer, entries })
                }
                Action::Polled(poll) => _ = self.hub.polled.send_replace(poll),
                Action::Unanswered(peer) => self.tell_network(FromEngine::Unanswered(peer)),
                Action::Seek(feed) => self.tell_network(FromEngine::Seek(feed)),
                Action::JoinAsked(reply_to, join) => {
                    if self.background.joins.try_send((reply_to, join)).is_err() {
                        self.handle(Input::Answer(
                            reply_to,
                            Box::new(tine_proto::Reply::Joined(JoinAnswer::Busy)),
                        ));
                    }
                }
                Action::HostAsked(reply_to, peer, request) => {
                    if self.background.hosting.try_send((reply_to, peer, request)).is_err() {
                        let busy = tine_proto::Reply::Host(Box::new(HostAnswer::Busy.into()));
                        self.handle(Input::Answer(reply_to, Box::new(busy)));
                    }
                }
                Action::Answered(id, answer) => {
                    if let Some(asker) = self.questions.remove(&id) {
                        _ = asker.send(answer);
                    }
                }
                Action::QuotaReached(feed, pause) => self.report_quota(feed, pause),
                Action::CosigningEnded => self.hub.note_cosigning_ended(),
            }
        }
    }

    /// Tells the clients for whom a feed is kept that it is paused. Only a quota of the user's is logged, since a client
    /// could reach its own as often as it liked.
    fn report_quota(&self, feed: FeedId, pause: Pause) {
        if let Some(payers) = self.store.record(feed).and_then(|record| record.payers.clone()) {
            payers.clients.iter().for_each(|share| self.hub.to_nudge.add(share.client));
        }
        if !matches!(pause.quota, Quota::Client(_)) {
            tracing::warn!(%feed, "a feed is not fetched in full: {pause}");
        }
    }

    fn tell_network(&self, message: FromEngine) {
        _ = self.network.to_network.try_send(message);
    }

    /// Hands the writer the state machine's changes, and then the network's notes, as far as its queue has room.
    fn submit_changes(&mut self) {
        if let Ok(permit) = self.writer.try_reserve()
            && let Some(changes) = self.replicator.take_changes()
        {
            permit.send(ToWriter::Commit(Submission { changes, reply: Reply::Engine }));
        }
        if !self.unsaved_notes.is_empty()
            && let Ok(permit) = self.writer.try_reserve()
        {
            let notes = std::mem::take(&mut self.unsaved_notes);
            let changes = notes.into_iter().map(|(name, bytes)| Change::Note(name, bytes)).collect();
            permit.send(ToWriter::Commit(Submission { changes, reply: Reply::Nobody }));
        }
    }

    /// Fills each lane of each session with the messages that are due, for as long as the lane has room.
    fn send_frames(&mut self) {
        for lane in Lane::BOTH {
            for (&session, handle) in &self.sessions {
                // The network takes a large frame only from a peer that owes us a bulk reply, so it must know that
                // before the request goes out.
                handle.owes_bulk.store(self.replicator.is_owed_bulk(session), Ordering::Release);
                while let Ok(permit) = handle.lanes[lane as usize].try_reserve() {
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

#[cfg(test)]
mod tests;
