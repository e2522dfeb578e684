//! The roster with which a recovery begins.

use std::ops::Range;

use bytes::Bytes;
use tine_feed::FeedId;
use tine_identity::{Carried, Kind, MAX_ROSTERS, Roster, Secret, State};
use tine_store::StoredFeed;

use super::{Decision, Manager, Plan};
use crate::{Error, IdentityState, lookup::Lookup};

impl Manager<'_> {
    /// Makes this node the manager, with roster number `index`. Its rows are carried over from `entries`, which are
    /// those of an earlier roster. Returns the identity's previous state, and what was carried over.
    pub(crate) fn recover(
        &self,
        secret: &Secret,
        name: Option<&str>,
        index: u64,
        entries: &[Bytes],
    ) -> Decision<(IdentityState, Carried)> {
        let id = secret.identity();
        let identity = self.store.require_identity(id)?;
        // Another recovery on this node has come first.
        if self.store.require_record(id)?.length() > index {
            return Err(Error::Overtaken(id).into());
        }
        let kind = identity
            .group
            .as_ref()
            .map_or(Kind::Person, |group| Kind::Group { has_history: group.has_history });
        let mut empty_roster = Roster::of_kind(id, kind);
        empty_roster.heeds_earlier = true;

        // If the identity's state is not `Ok`, as after a fork of its roster, the rows that this node goes by may be in
        // none of `entries`. They are then carried over too, as if from an oldest entry.
        let mut local_roster = empty_roster.clone();
        for record in identity.members.iter().filter_map(|&feed| self.store.record(feed)) {
            if let Some(member) = record.membership(id) {
                _ = local_roster.put(member.row.clone());
            }
        }
        let needs_local_rows = identity.state != State::Ok && !local_roster.rows().is_empty();
        let local_entry = if needs_local_rows { local_roster.encode().ok().map(Bytes::from) } else { None };

        let carried = Carried::over(id, local_entry.iter().chain(entries).cloned());
        let mut carried =
            carried.unwrap_or(Carried { roster: empty_roster, restored: Vec::new(), repinned: Vec::new() });
        if local_entry.is_some() {
            carried.repinned = moved_pins(id, entries, &local_roster, &carried.roster);
        }
        let roster = carried.roster.clone();
        let plan = Plan::returning((IdentityState::of(identity.state), carried));
        self.take_charge(plan, secret, name, index, &roster)
    }
}

/// The feeds whose pin has moved, each with the length of its first pin: within `entries`, or else from the `local` rows
/// to the `recovered` ones. The local rows need not be older than the entries, so they are not compared with each.
fn moved_pins(identity: FeedId, entries: &[Bytes], local: &Roster, recovered: &Roster) -> Vec<(FeedId, u64)> {
    let mut moved =
        Carried::over(identity, entries.iter().cloned()).map_or(Vec::new(), |carried| carried.repinned);
    for row in local.rows() {
        if let Some(pin) = row.pin()
            && recovered.row(row.feed()).is_some_and(|new| new.pin() != Some(pin))
            && moved.iter().all(|(feed, _)| *feed != row.feed())
        {
            moved.push((row.feed(), pin.length()));
        }
    }
    moved
}

/// The newest entries of a roster that are held in `range`, oldest first. A damaged entry ends its run.
pub(crate) fn held_entries_in(stored: &StoredFeed, range: Range<u64>) -> Vec<Bytes> {
    let (record, mut entries) = (stored.record(), Vec::new());
    let first = record.length().saturating_sub(MAX_ROSTERS).max(range.start);
    for mut run in record.log.held.iter().map(|run| run.start.max(first)..run.end.min(range.end)) {
        while !run.is_empty()
            && let Ok(batch) = stored.entries(run.clone(), 1 << 20)
            && !batch.is_empty()
        {
            run.start += batch.len() as u64;
            entries.extend(batch.into_entries());
        }
    }
    entries
}
