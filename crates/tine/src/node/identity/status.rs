//! Looking identities and their members up, and saying how they stand.

use tine_feed::FeedId;
use tine_store::Record;
use tine_sync::FeedReport;

use crate::{Error, FeedStatus, IdentityStatus, Member, Node, describe, model::excerpt};

impl Node {
    /// How an identity stands, with its members.
    pub fn identity(&self, identity: FeedId) -> Result<IdentityStatus, Error> {
        describe::identity(self.store(), identity)
    }

    /// The member of an identity that `text` means: as for [`find`](Self::find), or else its label.
    pub fn find_member(&self, identity: FeedId, text: &str) -> Result<FeedId, Error> {
        let members = self.identity(identity)?.feeds;
        let by_name_or_id =
            self.find(text).ok().filter(|feed| members.iter().any(|member| member.id == *feed));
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

    /// The status of a feed, or of an identity's members together. An identity counts as paused if a quota has paused
    /// the entries or files of any member.
    pub(in crate::node) async fn describe(
        &self,
        record: &Record,
        report: FeedReport,
    ) -> Result<FeedStatus, Error> {
        let (mut status, maybe_paused) = describe::feed(self.store(), record, report);
        if record.identity().is_some() {
            let pause = self
                .reports(maybe_paused)
                .await?
                .into_iter()
                .find_map(|report| report.paused.or(report.files_paused));
            status.paused = pause.map(|pause| pause.to_string());
        }
        Ok(status)
    }
}
