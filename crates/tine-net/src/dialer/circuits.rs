//! Keeping redials within what each relay allows. It counts a dial to a peer that is away like any other, and
//! once our allowance is used up it refuses those to peers that are there too.

use std::collections::HashMap;

use tine_feed::PeerId;
use tokio::time::Instant;

use crate::tuning::{Allowance, REDIALS, SPARING_REDIALS};

const MAX_RELAYS: usize = 256;

struct Account {
    allowance: Allowance,
    /// When all of the allowance will be there again.
    full_at: Instant,
}

#[derive(Default)]
pub(crate) struct Circuits(HashMap<PeerId, Account>);

impl Circuits {
    /// Until a relay has said which release it is, it is taken for the first.
    pub(crate) fn note_relay(&mut self, relay: PeerId, is_first_release: bool) {
        let account = self.account(relay);
        if !is_first_release && account.allowance != REDIALS {
            *account = Account { allowance: REDIALS, full_at: Instant::now() };
        } else if is_first_release {
            account.allowance = SPARING_REDIALS;
        }
    }

    /// Says whether one more redial may go through `relay` now, and counts it if so.
    pub(super) fn take_redial(&mut self, relay: PeerId) -> bool {
        let (now, Account { allowance, full_at }) = (Instant::now(), self.account(relay));
        let full_after_this = now.max(*full_at) + allowance.interval;
        let is_allowed = full_after_this <= now + allowance.interval * allowance.burst;
        if is_allowed {
            *full_at = full_after_this;
        }
        is_allowed
    }

    fn account(&mut self, relay: PeerId) -> &mut Account {
        if self.0.len() >= MAX_RELAYS {
            self.0.retain(|&other, account| other == relay || account.full_at > Instant::now());
        }
        self.0.entry(relay).or_insert(Account { allowance: SPARING_REDIALS, full_at: Instant::now() })
    }
}
