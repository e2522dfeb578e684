//! Applying the user's settings, and the claims of identities, to how one feed is followed.
//!
//! The user can follow a feed *by its own id*, with what the code calls its *own* or *direct* settings. Identities can
//! need the same feed, each through a claim. Together these are the feed's *reasons*.

use std::sync::Arc;

use tine_feed::{FeedId, ProvenEntries};
use tine_identity::named_roster;

use crate::{
    Claim, FollowReasons, FollowSettings, FollowUpdate, Identity, Mode, RecordKind, Refusal, Role,
    SignedFeed, StoreError,
    edit::{Edit, Failure, require},
    times::as_stored,
};

impl Edit<'_> {
    /// Follows the feed by its own id, with the user's earlier settings where `update` has none. An own feed must stay
    /// in full mode, and takes no quorum.
    pub(crate) fn follow(&mut self, update: FollowUpdate) -> Result<(), Failure> {
        let FollowUpdate { name, mode, quorum, quota, keep, all_files, read_key, link_peers, is_identity } =
            update;
        let suits_an_author = mode.is_none_or(|mode| mode == Mode::Full) && !matches!(quorum, Some(Some(_)));
        require(!self.record.is_own() || suits_an_author, Refusal::OwnFeed)?;
        require(self.record.is_feed(), Refusal::UnknownFeed)?;
        if let Some(key) = read_key {
            self.take_read_key(key)?;
        }
        let old = self.record.user_settings().unwrap_or_default();
        self.set_user_settings(Some(FollowSettings {
            followed: true,
            mode: mode.unwrap_or(old.mode),
            quorum: quorum.unwrap_or(old.quorum),
            quota: quota.unwrap_or(old.quota),
            keep: keep.map_or(old.keep, |keep| keep.map(as_stored)),
            all_files: all_files.unwrap_or(old.all_files),
            payers: None,
        }))?;
        if name.is_some() {
            self.record.feed_mut()?.name = name;
        }
        self.add_link_peers(link_peers)?;
        Ok(self.identify(is_identity)?)
    }

    /// Makes the feed an identity if its first held entry is a root's entry. If no entry is held, `is_said_to_be_root`
    /// decides.
    pub(crate) fn identify(&mut self, is_said_to_be_root: bool) -> Result<(), StoreError> {
        let is_root = match self.record.log.held.first().map(|run| run.start) {
            None => is_said_to_be_root,
            Some(index) => {
                let first = self.view().entries(index..index + 1, 0).unwrap_or_default();
                first.iter().any(|entry| named_roster(self.record.id, index, entry).is_some())
            }
        };
        if is_root { self.become_identity() } else { Ok(()) }
    }

    /// Stops following the feed by its own id. With `forget`, the user's settings are dropped too.
    pub(crate) fn unfollow(&mut self, forget: bool) -> Result<(), Failure> {
        let settings = if forget { None } else { self.record.user_settings() };
        Ok(self.set_user_settings(settings.map(|settings| FollowSettings { followed: false, ..settings }))?)
    }

    /// Makes the feed an identity if the first of the newly stored `entries` is its first held entry, and names a
    /// roster. A feed that was followed by its id alone may not have been known to be a root until then.
    pub(crate) fn notice_root(&mut self, entries: &ProvenEntries) -> Result<(), StoreError> {
        let index = entries.range().start;
        let is_first = self.record.log.held.first().is_some_and(|run| run.start == index);
        if is_first
            && self.record.identity().is_none()
            && let Some(entry) = entries.batch().iter().next()
            && named_roster(self.record.id, index, entry).is_some()
        {
            self.become_identity()?;
        }
        Ok(())
    }

    /// Marks the feed as the root of an identity, unless it is one already or is an own feed. The user must have asked
    /// for the feed itself: otherwise a roster could name identities without end.
    fn become_identity(&mut self) -> Result<(), StoreError> {
        if let Some(settings) = self.record.own_settings()
            && let RecordKind::Feed(feed @ SignedFeed { identity: None, authorship: None, .. }) =
                &mut self.record.kind
        {
            feed.identity = Some(Arc::new(Identity::new(settings.clone())));
            // Now that the feed is a root, this turns the user's settings into the identity's claim.
            self.set_own_settings(Some(settings))?;
        }
        Ok(())
    }

    /// Sets how the user follows the feed by its own id. What the clients of this host need stays.
    pub(crate) fn set_user_settings(
        &mut self,
        mut settings: Option<FollowSettings>,
    ) -> Result<(), StoreError> {
        if let RecordKind::Feed(SignedFeed { hosting: Some(hosting), .. }) = &mut self.record.kind {
            hosting.user = settings;
            settings = Some(hosting.combined());
        }
        self.set_own_settings(settings)
    }

    /// Sets how the feed is followed by its own id. For a root, these are the identity's settings, and the root
    /// itself is followed through the identity's claim.
    pub(crate) fn set_own_settings(&mut self, settings: Option<FollowSettings>) -> Result<(), StoreError> {
        if let RecordKind::Feed(SignedFeed { identity: Some(identity), .. }) = &mut self.record.kind {
            let settings = settings.unwrap_or_default();
            Arc::make_mut(identity).settings = settings.clone();
            let id = self.record.id;
            return self.change_reasons(|reasons| {
                reasons.direct = None;
                put_claim(reasons, Claim { identity: id, settings, role: Role::Directory });
            });
        }
        self.change_reasons(|reasons| reasons.direct = settings)
    }

    /// Adds the claim, or replaces that of the same identity.
    pub(crate) fn set_claim(&mut self, claim: Claim) -> Result<(), StoreError> {
        if self.record.claim(claim.identity) == Some(&claim) {
            return Ok(());
        }
        self.change_reasons(|reasons| put_claim(reasons, claim))
    }

    pub(crate) fn drop_claim(&mut self, identity: FeedId) -> Result<(), StoreError> {
        self.change_reasons(|reasons| reasons.claims.retain(|claim| claim.identity != identity))
    }

    /// Changes who needs the feed, and derives the record's settings from the result.
    pub(crate) fn change_reasons(
        &mut self,
        change: impl FnOnce(&mut FollowReasons),
    ) -> Result<(), StoreError> {
        // A record that no identity needs stores no reasons. Its settings are the user's.
        let only_direct = || FollowReasons { direct: Some(self.record.settings()), claims: Vec::new() };
        let mut reasons = self.record.reasons().cloned().unwrap_or_else(only_direct);
        change(&mut reasons);
        let FollowSettings { followed, mut mode, mut quorum, quota, mut keep, all_files, payers } =
            reasons.combined();
        if self.record.is_own() {
            keep = reasons.keep_of_own_feed();
            // An own feed is kept in full and needs no quorum, whatever the reasons say. A roster is the exception: a
            // restored manager needs only its last entry, and followers keep few others.
            let is_roster = reasons.claims.iter().any(|claim| claim.role == Role::Directory);
            mode = if is_roster { Mode::Sparse { tail: 1 } } else { Mode::Full };
            quorum = None;
        }
        let first_held = self.record.log.held.first().map(|run| run.start);
        let is_own = self.record.is_own();
        if let Some(contents) = self.record.contents_mut() {
            contents.reasons = (!reasons.claims.is_empty()).then(|| Arc::new(reasons));
            if contents.all_files != all_files {
                contents.all_files = all_files;
                if all_files {
                    // The entries that are held already must now be searched for files.
                    contents.unsearched = first_held;
                } else if !is_own {
                    contents.unsearched = None;
                }
            }
        }
        if mode != self.record.mode {
            self.set_mode(mode)?;
        }
        self.record.followed = followed;
        self.record.quota = quota;
        self.record.keep = keep;
        self.record.payers = payers;
        if let RecordKind::Feed(feed) = &mut self.record.kind {
            feed.quorum = quorum;
        }
        Ok(())
    }
}

fn put_claim(reasons: &mut FollowReasons, claim: Claim) {
    match reasons.claims.iter_mut().find(|old| old.identity == claim.identity) {
        Some(old) => *old = claim,
        None => reasons.claims.push(claim),
    }
}
