//! Keeping feeds for the clients of a host.

use tine_feed::{FeedId, PeerId};

use super::Transaction;
use crate::{Hosting, RecordKind, Share, SignedFeed, edit::Failure};

impl Transaction<'_> {
    /// Adds a client's share in a feed, or replaces its earlier one.
    pub(super) fn host(&mut self, id: FeedId, share: Share) -> Result<(), Failure> {
        if self.load(id).is_none() {
            self.create(id, RecordKind::Feed(SignedFeed::default()))?;
        }
        let mut edit = self.existing(id)?;
        // The user has not asked for a new record, nor for what a purge has left of a cosigned feed.
        let record = &*edit.record;
        let is_unasked = !record.followed && record.log.held.is_empty() && record.name().is_none();
        let user = if is_unasked { None } else { record.user_settings() };
        let feed = edit.record.feed_mut()?;
        let hosting =
            feed.hosting.get_or_insert_with(|| Box::new(Hosting { user: None, shares: Vec::new() }));
        match hosting.shares.iter_mut().find(|old| old.client == share.client) {
            Some(old) => *old = share,
            None => hosting.shares.push(share),
        }
        edit.set_user_settings(user)?;
        edit.identify(!share.is_writer)?;
        self.unsettled.insert(id);
        Ok(())
    }

    /// Ends a client's share, if it has one. After the last share, the feed is followed as the user has asked. If the
    /// user has not asked for it, it goes as in a purge.
    pub(super) fn unhost(&mut self, id: FeedId, client: PeerId) -> Result<(), Failure> {
        let Some(mut edit) = self.edit(id).filter(|edit| edit.record.hosting().is_some()) else {
            return Ok(());
        };
        let user = edit.record.user_settings();
        let hosting = &mut edit.record.feed_mut()?.hosting;
        hosting.iter_mut().for_each(|hosting| hosting.shares.retain(|share| share.client != client));
        let was_last = hosting.take_if(|hosting| hosting.shares.is_empty()).is_some();
        if was_last && user.is_none() {
            return self.unfollow(id, true);
        }
        edit.set_user_settings(user)?;
        self.unsettled.insert(id);
        Ok(())
    }
}
