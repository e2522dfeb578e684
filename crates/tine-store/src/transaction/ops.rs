//! Which code carries out each operation.

use tine_feed::FeedId;

use super::Transaction;
use crate::{
    AuthorOp, Copies, FeedOp, FileOp, FollowSettings, Holder, IdentityOp, LogOp, Op, OwnFeedSettings, Record,
    RecordKind, Refusal, SignedFeed,
    edit::{Failure, require},
    times::as_stored,
};

impl Transaction<'_> {
    /// Carries out one operation on the record `id`.
    pub(super) fn apply_op(&mut self, id: FeedId, op: Op) -> Result<(), Failure> {
        // Appends in a row share one signature. Any other operation needs the head to be current.
        if !matches!(op, Op::Author(AuthorOp::Append { .. })) {
            self.sign(id);
        }
        let longest_seen = |record: &Record| record.recovery().map(|recovery| recovery.longest_seen);
        let seen_before = self.load(id).and_then(|record| longest_seen(record));
        match op {
            Op::Log(op) => self.apply_to_log(id, op),
            Op::Feed(op) => self.apply_to_feed(id, op),
            Op::Author(op) => self.apply_as_author(id, op),
            Op::File(op) => self.apply_to_files(id, op),
            Op::Identity(IdentityOp::Identify) => Ok(self.existing(id)?.identify(true)?),
            Op::Identity(IdentityOp::OpenBranch(identity)) => self.open_branch(id, identity),
        }?;
        // The operation has started a recovery, or shown it a longer head. Raise the tally, so that a restore which
        // forgets this is noticed.
        if self.peek(id, longest_seen) > seen_before {
            self.raise_tally(id)?;
        }
        Ok(())
    }

    fn apply_to_log(&mut self, id: FeedId, op: LogOp) -> Result<(), Failure> {
        match op {
            LogOp::Extend(extension) => {
                let mut edit = self.existing(id)?;
                // A feed with a quorum takes a head only with its cosignatures, through `FeedOp::Endorse`.
                require(edit.record.quorum().is_none(), Refusal::NoQuorum)?;
                edit.extend(&extension)
            }
            LogOp::Fill(entries) => self.fill(id, &entries),
            LogOp::Displace { entries, old } => self.displace(id, &entries, old),
            LogOp::Evict(range) => self.evict(id, range),
            LogOp::Clear(range) => self.clear(id, range),
            LogOp::Expire { entries, before } => self.expire(id, entries, before),
            LogOp::Discard(range) => Ok(self.existing(id)?.discard(range)?),
            LogOp::Labels(outline) => self.existing(id)?.add_labels(&outline),
            LogOp::Oversized(sizes) => {
                self.existing(id)?.record.log.oversized = sizes;
                Ok(())
            }
        }
    }

    fn apply_to_feed(&mut self, id: FeedId, op: FeedOp) -> Result<(), Failure> {
        match op {
            FeedOp::Follow(update) => {
                self.ensure_feed(id, update.name.as_deref())?;
                self.existing(id)?.follow(update)?;
                if self.peek(id, |record| record.identity().is_some()) {
                    self.unsettled.insert(id);
                }
            }
            FeedOp::Unfollow { purge } => self.unfollow(id, purge)?,
            FeedOp::Host(share) => self.host(id, share)?,
            FeedOp::Unhost(client) => self.unhost(id, client)?,
            FeedOp::HostList(list) => {
                let record = self.existing(id)?.record;
                if list.feed == id && list.serial > record.hosts_serial() {
                    record.feed_mut()?.host_list = Some(list.into());
                }
            }
            FeedOp::Rename(name) => {
                self.reserve_name(id, name.as_deref())?;
                self.existing(id)?.record.feed_mut()?.name = name;
            }
            FeedOp::LinkPeers(peers) => self.existing(id)?.add_link_peers(peers)?,
            FeedOp::Endorse(endorsement) => self.existing(id)?.endorse(&endorsement)?,
            FeedOp::Cosignature { cosignature, is_own, evict } => {
                self.existing(id)?.keep_cosignature(*cosignature, is_own, evict)?;
                if is_own {
                    self.raise_tally(id)?;
                }
            }
            FeedOp::KeepUnlinked(head) => self.existing(id)?.keep_unlinked(*head)?,
            FeedOp::DropUnlinked(head) => {
                self.existing(id)?.record.feed_mut()?.unlinked.retain(|it| it.head.checkpoint() != head);
            }
            FeedOp::Fork { proof, source, found_at } => {
                self.existing(id)?.take_fork(proof, source, as_stored(found_at))?;
            }
            FeedOp::ForkEntry(entry) => self.existing(id)?.take_fork_entry(&entry),
        }
        Ok(())
    }

    fn apply_as_author(&mut self, id: FeedId, op: AuthorOp) -> Result<(), Failure> {
        match op {
            AuthorOp::Own(owning) => self.make_own(id, owning)?,
            AuthorOp::Delete => self.delete(id)?,
            AuthorOp::ShareKey => self.existing(id)?.record.authorship_mut()?.copies = Copies::KeyShared,
            AuthorOp::Append { key, batch, terms } => self.append(id, key, batch, terms)?,
            AuthorOp::Recover(recovery) => self.existing(id)?.recover(recovery)?,
            AuthorOp::Unlock { force } => self.existing(id)?.unlock(force)?,
            // The engine may send these two just after the feed was deleted, which is no error.
            AuthorOp::Recovering(step) => {
                if let Ok(own) = self.existing(id)?.record.authorship_mut()
                    && let Some(recovery) = &mut own.recovery
                {
                    recovery.apply(step);
                }
            }
            AuthorOp::Holders(holders) => {
                if let Ok(own) = self.existing(id)?.record.authorship_mut() {
                    let stored = |holder: Holder| Holder { heard_at: as_stored(holder.heard_at), ..holder };
                    own.holders = holders.into_iter().map(stored).collect();
                }
            }
        }
        Ok(())
    }

    fn apply_to_files(&mut self, id: FeedId, op: FileOp) -> Result<(), Failure> {
        match op {
            FileOp::AddChunks { feed, chunks } => self.add_chunks(id, feed, &chunks),
            FileOp::OpenFiles(entries) => self.open_files(id, entries),
            FileOp::SearchForFiles => self.search_for_files(id),
            FileOp::ClearFile => self.clear_file(id),
        }
    }

    /// Makes this node the feed's author. The feed is then followed with no quorum, and keeps its other
    /// settings but the mode. The root of an identity is refused.
    fn make_own(&mut self, id: FeedId, owning: OwnFeedSettings) -> Result<(), Failure> {
        let OwnFeedSettings { name, read_key, group, recovery } = owning;
        self.ensure_feed(id, name.as_deref())?;
        let mut edit = self.existing(id)?;
        let first_held = edit.record.log.held.first().map(|run| run.start);
        let feed = edit.record.feed_mut()?;
        require(feed.identity.is_none(), Refusal::PartOf(id))?;
        if feed.authorship.is_none() {
            // The files of the entries that were fetched as a follower now count as this node's own.
            feed.contents.unsearched = first_held;
        }
        feed.authorship.get_or_insert_default().group = group;
        feed.contents.read_key = read_key.or(feed.contents.read_key.take());
        feed.name = name.or(feed.name.take());
        let FollowSettings { quota, keep, all_files, .. } = edit.record.user_settings().unwrap_or_default();
        let settings = FollowSettings { followed: true, quota, keep, all_files, ..FollowSettings::default() };
        edit.set_user_settings(Some(settings))?;
        if let Some(recovery) = recovery {
            edit.recover(recovery)?;
        }
        Ok(())
    }

    /// Reserves `name` for the feed, and gives the feed a record if it has none.
    fn ensure_feed(&mut self, id: FeedId, name: Option<&str>) -> Result<(), Failure> {
        self.reserve_name(id, name)?;
        if self.load(id).is_none() {
            self.create(id, RecordKind::Feed(SignedFeed::default()))?.followed = true;
        }
        Ok(())
    }

    /// Takes `name` for the feed, unless another feed still has it, or has taken it in this transaction.
    fn reserve_name(&mut self, id: FeedId, name: Option<&str>) -> Result<(), Refusal> {
        let Some(name) = name else { return Ok(()) };
        let still_has_it = |&owner: &FeedId| self.peek(owner, |record| record.name() == Some(name));
        let owner =
            self.new_names.get(name).copied().or_else(|| self.committed.named(name).filter(still_has_it));
        if let Some(other) = owner.filter(|&owner| owner != id) {
            return Err(Refusal::NameTaken(name.into(), other));
        }
        self.new_names.insert(name.into(), id);
        Ok(())
    }
}
