//! A followed feed's part in gossip: what it makes of announcements, and when it makes its own.

use std::collections::VecDeque;

use tine_feed::{
    ForkClaim, PeerId, SignedHead,
    tree::{Checkpoint, Digest},
};
use tine_proto::{Announcement, Shard};
use tine_store::FeedRecord;

use super::{
    Feed,
    trickle::{BUSY, IDLE, Trickle, URGENT},
};
use crate::{Standing, Time, Verdict, context::Context};

/// Other heads are answered once each, so that a node that cannot catch up starts no storm.
const REMEMBERED_HEADS: usize = 8;

pub(super) struct Voice {
    trickle: Trickle,
    /// Our length when the interval began. Any head of our branch that is this long speaks for us.
    baseline: u64,
    answered: VecDeque<Digest>,
    /// Our head may be on a branch that the proof does not show, so it is announced once more.
    owes_last_head: bool,
}

impl Voice {
    /// Starts idle: a new peer is told our heads when it connects.
    pub(super) fn new(cx: &mut Context, record: &FeedRecord) -> Self {
        let trickle = Trickle::new(cx, IDLE);
        Self { trickle, baseline: record.length(), answered: VecDeque::new(), owes_last_head: false }
    }

    pub(super) fn deadline(&self) -> Time {
        self.trickle.deadline()
    }

    /// There is something new to say, and no hurry.
    pub(super) fn note_news(&mut self, cx: &mut Context, length: u64) {
        if self.trickle.hurry(cx, BUSY) {
            self.baseline = length;
        }
    }

    pub(super) fn note_proof(&mut self, cx: &mut Context, is_first: bool) {
        self.trickle.hurry(cx, URGENT);
        self.trickle.is_covered = false;
        self.owes_last_head |= is_first;
    }

    fn is_first_hearing(&mut self, checkpoint: Checkpoint) -> bool {
        let is_first = !self.answered.contains(&checkpoint.digest);
        if is_first {
            self.answered.truncate(REMEMBERED_HEADS - 1);
            self.answered.push_front(checkpoint.digest);
        }
        is_first
    }
}

impl Feed {
    /// What we would say: the proof once there is one, and until then our head.
    pub(crate) fn announcement(&self) -> Option<Announcement> {
        match &self.record.fork {
            Some(fork) => Some(Announcement::Fork(Box::new(fork.proof.claim().clone()))),
            None => Some(Announcement::Head(self.id(), self.record.head?.signed())),
        }
    }

    pub(super) fn speak_if_due(&mut self, cx: &mut Context) {
        if self.voice.deadline() > cx.now {
            return;
        }
        // Peers that share the feed hear of it directly, and speak to their own neighbours, unless
        // nobody near can tell how their head and ours relate.
        let has_audience = cx.sessions.iter().any(|(id, session)| {
            self.remotes.get(id).is_none_or(|remote| remote.relation == Some(Standing::Unproven))
                && session.shards.is_some_and(|shards| shards.contains(Shard::of(self.id())))
        });
        if has_audience && !self.voice.trickle.is_covered {
            cx.outbox.publish_own(self.id());
        }
        if std::mem::take(&mut self.voice.owes_last_head)
            && let Some((head, fork)) = self.record.head.zip(self.fork.as_ref())
            && has_audience
            && fork.claim().heads.iter().all(|shown| shown.checkpoint != head.checkpoint())
        {
            cx.outbox.pass_on(Announcement::Head(self.id(), head.signed()));
        }

        let doubled = self.voice.trickle.interval() * 2;
        let interval = match self.record.fork {
            Some(_) if doubled > BUSY => IDLE,
            None if self.record.length() > self.voice.baseline => BUSY,
            _ => doubled.min(IDLE),
        };
        self.voice.trickle = Trickle::new(cx, interval);
        self.voice.baseline = self.record.length();
    }

    /// Returns the verdict, and whether the head was news that we could not check alone.
    pub(crate) fn hear_head(
        &mut self,
        cx: &mut Context,
        peer: PeerId,
        signed: SignedHead,
    ) -> (Verdict, bool) {
        let Ok(head) = self.verify(cx, signed) else { return (Verdict::Reject, false) };
        let standing = self.check_alone(cx, head, Some(peer));
        let is_news =
            head.checkpoint() != self.checkpoint() && self.voice.is_first_hearing(head.checkpoint());

        if self.fork.is_some() {
            // Whoever still announces a head may not have the proof.
            self.voice.note_proof(cx, false);
        } else if standing == Some(Standing::Confirmed) && head.length() >= self.voice.baseline {
            self.voice.trickle.is_covered = true;
        } else if is_news {
            let is_coming =
                self.remotes.values().any(|it| it.relation.is_none() && it.length() >= head.length());
            let is_calm = standing == Some(Standing::Confirmed)
                || is_coming
                || self.record.length() > self.voice.baseline;
            if self.voice.trickle.hurry(cx, if is_calm { BUSY } else { URGENT }) {
                self.voice.baseline = self.record.length();
            }
        }
        self.advance(cx);
        (Verdict::Accept, is_news && standing.is_none())
    }

    pub(crate) fn hear_fork(&mut self, cx: &mut Context, peer: PeerId, claim: ForkClaim) -> Verdict {
        let verdict = if self.fork.as_ref().is_some_and(|known| *known.claim() == claim) {
            self.voice.trickle.is_covered = true;
            Verdict::Accept
        } else {
            let Ok(proof) = claim.verify() else { return Verdict::Reject };
            if self.adopt_proof(cx, proof, Some(peer)) {
                Verdict::Accept
            } else {
                self.voice.note_proof(cx, false);
                Verdict::Ignore
            }
        };
        self.advance(cx);
        verdict
    }
}
