//! Applying the user's wishes, and the claims of identities, to how one feed is followed.

use std::sync::Arc;

use tine_feed::{FeedId, ProvenEntries};
use tine_identity::named_roster;

use crate::{
    Claim, Following, Identity, Mode, Refusal, Role, StoreError, Ties, Wish,
    edit::{Edit, Failure, require},
};

impl Edit<'_> {
    pub(crate) fn follow(&mut self, following: Following) -> Result<(), Failure> {
        let Following { name, mode, quorum, quota, all_files, read_key, link_peers, is_identity } = following;
        let suits_an_author = mode.is_none_or(|mode| mode == Mode::Full) && !matches!(quorum, Some(Some(_)));
        require(!self.record.writable || suits_an_author, Refusal::OwnFeed)?;
        require(self.record.is_feed(), Refusal::UnknownFeed)?;
        if let Some(key) = read_key {
            self.take_read_key(key)?;
        }
        let old = self.record.own_wish().unwrap_or_default();
        self.set_own_wish(Some(Wish {
            followed: true,
            mode: mode.unwrap_or(old.mode),
            quorum: quorum.unwrap_or(old.quorum),
            quota: quota.unwrap_or(old.quota),
            all_files: all_files.unwrap_or(old.all_files),
        }))?;
        self.record.name = name.or(self.record.name.take());
        self.add_link_peers(link_peers);
        Ok(self.identify(is_identity)?)
    }

    /// Takes the feed for an identity if its first held entry is a root's. Without entries, `is_said_to_be` decides.
    pub(crate) fn identify(&mut self, is_said_to_be: bool) -> Result<(), StoreError> {
        let is_root = match self.record.held.first().map(|run| run.start) {
            None => is_said_to_be,
            Some(index) => {
                let first = self.view().entries(index..index + 1, 0).unwrap_or_default();
                first.iter().any(|entry| named_roster(self.record.id, index, entry).is_some())
            }
        };
        if is_root { self.become_identity() } else { Ok(()) }
    }

    /// Ends the user's wish for the feed itself. With `forget`, not even its settings remain.
    pub(crate) fn unfollow(&mut self, forget: bool) -> Result<(), Failure> {
        let wish = self.record.own_wish().filter(|_| !forget);
        Ok(self.set_own_wish(wish.map(|wish| Wish { followed: false, ..wish }))?)
    }

    /// A feed that was followed by its bare id turns out to be an identity when its first entry comes.
    pub(crate) fn notice_root(&mut self, entries: &ProvenEntries) -> Result<(), StoreError> {
        let index = entries.range().start;
        let is_first = self.record.held.first().is_some_and(|run| run.start == index);
        let first = entries.batch().iter().next().filter(|_| is_first && self.record.identity.is_none());
        if first.is_some_and(|entry| named_roster(self.record.id, index, entry).is_some()) {
            self.become_identity()?;
        }
        Ok(())
    }

    /// Only a feed that the user has asked for can, or a roster could name identities without end.
    fn become_identity(&mut self) -> Result<(), StoreError> {
        let may = self.record.identity.is_none() && !self.record.writable;
        let Some(wish) = self.record.own_wish().filter(|_| may) else { return Ok(()) };
        self.record.identity = Some(Arc::new(Identity::new(wish.clone())));
        self.set_own_wish(Some(wish))
    }

    pub(crate) fn set_own_wish(&mut self, wish: Option<Wish>) -> Result<(), StoreError> {
        if let Some(identity) = &mut self.record.identity {
            let wish = wish.unwrap_or_default();
            Arc::make_mut(identity).wish = wish.clone();
            let id = self.record.id;
            return self.change_ties(|ties| {
                ties.alone = None;
                put_claim(ties, Claim { identity: id, wish, role: Role::Directory });
            });
        }
        self.change_ties(|ties| ties.alone = wish)
    }

    pub(crate) fn set_claim(&mut self, claim: Claim) -> Result<(), StoreError> {
        if self.record.claim(claim.identity) == Some(&claim) {
            return Ok(());
        }
        // Entries that were cleared as disowned are fetched again once they count after all.
        let was_disowned = self.record.membership(claim.identity).and_then(|old| old.disowned_from());
        if let Some((start, member)) = was_disowned.zip(claim.membership()) {
            let owned = start..member.disowned_from().unwrap_or(u64::MAX);
            if !owned.is_empty() {
                self.record.cleared.remove(owned);
            }
        }
        self.change_ties(|ties| put_claim(ties, claim))
    }

    pub(crate) fn drop_claim(&mut self, identity: FeedId) -> Result<(), StoreError> {
        self.change_ties(|ties| ties.claims.retain(|claim| claim.identity != identity))
    }

    /// Changes who needs the feed, and follows it as they then want.
    pub(crate) fn change_ties(&mut self, change: impl FnOnce(&mut Ties)) -> Result<(), StoreError> {
        let untied = || Ties { alone: Some(self.record.wish()), claims: Vec::new() };
        let mut ties = self.record.ties.as_deref().cloned().unwrap_or_else(untied);
        change(&mut ties);
        let Wish { followed, mut mode, mut quorum, quota, all_files } = ties.combined();
        if self.record.writable {
            // A restored manager needs only the last entry of its roster, and followers keep few others.
            let is_roster = ties.claims.iter().any(|claim| claim.role == Role::Directory);
            (mode, quorum) = (if is_roster { Mode::Sparse { tail: 1 } } else { Mode::Full }, None);
        }
        self.record.ties = (!ties.claims.is_empty()).then(|| Arc::new(ties));
        if mode != self.record.mode {
            self.set_mode(mode)?;
        }
        (self.record.followed, self.record.quorum, self.record.quota) = (followed, quorum, quota);
        if std::mem::replace(&mut self.record.all_files, all_files) != all_files {
            self.record.unsearched = self.record.held.first().map(|run| run.start).filter(|_| all_files);
        }
        Ok(())
    }
}

fn put_claim(ties: &mut Ties, claim: Claim) {
    match ties.claims.iter_mut().find(|old| old.identity == claim.identity) {
        Some(old) => *old = claim,
        None => ties.claims.push(claim),
    }
}
