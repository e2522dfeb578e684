//! Who has how much of a feed, including peers that have since gone.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, btree_map::Entry},
    time::Duration,
};

use tine_feed::{FeedId, PeerId};
use tine_proto::{FileTally, Interest, Lane};
use tine_store::{AuthorOp, Confirmed, Holder, Record};

use super::{remote::Remote, remotes::Remotes};
use crate::{Action, PeerReport, SessionId, Standing, Time, context::Context};

const MAX_REMEMBERED: usize = 32;
/// How long confirmations wait to be saved, since they come as often as appends. A new holder is saved at once.
const SAVE_DELAY: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub(super) struct Holders {
    /// The holders that are not connected. The connected ones are in [`Remotes`].
    gone: Vec<LastHeard>,
    /// When to save the holders. Only those of an own feed are saved.
    save_at: Option<Time>,
}

/// What a holder last said.
#[derive(Clone)]
struct LastHeard {
    holder: Holder,
    /// The last poll that the holder answered, or 0 if it has said nothing since the node started.
    polled: u64,
    /// Its last tally of files, which is not saved.
    files: FileTally,
}

impl LastHeard {
    fn of(cx: &Context, session: SessionId, remote: &Remote) -> Option<Self> {
        let session = cx.sessions.get(&session)?;
        let confirmed = remote.confirmed.clone();
        let holder = Holder { peer: session.peer, confirmed, heard_at: session.heard_at, has_left: false };
        let polled = if remote.is(Standing::Confirmed) { session.polled } else { 0 };
        Some(Self { holder, polled, files: remote.files })
    }

    /// A holder of which only the saved facts are known.
    fn saved(holder: Holder) -> Self {
        Self { holder, polled: 0, files: FileTally::default() }
    }
}

impl Holders {
    pub(super) fn new(record: &Record) -> Self {
        let gone = record.holders().iter().cloned().map(LastHeard::saved);
        Self { gone: gone.collect(), save_at: None }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.save_at
    }

    /// The length that `peer` had when it went, or 0.
    pub(super) fn last_length_of(&self, peer: PeerId) -> u64 {
        self.gone
            .iter()
            .find(|heard| heard.holder.peer == peer)
            .map_or(0, |heard| heard.holder.confirmed.length)
    }

    /// The peers that hold the feed, or did when they were last heard.
    pub(super) fn known(&self, cx: &Context, remotes: &Remotes) -> Vec<Holder> {
        worth_keeping(self.all(cx, remotes)).into_iter().map(|heard| heard.holder).collect()
    }

    /// Tells the driver what has changed among the peers. For an own feed, also saves the holders: at once if one is
    /// new, and otherwise after a delay.
    pub(super) fn advance(&mut self, cx: &mut Context, record: &Record, remotes: &mut Remotes) {
        if remotes.take_change() {
            cx.wake_waiters(record.id);
            if record.group().is_some() {
                // A tick needs the message's grant too, which a tail holds apart from its other entries.
                remotes.iter_mut().for_each(|(_, remote)| remote.confirm_all_runs());
            }
            if has_unstored_holder(cx, record, remotes) {
                self.save_at = Some(cx.now);
                self.save_if_due(cx, record.id, remotes);
            } else if record.is_own() {
                self.save_at.get_or_insert(cx.now + SAVE_DELAY);
            }
        }
        if record.is_own() {
            report_confirmations(cx, record.id, remotes);
        }
    }

    pub(super) fn note_gone(&mut self, cx: &Context, session: SessionId, remote: &Remote) {
        let others = std::mem::take(&mut self.gone);
        self.gone = worth_keeping(LastHeard::of(cx, session, remote).into_iter().chain(others));
    }

    /// Notes that `peer` has stopped following the feed. An author still remembers which entries it delivered to the
    /// peer. Returns whether anything changed. Call it after [`note_gone`](Self::note_gone), since only holders that
    /// are not connected are looked at.
    pub(super) fn note_left(&mut self, record: &Record, peer: PeerId) -> bool {
        let is_peer = |heard: &LastHeard| heard.holder.peer == peer && !heard.holder.has_left;
        let Some(position) = self.gone.iter().position(is_peer) else {
            return false;
        };
        let mut holder = self.gone.remove(position).holder;
        if record.is_own() && !holder.confirmed.delivered().is_empty() {
            holder.confirmed.replace(0, 0, 0..0);
            holder.has_left = true;
            self.gone.push(LastHeard::saved(holder));
        }
        true
    }

    /// Saves the holders once that is due, or puts it off while the store takes no writes.
    pub(super) fn save_if_due(&mut self, cx: &mut Context, feed: FeedId, remotes: &Remotes) {
        if self.save_at.is_none_or(|at| at > cx.now) {
            return;
        }
        if cx.writes.paused {
            self.save_at = Some(cx.now + SAVE_DELAY);
        } else if let Some(op) = self.take_unsaved(cx, remotes) {
            cx.writes.push(feed, op);
        }
    }

    pub(super) fn take_unsaved(&mut self, cx: &Context, remotes: &Remotes) -> Option<AuthorOp> {
        self.save_at.take()?;
        Some(AuthorOp::Holders(self.known(cx, remotes)))
    }

