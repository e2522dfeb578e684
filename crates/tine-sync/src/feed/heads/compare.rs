//! Asking peers with longer heads for the labels that would link the unlinked ones.

use tine_feed::{
    Head,
    tree::{Checkpoint, Labels, Union},
};
use tine_proto::{Lane, Reply, Request};
use tine_store::MAX_UNLINKED;

use super::HeadChecks;
use crate::{
    Offence, SessionId, Standing,
    evidence::{Comparison, compare, outline_in},
    feed::unlinked::Sighting,
    purpose::Purpose,
};

impl HeadChecks<'_> {
    /// Asks one peer with a longer head whether that head continues our unlinked heads, which may link them or prove a
    /// fork. After a fork, also asks about the agreed length, if we lack the labels to fetch up to it.
    ///
    /// Only one such request is open at a time, and only to a peer whose own head has been checked. A head that is
    /// being linked anyway is left out, and no peer is asked twice about one.
    pub(super) fn compare_unlinked(&mut self) {
        let is_being_linked = |head: Head| {
            let mut checking = self.remotes.values().filter(|remote| remote.standing.is_none());
            checking.any(|remote| remote.checkpoint() == Some(head.checkpoint()))
        };
        let to_compare: Vec<Sighting> = self
            .history
            .all_unlinked(self.remotes)
            .filter(|sighting| !is_being_linked(sighting.head))
            .collect();
        let agreed = self.history.agreed_without_labels(self.cx);
        let has_questions = !to_compare.is_empty() || agreed.is_some();
        if !has_questions || self.remotes.values().any(|remote| remote.awaited.comparison) {
            return;
        }
        for session in self.remotes.in_asking_order(self.cx, |remote| remote.standing.is_some()) {
            let Some(remote) = self.remotes.get(session) else { continue };
            // Skip a head if the peer can be asked about a longer one that continues it.
            let needed = to_compare
                .iter()
                .filter(|sighting| sighting.continued_by.is_none_or(|by| by.length > remote.length()));
            let points: Vec<Checkpoint> = agreed
                .into_iter()
                .chain(needed.map(|sighting| sighting.head.checkpoint()))
                .filter(|point| point.length < remote.length() && !remote.asked.to_compare.contains(point))
                .take(MAX_UNLINKED)
                .collect();
            if !points.is_empty() && self.cx.may_ask(session, Lane::Control, self.history.id()) {
                return self.ask_for_comparison(session, points);
            }
        }
    }

    /// Asks for an outline of the peer's head that is cut at each of `points`, and at our own length.
    fn ask_for_comparison(&mut self, session: SessionId, points: Vec<Checkpoint>) {
        let theirs = match self.verified_head(session) {
            Ok(Some(theirs)) => theirs,
            Ok(None) => return,
            Err(offence) => return self.cx.offenders.push((session, offence)),
        };
        let feed = self.history.id();
        let cuts = points.iter().map(|point| point.length).chain([self.history.record().length()]).collect();
        let request = Request::Outline { feed, cuts, to: theirs.checkpoint() };
        self.remotes.ask(self.cx, session, feed, request, Purpose::Comparison(Box::new(theirs)));
        if let Some(remote) = self.remotes.get_mut(session) {
            remote.awaited.comparison = true;
            remote.asked.to_compare.extend(points);
        }
    }

    /// Compares each shorter unlinked head with `theirs` and then with our own head, by the outline that the peer
    /// sent. Also keeps the labels for the agreed part of a fork, if we lack them.
    pub(in crate::feed) fn receive_comparison(
        &mut self,
        session: SessionId,
        theirs: Head,
        reply: Reply,
    ) -> Result<(), Offence> {
        let Some(outline) = outline_in(reply, theirs.checkpoint())? else { return Ok(()) };
        let Some(stored) = self.cx.store.feed(self.history.id()) else { return Ok(()) };
        let shorter: Vec<Sighting> = self
            .history
            .all_unlinked(self.remotes)
            .filter(|sighting| sighting.head.length() < theirs.length())
            .collect();
        for Sighting { head, source, .. } in shorter {
            match compare(head, theirs, &Union(&outline, &stored)) {
                Comparison::Fork(proof) => {
                    self.history.adopt_proof(self.cx, proof, source.or(self.cx.peer(session)))
                }
                Comparison::OneHistory => {
                    self.history.unlinked_mut().note_continued(head.checkpoint(), theirs.checkpoint())
                }
                Comparison::Unknown => {}
            }
            if let Some(ours) = self.history.record().log.head
                && head.length() < ours.length()
            {
                match compare(head, ours, &Union(&stored, &outline)) {
                    Comparison::Fork(proof) => self.history.adopt_proof(self.cx, proof, source),
                    Comparison::OneHistory => self.note_prefix(head.checkpoint(), &outline),
                    Comparison::Unknown => {}
                }
            }
        }
        if let Some(agreed) = self.history.agreed_without_labels(self.cx) {
            self.history.keep_labels(self.cx, agreed.length, &outline);
        }
        Ok(())
    }

    /// Notes that `labels` have shown `head` to be a prefix of ours, and confirms the peers that have that head.
    pub(super) fn note_prefix(&mut self, head: Checkpoint, labels: &impl Labels) {
        self.history.unlinked_mut().note_prefix(head);
        let sessions = self.remotes.sessions_where(|remote| remote.checkpoint() == Some(head));
        if !sessions.is_empty() {
            self.history.keep_labels(self.cx, head.length, labels);
        }
        for session in sessions {
            self.remotes.conclude(session, Standing::Confirmed);
        }
    }
}
