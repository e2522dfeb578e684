//! How a feed stands with its witnesses.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use tine_feed::PeerId;
use tine_store::Record;
use tine_sync::FeedReport;

use super::text::{Rfc3339, wall_time};

/// A witness's newest cosignature on our branch of a feed.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "Cosignature"))]
#[non_exhaustive]
pub struct Cosigned {
    /// The witness.
    pub witness: PeerId,
    /// The length that it vouched for.
    pub length: u64,
    /// When the witness signed, by its own clock.
    #[serde(with = "Rfc3339")]
    pub signed_at: SystemTime,
}

impl Cosigned {
    /// Newest first.
    pub(super) fn of(record: &Record) -> Vec<Self> {
        let describe = |it: &tine_feed::Cosignature| Self {
            witness: it.witness(),
            length: it.length(),
            signed_at: wall_time(Duration::from_secs(it.signed().time)),
        };
        let mut all: Vec<Self> = record.cosignatures().iter().map(describe).collect();
        all.sort_by_key(|cosigned| std::cmp::Reverse((cosigned.signed_at, cosigned.length)));
        all
    }
}

/// The cosignatures that a feed's heads need.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "Quorum"))]
#[non_exhaustive]
pub struct QuorumStatus {
    /// The witnesses whose cosignatures count.
    pub witnesses: Vec<PeerId>,
    /// How many of the witnesses must cosign a head.
    pub required: usize,
    /// Whether that is more than half. If not, honest witnesses can endorse two branches.
    pub majority: bool,
    /// Whether too few of them have cosigned the present head, as when that was taken before the quorum was set. For an
    /// identity, whether that is so of any member.
    #[serde(default)]
    pub not_cosigned: bool,
    /// What keeps a longer head from being accepted, in words, while something does.
    pub waiting_for: Option<String>,
}

impl QuorumStatus {
    /// Gives `None` if the feed needs no quorum. `waiting_for` is set while a connected peer has a longer head, unless
    /// a fork is what stops the feed.
    pub(crate) fn of(record: &Record, report: &FeedReport) -> Option<Self> {
        let quorum =
            record.identity().map_or(record.quorum(), |identity| identity.settings.quorum.as_ref())?;
        let length = record.length();
        let peer_length = report.peers.iter().filter(|peer| peer.connected).map(|peer| peer.length).max();
        let has_cosigned_longer = |witness: &&PeerId| {
            report.cosigned.iter().any(|(id, cosigned)| id == *witness && *cosigned > length)
        };
        let yet_to_sign: Vec<String> = quorum
            .witnesses()
            .iter()
            .filter(|witness| !has_cosigned_longer(witness))
            .map(PeerId::to_string)
            .collect();
        // How many more witnesses must cosign a head that is longer than ours.
        let missing_signers = quorum.required().saturating_sub(quorum.witnesses().len() - yet_to_sign.len());
        let waiting_for = peer_length
            .filter(|&peer_length| peer_length > length && record.fork().is_none())
            .map(|peer_length| match missing_signers {
                0 => "a peer that can link the cosigned heads to ours".into(),
                _ => format!(
                    "{missing_signers} more of {} to cosign past length {length}; peers have {peer_length}",
                    yet_to_sign.join(", ")
                ),
            });
        let witnesses = quorum.witnesses().iter().copied().collect();
        let not_cosigned = Self::lacks_cosignatures(record);
        Some(Self {
            witnesses,
            required: quorum.required(),
            majority: quorum.is_majority(),
            not_cosigned,
            waiting_for,
        })
    }

    /// Whether the record has a quorum, and a head that too few of its witnesses vouch for. The cosignatures that are kept
    /// are all on our branch, so one for a longer head vouches for ours too.
    fn lacks_cosignatures(record: &Record) -> bool {
        let Some((quorum, head)) = record.quorum().zip(record.log.head) else { return false };
        let vouches = |witness: &&PeerId| {
            record.cosignature_of(**witness).is_some_and(|it| it.length() >= head.length())
        };
        quorum.witnesses().iter().filter(vouches).count() < quorum.required()
    }
}
