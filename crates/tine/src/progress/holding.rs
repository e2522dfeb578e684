//! How much of a feed or an identity a peer holds, by its last word. `sync` asks peers anew, and a status does not.

use tine_feed::{FeedId, PeerId};
use tine_store::{Reader, Record};
use tine_sync::PeerReport;

use super::Observation;

#[derive(Clone, Copy, Default)]
pub(crate) struct Holding {
    /// How many entries the peer knows of.
    pub(crate) announced: u64,
    /// How many of ours it has confirmed, counting from the start of each feed.
    pub(crate) confirmed: u64,
    /// Whether it lacks an entry that counts, or the newest entry of a root or a roster.
    lacks_entries: bool,
    pub(crate) lacks_files: bool,
    /// Whether it may hold more, and would say so if it were asked.
    pub(crate) is_outdated: bool,
}

impl Holding {
    pub(crate) fn has_all(&self) -> bool {
        !self.lacks_entries && !self.lacks_files
    }

    /// As in `sync`, all entries count, and the files of those that are not disowned.
    pub(crate) fn of_feed(store: &Reader, record: &Record, peer: &PeerReport) -> Self {
        let (length, owned) = (record.length(), record.length().min(record.owned_length()));
        Self {
            announced: peer.length,
            confirmed: peer.confirmed,
            lacks_entries: peer.confirmed < length,
            lacks_files: record.lists_files() && !store.are_files_covered(record.id, owned, peer.files),
            is_outdated: peer.is_outdated,
        }
    }

    /// The sum over an identity's `members`. `directories` are its root and its roster.
    pub(crate) fn of_identity(
        store: &Reader,
        identity: FeedId,
        directories: &[&Observation],
        members: &[&Observation],
        peer: PeerId,
    ) -> Self {
        let lacks_newest = |observed: &&Observation| {
            let length = observed.record.length();
            // No peer is known to have a roster that has not come here yet.
            length == 0 || !observed.copies(length - 1..length, 0).contains(&peer)
        };
        let mut total = Self { lacks_entries: directories.iter().any(lacks_newest), ..Self::default() };
        let mut all_reports = directories.iter().chain(members).flat_map(|observed| &observed.report.peers);
        total.is_outdated = all_reports.any(|said| said.peer == peer && said.is_outdated);
        for &observed in members {
            let Observation { record, report } = observed;
            let Some(member) = record.membership(identity) else { continue };
            let length = member.length(record.length());
            let said = report.peers.iter().find(|said| said.peer == peer);
            let confirmed = match said {
                _ if member.row.pin().is_some()
                    && observed.copies_on_other_heads(member, length, 0).contains(&peer) =>
                {
                    length
                }
                // A peer confirms the entries of our own branch, which count only as far as the pin shares them.
                Some(said) => said.confirmed.min(member.disowned_from().unwrap_or(u64::MAX)).min(length),
                None => 0,
            };
            let announced = said.map_or(0, |said| member.length(said.length));
            let files = said.map(|said| said.files).unwrap_or_default();
            total.announced = total.announced.saturating_add(announced);
            total.confirmed = total.confirmed.saturating_add(confirmed);
            total.lacks_entries |= confirmed < length;
            total.lacks_files |= record.lists_files() && !store.are_files_covered(record.id, length, files);
        }
        total
    }
}
