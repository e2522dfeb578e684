//! What one peer has said about one feed, and what we have made of it.

use std::ops::Range;

use tine_feed::{Cosignature, ForkRank, PeerId, SignedHead, tree::Checkpoint};
use tine_proto::{ForkSummary, Have, Indices, MAX_HELD_RANGES};
use tine_store::Holder;

use crate::{SessionId, Standing, context::Context};

/// How far we are in comparing a peer's branch of a forked feed with ours.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Searching {
    #[default]
    NotYet,
    Running,
    /// One side lacked labels. It starts again when either gains some.
    Stalled,
    Done,
}

#[derive(Default)]
pub(super) struct Confirmed {
    length: u64,
    pub(super) gapless: u64,
    /// All that matters of a peer that joined late, or clears what it has read.
    pub(super) newest: Range<u64>,
}

#[derive(Default)]
pub(super) struct Remote {
    pub(super) head: Option<SignedHead>,
    /// Whether the signature of `head` has been checked.
    pub(super) verified: bool,
    /// `None` until we know how `head` relates to ours.
    pub(super) relation: Option<Standing>,
    pub(super) held: Indices,
    pub(super) wants_entries: bool,
    pub(super) fork: Option<ForkSummary>,
    /// Those of its cosignatures that are newer than ours, verified.
    pub(super) cosignatures: Vec<Cosignature>,
    pub(super) witnesses: Vec<PeerId>,
    /// What it had with its last head that was on our branch.
    pub(super) confirmed: Confirmed,
    /// The two confirmed runs, as the driver was last told them.
    pub(super) reported: [Range<u64>; 2],

    /// Whether it came with less than our recovering copy had.
    pub(super) is_taught: bool,

    /// Its place in the queue of those who could be asked for the same thing.
    pub(super) turn: u64,
    /// Those who were asked to link its head and ours.
    pub(super) asked: Vec<SessionId>,
    pub(super) awaiting_link: bool,
    /// Whether somebody who could link them was passed over for being late with other replies.
    pub(super) awaits_a_late_peer: bool,
    pub(super) asked_for_position: bool,
    pub(super) awaiting_fork_entry: bool,
    pub(super) awaiting_endorsement: bool,
    /// The cosigned heads for which its outline did not bring a quorum.
    pub(super) fruitless: Vec<Checkpoint>,
    pub(super) searching: Searching,

    /// Whether a `Have` for it is waiting to be sent.
    pub(super) queued: bool,
    pub(super) told_length: u64,
    pub(super) told_fork: Option<ForkRank>,
}

impl Remote {
    pub(super) fn length(&self) -> u64 {
        self.head.map_or(0, |head| head.checkpoint.length)
    }

    /// How many entries it holds from the start, without a gap.
    pub(super) fn gapless(&self) -> u64 {
        self.held.get(&0).map_or(0, |run| run.end).min(self.length())
    }

    /// Whether its head is unproven only for now.
    pub(super) fn is_put_off(&self) -> bool {
        self.awaits_a_late_peer && self.relation == Some(Standing::Unproven)
    }

    pub(super) fn update(&mut self, have: Have) {
        if have.ask {
            // It has started over, and remembers nothing that we said.
            (self.told_length, self.told_fork) = (0, None);
        }
        if self.head != have.head {
            (self.head, self.verified) = (have.head, false);
            self.reconsider();
        }
        (self.held, self.wants_entries, self.fork) = (have.held, have.wants_entries, have.fork);
        self.witnesses = have.witnesses;
        self.retry(true);
        if self.relation == Some(Standing::Confirmed) {
            self.confirm();
        }
    }

    pub(super) fn confirm(&mut self) {
        self.relation = Some(Standing::Confirmed);
        // The last range of a full list also covers gaps.
        let newest = self.held.last().filter(|_| self.held.len() < MAX_HELD_RANGES);
        let newest = newest.map_or(0..0, |run| run.start..run.end.min(self.length()));
        self.confirmed = Confirmed { length: self.length(), gapless: self.gapless(), newest };
    }

    /// Forgets all conclusions about its head.
    pub(super) fn reconsider(&mut self) {
        self.relation = None;
        self.asked.clear();
        if self.searching != Searching::Running {
            self.searching = Searching::NotYet;
        }
    }

    /// Tries again what failed for want of labels; with `ask_again`, by asking peers too.
    pub(super) fn retry(&mut self, ask_again: bool) {
        if ask_again {
            self.asked.clear();
            self.asked_for_position = false;
            self.fruitless.clear();
        }
        if self.searching == Searching::Stalled {
            self.searching = Searching::NotYet;
        }
        self.relation.take_if(|relation| *relation == Standing::Unproven);
    }

    pub(super) fn holder(&self, cx: &Context, session: SessionId) -> Option<Holder> {
        let (session, Confirmed { length, gapless, newest }) = (cx.sessions.get(&session)?, &self.confirmed);
        Some(Holder {
            peer: session.peer,
            length: *length,
            held: *gapless,
            newest: newest.clone(),
            heard_at: session.heard_at,
        })
    }
}
