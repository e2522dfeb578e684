//! Finding out, by asking peers, how their heads relate to ours.
//!
//! To *link* two heads is to show by a certificate that one continues the other, or that it does not.
//!
//! The result for each peer is its *standing*: confirmed as on our branch, on another branch, or unproven. It is
//! `None` while the check is open.

mod compare;
mod grow;
mod link;
mod locate;
mod position;

use tine_feed::Head;

use super::{history::History, remotes::Remotes};
use crate::{Offence, SessionId, context::Context};

/// What the checks work on. They keep nothing themselves: conclusions go into the history and the remotes.
pub(super) struct HeadChecks<'a> {
    pub(super) cx: &'a mut Context,
    pub(super) history: &'a mut History,
    pub(super) remotes: &'a mut Remotes,
}

impl HeadChecks<'_> {
    /// Takes each check one step further. Says whether nobody is left to ask about some peer's head.
    pub(super) fn check_all(&mut self) -> bool {
        self.accept_waiting_head();
        let mut has_given_up = false;
        for session in self.remotes.sessions() {
            let outcome = self.check_head(session).and_then(|gave_up| {
                has_given_up |= gave_up;
                self.locate_fork(session)
            });
            if let Err(offence) = outcome {
                self.cx.offenders.push((session, offence));
            }
        }
        self.compare_unlinked();
        has_given_up
    }

    /// The peer's head, with its signature checked once.
    fn verified_head(&mut self, session: SessionId) -> Result<Option<Head>, Offence> {
        let Some(remote) = self.remotes.get_mut(session) else { return Ok(None) };
        let Some(signed) = remote.head else { return Ok(None) };
        if remote.is_verified {
            return Ok(Some(signed.verified_earlier(self.history.id())));
        }
        let head = self.history.verify(signed)?;
        remote.is_verified = true;
        self.history.note_head(self.cx, self.remotes, head, self.cx.peer(session));
        Ok(Some(head))
    }
}
