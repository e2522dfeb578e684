//! Looking identities and their members up, and saying how they stand.

use std::collections::BTreeMap;

use tine_feed::FeedId;

use crate::{
    Error, FeedStatus, IdentityStatus, Member, Node, describe, model::excerpt, progress::Observation,
};

impl Node {
    /// How an identity stands, with its members.
    pub fn identity(&self, identity: FeedId) -> Result<IdentityStatus, Error> {
        describe::identity(self.store(), identity)
    }

    /// The member of an identity that `text` means: as for [`find`](Self::find), or else its label.
    pub fn find_member(&self, identity: FeedId, text: &str) -> Result<FeedId, Error> {
        self.member_meant_by(identity, text, self.find(text).ok())
    }

    /// The member that `text` means, where `found` is the feed that it means as a name or an id.
    pub(in crate::node) fn member_meant_by(
        &self,
        identity: FeedId,
        text: &str,
        found: Option<FeedId>,
    ) -> Result<FeedId, Error> {
        let members = self.identity(identity)?.feeds;
        let by_name_or_id = found.filter(|feed| members.iter().any(|member| member.id == *feed));
        let is_local_name = by_name_or_id.is_some_and(|feed| self.name(feed).as_deref() == Some(text.trim()));
        // A device chooses its own label, so a local name or 8 digits of an id win over a label. Fewer digits do not.
        let is_long_id_prefix = by_name_or_id.is_some() && text.trim().len() >= 8;
        let mut labelled: Vec<&Member> =
            members.iter().filter(|member| member.label == text.trim() && !member.label.is_empty()).collect();
        // Of the members with this label, the active ones win over the pinned ones.
        if labelled.iter().any(|member| member.pinned.is_none()) {
            labelled.retain(|member| member.pinned.is_none());
        }
        match (&labelled[..], by_name_or_id) {
            (_, Some(feed)) if is_local_name || is_long_id_prefix => Ok(feed),
            ([only], _) => Ok(only.id),
            ([], Some(feed)) => Ok(feed),
            ([], None) => Err(Error::NotMember { identity, member: excerpt(text) }),
            (several, _) => {
                let feeds = several.iter().map(|member| member.id).collect();
                Err(Error::AmbiguousLabel { identity, label: excerpt(text), feeds })
            }
        }
    }

    /// The identity whose mode and quota apply to a member, unless the member is followed by its own id.
    pub fn followed_through(&self, feed: FeedId) -> Option<FeedId> {
        let record = self.0.store.record(feed)?;
        if record.is_followed_directly() {
            return None;
        }
        let claims = record.claims().iter().filter(|claim| claim.membership().is_some());
        // Of several identities, one that is followed comes first.
        claims.min_by_key(|claim| !claim.is_followed()).map(|claim| claim.identity)
    }

    /// The status of a feed, or of an identity's members together.
    pub(in crate::node) async fn describe(&self, observed: Observation) -> Result<FeedStatus, Error> {
        let mut parts = BTreeMap::new();
        if let Some(identity) = observed.record.identity() {
            let ids = describe::parts(self.store(), observed.record.id, identity);
            for (report, id) in self.reports(ids.clone()).await?.into_iter().zip(ids) {
                parts.extend(self.store().record(id).map(|record| (id, Observation { record, report })));
            }
        }
        let mut status = describe::feed(self.store(), &observed, &parts);
        status.takes_appends &= self.0.hub.storage_error.borrow().is_none();
        Ok(status)
    }
}
