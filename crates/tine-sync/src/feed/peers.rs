//! What a feed does with each thing that a peer says.

use tine_feed::{ForkClaim, PeerId, SignedHead};
use tine_identity::is_mark_of;
use tine_proto::{FileTally, Have, HostList, Interest, Reply};
use tine_store::{FeedOp, IdentityOp, Record};

use super::{Feed, Heard, announce, cosign, heads::HeadChecks, remote::Remote, supply};
use crate::{Offence, SessionId, Standing, Verdict, context::Context, purpose::Purpose};

impl Feed {
    /// Records a peer's state, and takes any new head and entries that came with it. Our own `Have` is queued if the
    /// peer asks for it, may have an outdated one, or lacks our fork proof.
    pub(crate) fn receive_have(
        &mut self,
        cx: &mut Context,
        session: SessionId,
        mut have: Have,
    ) -> Result<(), Offence> {
        let Self { history, remotes, .. } = self;
        let is_new_peer = !remotes.contains(session);
        let wants_answer = have.ask;
        let old_length = remotes.get(session).map_or(0, Remote::length);
        let growth = have.growth.take();
        // A later list is sent when it is stored.
        if (is_new_peer || wants_answer) && have.hosts_serial < history.record().hosts_serial() {
            announce::send_host_list(cx, history.record(), session);
        }
        let cosignatures = if self.signed.is_some() {
            if is_new_peer {
                cx.newly_shared.push((history.id(), session));
            }
            notice_identity(cx, history.record(), &have)?;
            cosign::verify_new(cx, history, remotes, session, &have.cosignatures)?
        } else {
            require_unsigned(&have)?;
            Vec::new()
        };
        let known_length = cx.peer(session).map_or(0, |peer| self.holders.last_length_of(peer));
        // A returning peer starts from the length that it had confirmed when it went.
        remotes.get_or_add(session, known_length).update(have, cosignatures);
        tell_branches(cx, history.record(), session);
        remotes.note_change();

        if is_new_peer || wants_answer {
            announce::tell_longest_unlinked(cx, history, remotes, session);
        }
        let has_old_offer = is_new_peer && self.announcer.has_changed_since_opening(cx, session);
        if wants_answer || has_old_offer || announce::owes_proof(history.record(), remotes, session) {
            announce::queue_have(cx, history.id(), remotes, session);
        }
        if (is_new_peer || wants_answer) && cx.store.file_tally(history.id()).count > 0 {
            announce::queue_file_tally(cx, history.id(), remotes, session);
        }
        if wants_answer && let Some(remote) = remotes.get_mut(session) {
            supply::start_over(cx, history.id(), session, remote);
        }
        if is_new_peer {
            self.prefer_author(cx);
        } else {
            self.compare_with_source(cx, session, old_length, growth.is_some());
        }
        let Self { history, remotes, .. } = self;
        if let Some(growth) = growth
            && (HeadChecks { cx, history, remotes }).receive_growth(session, &growth)?
        {
            self.fetcher.receive_push(cx, history, growth)?;
        }
        Ok(())
    }

    fn prefer_author(&mut self, cx: &mut Context) {
        if !self.needs_all_peers() {
            supply::prefer_author(cx, self.history.record(), &mut self.remotes);
        }
    }

    /// Notes whether a peer that has grown from `old_length` is the first to bring that, or comes late. A peer that
    /// only confirms what it has got from us is neither: it sends no growth, and still wants our entries.
    fn compare_with_source(
        &mut self,
        cx: &mut Context,
        session: SessionId,
        old_length: u64,
        has_growth: bool,
    ) {
        let Some(remote) =
            self.remotes.get(session).filter(|it| it.length() > old_length && it.holds_newest())
        else {
            return;
        };
        if self.signed.is_none() || self.needs_all_peers() {
            return;
        }
        if self.fetcher.would_gain_by(&self.history, remote.length()) {
            supply::note_first(cx, self.history.id(), &mut self.remotes, session);
        } else if has_growth || remote.interests.theirs != Interest::Entries {
            supply::note_late(cx, self.history.id(), &mut self.remotes, session);
        }
    }

    /// Records what a peer wants to hear. One that no longer mutes us is told what it has missed.
    pub(crate) fn receive_interest(&mut self, cx: &mut Context, session: SessionId, interest: Interest) {
        let Some(remote) = self.remotes.get_mut(session) else { return };
        remote.interests.theirs = interest;
        let has_missed = cx.sessions.get(&session).is_some_and(|it| it.withheld.contains(&self.history.id()));
        if has_missed && interest != Interest::Nothing {
            announce::queue_have(cx, self.history.id(), &mut self.remotes, session);
        }
    }

    /// Stores a list of the writer's hosts, if it is newer than ours.
    pub(crate) fn receive_host_list(&mut self, cx: &mut Context, list: Box<HostList>) -> Result<(), Offence> {
        if list.serial > self.history.record().hosts_serial() {
            list.verify().map_err(|_| Offence::Signature)?;
            cx.writes.push(list.feed, FeedOp::HostList(list));
        }
        Ok(())
    }

    /// Records how many of the feed's files a peer holds.
    pub(crate) fn receive_file_tally(&mut self, session: SessionId, tally: FileTally) {
        if let Some(remote) = self.remotes.get_mut(session) {
            remote.files = tally;
        }
    }

