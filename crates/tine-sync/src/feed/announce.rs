//! Telling the peers that share a feed where we stand.

use tine_feed::{Batch, Cosignature, Quorum};
use tine_proto::{Announcement, ForkSummary, Growth, Have, Indices, MAX_HELD_RANGES, Message};
use tine_store::{FeedRecord, Mode};

use super::{Feed, remote::Remote};
use crate::{SessionId, Standing, context::Context, limits::PUSH_SIZE, session::Outgoing};

impl Feed {
    pub(super) fn announce_change(&mut self, cx: &mut Context, old: &FeedRecord) {
        let new = self.record.clone();
        let concerns_all = old.held.last() != new.held.last()
            || (&old.cosignatures, &old.quorum) != (&new.cosignatures, &new.quorum)
            || (old.head, old.mode, &old.fork, old.held_until(0))
                != (new.head, new.mode, &new.fork, new.held_until(0));
        if !concerns_all && old.held == new.held {
            return;
        }
        cx.revision += 1;
        self.revision = cx.revision;
        // A peer that has every entry does not care which ones we have fetched.
        let cares = |remote: &Remote| concerns_all || remote.gapless() < new.length();
        let sessions: Vec<SessionId> =
            self.remotes.iter().filter(|(_, it)| cares(it)).map(|(&id, _)| id).collect();
        sessions.into_iter().for_each(|session| self.announce_to(cx, session));
    }

    pub(super) fn announce_to(&mut self, cx: &mut Context, session: SessionId) {
        if let Some(remote) = self.remotes.get_mut(&session).filter(|remote| !remote.queued)
            && let Some(session) = cx.sessions.get_mut(&session)
        {
            remote.queued = true;
            session.say(Outgoing::Have(self.record.id));
        }
    }

    /// The peer may be the author, restored, which would take our shorter head for the end of its feed.
    pub(super) fn tell_unendorsed(&self, cx: &mut Context, session: SessionId) {
        let known = self.remotes.get(&session).map_or(0, |remote| remote.length()).max(self.length());
        if let Some(head) = self.unendorsed.as_ref().filter(|head| head.length() > known) {
            let tell = Message::Tell(Announcement::Head(self.id(), head.signed()));
            cx.sessions.entry(session).and_modify(|session| session.send(tell));
        }
    }

    /// Whether we hold a fork proof that the peer lacks and has not been sent.
    pub(super) fn owes_proof(&self, session: SessionId) -> bool {
        let (Some(fork), Some(remote)) = (&self.record.fork, self.remotes.get(&session)) else {
            return false;
        };
        let rank = fork.proof.rank();
        remote.told_fork != Some(rank) && remote.fork.is_none_or(|theirs| rank.beats(&theirs.rank))
    }

    pub(crate) fn offer(&self) -> Message {
        Message::Have(Box::new(Have { ask: true, ..self.state() }))
    }

    /// What to say now to a peer for which a `Have` was queued.
    pub(crate) fn have(&mut self, cx: &mut Context, session: SessionId) -> Option<Message> {
        let owes_proof = self.owes_proof(session);
        let have = Have { growth: self.growth_for(cx, self.remotes.get(&session)?), ..self.state() };
        let remote = self.remotes.get_mut(&session)?;
        remote.queued = false;
        remote.told_length = self.record.length();
        let have = Message::Have(Box::new(have));
        match self.record.fork.as_ref().filter(|_| owes_proof) {
            None => Some(have),
            // The proof goes first, so that nobody takes this feed for sound in between.
            Some(fork) => {
                remote.told_fork = Some(fork.proof.rank());
                cx.sessions.get_mut(&session)?.say_next(have);
                Some(Message::Tell(Announcement::Fork(Box::new(fork.proof.claim().clone()))))
            }
        }
    }

    pub(crate) fn state(&self) -> Have {
        let record = &self.record;
        Have {
            feed: record.id,
            head: record.head.map(|head| head.signed()),
            held: abridged(&record.held),
            ask: false,
            wants_entries: !matches!(record.mode, Mode::Witness | Mode::Sparse { tail: 0 }),
            growth: None,
            cosignatures: record.cosignatures.iter().map(Cosignature::signed).collect(),
            witnesses: record.quorum.iter().flat_map(Quorum::witnesses).copied().collect(),
            fork: record
                .fork
                .as_ref()
                .map(|fork| ForkSummary { rank: fork.proof.rank(), entries: fork.entries }),
        }
    }

    fn growth_for(&self, cx: &Context, remote: &Remote) -> Option<Growth> {
        let (from, head) = (remote.length().max(remote.told_length), self.record.head?);
        if from >= head.length() || remote.relation == Some(Standing::OtherBranch) {
            return None;
        }
        let stored = cx.store.feed(self.id())?;
        let certificate = stored.certify(from, head.checkpoint())?;
        let (count, mean) = (head.length() - from, self.record.bytes / self.record.held_count().max(1));
        let might_fit =
            remote.wants_entries && (count == 1 || count.saturating_mul(mean + 1) <= PUSH_SIZE as u64);
        let fits = |batch: &Batch| batch.len() as u64 == count && batch.packed().len() <= PUSH_SIZE;
        let entries = might_fit.then(|| stored.entries(from..head.length(), PUSH_SIZE).ok()).flatten();
        Some(Growth { from, certificate, entries: entries.filter(fits).unwrap_or_default() })
    }
}

/// `held`, with its last ranges merged into one if there are too many for a message.
fn abridged(held: &Indices) -> Indices {
    let mut ranges = held.iter().cloned();
    let mut abridged: Indices = ranges.by_ref().take(MAX_HELD_RANGES - 1).collect();
    abridged.extend(ranges.next().zip(held.last()).map(|(next, last)| next.start..last.end));
    abridged
}
