//! Reading the parts of a record that some kinds lack.

use std::sync::Arc;

use tine_feed::{Cosignature, FeedId, Head, PeerId, Quorum, ReadKey, Sealer, tree::Outline};
use tine_proto::HostList;

use super::{Authorship, Contents, Fork, Record, RecordKind, SignedFeed};
use crate::{
    Bookmark, Copies, FollowReasons, GroupFeed, Holder, Hosting, Identity, Recovery, Refusal, Unlinked,
};

impl Record {
    /// The fields of a signed feed, if the record is one.
    pub fn as_feed(&self) -> Option<&SignedFeed> {
        if let RecordKind::Feed(feed) = &self.kind { Some(feed) } else { None }
    }

    /// The fields of an own feed, if the record is one.
    pub fn authorship(&self) -> Option<&Authorship> {
        self.as_feed()?.authorship.as_ref()
    }

    /// The fields that feeds and second records share. A file has none.
    pub fn contents(&self) -> Option<&Contents> {
        match &self.kind {
            RecordKind::Feed(SignedFeed { contents, .. }) | RecordKind::Branch { contents, .. } => {
                Some(contents)
            }
            RecordKind::File(_) | RecordKind::Draft { .. } => None,
        }
    }

    pub(crate) fn feed_mut(&mut self) -> Result<&mut SignedFeed, Refusal> {
        if let RecordKind::Feed(feed) = &mut self.kind { Ok(feed) } else { Err(Refusal::UnknownFeed) }
    }

    pub(crate) fn authorship_mut(&mut self) -> Result<&mut Authorship, Refusal> {
        self.feed_mut()?.authorship.as_mut().ok_or(Refusal::NotWritable)
    }

    pub(crate) fn contents_mut(&mut self) -> Option<&mut Contents> {
        match &mut self.kind {
            RecordKind::Feed(SignedFeed { contents, .. }) | RecordKind::Branch { contents, .. } => {
                Some(contents)
            }
            RecordKind::File(_) | RecordKind::Draft { .. } => None,
        }
    }
}

/// Getters for the fields of the parts above. Each gives nothing if the record lacks the part.
#[allow(missing_docs)]
impl Record {
    pub fn name(&self) -> Option<&str> {
        self.as_feed()?.name.as_deref()
    }

    pub fn unlinked(&self) -> &[Unlinked] {
        self.as_feed().map_or(&[], |feed| &feed.unlinked)
    }

    pub fn fork(&self) -> Option<&Arc<Fork>> {
        self.as_feed()?.fork.as_ref()
    }

    pub fn quorum(&self) -> Option<&Quorum> {
        self.as_feed()?.quorum.as_ref()
    }

    pub fn cosignatures(&self) -> &[Cosignature] {
        self.as_feed().map_or(&[], |feed| &feed.cosignatures)
    }

    pub fn evidence(&self) -> Outline {
        self.as_feed().map(|feed| feed.evidence.clone()).unwrap_or_default()
    }

    pub fn has_cosigned(&self) -> bool {
        self.as_feed().is_some_and(|feed| feed.has_cosigned)
    }

    pub fn link_peers(&self) -> &[PeerId] {
        self.as_feed().map_or(&[], |feed| &feed.link_peers)
    }

    pub fn bookmarks(&self) -> &[Bookmark] {
        self.as_feed().map_or(&[], |feed| &feed.bookmarks)
    }

    pub fn identity(&self) -> Option<&Arc<Identity>> {
        self.as_feed()?.identity.as_ref()
    }

    pub fn hosting(&self) -> Option<&Hosting> {
        self.as_feed()?.hosting.as_deref()
    }

    pub fn host_list(&self) -> Option<&HostList> {
        self.as_feed()?.host_list.as_deref()
    }

    pub fn hosts_serial(&self) -> u64 {
        self.host_list().map_or(0, |list| list.serial)
    }

    pub fn is_own(&self) -> bool {
        self.authorship().is_some()
    }

    pub fn recovery(&self) -> Option<&Recovery> {
        self.authorship()?.recovery.as_ref()
    }

    pub fn copies(&self) -> Copies {
        self.authorship().map_or(Copies::None, |own| own.copies)
    }

    pub fn holders(&self) -> &[Holder] {
        self.authorship().map_or(&[], |own| &own.holders)
    }

    pub fn group(&self) -> Option<FeedId> {
        self.authorship()?.group
    }

    pub fn read_key(&self) -> Option<&ReadKey> {
        self.contents()?.read_key.as_ref()
    }

    pub fn all_files(&self) -> bool {
        self.contents().is_some_and(|contents| contents.all_files)
    }

    /// Whether every file that a held entry attaches must have a record: because it is fetched unasked, or because this
    /// node is its author and must know whether it has a replica.
    pub fn lists_files(&self) -> bool {
        self.all_files() || self.is_own()
    }

    pub fn unsearched(&self) -> Option<u64> {
        self.contents()?.unsearched
    }

    pub fn reasons(&self) -> Option<&FollowReasons> {
        self.contents()?.reasons.as_deref()
    }

    pub(crate) fn group_feed(&self) -> Option<&GroupFeed> {
        self.contents()?.group_feed.as_deref()
    }

    pub(crate) fn tally(&self) -> u64 {
        self.as_feed().map_or(0, |feed| feed.tally)
    }
}

/// Values that are derived from the parts.
impl Record {
    /// Every signed head that is kept: the accepted one, and the unlinked ones.
    pub fn heads(&self) -> impl Iterator<Item = Head> {
        self.log.head.into_iter().chain(self.unlinked().iter().map(|unlinked| unlinked.head))
    }

    /// The length of the longest unlinked head that the user has not overridden, or 0.
    pub(crate) fn longest_unlinked(&self) -> u64 {
        let in_force = self.unlinked().iter().filter(|unlinked| !unlinked.is_overridden);
        in_force.map(|unlinked| unlinked.head.length()).max().unwrap_or(0)
    }

    /// Whether the record may take a longer head. A fork stops a feed, but not before the feed has reached the
    /// entries that nobody disputes. Otherwise forking would take those entries away from all who were behind.
    pub fn may_grow(&self) -> bool {
        self.fork().is_none_or(|fork| fork.proof.lets_grow(self.length()))
    }

    /// The newest cosignature that is kept of `witness`.
    pub fn cosignature_of(&self, witness: PeerId) -> Option<&Cosignature> {
        self.cosignatures().iter().find(|cosignature| cosignature.witness() == witness)
    }

    /// What seals and opens the record's entries.
    pub fn sealer(&self) -> Sealer {
        Sealer::new(self.author(), self.read_key())
    }

    /// The index from which entries are disputed, if the feed has forked.
    pub fn disputed_from(&self) -> Option<u64> {
        self.fork().map(|fork| fork.proof.agreed().length)
    }
}
