//! Linking a peer's head to ours: it is behind, it is ahead, or the author has forked.

use tine_feed::{
    Relation, relate,
    tree::{Outline, PrefixCertificate, Union},
};
use tine_proto::{Growth, Lane, Reply, Request};

use super::HeadChecks;
use crate::{
    Offence, SessionId, Standing,
    evidence::require_outline_of,
    purpose::{HeadPair, Purpose},
};

/// How many peers are asked to certify one head before it counts as unproven.
const MAX_ASKED: usize = 4;

impl HeadChecks<'_> {
    /// Works out how a peer's head relates to ours, and asks for a certificate if needed. Returns whether the head
    /// has just turned out unproven.
    pub(super) fn check_head(&mut self, session: SessionId) -> Result<bool, Offence> {
        let Some(remote) = self.remotes.get(session) else { return Ok(false) };
        // A head that has been judged is left alone, unless it is unproven only because a peer to ask was late.
        if remote.standing.is_some() && !remote.is_put_off() {
            return Ok(false);
        }
        // A checkpoint that our own tree has needs no signature.
        if remote.checkpoint().is_none_or(|claimed| self.history.is_on_our_branch(self.cx, claimed)) {
            self.remotes.conclude(session, Standing::Confirmed);
            return Ok(false);
        }
        let Some(theirs) = self.verified_head(session)? else { return Ok(false) };
        if self.history.check_locally(self.cx, theirs, self.cx.peer(session)) == Some(Standing::OtherBranch) {
            self.remotes.conclude(session, Standing::OtherBranch);
            return Ok(false);
        }
        let pair = match self.history.record().log.head {
            _ if theirs.length() > self.history.length() => {
                HeadPair { about: session, shorter: self.history.head(), longer: theirs }
            }
            Some(ours) if theirs.length() < ours.length() => {
                HeadPair { about: session, shorter: Some(theirs), longer: ours }
            }
            // The peer's head can be checked only once our own is on disk.
            _ => return Ok(false),
        };
        Ok(self.ask_for_link(pair))
    }

    /// Asks for the certificate between two heads: first the peer that showed the head, then other peers. Returns
    /// whether the head has just turned out unproven, because nobody is left to ask. A head that only late peers could
    /// link counts as unproven too, but is *put off*: it is tried again later, without being reported again.
    fn ask_for_link(&mut self, pair: HeadPair) -> bool {
        let feed = self.history.id();
        let (late, timely): (Vec<SessionId>, Vec<SessionId>) = self
            .able_to_link(pair)
            .into_iter()
            .partition(|&session| self.cx.is_overdue(session, Lane::Control));
        let Some(remote) = self.remotes.get_mut(pair.about).filter(|remote| !remote.awaited.link) else {
            return false;
        };
        let was_put_off = remote.is_put_off();
        remote.awaited.late_peer = !late.is_empty();
        let Some(&session) = timely.first() else {
            // Queue the feed with the late peers, so that they are asked once they have caught up.
            for session in late {
                self.cx.may_ask(session, Lane::Control, feed);
            }
            if !was_put_off {
                self.remotes.conclude(pair.about, Standing::Unproven);
            }
            return !was_put_off;
        };
        remote.standing = None;
        if self.cx.may_ask(session, Lane::Control, feed) {
            let request =
                Request::Certificate { feed, from: pair.shorter_length(), to: pair.longer.checkpoint() };
            self.cx.ask(session, feed, request, Purpose::Link(Box::new(pair)));
            remote.awaited.link = true;
            remote.asked.to_link.push(session);
        }
        false
    }

    /// The sessions that have a long enough head and have not been asked yet, with `pair.about` first. Empty once
    /// [`MAX_ASKED`] have been asked.
    fn able_to_link(&self, pair: HeadPair) -> Vec<SessionId> {
        let Some(asked) = self.remotes.get(pair.about).map(|remote| &remote.asked.to_link) else {
            return Vec::new();
        };
        let mut able = self.remotes.sessions_where(|remote| remote.length() >= pair.longer.length());
        able.retain(|session| asked.len() < MAX_ASKED && !asked.contains(session));
        able.sort_by_key(|&session| session != pair.about);
        able
    }

    /// Takes the reply to a request for the certificate between the heads of `pair`. A peer that cannot make the
    /// certificate may send an outline instead.
    pub(in crate::feed) fn receive_link(&mut self, pair: HeadPair, reply: Reply) -> Result<(), Offence> {
        let relation = match reply {
            Reply::Unavailable(_) => None,
            Reply::Certificate(certificate) => Some(
                relate(pair.shorter.as_ref(), &pair.longer, &certificate).map_err(Offence::Certificate)?,
            ),
            Reply::Outline(outline) => self.relate_by_outline(pair, &outline)?,
            _ => return Err(Offence::Unasked),
        };
        if let Some(relation) = relation {
            self.act_on(pair.about, relation);
        }
        Ok(())
    }

    /// Takes a certificate that came unasked with a peer's longer head, if it starts at our length and the queue of
    /// writes has room. Otherwise the head is linked later, by asking. Returns whether that head is now ours, so that
    /// any entries which came with it can be taken too.
    pub(in crate::feed) fn receive_growth(
        &mut self,
        session: SessionId,
        growth: &Growth,
    ) -> Result<bool, Offence> {
        let claimed = self.remotes.get(session).and_then(|remote| remote.checkpoint());
        let Some(claimed) = claimed else { return Ok(false) };
        if !self.cx.writes.has_room() {
            return Ok(false);
        }
        if growth.from == self.history.length()
            && claimed.length > growth.from
            && let Some(theirs) = self.verified_head(session)?
        {
            let relation = relate(self.history.head().as_ref(), &theirs, &growth.certificate);
            self.act_on(session, relation.map_err(Offence::Certificate)?);
        }
        Ok(claimed == self.history.checkpoint())
    }

    /// Relates the heads of `pair` by a peer's positional certificates and our own labels. If those give no
    /// certificate, they may still show a fork, which is then adopted.
    fn relate_by_outline(&mut self, pair: HeadPair, outline: &Outline) -> Result<Option<Relation>, Offence> {
        let HeadPair { about, shorter, longer } = pair;
        require_outline_of(outline, longer.checkpoint())?;
        let Some(stored) = self.cx.store.feed(self.history.id()) else { return Ok(None) };

        // Our labels may be of another branch, so a certificate that fails here is nobody's fault.
        let derived =
            PrefixCertificate::gather(&Union(outline, &stored), pair.shorter_length(), longer.length());
        let relation = derived.and_then(|certificate| relate(shorter.as_ref(), &longer, &certificate).ok());
        if relation.is_none() {
            self.history.compare_with_outline(self.cx, longer, outline, self.cx.peer(about));
        }
        Ok(relation)
    }

    /// Acts on a proven relation between our head and that of the session `about`. After a fork, the peer counts as
    /// on another branch only if its head is still one of the proof's.
    fn act_on(&mut self, about: SessionId, relation: Relation) {
        match relation {
            Relation::Same => {}
            Relation::Extends(extension) => self.act_on_extension(about, extension),
            Relation::Fork(proof) => {
                let theirs = self.remotes.get(about).and_then(|remote| remote.checkpoint());
                if proof.claim().heads.iter().any(|head| Some(head.checkpoint) == theirs) {
                    self.remotes.conclude(about, Standing::OtherBranch);
                }
                self.history.adopt_proof(self.cx, proof, self.cx.peer(about));
            }
        }
    }
}
