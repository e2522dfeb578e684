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
    /// Sets how many redials may go through a relay. A relay that runs tine's first release grants far fewer than
    /// later ones, and every relay is taken for such a one until this is called. An account that changes to the
    /// larger allowance starts with all of that unused.
    pub(crate) fn note_relay(&mut self, relay: PeerId, is_first_release: bool) {
        let account = self.account(relay);
        if !is_first_release && account.allowance != REDIALS {
            *account = Account { allowance: REDIALS, full_at: Instant::now() };
        } else if is_first_release {
            account.allowance = FIRST_RELEASE_REDIALS;
        }
    }

    /// Says whether one more redial may go through `relay` now, and counts it if so. This is a token bucket that
    /// holds `burst` redials and regains one in each `interval`. It is kept as the time at which it will be full
    /// again.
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
