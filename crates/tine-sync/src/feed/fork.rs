//! After a fork: finding the first entry that differs, and fetching it from both branches.

use tine_feed::{
    Branch, Comparison, ForkProof, Head, PeerId,
    tree::{Outline, PrefixCertificate},
};
use tine_proto::{Lane, Reply, Request};
use tine_store::{Mode, Op, StoredFeed};

use super::{Feed, heads::require_outline_of, remote::Searching};
use crate::{Offence, SessionId, Standing, context::Context, limits::REPLY_SIZE, session::Purpose};

/// A bisection for the length at which another branch leaves ours.
pub(crate) struct Search {
    /// Ours, then theirs.
    heads: [Head; 2],
    agree: Option<Comparison>,
    differ: Option<Comparison>,
    /// The length that is being asked about.
    probe: u64,
}

impl Search {
    fn new(ours: Head, theirs: Head, probe: u64) -> Self {
        Self { heads: [ours, theirs], agree: None, differ: None, probe }
    }

    fn agreed(&self) -> u64 {
        self.agree.as_ref().map_or(0, |agree| agree.length)
    }

    /// Compares the branches at `length`, given their certificate from there. `None` if we lack ours.
    fn compare(&mut self, stored: &StoredFeed, length: u64, theirs: PrefixCertificate) -> Option<()> {
        let ours = stored.certify(length, self.heads[0].checkpoint())?;
        let comparison = Comparison { length, certificates: [ours, theirs] };
        let [our_digest, their_digest] = comparison.open(&self.heads).ok()?;
        *(if our_digest == their_digest { &mut self.agree } else { &mut self.differ }) = Some(comparison);
        Some(())
    }

    /// Compares the branches wherever their outline has an edge that narrows the search.
    fn compare_edges(&mut self, stored: &StoredFeed, outline: &Outline) {
        for edge in outline.tiles().iter().map(|tile| tile.vertex.end()) {
            if edge > self.agreed()
                && self.differ.as_ref().is_none_or(|differ| edge < differ.length)
                && let Some(theirs) = PrefixCertificate::gather(outline, edge, self.heads[1].length())
            {
                self.compare(stored, edge, theirs);
            }
        }
    }

    fn next_probe(&self) -> Option<u64> {
        Some(self.agreed().midpoint(self.differ.as_ref()?.length)).filter(|&middle| middle > self.agreed())
    }

    fn into_proof(self) -> Option<ForkProof> {
        ForkProof::new(self.heads, self.differ?, self.agree).ok().map(ForkProof::in_canonical_order)
    }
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
        let mut search = Search::new(ours, theirs, 0);
        search.compare_edges(&stored, outline);
        // A proof that is only as good would set off another round of announcements for nothing.
        let lengths = |proof: &ForkProof| (proof.rank().differ, proof.rank().agreed);
        if let Some(proof) = search.into_proof()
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
            self.probe(cx, session, Search::new(ours, theirs, limit));
        }
        Ok(())
    }

    /// Branches that agree up to this length cannot improve the proof.
    fn last_length_of_interest(&self) -> u64 {
        self.fork.as_ref().map_or(0, |proof| proof.rank().differ - u64::from(proof.is_located()))
    }

    fn probe(&mut self, cx: &mut Context, session: SessionId, search: Search) {
        let feed = self.id();
        let state = if search.probe == 0 || search.agreed() >= self.last_length_of_interest() {
            Searching::Done
        } else if self.checkpoint_at(cx, search.probe).is_none() {
            Searching::Stalled
        } else if cx.may_ask(session, Lane::Control, feed) {
            let request = Request::Certificate { feed, from: search.probe, to: search.heads[1].checkpoint() };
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
            let has_moved = remote.head != Some(search.heads[1].signed());
            remote.searching = if has_moved { Searching::NotYet } else { state };
        }
        if let Some(proof) = search.into_proof() {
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
        let (theirs, Some(stored)) = (search.heads[1].checkpoint(), cx.store.feed(self.id())) else {
            return Ok(());
        };
        let compared = match reply {
            Reply::Unavailable(_) => None,
            Reply::Certificate(certificate) => {
                certificate.open(search.probe, theirs).map_err(Offence::Certificate)?;
                search.compare(&stored, search.probe, certificate)
            }
            Reply::Outline(outline) => {
                require_outline_of(&outline, theirs)?;
                search.compare_edges(&stored, &outline);
                None
            }
            _ => return Err(Offence::Unasked),
        };
        match compared.map(|()| search.next_probe()) {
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
