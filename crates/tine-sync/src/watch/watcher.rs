//! One of a light node's watchers, and how good a one it is.

use tine_feed::PeerId;

use crate::{SessionId, Time};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    Asked { session: SessionId, until: Time },
    Watching(SessionId),
    Away { until: Time },
}

pub(super) struct Watcher {
    pub(super) peer: PeerId,
    pub(super) state: State,
    pub(super) asked_at: Time,
    pub(super) is_independent: bool,
    pub(super) is_well_connected: bool,
    pub(super) has_served_its_term: bool,
}

impl Watcher {
    pub(super) fn session(&self) -> Option<SessionId> {
        match self.state {
            State::Asked { session, .. } | State::Watching(session) => Some(session),
            State::Away { .. } => None,
        }
    }

    pub(super) fn is_watching(&self) -> bool {
        matches!(self.state, State::Watching(_))
    }

    /// When other peers are asked instead, unless this one is watching by then.
    pub(super) fn deadline(&self) -> Option<Time> {
        match self.state {
            State::Asked { until, .. } | State::Away { until } => Some(until),
            State::Watching(_) => None,
        }
    }

    pub(super) fn is_counted_on(&self, now: Time) -> bool {
        self.deadline().is_none_or(|until| now < until)
    }

    pub(super) fn is_good(&self) -> bool {
        self.rank() == [true; 3]
    }

    /// Of two watchers, the one with the greater rank is kept.
    pub(super) fn rank(&self) -> [bool; 3] {
        [self.is_independent, self.is_well_connected, !self.has_served_its_term]
    }
}
