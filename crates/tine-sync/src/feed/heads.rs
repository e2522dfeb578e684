//! Relating a peer's head to ours: it is behind, it is ahead, or the author has forked.

use tine_feed::{
    Extension, Head, Relation, SignedHead, relate,
    tree::{Checkpoint, Outline, PositionalCertificate, PrefixCertificate, ProofError, Union},
};
use tine_proto::{Growth, Lane, Reply, Request};
use tine_store::{Mode, Op};

use super::Feed;
use crate::{
    Offence, SessionId, Standing,
    context::Context,
    session::{Link, Purpose},
};

/// How many peers are asked to certify one head before it counts as unproven.
const MAX_ASKED: usize = 4;

impl Feed {
    pub(super) fn check_head(&mut self, cx: &mut Context, session: SessionId) -> Result<(), Offence> {
        let Some(remote) = self.remotes.get(&session).filter(|it| it.relation.is_none() || it.is_put_off())
        else {
            return Ok(());
        };
        let claimed = remote.head.map(|head| head.checkpoint);
        // A checkpoint that our own tree has needs no signature.
        if claimed.is_none_or(|claimed| self.checkpoint_at(cx, claimed.length) == Some(claimed)) {
            self.conclude(cx, session, Standing::Confirmed);
            return Ok(());
        }
        let Some(theirs) = self.verified_head(cx, session)? else { return Ok(()) };

        if self.check_alone(cx, theirs, cx.peer(session)) == Some(Standing::OtherBranch) {
            self.conclude(cx, session, Standing::OtherBranch);
        } else if theirs.length() > self.length() {
            self.ask_for_link(cx, Link { about: session, shorter: self.head(), longer: theirs });
        } else if let Some(ours) = self.record.head.filter(|ours| theirs.length() < ours.length()) {
            self.ask_for_link(cx, Link { about: session, shorter: Some(theirs), longer: ours });
        }
        Ok(())
    }

    /// Our branch at `length`, if we can tell without asking.
    pub(super) fn checkpoint_at(&self, cx: &Context, length: u64) -> Option<Checkpoint> {
        match self.head() {
            Some(head) if head.length() == length => Some(head.checkpoint()),
            _ if length > self.record.length() => None,
            _ => cx.store.feed(self.id())?.checkpoint_at(length),
        }
    }

    /// Checks a head that is no longer than ours against our own tree.
    pub(super) fn check_alone(
        &mut self,
        cx: &mut Context,
        theirs: Head,
        source: Option<tine_feed::PeerId>,
    ) -> Option<Standing> {
        let ours = self.head().filter(|ours| ours.length() == theirs.length()).or(self.record.head)?;
        let certificate = match theirs.length().cmp(&ours.length()) {
            std::cmp::Ordering::Less => {
                cx.store.feed(self.id())?.certify(theirs.length(), ours.checkpoint())?
            }
            std::cmp::Ordering::Equal => PrefixCertificate::default(),
            std::cmp::Ordering::Greater => return None,
        };
        let Relation::Fork(proof) = relate(Some(&theirs), &ours, &certificate).ok()? else {
            return Some(Standing::Confirmed);
        };
        self.adopt_proof(cx, proof, source);
        Some(Standing::OtherBranch)
    }

    /// The peer's head, with its signature checked once.
    pub(super) fn verified_head(
        &mut self,
        cx: &mut Context,
        session: SessionId,
    ) -> Result<Option<Head>, Offence> {
        let id = self.id();
        let Some(remote) = self.remotes.get(&session) else { return Ok(None) };
        let Some(signed) = remote.head else { return Ok(None) };
        let head = if remote.verified { signed.verified_earlier(id) } else { self.verify(cx, signed)? };
        self.remotes.entry(session).and_modify(|remote| remote.verified = true);
        Ok(Some(head))
    }

    /// Every head that is not ours comes through here, so that an author notices a longer one.
    pub(super) fn verify(&mut self, cx: &mut Context, signed: SignedHead) -> Result<Head, Offence> {
        let head = match self.head() {
            Some(ours) if ours.signed() == signed => ours,
            _ => signed.verify(self.id()).map_err(|_| Offence::Signature)?,
        };
        self.note_signed_length(cx, head.length());
        if self.record.quorum.is_some()
            && self.unendorsed.as_ref().is_none_or(|it| it.length() < head.length())
        {
            self.unendorsed = Some(Box::new(head));
        }
        Ok(head)
    }

