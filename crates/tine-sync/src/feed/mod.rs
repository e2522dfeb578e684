//! One followed feed or file: where we stand, where each peer stands, and what to do about the difference.
//!
//! A [`Feed`] only joins its parts. Each part owns its state, and is handed the [`History`] and the
//! [`Remotes`] as far as it needs them. A file is fetched as a feed is, and has no [`SignedParts`].
//!
//! Inputs only record facts. [`Feed::advance`] then lets every part act on all of them, so no order of
//! events can leave work undone.

mod announce;
mod branch;
mod cosign;
mod fetch;
mod gossip;
mod heads;
mod history;
mod holders;
mod peers;
mod recovery;
mod remote;
mod remotes;
mod signed;
mod sleeper;
mod stall;
mod supply;
mod unlinked;

use std::{ops::Range, sync::Arc};

use tine_feed::PeerId;
use tine_proto::{Announcement, Message};
use tine_store::{Change, Mode, Record};

use self::{
    announce::Announcer, fetch::Fetcher, heads::HeadChecks, history::History, holders::Holders,
    remotes::Remotes, signed::SignedParts,
};
pub(crate) use self::{
    announce::have_of,
    branch::PinnedBranch,
    fetch::can_evict_before,
    gossip::{Heard, announcement},
    recovery::withholds_head,
    sleeper::Sleeper,
};
use crate::{
    DemandId, FeedReport, SessionId, Time, context::Context, quota::Shortage, session::Outgoing,
    writes::WriteOutcome,
};

pub(crate) struct Feed {
    history: History,
    remotes: Remotes,
    fetcher: Fetcher,
    holders: Holders,
    announcer: Announcer,
    signed: Option<SignedParts>,
    /// When this feed has asked to be looked at again.
    alarm: Option<Time>,
}

/// What a pass over all feeds needs to know of each.
#[derive(Clone, Copy)]
pub(crate) struct Summary {
    pub(crate) has_head: bool,
    pub(crate) is_own: bool,
    pub(crate) is_file: bool,
    pub(crate) is_only_for_clients: bool,
    pub(crate) keeps_tail: bool,
    pub(crate) lacks_entries: bool,
    /// Whether a connected peer can supply the next missing entry or, if none is missing, whether we or the peer
    /// have a head (an own feed or a member needs none). False if all peers are behind an unlinked head that we could grow to.
    pub(crate) has_useful_peer: bool,
    pub(crate) has_unsaved_holders: bool,
}

/// Starting, advancing and leaving.
impl Feed {
    pub(crate) fn new(cx: &mut Context, record: Arc<Record>) -> Self {
        let (holders, announcer) = (Holders::new(&record), Announcer::new(cx));
        let signed = SignedParts::of(cx, &record);
        let history = History::new(cx, record);
        let fetcher = Fetcher::new(&history);
        let mut feed =
            Self { history, remotes: Remotes::default(), fetcher, holders, announcer, signed, alarm: None };
        feed.advance(cx);
        feed
    }

    /// Offers a feed that was just followed to every peer, after taking in what was `heard` of it before.
    /// `fork_source` is the peer that passed on the proof, if one was heard.
    pub(crate) fn introduce(
        &mut self,
        cx: &mut Context,
        heard: Vec<Announcement>,
        fork_source: Option<PeerId>,
    ) {
        for announcement in heard {
            self.history.recall(cx, &self.remotes, announcement, fork_source);
        }
        for session in cx.sessions.values_mut() {
            session.enqueue(Outgoing::Offer(self.history.id()));
        }
        self.note_news(cx);
        self.advance(cx);
    }

