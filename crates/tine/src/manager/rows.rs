//! The rows with which this node's own feeds consent to be members.

use tine_feed::{AuthorKey, FeedId, PeerId};
use tine_identity::Row;
use tine_store::{Change, Copies, FeedOp, FollowUpdate, Record};

use super::{Decision, Manager, Plan};
use crate::{
    Error, Invite,
    home::KeyFile,
    lookup::{Lookup, require_free},
    model::checked_name,
};

/// What a member's row in a group says about the member.
#[derive(Clone, Default)]
pub(crate) struct Introduction {
    pub(crate) label: String,
    /// The member's owner. `None` leaves the choice to the node, and `Some(None)` means no owner.
    pub(crate) identity: Option<Option<FeedId>>,
}

/// The feed that joins by an invite.
#[derive(Clone)]
pub(crate) enum Joiner {
    /// A new feed. The string is its name, or in a group the local name of the group.
    New(String),
    Existing(FeedId),
}

impl Manager<'_> {
    /// Follows the invite's identity. Returns the row to send to the manager, and whether this plan makes its feed.
    /// In a group, an own feed from an earlier attempt is used again, unless the manager has `refused` it.
    pub(crate) fn prepare_join(
        &self,
        invite: &Invite,
        joiner: &Joiner,
        introduction: &Introduction,
        refused: &[FeedId],
    ) -> Decision<(Row, bool)> {
        let identity = invite.identity;
        let known_name = self.store.record(identity).and_then(|root| root.name().map(String::from));
        // The identity's local name: the one that it has, or else the one in the invite.
        let mut name = known_name.or_else(|| checked_name(invite.name.as_ref()?).ok());
        let plan = match (joiner, invite.is_group) {
            (Joiner::Existing(_), true) => return Err(Error::OnlyByInvite(identity).into()),
            (Joiner::Existing(feed), false) => Plan::returning((self.own_row(identity, *feed)?, false)),
            (Joiner::New(group_name), true) => {
                require_free(self.store, name.insert(checked_name(group_name)?), identity)?;
                match self.joining_feed(identity, refused) {
                    Some(feed) => {
                        let row = self.row_in_group(identity, &self.keyring.get(feed)?.key, introduction)?;
                        Plan::returning((row, false))
                    }
                    None => {
                        let (file, row) = self.new_member(identity, introduction)?;
                        Plan::returning((row, true)).owning(file, None)
                    }
                }
            }
            (Joiner::New(feed_name), false) => {
                let file = KeyFile::named(feed_name, None)?;
                // The identity cannot have the same name as the new feed.
                name = name.filter(|name| Some(name) != file.name.as_ref());
                let same_named_feed =
                    file.name.as_ref().and_then(|name| self.store.record(self.store.named(name)?));
                // An earlier attempt may have left an empty, public own feed of this name, which is then used again.
                let is_unused = |record: &Record| {
                    record.is_own()
                        && record.log.head.is_none()
                        && record.read_key().is_none()
                        && record.recovery().is_none()
                };
                match same_named_feed.filter(|record| is_unused(record)) {
                    Some(record) => Plan::returning((self.own_row(identity, record.id)?, false)),
                    None => Plan::returning((row_of_new_feed(identity, &file), true)).owning(file, None),
                }
            }
        };
        // An identity goes without a name if the one in its invite is taken.
        let name = name.filter(|name| require_free(self.store, name, identity).is_ok());
        let link_peers = invite.addresses.iter().filter_map(crate::Address::peer).collect();
        let following = FollowUpdate { name, link_peers, is_identity: true, ..FollowUpdate::default() };
        Ok(plan.with([Change::new(identity, FeedOp::Follow(following))]))
    }

    /// The row with which an own feed consents to be a member, labelled with its name. Fails for a root, a roster or
    /// a group's feed.
    pub(super) fn own_row(&self, identity: FeedId, feed: FeedId) -> Result<Row, Error> {
        let record = self.store.require_record(feed)?;
        if self.store.written_for(feed)? != feed || !record.is_own() {
            return Err(Error::NotWritable(feed));
        }
        if let Some(group) = record.group() {
            return Err(Error::PartOf { feed, identity: group });
        }
        Ok(Row::consenting(&self.keyring.get(feed)?.key, identity, record.name().unwrap_or_default()))
    }

    /// The key of a new feed in a group, and its row.
    pub(super) fn new_member(
        &self,
        group: FeedId,
        introduction: &Introduction,
    ) -> Result<(KeyFile, Row), Error> {
        let file = KeyFile { group: Some(group), ..KeyFile::generate()? };
        let row = self.row_in_group(group, &file.key, introduction)?;
        Ok((file, row))
    }

    /// The row with which the feed of `key` consents to be in `group`. It names this node, and the owner if there is
    /// one, so that the owner can revoke the device. If the introduction leaves the owner open, it is the one identity
    /// that this device writes for. Fails rather than leave out an owner that has revoked the device, or that the store
    /// has forgotten, as after a purge.
    fn row_in_group(
        &self,
        group: FeedId,
        key: &AuthorKey,
        Introduction { label, identity }: &Introduction,
    ) -> Result<Row, Error> {
        let row = Row::consenting(key, group, label.trim()).on_node(self.node);
        if identity.is_none()
            && let Some(forgotten) = self.forgotten_identity()
        {
            return Err(Error::ForgottenIdentity(forgotten));
        }
        let Some(owner) = identity.unwrap_or_else(|| self.own_identity(group)) else { return Ok(row) };
        let record = self.store.require_identity(owner)?;
        if record.group.is_some() {
            return Err(Error::NotIdentity(owner));
        }
        // Of several feeds, the oldest stands for the device: it is the one that its owner let in.
        let Some(&device) = self.store.active_feeds(owner).first() else {
            return Err(Error::NoOwnFeed {
                identity: owner,
                active: Vec::new(),
                is_revoked: !record.own.is_empty(),
            });
        };
        // The roster entry that let the device in. Members use it to tell whether the device was revoked afterwards.
        let since =
            self.store.require_record(device)?.membership(owner).and_then(|member| member.row.since());
        Ok(row.owned_by(group, owner, &self.keyring.get(device)?.key, Some(since.unwrap_or_default())))
    }

    /// The owner for a row whose caller named none: the one person's identity that this device writes for, or `None` if
    /// there are several. If there is none, this returns any identity that has revoked the device, so that the caller
    /// fails instead of joining without an owner. `group` is only for the log.
    fn own_identity(&self, group: FeedId) -> Option<FeedId> {
        let has_own_feed = |&id: &FeedId| {
            self.store
                .require_identity(id)
                .is_ok_and(|identity| identity.group.is_none() && !identity.own.is_empty())
        };
        let (active, revoked): (Vec<FeedId>, Vec<FeedId>) = self
            .store
            .identities()
            .into_iter()
            .filter(has_own_feed)
            .partition(|&id| !self.store.active_feeds(id).is_empty());
        match active[..] {
            [] => revoked.first().copied(),
            [only] => Some(only),
            _ => {
                tracing::warn!(%group, "this node writes for several identities and was given none, so none of them can revoke it in this group");
                None
            }
        }
    }

    /// An identity that has had a feed of this node, though the store no longer says so, as after a purge.
    fn forgotten_identity(&self) -> Option<FeedId> {
        let identities_of = |feed: FeedId| Some(self.keyring.get(feed).ok()?.identities.clone());
        let is_known = |identity: &FeedId| {
            self.store.require_identity(*identity).is_ok_and(|known| !known.own.is_empty())
        };
        self.keyring
            .feeds()
            .into_iter()
            .filter_map(identities_of)
            .flatten()
            .find(|identity| !is_known(identity))
    }

    /// The peer id in this device's rows in groups, where `identity` is its owner. That is the present id, unless
    /// `node.key` has been replaced and all those rows have an earlier one.
    pub(super) fn node_in_groups(&self, identity: FeedId) -> PeerId {
        let node_in = |group: FeedId| {
            let record = self.store.record(*self.store.active_feeds(group).last()?)?;
            let row = &record.membership(group)?.row;
            // A key that was exported or imported may have a row that names another device's node.
            let is_ours = row.owner()?.identity == identity && record.copies() != Copies::KeyShared;
            if is_ours { row.node() } else { None }
        };
        let nodes: Vec<PeerId> = self.store.identities().into_iter().filter_map(node_in).collect();
        match nodes.first() {
            Some(&earlier) if !nodes.contains(&self.node) => earlier,
            _ => self.node,
        }
    }

    /// An own feed of the group that may be an active member, or about to become one. It is used again, because a node with
    /// two feeds would stay in the group after either was removed.
    fn joining_feed(&self, group: FeedId, refused: &[FeedId]) -> Option<FeedId> {
        let is_usable = |record: &Record| {
            // For a feed without a row: it has never been written to, or a purge has erased whether it is a member.
            let may_yet_be_admitted = record.log.head.is_none() || record.claim(group).is_none();
            let is_or_may_be_member =
                record.membership(group).map_or(may_yet_be_admitted, |member| member.is_reader());
            is_or_may_be_member && record.is_own() && record.fork().is_none()
        };
        let mut candidates = self.store.feeds_of(group).into_iter().filter(|feed| !refused.contains(feed));
        candidates.find(|&feed| self.store.record(feed).is_some_and(|record| is_usable(&record)))
    }
}

/// The consent of a new feed, under its name.
pub(super) fn row_of_new_feed(identity: FeedId, file: &KeyFile) -> Row {
    Row::consenting(&file.key, identity, file.name.as_deref().unwrap_or_default())
}
