//! The invites that a node has given out, as a manager or as a host. Only the hashes of their secrets are kept.

use std::{num::NonZeroU32, time::Duration};

use prost::Message;
use tine_feed::FeedId;
use tine_proto::{InviteSecret, JoinAnswer, Limits, Proto, pb};

/// How many invites a node remembers. Those that can no longer be used are forgotten first.
pub const MAX_INVITES: usize = 256;

/// What an invite allows.
#[derive(Clone, Copy, Debug)]
pub struct InviteTerms {
    /// For how long it can be used.
    pub lifetime: Duration,
    /// How often it can be used.
    pub uses: NonZeroU32,
    /// For a host's invite, the limits of each client that it makes.
    pub limits: Limits,
}

impl From<Duration> for InviteTerms {
    /// For one use within this time.
    fn from(lifetime: Duration) -> Self {
        Self { lifetime, uses: NonZeroU32::MIN, limits: Limits::default() }
    }
}

/// All invites of one node. Times are since the Unix epoch.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Invites(Vec<pb::StoredInvite>);

impl Invites {
    /// Reads what [`encode`](Self::encode) gave. Anything else holds no invites.
    pub fn decode(bytes: &[u8]) -> Self {
        Self(pb::StoredInvites::decode(bytes).unwrap_or_default().invites)
    }

    /// The invites as they are stored.
    pub fn encode(&self) -> Vec<u8> {
        pb::StoredInvites { invites: self.0.clone() }.encode_to_vec()
    }

    /// Adds an invite. If the list is full, the oldest unusable invite makes room, or else the oldest of all. A host
    /// gives its own id as the `identity`.
    pub fn add(&mut self, identity: FeedId, secret: &InviteSecret, now: Duration, terms: InviteTerms) {
        let InviteTerms { lifetime, uses, limits } = terms;
        if self.0.len() >= MAX_INVITES {
            let unusable = self.0.iter().position(|invite| check_open(invite, now).is_err());
            self.0.remove(unusable.unwrap_or(0));
        }
        self.0.push(pb::StoredInvite {
            identity: identity.to_proto(),
            hash: blake3::hash(&secret.0).as_bytes().to_vec().into(),
            issued_unix_millis: millis(now),
            expires_unix_millis: millis(now.saturating_add(lifetime)),
            is_used: false,
            is_withdrawn: false,
            further_uses: uses.get() - 1,
            limits: Some(limits.into()),
        });
    }

    /// Sets the expiry of each expired invite to 0, so that no clock can revive it. Says whether any invite changed.
    pub fn expire(&mut self, now: Duration) -> bool {
        let mut any_expired = false;
        for invite in &mut self.0 {
            if invite.expires_unix_millis > 0 && check_open(invite, now) == Err(JoinAnswer::Expired) {
                invite.expires_unix_millis = 0;
                any_expired = true;
            }
        }
        any_expired
    }

    /// How long it is until the next open invite expires.
    pub fn next_expiry(&self, now: Duration) -> Option<Duration> {
        let open = self.0.iter().filter(|invite| check_open(invite, now).is_ok());
        open.map(|invite| Duration::from_millis(invite.expires_unix_millis).saturating_sub(now)).min()
    }

    /// Withdraws one open invite of `identity`, or all of them, and returns how many were withdrawn.
    pub fn withdraw(&mut self, identity: FeedId, secret: Option<&InviteSecret>, now: Duration) -> usize {
        let mut count = 0;
        for invite in self.matching(identity, secret).filter(|invite| check_open(invite, now).is_ok()) {
            invite.is_withdrawn = true;
            count += 1;
        }
        count
    }

    /// Uses an invite once and gives its limits, or says why it cannot be used.
    pub fn redeem(
        &mut self,
        identity: FeedId,
        secret: &InviteSecret,
        now: Duration,
    ) -> Result<Limits, JoinAnswer> {
        let invite = self.matching(identity, Some(secret)).next().ok_or(JoinAnswer::Unknown)?;
        check_open(invite, now)?;
        invite.is_used = invite.further_uses == 0;
        invite.further_uses = invite.further_uses.saturating_sub(1);
        Ok(invite.limits.into())
    }

    /// The invites of `identity`: all of them, or only those with this `secret`.
    fn matching(
        &mut self,
        identity: FeedId,
        secret: Option<&InviteSecret>,
    ) -> impl Iterator<Item = &mut pb::StoredInvite> {
        let hash = secret.map(|secret| blake3::hash(&secret.0));
        let is_match = move |invite: &&mut pb::StoredInvite| {
            invite.identity == identity.0[..] && hash.is_none_or(|hash| hash == invite.hash[..])
        };
        self.0.iter_mut().filter(is_match)
    }
}

/// Succeeds if the invite can still be used, and otherwise gives the answer for the joiner.
fn check_open(invite: &pb::StoredInvite, now: Duration) -> Result<(), JoinAnswer> {
    let has_run_out = now >= Duration::from_millis(invite.expires_unix_millis);
    // If the clock has been set back, the invite may be of any age.
    let is_from_future = millis(now) < invite.issued_unix_millis;
    if invite.is_used {
        Err(JoinAnswer::Used)
    } else if invite.is_withdrawn {
        Err(JoinAnswer::Withdrawn)
    } else if has_run_out || is_from_future {
        Err(JoinAnswer::Expired)
    } else {
        Ok(())
    }
}

fn millis(time: Duration) -> u64 {
    time.as_millis().try_into().unwrap_or(u64::MAX)
}
