//! Turning the roster's rows into claims on the members' records, for each identity whose root or roster has changed.
//!
//! To *settle* an identity is to do that for it. A *directory* is a root or a roster. A *frozen* member stays at the
//! entries that counted so far. A pin or a row is *doubted* if a group's manager set it after its own device was
//! revoked.

use std::{
    collections::{BTreeSet, HashSet},
    sync::Arc,
};

use tine_feed::FeedId;
use tine_identity::{Facts, Kind, MAX_ROSTER_SIZE, MAX_ROWS, Resolution, Roster, Row, State, resolve};

use super::Transaction;
use crate::{
    Claim, Contents, FormerRole, Identity, Membership, PinnedBranch, Record, RecordKind, Role, SignedFeed,
    StoreError, edit::Edit, rows, view::View,
};

/// How many former feeds of one identity stay stored. Beyond these, a feed is purged when it is dropped.
const MAX_FORMER: usize = MAX_ROWS;
/// How many earlier rosters of a group stay followed, so that the manager can copy the joins and removals that a
/// recovery has missed.
const EARLIER_GROUP_ROSTERS: usize = 3;
/// How many bytes of its newest entries the manager keeps of a roster. Followers fetch up to [`MAX_ROSTER_SIZE`], and
/// must find the next entry too, to learn that it does not fit.
const KEPT_OF_ROSTER: u64 = 2 * MAX_ROSTER_SIZE as u64;

