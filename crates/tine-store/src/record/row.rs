//! A record as it is stored.

use std::{sync::Arc, time::Duration};

use prost::Message;
use tine_feed::{CosignedHead, FeedId, ForkClaim, MAX_WITNESSES, PeerId, ReadKey, SignedHead, tree::Outline};
use tine_proto::{Indices, Malformed, Proto, pb};

use super::{FeedRecord, Fork, identities::pinned_branch};
use crate::{
    Attachment, Bookmark, Claim, Copies, GroupFeed, Holder, Identity, MAX_UNLINKED, Recovery, Role, Ties,
    Unlinked, Wish,
};

impl FeedRecord {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let pb::StoredWish { followed, mode, tail, witnesses, quorum, quota, all_files } =
            self.wish().to_proto();
        let inline =
            |set: &Indices| if self.runs_apart.is_some() { Default::default() } else { set.to_proto() };
        let row = pb::FeedRow {
            number: self.number,
            tally: self.tally,
            unlinked: self.unlinked.iter().map(Unlinked::encode).collect(),
            name: self.name.clone(),
            followed,
            writable: self.writable,
            mode,
            tail,
            head: self.head.map(|head| head.signed().to_proto()),
            outline: Some(self.outline.to_proto()),
            positions: self.positions.clone(),
            held: Some(inline(&self.held)),
            cleared: Some(inline(&self.cleared)),
            runs_apart: self.runs_apart,
            bytes: self.bytes,
            fork: self.fork.as_deref().map(Proto::to_proto),
            recovery: self.recovery.as_ref().map(Recovery::encode),
            copies: self.writable.then(|| self.copies.encode()),
            group_feed: self.group_feed.as_deref().map(Proto::to_proto),
            holders: self.holders.iter().map(Proto::to_proto).collect(),
            cosignatures: self.cosignatures.iter().map(|it| it.signed().to_proto()).collect(),
            evidence: (self.evidence.length() > 0).then(|| self.evidence.to_proto()),
            witnesses,
            quorum,
            has_cosigned: self.has_cosigned,
            quota,
            read_key: self.read_key.as_ref().map(Proto::to_proto),
            bookmarks: self.bookmarks.iter().map(Bookmark::encode).collect(),
            recovered: self.recovered,
            link_peers: self.link_peers.iter().map(Proto::to_proto).collect(),
            identity: self.identity.as_deref().map(Proto::to_proto),
            alone: self.ties.as_ref().and_then(|ties| ties.alone.as_ref()).map(Proto::to_proto),
            group: self.group.as_ref().map(Proto::to_proto),
            all_files,
            unsearched: self.unsearched,
            attachment: self.attachment.as_deref().map(Proto::to_proto),
            claims: self.claims().iter().map(Proto::to_proto).collect(),
        };
        row.encode_to_vec()
    }

    /// Runs that are stored apart are left out.
    pub(crate) fn decode(id: FeedId, bytes: &[u8]) -> Result<Self, Malformed> {
        let row = pb::FeedRow::decode(bytes).map_err(|_| Malformed("feed record"))?;
        let pb::FeedRow { followed, mode, tail, witnesses, quorum, quota, all_files, .. } = row;
        let Wish { followed, mode, quorum, quota, all_files } =
            Wish::from_proto(pb::StoredWish { followed, mode, tail, witnesses, quorum, quota, all_files })?;
        let mut ties =
            Ties { alone: Wish::optional(row.alone)?, claims: Claim::repeated(row.claims, usize::MAX)? };
        let author = pinned_branch(&ties.claims).map_or(id, |branch| branch.feed);
        let cosignatures = CosignedHead::repeated(row.cosignatures, MAX_WITNESSES)?;
        let head = SignedHead::optional(row.head)?.map(|head| head.verified_earlier(author));
        let length = head.map_or(0, |head| head.length());
        for claim in &mut ties.claims {
            // Format 2 went on hearing a revoked device until it was pinned.
            if let Role::Member(member) = &mut claim.role
                && member.is_revoked
                && member.row.pin().is_none()
            {
                member.answered.get_or_insert(length);
            }
        }
        let holders = Holder::repeated(row.holders, usize::MAX)?;
        let unlinked = row.unlinked.into_iter().take(MAX_UNLINKED).map(|it| Unlinked::decode(id, it));
        Ok(Self {
            number: row.number,
            tally: row.tally,
            runs_apart: row.runs_apart,
            id,
            name: row.name,
            followed,
            writable: row.writable,
            mode,
            head,
            unlinked: unlinked.collect::<Result<_, _>>()?,
            outline: Outline::required(row.outline)?,
            positions: row.positions,
            held: Indices::required(row.held)?,
            cleared: Indices::required(row.cleared)?,
            bytes: row.bytes,
            fork: Fork::optional(row.fork)?.map(Arc::new),
            copies: Copies::decode(row.copies, row.writable && (row.recovered > 0 || row.recovery.is_some())),
            group_feed: GroupFeed::optional(row.group_feed)?.map(Box::new),
            recovery: row.recovery.map(|it| Recovery::decode(it, &holders, length)).transpose()?,
            holders,
            cosignatures: cosignatures.into_iter().map(|it| it.verified_earlier(id)).collect(),
            evidence: Outline::optional(row.evidence)?.unwrap_or_default(),
            quorum,
            has_cosigned: row.has_cosigned,
            quota,
            read_key: ReadKey::optional(row.read_key)?,
            bookmarks: row.bookmarks.into_iter().map(Bookmark::decode).collect(),
            recovered: row.recovered,
            link_peers: PeerId::repeated(row.link_peers, usize::MAX)?,
            group: FeedId::optional(row.group)?,
            all_files,
            unsearched: row.unsearched,
            attachment: Attachment::optional(row.attachment)?.map(Box::new),
            identity: Identity::optional(row.identity)?.map(Arc::new),
            ties: (!ties.claims.is_empty()).then(|| Arc::new(ties)),
        })
    }
}

impl Proto for Fork {
    type Form = pb::StoredFork;

    fn to_proto(&self) -> pb::StoredFork {
        pb::StoredFork {
            proof: Some(self.proof.claim().to_proto()),
            source: self.source.as_ref().map(Proto::to_proto),
            unix_millis: self.found_at.as_millis() as u64,
            first_entry: self.entries[0],
            second_entry: self.entries[1],
        }
    }

    fn from_proto(fork: pb::StoredFork) -> Result<Self, Malformed> {
        Ok(Self {
            proof: ForkClaim::required(fork.proof)?.verify().map_err(|_| Malformed("fork proof"))?,
            source: PeerId::optional(fork.source)?,
            found_at: Duration::from_millis(fork.unix_millis),
            entries: [fork.first_entry, fork.second_entry],
        })
    }
}
