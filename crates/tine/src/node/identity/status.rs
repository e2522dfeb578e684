//! Looking identities and their members up, and saying how they stand.

use std::sync::Arc;

use tine_feed::FeedId;
use tine_identity::Pin;
use tine_proto::Indices;
use tine_store::{Claim, FeedRecord, Identity, Role};
use tine_sync::FeedReport;

use crate::{
    Error, FeedStatus, IdentityState, IdentityStatus, IdentitySummary, Member, Node, model::excerpt,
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
            members.iter().filter(|member| member.label == text.trim()).collect();
        if labelled.iter().any(|member| member.pinned.is_none()) {
            labelled.retain(|member| member.pinned.is_none());
        }
        match (&labelled[..], found) {
            (_, Some(feed)) if is_named || is_id => Ok(feed),
            ([only], _) => Ok(only.id),
            ([], Some(feed)) => Ok(feed),
            _ => Err(Error::NotMember { identity, member: excerpt(text) }),
        }
    }

    pub(in crate::node) fn identity_record(&self, identity: FeedId) -> Result<Arc<Identity>, Error> {
        self.record(identity)?.identity.clone().ok_or(Error::NotIdentity(identity))
    }

    /// The roster of `identity`, if that is one and this node writes it.
    pub(in crate::node) fn managed_roster(&self, identity: FeedId) -> Option<FeedId> {
        let roster = self.0.store.record_if_unusual(identity)?.identity.as_ref()?.roster?;
        self.0.store.record(roster)?.writable.then_some(roster)
    }

    /// The feed that an append to `feed` goes to.
    pub(in crate::node) fn written_for(&self, feed: FeedId) -> Result<FeedId, Error> {
        let Some(record) = self.0.store.record_if_unusual(feed) else { return Ok(feed) };
        let Some(identity) = &record.identity else {
            let is_roster = |claim: &&Claim| claim.role == Role::Directory;
            let roster_of = record.claims().iter().find(is_roster);
            return roster_of.map_or(Ok(feed), |claim| Err(Error::PartOf { feed, identity: claim.identity }));
        };
        let is_own = |member: &&FeedId| {
            let record = self.0.store.record(**member).filter(|record| record.writable);
            record.is_some_and(|record| record.membership(feed).is_some_and(|it| it.row.pin().is_none()))
        };
        match identity.members.iter().filter(is_own).collect::<Vec<_>>()[..] {
            [&only] => Ok(only),
            ref own => Err(Error::NoOwnFeed { identity: feed, count: own.len() }),
        }
    }

    /// The status of a feed, or of an identity's members together.
    pub(in crate::node) async fn describe(
        &self,
        record: &FeedRecord,
        report: FeedReport,
    ) -> Result<FeedStatus, Error> {
        let mut status = FeedStatus::of(record, report);
        let Some(identity) = &record.identity else { return Ok(status) };
        (status.length, status.held, status.bytes, status.cleared) = (0, 0, 0, 0);
        let mut lacking = Vec::new();
        for (member, source) in self.members(record.id, identity) {
            status.length = status.length.saturating_add(member.length);
            status.cleared += count_below(&source.cleared, member.length);
            (status.held, status.bytes) = (status.held + member.held, status.bytes + source.bytes);
            lacking.extend(source.first_missing().map(|_| source.id));
        }
        let pause = self.reports(lacking).await?.into_iter().find_map(|report| report.paused);
        status.paused = pause.map(|pause| pause.to_string());
        status.identity = Some(IdentitySummary {
            state: IdentityState::of(identity.state),
            manager: self.managed_roster(record.id).is_some(),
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
            };
            Some((member, source))
        };
        identity.members.iter().filter_map(describe).collect()
    }
}

fn count_below(indices: &Indices, end: u64) -> u64 {
    indices.iter().map(|run| run.end.min(end).saturating_sub(run.start)).sum()
}
