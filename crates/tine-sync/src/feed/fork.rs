//! After a fork: finding the first entry that differs, and fetching it from both branches.

use tine_feed::{Bisection, Branch, ForkProof, Head, PeerId, tree::Outline};
use tine_proto::{Lane, Reply, Request};
use tine_store::{Mode, Op};

use super::{Feed, heads::require_outline_of, remote::Searching};
use crate::{Offence, SessionId, Standing, context::Context, limits::REPLY_SIZE, session::Purpose};

/// A bisection against a peer, and the length that it is being asked about.
pub(crate) struct Search {
    bisection: Bisection,
    probe: u64,
}

impl Feed {
    /// Keeps `proof` if it is the best so far, and says whether it was.
    pub(super) fn adopt_proof(&mut self, cx: &mut Context, proof: ForkProof, source: Option<PeerId>) -> bool {
        let is_best = self.fork.as_ref().is_none_or(|known| proof.rank().beats(&known.rank()));
        if is_best {
            self.fork = Some(proof.clone());
            cx.writes.push(self.id(), Op::Fork { proof, source, found_at: cx.now });
        }
        is_best
    }

    /// Looks for a fork, or a better proof of one, between our tree and an outline of `theirs`.
    pub(super) fn compare_with_outline(
        &mut self,
        cx: &mut Context,
        theirs: Head,
        outline: &Outline,
        source: Option<PeerId>,
    ) {
        let Some((ours, stored)) = self.record.head.zip(cx.store.feed(self.id())) else { return };
        let mut bisection = Bisection::new(ours, theirs);
        bisection.compare_at(&stored, outline, outline.edges());
        // A proof that is only as good would set off another round of announcements for nothing.
        let lengths = |proof: &ForkProof| (proof.rank().differ, proof.rank().agreed);
        if let Some(proof) = bisection.into_proof()
            && self.fork.as_ref().is_none_or(|known| lengths(known) != lengths(&proof))
        {
            self.adopt_proof(cx, proof, source);
        }
    }

    /// The labels in a proof can narrow it, or show that our branch is a third that left earlier.
    pub(super) fn sharpen_proof(&mut self, cx: &mut Context) {
        let Some(proof) = self.fork.clone() else { return };
        let claim = proof.claim();
        for part in claim.agree.iter().chain([&claim.differ]) {
            for branch in Branch::BOTH {
                let head = proof.head(branch);
                if let Ok(outline) =
                    part.certificates[branch as usize].outline(part.length, head.checkpoint())
                {
                    self.compare_with_outline(cx, head, &outline, None);
                }
            }
        }
    }

    pub(super) fn inspect_fork(&mut self, cx: &mut Context, session: SessionId) -> Result<(), Offence> {
        if self.fork.is_none() {
            return Ok(());
        }
        self.fetch_fork_entry(cx, session);
        let is_due = self.remotes.get(&session).is_some_and(|remote| {
            remote.searching == Searching::NotYet
                && remote.relation.is_some_and(|it| it != Standing::Confirmed)
        });
        if is_due
            && let Some(ours) = self.record.head
            && let Some(theirs) = self.verified_head(cx, session)?
        {
            let limit = self.last_length_of_interest().min(ours.length()).min(theirs.length());
            self.probe(cx, session, Search { bisection: Bisection::new(ours, theirs), probe: limit });
        }
        Ok(())
    }

    /// Branches that agree up to this length cannot improve the proof.
    fn last_length_of_interest(&self) -> u64 {
        self.fork.as_ref().map_or(0, |proof| proof.rank().differ - u64::from(proof.is_located()))
    }