    /// Lets each part act on all that is now known: checks the peers' heads, cosigns, fetches entries, looks for a pin
    /// that cannot be reached, drives a recovery, and updates the holders. Then sets the next alarm.
    pub(crate) fn advance(&mut self, cx: &mut Context) {
        let Self { history, remotes, fetcher, signed, .. } = self;
        let has_unproven_head = HeadChecks { cx, history, remotes }.check_all();
        if let Some(SignedParts { gossiper, cosigning, .. }) = signed {
            // Nobody could link some peer's head to ours, so announce ours soon: another node may be able to.
            if has_unproven_head {
                gossiper.note_news(cx, history.record());
            }
            history.save_unlinked(cx);
            cosigning.advance(cx, history, remotes);
        }
        fetcher.request(cx, history, remotes);
        if let Some(SignedParts { stall, recoverer, .. }) = signed {
            stall.advance(cx, history, remotes, fetcher);
            HeadChecks { cx, history, remotes }.fetch_position();
            recoverer.advance(cx, history, remotes);
        }
        self.holders.advance(cx, history.record(), remotes);
        if supply::has_source(remotes) && self.needs_all_peers() {
            supply::ask_everybody(cx, self.history.id(), &mut self.remotes);
        }
        self.set_alarm(cx);
    }

    /// Whether the feed must hear from every peer: it is our own, it has forked, or it lacks what none is known to have.
    fn needs_all_peers(&self) -> bool {
        let Summary { is_own, lacks_entries, has_useful_peer, .. } = self.summary();
        is_own || self.history.fork().is_some() || (lacks_entries && !has_useful_peer)
    }

    /// The feed's alarm is due.
    pub(crate) fn handle_alarm(&mut self, cx: &mut Context) {
        self.alarm = None;
        self.fetcher.handle_alarm(cx.now);
        if let Some(signed) = &mut self.signed {
            signed.gossiper.announce_if_due(cx, &self.history, &self.remotes);
        }
        self.holders.save_if_due(cx, self.history.id(), &self.remotes);
    }

    pub(crate) fn leave(self, cx: &mut Context) {
        cx.move_alarm(self.history.id(), self.alarm, None);
        cx.partials.prune(self.history.id(), cx.now, |_| true);
        for session in self.remotes.sessions() {
            cx.send(session, Message::Leave(self.history.id()));
        }
    }

    /// Changes that were put off, for a node that is about to stop.
    pub(crate) fn parting_changes(&mut self, cx: &Context) -> Vec<Change> {
        let id = self.history.id();
        let heads = self.history.unsaved_unlinked(cx.now).into_iter().map(|op| Change::new(id, op));
        let holders = self.holders.take_unsaved(cx, &self.remotes).map(|op| Change::new(id, op));
        let sizes = self.fetcher.take_unsaved_sizes().map(|op| Change::new(id, op));
        heads.chain(holders).chain(sizes).collect()
    }

    /// Lets gossip know that the feed has something new to announce.
    fn note_news(&mut self, cx: &mut Context) {
        if let Some(signed) = &mut self.signed {
            signed.gossiper.note_news(cx, self.history.record());
        }
    }

    fn set_alarm(&mut self, cx: &mut Context) {
        let deadlines = [
            self.signed.as_ref().map(|signed| signed.deadline(cx.now)),
            self.holders.deadline(),
            self.fetcher.deadline(),
            self.history.deadline(),
        ];
        let next = deadlines.into_iter().flatten().min();
        cx.move_alarm(self.history.id(), self.alarm, next);
        self.alarm = next;
    }
}

/// What the store and the readers say.
impl Feed {
    /// Takes in a commit of this feed: tells each part what has changed, reopens the checks that the change may
    /// decide, and tells the peers.
    pub(crate) fn stored(&mut self, cx: &mut Context, new: Arc<Record>) {
        let old = self.history.replace_record(cx, &mut self.remotes, new.clone());
        self.fetcher.undo_late_chunks(cx, &old, &new);
        self.fetcher.forget_met_demands(&self.history);
        let has_new_head = old.log.head != new.log.head;
        let proof_rank = |record: &Record| record.fork().map(|fork| fork.proof.rank());
        let has_new_proof = proof_rank(&old) != proof_rank(&new);
        if let Some(SignedParts { gossiper, recoverer, .. }) = &mut self.signed {
            if old.recovery().is_none() && new.recovery().is_some() {
                recoverer.await_holders(cx, new.id, self.holders.known(cx, &self.remotes));
            }
            if has_new_head {
                gossiper.note_news(cx, &new);
            }
            if has_new_proof {
                gossiper.note_proof(cx, old.fork().is_none());
            }
        }
        // Each of these changes what we make of a peer's head, or which of its labels we keep.
        if old.quorum() != new.quorum()
            || old.keeps_tree() != new.keeps_tree()
            || (new.may_grow() && !old.may_grow())
        {
            self.remotes.reconsider_all();
        }
        if has_new_head {
            self.remotes.allow_asking_again();
        }
        if has_new_proof {
            self.remotes.note_new_anchors();
        }
        if has_new_proof || old.log.held != new.log.held || old.log.outline != new.log.outline {
            self.use_new_labels(cx);
        }
        self.announcer.announce_change(cx, &mut self.remotes, &old, &new);
    }

