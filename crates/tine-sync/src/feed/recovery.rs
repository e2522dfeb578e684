//! Deciding when an author whose copy may be old has caught up, and can safely append again.
//!
//! The author has caught up once it holds all that anyone has shown, every known holder has answered, and some peer
//! has *vouched*: shown a head as long as ours that it cannot have got from this copy. The store keeps those facts,
//! so peers need not be online together.
//!
//! Our head is *handed out* once the store has recorded that peers may take it from us. From then on, a peer that
//! shows it may be echoing this copy, and so proves nothing.

use std::{collections::BTreeMap, time::Duration};

use tine_feed::{FeedId, PeerId, tree::Checkpoint};
use tine_proto::{Lane, Reply, Request};
use tine_store::{AuthorOp, Awaited, Holder, Record, Recovery, RecoveryStep};

use super::{history::History, remote::Remote, remotes::Remotes};
use crate::{Offence, SessionId, Standing, Time, context::Context, purpose::Purpose, session::Outgoing};

/// The first peer to answer may not be the best informed, so the others get a moment.
const GRACE: Duration = Duration::from_secs(1);

/// Drives a feed's recovery. The state is boxed and optional, since few feeds ever recover.
#[derive(Default)]
pub(super) struct Recoverer(Option<Box<Progress>>);

#[derive(Default)]
struct Progress {
    calls: BTreeMap<SessionId, RollCall>,
    /// What has been sent to the store, which may not have it yet.
    unwritten: Vec<RecoveryStep>,
    /// How many peers have yet to open our head, to show that they really have it.
    awaited_vouchers: usize,
    hand_out_at: Option<Time>,
    unlock_at: Option<Time>,
    is_unlocking: bool,
}

/// A roll call is an offer of the feed and then a ping. By the pong, the peer has said all that it knows.
#[derive(Clone, Copy, PartialEq, Eq)]
enum RollCall {
    Asked { at: Time },
    Overdue,
    Answered,
}

/// Whether to refuse `peer` the labels with which it could take our head. A peer that got the head from us cannot
/// vouch for it. So until the head is vouched for, the store must first record it as handed out, and must not be
/// awaiting this peer. A forked feed withholds nothing.
pub(crate) fn withholds_head(record: &Record, peer: PeerId) -> bool {
    let Some(recovery) = record.recovery() else { return false };
    if record.fork().is_some() {
        return false;
    }
    let length = record.length();
    recovery.vouched < length && (recovery.handed_out < length || recovery.awaits(peer).is_some())
}

impl Recoverer {
    pub(super) fn is_active(&self) -> bool {
        self.0.is_some()
    }

    pub(super) fn deadline(&self, now: Time) -> Option<Time> {
        let progress = self.0.as_ref()?;
        [progress.hand_out_at, progress.unlock_at].into_iter().flatten().filter(|&at| at > now).min()
    }

    /// Takes a recovery one step further: seeks a peer that vouches, and calls the roll. Once our head is vouched
    /// for, the feed may be unlocked. Until then, the head may be handed out to peers that are behind.
    pub(super) fn advance(&mut self, cx: &mut Context, history: &History, remotes: &mut Remotes) {
        let Some(recovery) = self.after_writes(history) else {
            self.0 = None;
            return;
        };
        let progress = self.0.get_or_insert_default();
        progress.seek_voucher(cx, history.record(), remotes, &recovery);
        progress.call_the_roll(cx, history.id(), remotes, &recovery);
        let Some(recovery) = self.after_writes(history) else { return };
        let progress = self.0.get_or_insert_default();
        // Nobody can vouch for an empty feed, hence the length of at least 1.
        if recovery.vouched >= history.length().max(1) {
            progress.unlock_if_due(cx, history, &recovery);
        } else {
            progress.unlock_at = None;
            progress.hand_out_if_due(cx, history.record(), remotes, &recovery);
        }
    }

    /// Makes the recovery wait for `holders` too. By itself, the store waits only for the holders that it has saved.
    pub(super) fn await_holders(&mut self, cx: &mut Context, feed: FeedId, holders: Vec<Holder>) {
        for holder in holders.into_iter().filter(|holder| !holder.has_left) {
            let awaited = Awaited { peer: holder.peer, length: holder.confirmed.length };
            self.0.get_or_insert_default().write(cx, feed, RecoveryStep::Await(awaited));
        }
    }

