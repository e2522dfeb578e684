//! Which peers we will not talk to, or will not seek out.

use std::{
    collections::{BTreeSet, HashMap},
    time::Duration,
};

use tine_feed::PeerId;
use tokio::time::Instant;

const BAN: Duration = Duration::from_secs(60);
/// How long a released peer stays connected. A feed that is purged in order to be fetched anew is followed
/// again within this time, and then still has the peer.
const RELEASE_DELAY: Duration = Duration::from_secs(3);
const MAX_BANS: usize = 4096;

pub(crate) struct Admission {
    me: PeerId,
    allowed: Option<BTreeSet<PeerId>>,
    pub(crate) blocked: BTreeSet<PeerId>,
    /// Peers that the user has disconnected, which discovery must not bring back.
    pub(crate) disconnected_by_user: BTreeSet<PeerId>,
    /// Peers that have just misbehaved.
    banned_until: HashMap<PeerId, Instant>,
    /// Peers that were kept only for a feed that is now purged.
    released_at: HashMap<PeerId, Instant>,
    pub(crate) is_offline: bool,
}

impl Admission {
    pub(crate) fn new(me: PeerId, allowed: Option<BTreeSet<PeerId>>) -> Self {
        Self {
            me,
            allowed,
            blocked: BTreeSet::new(),
            disconnected_by_user: BTreeSet::new(),
            banned_until: HashMap::new(),
            released_at: HashMap::new(),
            is_offline: false,
        }
    }

    pub(crate) fn is_me(&self, peer: PeerId) -> bool {
        peer == self.me
    }

    /// Whether we may dial a peer that we have discovered, and that the user has not named.
    pub(crate) fn may_seek(&self, peer: PeerId) -> bool {
        !self.is_me(peer)
            && self.allowed.as_ref().is_none_or(|allowed| allowed.contains(&peer))
            && !self.blocked.contains(&peer)
            && !self.disconnected_by_user.contains(&peer)
            && !self.is_banned(peer)
    }

    pub(crate) fn release(&mut self, peer: PeerId) {
        self.released_at.insert(peer, Instant::now());
    }

    /// Removes and returns the peers that were released at least `RELEASE_DELAY` ago.
    pub(crate) fn take_released(&mut self) -> Vec<PeerId> {
        self.released_at.extract_if(|_, at| at.elapsed() >= RELEASE_DELAY).map(|(peer, _)| peer).collect()
    }

    pub(crate) fn is_banned(&self, peer: PeerId) -> bool {
        self.banned_until.get(&peer).is_some_and(|&until| until > Instant::now())
    }

    pub(crate) fn ban(&mut self, peer: PeerId) {
        self.banned_until.retain(|_, until| *until > Instant::now());
        if self.banned_until.len() < MAX_BANS {
            self.banned_until.insert(peer, Instant::now() + BAN);
        }
    }
}
