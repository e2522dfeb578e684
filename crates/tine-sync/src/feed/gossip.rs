//! A followed feed's part in gossip: when it announces its head or its proof, given what others announce.
//!
//! A feed announces once in each *interval* of its [`Trickle`] timer. News shortens the interval, and quiet lengthens
//! it. An announcement is *suppressed* if another node has said the same in that interval.

use tine_feed::{ForkClaim, Head, PeerId, tree::Digest};
use tine_proto::{Announcement, Interest, Shard};
use tine_store::Record;

use super::{history::History, remote::Remote, remotes::Remotes};
use crate::{
    Role, Standing, Time, Verdict,
    context::Context,
    trickle::{BUSY, IDLE, SETTLED, Trickle, URGENT},
};

/// How many heads of other nodes are remembered. We react to each only once, so that a node that cannot catch up
/// causes no storm of announcements.
const REMEMBERED_HEADS: usize = 8;

/// What was made of an announcement.
pub(crate) struct Heard {
    pub(crate) verdict: Verdict,
    /// Whether to pass the announcement on, since it is new and we could not check it alone.
    pub(crate) is_news: bool,
}

impl From<Verdict> for Heard {
    fn from(verdict: Verdict) -> Self {
        Self { verdict, is_news: false }
    }
}

/// What we would gossip: the proof once there is one, and until then our head.
pub(crate) fn announcement(record: &Record) -> Option<Announcement> {
    match record.fork() {
        Some(fork) => Some(Announcement::Fork(Box::new(fork.proof.claim().clone()))),
        None => Some(Announcement::Head(record.id, record.log.head?.signed())),
    }
}

#[derive(Clone)]
pub(super) struct Gossiper {
    trickle: Trickle,
    /// Our length when the interval began. If another node announces a head of our branch this long, we stay silent.
    baseline: u64,
    /// The other heads that were heard, newest first.
    answered: Box<[Digest]>,
    /// Whether to announce our head once more after a fork, since it may be on a branch that the proof does not
    /// show.
    owes_last_head: bool,
}

impl Gossiper {
    /// Starts idle: a new peer is told our heads when it connects.
    pub(super) fn new(cx: &mut Context, record: &Record) -> Self {
        let trickle = Trickle::new(cx, IDLE);
        Self { trickle, baseline: record.length(), answered: Box::default(), owes_last_head: false }
    }

    pub(super) fn deadline(&self) -> Time {
        self.trickle.deadline()
    }

    /// Schedules an announcement that is not urgent.
    pub(super) fn note_news(&mut self, cx: &mut Context, record: &Record) {
        if self.trickle.hurry(cx, BUSY) {
            self.baseline = record.length();
        }
    }

    pub(super) fn note_proof(&mut self, cx: &mut Context, is_first: bool) {
        self.trickle.hurry(cx, URGENT);
        self.trickle.is_suppressed = false;
        self.owes_last_head |= is_first;
    }

    /// Ends the interval if it is due, and begins the next. We announce unless another node has done so for us, or
    /// nobody needs it. A light node tells its watchers, but only of news.
    pub(super) fn announce_if_due(&mut self, cx: &mut Context, history: &History, remotes: &Remotes) {
        if self.deadline() > cx.now {
            return;
        }
        let record = history.record();
        let is_light = cx.role == Role::Light;
        let is_news = self.trickle.interval() <= BUSY;
        if is_light && is_news {
            cx.for_watchers.push((record.id, !self.trickle.is_suppressed));
        }
        let has_audience = cx.is_in_shards && self.has_audience(cx, record, remotes);
        if has_audience && !self.trickle.is_suppressed {
            cx.outbox.publish_feed(record.id);
        }
        // After a fork, announce our head once more if it is neither of the proof's two.
        if std::mem::take(&mut self.owes_last_head)
            && (has_audience || is_light)
            && let (Some(head), Some(fork)) = (record.log.head, history.fork())
            && fork.claim().heads.iter().all(|shown| shown.checkpoint != head.checkpoint())
        {
            cx.outbox.pass_on(Announcement::Head(record.id, head.signed()));
        }

        let doubled = self.trickle.interval() * 2;
        // Intervals double. A proof goes idle after a few quick repeats, a feed that has grown stays busy, and one
        // with unlinked heads never gets slower than idle.
        let interval = match record.fork() {
            Some(_) if doubled > BUSY => IDLE,
            None if record.length() > self.baseline => BUSY,
            // A light node leaves the repeats to its watchers.
            _ if !cx.is_in_shards => IDLE,
            _ if record.unlinked().is_empty() => doubled.min(SETTLED),
            _ => doubled.min(IDLE),
        };
        self.trickle = Trickle::new(cx, interval);
        self.baseline = record.length();
    }

