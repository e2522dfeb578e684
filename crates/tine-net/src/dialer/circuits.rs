//! Keeping redials within what each relay allows. A relay counts a dial to an absent peer like any other. Once
//! our allowance is used up, the relay also refuses our dials to peers that are online.

use std::collections::HashMap;

use tine_feed::PeerId;
use tokio::time::Instant;

use crate::tuning::{Allowance, FIRST_RELEASE_REDIALS, REDIALS};

const MAX_RELAYS: usize = 256;

struct Account {
    allowance: Allowance,
    /// When all of the allowance will be there again.
    full_at: Instant,
}

#[derive(Default)]
pub(crate) struct Circuits(HashMap<PeerId, Account>);

impl Circuits {
    /// Sets the allowance for a relay by its release of tine. Until this is called, a relay has the small allowance
    /// of the first release. On changing to the larger one, it starts with all of that unused.
    pub(crate) fn note_relay(&mut self, relay: PeerId, is_first_release: bool) {
        let account = self.account(relay);
        if !is_first_release && account.allowance != REDIALS {
            *account = Account { allowance: REDIALS, full_at: Instant::now() };
        } else if is_first_release {
            account.allowance = FIRST_RELEASE_REDIALS;
        }
    }

    /// Says whether one more redial may go through `relay` now, and counts it if so. Each redial puts `full_at` one
    /// interval later, which may be at most `burst` intervals from now.
    pub(super) fn take_redial(&mut self, relay: PeerId) -> bool {
        let now = Instant::now();
        let Account { allowance, full_at } = self.account(relay);
        let full_after_this = now.max(*full_at) + allowance.interval;
        let is_allowed = full_after_this <= now + allowance.interval * allowance.burst;
        if is_allowed {
            *full_at = full_after_this;
        }
        is_allowed
    }

    /// The relay's account, which is opened if need be. Once there are `MAX_RELAYS`, those with nothing used are
    /// dropped.
    fn account(&mut self, relay: PeerId) -> &mut Account {
        if self.0.len() >= MAX_RELAYS {
            self.0.retain(|&other, account| other == relay || account.full_at > Instant::now());
        }
        self.0.entry(relay).or_insert(Account { allowance: FIRST_RELEASE_REDIALS, full_at: Instant::now() })
    }
}
