//! Telling the peers that share a feed where we stand, by `Have` messages.

use tine_feed::{Batch, Cosignature, FeedId, Quorum, Signature};
use tine_proto::{
    Announcement, ForkSummary, Growth, Have, HeldBranch, Interest, MAX_BRANCHES, MAX_HELD_RANGES, Message,
};
use tine_store::{Membership, Mode, Record};

use super::{history::History, recovery::withholds_head, remote::Remote, remotes::Remotes, supply};
use crate::{SessionId, Standing, context::Context, limits::PUSH_SIZE, session::Outgoing};

#[derive(Clone)]
pub(super) struct Announcer {
    /// The context's revision when our `Have` last changed.
    revision: u64,
}

impl Announcer {
    pub(super) fn new(cx: &Context) -> Self {
        Self { revision: cx.revision }
    }

    /// Whether the offer that `session` was sent as it opened may be out of date.
    pub(super) fn has_changed_since_opening(&self, cx: &Context, session: SessionId) -> bool {
        cx.sessions.get(&session).is_some_and(|session| self.revision > session.revision)
    }

    /// Queues a `Have` for each peer that a commit concerns: all peers for most changes, but only those that lack
    /// entries if just a run in the middle of what we hold has changed. Mere growth is withheld from the peers that
    /// have muted us.
    pub(super) fn announce_change(
        &mut self,
        cx: &mut Context,
        remotes: &mut Remotes,
        old: &Record,
        new: &Record,
    ) {
        if old.recovery().is_some() {
            release_head(cx, remotes, old, new);
        }
        if old.hosts_serial() != new.hosts_serial() {
            remotes.sessions().into_iter().for_each(|session| send_host_list(cx, new, session));
        }
        // These are the things that a `Have` tells, and the grants that we lack. Of the held entries, only the first
        // and the last run concern all peers, since those two are what a peer counts as confirmed.
        let has_grown = old.log.head != new.log.head;
        let is_more_than_growth = old.mode != new.mode
            || old.log.cleared != new.log.cleared
            || old.fork() != new.fork()
            || old.quorum() != new.quorum()
            || old.hosts_serial() != new.hosts_serial()
            || old.cosignatures() != new.cosignatures()
            || held_branches(old) != held_branches(new);
        let concerns_all = has_grown
            || is_more_than_growth
            || old.lacking_grants().ne(new.lacking_grants())
            || old.held_until(0) != new.held_until(0)
            || old.log.held.last() != new.log.held.last();
        if !concerns_all && old.log.held == new.log.held {
            return;
        }
        cx.revision += 1;
        self.revision = cx.revision;
        // A peer that has every entry does not care which ones we have fetched.
        for session in remotes.sessions_where(|remote| concerns_all || remote.gapless() < new.length()) {
            let is_muted = remotes.get(session).is_some_and(|it| supply::may_withhold(cx, new, session, it));
            match cx.sessions.get_mut(&session).map(|session| &mut session.withheld) {
                // A new head's entries may come in later commits.
                Some(withheld)
                    if is_muted && !is_more_than_growth && (has_grown || withheld.contains(&new.id)) =>
                {
                    withheld.insert(new.id);
                }
                _ => queue_have(cx, new.id, remotes, session),
            }
        }
    }
}

/// Sends a `Have`, and any postponed replies, to the peers from which a recovery has just stopped withholding our
/// head.
fn release_head(cx: &mut Context, remotes: &mut Remotes, old: &Record, new: &Record) {
    for session in remotes.sessions() {
        if cx.peer(session).is_some_and(|peer| withholds_head(old, peer) && !withholds_head(new, peer)) {
            queue_have(cx, new.id, remotes, session);
        }
    }
    for session in cx.sessions.values_mut().filter(|session| !withholds_head(new, session.peer)) {
        session.serve_postponed(new.id);
    }
}

pub(super) fn send_host_list(cx: &mut Context, record: &Record, session: SessionId) {
    if let Some(list) = record.host_list() {
        cx.send(session, Message::Hosts(Box::new(list.clone())));
    }
}

/// Queues a `Have`, unless one is queued. [`next_have`] makes the message once the session has room for it.
pub(super) fn queue_have(cx: &mut Context, feed: FeedId, remotes: &mut Remotes, session: SessionId) {
    if let Some(remote) = remotes.get_mut(session)
        && !remote.told.is_have_queued
    {
        remote.told.is_have_queued = true;
        cx.enqueue(session, Outgoing::Have(feed));
    }
}

/// Queues our tally of the feed's files, unless one is queued. It is counted once the session has room for it.
pub(super) fn queue_file_tally(cx: &mut Context, feed: FeedId, remotes: &mut Remotes, session: SessionId) {
    if let Some(remote) = remotes.get_mut(session)
        && !remote.told.is_file_tally_queued
    {
        remote.told.is_file_tally_queued = true;
        cx.enqueue(session, Outgoing::FileTally(feed));
    }
}

/// Queues a `Have` for each peer with a shorter head. New labels may let us certify our head to such a peer.
pub(super) fn queue_have_for_those_behind(cx: &mut Context, record: &Record, remotes: &mut Remotes) {
    for session in remotes.sessions_where(|remote| remote.length() < record.length()) {
        queue_have(cx, record.id, remotes, session);
    }
}

