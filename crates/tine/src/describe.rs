//! How an identity stands, put together from the records of its parts.

use std::{collections::BTreeMap, sync::Arc};

use tine_feed::FeedId;
use tine_identity::{MAX_READERS, MAX_ROWS};
use tine_store::{Identity, Reader, Record};

use crate::{
    Error, FeedState, FeedStatus, IdentityState, IdentityStatus, IdentitySummary, Member, QuorumStatus,
    Recovery,
    lookup::Lookup,
    model::wall_time,
    progress::{Holding, Observation},
};

pub(crate) fn identity(store: &Reader, identity: FeedId) -> Result<IdentityStatus, Error> {
    let record = store.require_identity(identity)?;
    let feeds: Vec<Member> =
        members(store, identity, &record).into_iter().map(|(member, _)| member).collect();
    Ok(IdentityStatus {
        id: identity,
        name: store.require_record(identity)?.name().map(String::from),
        state: IdentityState::of(record.state),
        reason: IdentityState::reason(record.state).map(Into::into),
        manager: store.managed_roster(identity).is_some(),
        group: record.group.is_some(),
        history: record.group.as_ref().is_some_and(|group| group.has_history),
        roster: record.roster,
        full: no_room(record.group.is_some(), &feeds),
        feeds,
    })
}

/// Which limit an identity with these members has reached, if any, and what its manager can do.
fn no_room(is_group: bool, members: &[Member]) -> Option<String> {
    let active = members.iter().filter(|member| member.pinned.is_none()).count();
    let has_spare_row = members.iter().any(|member| member.pinned == Some(0));
    if is_group && members.len() >= MAX_ROWS {
        Some(format!(
            "it has had {MAX_ROWS} feeds, which is all that a group can ever have; make a new group"
        ))
    } else if is_group && active >= MAX_READERS {
        Some(format!("it has {MAX_READERS} members, which is the most at one time; remove one to make room"))
    } else if members.len() >= MAX_ROWS && !has_spare_row {
        Some(format!(
            "it has {MAX_ROWS} feeds; revoke one at length 0 to make room, which disowns all of its entries"
        ))
    } else {
        None
    }
}

/// The records of an identity that its status depends on: the roster, the members and their pinned branches.
pub(crate) fn parts(store: &Reader, id: FeedId, identity: &Identity) -> Vec<FeedId> {
    let branch_of =
        |&feed: &FeedId| Some(store.record(feed)?.membership(id)?.source()).filter(|&source| source != feed);
    let branches = identity.members.iter().filter_map(branch_of);
    identity.roster.into_iter().chain(identity.members.iter().copied()).chain(branches).collect()
}

/// The status of a feed, or of an identity's members together. `parts` has an observation of each of its [`parts`].
///
/// An identity is paused if a quota has paused any member. It is recovering if an unforked own feed that writes for it
/// is: its roster, or in a group this node's member feed.
pub(crate) fn feed(
    store: &Reader,
    observed: &Observation,
    parts: &BTreeMap<FeedId, Observation>,
) -> FeedStatus {
    let record = &observed.record;
    let mut status = FeedStatus::of(store, record, &observed.report);
    let Some(identity) = record.identity() else { return status };
    (status.length, status.held, status.bytes, status.cleared) = (0, 0, 0, 0);
    status.last_received = None;
    let mut pause = None;
    for (member, entries_record) in members(store, record.id, identity) {
        status.length = status.length.saturating_add(member.length);
        status.cleared += entries_record.cleared_below(member.length);
        status.held += member.held;
        status.last_received = status.last_received.max(entries_record.log.last_received.map(wall_time));
        status.bytes += entries_record.log.bytes;
        status.file_bytes += store.file_bytes(member.id);
        if entries_record.first_missing().is_some() {
            pause = pause.or(parts.get(&entries_record.id).and_then(|part| part.report.paused));
        }
        if entries_record.all_files() {
            pause = pause.or(parts.get(&member.id).and_then(|part| part.report.files_paused));
        }
    }
    status.paused = pause.map(|pause| pause.to_string());
    status.paused_by_store = pause.is_some_and(|pause| pause.is_of_store());

    let directories: Vec<&Observation> =
        [observed].into_iter().chain(identity.roster.and_then(|id| parts.get(&id))).collect();
    let feeds: Vec<&Observation> = identity.members.iter().filter_map(|id| parts.get(id)).collect();
    for peer in &mut status.peers {
        peer.set_holding(Holding::of_identity(store, record.id, &directories, &feeds, peer.peer_id));
    }
    if let Some(quorum) = &mut status.quorum {
        // A pin is the roster's word on a member's entries, so only the roster must be cosigned for those.
        let is_active =
            |part: &&&Observation| part.record.membership(record.id).is_some_and(|it| it.row.pin().is_none());
        for Observation { record, report } in directories.iter().chain(feeds.iter().filter(is_active)) {
            let Some(of_part) = QuorumStatus::of(record, report) else { continue };
            quorum.not_cosigned |= of_part.not_cosigned;
            quorum.waiting_for = quorum.waiting_for.take().or(of_part.waiting_for);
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
    status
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
