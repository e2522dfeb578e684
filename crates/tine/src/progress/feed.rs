//! Whether one record has caught up, and which peers hold it.

use std::{collections::BTreeSet, ops::Range};

use tine_feed::{FeedId, PeerId};
use tine_identity::Pin;
use tine_store::Membership;
use tine_sync::{FeedReport, PeerReport, Standing};

use super::{NotDone, Observation, Reason};
use crate::{Error, QuorumStatus, lookup::require_unforked};

pub(super) type Peers = BTreeSet<PeerId>;

/// How far a record must come.
#[derive(Clone, Copy)]
pub(super) enum Target {
    /// To the length that the caller, or the store at the time of the call, has set.
    Length(u64),
    /// To the longest head of the peers, once one of them has answered.
    Offered(Option<u64>),
}

pub(crate) fn require_room(feed: FeedId, report: &FeedReport) -> Result<(), Error> {
    report.paused.map_or(Ok(()), |pause| {
        Err(Error::Quota { feed, reason: pause.to_string(), of_store: pause.is_of_store() })
    })
}

impl Observation {
    /// Checks that the record has reached `target`, and holds the entries that its mode wants.
    pub(super) fn reaches(&self, target: Target) -> Result<(), NotDone> {
        self.check(target, false)
    }

    /// As [`reaches`](Self::reaches), for a root or a roster, of which only the last entry is waited for.
    pub(super) fn reaches_last_entry(&self, target: Target) -> Result<(), NotDone> {
        self.check(target, true)
    }

    /// Returns `Ok` if the record has reached `target`, and otherwise what it waits for. Fails where waiting cannot
    /// help: the feed is unfollowed, a fork is in the way, or a quota keeps entries out. `is_directory` is for a root
    /// or a roster, of which only the last entry is needed.
    fn check(&self, target: Target, is_directory: bool) -> Result<(), NotDone> {
        let Self { record, report } = self;
        let (goal, is_catching_up) = match target {
            Target::Length(length) => (Some(length), false),
            Target::Offered(length) => (length, true),
        };
        // A forked feed has never caught up, and a goal among its disputed entries is not reached.
        if is_catching_up || record.disputed_from().is_some_and(|from| Some(from) < goal) {
            require_unforked(record)?;
        }
        // A feed that lacks nothing still waits for a recovery that is about to end, or a fork proof that is being
        // stored.
        let reason = match self.missing(goal, is_directory) {
            Some(reason) => reason,
            None if is_catching_up && report.is_about_to_recover => Reason::RecoveryEnd,
            None if is_catching_up && report.is_storing_fork => return Err(Reason::Answers.into()),
            None => return Ok(()),
        };
        if !record.followed {
            return Err(Error::NotFollowed(record.id).into());
        }
        // The head is too short, and a fork may be why it cannot grow.
        if goal > Some(record.length()) && !record.may_grow() {
            require_unforked(record)?;
        }
        // The head is long enough and entries are missing, which a quota may be keeping out.
        if goal <= Some(record.length()) && !is_directory {
            require_room(record.id, report)?;
        }
        Err(reason.into())
    }

    /// What the record still lacks, if anything. `goal` is `None` while no peer has answered with a usable head. With
    /// `is_directory`, for a root or a roster, only the last entry is needed.
    fn missing(&self, goal: Option<u64>, is_directory: bool) -> Option<Reason> {
        let Self { record, report } = self;
        let length = record.length();
        let has_peers = report.peers.iter().any(|peer| peer.connected);
        let missing_entry = if is_directory {
            length.checked_sub(1).filter(|last| !record.log.held.contains(last))
        } else {
            record.first_missing()
        };
        Some(match (goal, missing_entry) {
            (None, _) if report.peers.iter().any(|peer| peer.is_late) => Reason::LateAnswer,
            // Peers are connected, but none has shown a head that this node can accept.
            (None, _) if has_peers => Reason::ProvenHead,
            (None, _) => Reason::AnyPeer,
            // A longer head is known, but is taken only with some of its new entries, which no peer has.
            (Some(goal), _) if length < goal && report.lacks_supplier => Reason::Supplier { from: length },
            (Some(goal), _) if length < goal => QuorumStatus::of(record, report)
                .and_then(|quorum| quorum.waiting_for)
                .map_or(Reason::Length { goal, length, has_peers }, Reason::Quorum),
            (Some(_), Some(_)) if self.holds_what_fits() => return None,
            (Some(goal), Some(index)) if index < goal || is_directory => {
                Reason::Entry { index, length, has_peers }
            }
            _ => return None,
        })
    }