/// Sends our longest unlinked head, if it is longer than both the peer's head and ours. The peer may be the author,
/// restored from a backup, which would otherwise take our head for the end of its feed.
pub(super) fn tell_longest_unlinked(
    cx: &mut Context,
    history: &History,
    remotes: &Remotes,
    session: SessionId,
) {
    let known = remotes.get(session).map_or(0, Remote::length).max(history.length());
    if let Some(head) = history.unlinked().longest().filter(|head| head.length() > known) {
        cx.send(session, Message::Tell(Announcement::Head(history.id(), head.signed())));
    }
}

/// Whether we hold a fork proof that the peer lacks and has not been sent.
pub(super) fn owes_proof(record: &Record, remotes: &Remotes, session: SessionId) -> bool {
    let (Some(fork), Some(remote)) = (record.fork(), remotes.get(session)) else { return false };
    let rank = fork.proof.rank();
    remote.told.fork != Some(rank) && remote.fork.is_none_or(|theirs| rank.beats(&theirs.rank))
}

/// What to say now to a peer for which a `Have` was queued. If the peer is owed a fork proof, that is returned, and
/// the `Have` goes to the front of the queue.
pub(super) fn next_have(
    cx: &mut Context,
    record: &Record,
    remotes: &mut Remotes,
    session: SessionId,
) -> Option<Message> {
    let owes_proof = owes_proof(record, remotes, session);
    let remote = remotes.get_mut(session)?;
    let may_take_head = cx.peer(session).is_some_and(|peer| !withholds_head(record, peer));
    let growth = if may_take_head { growth_for(cx, record, remote) } else { None };
    let have = Message::Have(Box::new(Have { growth, ..have_of(record) }));
    cx.sessions.get_mut(&session)?.withheld.remove(&record.id);
    remote.told.is_have_queued = false;
    remote.told.length = record.length();
    match record.fork() {
        // The proof goes first, so that nobody takes this feed for sound in between.
        Some(fork) if owes_proof => {
            remote.told.fork = Some(fork.proof.rank());
            cx.sessions.get_mut(&session)?.enqueue_front(have);
            Some(Message::Tell(Announcement::Fork(Box::new(fork.proof.claim().clone()))))
        }
        _ => Some(have),
    }
}

/// The `Have` that describes `record`, without anything that depends on the peer.
pub(crate) fn have_of(record: &Record) -> Have {
    Have {
        feed: record.id,
        head: record.log.head.map(|head| head.signed()),
        held: record.log.held.abridged(MAX_HELD_RANGES),
        branches: held_branches(record),
        ask: false,
        hosts_serial: record.hosts_serial(),
        identity_mark: mark(record),
        wants_entries: !matches!(record.mode, Mode::Witness | Mode::Sparse { tail: 0 }),
        growth: None,
        cosignatures: record.cosignatures().iter().map(Cosignature::signed).collect(),
        witnesses: record.quorum().into_iter().flat_map(Quorum::witnesses).copied().collect(),
        fork: record.fork().map(|fork| ForkSummary { rank: fork.proof.rank(), entries: fork.entries }),
    }
}

/// What to send along with our head so that a peer that is behind can take it without asking: the certificate from the
/// longest head that the peer has or was told of, and the new entries if it wants them and they fit in [`PUSH_SIZE`].
/// `None` if the peer is not behind, is on another branch, or we lack the labels.
fn growth_for(cx: &Context, record: &Record, remote: &Remote) -> Option<Growth> {
    let head = record.log.head?;
    let from = remote.length().max(remote.told.length);
    if from >= head.length() || remote.is(Standing::OtherBranch) {
        return None;
    }
    let stored = cx.store.feed(record.id)?;
    let certificate = stored.certify(from, head.checkpoint())?;
    let count = head.length() - from;
    let mean_size = record.log.bytes / record.held_count().max(1);
    // Guess from the mean size first, to avoid reading entries that will not fit.
    let might_fit = count == 1 || count.saturating_mul(mean_size + 1) <= PUSH_SIZE as u64;
    let is_wanted = remote.wants_entries && (remote.interests.theirs == Interest::Entries || record.is_own());
    let entries =
        if is_wanted && might_fit { stored.entries(from..head.length(), PUSH_SIZE).ok() } else { None };
    let fits = |batch: &Batch| batch.len() as u64 == count && batch.packed().len() <= PUSH_SIZE;
    Some(Growth { from, certificate, entries: entries.filter(fits).unwrap_or_default() })
}

fn mark(record: &Record) -> Option<Signature> {
    record.identity()?.mark
}

/// For each second record of the feed, the digest of its pinned head and the entries that it holds.
fn held_branches(record: &Record) -> Vec<HeldBranch> {
    let describe = |member: &Membership| {
        Some(HeldBranch { digest: member.row.pin()?.head()?.digest(), held: member.branch.clone()? })
    };
    record.branches().filter_map(describe).take(MAX_BRANCHES).collect()
}
