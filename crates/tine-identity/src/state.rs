//! The state of an identity, as a function of what is held. No order of arrival and no clock changes it.

use bytes::Bytes;
use tine_feed::{FeedId, Signature};

use crate::{Roster, Row, mark_in, named_roster};

/// The state of an identity. In every state but `Ok`, a follower keeps the entries that it has shown, and counts
/// no new ones as the identity's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// The last roster entry is held, and the roster has not forked.
    Ok,
    /// The last entry of the root is not held.
    AwaitingRoot,
    /// The last entry of the roster is not held.
    AwaitingRoster,
    /// The last entry of the root names no roster.
    InvalidRoot,
    /// The last entry of the roster breaks a rule.
    InvalidRoster,
    /// The roster has forked. Only a recovery ends this.
    Contested,
    /// The root has forked, so the words are stolen.
    Dead,
}

/// What is known of a root or a roster. Facts are only added, never taken back.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Facts {
    longest: u64,
    newest: Option<(u64, Bytes)>,
    has_forked: bool,
}

impl Facts {
    /// Records that the author has signed a head of this length.
    pub fn learn_head(&mut self, length: u64) {
        self.longest = self.longest.max(length);
    }

    /// Records that the feed has this entry.
    pub fn learn_entry(&mut self, index: u64, entry: Bytes) {
        self.learn_head(index.saturating_add(1));
        if self.newest.as_ref().is_none_or(|(newest, _)| *newest < index) {
            self.newest = Some((index, entry));
        }
    }

    /// Records that the feed is proven to have forked.
    pub fn learn_fork(&mut self) {
        self.has_forked = true;
    }

    /// The feed's last entry, if it is held. An earlier one never stands in, since the last may revoke a device.
    fn last_entry(&self) -> Option<(u64, &Bytes)> {
        let (index, entry) = self.newest.as_ref()?;
        (index.saturating_add(1) == self.longest).then_some((*index, entry))
    }
}

/// What [`resolve`] concludes from the facts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Resolution {
    /// The state.
    pub state: State,
    /// The roster feed that counts, if that is known.
    pub roster_feed: Option<FeedId>,
    /// The root's [mark](crate::is_mark_of), if that roster is known.
    pub mark: Option<Signature>,
    /// The rows, if the state is [`State::Ok`].
    pub roster: Option<Roster>,
}

/// The state of `identity`, with its roster if that counts. `roster_facts` is asked about the roster that the root
/// names. The signatures of a row that `is_known` are not checked again.
pub fn resolve(
    identity: FeedId,
    root: &Facts,
    roster_facts: impl FnOnce(FeedId) -> Facts,
    is_known: impl FnMut(&Row) -> bool,
) -> Resolution {
    let roster_feed = current_roster_feed(identity, root);
    let roster = roster_feed.and_then(|feed| current_roster(identity, feed, &roster_facts(feed), is_known));
    let state = match &roster {
        Ok(_) => State::Ok,
        Err(state) => *state,
    };
    let mark = match (roster_feed, root.last_entry()) {
        (Ok(_), Some((_, entry))) => mark_in(entry),
        _ => None,
    };
    Resolution { state, roster_feed: roster_feed.ok(), mark, roster: roster.ok() }
}

/// The feed that the root's last entry names.
fn current_roster_feed(identity: FeedId, root: &Facts) -> Result<FeedId, State> {
    if root.has_forked {
        return Err(State::Dead);
    }
    let (index, entry) = root.last_entry().ok_or(State::AwaitingRoot)?;
    named_roster(identity, index, entry).ok_or(State::InvalidRoot)
}

/// The roster in the last entry of `roster_feed`, or the state that says why there is none.
fn current_roster(
    identity: FeedId,
    roster_feed: FeedId,
    facts: &Facts,
    is_known: impl FnMut(&Row) -> bool,
) -> Result<Roster, State> {
    // Not even the agreed prefix of a forked roster counts: a thief would fork early to undo a revocation.
    if facts.has_forked {
        return Err(State::Contested);
    }
    let (_, entry) = facts.last_entry().ok_or(State::AwaitingRoster)?;
    match Roster::verify(identity, entry, is_known) {
        // A roster must not list its own feed as a member.
        Ok(roster) if roster.row(roster_feed).is_none() => Ok(roster),
        _ => Err(State::InvalidRoster),
    }
}