    /// Whether a tail that is too long for its quota has its newest entry, and as many before it as fit.
    fn holds_what_fits(&self) -> bool {
        let has_newest = self.record.log.held.last().is_some_and(|run| run.end == self.record.length());
        has_newest && self.report.paused.is_some_and(|pause| pause.is_tail)
    }

    /// Checks that the entries of a pinned member of `identity` are here. Call it on the record that has them.
    pub(super) fn reaches_pin(&self, identity: FeedId, member: &Membership) -> Result<(), NotDone> {
        let Self { record, report } = self;
        // An entry is needed if it is neither held nor cleared, is a missing grant, or is not yet proven to count.
        let wanted = record.wanted(member.length(record.length()));
        let first_not_held =
            record.log.held.gaps(&wanted).find_map(|gap| record.log.cleared.gaps(&gap).next());
        let first_unproven = Some(member.readable().max(wanted.start)).filter(|index| wanted.contains(index));
        let first_not_held = first_not_held.or_else(|| record.lacking_grants().next()).map(|gap| gap.start);
        let first_needed = first_not_held.into_iter().chain(first_unproven).min();
        // Entries past the pin count if others have answered them, but may be held by nobody who is connected. So
        // they are waited for only while a peer offers them.
        let is_offered =
            |index: u64| {
                report.peers.iter().any(|peer| {
                    peer.connected && peer.newest.end > index && peer.standing == Standing::Confirmed
                }) || report.offered.contains(&index)
            };
        let pin_length = member.row.pin().map_or(0, Pin::length);
        // Answered entries may even lie past our head. Then the next entry is waited for, if a peer can supply it.
        let has_more_on_offer = member.pinned_length() > Some(record.length())
            && report.longest_offer(0) > Some(record.length())
            && !report.lacks_supplier;
        let next_answered =
            (has_more_on_offer && record.may_grow() && member.row.keeps_answered()).then(|| record.length());
        let Some(index) =
            first_needed.filter(|&index| index < pin_length || is_offered(index)).or(next_answered)
        else {
            return Ok(());
        };
        if self.holds_what_fits() {
            return Ok(());
        }
        require_room(member.row.feed(), report)?;
        Err(if record.followed {
            Reason::PinnedEntry(index).into()
        } else {
            Error::NotFollowed(identity).into()
        })
    }

    /// The peers that have said, since `poll` began, that they hold these entries.
    pub(super) fn copies(&self, entries: Range<u64>, poll: u64) -> Peers {
        self.peers(|peer| peer.copy_since(poll).is_some_and(|copy| copy.gaps(&entries).next().is_none()))
    }

    /// The peers that have at any time confirmed the last of the first `length` entries.
    pub(super) fn deliveries(&self, length: u64) -> Peers {
        self.peers(|peer| length == 0 || peer.delivered.contains(&(length - 1)))
    }

    /// The peers that hold the first `length` entries of a pinned member under another head than ours: the head in
    /// the pin, or one on a branch that forks only after those entries. Call it on the member's own record.
    pub(super) fn copies_on_other_heads(&self, member: &Membership, length: u64, poll: u64) -> Peers {
        let pinned_head = member.row.pin().and_then(Pin::head).map(|head| head.digest());
        let located = self.record.fork().filter(|fork| fork.proof.is_located());
        let forks_later =
            !member.is_contradicted && located.is_some_and(|fork| fork.proof.agreed().length >= length);
        self.peers(|peer| {
            let counts =
                |digest| Some(digest) == pinned_head || forks_later && peer.standing == Standing::OtherBranch;
            peer.answered >= poll
                && peer.branches.iter().any(|&(digest, held)| held >= length && counts(digest))
        })
    }

    fn peers(&self, counts: impl Fn(&PeerReport) -> bool) -> Peers {
        self.report.peers.iter().filter(|peer| counts(peer)).map(|peer| peer.peer).collect()
    }
}
