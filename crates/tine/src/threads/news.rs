//! The events that a commit gives rise to.

use tine_store::{Claim, Copies, Membership, Record, Update};

use crate::{Event, IdentityState, hub::Hub};

impl Hub {
    /// Emits the events for what a commit did to a record. Wakes those who wait for it or for an identity that it
    /// belongs to. A file gives no events, and the progress of a pinned branch is reported as its feed's.
    pub(super) fn report(&self, Update { feed, old, new }: Update) {
        self.wake(feed);
        self.report_hosting(old.as_deref(), new.as_deref());
        let (old, Some(new)) = (old.as_deref(), new) else { return };
        if new.is_file() {
            return;
        }
        if new.unsearched().is_some() {
            self.has_unsearched.notify_one();
        }
        if new.retention() != old.and_then(Record::retention) {
            self.has_new_retention.notify_one();
        }
        match new.as_branch() {
            Some(branch) => {
                self.emit(Event::Progress {
                    feed: branch.feed,
                    length: branch.length,
                    held: new.held_below(u64::MAX),
                });
                self.wake(branch.feed);
            }
            None => self.report_feed(old, &new),
        }
        self.report_identity(old, &new);
        for claim in new.claims() {
            if let Some(old) = old {
                self.report_membership(old, &new, claim);
            }
            self.wake(claim.identity);
        }
    }

    /// Tells the background task of a change to what this node hands its hosts, or to the hosts of others. On a host, it
    /// also notes the new entries for which a client may have to be woken.
    fn report_hosting(&self, old: Option<&Record>, new: Option<&Record>) {
        fn summary(record: &Record) -> Option<impl PartialEq + use<'_>> {
            let is_concerned = record.is_own() || record.identity().is_some() || record.host_list().is_some();
            let roles = (record.is_own(), record.identity(), record.claims());
            is_concerned.then(|| (roles, record.name(), record.hosts_serial()))
        }
        if old.and_then(summary) != new.and_then(summary) {
            self.note_hosting_news();
        }
        let held_end = |record: &Record| record.log.held.last().map_or(0, |run| run.end);
        if let Some(new) = new.filter(|new| new.payers.is_some() && new.member_of().next().is_some())
            && old.map_or(0, held_end) < held_end(new)
        {
            self.hosted_arrivals.add((new.id, old.map_or(0, held_end), held_end(new)));
        }
    }

    /// Emits an event and requests maintenance if an identity's state or roster has changed, or in a group its readers
    /// or the number of own feeds. Does nothing for a record that is no identity's root.
    fn report_identity(&self, old: Option<&Record>, new: &Record) {
        let summary = |record: &Record| {
            let identity = record.identity()?;
            let readers = identity.group.as_ref().map(|group| (group.readers, identity.own.len()));
            Some((IdentityState::of(identity.state), identity.roster, identity.roster_length, readers))
        };
        if let Some((state, ..)) = summary(new).filter(|&now| Some(now) != old.and_then(summary)) {
            if matches!(state, IdentityState::Contested | IdentityState::Dead) {
                tracing::warn!(identity = %new.id, %state, "nothing new counts as this identity's");
            }
            self.emit(Event::Identity { identity: new.id, state });
            self.request_maintenance(new.id);
        }
    }

    /// Emits `Disowned` if fewer of a member's entries count as the identity's than before, and `Progress` if more do
    /// although the same entries are held.
    fn report_membership(&self, old: &Record, new: &Record, claim: &Claim) {
        let (identity, feed) = (claim.identity, new.id);
        let Some(before) = old.membership(identity) else { return };
        let counted_before = before.length(old.length()).min(before.readable());
        // A member that is read from its own record keeps all that is not disowned. One that is read from a second
        // record keeps all below its pin. None of the old entries count if the feed has left the identity, or if its
        // second record has been replaced.
        let still_counted = match claim.membership() {
            None => 0,
            Some(now) if before.branch.is_none() => now.disowned_from().unwrap_or(u64::MAX),
            Some(now) if now.source() == before.source() => now.pinned_length().unwrap_or(0),
            Some(_) => 0,
        };
        if still_counted < counted_before {
            self.emit(Event::Disowned { identity, feed, entries: still_counted..counted_before });
        }
        // More can count without any new entry: labels may prove that held entries lie below the pin (`trusted`), or in
        // a group other members may have answered them (`readable`).
        let counts_more =
            |now: &Membership| now.trusted > before.trusted || now.readable() > before.readable();
        if claim.membership().is_some_and(counts_more) && old.log.held == new.log.held {
            self.emit(Event::Progress { feed, length: new.length(), held: new.held_below(u64::MAX) });
        }
    }

    /// Emits an event for each change to a feed: how it is followed, its head or held entries, its fork, its recovery.
    /// It also requests maintenance of the feed's identities once this node may sign unasked again, which it may not
    /// during a recovery or while another copy of the key may be in use.
    fn report_feed(&self, old: Option<&Record>, new: &Record) {
        let feed = new.id;
        // A feed that was purged and is followed again counts as new.
        let old = old.filter(|old| old.is_same_copy(new) || !new.followed);
        if new.followed
            && old.is_none_or(|old| !old.followed || (old.mode, old.read_key()) != (new.mode, new.read_key()))
        {
            self.emit(Event::Followed { feed });
        }
        if old.map_or(new.log.head.is_some(), |old| {
            (old.log.head, &old.log.held) != (new.log.head, &new.log.held)
        }) {
            self.emit(Event::Progress { feed, length: new.length(), held: new.held_below(u64::MAX) });
        }
        let fork_extent =
            |record: &Record| record.fork().map(|fork| (fork.proof.agreed(), fork.proof.is_located()));
        if let Some((agreed, located)) =
            fork_extent(new).filter(|&now| Some(now) != old.and_then(fork_extent))
        {
            if located {
                tracing::warn!(%feed, agreed_length = agreed.length, located, "the author of this feed has forked it");
            } else {
                tracing::warn!(%feed, located, "the author of this feed has forked it; where is not known yet");
            }
            self.emit(Event::Fork { feed, agreed_length: agreed.length, located });
        }
        match (old.is_some_and(|old| old.recovery().is_some()), new.recovery()) {
            (false, Some(recovery)) => {
                tracing::warn!(%feed, cause = ?recovery.cause, "recovering: appends wait until it has caught up");
                self.emit(Event::Recovering { feed });
            }
            (true, None) => {
                tracing::info!(%feed, length = new.length(), "recovered: appends are taken again");
                self.emit(Event::Recovered { feed });
            }
            _ => {}
        }
        let may_write_unasked =
            |record: &Record| record.recovery().is_none() && record.copies() == Copies::None;
        if may_write_unasked(new) && old.is_some_and(|old| !may_write_unasked(old)) {
            new.claims().iter().for_each(|claim| self.request_maintenance(claim.identity));
        }
    }
}
