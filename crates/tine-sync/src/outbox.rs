//! The announcements that wait to be gossiped, at a pace that peers accept. Followed feeds go first.

use std::collections::VecDeque;

use tine_feed::FeedId;
use tine_proto::Announcement;

use crate::{
    Time,
    bucket::Bucket,
    limits::{PUBLISHING, REMEMBERED_HEADS},
    queue::FeedQueue,
};

pub(crate) struct Outbox {
    /// The feeds to announce. An announcement is made only as it is sent, so it is never out of date.
    followed: FeedQueue,
    others: VecDeque<Announcement>,
    pace: Bucket,
}

impl Outbox {
    pub(crate) fn new(now: Time) -> Self {
        Self { followed: FeedQueue::default(), others: VecDeque::new(), pace: Bucket::new(PUBLISHING, now) }
    }

    pub(crate) fn publish_feed(&mut self, feed: FeedId) {
        self.followed.push(feed);
    }

    pub(crate) fn pass_on(&mut self, announcement: Announcement) {
        if self.others.len() < REMEMBERED_HEADS {
            self.others.push_back(announcement);
        }
    }

    pub(crate) fn deadline(&self) -> Option<Time> {
        (self.followed.len() + self.others.len() > 0).then(|| self.pace.ready_at())
    }

    /// The next announcement, if one is due. `announce` gives that of a followed feed.
    pub(crate) fn next(
        &mut self,
        now: Time,
        announce: impl Fn(FeedId) -> Option<Announcement>,
    ) -> Option<Announcement> {
        if self.deadline()? > now {
            return None;
        }
        let followed = std::iter::from_fn(|| self.followed.pop()).find_map(announce);
        let announcement = followed.or_else(|| self.others.pop_front())?;
        self.pace.take(now);
        Some(announcement)
    }
}
