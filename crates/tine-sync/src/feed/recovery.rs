//! Deciding when an author whose copy may be old has caught up, and can safely append again.

use std::time::Duration;

use tine_store::{FeedRecord, Op, Recovery, RecoveryCause};

use super::Feed;
use crate::{SessionId, Standing, Time, context::Context};

/// The first peer to answer may not be the best informed, so the others get a moment.
const GRACE: Duration = Duration::from_secs(1);
/// The same, while a peer that is known to hold the feed has not been heard.
const GRACE_FOR_ABSENT_HOLDERS: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Progress {
    /// When a peer first showed, of its own knowledge, a head at least as long as ours.
    evidence_at: Option<Time>,
    unlock_at: Option<Time>,
    /// What has been sent to the store, which may not have it yet.
    longest_seen: u64,
    is_unlocking: bool,
}

impl Progress {
    pub(super) fn deadline(&self, now: Time) -> Option<Time> {
        self.unlock_at.filter(|&at| at > now)
    }

    pub(super) fn note_evidence(&mut self, now: Time, record: &FeedRecord) {
        if record.writable {
            self.evidence_at.get_or_insert(now);
        }
    }

    pub(super) fn note_written(&mut self) {
        (self.longest_seen, self.is_unlocking) = (0, false);
    }
}

impl Feed {
    /// Somebody holds the author's signature on this length.
    pub(super) fn note_signed_length(&mut self, cx: &mut Context, length: u64) {
        let recorded = self.record.recovery.as_ref().map_or(0, |recovery| recovery.longest_seen);
        if self.record.writable && length > self.record.length().max(recorded).max(self.recovery.longest_seen)
        {
            self.recovery.longest_seen = length;
            cx.writes.push(
                self.id(),
                Op::Recover(Recovery { longest_seen: length, ..RecoveryCause::LongerHead.into() }),
            );
        }
    }

    /// A peer that comes with less than we have will soon repeat our own head back to us.
    pub(super) fn note_newcomer(&mut self, cx: &mut Context, session: SessionId) {
        let (Some(recovery), Some(peer)) = (&self.record.recovery, cx.peer(session)) else { return };
        let length = self.remotes.get(&session).map_or(0, |remote| remote.length());
        if length < self.length().max(1) && !recovery.taught.contains(&peer) {
            cx.writes.push(
                self.id(),
                Op::Recover(Recovery { taught: vec![peer], ..RecoveryCause::LongerHead.into() }),
            );
            self.remotes.entry(session).and_modify(|remote| remote.is_taught = true);
        }
    }

    pub(super) fn is_about_to_recover(&self) -> bool {
        self.recovery.unlock_at.is_some()
            && self.record.recovery.as_ref().is_some_and(|recovery| recovery.longest_seen <= self.length())
    }

    pub(super) fn recover(&mut self, cx: &mut Context) {
        let Some(recovery) = self.record.recovery.as_ref().filter(|_| self.fork.is_none()) else {
            if self.ahead.is_none() {
                (self.recovery.evidence_at, self.recovery.unlock_at) = (None, None);
            }
            return;
        };
        let vouches = self.remotes.iter().any(|(&session, remote)| {
            remote.relation == Some(Standing::Confirmed)
                && remote.length() >= self.length().max(1)
                && !remote.is_taught
                && cx.peer(session).is_some_and(|peer| !recovery.taught.contains(&peer))
        });
        if vouches {
            self.recovery.note_evidence(cx.now, &self.record);
        }

        let is_present = |peer| self.remotes.keys().any(|&session| cx.peer(session) == Some(peer));
        let all_heard = self.record.holders.iter().all(|holder| is_present(holder.peer));
        let grace = if all_heard { GRACE } else { GRACE_FOR_ABSENT_HOLDERS };
        self.recovery.unlock_at = self.recovery.evidence_at.map(|at| at + grace);

        let has_caught_up = self.ahead.is_none()
            && self.record.length() >= recovery.longest_seen.max(self.recovery.longest_seen)
            && self.record.first_missing().is_none();
        if has_caught_up
            && self.recovery.unlock_at.is_some_and(|at| at <= cx.now)
            && !self.recovery.is_unlocking
        {
            self.recovery.is_unlocking = true;
            cx.writes.push(self.id(), Op::Unlock { force: false });
        }
    }
}
