//! What a node concludes from the state in which it finds its home.

use tine_feed::PeerId;
use tine_store::{AuthorOp, Change, FileOp, Reader, RecoveryCause, StoreError};

/// Names the id whose cosignatures the store remembers in full. Empty if there is none.
const WITNESS_NOTE: &str = "witness";

/// Holds the invites that the node has given out.
pub const INVITES_NOTE: &str = "invites";

/// What a driver has found out about its home.
#[derive(Clone, Copy, Debug)]
pub struct Start {
    /// The node's id.
    pub node: PeerId,
    /// Whether that id was made just now, and so has signed nothing.
    pub is_new_node: bool,
    /// Whether the store is the one that this home last wrote, and not a copy or a blank one.
    pub is_current: bool,
}

impl Start {
    /// What to commit before anything is signed. If the store may be old, own feeds go into recovery. If it may have
    /// forgotten a cosignature, the node stops cosigning, or it could sign two histories.
    pub fn changes(&self, store: &Reader) -> Result<Vec<Change>, StoreError> {
        let mut changes = Vec::new();
        if !self.is_current {
            for record in store.records(..).filter(|record| record.is_own()) {
                changes.push(Change::new(record.id, AuthorOp::Recover(RecoveryCause::Restored.into())));
            }
            // Drop the invites, which may have been used or withdrawn since the copy was made.
            if store.note(INVITES_NOTE)?.is_some() {
                changes.push(Change::Note(INVITES_NOTE, Vec::new()));
            }
        }
        // Clear the files that an interrupted attach has left behind.
        let drafts = store.drafts().into_iter();
        changes.extend(drafts.map(|draft| Change::new(draft, FileOp::ClearFile)));
        let remembers_all = self.is_current && store.unreadable_feeds()?.is_empty();
        // The witness note names the node that may cosign with this store. A new id has signed nothing, so it may. A
        // store of format 1 has no such note, and gets one here.
        if self.is_new_node || (remembers_all && store.note(WITNESS_NOTE)?.is_none()) {
            changes.push(Change::Note(WITNESS_NOTE, self.node.0.into()));
        } else if !remembers_all {
            changes.push(end_cosigning());
        }
        Ok(changes)
    }
}

/// Whether `store` knows all that `node` has ever cosigned.
pub(crate) fn may_cosign(store: &Reader, node: PeerId) -> bool {
    store.note(WITNESS_NOTE).is_ok_and(|note| note.is_none_or(|note| note == node.0))
}

/// Keeps the node from cosigning until it has a new id.
pub(crate) fn end_cosigning() -> Change {
    Change::Note(WITNESS_NOTE, Vec::new())
}
