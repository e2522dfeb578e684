//! Deciding when to take a longer head that is proven to continue ours.

use tine_feed::Extension;

use super::HeadChecks;
use crate::{
    SessionId, Standing,
    feed::remote::{Asked, Step},
};

impl HeadChecks<'_> {
    /// One of the two heads is ours, and the other that of `about`, unless either has moved since.
    pub(super) fn act_on_extension(&mut self, about: SessionId, extension: Extension) {
        let theirs = self.remotes.get(about).and_then(|remote| remote.checkpoint());
        let (shorter, longer) = (extension.base(), extension.head().checkpoint());
        let continues_ours = shorter == self.history.checkpoint();
        let may_take = !self.history.is_frozen() && self.history.record().quorum().is_none();

        if Some(shorter) == theirs && self.history.is_on_our_branch(self.cx, longer) {
            self.note_prefix(shorter, extension.outline());
        } else if continues_ours && may_take && self.is_ready_for(longer.length) {
            self.history.take_step(self.cx, self.remotes, Step::Extend(extension));
        } else if continues_ours && Some(longer) == theirs {
            self.remotes.conclude(about, Standing::Confirmed);
            if may_take && let Some(remote) = self.remotes.get_mut(about) {
                remote.step = Some(Box::new(Step::Extend(extension)));
            }
        } else if let Some(remote) = self.remotes.get_mut(about) {
            // One of us has moved since we asked. The peer did its part, and may be asked again.
            remote.asked = Asked::default();
            remote.retry();
        }
    }

    /// Takes a step that was proven earlier, if we have become ready for it.
    pub(super) fn take_waiting_step(&mut self) {
        let is_due = |step: &&Step| {
            let extension = step.extension();
            extension.base() == self.history.checkpoint() && self.is_ready_for(extension.head().length())
        };
        let due = self.remotes.values().filter_map(|remote| remote.step.as_deref()).find(is_due);
        if !self.history.is_frozen()
            && let Some(step) = due.cloned()
        {
            self.history.take_step(self.cx, self.remotes, step);
        }
    }

    /// Whether to take a head of this length now.
    ///
    /// A node that wants entries waits until a peer has some of the new ones. A head cannot be given
    /// back, and might never be linked to that of a mirror which has fewer entries. An author does not
    /// wait: with the head alone, it can still go on by force without forking.
    fn is_ready_for(&self, length: u64) -> bool {
        let record = self.history.record();
        let new_entries = self.history.length()..length;
        let has_supplier = self.remotes.values().any(|remote| {
            !remote.is(Standing::OtherBranch)
                && remote.length() >= length
                && remote.held.overlaps(&new_entries)
        });
        self.cx.writes.has_room() && (has_supplier || record.is_own() || record.wanted(length).is_empty())
    }
}