    fn probe(&mut self, cx: &mut Context, session: SessionId, search: Search) {
        let feed = self.id();
        let state = if search.probe == 0 || search.bisection.agreed() >= self.last_length_of_interest() {
            Searching::Done
        } else if self.checkpoint_at(cx, search.probe).is_none() {
            Searching::Stalled
        } else if cx.may_ask(session, Lane::Control, feed) {
            let request =
                Request::Certificate { feed, from: search.probe, to: search.bisection.theirs().checkpoint() };
            cx.ask(session, feed, request, Purpose::Probe(Box::new(search)), 0);
            self.remotes.entry(session).and_modify(|remote| remote.searching = Searching::Running);
            return;
        } else {
            Searching::NotYet
        };
        self.end_search(cx, session, search, state);
    }

    fn end_search(&mut self, cx: &mut Context, session: SessionId, search: Search, state: Searching) {
        if let Some(remote) = self.remotes.get_mut(&session) {
            let has_moved = remote.head != Some(search.bisection.theirs().signed());
            remote.searching = if has_moved { Searching::NotYet } else { state };
        }
        if let Some(proof) = search.bisection.into_proof() {
            self.adopt_proof(cx, proof, cx.peer(session));
        }
    }

    pub(super) fn receive_probe(
        &mut self,
        cx: &mut Context,
        session: SessionId,
        mut search: Search,
        reply: Reply,
    ) -> Result<(), Offence> {
        let (theirs, Some(stored)) = (search.bisection.theirs().checkpoint(), cx.store.feed(self.id()))
        else {
            return Ok(());
        };
        let compared = match reply {
            Reply::Unavailable(_) => None,
            Reply::Certificate(certificate) => {
                certificate.open(search.probe, theirs).map_err(Offence::Certificate)?;
                search.bisection.compare(&stored, search.probe, certificate)
            }
            Reply::Outline(outline) => {
                require_outline_of(&outline, theirs)?;
                search.bisection.compare_at(&stored, &outline, outline.edges());
                None
            }
            _ => return Err(Offence::Unasked),
        };
        match compared.map(|()| search.bisection.midpoint()) {
            Some(Some(probe)) => self.probe(cx, session, Search { probe, ..search }),
            Some(None) => self.end_search(cx, session, search, Searching::Done),
            None => self.end_search(cx, session, search, Searching::Stalled),
        }
        Ok(())
    }

    fn fetch_fork_entry(&mut self, cx: &mut Context, session: SessionId) -> Option<()> {
        let (feed, fork) = (self.id(), self.record.fork.as_ref()?);
        let is_unwanted =
            self.record.mode == Mode::Witness || self.record.cleared.contains(&fork.proof.agreed().length);
        if is_unwanted || self.remotes.values().any(|remote| remote.awaiting_fork_entry) {
            return None;
        }
        let remote = self.remotes.get_mut(&session)?;
        let theirs = remote.fork.filter(|theirs| theirs.rank == fork.proof.rank())?;
        let branch =
            Branch::BOTH.into_iter().find(|&it| theirs.entries[it as usize] && !fork.entries[it as usize])?;
        cx.may_ask(session, Lane::Bulk, feed).then(|| {
            remote.awaiting_fork_entry = true;
            let request = Request::ForkEntry { feed, digest: fork.proof.differing(branch).digest };
            cx.ask(session, feed, request, Purpose::ForkEntry(branch), REPLY_SIZE);
        })
    }

    pub(super) fn receive_fork_entry(
        &mut self,
        cx: &mut Context,
        session: SessionId,
        branch: Branch,
        reply: Reply,
    ) -> Result<(), Offence> {
        if let Some(theirs) = self.remotes.get_mut(&session).and_then(|remote| remote.fork.as_mut()) {
            theirs.entries[branch as usize] = false;
        }
        match reply {
            Reply::Unavailable(_) => {}
            // The proof may have changed since we asked, so an entry that does not fit is no offence.
            Reply::ForkEntry(entry) => {
                if self.fork.as_ref().is_some_and(|proof| proof.branch_starting_with(&entry).is_some()) {
                    cx.writes.push(self.id(), Op::ForkEntry(entry));
                }
            }
            _ => return Err(Offence::Unasked),
        }
        Ok(())
    }
}
