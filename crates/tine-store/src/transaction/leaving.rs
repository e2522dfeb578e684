//! Unfollowing, purging and deleting. A feed stays for as long as anybody needs it.

use tine_feed::FeedId;

use super::Transaction;
use crate::{
    Group, Hosting, Identity, Membership, Record, Refusal, StoreError,
    edit::{Failure, require},
    tables::{self, TALLY_KEY},
};

impl Transaction<'_> {
    /// Stops following a feed or an identity. With `purge`, its data goes too, unless an identity still needs it; then
    /// only the user's settings and name go.
    ///
    /// It is refused for a file, an own feed, an identity that this node manages, and a feed that is here only for an
    /// identity or for clients. What clients need is never purged.
    pub(super) fn unfollow(&mut self, id: FeedId, purge: bool) -> Result<(), Failure> {
        let record = self.load(id).ok_or(Refusal::UnknownFeed)?.clone();
        require(!record.is_file(), Refusal::UnknownFeed)?;
        require(!record.is_own(), Refusal::OwnFeed)?;
        if let Some(Hosting { user, shares }) = record.hosting()
            && let Some(share) = shares.first().filter(|_| purge || user.is_none())
        {
            return Err(Refusal::Hosted(share.client).into());
        }
        if let Some(identity) = record.identity() {
            let roster = identity.roster.and_then(|roster| self.load(roster));
            require(!roster.is_some_and(|roster| roster.is_own()), Refusal::Manager)?;
            self.unsettled.insert(id);
            if purge {
                return Ok(self.purge_identity(id, identity)?);
            }
        }
        let needed_by = self.identity_that_needs(&record);
        if let Some(identity) = needed_by
            && record.own_settings().is_none()
        {
            return Err(Refusal::PartOf(identity).into());
        }
        if purge && needed_by.is_none() {
            return Ok(self.purge(id)?);
        }
        let mut edit = self.existing(id)?;
        edit.unfollow(purge)?;
        if purge {
            edit.record.feed_mut()?.name = None;
        }
        Ok(())
    }

    /// Gives up an own feed, and purges it unless an identity needs it.
    pub(super) fn delete(&mut self, id: FeedId) -> Result<(), Failure> {
        let record = self.load(id).ok_or(Refusal::UnknownFeed)?.clone();
        require(record.is_own(), Refusal::NotWritable)?;
        // The store's tally is the highest in any record. Save it apart, so that it does not fall when this record
        // goes.
        let tally = record.tally().max(self.committed.tally());
        tables::put(&mut self.tables.meta, TALLY_KEY, tally.to_be_bytes());
        if self.identity_that_needs(&record).is_none() && record.hosting().is_none() {
            return Ok(self.purge(id)?);
        }
        // An identity or a client needs the feed, so the record stays, as that of somebody else's feed.
        let mut edit = self.existing(id)?;
        let feed = edit.record.feed_mut()?;
        feed.authorship = None;
        feed.name = None;
        feed.bookmarks = Vec::new();
        edit.unfollow(true)
    }

    /// Ends one identity's need for a feed, and purges the feed if neither the user nor another identity needs it.
    pub(super) fn release(&mut self, id: FeedId, identity: FeedId) -> Result<(), StoreError> {
        let Some(mut edit) = self.edit(id).filter(|edit| edit.record.claim(identity).is_some()) else {
            return Ok(());
        };
        let is_last_need = edit.record.claims().len() == 1 && edit.record.own_settings().is_none();
        let record_with_entries = edit.record.membership(identity).map_or(id, Membership::source);
        if is_last_need {
            self.purge(id)?;
        } else {
            edit.drop_claim(identity)?;
        }
        // A member's second record goes with the member.
        if record_with_entries != id {
            self.release(record_with_entries, identity)?;
        }
        Ok(())
    }

    /// Ends the identity, and releases all that it needed: its members, former feeds, roster, owners and root.
    fn purge_identity(&mut self, id: FeedId, identity: &Identity) -> Result<(), StoreError> {
        if let Some(Ok(root)) = self.load(id).map(Record::feed_mut) {
            root.identity = None;
            root.name = None;
        }
        let owners = identity.group.iter().flat_map(Group::owner_feeds);
        let parts = identity.members.iter().chain(&identity.former).chain(&identity.roster).copied();
        for feed in parts.chain(owners).chain([id]) {
            self.release(feed, id)?;
        }
        Ok(())
    }

    /// The first identity that needs the record. An identity whose own record was lost to damage needs nothing.
    fn identity_that_needs(&mut self, record: &Record) -> Option<FeedId> {
        let mut roots = record.claims().iter().filter(|claim| !claim.is_former()).map(|claim| claim.identity);
        roots.find(|&id| self.load(id).is_some_and(|root| root.identity().is_some()))
    }

    /// Drops a record with its rows and its files. A feed that this node has cosigned keeps a record with its head.
    pub(super) fn purge(&mut self, id: FeedId) -> Result<(), StoreError> {
        for file in self.files_of(id, 0..u64::MAX) {
            self.purge(file.id)?;
        }
        if let Some(mut edit) = self.edit(id)
            && !edit.purge()?
        {
            self.records.insert(id, None);
        }
        Ok(())
    }
}