    /// Takes a peer's proof that it has the labels under `head`. That vouches for the head only if we have not handed
    /// it out meanwhile.
    pub(super) fn receive_vouch(
        &mut self,
        cx: &mut Context,
        history: &History,
        head: Checkpoint,
        reply: Reply,
    ) -> Result<(), Offence> {
        match reply {
            Reply::Unavailable(_) => {}
            Reply::Certificate(certificate) => {
                certificate.open(0, head).map_err(Offence::Certificate)?;
                if self.after_writes(history).is_some_and(|recovery| recovery.handed_out < head.length) {
                    self.0.get_or_insert_default().write(
                        cx,
                        history.id(),
                        RecoveryStep::Vouched(head.length),
                    );
                }
            }
            _ => return Err(Offence::Unasked),
        }
        Ok(())
    }

    /// Takes the pong that ends a [`RollCall`]. If the recovery was waiting for this peer, it waits no longer.
    pub(super) fn receive_roll_call(
        &mut self,
        cx: &mut Context,
        history: &History,
        session: SessionId,
        reply: Reply,
    ) -> Result<(), Offence> {
        if reply != Reply::Pong {
            return Err(Offence::Unasked);
        }
        let Some(peer) = cx.peer(session) else { return Ok(()) };
        let is_awaited = self.after_writes(history).is_some_and(|recovery| recovery.awaits(peer).is_some());
        if let Some(progress) = &mut self.0
            && let Some(call) = progress.calls.get_mut(&session)
        {
            *call = RollCall::Answered;
            if is_awaited {
                progress.write(cx, history.id(), RecoveryStep::Answered(peer));
            }
        }
        Ok(())
    }

    pub(super) fn stop_awaiting_roll_call(&mut self, session: SessionId) {
        if let Some(call) = self.0.as_mut().and_then(|progress| progress.calls.get_mut(&session)) {
            *call = RollCall::Overdue;
        }
    }

    pub(super) fn stop_awaiting_vouch(&mut self) {
        if let Some(progress) = &mut self.0 {
            progress.awaited_vouchers = progress.awaited_vouchers.saturating_sub(1);
        }
    }

    pub(super) fn note_written(&mut self) {
        if let Some(progress) = &mut self.0 {
            progress.unwritten.clear();
            progress.is_unlocking = false;
        }
    }

    /// Whether the recovery will end unless some peer shows more: no longer head has been seen, ours is vouched for
    /// or may soon be, and each awaited peer is connected and not late.
    pub(super) fn is_about_to_end(&self, cx: &Context, history: &History, remotes: &Remotes) -> bool {
        let (Some(recovery), Some(progress)) = (self.after_writes(history), &self.0) else { return false };
        let will_answer = |awaited: &Awaited| {
            let mut sessions = cx.sessions.iter().filter(|(_, session)| session.peer == awaited.peer);
            sessions.any(|(id, _)| progress.calls.get(id) != Some(&RollCall::Overdue))
        };
        // With many feeds, a peer that can vouch may have to wait its turn to be asked.
        let will_be_asked = |remote: &Remote| {
            let is_equal = remote.length() == history.length() && remote.is(Standing::Confirmed);
            is_equal && recovery.handed_out < history.length() && !remote.asked.to_vouch
        };
        let may_be_vouched = progress.awaited_vouchers > 0 || remotes.values().any(will_be_asked);
        recovery.longest_seen <= history.length()
            && (recovery.vouched >= history.length().max(1) || may_be_vouched)
            && recovery.awaited.iter().all(will_answer)
    }

    /// The recovery as the store will have it once the unwritten steps are committed. `None` for a forked feed.
    fn after_writes(&self, history: &History) -> Option<Recovery> {
        if history.fork().is_some() {
            return None;
        }
        let mut recovery = history.record().recovery()?.clone();
        for &step in self.0.iter().flat_map(|progress| &progress.unwritten) {
            recovery.apply(step);
        }
        Some(recovery)
    }
}

impl Progress {
    fn write(&mut self, cx: &mut Context, feed: FeedId, step: RecoveryStep) {
        self.unwritten.push(step);
        cx.writes.push(feed, AuthorOp::Recovering(step));
    }

