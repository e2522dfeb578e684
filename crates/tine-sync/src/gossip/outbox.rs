//! Publishing at a pace that peers accept, our own feeds first.

use std::collections::{BTreeMap, VecDeque};

use tine_feed::FeedId;
use tine_proto::Announcement;

use super::bucket::Bucket;
use crate::{
    Time,
    feed::Feed,
    limits::{PUBLISHING, REMEMBERED_HEADS},
    session::Line,
};

pub(crate) struct Outbox {
    /// Each is announced as it stands when its turn comes.
    own: Line,
    others: VecDeque<Announcement>,
    pace: Bucket,
}

impl Outbox {
    pub(crate) fn new(now: Time) -> Self {
        Self { own: Line::default(), others: VecDeque::new(), pace: Bucket::new(PUBLISHING, now) }
    }

    pub(crate) fn publish_own(&mut self, feed: FeedId) {
        self.own.join(feed);
    }

    pub(crate) fn pass_on(&mut self, announcement: Announcement) {
        if self.others.len() < REMEMBERED_HEADS {
            self.others.push_back(announcement);
        }
    }

    pub(crate) fn deadline(&self) -> Option<Time> {
        (self.own.len() + self.others.len() > 0).then(|| self.pace.ready_at())
    }

    pub(crate) fn next(&mut self, now: Time, feeds: &BTreeMap<FeedId, Feed>) -> Option<Announcement> {
        self.deadline().filter(|&at| at <= now)?;
        let own = std::iter::from_fn(|| self.own.next()).find_map(|feed| feeds.get(&feed)?.announcement());
        own.or_else(|| self.others.pop_front()).inspect(|_| _ = self.pace.take(now))
    }
}
