//! Turning what is appended to a group's feed into messages, after a grant if the readers have changed.
//!
//! It happens inside the transaction, so no message can slip out under an old key once a removal is stored.
//!
//! A message *names* another member's feed by saying how many of its entries the writer had. Readers use that to put
//! the messages in order.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    sync::Arc,
};

use tine_feed::{AuthorKey, Batch, BatchBuilder, BatchError, FeedId, FileTag, ReadKey};
use tine_identity::{
    DeviceSecret, MAX_ROWS, State,
    group::{Cipher, Entry, Grant, Header, MAX_MESSAGE_SIZE, Message, Place, next_position},
};

use super::Transaction;
use crate::{
    AppendTerms, EntrySummary, Group, Identity, Membership, Record, Refusal, StoreError,
    edit::{Failure, require},
    post_cache::PostCache,
    view::View,
};

/// One append to a group.
pub(super) struct Post<'a> {
    /// Where the next entry goes.
    pub(super) place: Place,
    pub(super) key: &'a AuthorKey,
    /// The keys of this node's earlier feeds in the group.
    pub(super) earlier_keys: &'a [Arc<AuthorKey>],
    pub(super) identity: &'a Identity,
    pub(super) group: &'a Group,
    /// The lengths of the group's root and roster.
    pub(super) revision: [u64; 2],
    /// The tag of the attached file. An append with a file has exactly one message.
    file: Option<FileTag>,
}

