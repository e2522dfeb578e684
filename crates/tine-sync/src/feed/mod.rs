//! One followed feed: where we stand, where each peer stands, and what to do about the difference.
//!
//! Inputs only record facts. [`Feed::advance`] then looks at all of them and acts, so no order of
//! events can leave work undone.

mod announce;
mod cosign;
mod fetch;
mod fork;
mod heads;
mod holders;
mod recovery;
mod remote;
mod rumours;
mod trickle;

use std::{collections::BTreeMap, ops::Range, sync::Arc};

use tine_feed::{
    FeedId, ForkProof, Head, PeerId,
    tree::{Checkpoint, Outline},
};
use tine_proto::{Have, Indices, Message, Reply, Request};
use tine_store::FeedRecord;

pub(crate) use self::fork::Search;
use self::{holders::Holders, remote::Remote, rumours::Voice};
use crate::{
    Action, DemandId, Offence, SessionId, Time,
    context::Context,
    session::{Outgoing, Purpose, Session},
    writes::Fate,
};

pub(crate) struct Feed {
    /// What is committed. Nothing else is ever announced.
    record: Arc<FeedRecord>,
    /// A head that is verified and on its way to disk.
    ahead: Option<Box<(Head, Outline)>>,
    /// The longest head that we have seen and could not take for want of a quorum.
    unendorsed: Option<Box<Head>>,
    /// The best fork proof, on disk or on its way there.
    fork: Option<ForkProof>,
    /// Boxed, since a map with one value has room for eleven.
    remotes: BTreeMap<SessionId, Box<Remote>>,
    /// The last place that was given out in their queue.
    last_turn: u64,
    /// Entries that some peer is expected to send.
    requested: Indices,
    /// Entries that are verified and on their way to disk.
    arriving: Indices,
    demands: BTreeMap<DemandId, Range<u64>>,
    /// The mean size of the entries last received.
    entry_size: Option<u64>,
    /// Whether a witness is waiting for the positional certificate of its head.
    awaiting_position: bool,
    holders: Holders,
    /// For each witness, the length of a cosignature that is on its way to disk.
    cosigning: BTreeMap<PeerId, u64>,
    recovery: recovery::Progress,
    voice: Voice,
    /// The context's revision when what we announce last changed.
    revision: u64,
    alarm: Option<Time>,
}

impl Feed {
    pub(crate) fn new(cx: &mut Context, record: Arc<FeedRecord>) -> Self {
        let mut feed = Self {
            ahead: None,
            unendorsed: None,
            fork: record.fork.as_ref().map(|fork| fork.proof.clone()),
            remotes: BTreeMap::new(),
            last_turn: 0,
            requested: Indices::new(),
            arriving: Indices::new(),
            demands: BTreeMap::new(),
            entry_size: None,
            awaiting_position: false,
            cosigning: BTreeMap::new(),
            holders: Holders::new(&record),
            recovery: Default::default(),
            voice: Voice::new(cx, &record),
            revision: cx.revision,
            alarm: None,
            record,
        };
        feed.cosign(cx);
        feed.set_alarm(cx);
        feed
    }

    fn id(&self) -> FeedId {
        self.record.id
    }

    /// The newest head that we have accepted.
    fn head(&self) -> Option<Head> {
        self.ahead.as_ref().map(|ahead| ahead.0).or(self.record.head)
    }

    fn checkpoint(&self) -> Checkpoint {
        self.head().as_ref().map_or_else(Checkpoint::empty, Head::checkpoint)
    }

    fn length(&self) -> u64 {
        self.head().map_or(0, |head| head.length())
    }

    pub(crate) fn is_shared_with(&self, session: SessionId) -> bool {
        self.remotes.contains_key(&session)
    }

    pub(crate) fn is_settled(&self) -> bool {
        self.fork.is_some() == self.record.fork.is_some()
    }

