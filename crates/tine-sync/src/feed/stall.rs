//! Noticing that a feed's own record cannot be brought to a pin.
//!
//! The store sees that by itself when the labels contradict the pin, or a fork has stopped the feed. Here, the
//! entries are on offer and still do not come: a quorum holds the feed back, say, or its heads cannot be linked.

use std::time::Duration;

use tine_feed::FeedId;
use tine_store::{Claim, IdentityOp, Mode};

use super::{fetch::Fetcher, history::History, remotes::Remotes};
use crate::{Time, context::Context};

/// How long the feed's own record may stall before a second record is opened, which costs space.
const PATIENCE: Duration = Duration::from_secs(5);

/// Times a stall. The state is boxed and optional, since stalls are rare.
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

    /// Has the store create a second record for a pinned branch, once the same entry below the pin has been on offer
    /// for [`PATIENCE`] and is still not coming. That record has the pin as its head, so it can fetch what the feed's
    /// own record cannot.
    pub(super) fn advance(
        &mut self,
        cx: &mut Context,
        history: &History,
        remotes: &Remotes,
        fetcher: &Fetcher,
    ) {
        let record = history.record();
        // The identity of a claim, and the first entry below its pin that we lack and a peer offers. Only a claim
        // that wants entries, and has no second record yet, can stall.
        let offered_but_missing = |claim: &Claim| {
            let member = claim.membership().filter(|member| member.branch.is_none())?;
            if !claim.is_followed() || claim.settings.mode == Mode::Witness {
                return None;
            }
            let head = member.row.pin()?.head()?;
            let offers = remotes.values().map(|remote| remote.offer_of_branch(head.digest()));
            let index = offers.filter_map(|offered| fetcher.first_lacking(record, member, &offered)).min()?;
            Some((claim.identity, index))
        };
        let (identity, index) = match record.claims().iter().find_map(offered_but_missing) {
            // A feed that a quota has paused is not stalled.
            Some(found) if fetcher.paused_by(cx, history).is_none() => found,
            _ => {
                self.0 = None;
                return;
            }
        };
        // The wait starts again whenever another entry is the one that is missing.
        let is_due = match &self.0 {
            Some(stall) if (stall.identity, stall.index) != (identity, index) => false,
            Some(stall) if cx.now < stall.until => return,
            Some(_) => true,
            None => false,
        };
        // An entry that is on its way, or only waits for a lane or the disk, is not stalled.
        let waits_for_room = cx.sessions.values().any(|session| session.is_waited_for_by(record.id));
        if is_due && !fetcher.is_getting(index) && !waits_for_room && cx.writes.has_room() {
            cx.writes.push(record.id, IdentityOp::OpenBranch(identity));
        }
        self.0 = Some(Box::new(Stall { identity, index, until: cx.now + PATIENCE }));
    }
}