    /// Records the longest head that peers vouch for. A signed head longer than ours vouches by itself. A peer with
    /// our own head must prove that it has that head, unless it is known to have had the head before. That proof is
    /// asked for only while we have not handed the head out.
    fn seek_voucher(
        &mut self,
        cx: &mut Context,
        record: &Record,
        remotes: &mut Remotes,
        recovery: &Recovery,
    ) {
        let (feed, ours) = (record.id, record.checkpoint());
        let mut vouched = recovery.vouched;
        for (session, remote) in remotes.iter_mut().filter(|(_, remote)| remote.length() > recovery.vouched) {
            let is_longer = remote.length() > ours.length && remote.is_verified;
            let is_equal = remote.length() == ours.length && remote.is(Standing::Confirmed);
            let awaited_holder = cx.peer(session).and_then(|peer| recovery.awaits(peer));
            let had_it_before = awaited_holder.is_some_and(|holder| holder.length >= ours.length);
            if is_longer || (is_equal && had_it_before) {
                vouched = vouched.max(remote.length());
            } else if is_equal
                && recovery.handed_out < ours.length
                && !remote.asked.to_vouch
                && cx.may_ask(session, Lane::Control, feed)
            {
                // Anyone can repeat the head that we announce. Only its holders know the labels under it.
                remote.asked.to_vouch = true;
                self.awaited_vouchers += 1;
                cx.ask(session, feed, Request::Certificate { feed, from: 0, to: ours }, Purpose::Vouch(ours));
            }
        }
        if vouched > recovery.vouched {
            self.write(cx, feed, RecoveryStep::Vouched(vouched));
        }
    }

    /// Sends a [`RollCall`] to the peers that share the feed, and to the awaited peers even if they do not share it.
    fn call_the_roll(&mut self, cx: &mut Context, feed: FeedId, remotes: &Remotes, recovery: &Recovery) {
        self.calls.retain(|session, _| cx.sessions.contains_key(session));
        let sessions: Vec<_> = cx.sessions.iter().map(|(&id, session)| (id, session.peer)).collect();
        for (session, peer) in sessions {
            let is_awaited = recovery.awaits(peer).is_some();
            let is_due = match self.calls.get(&session) {
                None => is_awaited || remotes.contains(session),
                // A peer that has answered and is still awaited is asked again, since its answer was not recorded.
                Some(call) => is_awaited && *call == RollCall::Answered,
            };
            if is_due && cx.may_ask(session, Lane::Control, feed) {
                cx.enqueue(session, Outgoing::Offer(feed));
                cx.ask(session, feed, Request::Ping, Purpose::RollCall);
                self.calls.insert(session, RollCall::Asked { at: cx.now });
            }
        }
    }

    /// Lets peers that are behind have our head, once the peers that might vouch for it have had [`GRACE`] to do so.
    fn hand_out_if_due(&mut self, cx: &mut Context, record: &Record, remotes: &Remotes, recovery: &Recovery) {
        let length = record.length();
        let is_wanted = remotes.values().any(|remote| remote.length() < length)
            || cx.sessions.values().any(|session| session.has_postponed(record.id));
        if recovery.handed_out >= length || !is_wanted {
            self.hand_out_at = None;
            return;
        }
        let hand_out_at = *self.hand_out_at.get_or_insert(cx.now + GRACE);
        if hand_out_at <= cx.now && self.awaited_vouchers == 0 {
            self.write(cx, record.id, RecoveryStep::HandedOut(length));
        }
    }

    /// Ends the recovery once our head and all wanted entries are on disk, no longer head has been seen, and no holder
    /// is still awaited. [`GRACE`] must have passed too, and each roll call from before then be answered or overdue.
    fn unlock_if_due(&mut self, cx: &mut Context, history: &History, recovery: &Recovery) {
        let record = history.record();
        let is_whole = history.unstored_outline().is_none() && record.first_missing().is_none();
        let unlock_at = *self.unlock_at.get_or_insert(cx.now + GRACE);
        // Later arrivals are not waited for, or a stream of strangers could keep the feed locked.
        let is_unanswered = |call: &RollCall| matches!(call, RollCall::Asked { at } if *at < unlock_at);
        if is_whole
            && recovery.is_satisfied_at(record.length())
            && unlock_at <= cx.now
            && !self.is_unlocking
            && !self.calls.values().any(is_unanswered)
        {
            self.is_unlocking = true;
            cx.writes.push(record.id, AuthorOp::Unlock { force: false });
        }
    }
}
