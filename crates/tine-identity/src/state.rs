//! The state of an identity, as a function of what is held. No order of arrival and no clock changes it.

use bytes::Bytes;
use tine_feed::{FeedId, Signature};

use crate::{Roster, Row, mark_in, named_roster};

/// How an identity stands. In all but `Ok`, a follower keeps what it has shown and attributes nothing new.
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

/// What is known of a root or a roster. Learning never takes anything back.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Facts {
    longest: u64,
    newest: Option<(u64, Bytes)>,
    has_forked: bool,
}

impl Facts {
    /// The author has signed a head of this length.
    pub fn learn_head(&mut self, length: u64) {
        self.longest = self.longest.max(length);
    }

    /// The feed has this entry.
    pub fn learn_entry(&mut self, index: u64, entry: Bytes) {
        self.learn_head(index.saturating_add(1));
        if self.newest.as_ref().is_none_or(|(newest, _)| *newest < index) {
            self.newest = Some((index, entry));
        }
    }

    /// The feed is proven to have forked.
    pub fn learn_fork(&mut self) {
        self.has_forked = true;
    }

    /// An earlier entry never stands in for the last, which may revoke a device.
    fn last_entry(&self) -> Option<(u64, &Bytes)> {
        let (index, entry) = self.newest.as_ref()?;
        (index.saturating_add(1) == self.longest).then_some((*index, entry))
    }
}

/// What the facts come to.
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

/// The state of `identity`. `roster_facts` is asked about the roster that the root names, and `is_known` is
/// as in [`Roster::verify`].
pub fn resolve(
    identity: FeedId,
    root: &Facts,
    roster_facts: impl FnOnce(FeedId) -> Facts,
    is_known: impl FnMut(&Row) -> bool,
) -> Resolution {
    let named = match root.last_entry() {
        _ if root.has_forked => Err(State::Dead),
        None => Err(State::AwaitingRoot),
        Some((index, entry)) => named_roster(identity, index, entry).ok_or(State::InvalidRoot),
    };
    let roster = named.and_then(|feed| {
        let facts = roster_facts(feed);
        match facts.last_entry() {
            // The agreed prefix does not count either: a thief would fork early to undo a revocation.
            _ if facts.has_forked => Err(State::Contested),
            None => Err(State::AwaitingRoster),
            Some((_, entry)) => Roster::verify(identity, entry, is_known)
                .ok()
                .filter(|roster| roster.row(feed).is_none())
                .ok_or(State::InvalidRoster),
        }
    });
    Resolution {
        state: roster.as_ref().map_or_else(|&state| state, |_| State::Ok),
        roster_feed: named.ok(),
        mark: named.ok().and(root.last_entry()).and_then(|(_, entry)| mark_in(entry)),
        roster: roster.ok(),
    }
}
