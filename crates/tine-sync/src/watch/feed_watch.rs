//! One feed that is watched for one light node: what to tell that node, and when to announce its head.
//!
//! Its head or proof is published once in each *interval* of a [`Trickle`] timer, unless that is *suppressed* because
//! another node has published the same.

use std::time::Duration;

use tine_proto::Announcement;

use crate::{
    Time,
    context::Context,
    trickle::{BUSY, IDLE, SETTLED, Trickle, URGENT},
};

/// How many different heads are remembered, so that a repeated one is not passed on again.
const REMEMBERED_HEADS: usize = 4;
/// The factor by which the interval grows. It is large, since repeats only make up for losses, and each light node
/// has several watchers that repeat.
const INTERVAL_GROWTH: u32 = 8;
/// A fork proof adds 1 to the cost for each this many bytes.
const PROOF_BYTES_PER_COST: usize = 512;

/// Something that others have announced.
struct News {
    announcement: Announcement,
    heard_at: Time,
    /// When it was last sent to the light node.
    sent_at: Option<Time>,
}

pub(super) struct FeedWatch {
    /// The light node's own head, or its fork proof.
    pub(super) known: Option<Announcement>,
    /// Whether the light node is known to follow the feed. It is unset when the node's list turns out to differ from
    /// ours, until the node names this feed again.
    pub(super) is_listed: bool,
    /// When `known` is next looked at.
    pub(super) due: Option<Time>,
    /// Whether `known` is to be published then, even if the node has left.
    must_publish: bool,
    trickle: Trickle,
    /// The last few heads and the best proof, oldest first.
    news: Vec<News>,
}

/// What the light node says.
impl FeedWatch {
    pub(super) fn new(cx: &mut Context) -> Self {
        let trickle = Trickle::new(cx, IDLE);
        Self { known: None, is_listed: false, due: None, must_publish: false, trickle, news: Vec::new() }
    }

    /// Takes in the light node's head or proof, and forgets the news that it covers. With `publish`, it is due at
    /// once.
    pub(super) fn update(&mut self, cx: &mut Context, known: Option<Announcement>, publish: bool) {
        // Repeat quickly only for a change to a feed that was listed before. A feed that the node is only now listing
        // has been in gossip already.
        let is_news = std::mem::replace(&mut self.is_listed, true) && publish;
        self.known = known;
        self.news.retain(|news| !is_covered_by(&news.announcement, self.known.as_ref()));
        self.trickle = Trickle::new(cx, if is_news { URGENT } else { IDLE });
        self.must_publish |= publish;
        self.due = Some(if self.must_publish { cx.now } else { self.trickle.deadline() });
    }

    /// Notes that the light node is back. What was sent from `lost_since` on may have been lost, and is sent again.
    pub(super) fn resume(&mut self, now: Time, lost_since: Time) {
        for news in &mut self.news {
            news.sent_at.take_if(|at| *at >= lost_since);
        }
        if self.due.is_none() {
            // Give the node a moment to catch up before its head is published.
            self.due = Some(now + 2 * BUSY);
            self.must_publish = !self.trickle.is_suppressed;
        }
    }

    pub(super) fn take_unsent(&mut self, now: Time) -> Option<Announcement> {
        let news = self.news.iter_mut().find(|news| news.sent_at.is_none())?;
        news.sent_at = Some(now);
        Some(news.announcement.clone())
    }

    pub(super) fn has_unsent(&self) -> bool {
        self.news.iter().any(|news| news.sent_at.is_none())
    }

    /// How much this watch counts for against the limits.
    pub(super) fn cost(&self) -> usize {
        let all = self.known.iter().chain(self.news.iter().map(|news| &news.announcement));
        1 + all
            .filter(|it| is_proof(it))
            .map(|proof| proof.encode(0).len() / PROOF_BYTES_PER_COST)
            .sum::<usize>()
    }
}

/// Gossiping for the light node.
impl FeedWatch {
    /// Notes that another node has published `announcement`. If that is what we would publish, we need not.
    pub(super) fn note_published(&mut self, cx: &mut Context, announcement: &Announcement) {
        if self.known.as_ref() == Some(announcement) {
            self.trickle.is_suppressed = true;
            self.must_publish = false;
        } else if self.known.as_ref().is_some_and(is_proof) && !is_proof(announcement) {
            // Whoever still announces a head may not have the proof.
            self.trickle.hurry(cx, URGENT);
            self.trickle.is_suppressed = false;
            self.must_publish = true;
            self.due = Some(self.due.unwrap_or(Time::MAX).min(self.trickle.deadline()));
        }
    }

    /// Remembers an announcement to send to the light node, unless the node has it already. A proof replaces the
    /// last proof. A head replaces the oldest head once the list is full.
    pub(super) fn note_news(&mut self, now: Time, announcement: &Announcement, is_from_client: bool) {
        let mut held = self.known.iter().chain(self.news.iter().map(|news| &news.announcement));
        if held.any(|held| is_covered_by(announcement, Some(held))) {
            return;
        }
        let positions_of_same_kind: Vec<usize> = (0..self.news.len())
            .filter(|&position| is_proof(&self.news[position].announcement) == is_proof(announcement))
            .collect();
        let capacity = if is_proof(announcement) { 1 } else { REMEMBERED_HEADS };
        if positions_of_same_kind.len() >= capacity {
            let oldest = positions_of_same_kind[0];
            // Limit how fast heads are replaced, since old heads can be replayed without end.
            if !is_proof(announcement) && now < self.news[oldest].heard_at + BUSY {
                return;
            }
            self.news.remove(oldest);
        }
        // What came from the light node counts as sent long ago, so that it is never sent back.
        let sent_at = is_from_client.then_some(Time::ZERO);
        self.news.push(News { announcement: announcement.clone(), heard_at: now, sent_at });
    }

    /// What to publish once the watch is due. The head of a node that is away goes out of date, and is not repeated.
    pub(super) fn to_publish(&self, is_connected: bool) -> Option<&Announcement> {
        let is_repeated = is_connected && self.is_listed && !self.trickle.is_suppressed;
        if self.must_publish || is_repeated { self.known.as_ref() } else { None }
    }

    /// Schedules the next repeat, after a longer interval. A fork proof goes straight to the idle interval once its
    /// quick repeats are over. For a node that is away, repeats stop until it is back, unless this one had to be
    /// published.
    pub(super) fn begin_next_interval(&mut self, cx: &mut Context, is_connected: bool) {
        if !std::mem::take(&mut self.must_publish) && !is_connected {
            self.due = None;
            return;
        }
        let longer_interval = (self.trickle.interval() * INTERVAL_GROWTH).min(SETTLED);
        let has_fork_proof = self.known.as_ref().is_some_and(is_proof);
        self.trickle =
            Trickle::new(cx, if has_fork_proof && longer_interval > BUSY { IDLE } else { longer_interval });
        self.due = Some(self.trickle.deadline());
    }

    pub(super) fn put_off(&mut self, now: Time, delay: Duration) {
        self.due = Some(now + delay);
    }
}

pub(super) fn is_proof(announcement: &Announcement) -> bool {
    matches!(announcement, Announcement::Fork(_))
}

/// Whether a node that has `held` gains nothing by `announcement`.
fn is_covered_by(announcement: &Announcement, held: Option<&Announcement>) -> bool {
    match (announcement, held) {
        (Announcement::Fork(new), Some(Announcement::Fork(held))) => !new.rank().beats(&held.rank()),
        _ => held == Some(announcement),
    }
}
