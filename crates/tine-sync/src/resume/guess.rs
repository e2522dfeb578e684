//! Guessing which feeds a peer shares, before it has said. A wrong guess costs only the offers that it would have saved.

use std::collections::BTreeSet;

use tine_feed::{FeedId, PeerId};
use tine_store::{Claim, CompactRecord, Record};

use crate::feeds::{Feeds, Slot};

/// Fewer feeds are not worth a round trip.
pub(super) const MIN_FEEDS: usize = 16;

/// The feeds that a peer is guessed to share, each with our record, in order of id.
pub(super) type Guess = Vec<(FeedId, CompactRecord)>;

/// The one guess of the side that dials. With next to nothing known of the peer, that is all feeds, unless the peer
/// is our watcher.
pub(super) fn of_dialler(feeds: &Feeds, peer: PeerId, is_watcher: bool) -> Guess {
    let known = known_to_share(feeds, peer);
    let is_unknown = known.len() < MIN_FEEDS && !feeds.iter().any(|(_, slot)| slot.was_held_by(peer));
    let guess = if is_unknown && !is_watcher { all_with_head(feeds) } else { known };
    with_empty_members(feeds, &guess).unwrap_or(guess)
}

/// Each guess that a dialler may have made. Those of formats 1 and 2 leave out all empty feeds.
pub(super) fn of_listener(feeds: &Feeds, peer: PeerId) -> impl Iterator<Item = Guess> + use<> {
    let guesses = [known_to_share(feeds, peer), all_with_head(feeds)];
    guesses.map(|guess| [with_empty_members(feeds, &guess), Some(guess)]).into_iter().flatten().flatten()
}

fn all_with_head(feeds: &Feeds) -> Guess {
    select(feeds, |_, slot| slot.summary().has_head)
}

/// The feeds that `peer` held when it left. After a restart, that is known only of own feeds. Then the feeds that
/// a link or a roster ties to the peer count too, and with any part of an identity all of its parts.
fn known_to_share(feeds: &Feeds, peer: PeerId) -> Guess {
    if feeds.iter().any(|(_, slot)| slot.was_held_by(peer) && !slot.summary().is_own) {
        return select(feeds, |_, slot| slot.was_held_by(peer));
    }
    let (mut tied, mut identities) = (BTreeSet::new(), BTreeSet::new());
    for (feed, slot) in feeds.iter() {
        let record = slot.record();
        if slot.was_held_by(peer) || names_peer(&record, peer) {
            tied.insert(feed);
            identities.extend(record.claims().iter().map(|claim| claim.identity));
        }
    }
    let is_part =
        |slot: &Slot| slot.record().claims().iter().any(|claim| identities.contains(&claim.identity));
    select(feeds, |feed, slot| {
        slot.summary().has_head && (tied.contains(&feed) || (!identities.is_empty() && is_part(slot)))
    })
}

fn names_peer(record: &Record, peer: PeerId) -> bool {
    let mut rows = record.claims().iter().filter_map(Claim::membership).filter(|member| member.is_reader());
    record.link_peers().contains(&peer) || rows.any(|member| member.row.node() == Some(peer))
}

/// `guess` with the members of its identities that have written nothing yet, if there are any.
fn with_empty_members(feeds: &Feeds, guess: &Guess) -> Option<Guess> {
    let is_guessed = |root: FeedId| guess.binary_search_by_key(&root, |(feed, _)| *feed).is_ok();
    let mut all = select(feeds, |feed, slot| {
        !slot.summary().has_head && !is_guessed(feed) && slot.record().member_of().any(is_guessed)
    });
    if all.is_empty() {
        return None;
    }
    all.extend_from_slice(guess);
    all.sort_unstable_by_key(|(feed, _)| *feed);
    Some(all)
}

fn select(feeds: &Feeds, is_chosen: impl Fn(FeedId, &Slot) -> bool) -> Guess {
    let chosen = feeds.iter().filter(|&(feed, slot)| is_chosen(feed, slot));
    chosen.map(|(feed, slot)| (feed, slot.kept_record())).collect()
}
