//! Noticing that a feed's own record cannot be brought to a pin.
//!
//! The store sees that by itself when the labels contradict the pin, or a fork has stopped the feed. Here, the
//! entries are on offer and still do not come: a quorum holds the feed back, say, or its heads cannot be linked.

use std::time::Duration;

use tine_feed::FeedId;
use tine_store::{Claim, IdentityOp, Mode};

use super::{fetch::Fetcher, history::History, remotes::Remotes};
use crate::{Time, context::Context};

/// A second record costs space, so the feed's own gets this long to make progress.
const PATIENCE: Duration = Duration::from_secs(5);

/// Boxed and absent while nothing is lacking, which is nearly always.
#[derive(Default)]
pub(super) struct StallWatch(Option<Box<Stall>>);

struct Stall {
    identity: FeedId,
    index: u64,
    until: Time,
}

impl StallWatch {
    pub(super) fn deadline(&self) -> Option<Time> {
        self.0.as_ref().map(|stall| stall.until)
    }

    pub(super) fn advance(
        &mut self,
        cx: &mut Context,
        history: &History,
        remotes: &Remotes,
        fetcher: &Fetcher,
    ) {
        let record = history.record();
        let lacking = |claim: &Claim| {
            let member = claim.membership().filter(|member| member.branch.is_none())?;
            let head = member
                .row
                .pin()?
                .head()
                .filter(|_| claim.is_followed() && claim.settings.mode != Mode::Witness)?;
            let offers = remotes.values().map(|remote| remote.offer_of_branch(head.digest()));
            let index = offers.filter_map(|offered| fetcher.first_lacking(record, member, &offered)).min()?;
            Some((claim.identity, index))
        };
        let found = record.claims().iter().find_map(lacking);
        let Some((identity, index)) = found.filter(|_| fetcher.paused_by(cx, history).is_none()) else {
            self.0 = None;
            return;
        };
        let is_due = match &self.0 {
            Some(stall) if (stall.identity, stall.index) != (identity, index) => false,
            Some(stall) if cx.now < stall.until => return,
            stall => stall.is_some(),
        };
        let waits_its_turn = cx.sessions.values().any(|session| session.is_waited_for_by(record.id));
        if is_due && !fetcher.is_getting(index) && !waits_its_turn && cx.writes.has_room() {
            cx.writes.push(record.id, IdentityOp::OpenBranch(identity));
        }
        self.0 = Some(Box::new(Stall { identity, index, until: cx.now + PATIENCE }));
    }
}