impl Transaction<'_> {
    /// Settles each identity that is marked as unsettled, whose root or roster has changed, or one of whose feeds has
    /// become or ceased to be this node's own. A group also counts the roots and rosters of its owners.
    pub(super) fn settle_identities(&mut self) -> Result<(), StoreError> {
        let mut unsettled: BTreeSet<FeedId> = std::mem::take(&mut self.unsettled);
        let mut changed_directories = BTreeSet::new();
        for record in self.records.values().flatten().filter(|record| record.reasons().is_some()) {
            let old = self.before.get(&record.id);
            if record.is_directory() && old.is_none_or(|old| directory_state(old) != directory_state(record))
            {
                changed_directories.insert(record.id);
                let as_directory = record.claims().iter().filter(|claim| claim.is_directory());
                unsettled.extend(as_directory.map(|claim| claim.identity));
            }
            // Each identity lists the members that this node writes.
            if old.is_some_and(|old| old.is_own() != record.is_own()) {
                unsettled.extend(record.claims().iter().map(|claim| claim.identity));
            }
        }
        unsettled.into_iter().try_for_each(|identity| self.settle_identity(identity, &changed_directories))
    }

    /// Reads the identity's root and roster, and updates its members, or freezes them if the roster cannot be relied
    /// on. `changed` has the roots and rosters that this transaction has changed.
    fn settle_identity(&mut self, id: FeedId, changed: &BTreeSet<FeedId>) -> Result<(), StoreError> {
        let Some(old) = self.load(id).and_then(|root| root.identity().cloned()) else { return Ok(()) };
        let Resolution { mut state, roster_feed, mark, mut roster } = self.resolve(id);
        if state == State::Ok && roster_feed.is_some_and(|feed| self.lacks_quorum(id, &old, feed)) {
            state = State::AwaitingRoster;
            roster = None;
        }
        let mut new = Identity {
            state,
            roster: roster_feed.or(old.roster),
            mark: mark.or(old.mark),
            ..Identity::clone(&old)
        };
        if new.roster != old.roster {
            // The root names another roster now, as after a recovery from the 24 words.
            new.former.extend(old.roster);
        }
        if let Some(feed) = new.roster {
            self.claim(feed, Claim { identity: id, settings: new.settings.clone(), role: Role::Directory })?;
            self.clear_old_entries(feed)?;
        }
        match &roster {
            Some(roster) => self.apply_roster(id, &mut new, roster)?,
            None => self.freeze_members(id, &new)?,
        }
        self.retire_former(id, &mut new, roster.as_ref())?;
        new.own =
            new.members.iter().copied().filter(|&feed| self.peek(feed, |record| record.is_own())).collect();
        let has_same_rows = new.roster == old.roster && new.roster_length == old.roster_length;
        let is_unchanged = |feed: FeedId| has_same_rows && !changed.contains(&feed);
        self.settle_group(id, &mut new, roster.map(|roster| roster.kind()), is_unchanged)?;
        if new != *old
            && let Some(Ok(root)) = self.load(id).map(Record::feed_mut)
        {
            root.identity = Some(Arc::new(new));
        }
        Ok(())
    }

    /// Clears the entries of an own roster that nobody asks for any more. Each is the whole list, so together they would
    /// grow with the square of the changes. It waits until there are enough to be worth a pass.
    fn clear_old_entries(&mut self, roster: FeedId) -> Result<(), StoreError> {
        if !self
            .peek(roster, |record| record.is_own() && record.log.bytes > KEPT_OF_ROSTER + KEPT_OF_ROSTER / 4)
        {
            return Ok(());
        }
        let Some(mut edit) = self.edit(roster) else { return Ok(()) };
        let (mut first_kept, mut kept) = (edit.record.length(), 0);
        for index in edit.record.log.held.iter().rev().flat_map(|run| run.clone().rev()) {
            if kept > KEPT_OF_ROSTER {
                break;
            }
            // A damaged entry counts for nothing.
            kept += rows::size(&edit.tables.entries, edit.record.log.number, index).unwrap_or(0) as u64;
            first_kept = index;
        }
        edit.clear(0..first_kept)
    }

    /// Whether a new roster entry has come without the cosignatures that the identity needs. That can happen only if a
    /// group follows the same root and roster, because those records then accept any head.
    fn lacks_quorum(&self, id: FeedId, old: &Identity, roster: FeedId) -> bool {
        let Some(quorum) = &old.settings.quorum else { return false };
        let length = self.peek(roster, Record::length);
        let was_accepted_before =
            (old.state, old.roster, old.roster_length) == (State::Ok, Some(roster), length);
        let lacks_cosignatures = |record: &Record| {
            let cosignatures =
                quorum.witnesses().iter().filter_map(|&witness| record.cosignature_of(witness));
            let cosignatures_of_head =
                cosignatures.filter(|cosignature| cosignature.length() >= record.length());
            // A record with a quorum of its own has checked its head already.
            record.quorum().is_none() && cosignatures_of_head.count() < quorum.required()
        };
        // The manager needs no quorum for a roster that it writes itself.
        let is_manager = self.peek(roster, |record| record.is_own());
        !was_accepted_before
            && !is_manager
            && [id, roster].into_iter().any(|feed| self.peek(feed, lacks_cosignatures))
    }

    /// Works out the identity's state and rows from its stored root and roster. A row that is stored already was
    /// verified then, so its signature is not checked again.
    fn resolve(&self, id: FeedId) -> Resolution {
        let is_known = |row: &Row| {
            self.peek(row.feed(), |record| record.membership(id).is_some_and(|known| known.row == *row))
        };
        resolve(id, &self.facts(id), |feed| self.facts(feed), is_known)
    }

    pub(super) fn facts(&self, feed: FeedId) -> Facts {
        self.peek(feed, |record| facts(View { tables: self.tables, record }))
    }

    /// Gives each feed in `roster` a membership that matches its row, and makes those feeds the identity's members.
    fn apply_roster(
        &mut self,
        id: FeedId,
        identity: &mut Identity,
        roster: &Roster,
    ) -> Result<(), StoreError> {
        let is_group = roster.kind() != Kind::Person;
        let has_revoked_manager = identity.group.as_ref().is_some_and(|group| group.has_revoked_manager);
        for row in roster.rows() {
            let old = self.load(row.feed()).and_then(|record| record.membership(id).cloned());
            let is_new_pin = old.as_ref().is_none_or(|old| old.row.pin() != row.pin());
            let membership = match old {
                None => first_membership(row, is_group, has_revoked_manager),
                Some(old) => {
                    // The second record was for the old pin. It is released later, unless the new pin needs it too.
                    if is_new_pin && old.branch.is_some() {
                        self.replaced_branches.push((old.source(), id));
                    }
                    next_membership(row, old, self.old_length(row.feed()), is_group, has_revoked_manager)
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
        // `retire_former` then skips the old members that the new roster has too.
        identity.former.extend(std::mem::replace(&mut identity.members, members));
        Ok(())
    }

    /// Keeps each member at the entries that counted before this transaction.
    fn freeze_members(&mut self, id: FeedId, identity: &Identity) -> Result<(), StoreError> {
        for &feed in &identity.members {
            let Some(old) = self.load(feed).and_then(|record| record.membership(id).cloned()) else {
                continue;
            };
            let counted = old.length(self.old_length(feed)).min(old.readable());
            let frozen = old.frozen.or(Some(counted));
            let role = Role::Member(Box::new(Membership { frozen, ..old }));
            self.claim(feed, Claim { identity: id, settings: identity.settings.clone(), role })?;
        }
        Ok(())
    }

    /// Stops following the feeds that the identity no longer names, except for the earlier rosters that a recovery may
    /// still need. The first [`MAX_FORMER`] former feeds stay stored, and the others are released.
    fn retire_former(
        &mut self,
        id: FeedId,
        identity: &mut Identity,
        roster: Option<&Roster>,
    ) -> Result<(), StoreError> {
        let rosters_to_follow = match roster {
            // Until the new roster is held, another recovery may need the old ones.
            None => usize::MAX,
            // The manager no longer copies joins and revocations from earlier rosters.
            Some(roster) if !roster.heeds_earlier => 0,
            // Only the newest earlier roster, so that a second recovery shuts out a thief who had the roster before the
            // first recovery.
            Some(roster) if roster.kind() == Kind::Person => 1,
            Some(_) => EARLIER_GROUP_ROSTERS,
        };
        let is_earlier_roster = |feed: &&FeedId| {
            self.role_of(id, **feed) == Some(Role::Directory) && identity.roster != Some(**feed)
        };
        let still_followed: Vec<FeedId> =
            identity.former.iter().rev().filter(is_earlier_roster).take(rosters_to_follow).copied().collect();
        // Build the list anew, without duplicates, and without the feeds that the identity names now.
        let mut seen: HashSet<FeedId> = identity.members.iter().chain(&identity.roster).copied().collect();
        for feed in std::mem::take(&mut identity.former).into_iter().filter(|&feed| seen.insert(feed)) {
            let Some(old) = self.load(feed).and_then(|record| record.claim(id).cloned()) else { continue };
            if identity.former.len() >= MAX_FORMER {
                self.release(feed, id)?;
                continue;
            }
            identity.former.push(feed);
            if still_followed.contains(&feed) {
                self.claim(feed, Claim { settings: identity.settings.clone(), ..old })?;
                continue;
            }
            if let Some(member) = old.membership().filter(|member| member.branch.is_some()) {
                self.replaced_branches.push((member.source(), id));
            }
            let role = match old.role {
                Role::Directory => Role::Former(FormerRole::Roster),
                Role::Member(_) | Role::Branch(_) | Role::Owner => Role::Former(FormerRole::Member),
                Role::Former(was) => Role::Former(was),
            };
            let claim = Claim { identity: id, settings: identity.settings.clone(), role };
            // An old roster keeps only its head and any fork proof.
            if let Some(mut edit) = self.claim(feed, claim)?
                && edit.record.is_retired_roster()
            {
                edit.discard(0..edit.record.length())?;
            }
        }
        Ok(())
    }

    /// Adds the claim to the record `id`, and first makes the record if there is none.
    ///
    /// A root or a row can name any id. No feed can have the id of a file or of a second record, so a claim on such an
    /// id is ignored and the result is `None`.
    pub(super) fn claim(&mut self, id: FeedId, claim: Claim) -> Result<Option<Edit<'_>>, StoreError> {
        let kind = self.load(id).map(|record| &record.kind);
        match (&claim.role, kind) {
            (Role::Branch(_), Some(RecordKind::Branch { .. })) => {}
            // The id is a second record's, so whatever else is stored under it must go.
            (&Role::Branch(PinnedBranch { feed, .. }), _) => {
                self.purge(id)?;
                self.create(id, RecordKind::Branch { feed, contents: Contents::default() })?;
            }
            (_, Some(RecordKind::Feed(_))) => {}
            (_, Some(_)) => return Ok(None),
            (_, None) => _ = self.create(id, RecordKind::Feed(SignedFeed::default()))?,
        }
        let Some(mut edit) = self.edit(id) else { return Ok(None) };
        // The user has not asked for a new record, nor for what a purge has left of a cosigned feed. Empty reasons keep
        // the settings of such a record from being taken for the user's.
        let record = &mut *edit.record;
        let is_unasked = !record.followed && record.log.held.is_empty() && record.name().is_none();
        if is_unasked && let Some(contents) = record.contents_mut() {
            contents.reasons.get_or_insert_default();
        }
        edit.set_claim(claim)?;
        Ok(Some(edit))
    }

    /// The length that a touched feed had before this transaction.
    pub(super) fn old_length(&self, feed: FeedId) -> u64 {
        self.before.get(&feed).map_or(0, |record| record.length())
    }
}

/// The membership of a feed that had none in this identity. If a revoked manager has added the row, none of its entries
/// count for now: an active row is marked as revoked, and a pinned one is frozen at 0.
fn first_membership(row: &Row, is_group: bool, has_revoked_manager: bool) -> Membership {
    // A revoked manager can add neither a reader nor, by a pin, any entries.
    let is_revoked = has_revoked_manager && is_group && row.pin().is_none();
    let is_pin_doubted = has_revoked_manager && row.pin().is_some();
    Membership {
        row: row.clone(),
        trusted: 0,
        is_contradicted: false,
        frozen: is_pin_doubted.then_some(0),
        branch: None,
        is_vouched_for: false,
        is_revoked,
        is_doubted: is_revoked || is_pin_doubted,
        answered: (is_revoked || row.keeps_answered()).then_some(0),
    }
}

/// The membership that replaces `old` when a new roster entry has `row` for the feed. With the same pin, most of `old`
/// stays. With another pin, the comparison with the pin starts again. The feed had `old_length` entries before this
/// transaction.
fn next_membership(
    row: &Row,
    old: Membership,
    old_length: u64,
    is_group: bool,
    has_revoked_manager: bool,
) -> Membership {
    // That an owner lists the device says nothing once the row names another owner.
    let is_vouched_for = old.is_vouched_for && old.row.owner() == row.owner();
    // A group never takes a feed back, so a recovery that has lost the pin must not make the feed a reader again.
    let is_revoked = is_group && !old.is_reader() && row.pin().is_none();
    let answered = answered_under(row, &old, is_revoked);
    if old.row.pin() == row.pin() {
        // An accepted roster ends a freeze, unless the pin is doubted.
        let frozen = if old.is_doubted && row.pin().is_some() { old.frozen } else { None };
        return Membership { row: row.clone(), frozen, is_vouched_for, answered, ..old };
    }
    // A revoked manager's pin can disown entries, but cannot add entries of a member that was shut out.
    let is_doubted = has_revoked_manager && !old.is_reader() && row.pin().is_some();
    let frozen = if is_doubted { Some(old.length(old_length)) } else { None };
    // What was read from the feed's own record goes on counting. What was read from a second record does not.
    let trusted = if old.branch.is_none() { old.readable().min(old_length) } else { 0 };
    Membership {
        row: row.clone(),
        trusted,
        is_contradicted: false,
        frozen,
        branch: None,
        is_vouched_for,
        is_revoked,
        is_doubted,
        answered,
    }
}

/// The first value of [`Membership::answered`] under a new `row`: how many entries of a shut-out member count, before
/// the other members' messages are looked at. `None` if the member is active, or if only its pin decides.
fn answered_under(row: &Row, old: &Membership, is_revoked: bool) -> Option<u64> {
    if row.keeps_answered() {
        // The row lets answered entries count past its pin. The count starts at 0 when the member is first pinned.
        Some(if old.row.pin().is_some() { old.answered.unwrap_or(0) } else { 0 })
    } else if is_revoked {
        // If a recovery has lost the pin, the entries that the pin disowned stay disowned.
        old.disowned_from().or(old.answered)
    } else {
        None
    }
}

/// The parts of a root's or a roster's record that an identity depends on. If they change, it is settled again.
fn directory_state(record: &Record) -> impl PartialEq {
    let held_end = record.log.held.last().map(|run| run.end);
    let of_head = record.cosignatures().iter().filter(|cosignature| cosignature.length() >= record.length());
    let has_forked = record.fork().is_some();
    let is_root = record.identity().is_some();
    (record.log.number, longest_head(record), held_end, has_forked, is_root, of_head.count())
}

/// A longer head counts even before it is linked: its entry may revoke a device.
fn longest_head(record: &Record) -> u64 {
    record.length().max(record.longest_unlinked())
}

/// What the rules of identities need to know of a root or a roster: its longest head, whether it has forked, and its
/// last held entry.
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
