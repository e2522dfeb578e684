//! One wait, for a feed or for all the parts of an identity: first its root, then its roster, then each member.

use std::{collections::BTreeMap, ops::Range, sync::Arc};

use tine_feed::FeedId;
use tine_identity::State;
use tine_store::{Group, Identity, Membership, Reader};
use tine_sync::FeedReport;

use super::{
    Extent, Goal, Holdup, Need, Reason, Seen, Sight,
    feed::{Peers, Target},
    files::Files,
};
use crate::Error;

pub(crate) struct Wait {
    goal: Goal,
    /// The first poll since the call. A peer must answer it for the feed, or for an identity's root.
    first_poll: Option<u64>,
    /// The identity as it stood when it was last judged.
    identity: Option<Arc<Identity>>,
    /// The poll that serves all its parts. A part that no peer shares by then has nothing to catch up with.
    parts_poll: Option<u64>,
    /// Each is fixed at first sight, or an author that never pauses could not be caught up with.
    lengths: BTreeMap<FeedId, u64>,
    files: Option<Files>,
}

/// The peers that hold all that has been judged so far. A replica is one peer with everything.
struct Holders {
    wanted: usize,
    peers: Option<Peers>,
}

impl Holders {
    fn narrow(&mut self, seen: &Seen, peers: impl FnOnce() -> Peers) -> Result<(), Holdup> {
        if self.wanted == 0 {
            return Ok(());
        }
        let peers = self.peers.take().into_iter().fold(peers(), |all, earlier| &all & &earlier);
        let (found, wanted) = (self.peers.insert(peers).len(), self.wanted);
        match () {
            () if found >= wanted && !seen.report.is_storing_holder => Ok(()),
            () if found >= wanted || seen.record.followed => Err(Reason::Replicas { found, wanted }.into()),
            () => Err(Error::NotFollowed(seen.record.id).into()),
        }
    }
}

impl Wait {
    /// `length` is the feed's, at the time of the call.
    pub(crate) fn new(goal: Goal, length: u64) -> Self {
        let lengths = (goal.replicas > 0).then_some((goal.id, length)).into_iter().collect();
        Self { goal, first_poll: None, identity: None, parts_poll: None, lengths, files: None }
    }

    pub(crate) fn note_poll(&mut self, poll: u64) {
        let slot = if self.first_poll.is_none() { &mut self.first_poll } else { &mut self.parts_poll };
        *slot = Some(poll);
    }

    pub(crate) fn note_copies(&mut self, store: &Reader, file: FeedId, report: FeedReport, poll: u64) {
        self.files.iter_mut().for_each(|files| files.note_copies(store, file, report.clone(), poll));
    }

    pub(crate) fn note_change(&mut self) {
        self.files.iter_mut().for_each(Files::ask_again);
    }

    /// Whether a peer has yet to answer a poll of this wait.
    pub(crate) fn awaits_answer(&self, sight: &Sight) -> bool {
        let mut peers = sight.0.values().flatten().flat_map(|seen| &seen.report.peers);
        peers.any(|peer| peer.connected && Some(peer.answered) < self.parts_poll.or(self.first_poll))
    }

    pub(crate) fn judge(&mut self, store: &Reader, sight: &Sight) -> Result<(), Holdup> {
        let counts_copies = self.goal.replicas > 0 && self.goal.extent != Extent::LastEntry;
        if self.first_poll.is_none() && (self.goal.length.is_none() || counts_copies) {
            return Err(Holdup::Needs(Need::Poll { awaits_answers: self.asks_peers() }));
        }
        let (seen, mut holders) =
            (sight.of(self.goal.id)?, Holders { wanted: self.goal.replicas, peers: None });
        // A feed may turn out to be an identity while it is waited for.
        match seen.record.identity() {
            None => self.judge_feed(seen, &mut holders)?,
            Some(identity) => match self.judge_identity(sight, identity, &mut holders) {
                Err(Holdup::Failed(_)) if matches!(identity.state, State::Contested | State::Dead) => {
                    return Err(Error::unsound(self.goal.id, identity.state).into());
                }
                outcome => outcome?,
            },
        }
        if self.goal.extent != Extent::EntriesAndFiles {
            return Ok(());
        }
        let files = match &mut self.files {
            Some(files) => files,
            None => self.files.insert(Files::of(store, self.goal)?),
        };
        files.are_held(store, sight)?;
        holders.peers.map_or(Ok(()), |peers| files.are_copied(store, sight, &peers))
    }

    fn asks_peers(&self) -> bool {
        self.goal.length.is_none() && self.goal.replicas == 0
    }

    fn judge_feed(&mut self, seen: &Seen, holders: &mut Holders) -> Result<(), Holdup> {
        let poll = self.first_poll.unwrap_or(0);
        if self.asks_peers() {
            return seen.reaches(self.offered(seen, seen.report.longest_offer(poll)), false);
        }
        let length = self.goal.length.unwrap_or_else(|| self.fixed(seen, seen.record.length()));
        seen.reaches(Target::Length(length), false)?;
        holders.narrow(seen, || self.holders(seen, 0..length, poll))
    }

