//! Why an own feed refuses appends, and what would end that.

use std::fmt;

use serde::{Deserialize, Serialize};
use tine_feed::PeerId;
use tine_store::Record;

/// How many of the awaited peers a sentence names.
const NAMED_PEERS: usize = 3;

/// Why appends to one of our own feeds are refused.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Recovery {
    /// What started the recovery.
    pub cause: RecoveryCause,
    /// The longest head of the feed that anyone has shown.
    pub longest_seen: u64,
    /// The peers that are known to have held the feed, and have not answered yet.
    #[serde(default)]
    pub awaited_peers: Vec<PeerId>,
    /// What would end the recovery, in words.
    pub waiting_for: String,
}

/// What started a recovery.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RecoveryCause {
    /// A peer showed a longer head than ours.
    LongerHead,
    /// The key was imported.
    Imported,
    /// The home was copied, or restored from a backup.
    Restored,
}

impl fmt::Display for RecoveryCause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::LongerHead => "a peer showed more of it than this node had",
            Self::Imported => "its key was imported",
            Self::Restored => "this home was copied, or restored from a backup",
        })
    }
}

impl Recovery {
    /// Describes a feed's recovery, or gives `None` if it is in none. `waiting_for` names the missing entries and the
    /// peers that have not answered, or else the confirmation that is still needed.
    pub(crate) fn of(record: &Record) -> Option<Self> {
        let recovery = record.recovery()?;
        let cause = match recovery.cause {
            tine_store::RecoveryCause::LongerHead => RecoveryCause::LongerHead,
            tine_store::RecoveryCause::Imported => RecoveryCause::Imported,
            tine_store::RecoveryCause::Restored => RecoveryCause::Restored,
        };
        let awaited_peers: Vec<PeerId> = recovery.awaited.iter().map(|awaited| awaited.peer).collect();
        let waiting_for = match (missing_entries(record, recovery), name_all(&awaited_peers)) {
            (Some(entries), Some(peers)) => format!("{entries}, and for {peers}"),
            (Some(only), None) | (None, Some(only)) => only,
            (None, None) => missing_evidence(record.length(), recovery),
        };
        Some(Self { cause, longest_seen: recovery.longest_seen, awaited_peers, waiting_for })
    }
}

/// What the recovery waits for, in words, if the feed is shorter than a head that was seen or lacks entries.
fn missing_entries(record: &Record, recovery: &tine_store::Recovery) -> Option<String> {
    let (length, longest) = (record.length(), recovery.longest_seen);
    if longest > length {
        return Some(format!("a peer to bring it from length {length} to {longest}"));
    }
    record.first_missing().map(|index| format!("a peer to hand back its entries from {index} on"))
}

/// The answers that the recovery awaits from `peers`, in words. `None` if there are no such peers.
fn name_all(peers: &[PeerId]) -> Option<String> {
    let mut names: Vec<String> = peers.iter().take(NAMED_PEERS).map(PeerId::to_string).collect();
    if peers.len() > NAMED_PEERS {
        names.push(format!("{} more", peers.len() - NAMED_PEERS));
    }
    match &names[..] {
        [] => None,
        [only] => Some(format!("an answer from {only}, which held the feed")),
        [first @ .., last] => {
            Some(format!("answers from {} and {last}, which held the feed", first.join(", ")))
        }
    }
}

/// What the recovery waits for, in words, when no entry and no known peer is missing. To end it, some peer must
/// *vouch*: show a head as long as ours, which it cannot have got from this copy. Once this copy has *handed out* its
/// head, only a longer one is such evidence.
fn missing_evidence(length: u64, recovery: &tine_store::Recovery) -> String {
    if length == 0 {
        "a peer that holds the feed".into()
    } else if recovery.vouched >= length {
        "other peers to speak".into()
    } else if recovery.handed_out >= length {
        format!(
            "a peer that has more than {length} entries; one that has just as many may have got them from this copy"
        )
    } else {
        format!("a peer that holds the feed to confirm that it ends at length {length}")
    }
}