    /// One report for each peer: from its newest session if it is connected, and otherwise from what it last said.
    pub(super) fn report(&self, cx: &Context, record: &Record, remotes: &Remotes) -> Vec<PeerReport> {
        let describe = |LastHeard { holder, polled, files }: LastHeard| {
            let remote = remotes.iter().rfind(|&(session, _)| cx.peer(session) == Some(holder.peer));
            let session = remote.and_then(|(session, _)| cx.sessions.get(&session));
            let remote = remote.map(|(_, remote)| remote);
            // A restored copy of an own feed may be shorter than what its peers once confirmed.
            let limit = if remote.is_some() { u64::MAX } else { record.length() };
            let Confirmed { length, gapless, newest, .. } = &holder.confirmed;
            PeerReport {
                peer: holder.peer,
                connected: remote.is_some(),
                length: remote.map_or(*length, Remote::length),
                head: remote.and_then(|remote| remote.head),
                branches: remote.map(Remote::gapless_by_branch).unwrap_or_default(),
                standing: remote
                    .map_or(Standing::Confirmed, |remote| remote.standing.unwrap_or(Standing::Checking)),
                confirmed: limit.min(*gapless),
                newest: newest.start..limit.min(newest.end),
                files,
                heard_at: holder.heard_at,
                polled,
                answered: session.map_or(0, |session| session.polled),
                is_late: session.is_some_and(|session| session.is_overdue(Lane::Control)),
                is_outdated: remote.is_some_and(|it| {
                    it.interests.ours == Interest::Nothing && it.length() < record.length()
                }),
                delivered: holder.confirmed.delivered(),
                has_left: holder.has_left,
            }
        };
        one_per_peer(self.all(cx, remotes)).map(describe).collect()
    }

    /// All holders: the connected ones, newest session first, and then the others. A peer may come twice.
    fn all(&self, cx: &Context, remotes: &Remotes) -> impl Iterator<Item = LastHeard> {
        let connected =
            remotes.iter().rev().filter_map(|(session, remote)| LastHeard::of(cx, session, remote));
        connected.chain(self.gone.iter().cloned())
    }
}

/// Whether a connected peer holds an own feed and is not yet stored as a holder. If a backup made now were restored,
/// its recovery would not wait for that peer. False if no holder can be stored now, because the list is full or the
/// store takes no writes.
pub(super) fn has_unstored_holder(cx: &Context, record: &Record, remotes: &Remotes) -> bool {
    let is_stored = |peer| record.holders().iter().any(|holder| holder.peer == peer && !holder.has_left);
    let holding = remotes.iter().filter(|(_, remote)| remote.confirmed.length > 0);
    let mut peers = holding.filter_map(|(session, _)| cx.peer(session));
    let can_store = record.holders().len() < MAX_REMEMBERED && !cx.writes.paused;
    record.is_own() && can_store && !peers.all(is_stored)
}

/// Keeps the first item of each peer, and adds to it the entries that the peer's later items show as delivered.
fn one_per_peer(all: impl Iterator<Item = LastHeard>) -> impl Iterator<Item = LastHeard> {
    let mut by_peer: BTreeMap<PeerId, LastHeard> = BTreeMap::new();
    for heard in all {
        match by_peer.entry(heard.holder.peer) {
            Entry::Occupied(mut first) => {
                first.get_mut().holder.confirmed.add_delivered(&heard.holder.confirmed)
            }
            Entry::Vacant(place) => {
                place.insert(heard);
            }
        }
    }
    by_peer.into_values()
}

/// The holders to remember, those with the most entries first.
fn worth_keeping(all: impl Iterator<Item = LastHeard>) -> Vec<LastHeard> {
    let has_had_any = |confirmed: &Confirmed| confirmed.length > 0 || !confirmed.delivered().is_empty();
    let mut kept: Vec<LastHeard> =
        one_per_peer(all).filter(|heard| has_had_any(&heard.holder.confirmed)).collect();
    kept.sort_by_key(|heard| Reverse((heard.holder.confirmed.gapless, heard.holder.heard_at)));
    kept.truncate(MAX_REMEMBERED);
    kept.shrink_to_fit();
    kept
}

/// Tells the driver of each peer's first and last confirmed run, if the run has entries that were not yet reported.
fn report_confirmations(cx: &mut Context, feed: FeedId, remotes: &mut Remotes) {
    for (session, remote) in remotes.iter_mut() {
        let Some(peer) = cx.peer(session) else { continue };
        let Confirmed { gapless, newest, .. } = &remote.confirmed;
        // A last run that starts at 0 is the first run, and is not reported twice.
        let runs = [0..*gapless, if newest.start > 0 { newest.clone() } else { 0..0 }];
        for (run, reported) in runs.into_iter().zip(&mut remote.told.confirmed_runs) {
            if !run.is_empty() && (run.start < reported.start || run.end > reported.end) {
                *reported = run.clone();
                cx.actions.push_back(Action::Confirmed(feed, peer, run));
            }
        }
    }
}
