//! Questions to the store whose answer is a record, or the error that a caller gets without one.

use std::sync::Arc;

use tine_feed::FeedId;
use tine_identity::State;
use tine_store::{Claim, FormerRole, Identity, Membership, Reader, Record, Role, StoredFeed};

use crate::Error;

pub(crate) trait Lookup {
    fn require_record(&self, feed: FeedId) -> Result<Arc<Record>, Error>;
    fn require_feed(&self, feed: FeedId) -> Result<StoredFeed, Error>;
    fn require_identity(&self, identity: FeedId) -> Result<Arc<Identity>, Error>;
    fn require_group(&self, group: FeedId) -> Result<Arc<Identity>, Error>;
    /// The present roster of `identity`, if this node writes it.
    fn managed_roster(&self, identity: FeedId) -> Option<FeedId>;
    /// The rosters of an identity, present and past, whose keys this node has.
    fn own_rosters(&self, identity: FeedId) -> Vec<FeedId>;
    /// The error to return if this node's device in `group` has been revoked by its owner.
    fn revocation_in(&self, group: FeedId) -> Option<Error>;
    /// The feeds that this node writes in an identity and that have no pin, oldest first. Forked ones count only if
    /// there is no other.
    fn active_feeds(&self, identity: FeedId) -> Vec<FeedId>;
    /// The feed that an append to `feed` goes to. For an identity, that is this node's only active feed in it, and for
    /// a group its newest. Any other feed stands for itself, except a roster, which takes no appends.
    fn written_for(&self, feed: FeedId) -> Result<FeedId, Error>;
    /// Whether an append to `record` would be accepted, and would count in each identity that the feed belongs to.
    fn takes_appends(&self, record: &Record) -> bool;
    /// The own feeds that users address by the name of `identity`: its roster, and in a group this node's member feed.
    fn written_parts(&self, identity: FeedId) -> Vec<FeedId>;
    /// All the feeds that this node has had in a group, even those whose rows a recovery has lost.
    fn own_feeds_in(&self, group: &Identity) -> Vec<FeedId>;
    /// The members of an identity, or else the feed itself.
    fn feeds_within(&self, feed: FeedId) -> Result<Vec<FeedId>, Error>;
}

impl Lookup for Reader {
    fn require_record(&self, feed: FeedId) -> Result<Arc<Record>, Error> {
        self.record(feed).ok_or_else(|| Error::unknown(feed))
    }

    fn require_feed(&self, feed: FeedId) -> Result<StoredFeed, Error> {
        self.feed(feed).ok_or_else(|| Error::unknown(feed))
    }

    fn require_identity(&self, identity: FeedId) -> Result<Arc<Identity>, Error> {
        self.require_record(identity)?.identity().cloned().ok_or(Error::NotIdentity(identity))
    }

    fn require_group(&self, group: FeedId) -> Result<Arc<Identity>, Error> {
        self.require_record(group)?
            .identity()
            .cloned()
            .filter(|it| it.group.is_some())
            .ok_or(Error::NotGroup(group))
    }

    fn managed_roster(&self, identity: FeedId) -> Option<FeedId> {
        let roster = self.record_if_unusual(identity)?.identity()?.roster?;
        if self.record(roster)?.is_own() { Some(roster) } else { None }
    }

    fn own_rosters(&self, id: FeedId) -> Vec<FeedId> {
        let Ok(identity) = self.require_identity(id) else { return Vec::new() };
        // `Directory` is the role of a root or of a roster that is still followed.
        let is_roster = |record: &Record| {
            record
                .claim(id)
                .is_some_and(|claim| matches!(claim.role, Role::Directory | Role::Former(FormerRole::Roster)))
        };
        let feeds = identity.roster.iter().chain(&identity.former).copied();
        feeds
            .filter(|&feed| self.record(feed).is_some_and(|record| record.is_own() && is_roster(&record)))
            .collect()
    }

