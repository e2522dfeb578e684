//! A record as it is stored.

use std::{mem::take, sync::Arc, time::Duration};

use prost::Message;
use tine_feed::{CosignedHead, FeedId, ForkClaim, MAX_WITNESSES, PeerId, ReadKey, SignedHead, tree::Outline};
use tine_proto::{HostList, Indices, Malformed, Proto, pb};

use super::{Authorship, Contents, Fork, Log, Record, RecordKind, SignedFeed, identities::pinned_branch};
use crate::{
    Attachment, Bookmark, Claim, Copies, FollowReasons, FollowSettings, GroupFeed, Holder, Hosting, Identity,
    MAX_UNLINKED, Recovery, Role, Unlinked, times::millis,
};

impl Record {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let pb::StoredFollowSettings {
            followed,
            mode,
            tail,
            witnesses,
            quorum,
            quota,
            keep_millis,
            payers,
            all_files,
        } = self.settings().to_proto();
        let mut row = pb::FeedRow {
            followed,
            mode,
            tail,
            witnesses,
            quorum,
            quota,
            keep_millis,
            payers,
            all_files,
            ..Default::default()
        };
        self.log.write(&mut row);
        match &self.kind {
            RecordKind::Feed(feed) => feed.write(&mut row),
            RecordKind::Branch { contents, .. } => contents.write(&mut row),
            &RecordKind::File(Attachment { feed, index, identity, is_own, is_cleared }) => {
                let (feed, identity) = (feed.to_proto(), identity.as_ref().map(Proto::to_proto));
                row.attachment =
                    Some(pb::StoredAttachment { feed, index: Some(index), identity, is_own, is_cleared });
            }
            RecordKind::Draft { feed } => {
                row.attachment =
                    Some(pb::StoredAttachment { feed: feed.to_proto(), is_own: true, ..Default::default() });
            }
        }
        row.encode_to_vec()
    }

    /// Reads a record's row. Runs that are stored apart are left out. The row does not name its kind: a file has an
    /// attachment, a second record has the claim of a branch, and any other is a feed.
    pub(crate) fn decode(id: FeedId, bytes: &[u8]) -> Result<Self, Malformed> {
        let mut row = pb::FeedRow::decode(bytes).map_err(|_| Malformed("feed record"))?;
        let settings = FollowSettings::from_proto(pb::StoredFollowSettings {
            followed: row.followed,
            mode: row.mode,
            tail: row.tail,
            witnesses: take(&mut row.witnesses),
            quorum: row.quorum,
            quota: row.quota,
            keep_millis: row.keep_millis,
            payers: row.payers.take(),
            all_files: row.all_files,
        })?;
        let FollowSettings { followed, mode, quorum, quota, keep, payers, .. } = settings;
        let head = SignedHead::optional(row.head.take())?;
        let length = head.map_or(0, |head| head.checkpoint.length);
        let log = Log::read(&mut row)?;
        let kind = if let Some(attachment) = row.attachment {
            read_file_kind(attachment)?
        } else {
            let contents = Contents::read(&mut row, length)?;
            match contents.reasons.as_ref().and_then(|reasons| pinned_branch(&reasons.claims)) {
                Some(branch) => RecordKind::Branch { feed: branch.feed, contents },
                None => {
                    RecordKind::Feed(SignedFeed { quorum, contents, ..SignedFeed::read(id, row, length)? })
                }
            }
        };
        let mut record = Self { id, log, kind, followed, mode, quota, keep, payers };
        record.log.head = head.map(|head| head.verified_earlier(record.author()));
        Ok(record)
    }
}

impl Log {
    fn write(&self, row: &mut pb::FeedRow) {
        let inline =
            |set: &Indices| if self.runs_apart.is_some() { Default::default() } else { set.to_proto() };
        row.number = self.number;
        row.runs_apart = self.runs_apart;
        row.head = self.head.map(|head| head.signed().to_proto());
        row.outline = Some(self.outline.to_proto());
        row.positions = self.positions.clone();
        row.held = Some(inline(&self.held));
        row.cleared = Some(inline(&self.cleared));
        row.expired_below = self.expired_below;
        row.last_received_unix_millis = self.last_received.map(millis);
        row.bytes = self.bytes;
        row.oversized = self.oversized.iter().map(|(&index, &size)| pb::StoredSize { index, size }).collect();
    }

    /// Leaves the head out, since only the record's kind says who has signed it.
    fn read(row: &mut pb::FeedRow) -> Result<Self, Malformed> {
        Ok(Self {
            number: row.number,
            runs_apart: row.runs_apart,
            head: None,
            outline: Outline::required(row.outline.take())?,
            positions: take(&mut row.positions),
            held: Indices::required(row.held.take())?,
            cleared: Indices::required(row.cleared.take())?,
            expired_below: row.expired_below,
            last_received: row.last_received_unix_millis.map(Duration::from_millis),
            bytes: row.bytes,
            oversized: row.oversized.iter().map(|entry| (entry.index, entry.size)).collect(),
        })
    }
}

