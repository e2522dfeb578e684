//! Following the rows of each identity whose root or roster has changed.

use std::{
    collections::{BTreeSet, HashSet},
    sync::Arc,
};

use tine_feed::FeedId;
use tine_identity::{Facts, Kind, MAX_ROWS, Resolution, Roster, Row, State, resolve};

use super::Transaction;
use crate::{
    Claim, Contents, Identity, Membership, PinnedBranch, Record, RecordKind, Role, SignedFeed, StoreError,
    Was, edit::Edit, view::View,
};

/// How many former feeds of one identity stay stored. Beyond these, a feed is purged when it is dropped.
const MAX_FORMER: usize = MAX_ROWS;
/// How many earlier rosters of a group stay followed, for the manager to take up what its recoveries have missed.
const HEEDED_IN_A_GROUP: usize = 3;

impl Transaction<'_> {
    pub(super) fn settle_identities(&mut self) -> Result<(), StoreError> {
        let mut unsettled: BTreeSet<FeedId> = std::mem::take(&mut self.unsettled);
        let mut news = BTreeSet::new();
        for record in self.records.values().flatten().filter(|record| record.reasons().is_some()) {
            let old = self.before.get(&record.id);
            let has_news = record.is_directory() && old.is_none_or(|old| outlook(old) != outlook(record));
            let has_changed_hands = old.is_some_and(|old| old.is_own() != record.is_own());
            let concerned =
                record.claims().iter().filter(|it| has_changed_hands || has_news && it.is_directory());
            unsettled.extend(concerned.map(|claim| claim.identity));
            news.extend(has_news.then_some(record.id));
        }
        unsettled.into_iter().try_for_each(|identity| self.settle_identity(identity, &news))
    }

    /// `news` has the roots and rosters that have changed.
    fn settle_identity(&mut self, id: FeedId, news: &BTreeSet<FeedId>) -> Result<(), StoreError> {
        let Some(old) = self.load(id).and_then(|root| root.identity().cloned()) else { return Ok(()) };
        let Resolution { mut state, roster_feed, mark, mut roster } = self.resolve(id);
        if roster_feed.is_some_and(|feed| state == State::Ok && self.lacks_quorum(id, &old, feed)) {
            (state, roster) = (State::AwaitingRoster, None);
        }
        let mut new = Identity {
            state,
            roster: roster_feed.or(old.roster),
            mark: mark.or(old.mark),
            ..Identity::clone(&old)
        };
        new.former.extend(old.roster.filter(|&old| Some(old) != new.roster));
        if let Some(feed) = new.roster {
            self.claim(feed, Claim { identity: id, settings: new.settings.clone(), role: Role::Directory })?;
        }
        match &roster {
            Some(roster) => self.adopt(id, &mut new, roster)?,
            None => self.freeze(id, &new)?,
        }
        self.retire_former(id, &mut new, roster.as_ref())?;
        new.own =
            new.members.iter().copied().filter(|&feed| self.peek(feed, |record| record.is_own())).collect();
        let news = Some(news).filter(|_| (new.roster, new.roster_length) == (old.roster, old.roster_length));
        self.settle_group(id, &mut new, roster.map(|roster| roster.kind()), news)?;
        if new != *old
            && let Some(Ok(root)) = self.load(id).map(Record::feed_mut)
        {
            root.identity = Some(Arc::new(new));
        }
        Ok(())
    }

    /// Whether a new roster entry has come without the cosignatures that the identity needs. That happens only if a
    /// group follows the same root and roster, and so has them take any head.
    fn lacks_quorum(&self, id: FeedId, old: &Identity, roster: FeedId) -> bool {
        let Some(quorum) = &old.settings.quorum else { return false };
        let length = self.peek(roster, Record::length);
        let is_as_before = (old.state, old.roster, old.roster_length) == (State::Ok, Some(roster), length);
        let is_unvouched = |record: &Record| {
            let has_cosigned = |&&witness: &&_| {
                record.cosignature_of(witness).is_some_and(|it| it.length() >= record.length())
            };
            record.quorum().is_none()
                && quorum.witnesses().iter().filter(has_cosigned).count() < quorum.required()
        };
        let is_manager = self.peek(roster, |record| record.is_own());
        !is_as_before && !is_manager && [id, roster].into_iter().any(|feed| self.peek(feed, is_unvouched))
    }

    fn resolve(&self, id: FeedId) -> Resolution {
        let is_known = |row: &Row| {
            self.peek(row.feed(), |record| record.membership(id).is_some_and(|known| known.row == *row))
        };
        resolve(id, &self.facts(id), |feed| self.facts(feed), is_known)
    }

    pub(super) fn facts(&self, feed: FeedId) -> Facts {
        self.peek(feed, |record| facts(View { tables: self.tables, record }))
    }

    fn adopt(&mut self, id: FeedId, identity: &mut Identity, roster: &Roster) -> Result<(), StoreError> {
        let has_revoked_manager = identity.group.as_ref().is_some_and(|group| group.has_revoked_manager);
        for row in roster.rows() {
            let old = self.load(row.feed()).and_then(|record| record.membership(id).cloned());
            let is_new_pin = old.as_ref().is_none_or(|old| old.row.pin() != row.pin());
            let is_vouched_for =
                old.as_ref().is_some_and(|old| old.is_vouched_for && old.row.owner() == row.owner());
            // A group never takes a feed back, so a recovery that has lost its pin must not make it a reader again.
            let is_shut_out = old.as_ref().map_or(has_revoked_manager, |old| !old.is_reader());
            let is_revoked = is_shut_out && row.pin().is_none() && roster.kind() != Kind::Person;
            let answered = answered_under(row, old.as_ref(), is_revoked);
            let membership = match old {
                Some(old) if !is_new_pin => {
                    let frozen = old.frozen.filter(|_| old.is_doubted && row.pin().is_some());
                    Membership { row: row.clone(), frozen, is_vouched_for, answered, ..old }
                }
                old => {
                    // A revoked manager's pin can take words away, and adds none of a feed that is shut out.
                    let doubts_pin = has_revoked_manager && is_shut_out && row.pin().is_some();
                    let counted = old.as_ref().map_or(0, |old| old.length(self.old_length(row.feed())));
                    let is_doubted = doubts_pin || is_revoked && old.is_none();
                    // Only what was read from the feed's own record has counted so far.
                    let from_own = old.as_ref().filter(|old| old.branch.is_none());
                    let trusted = from_own.map_or(0, |old| old.readable().min(self.old_length(row.feed())));
                    if let Some(old) = old.filter(|old| old.branch.is_some()) {
                        self.replaced_branches.push((old.source(), id));
                    }
                    Membership {
                        row: row.clone(),
                        trusted,
                        is_contradicted: false,
                        frozen: doubts_pin.then_some(counted),
                        branch: None,
                        is_vouched_for,
                        is_revoked,
                        is_doubted,
                        answered,
                    }
                }
            };
            let role = Role::Member(Box::new(membership));
            let claim = Claim { identity: id, settings: identity.settings.clone(), role };
            if let Some(mut edit) = self.claim(row.feed(), claim)?
                && is_new_pin
                && let Some(pin) = row.pin()
            {
                edit.take_head_of(pin)?;
            }
        }
        identity.roster_length = identity.roster.map_or(0, |feed| self.peek(feed, Record::length));
        let members: Vec<FeedId> = roster.rows().iter().map(Row::feed).collect();
        identity.former.extend(std::mem::replace(&mut identity.members, members));
        Ok(())
    }

    /// Keeps each member at the entries that counted before this transaction.
    fn freeze(&mut self, id: FeedId, identity: &Identity) -> Result<(), StoreError> {
        for &feed in &identity.members {
            let Some(old) = self.load(feed).and_then(|record| record.membership(id).cloned()) else {
                continue;
            };
            let frozen = old.frozen.or(Some(old.length(self.old_length(feed)).min(old.readable())));
            let role = Role::Member(Box::new(Membership { frozen, ..old }));
            self.claim(feed, Claim { identity: id, settings: identity.settings.clone(), role })?;
        }
        Ok(())
    }

    /// Stops following the feeds that the identity no longer names.
    fn retire_former(
        &mut self,
        id: FeedId,
        identity: &mut Identity,
        roster: Option<&Roster>,
    ) -> Result<(), StoreError> {
        let heeded = match roster {
            // Until the new roster is held, another recovery may need the old ones.
            None => usize::MAX,
            Some(roster) if !roster.heeds_earlier => 0,
            // A second recovery ends what a thief can do with the roster before the first.
            Some(roster) if roster.kind() == Kind::Person => 1,
            Some(_) => HEEDED_IN_A_GROUP,
        };
        let is_roster = |feed: &&FeedId| {
            self.role_of(id, **feed) == Some(Role::Directory) && identity.roster != Some(**feed)
        };
        let heeded: Vec<FeedId> =
            identity.former.iter().rev().filter(is_roster).take(heeded).copied().collect();
        let mut seen: HashSet<FeedId> = identity.members.iter().chain(&identity.roster).copied().collect();
        for feed in std::mem::take(&mut identity.former).into_iter().filter(|&feed| seen.insert(feed)) {
            let Some(old) = self.load(feed).and_then(|record| record.claim(id).cloned()) else { continue };
            if identity.former.len() >= MAX_FORMER {
                self.release(feed, id)?;
                continue;
            }
            identity.former.push(feed);
            if heeded.contains(&feed) {
                self.claim(feed, Claim { settings: identity.settings.clone(), ..old })?;
                continue;
            }
            if let Some(member) = old.membership().filter(|member| member.branch.is_some()) {
                self.replaced_branches.push((member.source(), id));
            }
            let role = match old.role {
                Role::Directory => Role::Former(Was::Roster),
                Role::Member(_) | Role::Branch(_) | Role::Owner => Role::Former(Was::Member),
                Role::Former(was) => Role::Former(was),
            };
            let claim = Claim { identity: id, settings: identity.settings.clone(), role };
            // Of an old roster, the head and any fork proof are all that is worth keeping.
            if let Some(mut edit) = self.claim(feed, claim)?
                && edit.record.is_retired_roster()
            {
                edit.discard(0..edit.record.length())?;
            }
        }
        Ok(())
    }

    /// Gives a record the claim, and first makes the record if there is none.
    ///
    /// A root or a row can name any id. If that is the id of a file or of a second record, no feed can have it, so the
    /// claim is ignored and the result is `None`.
    pub(super) fn claim(&mut self, id: FeedId, claim: Claim) -> Result<Option<Edit<'_>>, StoreError> {
        let kind = self.load(id).map(|record| &record.kind);
        match (&claim.role, kind) {
            (Role::Branch(_), Some(RecordKind::Branch { .. })) => {}
            (&Role::Branch(PinnedBranch { feed, .. }), _) => {
                self.purge(id)?;
                self.create(id, RecordKind::Branch { feed, contents: Contents::default() })?;
            }
            (_, Some(RecordKind::Feed(_))) => {}
            (_, Some(_)) => return Ok(None),
            (_, None) => _ = self.create(id, RecordKind::Feed(SignedFeed::default()))?,
        }
        let Some(mut edit) = self.edit(id) else { return Ok(None) };
        // The user has not asked for a record that is new, or that a purge has left of a cosigned feed.
        let record = &mut *edit.record;
        let is_unasked = !record.followed && record.log.held.is_empty() && record.name().is_none();
        if is_unasked && let Some(contents) = record.contents_mut() {
            contents.reasons.get_or_insert_default();
        }
        edit.set_claim(claim)?;
        Ok(Some(edit))
    }

    pub(super) fn old_length(&self, feed: FeedId) -> u64 {
        self.before.get(&feed).map_or(0, |record| record.length())
    }
}