    fn judge_identity(
        &mut self,
        sight: &Sight,
        identity: &Arc<Identity>,
        holders: &mut Holders,
    ) -> Result<(), Holdup> {
        let root = sight.of(self.goal.id)?;
        // A new roster may have ended what was being waited for, or brought more.
        if self.identity.replace(identity.clone()).as_ref() != Some(identity) {
            (self.parts_poll, self.lengths, self.files) = Default::default();
        }
        // Even a contested identity, since a peer may know of its recovery.
        if self.asks_peers() {
            // A recovery goes by what peers offer, whether or not witnesses have cosigned it.
            let is_held_back = self.goal.extent == Extent::Root && root.record.quorum().is_some();
            let offer = root.report.longest_offer(self.first_poll.unwrap_or(0));
            root.reaches(
                self.offered(root, offer.map(|length| if is_held_back { 0 } else { length })),
                true,
            )?;
        }
        if self.goal.extent == Extent::Root {
            return Ok(());
        }
        if self.first_poll.is_some() && self.parts_poll.is_none() {
            return Err(Holdup::Needs(Need::Poll { awaits_answers: true }));
        }
        let owner_feeds = || identity.group.iter().flat_map(Group::owner_feeds);
        sight.require(
            identity.roster.into_iter().chain(owner_feeds()).chain(identity.members.iter().copied()),
        )?;
        let roster = identity.roster.map(|roster| sight.of(roster)).transpose()?;
        if let Some(roster) = roster.filter(|_| self.asks_peers()) {
            roster.reaches(self.offered_of_part(roster), true)?;
        }
        self.require_sound(root, identity.state)?;
        let members: Vec<(&Seen, &Membership)> =
            (identity.members.iter().filter_map(|&feed| sight.of(feed).ok()))
                .filter_map(|seen| Some((seen, seen.record.membership(self.goal.id)?)))
                .collect();
        self.require_total_length(root, &members)?;

        for seen in [root].into_iter().chain(roster).filter(|_| holders.wanted > 0).collect::<Vec<_>>() {
            let length = seen.record.length();
            seen.reaches(Target::Length(length), true)?;
            let last = length.saturating_sub(1)..length;
            holders.narrow(seen, || self.holders(seen, last, self.parts_poll.unwrap_or(0)))?;
        }
        // A member's own identity may have revoked its device. If that identity is unsound, the group is not.
        for seen in owner_feeds().filter_map(|feed| sight.of(feed).ok()) {
            if self.asks_peers()
                && let Err(Holdup::Waiting(reason)) = seen.reaches(self.offered_of_part(seen), true)
            {
                return Err(Reason::OfMember(seen.record.id, Box::new(reason)).into());
            }
        }
        // One member's fork or quota does not keep the others from being waited for.
        let mut outcome = Ok(());
        for (seen, member) in members {
            match self.judge_member(sight, seen, member, holders) {
                Err(Holdup::Waiting(reason)) => {
                    return Err(Reason::OfMember(seen.record.id, Box::new(reason)).into());
                }
                need @ Err(Holdup::Needs(_)) => return need,
                other => outcome = outcome.and(other),
            }
        }
        outcome
    }

    fn require_sound(&self, root: &Seen, state: State) -> Result<(), Holdup> {
        match state {
            State::Ok => Ok(()),
            _ if !root.record.followed => Err(Error::NotFollowed(self.goal.id).into()),
            State::AwaitingRoot | State::AwaitingRoster => Err(Reason::Roster.into()),
            _ => Err(Error::unsound(self.goal.id, state).into()),
        }
    }

    fn require_total_length(&self, root: &Seen, members: &[(&Seen, &Membership)]) -> Result<(), Holdup> {
        let lengths = members.iter().map(|(seen, member)| member.length(seen.record.length()));
        let length = lengths.fold(0, u64::saturating_add);
        match self.goal.length.filter(|&goal| length < goal) {
            None => Ok(()),
            Some(_) if !root.record.followed => Err(Error::NotFollowed(self.goal.id).into()),
            Some(goal) => Err(Reason::TotalLength { goal, length }.into()),
        }
    }

    fn judge_member(
        &mut self,
        sight: &Sight,
        seen: &Seen,
        member: &Membership,
        holders: &mut Holders,
    ) -> Result<(), Holdup> {
        let (source, poll) = (sight.of(member.source())?, self.parts_poll.unwrap_or(0));
        let is_pinned = member.row.pin().is_some();
        if is_pinned {
            source.reaches_pin(self.goal.id, member)?;
        }
        if self.asks_peers() {
            return if is_pinned { Ok(()) } else { seen.reaches(self.offered_of_part(seen), false) };
        }
        let length = self.fixed(seen, member.length(source.record.length()));
        if !is_pinned {
            seen.reaches(Target::Length(length), false)?;
        }
        // No peer confirms anything of an empty feed.
        if length == 0 {
            return Ok(());
        }
        holders.narrow(seen, || {
            let mut peers = self.holders(source, 0..length, poll);
            peers.extend(
                is_pinned.then(|| seen.copies_on_other_heads(member, length, poll)).into_iter().flatten(),
            );
            peers
        })
    }

    fn holders(&self, seen: &Seen, entries: Range<u64>, poll: u64) -> Peers {
        if self.goal.extent == Extent::LastEntry {
            seen.deliveries(entries.end)
        } else {
            seen.copies(entries, poll)
        }
    }

    fn offered_of_part(&mut self, seen: &Seen) -> Target {
        self.offered(seen, seen.report.longest_offer(self.parts_poll.unwrap_or(0)).or(Some(0)))
    }

    fn offered(&mut self, seen: &Seen, offer: Option<u64>) -> Target {
        Target::Offered(offer.map(|offer| self.fixed(seen, offer.max(seen.record.length()))))
    }

    /// The least length that the record has been asked to reach.
    fn fixed(&mut self, seen: &Seen, length: u64) -> u64 {
        let fixed = self.lengths.entry(seen.record.id).or_insert(length);
        *fixed = length.min(*fixed);
        *fixed
    }
}