    /// Does whatever the facts now call for.
    pub(crate) fn advance(&mut self, cx: &mut Context) {
        for session in self.remotes.keys().copied().collect::<Vec<_>>() {
            if let Err(offence) = self.check_head(cx, session).and_then(|()| self.inspect_fork(cx, session)) {
                cx.offenders.push((session, offence));
            }
        }
        self.seek_endorsement(cx);
        self.keep_cosignatures(cx);
        self.cosign(cx);
        self.fetch(cx);
        self.fetch_position(cx);
        self.recover(cx);
        self.report_confirmations(cx);
        self.set_alarm(cx);
    }

    /// The sessions that `is_able`, those that were asked longest ago first. Taking turns keeps a peer
    /// that answers in time, and with little or nothing, from holding up what another could give.
    fn queue(&self, cx: &Context, is_able: impl Fn(&Remote) -> bool) -> Vec<SessionId> {
        let mut able: Vec<SessionId> =
            self.remotes.iter().filter(|(_, it)| is_able(it)).map(|(&id, _)| id).collect();
        able.sort_by_cached_key(|id| {
            (self.remotes.get(id).map(|it| it.turn), cx.sessions.get(id).map(Session::expected))
        });
        able
    }

    /// Asks a session, which goes to the back of the queue.
    fn ask_in_turn(
        &mut self,
        cx: &mut Context,
        session: SessionId,
        request: Request,
        why: Purpose,
        cost: usize,
    ) {
        self.last_turn += 1;
        self.remotes.entry(session).and_modify(|remote| remote.turn = self.last_turn);
        cx.ask(session, self.id(), request, why, cost);
    }

    /// After a failure of the store, during which we may have declined to serve what we hold.
    pub(crate) fn resume(&mut self, cx: &mut Context) {
        for session in self.remotes.keys().copied().collect::<Vec<_>>() {
            self.announce_to(cx, session);
        }
        self.advance(cx);
    }

    pub(crate) fn wake(&mut self, cx: &mut Context) {
        self.alarm = None;
        self.speak_if_due(cx);
        self.save_holders_if_due(cx);
    }

    fn set_alarm(&mut self, cx: &mut Context) {
        let deadlines =
            [Some(self.voice.deadline()), self.holders.deadline(), self.recovery.deadline(cx.now)];
        let next = deadlines.into_iter().flatten().min();
        if next != self.alarm {
            self.alarm.inspect(|&at| _ = cx.alarms.remove(&(at, self.id())));
            cx.alarms.extend(next.map(|at| (at, self.id())));
            self.alarm = next;
        }
    }

    /// Offers a feed that was just followed to every peer.
    pub(crate) fn introduce(&mut self, cx: &mut Context) {
        cx.sessions.values_mut().for_each(|session| session.say(Outgoing::Offer(self.id())));
        self.voice.note_news(cx, self.record.length());
        self.set_alarm(cx);
    }

    pub(crate) fn leave(self, cx: &mut Context) {
        self.alarm.inspect(|&at| _ = cx.alarms.remove(&(at, self.id())));
        for session in self.remotes.keys() {
            cx.sessions.entry(*session).and_modify(|session| session.send(Message::Leave(self.id())));
        }
    }

    /// Forgets a session, and says whether it shared this feed.
    pub(crate) fn part(&mut self, cx: &mut Context, session: SessionId) -> bool {
        let Some(remote) = self.remotes.remove(&session) else { return false };
        self.holders.remember(remote.holder(cx, session));
        cx.actions.push_back(Action::PeersChanged(self.id()));
        true
    }