    pub(super) fn conclude(&mut self, cx: &mut Context, session: SessionId, standing: Standing) {
        let Some(remote) = self.remotes.get_mut(&session) else { return };
        match standing {
            Standing::Confirmed => remote.confirm(),
            other => remote.relation = Some(other),
        }
        self.peers_changed(cx);
    }

    /// Asks its owner to certify a head, and failing that, others who should be able to.
    fn ask_for_link(&mut self, cx: &mut Context, link @ Link { about, longer, .. }: Link) {
        let (feed, Some(remote)) = (self.id(), self.remotes.get(&about)) else { return };
        if remote.awaiting_link {
            return;
        }
        let able = |session: &SessionId| {
            remote.asked.len() < MAX_ASKED
                && !remote.asked.contains(session)
                && self.remotes.get(session).is_some_and(|other| other.length() >= longer.length())
        };
        let is_late =
            |session: &SessionId| cx.sessions.get(session).is_none_or(|it| it.is_overdue(Lane::Control));
        let (late, timely): (Vec<SessionId>, Vec<SessionId>) =
            [about].into_iter().chain(self.remotes.keys().copied()).filter(able).partition(is_late);
        let was_put_off = remote.is_put_off();
        self.remotes.entry(about).and_modify(|remote| remote.awaits_a_late_peer = !late.is_empty());
        let Some(&session) = timely.first() else {
            // Nothing waits for those, but they are asked once they have caught up.
            late.into_iter().for_each(|session| _ = cx.may_ask(session, Lane::Control, feed));
            if !was_put_off {
                self.voice.note_news(cx, self.record.length());
                self.conclude(cx, about, Standing::Unproven);
            }
            return;
        };
        self.remotes.entry(about).and_modify(|remote| remote.relation = None);
        if cx.may_ask(session, Lane::Control, feed) {
            let request = Request::Certificate { feed, from: link.start(), to: longer.checkpoint() };
            cx.ask(session, feed, request, Purpose::Link(Box::new(link)), 0);
            self.remotes.entry(about).and_modify(|remote| {
                remote.awaiting_link = true;
                remote.asked.push(session);
            });
        }
    }

    pub(super) fn receive_link(
        &mut self,
        cx: &mut Context,
        link @ Link { about, shorter, longer }: Link,
        reply: Reply,
    ) -> Result<(), Offence> {
        let relation = match reply {
            Reply::Unavailable(_) => None,
            Reply::Certificate(link) => {
                Some(relate(shorter.as_ref(), &longer, &link).map_err(Offence::Certificate)?)
            }
            Reply::Outline(outline) => self.relate_by_outline(cx, link, &outline)?,
            _ => return Err(Offence::Unasked),
        };
        relation.into_iter().for_each(|relation| self.act_on(cx, about, relation));
        Ok(())
    }

    /// Combines a peer's positional certificates with our own labels.
    fn relate_by_outline(
        &mut self,
        cx: &mut Context,
        link @ Link { about, shorter, longer }: Link,
        outline: &Outline,
    ) -> Result<Option<Relation>, Offence> {
        require_outline_of(outline, longer.checkpoint())?;
        let Some(stored) = cx.store.feed(self.id()) else { return Ok(None) };

        // Our labels may be of another branch, so a certificate that fails here is nobody's fault.
        let derived = PrefixCertificate::gather(&Union(outline, &stored), link.start(), longer.length());
        let relation = derived.and_then(|link| relate(shorter.as_ref(), &longer, &link).ok());
        if relation.is_none() {
            self.compare_with_outline(cx, longer, outline, cx.peer(about));
        }
        Ok(relation)
    }

