//! One wait, for a feed or for all the parts of an identity: first its root, then its roster, then each member.
//!
//! A wait either *catches up*, to the longest head that peers *offer*, or has a goal of a length or of replicas. It
//! knows each record by an *observation*: the stored record with the engine's report on its peers. Polls are numbered,
//! and what a peer says counts only if it has answered the given poll.

use std::{collections::BTreeMap, ops::Range, sync::Arc};

use tine_feed::FeedId;
use tine_identity::State;
use tine_store::{Group, Identity, Membership, Reader};
use tine_sync::FeedReport;

use super::{
    Extent, Goal, Need, NotDone, Observation, Observations, Reason,
    feed::{Peers, Target},
    files::Files,
};
use crate::Error;

pub(crate) struct Wait {
    goal: Goal,
    /// The first poll since the call. A peer must answer it for the feed, or for an identity's root.
    first_poll: Option<u64>,
    /// The identity as it stood at the last check.
    identity: Option<Arc<Identity>>,
    /// The poll for the identity's roster and members. A part that no peer shares by then has nothing to catch up with.
    parts_poll: Option<u64>,
    /// The length that each record must reach. It never grows, or an author that never pauses could not be caught.
    lengths: BTreeMap<FeedId, u64>,
    files: Option<Files>,
}

/// The peers that hold all that has been checked so far. A replica is one peer with everything.
struct Holders {
    wanted: usize,
    peers: Option<Peers>,
}

impl Holders {
    /// Keeps only the holders that are also among `peers`, which hold one more record. The wait goes on if too few
    /// remain, or while the name of a new holder is still on its way to disk. With too few holders of a record that is
    /// not followed, it fails.
    fn narrow(&mut self, observed: &Observation, peers: impl FnOnce() -> Peers) -> Result<(), NotDone> {
        if self.wanted == 0 {
            return Ok(());
        }
        let peers = match self.peers.take() {
            Some(earlier) => &peers() & &earlier,
            None => peers(),
        };
        let (found, wanted) = (peers.len(), self.wanted);
        self.peers = Some(peers);
        if found >= wanted && !observed.report.is_storing_holder {
            Ok(())
        } else if found >= wanted || observed.record.followed {
            Err(Reason::Replicas { found, wanted }.into())
        } else {
            Err(Error::NotFollowed(observed.record.id).into())
        }
    }
}

impl Wait {
    /// `length` is the feed's, at the time of the call.
    pub(crate) fn new(goal: Goal, length: u64) -> Self {
        let mut lengths = BTreeMap::new();
        if goal.replicas > 0 {
            lengths.insert(goal.id, length);
        }
        Self { goal, first_poll: None, identity: None, parts_poll: None, lengths, files: None }
    }

    pub(crate) fn note_poll(&mut self, poll: u64) {
        let slot = if self.first_poll.is_none() { &mut self.first_poll } else { &mut self.parts_poll };
        *slot = Some(poll);
    }

    pub(crate) fn note_copies(&mut self, store: &Reader, file: FeedId, report: FeedReport, poll: u64) {
        if let Some(files) = &mut self.files {
            files.note_copies(store, file, report, poll);
        }
    }

    pub(crate) fn note_change(&mut self) {
        if let Some(files) = &mut self.files {
            files.ask_again();
        }
    }

    /// Whether a peer has yet to answer a poll of this wait.
    pub(crate) fn awaits_answer(&self, observations: &Observations) -> bool {
        let mut peers = observations.0.values().flatten().flat_map(|observed| &observed.report.peers);
        peers.any(|peer| peer.connected && Some(peer.answered) < self.parts_poll.or(self.first_poll))
    }