    pub(crate) fn receive_have(
        &mut self,
        cx: &mut Context,
        session: SessionId,
        mut have: Have,
    ) -> Result<(), Offence> {
        let is_new = !self.is_shared_with(session);
        let (ask, growth) = (have.ask, have.growth.take());
        let cosignatures = self.verify_cosignatures(cx, session, &have.cosignatures)?;
        let remote = self
            .remotes
            .entry(session)
            .or_insert_with(|| Box::new(Remote { turn: self.last_turn, ..Remote::default() }));
        remote.update(have);
        remote.cosignatures = cosignatures;
        if is_new {
            self.note_newcomer(cx, session);
            self.tell_unendorsed(cx, session);
        }
        let offered_before_a_change =
            || cx.sessions.get(&session).is_some_and(|it| self.revision > it.revision);
        if ask || is_new && offered_before_a_change() || self.owes_proof(session) {
            self.announce_to(cx, session);
        }
        self.peers_changed(cx);
        growth.map_or(Ok(()), |growth| self.receive_growth(cx, session, growth))
    }

    /// Stops counting on a request, because it was answered or is overdue.
    pub(crate) fn release(&mut self, session: SessionId, purpose: &Purpose) {
        match purpose {
            Purpose::Entries { range, .. } => self.requested.remove(range.clone()),
            Purpose::Position(_) => self.awaiting_position = false,
            Purpose::Link(link) => {
                self.remotes.entry(link.about).and_modify(|remote| remote.awaiting_link = false);
            }
            Purpose::ForkEntry(_) => {
                self.remotes.entry(session).and_modify(|remote| remote.awaiting_fork_entry = false);
            }
            Purpose::Endorsement(_) => {
                self.remotes.entry(session).and_modify(|remote| remote.awaiting_endorsement = false);
            }
            Purpose::Probe(_) => {}
        }
    }

    pub(crate) fn receive_reply(
        &mut self,
        cx: &mut Context,
        session: SessionId,
        purpose: Purpose,
        reply: Reply,
    ) -> Result<(), Offence> {
        match purpose {
            Purpose::Link(link) => self.receive_link(cx, *link, reply),
            Purpose::Probe(search) => self.receive_probe(cx, session, *search, reply),
            Purpose::Endorsement(offered) => self.receive_endorsement(cx, &offered, reply),
            Purpose::Position(to) => self.receive_position(cx, to, reply),
            Purpose::Entries { range, anchor } => self.receive_entries(cx, session, range, anchor, reply),
            Purpose::ForkEntry(branch) => self.receive_fork_entry(cx, session, branch, reply),
        }
    }

    pub(crate) fn stored(&mut self, cx: &mut Context, record: Arc<FeedRecord>) {
        let old = std::mem::replace(&mut self.record, record.clone());
        self.ahead.take_if(|ahead| ahead.0.length() <= record.length());
        self.narrow_demands();
        if let Some(fork) = &record.fork
            && self.fork.as_ref().is_none_or(|known| fork.proof.rank().beats(&known.rank()))
        {
            self.fork = Some(fork.proof.clone());
        }

        if old.head != record.head {
            self.voice.note_news(cx, record.length());
        }
        let proof = |record: &FeedRecord| record.fork.as_ref().map(|fork| fork.proof.rank());
        if proof(&old) != proof(&record) {
            self.voice.note_proof(cx, old.fork.is_none());
        }
        if old.quorum != record.quorum {
            self.remotes.values_mut().for_each(|remote| remote.reconsider());
        }
        let learned_labels = old.held != record.held || old.outline != record.outline;
        if learned_labels {
            self.remotes.values_mut().for_each(|remote| remote.retry(old.head != record.head));
        }
        if learned_labels || old.fork != record.fork {
            self.sharpen_proof(cx);
        }
        self.announce_change(cx, &old);
    }

    pub(crate) fn written(&mut self, cx: &mut Context, fate: Fate) {
        // Whoever waits learns only now that a quota has been reached.
        if cx.ledger.room(&self.record).is_some() {
            self.peers_changed(cx);
        }
        self.arriving = Indices::new();
        self.cosigning.clear();
        self.recovery.note_written();
        if let Fate::Lost = fate {
            self.fork = self.record.fork.as_ref().map(|fork| fork.proof.clone());
            self.ahead = None;
            self.remotes.values_mut().for_each(|remote| remote.reconsider());
        }
    }
}