    fn act_on(&mut self, cx: &mut Context, about: SessionId, relation: Relation) {
        let theirs = self.remotes.get(&about).and_then(|remote| remote.head).map(|head| head.checkpoint);
        match relation {
            Relation::Same => {}
            Relation::Fork(proof) => {
                if proof.claim().heads.iter().any(|head| Some(head.checkpoint) == theirs) {
                    self.conclude(cx, about, Standing::OtherBranch);
                }
                self.adopt_proof(cx, proof, cx.peer(about));
            }
            Relation::Extends(extension) => {
                let (base, head) = (extension.base(), extension.head().checkpoint());
                let is_behind_us = Some(base) == theirs && self.checkpoint_at(cx, head.length) == Some(head);
                let is_frozen = self.is_frozen() || self.record.quorum.is_some();
                if is_behind_us || is_frozen && Some(head) == theirs {
                    self.conclude(cx, about, Standing::Confirmed);
                } else if base == self.checkpoint() && !is_frozen && cx.writes.has_room() {
                    self.accept(cx, &extension);
                    cx.writes.push(self.id(), Op::Extend(Box::new(extension)));
                } else {
                    // We have moved since we asked, or cannot write now. The peer did its part.
                    self.remotes.entry(about).and_modify(|remote| remote.retry(true));
                }
            }
        }
    }

    /// A forked feed grows no more, though a newcomer may take one branch.
    pub(super) fn is_frozen(&self) -> bool {
        self.fork.is_some() && self.head().is_some()
    }

    pub(super) fn accept(&mut self, cx: &mut Context, extension: &Extension) {
        self.ahead = Some(Box::new((extension.head(), extension.outline().clone())));
        self.recovery.note_evidence(cx.now, &self.record);
        for remote in self.remotes.values_mut() {
            remote.retry(true);
            // It may continue our old head and not the new.
            if remote.length() > extension.base().length {
                remote.relation.take_if(|it| *it == Standing::Confirmed);
            }
        }
    }

    /// Takes a certificate, and perhaps entries, that came unasked with a head.
    pub(super) fn receive_growth(
        &mut self,
        cx: &mut Context,
        session: SessionId,
        growth: Growth,
    ) -> Result<(), Offence> {
        let claimed = self.remotes.get(&session).and_then(|remote| remote.head).map(|head| head.checkpoint);
        let Some(claimed) = claimed.filter(|_| cx.writes.has_room()) else { return Ok(()) };
        if growth.from == self.length()
            && claimed.length > growth.from
            && let Some(theirs) = self.verified_head(cx, session)?
        {
            let relation =
                relate(self.head().as_ref(), &theirs, &growth.certificate).map_err(Offence::Certificate)?;
            self.act_on(cx, session, relation);
        }
        if claimed == self.checkpoint() { self.receive_push(cx, claimed, growth) } else { Ok(()) }
    }

    /// A witness keeps the positional certificate of each head that it takes.
    pub(super) fn fetch_position(&mut self, cx: &mut Context) {
        let (feed, length, to) = (self.id(), self.record.length(), self.record.head);
        let Some(to) = to.filter(|_| self.record.mode == Mode::Witness && !self.awaiting_position) else {
            return;
        };
        if PositionalCertificate::gather(&self.record.outline, length, length).is_some() {
            return;
        }
        let able = self.queue(cx, |remote| remote.length() >= length && !remote.asked_for_position);
        if let Some(session) = able.into_iter().find(|&session| cx.may_ask(session, Lane::Control, feed)) {
            self.remotes.entry(session).and_modify(|remote| remote.asked_for_position = true);
            self.awaiting_position = true;
            let (cuts, to) = (PositionalCertificate::cuts(length).into(), to.checkpoint());
            self.ask_in_turn(cx, session, Request::Outline { feed, cuts, to }, Purpose::Position(to), 0);
        }
    }

    pub(super) fn receive_position(
        &mut self,
        cx: &mut Context,
        to: Checkpoint,
        reply: Reply,
    ) -> Result<(), Offence> {
        match reply {
            Reply::Unavailable(_) => {}
            Reply::Outline(outline) => {
                require_outline_of(&outline, to)?;
                if self.record.positions.contains(&to.length) {
                    cx.writes.push(self.id(), Op::Position(outline));
                }
            }
            _ => return Err(Offence::Unasked),
        }
        Ok(())
    }
}

pub(super) fn require_outline_of(outline: &Outline, checkpoint: Checkpoint) -> Result<(), Offence> {
    if outline.pool().checkpoint() == checkpoint {
        Ok(())
    } else {
        Err(Offence::Certificate(ProofError::Mismatch))
    }
}
