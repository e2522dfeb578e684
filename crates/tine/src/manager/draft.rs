//! The next entry of a roster, and the pins in it.

use tine_feed::{Batch, FeedId};
use tine_identity::{Kind, Pin, Revision, Roster, Row, State};
use tine_store::{AppendTerms, AuthorOp, Change, StoredFeed};

use super::{Manager, PlanError};
use crate::{Error, Recovery, lookup::Lookup, reading::FeedView};

/// A roster that is being changed.
pub(super) struct RosterDraft {
    pub(super) identity: FeedId,
    pub(super) stored: StoredFeed,
    pub(super) roster: Roster,
    /// The revision of the entry that will publish this roster.
    revision: Revision,
}

impl RosterDraft {
    /// Adds or replaces a row. In a person's identity, an active row also says since which revision (which roster
    /// entry) its device has been in, so that groups can tell if it was revoked in between. A device that never left
    /// keeps its old revision, and a new or returning one gets this draft's.
    pub(super) fn put(&mut self, row: Row) -> Result<(), Error> {
        let row = match self.roster.row(row.feed()) {
            _ if self.is_group() || row.pin().is_some() => row,
            Some(old) if self.roster.has_device(old.feed()) => row.succeeding(old),
            // After a recovery, an earlier roster may have had the device all along, so the row gets no revision.
            None if self.roster.heeds_earlier => row,
            _ => row.active_since(Some(self.revision)),
        };
        self.roster.put(row).map_err(|_| Error::RosterFull(self.identity))
    }

    pub(super) fn is_group(&self) -> bool {
        self.roster.kind() != Kind::Person
    }

    /// Fails for a group, which feeds join only by invite.
    pub(super) fn require_person(self) -> Result<Self, Error> {
        if self.is_group() { Err(Error::OnlyByInvite(self.identity)) } else { Ok(self) }
    }
}

impl Manager<'_> {
    /// Begins a change to the roster. Fails unless this node can change it. In a group, also fails if this device's
    /// owner has revoked it, since other nodes would not accept the change.
    pub(super) fn draft(&self, identity: FeedId) -> Result<RosterDraft, Error> {
        let draft = self.draft_even_if_revoked(identity)?;
        self.store.revocation_in(identity).map_or(Ok(draft), Err)
    }

    /// Begins a change from the roster's last entry, even if this device's owner has revoked it. Fails unless this node
    /// is the manager, the identity's state is `Ok`, and the roster's feed is not in recovery.
    pub(super) fn draft_even_if_revoked(&self, identity: FeedId) -> Result<RosterDraft, Error> {
        let state = self.store.require_identity(identity)?.state;
        let roster_feed = self.store.managed_roster(identity).ok_or(Error::NotManager(identity))?;
        let stored = self.store.require_feed(roster_feed)?;
        match (state, Recovery::of(stored.record())) {
            (State::Ok | State::AwaitingRoster, Some(recovery)) => {
                return Err(Error::Recovering { feed: identity, recovery });
            }
            (State::Ok, None) => {}
            _ => return Err(Error::unsound(identity, state)),
        }
        let length = stored.record().length();
        let last_entry = stored.entries(length.saturating_sub(1)..length, 0)?.into_entries().next();
        // The store has checked the signatures.
        let roster = Roster::verify(identity, &last_entry.unwrap_or_default(), |_| true);
        let revision = Revision {
            root_length: self.store.require_record(identity)?.length(),
            roster_length: length + 1,
        };
        Ok(RosterDraft {
            identity,
            stored,
            roster: roster.map_err(|_| Error::Overtaken(identity))?,
            revision,
        })
    }

    /// The change that appends the draft to the roster's feed, provided that the feed has not grown meanwhile.
    pub(super) fn publish(
        &self,
        RosterDraft { identity, stored, roster, .. }: &RosterDraft,
    ) -> Result<Change, Error> {
        let (feed, batch) = (stored.record().id, roster_entry(*identity, roster)?);
        let terms = AppendTerms { at: Some(stored.record().length()), ..AppendTerms::default() };
        Ok(Change::new(feed, AuthorOp::Append { key: self.keyring.get(feed)?.key.clone(), batch, terms }))
    }

    /// A pin at the first `length` entries of a feed, or with `None` at as many as count here. If the labels for that
    /// length are not held, the error names the entry that brings them.
    pub(super) fn pin(&self, identity: FeedId, feed: FeedId, length: Option<u64>) -> Result<Pin, PlanError> {
        let record = self.store.require_record(feed)?;
        // A copy in recovery may be behind, and its head must not reach peers that could then vouch for it. That does
        // not matter if the feed has forked already, and a pin at 0 carries no head.
        if let Some(recovery) = Recovery::of(&record)
            && record.fork().is_none()
            && length != Some(0)
        {
            return Err(Error::Recovering { feed, recovery }.into());
        }
        let through = if record.membership(identity).is_some() { Some(identity) } else { None };
        let view = FeedView::of(self.store, feed, through)?;
        let source = view.stored.record().id;
        let known_length = view.stored.record().length();
        let wanted = length.unwrap_or(view.length.min(known_length));
        if wanted > known_length {
            return Err(Error::PinTooLong { feed, wanted, length: known_length }.into());
        }
        let needs_last_entry = PlanError::NeedsEntry { record: source, index: wanted.saturating_sub(1) };
        view.stored.pin(wanted, record.disputed_from()).ok_or(needs_last_entry)
    }
}

pub(super) fn roster_entry(identity: FeedId, roster: &Roster) -> Result<Batch, Error> {
    Ok(Batch::from_entries([roster.encode().map_err(|_| Error::RosterFull(identity))?])?)
}
