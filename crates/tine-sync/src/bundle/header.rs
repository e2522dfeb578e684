//! What a bundle says of a feed ahead of its entries.

use tine_feed::{
    Cosignature, CosignedHead, FeedId, ForkClaim, ForkProof, Head, MAX_WITNESSES, SignedHead,
    tree::{Outline, PositionalCertificate, Union},
};
use tine_proto::{Proto, pb};
use tine_store::{MAX_UNLINKED, StoredFeed};

/// A feed's item in a bundle, verified.
pub struct Header {
    /// The name that the exporter had for the feed, which is anybody's text.
    pub name: Option<String>,
    /// The feed.
    pub id: FeedId,
    pub(super) head: Option<Head>,
    pub(super) outline: Outline,
    pub(super) cosignatures: Vec<Cosignature>,
    pub(super) fork: Option<ForkProof>,
    unlinked: Vec<Head>,
}

impl Header {
    /// Gives `None` unless all of it is well formed and validly signed.
    pub fn verify(item: pb::BundleFeed) -> Option<Self> {
        let id = FeedId::from_proto(item.feed).ok().filter(FeedId::is_usable)?;
        let head = SignedHead::optional(item.head).ok()?.map(|head| head.verify(id)).transpose().ok()?;
        let cosignatures = CosignedHead::repeated(item.cosignatures, MAX_WITNESSES).ok()?;
        let cosignatures = cosignatures.into_iter().map(|it| it.verify(id)).collect::<Result<_, _>>().ok()?;
        let unlinked = SignedHead::repeated(item.unlinked, MAX_UNLINKED).ok()?;
        let unlinked = unlinked.into_iter().map(|it| it.verify(id)).collect::<Result<_, _>>().ok()?;
        let fork = ForkClaim::optional(item.fork).ok()?.map(ForkClaim::verify).transpose().ok()?;
        let outline = Outline::required(item.outline).ok()?;
        let is_outlined = |head: &Head| {
            outline.pool_at(head.length()).is_some_and(|it| it.checkpoint() == head.checkpoint())
        };
        let is_sound =
            head.as_ref().is_none_or(is_outlined) && fork.as_ref().is_none_or(|fork| fork.feed() == id);
        is_sound.then_some(Self { name: item.name, id, head, outline, cosignatures, fork, unlinked })
    }

    /// Every signed head in it.
    pub(super) fn heads(&self) -> impl Iterator<Item = Head> {
        let cosigned = self.cosignatures.iter().map(Cosignature::head);
        self.head.into_iter().chain(cosigned).chain(self.unlinked.iter().copied())
    }

    /// The bundle's item for a stored feed: its heads, cosignatures and fork proof, with an outline.
    ///
    /// As far as we have the labels, the outline lets an importer link heads of these lengths: our own, each cosigned
    /// one, and each whose positional certificate we keep. `evidence` has the labels of cosigned heads beyond ours.
    pub(super) fn describe(stored: &StoredFeed) -> pb::BundleFeed {
        let record = stored.record();
        let positional_cuts = record
            .log
            .positions
            .iter()
            .copied()
            .chain([record.length()])
            .flat_map(PositionalCertificate::cuts);
        let cuts = positional_cuts.chain(record.cosignatures().iter().map(Cosignature::length));
        let outline = Outline::gather_known(
            &Union(&record.evidence(), stored),
            cuts,
            record.length().max(record.evidence().length()),
        );
        pb::BundleFeed {
            feed: record.author().to_proto(),
            name: record.name().map(Into::into),
            head: record.log.head.map(|head| head.signed().to_proto()),
            outline: Some(outline.as_ref().unwrap_or(&record.log.outline).to_proto()),
            cosignatures: record.cosignatures().iter().map(|it| it.signed().to_proto()).collect(),
            fork: record.fork().map(|fork| fork.proof.claim().to_proto()),
            unlinked: record.unlinked().iter().map(|it| it.head.signed().to_proto()).collect(),
            is_optional: false,
        }
    }
}