    /// Whether some peer in the feed's shard needs our announcement. A peer that shares the feed and has caught up
    /// does not: it hears from us directly, and announces to its own neighbours. A peer with an unproven head still
    /// does. So does a muted one, but it has other peers, and is spared the repeats between busy and idle.
    fn has_audience(&self, cx: &Context, record: &Record, remotes: &Remotes) -> bool {
        let is_early_repeat = self.trickle.interval() > BUSY && self.trickle.interval() < IDLE;
        let speaks_for_us = |remote: &Remote| {
            let is_spared = is_early_repeat && remote.interests.ours == Interest::Nothing;
            !remote.is(Standing::Unproven) && (remote.length() >= self.baseline || is_spared)
        };
        cx.sessions.iter().any(|(&id, session)| {
            !remotes.get(id).is_some_and(speaks_for_us) && session.relays(Shard::of(record.id))
        })
    }

    /// Adjusts the timer to a head that another node has announced. One that says what we would say keeps us silent.
    /// Any other new head makes us announce sooner, and urgently if it may show a fork. `standing` is the result of
    /// [`History::note_head`].
    pub(super) fn hear_head(
        &mut self,
        cx: &mut Context,
        history: &History,
        remotes: &Remotes,
        head: Head,
        standing: Option<Standing>,
    ) -> Heard {
        let is_on_our_branch = standing == Some(Standing::Confirmed);
        let is_new = head.checkpoint() != history.checkpoint() && self.is_first_hearing(head);
        if history.fork().is_some() {
            // Whoever still announces a head may not have the proof.
            self.note_proof(cx, false);
        } else if is_on_our_branch && head.length() >= self.baseline {
            self.trickle.is_suppressed = true;
        } else if is_new {
            let length = history.record().length();
            // An unknown head is no sign of a fork while a peer's head at least as long is still being checked, or
            // while our own copy is growing.
            let is_being_linked =
                remotes.values().any(|remote| remote.standing.is_none() && remote.length() >= head.length());
            let may_be_a_fork = !is_on_our_branch && !is_being_linked && length <= self.baseline;
            if self.trickle.hurry(cx, if may_be_a_fork { URGENT } else { BUSY }) {
                self.baseline = length;
            }
        }
        Heard { verdict: Verdict::Accept, is_news: is_new && standing.is_none() }
    }

    /// Judges a proof that `peer` has announced. The one that we hold keeps us silent, and a better one replaces it.
    pub(super) fn hear_fork(
        &mut self,
        cx: &mut Context,
        history: &mut History,
        peer: PeerId,
        claim: ForkClaim,
    ) -> Verdict {
        if history.fork().is_some_and(|known| *known.claim() == claim) {
            self.trickle.is_suppressed = true;
            return Verdict::Accept;
        }
        let Ok(proof) = claim.verify() else { return Verdict::Reject };
        if history.is_best(&proof) {
            history.adopt_proof(cx, proof, Some(peer));
            Verdict::Accept
        } else {
            // Our proof is better, and is announced instead.
            self.note_proof(cx, false);
            Verdict::Ignore
        }
    }

    /// Remembers `head`, and returns whether it was not among the last few heard.
    fn is_first_hearing(&mut self, head: Head) -> bool {
        let digest = head.checkpoint().digest;
        let is_first = !self.answered.contains(&digest);
        if is_first {
            self.answered = [digest].iter().chain(&self.answered).take(REMEMBERED_HEADS).copied().collect();
        }
        is_first
    }
}