    /// Tells each part that the changes which it queued have been committed, or lost. After a loss, what was concluded
    /// from them is checked again. After new labels, what failed for want of labels is tried again.
    pub(crate) fn written(&mut self, cx: &mut Context, outcome: WriteOutcome) {
        // Under a quota, wake the waiters: only after the write can the report show that the quota is reached.
        if cx.ledger.room(self.history.record()).is_some() {
            self.remotes.note_change();
        }
        if outcome.is_final() {
            self.fetcher.note_written();
        }
        if let Some(signed) = &mut self.signed {
            signed.cosigning.note_written();
            signed.recoverer.note_written();
        }
        let has_new_labels = self.history.note_written();
        if let WriteOutcome::Lost { .. } = outcome {
            self.remotes.reconsider_all();
            self.history.offer_evidence_again(cx, &self.remotes);
        }
        if has_new_labels {
            self.remotes.note_new_anchors();
            self.use_new_labels(cx);
            announce::queue_have_for_those_behind(cx, self.history.record(), &mut self.remotes);
        }
    }

    /// Sends every peer a new `Have` after a failure of the store, during which we may have declined to serve what
    /// we hold.
    pub(crate) fn resume(&mut self, cx: &mut Context) {
        for session in self.remotes.sessions() {
            announce::queue_have(cx, self.history.id(), &mut self.remotes, session);
        }
        self.advance(cx);
    }

    /// Tells every peer that one of the feed's files has become whole here, or is so no longer.
    pub(crate) fn announce_files(&mut self, cx: &mut Context) {
        for session in self.remotes.sessions() {
            announce::queue_file_tally(cx, self.history.id(), &mut self.remotes, session);
        }
    }

    /// Sets the entries that a reader wants. `None` withdraws the demand.
    pub(crate) fn demand(&mut self, id: DemandId, range: Option<Range<u64>>) {
        self.fetcher.demand(&self.history, id, range);
    }

    /// Drops what a tail no longer needs, and says whether there was any.
    pub(crate) fn evict_spare_entries(&mut self, cx: &mut Context) -> bool {
        self.fetcher.evict_spare_entries(cx, &self.history)
    }

    /// Drops a tail's entries below `end`, to make room for a file.
    pub(crate) fn evict_before(&mut self, cx: &mut Context, end: u64) {
        self.fetcher.evict_before(cx, &self.history, end);
    }

    /// Drops about `bytes` of a tail's oldest entries for the file of entry `index`, and says whether it did.
    pub(crate) fn yield_to_file(&mut self, cx: &mut Context, index: u64, bytes: u64) -> bool {
        self.fetcher.yield_to_file(cx, &self.history, index, bytes)
    }

    /// Drops the start of a tail for another that is short of room, and says whether it did.
    pub(crate) fn yield_room(&mut self, cx: &mut Context, shortage: Shortage) -> bool {
        let has_yielded = self.fetcher.yield_room(cx, &self.history, shortage);
        self.set_alarm(cx);
        has_yielded
    }

    /// Tries again all that failed for want of labels.
    fn use_new_labels(&mut self, cx: &mut Context) {
        self.remotes.retry_all();
        self.history.use_new_labels(cx);
    }
}

