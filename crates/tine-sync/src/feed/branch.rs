//! The second record of a feed: the branch that an identity has pinned, beside the one that the node holds.
//!
//! Its head is fixed, so it only fetches. It asks the peers that share the feed, whichever branch they are on:
//! each request names the subtree that it expects, and a peer without that declines.

use std::{ops::Range, sync::Arc};

use tine_feed::FeedId;
use tine_proto::Reply;
use tine_store::Record;

use super::{Feed, fetch::Fetcher, history::History, remote::Remote, remotes::Remotes};
use crate::{
    DemandId, FeedReport, Offence, SessionId, context::Context, purpose::Purpose, writes::WriteOutcome,
};

pub(crate) struct PinnedBranch {
    history: History,
    remotes: Remotes,
    fetcher: Fetcher,
    /// The feed's own record, as a source of the entries that both branches have.
    own: Remote,
}

impl PinnedBranch {
    pub(crate) fn new(cx: &mut Context, record: Arc<Record>) -> Self {
        let history = History::new(cx, record);
        Self { fetcher: Fetcher::new(&history), history, remotes: Remotes::default(), own: Remote::default() }
    }

    pub(crate) fn record(&self) -> &Record {
        self.history.record()
    }

    /// The feed that this is a branch of.
    pub(crate) fn feed(&self) -> FeedId {
        self.record().author()
    }

    /// Copies the entries that the feed's own record already has, and asks peers only while no copy is under way.
    pub(crate) fn advance(&mut self, cx: &mut Context) {
        if !self.fetcher.copy_shared(cx, &self.history, &mut self.own) {
            self.fetcher.request(cx, &self.history, &mut self.remotes);
        }
    }

    /// Copies from `feed` what `session` last said that it holds, or forgets the session if it no longer shares the
    /// feed. A peer that keeps this branch too counts as having its head.
    pub(crate) fn hear(&mut self, feed: &Feed, session: SessionId) {
        let Some((theirs, head)) = feed.remotes.get(session).zip(self.history.head()) else {
            self.remotes.remove(session);
            return;
        };
        let keeps_this_branch = theirs.branches.iter().any(|branch| branch.digest == head.digest());
        let remote = self.remotes.get_or_add(session, 0);
        remote.head = if keeps_this_branch { Some(head.signed()) } else { theirs.head };
        remote.held = theirs.offer_of_branch(head.digest());
        remote.declined.clear();
    }

    pub(crate) fn receive_reply(
        &mut self,
        cx: &mut Context,
        session: SessionId,
        purpose: Purpose,
        reply: Reply,
    ) -> Result<(), Offence> {
        let Purpose::Entries(asked) = purpose else { return Ok(()) };
        self.fetcher.receive_entries(cx, &self.history, &mut self.remotes, session, asked, reply)
    }

    pub(crate) fn stop_awaiting(&mut self, purpose: &Purpose) {
        if let Purpose::Entries(asked) = purpose {
            self.fetcher.stop_awaiting(asked);
        }
    }

    /// Takes in a commit, after which entries that were declined may be worth asking for again: from the feed's own
    /// record always, and from peers if we now know more of what the two branches share.
    pub(crate) fn stored(&mut self, cx: &mut Context, new: Arc<Record>) {
        let old = self.history.replace_record(cx, &mut self.remotes, new);
        self.fetcher.forget_met_demands(&self.history);
        self.own.declined.clear();
        if old.as_branch() != self.record().as_branch() {
            self.remotes.note_new_anchors();
        }
    }

    pub(crate) fn written(&mut self, cx: &mut Context, outcome: WriteOutcome) {
        if outcome.is_final() {
            self.fetcher.note_written();
        }
        cx.wake_waiters(self.history.id());
    }

    pub(crate) fn demand(&mut self, id: DemandId, range: Option<Range<u64>>) {
        self.fetcher.demand(&self.history, id, range);
    }

    /// The report lists no peers, since they are in the report of the feed.
    pub(crate) fn report(&self, cx: &Context) -> FeedReport {
        FeedReport {
            offered: self.remotes.values().flat_map(Remote::offered).collect(),
            paused: self.fetcher.paused_by(cx, &self.history),
            partial_bytes: cx.partials.bytes_of(self.history.id()),
            ..FeedReport::default()
        }
    }
}
