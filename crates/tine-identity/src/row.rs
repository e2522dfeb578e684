//! One member of an identity.

use tine_feed::{AuthorKey, FeedId, PeerId, Signature};
use tine_proto::{Malformed, Proto, array, pb};

use crate::{DeviceSecret, Owner, Pin, Revision};

/// The most bytes in a label.
pub const MAX_LABEL_SIZE: usize = 128;

/// A feed that has consented to be part of an identity.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Row {
    feed: FeedId,
    label: String,
    device_key: [u8; 32],
    consent: Signature,
    pin: Option<Pin>,
    keeps_answered: bool,
    continues: Option<FeedId>,
    owner: Option<Box<Owner>>,
    node: Option<PeerId>,
    since: Option<Revision>,
}

impl Row {
    /// The row with which the feed of `key` joins `identity`. A label that is too long is cut.
    pub fn consenting(key: &AuthorKey, identity: FeedId, label: &str) -> Self {
        let (feed, device_key) = (key.id(), DeviceSecret::of(key).public());
        Self {
            feed,
            label: label[..label.floor_char_boundary(MAX_LABEL_SIZE)].into(),
            device_key,
            consent: key.sign_statement(&consent_statement(identity, feed, &device_key)),
            pin: None,
            keeps_answered: false,
            continues: None,
            owner: None,
            node: None,
            since: None,
        }
    }

    /// The row that a joiner presents, if it is active and its consent is for `identity`.
    pub fn of_joiner(identity: FeedId, row: pb::RosterRow) -> Option<Self> {
        let row = Self::verified_earlier(row).ok()?;
        let is_fresh = row.pin.is_none() && row.continues.is_none() && row.since.is_none();
        (is_fresh && row.is_signed(identity)).then_some(row)
    }

    /// The feed.
    pub fn feed(&self) -> FeedId {
        self.feed
    }

    /// The device's name. Anybody may have chosen it, so treat it as untrusted text.
    pub fn label(&self) -> &str {
        &self.label
    }

    /// The device's X25519 public key.
    pub fn device_key(&self) -> [u8; 32] {
        self.device_key
    }

    /// Where the identity's part of the feed ends, unless the feed is active.
    pub fn pin(&self) -> Option<&Pin> {
        self.pin.as_ref()
    }

    /// In a group, whether the entries past its pin count too, as far as the messages of other members name them.
    pub fn keeps_answered(&self) -> bool {
        self.keeps_answered && self.pin.is_some()
    }

    /// The pinned feed whose place this one takes.
    pub fn continues(&self) -> Option<FeedId> {
        self.continues
    }

    /// In a group, the identity that the member says it belongs to.
    pub fn owner(&self) -> Option<Owner> {
        self.owner.as_deref().copied()
    }

    /// In a group, the node that the member says it runs on. In an identity, the node that has changed its own key
    /// from the feed that this one [continues](Self::continues).
    pub fn node(&self) -> Option<PeerId> {
        self.node
    }

    /// In an identity, the roster entry since which the device has not been revoked, if that is known.
    pub fn since(&self) -> Option<Revision> {
        self.since
    }

    /// The same row, for a device that was let in by the roster entry `since`.
    pub fn active_since(self, since: Option<Revision>) -> Self {
        Self { since, ..self }
    }

    /// The same row, to replace the `old` row of its feed. The device has never left, so its history is kept.
    pub fn succeeding(self, old: &Self) -> Self {
        Self { continues: old.continues, node: old.node, since: old.since, ..self }
    }

    /// The same row of `group`, with `identity` as its owner. `device` is the key of the device's feed in that
    /// identity, and `since` the roster entry that let the device in there.
    pub fn owned_by(
        self,
        group: FeedId,
        identity: FeedId,
        device: &AuthorKey,
        since: Option<Revision>,
    ) -> Self {
        let signature = device.sign_statement(&owner_statement(group, self.feed, identity));
        let owner = Owner { identity, device: device.id(), signature, since };
        Self { owner: Some(Box::new(owner)), ..self }
    }

