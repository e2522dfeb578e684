//! The one account of a fork. The command line and the page only show it.
//!
//! | File | Its job |
//! |---|---|
//! | `place.rs` | Finds where this node's copy, or a pin, lies in the fork |
//! | `difference.rs` | Finds the places in which the two first differing entries differ |
//! | `settled.rs` | Whether anything is left to decide |
//! | `advice.rs` | The next steps, as commands |
//! | `names.rs` | What to call feeds, in sentences and in commands |

mod advice;
mod difference;
mod names;
mod place;
mod settled;

use tine_feed::{Branch, FeedId};
use tine_store::{Membership, Reader, StoredFeed};
use tine_sync::FeedReport;

pub(crate) use self::settled::is_settled;
use self::{
    place::{Map, Place},
    settled::memberships,
};
use crate::{
    BranchReport, BranchStanding, ForkReport, Part, Payload, PinReport,
    lookup::Lookup,
    manager::Manager,
    model::wall_time,
    reading::{Opened, open_fork_entry},
};

/// Gives `None` if the feed has not forked. The branches have no entries until [`add_entries`] is called.
pub(crate) fn report(manager: &Manager, stored: &StoredFeed, peers: &FeedReport) -> Option<ForkReport> {
    let (store, record) = (manager.store, stored.record());
    let fork = record.fork()?;
    let proof = &fork.proof;
    let map = Map::new(proof, stored, peers);
    let copy = map.place_of_copy();
    let pins: Vec<(Place, PinReport)> = memberships(record)
        .filter_map(|(identity, member)| {
            let place = map.place_of_pin(store, member)?;
            Some((place, describe_pin(store, identity, member, place)))
        })
        .collect();
    let is_decided = !pins.is_empty()
        && pins.len() == memberships(record).count()
        && pins.iter().all(|(place, _)| *place != Place::Unknown);

    let branches = Branch::BOTH.map(|branch| {
        let head = proof.head(branch).checkpoint();
        let pinned_by: Vec<FeedId> =
            pins.iter().filter(|(place, _)| place.is_on(branch)).map(|(_, pin)| pin.identity).collect();
        let standing = match (pinned_by.is_empty(), is_decided) {
            (false, _) => BranchStanding::Pinned,
            (true, true) => BranchStanding::Disowned,
            (true, false) => BranchStanding::Disputed,
        };
        BranchReport {
            length: head.length,
            digest: head.digest,
            standing,
            held: copy.is_on(branch),
            shared_length: map.shared_with_copy(branch),
            peers: place::peers_with_head(peers, head).map(|peer| peer.peer).collect(),
            entry: None,
            file: None,
            encrypted: false,
            grant: false,
            differences: Vec::new(),
            pinned_by,
        }
    });
    Some(ForkReport {
        feed: record.id,
        name: record.name().map(String::from),
        title: names::title(store, record),
        own: record.is_own(),
        agreed_length: proof.agreed().length,
        agreed_digest: proof.agreed().digest,
        differ_length: proof.rank().differ,
        located: proof.is_located(),
        branches,
        length: record.length(),
        holding: copy.describe_copy(record.length()),
        source: fork.source,
        found_at: wall_time(fork.found_at),
        part_of: Part::all_of(store, record),
        pins: pins.into_iter().map(|(_, pin)| pin).collect(),
        settled: is_settled(store, record),
        advice: advice::for_fork(manager, record, proof),
    })
}

/// Adds each branch's first differing entry, where it is held, and marks the places in which the two differ.
pub(crate) fn add_entries(manager: &Manager, stored: &StoredFeed, report: &mut ForkReport) {
    for (side, branch) in Branch::BOTH.into_iter().zip(&mut report.branches) {
        let Ok(Some(data)) = stored.fork_entry(side) else { continue };
        let opened = open_fork_entry(
            manager.store,
            manager.keyring,
            stored.record(),
            report.agreed_length,
            data.clone(),
        );
        match opened {
            Opened::Entry(entry) => {
                branch.file = entry.file.map(|file| *file);
                branch.entry = Some(Payload(entry.data));
            }
            Opened::Grant | Opened::Encrypted => {
                branch.entry = Some(Payload(data));
                branch.encrypted = true;
                branch.grant = matches!(opened, Opened::Grant);
            }
        }
    }
    if let [first, second] = &mut report.branches
        && let (Some(Payload(first_entry)), Some(Payload(second_entry))) = (&first.entry, &second.entry)
        && !first.encrypted
        && !second.encrypted
    {
        (first.differences, second.differences) =
            difference::places(first_entry, second_entry, difference::PATIENCE).into_iter().unzip();
    }
}

fn describe_pin(store: &Reader, identity: FeedId, member: &Membership, place: Place) -> PinReport {
    let length = member.pinned_length().unwrap_or(0);
    let rows = store.feeds_within(identity).unwrap_or_default().into_iter();
    let next = rows
        .filter_map(|feed| Some(store.record(feed)?.membership(identity)?.row.clone()))
        .find(|row| row.continues() == Some(member.row.feed()));
    PinReport {
        identity,
        name: store.name(identity),
        length,
        on_trunk: place == Place::Trunk,
        keeps: place.describe_pin(length),
        next: next.as_ref().map(|row| row.feed()),
        next_label: next.map(|row| row.label().into()),
    }
}