    /// Returns `Ok` if the goal is reached, and otherwise the first thing that stands in its way.
    pub(crate) fn check(&mut self, store: &Reader, observations: &Observations) -> Result<(), NotDone> {
        // With `LastEntry`, a confirmation at any time is enough.
        let counts_copies = self.goal.replicas > 0 && self.goal.extent != Extent::LastEntry;
        // What peers offer or hold counts only if they have said it since the call, so poll them first.
        if self.first_poll.is_none() && (self.goal.length.is_none() || counts_copies) {
            return Err(NotDone::Needs(Need::Poll { awaits_answers: self.is_catching_up() }));
        }
        let observed = observations.of(self.goal.id)?;
        let mut holders = Holders { wanted: self.goal.replicas, peers: None };
        // A feed may turn out to be an identity while it is waited for.
        match observed.record.identity() {
            None => self.check_feed(observed, &mut holders)?,
            Some(identity) => match self.check_identity(observations, identity, &mut holders) {
                // An unsound identity is reported in place of the failure of one of its parts.
                Err(NotDone::Failed(_)) if matches!(identity.state, State::Contested | State::Dead) => {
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
        files.are_held(store, observations)?;
        // If replicas are wanted, the peers that hold the entries must hold the files too.
        holders.peers.map_or(Ok(()), |peers| files.are_copied(store, observations, &peers))
    }

    /// Whether the goal is to catch up with what peers offer, rather than a given length or a number of replicas.
    fn is_catching_up(&self) -> bool {
        self.goal.length.is_none() && self.goal.replicas == 0
    }

    /// Checks a plain feed: that it has caught up with its peers, or else that it has the goal's length and replicas.
    fn check_feed(&mut self, observed: &Observation, holders: &mut Holders) -> Result<(), NotDone> {
        let poll = self.first_poll.unwrap_or(0);
        if self.is_catching_up() {
            return observed.reaches(self.offered(observed, observed.report.longest_offer(poll)));
        }
        let length =
            self.goal.length.unwrap_or_else(|| self.target_length(observed, observed.record.length()));
        observed.reaches(Target::Length(length))?;
        holders.narrow(observed, || self.holders(observed, 0..length, poll))
    }

    /// Checks an identity or a group in order: its root, its roster, the identities that own its members, and then
    /// each member.
    fn check_identity(
        &mut self,
        observations: &Observations,
        identity: &Arc<Identity>,
        holders: &mut Holders,
    ) -> Result<(), NotDone> {
        let root = observations.of(self.goal.id)?;
        // If the identity has changed since the last check, start over: a new roster may have ended what was being
        // waited for, or brought more.
        if self.identity.replace(identity.clone()).as_ref() != Some(identity) {
            self.parts_poll = None;
            self.lengths.clear();
            self.files = None;
        }
        // The root must catch up even if the identity is contested, since a peer may know of its recovery.
        if self.is_catching_up() {
            // Only a recovery waits for the root alone. It goes by what peers offer, cosigned or not, so it does not
            // wait for a head that a quorum may keep this node from accepting.
            let is_held_back = self.goal.extent == Extent::Root && root.record.quorum().is_some();
            let offer = root.report.longest_offer(self.first_poll.unwrap_or(0));
            let offer = offer.map(|length| if is_held_back { 0 } else { length });
            root.reaches_last_entry(self.offered(root, offer))?;
        }
        if self.goal.extent == Extent::Root {
            return Ok(());
        }
        // Poll again, now that the root has shown which roster and members to ask about.
        if self.first_poll.is_some() && self.parts_poll.is_none() {
            return Err(NotDone::Needs(Need::Poll { awaits_answers: true }));
        }
        // In a group, the roots and rosters of the identities that the members belong to.
        let owner_feeds = || identity.group.iter().flat_map(Group::owner_feeds);
        observations.require(
            identity.roster.into_iter().chain(owner_feeds()).chain(identity.members.iter().copied()),
        )?;
        let roster = identity.roster.map(|roster| observations.of(roster)).transpose()?;
        if let Some(roster) = roster
            && self.is_catching_up()
        {
            roster.reaches_last_entry(self.offered_of_part(roster))?;
        }
        self.require_sound(root, identity.state)?;
        let members: Vec<(&Observation, &Membership)> =
            (identity.members.iter().filter_map(|&feed| observations.of(feed).ok()))
                .filter_map(|observed| Some((observed, observed.record.membership(self.goal.id)?)))
                .collect();
        self.require_total_length(root, &members)?;

        // A replica must also hold the last entries of the root and the roster.
        if holders.wanted > 0 {
            for observed in [root].into_iter().chain(roster) {
                let length = observed.record.length();
                observed.reaches_last_entry(Target::Length(length))?;
                let last = length.saturating_sub(1)..length;
                holders.narrow(observed, || self.holders(observed, last, self.parts_poll.unwrap_or(0)))?;
            }
        }
        // A member's own identity may have revoked its device. An error in that identity does not fail the group's wait.
        for observed in owner_feeds().filter_map(|feed| observations.of(feed).ok()) {
            if self.is_catching_up()
                && let Err(NotDone::Waiting(reason)) =
                    observed.reaches_last_entry(self.offered_of_part(observed))
            {
                return Err(Reason::OfMember(observed.record.id, Box::new(reason)).into());
            }
        }
        // One member's fork or quota does not keep the others from being waited for.
        let mut outcome = Ok(());
        for (observed, member) in members {
            match self.check_member(observations, observed, member, holders) {
                Err(NotDone::Waiting(reason)) => {
                    return Err(Reason::OfMember(observed.record.id, Box::new(reason)).into());
                }
                need @ Err(NotDone::Needs(_)) => return need,
                other => outcome = outcome.and(other),
            }
        }
        outcome
    }

    fn require_sound(&self, root: &Observation, state: State) -> Result<(), NotDone> {
        match state {
            State::Ok => Ok(()),
            _ if !root.record.followed => Err(Error::NotFollowed(self.goal.id).into()),
            State::AwaitingRoot | State::AwaitingRoster => Err(Reason::Roster.into()),
            _ => Err(Error::unsound(self.goal.id, state).into()),
        }
    }

    /// Checks that the members together have the goal's length, if it has one.
    fn require_total_length(
        &self,
        root: &Observation,
        members: &[(&Observation, &Membership)],
    ) -> Result<(), NotDone> {
        let lengths = members.iter().map(|(observed, member)| member.length(observed.record.length()));
        let length = lengths.fold(0, u64::saturating_add);
        match self.goal.length.filter(|&goal| length < goal) {
            None => Ok(()),
            Some(_) if !root.record.followed => Err(Error::NotFollowed(self.goal.id).into()),
            Some(goal) => Err(Reason::TotalLength { goal, length }.into()),
        }
    }

    /// Checks one member. A pinned one must have its entries up to the pin, and any other must reach its target.
    /// Unless the wait only catches up, `holders` is then narrowed to the peers that have those entries.
    fn check_member(
        &mut self,
        observations: &Observations,
        observed: &Observation,
        member: &Membership,
        holders: &mut Holders,
    ) -> Result<(), NotDone> {
        let (source, poll) = (observations.of(member.source())?, self.parts_poll.unwrap_or(0));
        let is_pinned = member.row.pin().is_some();
        if is_pinned {
            source.reaches_pin(self.goal.id, member)?;
        }
        if self.is_catching_up() {
            return if is_pinned { Ok(()) } else { observed.reaches(self.offered_of_part(observed)) };
        }
        let length = self.target_length(observed, member.length(source.record.length()));
        if !is_pinned {
            observed.reaches(Target::Length(length))?;
        }
        // No peer confirms anything of an empty feed.
        if length == 0 {
            return Ok(());
        }
        holders.narrow(observed, || {
            let mut peers = self.holders(source, 0..length, poll);
            if is_pinned {
                peers.extend(observed.copies_on_other_heads(member, length, poll));
            }
            peers
        })
    }

    /// The peers that count as replicas of these entries, by the goal's extent.
    fn holders(&self, observed: &Observation, entries: Range<u64>, poll: u64) -> Peers {
        if self.goal.extent == Extent::LastEntry {
            observed.deliveries(entries.end)
        } else {
            observed.copies(entries, poll)
        }
    }

    /// The target for a part of an identity. If no peer offers the part, its present length is enough.
    fn offered_of_part(&mut self, observed: &Observation) -> Target {
        self.offered(observed, observed.report.longest_offer(self.parts_poll.unwrap_or(0)).or(Some(0)))
    }

    /// The target for catching up with the longest head that peers `offer`. It is never below the record's length at
    /// the first check, and has no length while no peer has answered.
    fn offered(&mut self, observed: &Observation, offer: Option<u64>) -> Target {
        Target::Offered(offer.map(|offer| self.target_length(observed, offer.max(observed.record.length()))))
    }

    /// The length that a record must reach: the least of all lengths that this wait has given for it.
    fn target_length(&mut self, observed: &Observation, length: u64) -> u64 {
        let target_length = self.lengths.entry(observed.record.id).or_insert(length);
        *target_length = length.min(*target_length);
        *target_length
    }
}
