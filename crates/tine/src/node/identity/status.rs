//! Looking identities and their members up, and saying how they stand.

use std::sync::Arc;

use tine_feed::FeedId;
use tine_identity::Pin;
use tine_proto::Indices;
use tine_store::{FeedRecord, Identity, Role};
use tine_sync::FeedReport;

use crate::{
    Error, FeedState, FeedStatus, IdentityState, IdentityStatus, IdentitySummary, Member, Node, Recovery,
    model::excerpt,
};

impl Node {
    /// How an identity stands, with its members.
    pub fn identity(&self, identity: FeedId) -> Result<IdentityStatus, Error> {
        let record = self.identity_record(identity)?;
        Ok(IdentityStatus {
            id: identity,
            name: self.name(identity),
            state: IdentityState::of(record.state),
            reason: IdentityState::reason(record.state).map(Into::into),
            manager: self.managed_roster(identity).is_some(),
            group: record.group.is_some(),
            history: record.group.as_ref().is_some_and(|group| group.has_history),
            roster: record.roster,
            feeds: self.members(identity, &record).into_iter().map(|(member, _)| member).collect(),
        })
    }

    /// The member of an identity that `text` means: as for [`find`](Self::find), or else its label.
    pub fn find_member(&self, identity: FeedId, text: &str) -> Result<FeedId, Error> {
        let members = self.identity(identity)?.feeds;
        let found = self.find(text).ok().filter(|feed| members.iter().any(|member| member.id == *feed));
        let is_named = found.is_some_and(|feed| self.name(feed).as_deref() == Some(text.trim()));
        // A label is chosen by the device, so it never stands in for an id.
        let is_id = found.is_some() && text.trim().len() >= 8;
        let mut labelled: Vec<&Member> =
            members.iter().filter(|member| member.label == text.trim() && !member.label.is_empty()).collect();
        if labelled.iter().any(|member| member.pinned.is_none()) {
            labelled.retain(|member| member.pinned.is_none());
        }
        match (&labelled[..], found) {
            (_, Some(feed)) if is_named || is_id => Ok(feed),
            ([only], _) => Ok(only.id),
            ([], Some(feed)) => Ok(feed),
            ([], None) => Err(Error::NotMember { identity, member: excerpt(text) }),
            (several, _) => {
                let feeds = several.iter().map(|member| member.id).collect();
                Err(Error::AmbiguousLabel { identity, label: excerpt(text), feeds })
            }
        }
    }

    /// The identity whose mode and quota apply to a member, unless that is followed by its own id.
    pub fn followed_through(&self, feed: FeedId) -> Option<FeedId> {
        let record = self.0.store.record(feed)?;
        let claims = record.claims().iter().filter(|claim| claim.membership().is_some());
        let is_alone = record.ties.as_ref().is_some_and(|ties| ties.is_followed_alone());
        claims.min_by_key(|claim| !claim.is_followed()).filter(|_| !is_alone).map(|claim| claim.identity)
    }

    pub(in crate::node) fn identity_record(&self, identity: FeedId) -> Result<Arc<Identity>, Error> {
        self.record(identity)?.identity.clone().ok_or(Error::NotIdentity(identity))
    }

    /// The roster of `identity`, if that is one and this node writes it.
    pub(in crate::node) fn managed_roster(&self, identity: FeedId) -> Option<FeedId> {
        let roster = self.0.store.record_if_unusual(identity)?.identity.as_ref()?.roster?;
        self.0.store.record(roster)?.writable.then_some(roster)
    }

    /// The own feeds that have no name but that of `identity`: its roster, and in a group the member's feed.
    pub(in crate::node) fn written_parts(&self, identity: FeedId) -> impl Iterator<Item = FeedId> {
        let member = self.group_record(identity).and_then(|_| self.written_for(identity));
        self.managed_roster(identity).into_iter().chain(member)
    }

