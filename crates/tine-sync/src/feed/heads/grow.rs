//! Deciding when to take a longer head that is proven to continue ours.

use tine_feed::Extension;

use super::HeadChecks;
use crate::{
    SessionId, Standing,
    feed::remote::{Asked, NextHead},
};

impl HeadChecks<'_> {
    /// Acts on a proof that one head continues another. When we asked, one head was ours and the other that of the
    /// session `about`, but either side may have moved on since.
    ///
    /// A peer that is behind is confirmed as on our branch. A longer head is accepted, or waits until we are ready for
    /// it. A feed that a fork has stopped (a *frozen* one) takes no head here. Nor does a feed with a quorum, which
    /// takes heads only together with their cosignatures.
    pub(super) fn act_on_extension(&mut self, about: SessionId, extension: Extension) {
        let theirs = self.remotes.get(about).and_then(|remote| remote.checkpoint());
        let (shorter, longer) = (extension.base(), extension.head().checkpoint());
        let continues_ours = shorter == self.history.checkpoint();
        let may_take = !self.history.is_frozen() && self.history.record().quorum().is_none();

        if Some(shorter) == theirs && self.history.is_on_our_branch(self.cx, longer) {
            self.note_prefix(shorter, extension.outline());
        } else if continues_ours && may_take && self.is_ready_for(longer.length) {
            self.history.accept_head(self.cx, self.remotes, NextHead::Extend(extension));
        } else if continues_ours && Some(longer) == theirs {
            self.remotes.conclude(about, Standing::Confirmed);
            if may_take && let Some(remote) = self.remotes.get_mut(about) {
                remote.next_head = Some(Box::new(NextHead::Extend(extension)));
            }
        } else if let Some(remote) = self.remotes.get_mut(about) {
            // One of us has moved since we asked. The peer did its part, and may be asked again.
            remote.asked = Asked::default();
            remote.retry();
        }
    }

    /// Accepts a head that was proven earlier, if we have become ready for it.
    pub(super) fn accept_waiting_head(&mut self) {
        let is_due = |next_head: &&NextHead| {
            let extension = next_head.extension();
            extension.base() == self.history.checkpoint() && self.is_ready_for(extension.head().length())
        };
        let due = self.remotes.values().filter_map(|remote| remote.next_head.as_deref()).find(is_due);
        if !self.history.is_frozen()
            && let Some(next_head) = due.cloned()
        {
            self.history.accept_head(self.cx, self.remotes, next_head);
        }
    }

    /// Whether to take a head of this length now.
    ///
    /// A node that wants entries waits until a peer has some of the new ones. An accepted head cannot be given back,
    /// and might never be linked to the head of a mirror with fewer entries. An author does not wait, since the head
    /// alone lets it unlock the feed by force without forking. Nobody takes a head while the queue of writes is full.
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
