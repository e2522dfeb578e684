//! The manager's side of joining: giving out invites, and answering those who present one.

use std::time::Duration;

use tine_feed::FeedId;
use tine_identity::{InviteTerms, Invites, Row};
use tine_proto::{InviteSecret, Join, JoinAnswer};
use tine_store::Change;
use tine_sync::INVITES_NOTE;

use super::{Decision, Manager, Plan};
use crate::{Error, lookup::Lookup};

impl Manager<'_> {
    /// Makes and stores an invite, and returns its secret. Fails if this node could not add a joiner's row now.
    pub(crate) fn invite(&self, identity: FeedId, lifetime: Duration) -> Decision<InviteSecret> {
        self.draft(identity)?;
        self.add_invite(identity, lifetime.into())
    }

    pub(super) fn add_invite(&self, identity: FeedId, terms: InviteTerms) -> Decision<InviteSecret> {
        let mut invites = self.invites()?;
        let mut secret = InviteSecret([0; 32]);
        getrandom::fill(&mut secret.0).map_err(|error| Error::System(std::io::Error::other(error)))?;
        invites.add(identity, &secret, self.now, terms);
        Ok(Plan::returning(secret).with([note(&invites)]))
    }

    /// Withdraws the invite with this `secret`, or with `None` all of the identity's. Returns how many were still open.
    pub(crate) fn withdraw(&self, identity: FeedId, secret: Option<&InviteSecret>) -> Decision<usize> {
        self.store.require_identity(identity)?;
        self.store.managed_roster(identity).ok_or(Error::NotManager(identity))?;
        self.withdraw_invites(identity, secret)
    }

    pub(super) fn withdraw_invites(
        &self,
        identity: FeedId,
        secret: Option<&InviteSecret>,
    ) -> Decision<usize> {
        let mut invites = self.invites()?;
        let count = invites.withdraw(identity, secret, self.now);
        Ok(Plan::returning(count).with([note(&invites)]))
    }

    /// Stores which invites have expired, so that no clock revives them. Returns the time until the next expiry.
    pub(crate) fn expire_invites(&self) -> Decision<Option<Duration>> {
        let mut invites = self.invites()?;
        let change = invites.expire(self.now).then(|| note(&invites));
        Ok(Plan::returning(invites.next_expiry(self.now)).with(change))
    }

    /// Answers a request to join, and adds the row to the roster if the invite and the row are good.
    pub(crate) fn admit(&self, Join { identity, secret, row }: Join) -> Decision<JoinAnswer> {
        let roster = self.store.managed_roster(identity).ok_or(Error::NotManager(identity))?;
        let mut invites = self.invites()?;
        let expiry_change = invites.expire(self.now).then(|| note(&invites));
        let redeemed = invites.redeem(identity, &secret, self.now).map(drop);
        // A bad invite is refused before any costly work, since any peer can ask. A used one goes on, as it may be a
        // repeated request from the joiner that used it.
        if let Some(refusal) = redeemed.err().filter(|&refusal| refusal != JoinAnswer::Used) {
            return Ok(Plan::returning(refusal).with(expiry_change));
        }
        // The root and the roster cannot be members.
        let Some(row) = Row::of_joiner(identity, row).filter(|row| ![identity, roster].contains(&row.feed()))
        else {
            return Ok(Plan::returning(JoinAnswer::BadRow));
        };
        let mut draft = self.draft(identity)?;
        let is_revoked = self
            .store
            .record(row.feed())
            .is_some_and(|record| record.membership(identity).is_some_and(|member| member.is_revoked));
        // `None` if the roster has no row for this feed.
        let is_shut_out = draft.roster.row(row.feed()).map(|row| row.pin().is_some() || is_revoked);
        let owner_of = |row: &Row| row.owner().map(|owner| owner.identity);
        let has_same_owner_as_before =
            draft.roster.row(row.feed()).is_some_and(|old| owner_of(old) == owner_of(&row));
        Ok(match (redeemed, is_shut_out) {
            // An active member asks again, perhaps because its answer was lost. Naming another owner takes a new
            // invite.
            (Err(_), Some(false)) if has_same_owner_as_before => Plan::returning(JoinAnswer::Admitted),
            (Err(refusal), _) => Plan::returning(refusal),
            // A removed feed cannot return: what it wrote since must stay disowned, and its device key may be stolen.
            (Ok(()), Some(true)) if draft.is_group() => Plan::returning(JoinAnswer::BadRow),
            (Ok(()), _) => {
                draft.put(row)?;
                Plan::returning(JoinAnswer::Admitted).with([note(&invites), self.publish(&draft)?])
            }
        })
    }

    pub(super) fn invites(&self) -> Result<Invites, Error> {
        Ok(Invites::decode(&self.store.note(INVITES_NOTE)?.unwrap_or_default()))
    }
}

pub(super) fn note(invites: &Invites) -> Change {
    Change::Note(INVITES_NOTE, invites.encode())
}