impl Contents {
    fn write(&self, row: &mut pb::FeedRow) {
        row.read_key = self.read_key.as_ref().map(Proto::to_proto);
        row.group_feed = self.group_feed.as_deref().map(Proto::to_proto);
        row.unsearched = self.unsearched;
        if let Some(reasons) = &self.reasons {
            row.direct = reasons.direct.as_ref().map(Proto::to_proto);
            row.claims = reasons.claims.iter().map(Proto::to_proto).collect();
        }
    }

    fn read(row: &mut pb::FeedRow, length: u64) -> Result<Self, Malformed> {
        let direct = FollowSettings::optional(row.direct.take())?;
        let mut claims = Claim::repeated(take(&mut row.claims), usize::MAX)?;
        for claim in &mut claims {
            // Store format 2 counted a revoked device's entries until it was pinned, and stored no limit. Set the limit
            // now, at the feed's `length`.
            if let Role::Member(member) = &mut claim.role
                && member.is_revoked
                && member.row.pin().is_none()
            {
                member.answered.get_or_insert(length);
            }
        }
        // Format 2, whose rows have no `copies`, did not list the files of own entries that came back from peers.
        if row.writable && row.copies.is_none() && (row.recovered > 0 || row.recovery.is_some()) {
            row.unsearched = Some(0);
        }
        Ok(Self {
            read_key: ReadKey::optional(row.read_key.take())?,
            group_feed: GroupFeed::optional(row.group_feed.take())?.map(Box::new),
            all_files: row.all_files,
            unsearched: row.unsearched,
            reasons: (!claims.is_empty()).then(|| Arc::new(FollowReasons { direct, claims })),
        })
    }
}

impl SignedFeed {
    fn write(&self, row: &mut pb::FeedRow) {
        self.contents.write(row);
        row.tally = self.tally;
        row.name = self.name.clone();
        row.unlinked = self.unlinked.iter().map(Unlinked::encode).collect();
        row.fork = self.fork.as_deref().map(Proto::to_proto);
        row.cosignatures = self.cosignatures.iter().map(|it| it.signed().to_proto()).collect();
        row.evidence = (self.evidence.length() > 0).then(|| self.evidence.to_proto());
        row.has_cosigned = self.has_cosigned;
        row.link_peers = self.link_peers.iter().map(Proto::to_proto).collect();
        row.bookmarks = self.bookmarks.iter().map(Bookmark::encode).collect();
        row.identity = self.identity.as_deref().map(Proto::to_proto);
        row.hosting = self.hosting.as_deref().map(Proto::to_proto);
        row.host_list = self.host_list.as_deref().map(Proto::to_proto);
        if let Some(own) = &self.authorship {
            row.writable = true;
            row.recovery = own.recovery.as_ref().map(Recovery::encode);
            row.recovered = own.recovered;
            row.copies = Some(own.copies.encode());
            row.holders = own.holders.iter().map(Proto::to_proto).collect();
            row.group = own.group.as_ref().map(Proto::to_proto);
        }
    }

    /// Leaves the quorum and the contents out, which the caller has read.
    fn read(id: FeedId, row: pb::FeedRow, length: u64) -> Result<Self, Malformed> {
        let holders = Holder::repeated(row.holders, usize::MAX)?;
        let authorship = Authorship {
            copies: Copies::decode(row.copies, row.recovered > 0 || row.recovery.is_some()),
            recovery: row.recovery.map(|stored| Recovery::decode(stored, &holders, length)).transpose()?,
            recovered: row.recovered,
            holders,
            group: FeedId::optional(row.group)?,
        };
        let unlinked = row.unlinked.into_iter().take(MAX_UNLINKED).map(|stored| Unlinked::decode(id, stored));
        let cosignatures = CosignedHead::repeated(row.cosignatures, MAX_WITNESSES)?;
        Ok(Self {
            tally: row.tally,
            name: row.name,
            unlinked: unlinked.collect::<Result<_, _>>()?,
            fork: Fork::optional(row.fork)?.map(Arc::new),
            cosignatures: cosignatures.into_iter().map(|it| it.verified_earlier(id)).collect(),
            evidence: Outline::optional(row.evidence)?.unwrap_or_default(),
            has_cosigned: row.has_cosigned,
            link_peers: PeerId::repeated(row.link_peers, usize::MAX)?,
            bookmarks: row.bookmarks.into_iter().map(Bookmark::decode).collect(),
            authorship: row.writable.then_some(authorship),
            identity: Identity::optional(row.identity)?.map(Arc::new),
            hosting: Hosting::optional(row.hosting)?.map(Box::new),
            host_list: HostList::optional(row.host_list)?.map(Arc::new),
            ..Self::default()
        })
    }
}

fn read_file_kind(stored: pb::StoredAttachment) -> Result<RecordKind, Malformed> {
    let pb::StoredAttachment { feed, index, identity, is_own, is_cleared } = stored;
    let (feed, identity) = (FeedId::from_proto(feed)?, FeedId::optional(identity)?);
    Ok(match index {
        Some(index) => RecordKind::File(Attachment { feed, index, identity, is_own, is_cleared }),
        None => RecordKind::Draft { feed },
    })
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
