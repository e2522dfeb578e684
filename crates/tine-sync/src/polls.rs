//! A *poll* pings every peer. A pong follows all that its peer had queued for us, so it shows that we are up to
//! date.

use tine_proto::{Lane, Request};

use crate::{Action, SessionId, context::Context, session::Asker};

/// Polls are numbered from 1. One ping serves all polls that began before it was sent.
#[derive(Default)]
pub(crate) struct Polls {
    begun: u64,
    /// The last poll that every peer has answered, or is late with.
    finished: u64,
}

impl Polls {
    pub(crate) fn latest(&self) -> u64 {
        self.begun
    }

    pub(crate) fn begin(&mut self) -> u64 {
        self.begun += 1;
        self.begun
    }

    pub(crate) fn note_answer(&self, cx: &mut Context, session: SessionId, poll: u64) {
        if let Some(session) = cx.sessions.get_mut(&session) {
            session.polled = poll;
        }
        // Callers that count copies must count again after each answer, even if the poll has not finished.
        cx.actions.push_back(Action::Polled(self.finished));
    }

    /// Pings each peer that has yet to answer the latest poll. Tells the driver when a poll has been answered by all
    /// peers that are not late, and which peers were late.
    pub(crate) fn advance(&mut self, cx: &mut Context) {
        if self.finished == self.begun {
            return;
        }
        for session in cx.sessions.values_mut() {
            if session.polled < self.begun && !session.is_being_polled() {
                // A muted peer that is behind then knows what we have, and says when it has caught up.
                session.release_withheld();
                session.ask(Request::Ping, Asker::Poll(self.begun), cx.now);
            }
        }
        let answering = cx.sessions.values().filter(|session| !session.is_overdue(Lane::Control));
        let finished = answering.map(|session| session.polled).min().unwrap_or(self.begun);
        if finished > self.finished {
            self.finished = finished;
            cx.actions.push_back(Action::Polled(finished));
            for late in cx.sessions.values().filter(|session| session.polled < finished) {
                cx.actions.push_back(Action::Unanswered(late.peer));
            }
        }
    }
}
