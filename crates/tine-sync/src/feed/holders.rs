//! Who has how much of a feed, including peers that have since gone.

use std::{cmp::Reverse, collections::BTreeMap, time::Duration};

use tine_feed::PeerId;
use tine_store::{Change, FeedRecord, Holder, Op};

use super::{
    Feed,
    remote::{Confirmed, Remote},
};
use crate::{Action, FeedCompany, FeedReport, PeerReport, SessionId, Standing, Time, context::Context};

const MAX_REMEMBERED: usize = 32;
/// Confirmations come as often as appends, and are not worth a commit each.
const SAVE_DELAY: Duration = Duration::from_secs(5);

pub(super) struct Holders {
    gone: Vec<Holder>,
    save_at: Option<Time>,
}

impl Holders {
    pub(super) fn new(record: &FeedRecord) -> Self {
        Self { gone: record.holders.clone(), save_at: None }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.save_at
    }

    pub(super) fn remember(&mut self, holder: Option<Holder>) {
        self.gone = best_of(holder.into_iter().chain(self.gone.iter().cloned()));
    }
}

/// The first mention of each peer that holds a head, keeping those with the most entries.
fn best_of(holders: impl DoubleEndedIterator<Item = Holder>) -> Vec<Holder> {
    let by_peer: BTreeMap<_, _> = holders.rev().map(|holder| (holder.peer, holder)).collect();
    let mut best: Vec<Holder> = by_peer.into_values().filter(|holder| holder.length > 0).collect();
    best.sort_by_key(|holder| Reverse((holder.held, holder.heard_at)));
    best.truncate(MAX_REMEMBERED);
    best.shrink_to_fit();
    best
}

impl Feed {
    pub(super) fn peers_changed(&mut self, cx: &mut Context) {
        if self.record.writable {
            self.holders.save_at.get_or_insert(cx.now + SAVE_DELAY);
        }
        if cx.actions.back() != Some(&Action::PeersChanged(self.id())) {
            cx.actions.push_back(Action::PeersChanged(self.id()));
        }
    }

    /// A peer that has stopped following serves nothing, and may have purged all that it confirmed.
    pub(crate) fn receive_leave(&mut self, cx: &mut Context, session: SessionId) {
        if self.part(cx, session) {
            self.holders.gone.retain(|holder| Some(holder.peer) != cx.peer(session));
            self.peers_changed(cx);
        }
    }

    pub(crate) fn was_held_by(&self, peer: PeerId) -> bool {
        self.holders.gone.iter().any(|holder| holder.peer == peer)
    }

    pub(super) fn report_confirmations(&mut self, cx: &mut Context) {
        for (&session, remote) in self.remotes.iter_mut().filter(|_| self.record.writable) {
            let Confirmed { gapless, newest, .. } = &remote.confirmed;
            let runs = [0..*gapless, if newest.start > 0 { newest.clone() } else { 0..0 }];
            for (run, reported) in runs.into_iter().zip(&mut remote.reported) {
                if !run.is_empty() && (run.start < reported.start || run.end > reported.end) {
                    *reported = run.clone();
                    cx.actions
                        .extend(cx.peer(session).map(|peer| Action::Confirmed(self.record.id, peer, run)));
                }
            }
        }
    }

    pub(super) fn save_holders_if_due(&mut self, cx: &mut Context) {
        if self.holders.save_at.is_none_or(|at| at > cx.now) {
            return;
        }
        if cx.writes.paused {
            self.holders.save_at = Some(cx.now + SAVE_DELAY);
        } else if let Some(Change::Feed(feed, op)) = self.unsaved_holders(cx) {
            cx.writes.push(feed, op);
        }
    }

    pub(crate) fn unsaved_holders(&mut self, cx: &Context) -> Option<Change> {
        self.holders.save_at.take()?;
        let present = self.remotes.iter().filter_map(|(&session, remote)| remote.holder(cx, session));
        let holders = best_of(present.chain(self.holders.gone.iter().cloned()));
        Some(Change::Feed(self.id(), Op::Holders(holders)))
    }

    pub(crate) fn report(&self, cx: &Context) -> FeedReport {
        let gone =
            self.holders.gone.iter().map(|&Holder { peer, length, held, ref newest, heard_at }| PeerReport {
                peer,
                connected: false,
                length,
                standing: Standing::Confirmed,
                confirmed: held.min(self.record.length()),
                newest: newest.start..newest.end.min(self.record.length()),
                heard_at,
            });
        let present = self.remotes.iter().filter_map(|(&session, remote)| {
            let Holder { peer, held, newest, heard_at, .. } = remote.holder(cx, session)?;
            let standing = remote.relation.unwrap_or(Standing::Checking);
            Some(PeerReport {
                peer,
                connected: true,
                length: remote.length(),
                standing,
                confirmed: held,
                newest,
                heard_at,
            })
        });
        let by_peer: BTreeMap<_, _> = gone.chain(present).map(|report| (report.peer, report)).collect();
        FeedReport {
            peers: by_peer.into_values().collect(),
            cosigned: self.cosigned_lengths(),
            paused: self.paused_by(cx),
            is_about_to_recover: self.is_about_to_recover(),
        }
    }

    pub(crate) fn company(&self, each_session: impl FnMut(SessionId)) -> FeedCompany {
        self.remotes.keys().copied().for_each(each_session);
        let has_head = self.record.head.is_some() || self.record.writable;
        let missing = if has_head { self.record.first_missing().or(self.demanded()) } else { Some(0) };
        let helps = |remote: &Remote| {
            missing.is_none_or(|index| remote.held.contains(&index) || !has_head && remote.head.is_some())
        };
        FeedCompany {
            feed: self.id(),
            has_head,
            peers: if self.remotes.values().any(|remote| helps(remote)) { self.remotes.len() } else { 0 },
        }
    }
}