    /// The feed that an append to `feed` goes to.
    pub(in crate::node) fn written_for(&self, feed: FeedId) -> Result<FeedId, Error> {
        let Some(record) = self.0.store.record_if_unusual(feed) else { return Ok(feed) };
        let Some(identity) = &record.identity else {
            let roster_of = record.claims().iter().find(|claim| claim.role == Role::Directory);
            return roster_of.map_or(Ok(feed), |claim| Err(Error::PartOf { feed, identity: claim.identity }));
        };
        let mut active: Vec<Arc<FeedRecord>> =
            identity.own.iter().flat_map(|&own| self.record(own)).collect();
        active.retain(|own| own.membership(feed).is_some_and(|it| it.row.pin().is_none()));
        if active.iter().any(|own| own.fork.is_none()) {
            active.retain(|own| own.fork.is_none());
        }
        match (&active[..], &identity.group) {
            ([only], _) | ([.., only], Some(_)) => Ok(only.id),
            ([], Some(_)) => Err(Error::NotInGroup(feed)),
            _ => {
                let active = active.iter().map(|own| own.id).collect();
                Err(Error::NoOwnFeed { identity: feed, active, is_revoked: !identity.own.is_empty() })
            }
        }
    }

    /// The status of a feed, or of an identity's members together.
    pub(in crate::node) async fn describe(
        &self,
        record: &FeedRecord,
        report: FeedReport,
    ) -> Result<FeedStatus, Error> {
        let mut status = FeedStatus::of(record, report, self.0.store.file_bytes(record.id));
        let Some(identity) = &record.identity else { return Ok(status) };
        (status.length, status.held, status.bytes, status.cleared) = (0, 0, 0, 0);
        let mut lacking = Vec::new();
        for (member, source) in self.members(record.id, identity) {
            status.length = status.length.saturating_add(member.length);
            status.cleared += count_below(&source.cleared, member.length);
            (status.held, status.bytes) = (status.held + member.held, status.bytes + source.bytes);
            status.file_bytes += self.0.store.file_bytes(member.id);
            lacking.extend(source.first_missing().map(|_| source.id));
            lacking.extend(source.all_files.then_some(member.id));
        }
        let pause =
            self.reports(lacking).await?.into_iter().find_map(|report| report.paused.or(report.files_paused));
        status.paused = pause.map(|pause| pause.to_string());
        let own = self.written_parts(record.id).flat_map(|feed| self.record(feed));
        let recovery = own.filter(|own| own.fork.is_none()).find_map(|own| Recovery::of(&own));
        if let Some(recovery) = recovery.filter(|_| status.state == FeedState::Ok) {
            (status.state, status.recovery) = (FeedState::Recovering, Some(recovery));
        }
        status.identity = Some(IdentitySummary {
            state: IdentityState::of(identity.state),
            manager: self.managed_roster(record.id).is_some(),
            group: identity.group.is_some(),
            feeds: identity.members.len(),
        });
        Ok(status)
    }

    /// Each with the record that has its entries.
    fn members(&self, id: FeedId, identity: &Identity) -> Vec<(Member, Arc<FeedRecord>)> {
        let describe = |&feed: &FeedId| {
            let record = self.0.store.record(feed)?;
            let membership = record.membership(id)?;
            let source = if membership.branch.is_some() {
                self.0.store.record(membership.source())?
            } else {
                record.clone()
            };
            let owned = count_below(&record.held, membership.disowned_from().unwrap_or(u64::MAX));
            let member = Member {
                id: feed,
                label: membership.row.label().into(),
                pinned: membership.row.pin().map(Pin::length),
                continues: membership.row.continues(),
                length: membership.length(record.length()),
                held: count_below(&source.held, membership.readable()),
                disowned: record.held_count() - owned,
                forked: record.fork.is_some(),
                own: record.writable,
                identity: membership
                    .row
                    .owner()
                    .filter(|_| membership.is_vouched_for)
                    .map(|owner| owner.identity),
                revoked: membership.is_revoked,
            };
            Some((member, source))
        };
        identity.members.iter().filter_map(describe).collect()
    }
}

fn count_below(indices: &Indices, end: u64) -> u64 {
    indices.iter().map(|run| run.end.min(end).saturating_sub(run.start)).sum()
}