impl Transaction<'_> {
    /// Encrypts `texts` as messages to the group `id`, and gives the entries to append. A new grant comes first if this
    /// feed has no usable key, or if the readers have changed since its last grant.
    ///
    /// An append that `grants_to_newcomers` may have no texts. It then makes only a grant, and only if newcomers need
    /// one to read the group's history.
    pub(super) fn seal_for_group(
        &mut self,
        id: FeedId,
        key: &AuthorKey,
        texts: Batch,
        append: &AppendTerms,
        file: Option<FileTag>,
    ) -> Result<Batch, Failure> {
        let (identity, root_length) = self.writable_group(id, key.id())?;
        let group = identity.group.as_ref().ok_or(Refusal::NotMember(id))?;
        if let Some(text) = texts.iter().find(|text| text.len() > MAX_MESSAGE_SIZE) {
            return Err(Refusal::MessageTooLarge(text.len()).into());
        }
        let (log_number, length) =
            self.peek(key.id(), |record| (record.log.number, record.log.outline.length()));
        let place = Place { group: id, feed: key.id(), index: length };
        let post = Post {
            place,
            key,
            earlier_keys: &append.earlier_keys,
            identity: &identity,
            group,
            revision: [root_length, identity.roster_length],
            file,
        };
        let mut cache = match self.post_caches.by_group.remove(&id) {
            Some(cache) if cache.log_number == log_number && cache.length == length => cache,
            _ => self.rebuild_post_cache(&post, log_number),
        };
        // After a restore, the last grant may be based on a newer roster than ours, which may have removed more
        // readers. Nothing is written until that roster has come.
        let last_grant_terms = cache.grant.as_ref().map(Grant::terms);
        require(
            last_grant_terms.is_none_or(|terms| terms.revision <= post.revision),
            Refusal::ReadersUnknown(id),
        )?;

        let mut entries = BatchBuilder::with_capacity(texts.packed().len() + 64 * texts.len());
        let needs_new_key =
            cache.key.is_none() || last_grant_terms.is_none_or(|terms| terms.readers != group.readers);
        let is_grant_due =
            if texts.is_empty() { append.grants_to_newcomers && group.has_history } else { needs_new_key };
        if is_grant_due && let Some(grant) = self.make_grant(&post, &mut cache, texts.is_empty())? {
            entries.push(&grant).map_err(Refusal::Entry)?;
        }
        if !texts.is_empty() {
            self.write_messages(&post, &mut cache, &texts, &mut entries)?.map_err(Refusal::Entry)?;
        }
        cache.length += entries.count() as u64;
        self.post_caches.by_group.insert(id, cache);
        Ok(entries.finish())
    }

    /// The group with the length of its root, if `feed` may write to it and its readers are known.
    fn writable_group(&self, id: FeedId, feed: FeedId) -> Result<(Arc<Identity>, u64), Refusal> {
        let root = self.peek(id, |root| Some((root.identity()?.clone(), root.length())));
        let is_active = self.peek(feed, |record| record.membership(id).is_some_and(Membership::is_reader));
        let (identity, length) = root.ok_or(Refusal::NotMember(id))?;
        require(is_active, Refusal::NotMember(id))?;
        require(identity.state == State::Ok && identity.settings.followed, Refusal::ReadersUnknown(id))?;
        Ok((identity, length))
    }

    /// Reads the feed's last grant, key and position back from the store. What its messages have named is not read, so
    /// the next message names every feed again.
    fn rebuild_post_cache(&self, post: &Post, log_number: u32) -> PostCache {
        let Place { group, feed, index } = post.place;
        let last = self.newest_known(feed, index);
        let grant = last.and_then(|last| self.grant_at(feed, last.grant));
        let key = grant.as_ref().and_then(|grant| grant.open(group, feed, &DeviceSecret::of(post.key)));
        let position = match last {
            Some(last) if last.length == index => last.position,
            _ if index == 0 => 0,
            // Another copy wrote the last entries, and they have not come. The number of all entries in the group is
            // a safe guess, since no position exceeds it.
            _ => {
                let lengths = post.identity.members.iter().map(|&member| self.peek(member, Record::length));
                lengths.fold(0, u64::saturating_add)
            }
        };
        let key = key.map(|key| with_cipher(feed, key));
        PostCache {
            log_number,
            length: index,
            grant,
            key,
            position,
            named: BTreeMap::new(),
            changed_members: None,
        }
    }

    /// Adds a message for each of `texts` to `entries`, under the key in `cache`, and moves the cache's position on.
    /// The inner error says that the entries are too large.
    fn write_messages(
        &self,
        post: &Post,
        cache: &mut PostCache,
        texts: &Batch,
        entries: &mut BatchBuilder,
    ) -> Result<Result<(), BatchError>, StoreError> {
        let index = post.place.index;
        let (named, latest_position) = self.name_other_feeds(post, cache);
        // `next_position` caps the other members' positions by this count. If no feed is named, there is nothing to
        // cap.
        let entries_in_group = if named.is_empty() {
            0
        } else {
            cache.named.values().fold(index, |sum, run_named| sum.saturating_add(run_named.end))
        };
        let position = next_position(cache.position, latest_position, entries_in_group);
        cache.position = position.saturating_add(texts.len() as u64 - 1);
        let (Some(grant), Some((_, cipher))) = (&cache.grant, &cache.key) else {
            return Err(StoreError::Damaged("a grant cannot be read back".into()));
        };
        let header = Header { grant: grant.index(), position, named };
        Ok(Message::seal(cipher, index + entries.count() as u64, header, texts, post.file, entries)?)
    }

    /// The next message's [`Header::named`], and the highest position in the feeds that it names.
    ///
    /// A feed is named if this node has more of it than its earlier messages under this key have said. It is named with
    /// the end of our newest run of its entries, and a second time with that run's start, unless that is 0.
    fn name_other_feeds(&self, post: &Post, cache: &mut PostCache) -> (Vec<(FeedId, u64)>, u64) {
        // Only the members that have changed since the last message can have more. `None` stands for all members.
        let feeds = match cache.changed_members.replace(BTreeSet::new()) {
            Some(changed) => Vec::from_iter(changed),
            None => post.identity.members.clone(),
        };
        let (mut ends, mut starts) = (Vec::new(), Vec::new());
        let mut latest_position = 0;
        for feed in feeds.into_iter().filter(|&feed| feed != post.place.feed) {
            let Some(member) = self.membership(post.place.group, feed) else { continue };
            let Some(newest) = self.newest_known(member.source(), member.readable()) else { continue };
            let run_we_have = self.peek(member.source(), |record| gapless_run_before(record, newest.length));
            if cache.named.get(&feed).is_none_or(|run_named| {
                run_we_have.end > run_named.end || run_we_have.start < run_named.start
            }) {
                latest_position = latest_position.max(newest.position);
                ends.push((feed, run_we_have.end));
                if run_we_have.start > 0 {
                    starts.push((feed, run_we_have.start));
                }
                cache.named.insert(feed, run_we_have);
            }
        }
        // A header has room for `MAX_ROWS` names. Beyond that, positions alone keep the order.
        ends.truncate(MAX_ROWS.saturating_sub(starts.len()).max(MAX_ROWS / 2));
        starts.retain(|(feed, _)| ends.iter().any(|(named, _)| named == feed));
        ([ends, starts].concat(), latest_position)
    }

    /// The newest entry below `end` that the record `source` holds or has dropped. The user may have seen even a
    /// dropped one, so our next message must be ordered after it.
    pub(super) fn newest_known(&self, source: FeedId, end: u64) -> Option<EntrySummary> {
        self.peek(source, |record| {
            let last_held = record.log.held.overlapping(0..end).next_back().map(|run| run.end.min(end) - 1);
            let held = last_held.map(|index| match self.entry(source, index) {
                Some(entry) => EntrySummary::of(index, &entry),
                // An entry that cannot be parsed has no position, and must not keep earlier entries from being named.
                None => EntrySummary { length: index + 1, position: 0, grant: index },
            });
            let dropped =
                record.dropped().map(|entry| EntrySummary { length: entry.length.min(end), ..entry });
            dropped.into_iter().chain(held).filter(|entry| entry.length > 0).max_by_key(|entry| entry.length)
        })
    }

    fn entry(&self, source: FeedId, index: u64) -> Option<Entry> {
        self.peek(source, |record| View { tables: self.tables, record }.group_entry(index))
    }

    pub(super) fn grant_at(&self, source: FeedId, index: u64) -> Option<Grant> {
        as_grant(self.entry(source, index))
    }
}

/// The run of held or cleared entries that ends at `end`. The run is empty while a grant is missing, since some held
/// messages cannot be read without it.
fn gapless_run_before(record: &Record, end: u64) -> Range<u64> {
    if record.lacking_grants().next().is_some() {
        return end..end;
    }
    let mut start = end;
    while let Some(last) = start.checked_sub(1)
        && let Some(run) = record.log.held.get(&last).or(record.log.cleared.get(&last))
    {
        start = run.start;
    }
    start..end
}

pub(super) fn as_grant(entry: Option<Entry>) -> Option<Grant> {
    if let Entry::Grant(grant) = entry? { Some(grant) } else { None }
}

pub(super) fn with_cipher(feed: FeedId, key: ReadKey) -> (ReadKey, Cipher) {
    let cipher = Cipher::new(feed, &key);
    (key, cipher)
}