    /// The same row, with the member's node.
    pub fn on_node(self, node: PeerId) -> Self {
        Self { node: Some(node), ..self }
    }

    /// The same row with a pin, which must be of its feed.
    pub fn pinned(self, pin: Pin) -> Self {
        Self { pin: Some(pin), keeps_answered: false, ..self }
    }

    /// The same row with a pin that [keeps what was answered](Self::keeps_answered).
    pub fn pinned_at_least(self, pin: Pin) -> Self {
        Self { pin: Some(pin), keeps_answered: true, ..self }
    }

    /// The same row in the place of a pinned feed.
    pub fn continuing(self, feed: FeedId) -> Self {
        Self { continues: Some(feed), ..self }
    }

    /// The row as it is sent and stored.
    pub fn encode(&self) -> pb::RosterRow {
        pb::RosterRow {
            feed: self.feed.to_proto(),
            label: self.label.clone(),
            device_key: self.device_key.to_vec().into(),
            consent: self.consent.to_proto(),
            pin: self.pin.as_ref().map(Pin::encode),
            keeps_answered: self.keeps_answered,
            continues: self.continues.as_ref().map(Proto::to_proto),
            owner: self.owner().map(|Owner { identity, device, signature, since }| pb::RowOwner {
                since: since.map(Revision::encode),
                identity: identity.to_proto(),
                device: device.to_proto(),
                signature: signature.to_proto(),
            }),
            node: self.node.as_ref().map(Proto::to_proto),
            since: self.since.map(Revision::encode),
        }
    }

    /// Decodes a row and checks its form, but not its signatures. The caller must check those, unless that was done
    /// before the row was stored.
    pub fn verified_earlier(row: pb::RosterRow) -> Result<Self, Malformed> {
        let feed = FeedId::from_proto(row.feed)?;
        if row.label.len() > MAX_LABEL_SIZE {
            return Err(Malformed("label"));
        }
        let owner = |owner: pb::RowOwner| {
            let (identity, device) = (FeedId::from_proto(owner.identity)?, FeedId::from_proto(owner.device)?);
            let signature = Signature::from_proto(owner.signature)?;
            Ok(Box::new(Owner { identity, device, signature, since: owner.since.map(Revision::decode) }))
        };
        Ok(Self {
            feed,
            label: row.label,
            device_key: array(&row.device_key, "device key")?,
            consent: Signature::from_proto(row.consent)?,
            pin: row.pin.map(|pin| Pin::decode(feed, pin)).transpose()?,
            keeps_answered: row.keeps_answered,
            continues: FeedId::optional(row.continues)?,
            owner: row.owner.map(owner).transpose()?,
            node: PeerId::optional(row.node)?,
            since: row.since.map(Revision::decode),
        })
    }

    /// Whether all of its signatures verify: the feed's consent, the head in its pin, and that of its owner's device.
    pub(crate) fn is_signed(&self, identity: FeedId) -> bool {
        let head = self.pin.as_ref().and_then(Pin::head);
        self.feed
            .verify_statement(&consent_statement(identity, self.feed, &self.device_key), &self.consent)
            .is_ok()
            && head.is_none_or(|head| head.signed().verify(self.feed).is_ok())
            && self.owner().is_none_or(|owner| {
                let statement = owner_statement(identity, self.feed, owner.identity);
                owner.device.verify_statement(&statement, &owner.signature).is_ok()
            })
    }
}

fn consent_statement(identity: FeedId, feed: FeedId, device_key: &[u8; 32]) -> Vec<u8> {
    [b"tine/1/consent".as_slice(), &identity.0, &feed.0, device_key].concat()
}

fn owner_statement(group: FeedId, feed: FeedId, identity: FeedId) -> Vec<u8> {
    [b"tine/1/owner".as_slice(), &group.0, &feed.0, &identity.0].concat()
}
