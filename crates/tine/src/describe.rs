//! How an identity stands, put together from the records of its parts.

use std::sync::Arc;

use tine_feed::FeedId;
use tine_proto::Indices;
use tine_store::{Identity, Reader, Record};
use tine_sync::FeedReport;

use crate::{
    Error, FeedState, FeedStatus, IdentityState, IdentityStatus, IdentitySummary, Member, Recovery,
    lookup::Lookup,
};

pub(crate) fn identity(store: &Reader, identity: FeedId) -> Result<IdentityStatus, Error> {
    let record = store.require_identity(identity)?;
    Ok(IdentityStatus {
        id: identity,
        name: store.require_record(identity)?.name().map(String::from),
        state: IdentityState::of(record.state),
        reason: IdentityState::reason(record.state).map(Into::into),
        manager: store.managed_roster(identity).is_some(),
        group: record.group.is_some(),
        history: record.group.as_ref().is_some_and(|group| group.has_history),
        roster: record.roster,
        feeds: members(store, identity, &record).into_iter().map(|(member, _)| member).collect(),
    })
}

/// The status of a feed, or of an identity's members together. An identity is shown as recovering if an unforked own
/// feed that writes for it is: its roster, or in a group this node's member feed.
///
/// Also returns the ids of the members' records that lack entries or fetch all files. The caller asks the engine
/// whether a quota has paused those.
pub(crate) fn feed(store: &Reader, record: &Record, report: FeedReport) -> (FeedStatus, Vec<FeedId>) {
    let mut status = FeedStatus::of(record, report, store.file_bytes(record.id));
    let Some(identity) = record.identity() else { return (status, Vec::new()) };
    (status.length, status.held, status.bytes, status.cleared) = (0, 0, 0, 0);
    let mut maybe_paused = Vec::new();
    for (member, entries_record) in members(store, record.id, identity) {
        status.length = status.length.saturating_add(member.length);
        status.cleared += count_below(&entries_record.log.cleared, member.length);
        status.held += member.held;
        status.bytes += entries_record.log.bytes;
        status.file_bytes += store.file_bytes(member.id);
        if entries_record.first_missing().is_some() {
            maybe_paused.push(entries_record.id);
        }
        if entries_record.all_files() {
            maybe_paused.push(member.id);
        }
    }
    let own = store.written_parts(record.id).into_iter().flat_map(|feed| store.record(feed));
    let recovery = own.filter(|own| own.fork().is_none()).find_map(|own| Recovery::of(&own));
    if recovery.is_some() && status.state == FeedState::Ok {
        status.state = FeedState::Recovering;
        status.recovery = recovery;
    }
    status.identity = Some(IdentitySummary {
        state: IdentityState::of(identity.state),
        manager: store.managed_roster(record.id).is_some(),
        group: identity.group.is_some(),
        feeds: identity.members.len(),
    });
    (status, maybe_paused)
}

/// Describes each member of an identity. With it comes the record that has the identity's entries of that member: the
/// feed's own record, or the second record of its pinned branch.
fn members(store: &Reader, id: FeedId, identity: &Identity) -> Vec<(Member, Arc<Record>)> {
    let describe = |&feed: &FeedId| {
        let record = store.record(feed)?;
        let membership = record.membership(id)?;
        let source =
            if membership.branch.is_some() { store.record(membership.source())? } else { record.clone() };
        let held_and_owned = record.held_below(membership.disowned_from().unwrap_or(u64::MAX));
        let owner = if membership.is_vouched_for { membership.row.owner() } else { None };
        let member = Member {
            id: feed,
            label: membership.row.label().into(),
            pinned: membership.pinned_length(),
            continues: membership.row.continues(),
            length: membership.length(record.length()),
            held: source.held_below(membership.readable()),
            disowned: record.held_below(u64::MAX) - held_and_owned,
            forked: record.fork().is_some(),
            own: record.is_own(),
            identity: owner.map(|owner| owner.identity),
            revoked: membership.is_revoked,
        };
        Some((member, source))
    };
    identity.members.iter().filter_map(describe).collect()
}

fn count_below(indices: &Indices, end: u64) -> u64 {
    indices.iter().map(|run| run.end.min(end).saturating_sub(run.start)).sum()
}