    fn revocation_in(&self, group: FeedId) -> Option<Error> {
        let record = self.record(*self.active_feeds(group).last()?)?;
        let owner = record.membership(group).filter(|member| member.is_revoked)?.row.owner();
        let revoked = |identity| Error::NoOwnFeed { identity, active: Vec::new(), is_revoked: true };
        // The error names the owner only while the device is still out of that identity. Once it is back, all that is
        // left to do is to join the group again.
        let owner = owner.map(|owner| owner.identity).filter(|&owner| self.active_feeds(owner).is_empty());
        Some(owner.map_or(Error::NotInGroup(group), revoked))
    }

    fn active_feeds(&self, identity: FeedId) -> Vec<FeedId> {
        let Ok(record) = self.require_identity(identity) else { return Vec::new() };
        let mut active: Vec<Arc<Record>> = record.own.iter().filter_map(|&own| self.record(own)).collect();
        active.retain(|own| own.membership(identity).is_some_and(|member| member.row.pin().is_none()));
        if active.iter().any(|own| own.fork().is_none()) {
            active.retain(|own| own.fork().is_none());
        }
        active.iter().map(|own| own.id).collect()
    }

    fn written_for(&self, feed: FeedId) -> Result<FeedId, Error> {
        // A cheap way out for an ordinary feed, which is neither an identity nor a roster.
        let Some(record) = self.record_if_unusual(feed) else { return Ok(feed) };
        let Some(identity) = record.identity() else {
            let roster_claim = record.claims().iter().find(|claim| claim.role == Role::Directory);
            return roster_claim
                .map_or(Ok(feed), |claim| Err(Error::PartOf { feed, identity: claim.identity }));
        };
        let active = self.active_feeds(feed);
        match (&active[..], &identity.group) {
            // A group takes the newest of several active feeds. An identity must have exactly one.
            (&[only], _) | (&[.., only], Some(_)) => Ok(only),
            ([], Some(_)) => Err(Error::NotInGroup(feed)),
            _ => Err(Error::NoOwnFeed { identity: feed, active, is_revoked: !identity.own.is_empty() }),
        }
    }

    fn takes_appends(&self, record: &Record) -> bool {
        if !record.is_own() && record.identity().is_none() {
            return false;
        }
        let Ok(own) = self.written_for(record.id).and_then(|feed| self.require_record(feed)) else {
            return false;
        };
        let counts = |claim: &Claim| {
            let is_sound =
                self.require_identity(claim.identity).is_ok_and(|identity| identity.state == State::Ok);
            is_sound && claim.membership().is_some_and(Membership::is_reader)
        };
        // An append through an identity concerns that identity alone.
        let mut claims =
            own.claims().iter().filter(|claim| own.id == record.id || claim.identity == record.id);
        let knows_readers = own.group().is_none_or(|group| own.claim(group).is_some_and(Claim::is_followed));
        own.fork().is_none() && own.recovery().is_none() && knows_readers && claims.all(counts)
    }

    fn written_parts(&self, identity: FeedId) -> Vec<FeedId> {
        let member = self.require_group(identity).and_then(|_| self.written_for(identity));
        self.managed_roster(identity).into_iter().chain(member).collect()
    }

    fn own_feeds_in(&self, group: &Identity) -> Vec<FeedId> {
        let is_own = |feed: &FeedId| {
            self.record_if_unusual(*feed).is_some_and(|record| record.is_own() && record.group().is_some())
        };
        group.former.iter().copied().filter(is_own).chain(group.own.iter().copied()).collect()
    }

    fn feeds_within(&self, feed: FeedId) -> Result<Vec<FeedId>, Error> {
        Ok(self.require_record(feed)?.identity().map_or(vec![feed], |identity| identity.members.clone()))
    }
}

/// Fails if another feed has the name.
pub(crate) fn require_free(store: &Reader, name: &str, feed: FeedId) -> Result<(), Error> {
    match store.named(name).filter(|&other| other != feed) {
        Some(feed) => Err(Error::NameTaken { name: name.into(), feed }),
        None => Ok(()),
    }
}

pub(crate) fn require_unforked(record: &Record) -> Result<(), Error> {
    let Some(fork) = record.fork() else { return Ok(()) };
    let (agreed_length, located) = (fork.proof.agreed().length, fork.proof.is_located());
    Err(Error::Forked { feed: record.id, agreed_length, located })
}