/// What counts as [answered](Membership::answered) under a new `row`, before the other members' messages are looked at.
fn answered_under(row: &Row, old: Option<&Membership>, is_revoked: bool) -> Option<u64> {
    match old {
        Some(old) if row.keeps_answered() && old.row.pin().is_some() => old.answered.or(Some(0)),
        _ if row.keeps_answered() => Some(0),
        _ if !is_revoked => None,
        // The pin has been lost, and what it disowned stays so.
        Some(old) => old.disowned_from().or(old.answered),
        None => Some(0),
    }
}

/// All that the facts of a root or a roster depend on.
fn outlook(record: &Record) -> impl PartialEq {
    let newest = record.log.held.last().map(|run| run.end);
    let cosigned = record.cosignatures().iter().filter(|it| it.length() >= record.length()).count();
    (
        record.log.number,
        longest_head(record),
        newest,
        record.fork().is_some(),
        record.identity().is_some(),
        cosigned,
    )
}

/// A longer head counts even before it is linked: its entry may revoke a device.
fn longest_head(record: &Record) -> u64 {
    let unlinked = record.unlinked().iter().filter(|it| !it.is_overridden);
    unlinked.map(|it| it.head.length()).fold(record.length(), u64::max)
}

fn facts(view: View) -> Facts {
    let mut facts = Facts::default();
    facts.learn_head(longest_head(view.record));
    if view.record.fork().is_some() {
        facts.learn_fork();
    }
    if let Some(end) = view.record.log.held.last().map(|run| run.end) {
        // An entry that is damaged counts as missing.
        for entry in view.entries(end - 1..end, 0).unwrap_or_default().into_entries() {
            facts.learn_entry(end - 1, entry);
        }
    }
    facts
}
