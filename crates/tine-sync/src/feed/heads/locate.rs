//! After a fork: finding the first entry that differs, and fetching it from both branches.
//!
//! The search is a *bisection*. Each *probe* asks a peer for its digest at one length, and compares that with ours.

use tine_feed::{Bisection, Branch};
use tine_proto::{Lane, Reply, Request};
use tine_store::{FeedOp, Mode};

use super::HeadChecks;
use crate::{
    Offence, SessionId, Standing,
    evidence::require_outline_of,
    feed::remote::SearchState,
    purpose::{Purpose, Search},
};

impl HeadChecks<'_> {
    /// After a fork, asks the peer for the first differing entry of a branch, if we lack that. If the peer is on
    /// another branch or unproven, also starts a bisection against its head, once. That may find an earlier or a more
    /// exact place for the fork.
    pub(super) fn locate_fork(&mut self, session: SessionId) -> Result<(), Offence> {
        if self.history.fork().is_none() {
            return Ok(());
        }
        self.fetch_fork_entry(session);
        let is_due = self.remotes.get(session).is_some_and(|remote| {
            remote.searching == SearchState::NotYet
                && remote.standing.is_some_and(|it| it != Standing::Confirmed)
        });
        if is_due
            && let Some(ours) = self.history.record().log.head
            && let Some(theirs) = self.verified_head(session)?
        {
            let probe = self.last_length_of_interest().min(ours.length()).min(theirs.length());
            self.probe(session, Search { bisection: Bisection::new(ours, theirs), probe });
        }
        Ok(())
    }

    /// The last length worth probing: the one at which the proof shows a difference. If the fork is located already,
    /// it is one less, since only an earlier fork could improve the proof.
    fn last_length_of_interest(&self) -> u64 {
        let Some(proof) = self.history.fork() else { return 0 };
        if proof.is_located() { proof.rank().differ - 1 } else { proof.rank().differ }
    }

    /// Asks the peer for its certificate from the length `search.probe`. Ends the search instead if it cannot improve
    /// the proof, if we lack our own digest at that length, or, for now, if the lane is full.
    fn probe(&mut self, session: SessionId, search: Search) {
        let feed = self.history.id();
        if search.probe == 0 || search.bisection.agreed() >= self.last_length_of_interest() {
            self.end_search(session, search, SearchState::Done);
        } else if self.history.checkpoint_at(self.cx, search.probe).is_none() {
            self.end_search(session, search, SearchState::Stalled);
        } else if !self.cx.may_ask(session, Lane::Control, feed) {
            self.end_search(session, search, SearchState::NotYet);
        } else {
            let request =
                Request::Certificate { feed, from: search.probe, to: search.bisection.theirs().checkpoint() };
            self.cx.ask(session, feed, request, Purpose::Probe(Box::new(search)));
            if let Some(remote) = self.remotes.get_mut(session) {
                remote.searching = SearchState::Running;
            }
        }
    }

    /// Leaves the search in `state`, and adopts its proof if that is the best. If the peer has changed its head
    /// meanwhile, the search is to start again.
    fn end_search(&mut self, session: SessionId, search: Search, state: SearchState) {
        if let Some(remote) = self.remotes.get_mut(session) {
            let has_moved = remote.head != Some(search.bisection.theirs().signed());
            remote.searching = if has_moved { SearchState::NotYet } else { state };
        }
        if let Some(proof) = search.bisection.into_proof() {
            self.history.adopt_proof(self.cx, proof, self.cx.peer(session));
        }
    }

    /// Narrows the bisection by the peer's reply, and then probes the next midpoint or ends the search.
    pub(in crate::feed) fn receive_probe(
        &mut self,
        session: SessionId,
        mut search: Search,
        reply: Reply,
    ) -> Result<(), Offence> {
        let theirs = search.bisection.theirs().checkpoint();
        let Some(stored) = self.cx.store.feed(self.history.id()) else { return Ok(()) };
        let is_compared = match reply {
            Reply::Unavailable(_) => false,
            Reply::Certificate(certificate) => {
                certificate.open(search.probe, theirs).map_err(Offence::Certificate)?;
                search.bisection.compare(&stored, search.probe, certificate).is_some()
            }
            // The peer has only a few positions. They may narrow the proof, and the search ends there.
            Reply::Outline(outline) => {
                require_outline_of(&outline, theirs)?;
                search.bisection.compare_at(&stored, &outline, outline.edges());
                false
            }
            _ => return Err(Offence::Unasked),
        };
        match search.bisection.midpoint() {
            _ if !is_compared => self.end_search(session, search, SearchState::Stalled),
            Some(probe) => self.probe(session, Search { probe, ..search }),
            None => self.end_search(session, search, SearchState::Done),
        }
        Ok(())
    }

    /// Asks `session` for the first differing entry of a branch, if we lack it and the peer has it for the same proof
    /// as ours. One such request is open at a time. A witness wants no entries, and an index that was cleared stays
    /// cleared.
    fn fetch_fork_entry(&mut self, session: SessionId) {
        let record = self.history.record();
        let Some(fork) = record.fork() else { return };
        // The two entries would count against no client's quota.
        let is_unwanted = record.mode == Mode::Witness
            || record.is_only_for_clients()
            || record.log.cleared.contains(&fork.proof.agreed().length);
        if is_unwanted || self.remotes.values().any(|remote| remote.awaited.fork_entry) {
            return;
        }
        if let Some(remote) = self.remotes.get_mut(session)
            && let Some(theirs) = remote.fork.filter(|theirs| theirs.rank == fork.proof.rank())
            && let Some(branch) = Branch::BOTH
                .into_iter()
                .find(|&branch| theirs.entries[branch as usize] && !fork.entries[branch as usize])
            && self.cx.may_ask(session, Lane::Bulk, record.id)
        {
            remote.awaited.fork_entry = true;
            let request = Request::ForkEntry { feed: record.id, digest: fork.proof.differing(branch).digest };
            self.cx.ask(session, record.id, request, Purpose::ForkEntry(branch));
        }
    }

    /// Stores the first differing entry of a branch, if it fits the proof. Whatever the reply, the peer is not asked
    /// for it again until it offers the entry anew.
    pub(in crate::feed) fn receive_fork_entry(
        &mut self,
        session: SessionId,
        branch: Branch,
        reply: Reply,
    ) -> Result<(), Offence> {
        if let Some(theirs) = self.remotes.get_mut(session).and_then(|remote| remote.fork.as_mut()) {
            theirs.entries[branch as usize] = false;
        }
        match reply {
            Reply::Unavailable(_) => {}
            // The proof may have changed since we asked, so an entry that does not fit is no offence.
            Reply::ForkEntry(entry) => {
                if self.history.fork().is_some_and(|proof| proof.branch_starting_with(&entry).is_some()) {
                    self.cx.writes.push(self.history.id(), FeedOp::ForkEntry(entry));
                }
            }
            _ => return Err(Offence::Unasked),
        }
        Ok(())
    }
}
