//! One feed that is watched for one light node: what to tell that node, and when to announce its head.

use std::time::Duration;

use tine_proto::Announcement;

use crate::{
    Time,
    context::Context,
    trickle::{BUSY, IDLE, SETTLED, Trickle, URGENT},
};

/// How many different heads are remembered, so that a repeated one is not passed on again.
const REMEMBERED_HEADS: usize = 4;
/// Repeats only make up for losses, and each light node has several watchers that make them.
const INTERVAL_GROWTH: u32 = 8;
/// A proof takes up one more place for each this many bytes.
const PLACE_SIZE: usize = 512;

/// Something that others have announced.
struct News {
    announcement: Announcement,
    heard_at: Time,
    /// When it was last sent to the light node.
    sent_at: Option<Time>,
}

pub(super) struct Duty {
    /// Where the light node stands.
    pub(super) known: Option<Announcement>,
    /// Unset once the node's list has turned out to differ from ours, until it names this feed again.
    pub(super) is_listed: bool,
    /// When `known` is next looked at.
    pub(super) due: Option<Time>,
    /// Whether `known` is to be published then, even if the node has left.
    is_owed: bool,
    trickle: Trickle,
    /// The last few heads and the best proof, oldest first.
    news: Vec<News>,
}

/// What the light node says.
impl Duty {
    pub(super) fn new(cx: &mut Context) -> Self {
        let trickle = Trickle::new(cx, IDLE);
        Self { known: None, is_listed: false, due: None, is_owed: false, trickle, news: Vec::new() }
    }

    pub(super) fn update(&mut self, cx: &mut Context, known: Option<Announcement>, publish: bool) {
        // What is merely listed has been in gossip before.
        let is_news = std::mem::replace(&mut self.is_listed, true) && publish;
        self.known = known;
        self.news.retain(|news| !is_covered_by(&news.announcement, self.known.as_ref()));
        self.trickle = Trickle::new(cx, if is_news { URGENT } else { IDLE });
        self.is_owed |= publish;
        self.due = Some(if self.is_owed { cx.now } else { self.trickle.deadline() });
    }

    /// The node is back, and may not have got what was sent from `lost_since` on.
    pub(super) fn resume(&mut self, now: Time, lost_since: Time) {
        for news in &mut self.news {
            news.sent_at.take_if(|at| *at >= lost_since);
        }
        if self.due.is_none() {
            // It first gets a moment to catch up.
            (self.due, self.is_owed) = (Some(now + 2 * BUSY), !self.trickle.is_covered);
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

    /// How much of the limits it takes up.
    pub(super) fn places(&self) -> usize {
        let all = self.known.iter().chain(self.news.iter().map(|news| &news.announcement));
        1 + all.filter(|it| is_proof(it)).map(|proof| proof.encode(0).len() / PLACE_SIZE).sum::<usize>()
    }
}

/// Its part in gossip.
impl Duty {
    /// Somebody else has published this.
    pub(super) fn note_published(&mut self, cx: &mut Context, announcement: &Announcement) {
        if self.known.as_ref() == Some(announcement) {
            (self.trickle.is_covered, self.is_owed) = (true, false);
        } else if self.known.as_ref().is_some_and(is_proof) && !is_proof(announcement) {
            // Whoever still announces a head may not have the proof.
            self.trickle.hurry(cx, URGENT);
            (self.trickle.is_covered, self.is_owed) = (false, true);
            self.due = Some(self.due.unwrap_or(Time::MAX).min(self.trickle.deadline()));
        }
    }

    /// Remembers an announcement for the light node, unless that has it.
    pub(super) fn note_news(&mut self, now: Time, announcement: &Announcement, is_from_the_node: bool) {
        let mut held = self.known.iter().chain(self.news.iter().map(|news| &news.announcement));
        if held.any(|held| is_covered_by(announcement, Some(held))) {
            return;
        }
        let alike: Vec<usize> = (0..self.news.len())
            .filter(|&position| is_proof(&self.news[position].announcement) == is_proof(announcement))
            .collect();
        if let Some(&oldest) =
            alike.first().filter(|_| is_proof(announcement) || alike.len() >= REMEMBERED_HEADS)
        {
            // Old heads can be replayed without end.
            if !is_proof(announcement) && now < self.news[oldest].heard_at + BUSY {
                return;
            }
            self.news.remove(oldest);
        }
        let sent_at = is_from_the_node.then_some(Time::ZERO);
        self.news.push(News { announcement: announcement.clone(), heard_at: now, sent_at });
    }

    /// What to publish now that it is due. The head of a node that is away goes out of date, and is not repeated.
    pub(super) fn to_publish(&self, is_connected: bool) -> Option<&Announcement> {
        let is_repeated = is_connected && self.is_listed && !self.trickle.is_covered;
        self.known.as_ref().filter(|_| self.is_owed || is_repeated)
    }

    /// Begins the next interval. For a node that is away, that waits until it is back.
    pub(super) fn move_on(&mut self, cx: &mut Context, is_connected: bool) {
        if !std::mem::take(&mut self.is_owed) && !is_connected {
            self.due = None;
            return;
        }
        let longer = (self.trickle.interval() * INTERVAL_GROWTH).min(SETTLED);
        let is_proven = self.known.as_ref().is_some_and(is_proof);
        self.trickle = Trickle::new(cx, if is_proven && longer > BUSY { IDLE } else { longer });
        self.due = Some(self.trickle.deadline());
    }

    pub(super) fn put_off(&mut self, now: Time, delay: Duration) {
        self.due = Some(now + delay);
    }
}

fn is_proof(announcement: &Announcement) -> bool {
    matches!(announcement, Announcement::Fork(_))
}

/// Whether a node that has `held` gains nothing by `announcement`.
fn is_covered_by(announcement: &Announcement, held: Option<&Announcement>) -> bool {
    match (announcement, held) {
        (Announcement::Fork(new), Some(Announcement::Fork(held))) => !new.rank().beats(&held.rank()),
        _ => held == Some(announcement),
    }
}
