//! How a light node learns of forks.

use serde::{Deserialize, Serialize};
use tine_feed::PeerId;
use tine_sync::{WatchReport, WatcherReport};

/// How a [light](crate::Builder::light) node stands.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "Light"))]
#[non_exhaustive]
pub struct LightStatus {
    /// The peers that watch its feeds now. It wants three.
    pub watchers: Vec<Watcher>,
    /// Whether it has joined the shards of its feeds, because no independent peer watches for it.
    pub uses_shards: bool,
}

/// A peer that watches a light node's feeds for forks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Watcher {
    /// Its id.
    pub peer_id: PeerId,
    /// Whether this node dialled it, and it neither shares a followed feed nor was named by one's link or lookup.
    pub independent: bool,
    /// Whether it gossiped with two other peers or more when it was last asked, by its own word.
    pub well_connected: bool,
}

impl LightStatus {
    pub(crate) fn of(report: &WatchReport) -> Self {
        let describe = |it: &WatcherReport| Watcher {
            peer_id: it.peer,
            independent: it.is_independent,
            well_connected: it.is_well_connected,
        };
        Self { watchers: report.watchers.iter().map(describe).collect(), uses_shards: report.falls_back }
    }
}