/// Queries.
impl Feed {
    pub(crate) fn record(&self) -> &Record {
        self.history.record()
    }

    pub(crate) fn shared_record(&self) -> Arc<Record> {
        self.history.record().clone()
    }

    pub(crate) fn is_shared_with(&self, session: SessionId) -> bool {
        self.remotes.contains(session)
    }

    pub(crate) fn was_held_by(&self, peer: PeerId) -> bool {
        self.holders.last_length_of(peer) > 0
    }

    /// What to say now to a peer for which a `Have` was queued.
    pub(crate) fn next_have(&mut self, cx: &mut Context, session: SessionId) -> Option<Message> {
        announce::next_have(cx, self.history.record(), &mut self.remotes, session)
    }

    /// What to say now to a peer for which a tally of files was queued.
    pub(crate) fn next_file_tally(&mut self, cx: &Context, session: SessionId) -> Option<Message> {
        self.remotes.get_mut(session)?.told.is_file_tally_queued = false;
        Some(Message::Files(self.history.id(), cx.store.file_tally(self.history.id())))
    }

    pub(crate) fn report(&self, cx: &Context) -> FeedReport {
        let Self { history, remotes, .. } = self;
        FeedReport {
            peers: self.holders.report(cx, history.record(), remotes),
            offered: remotes.values().flat_map(|remote| remote.offered()).collect(),
            cosigned: cosign::cosigned_lengths(history.record(), remotes),
            paused: self.fetcher.paused_by(cx, history),
            files_paused: None,
            lacks_supplier: remotes.have_waiting_head() && cx.writes.has_room(),
            partial_bytes: cx.partials.bytes_of(history.id()),
            is_about_to_recover: self
                .signed
                .as_ref()
                .is_some_and(|signed| signed.recoverer.is_about_to_end(cx, history, remotes)),
            is_storing_holder: holders::has_unstored_holder(cx, history.record(), remotes),
            is_storing_fork: history.fork().is_some() != history.record().fork().is_some(),
        }
    }

    pub(crate) fn sessions(&self) -> Vec<SessionId> {
        self.remotes.sessions()
    }

    /// Sums up the feed for passes over all feeds, which then need not wake it. See the fields of [`Summary`].
    pub(crate) fn summary(&self) -> Summary {
        let record = self.record();
        let next_of_longer_head = self.remotes.have_waiting_head().then(|| self.history.length());
        // The next entry to fetch: for the mode, or else for a reader, or else the first under a longer head that we
        // take only once a peer has some of its entries.
        let next_missing =
            record.first_missing().or(self.fetcher.first_demanded(record)).or(next_of_longer_head);
        let may_be_empty = record.is_own() || record.member_of().next().is_some();
        let has_useful_peer = self.remotes.values().any(|remote| match next_missing {
            Some(index) => remote.held.contains(&index) && !remote.declined.contains(&index),
            None => record.log.head.is_some() || may_be_empty || remote.head.is_some(),
        });
        // A head does not count if the author has chosen to append in spite of it.
        let unlinked = record.unlinked().iter().filter(|unlinked| !unlinked.is_overridden);
        let longest_heard = unlinked.map(|unlinked| unlinked.head.length()).max();
        let are_all_behind = longest_heard.is_some_and(|longest| {
            record.may_grow()
                && record.length() < longest
                && self.remotes.values().all(|remote| remote.length() < longest)
        });
        let is_sought_file =
            record.is_file() && (record.mode == Mode::Full || self.fetcher.has_waiting_reader());
        Summary {
            has_head: record.log.head.is_some(),
            is_own: record.is_own(),
            is_file: record.is_file(),
            is_only_for_clients: record.is_only_for_clients(),
            keeps_tail: record.keeps_tail(),
            lacks_entries: next_missing.is_some() || (is_sought_file && record.log.head.is_none()),
            has_useful_peer: has_useful_peer && !are_all_behind,
            has_unsaved_holders: self.holders.deadline().is_some(),
        }
    }
}