    /// Hands a reply to the part that asked for it.
    pub(crate) fn receive_reply(
        &mut self,
        cx: &mut Context,
        session: SessionId,
        purpose: Purpose,
        reply: Reply,
    ) -> Result<(), Offence> {
        let Self { history, remotes, .. } = self;
        let mut heads = HeadChecks { cx, history, remotes };
        match purpose {
            Purpose::Link(pair) => heads.receive_link(*pair, reply),
            Purpose::Comparison(theirs) => heads.receive_comparison(session, *theirs, reply),
            Purpose::Probe(search) => heads.receive_probe(session, *search, reply),
            Purpose::ForkEntry(branch) => heads.receive_fork_entry(session, branch, reply),
            Purpose::Position(to) => heads.receive_position(to, reply),
            Purpose::Endorsement(offered) => {
                cosign::receive_endorsement(cx, history, remotes.get_mut(session), &offered, reply)
            }
            Purpose::Entries(asked) => {
                self.fetcher.receive_entries(cx, history, remotes, session, asked, reply)
            }
            Purpose::RollCall => {
                let signed = self.signed.as_mut().ok_or(Offence::Unasked)?;
                signed.recoverer.receive_roll_call(cx, history, session, reply)
            }
            Purpose::Vouch(head) => {
                let signed = self.signed.as_mut().ok_or(Offence::Unasked)?;
                remotes.note_change();
                signed.recoverer.receive_vouch(cx, history, head, reply)
            }
        }
    }

    /// Stops counting on a request, because it was answered or is overdue.
    pub(crate) fn stop_awaiting(&mut self, session: SessionId, purpose: &Purpose) {
        match (purpose, &mut self.signed) {
            (Purpose::Entries(asked), _) => self.fetcher.stop_awaiting(asked),
            (Purpose::RollCall, Some(signed)) => signed.recoverer.stop_awaiting_roll_call(session),
            (Purpose::Vouch(_), Some(signed)) => signed.recoverer.stop_awaiting_vouch(),
            (other, _) => self.remotes.stop_awaiting(session, other),
        }
    }

    /// Forgets a peer that has stopped following the feed. It serves nothing, and may have purged all that it
    /// confirmed.
    pub(crate) fn receive_leave(&mut self, cx: &mut Context, session: SessionId) {
        self.forget_session(cx, session);
        if cx.peer(session).is_some_and(|peer| self.holders.note_left(self.history.record(), peer)) {
            self.remotes.note_change();
        }
    }

    /// Notes that the peer's greeting is over, so that it has named every feed that it shares with us. If it did not
    /// name this one, it is treated as having left, provided that it was a holder or the feed is recovering.
    pub(crate) fn note_greeted(&mut self, cx: &mut Context, session: SessionId) {
        let was_held = cx.peer(session).is_some_and(|peer| self.was_held_by(peer));
        let is_recovering = self.signed.as_ref().is_some_and(|signed| signed.recoverer.is_active());
        if !self.is_shared_with(session) && (was_held || is_recovering) {
            self.receive_leave(cx, session);
            self.advance(cx);
        }
    }

    pub(crate) fn forget_session(&mut self, cx: &mut Context, session: SessionId) {
        if let Some(remote) = self.remotes.remove(session) {
            self.holders.note_gone(cx, session, &remote);
            if remote.interests.is_source {
                supply::ask_everybody(cx, self.history.id(), &mut self.remotes);
            }
            tell_branches(cx, self.history.record(), session);
            cx.wake_waiters(self.history.id());
        }
    }

    /// Verifies a head from gossip, notes it as evidence, and adjusts when we announce. A file is never gossiped, so
    /// a head of one is rejected.
    pub(crate) fn hear_head(&mut self, cx: &mut Context, peer: PeerId, head: SignedHead) -> Heard {
        let (Some(signed), Ok(head)) = (&mut self.signed, self.history.verify(head)) else {
            return Verdict::Reject.into();
        };
        let standing = self.history.note_head(cx, &self.remotes, head, Some(peer));
        let heard = signed.gossiper.hear_head(cx, &self.history, &self.remotes, head, standing);
        // The source has not brought this head, so a muted peer may be the only one that can link it to ours.
        if standing != Some(Standing::Confirmed) && supply::has_source(&self.remotes) {
            supply::ask_everybody(cx, self.history.id(), &mut self.remotes);
        }
        self.advance(cx);
        heard
    }

    pub(crate) fn hear_fork(&mut self, cx: &mut Context, peer: PeerId, claim: ForkClaim) -> Heard {
        let Some(signed) = &mut self.signed else { return Verdict::Reject.into() };
        let verdict = signed.gossiper.hear_fork(cx, &mut self.history, peer, claim);
        if verdict != Verdict::Reject {
            self.advance(cx);
        }
        verdict.into()
    }
}

/// Lets the feed's second records, if it has any, know that the state of `session` has changed.
fn tell_branches(cx: &mut Context, record: &Record, session: SessionId) {
    if record.branches().next().is_some() {
        cx.news_for_branches.push((record.id, session));
    }
}

/// Rejects a file's `Have` that carries signatures, since nobody signs anything about a file.
fn require_unsigned(have: &Have) -> Result<(), Offence> {
    let is_plain = have.cosignatures.is_empty() && have.fork.is_none() && have.identity_mark.is_none();
    if is_plain { Ok(()) } else { Err(Offence::Signature) }
}

/// Records that the feed is an identity's root, if `have` carries the signature that says so, its *mark*. A node that
/// fetches no entries has no other way to tell. The mark is ignored if the feed is known as a root, has entries here,
/// is our own, or is followed only as part of another identity.
fn notice_identity(cx: &mut Context, record: &Record, have: &Have) -> Result<(), Offence> {
    let Some(mark) = have.identity_mark else { return Ok(()) };
    let is_undecided =
        record.identity().is_none() && record.log.held.is_empty() && record.own_settings().is_some();
    if !is_undecided || record.is_own() {
        return Ok(());
    }
    if !is_mark_of(record.id, &mark) {
        return Err(Offence::Signature);
    }
    cx.writes.push(record.id, IdentityOp::Identify);
    Ok(())
}
