//! Turning what is appended to a group's feed into messages, after a grant if the readers have changed.
//!
//! It happens inside the transaction, so no message can slip out under an old key once a removal is stored.

use std::{collections::BTreeMap, ops::Range, sync::Arc};

use tine_feed::{AuthorKey, Batch, BatchBuilder, BatchError, FeedId, FileTag, ReadKey};
use tine_identity::{
    DeviceSecret, MAX_ROWS, State,
    group::{Cipher, Entry, Grant, Header, MAX_MESSAGE_SIZE, Message, Place, next_position},
};

use super::Transaction;
use crate::{
    AppendTerms, Dropped, Group, Identity, Membership, Record, Refusal, StoreError,
    edit::{Failure, require},
    pens::Pen,
    view::View,
};

/// One append to a group.
pub(super) struct Post<'a> {
    /// Where the next entry goes.
    pub(super) place: Place,
    pub(super) key: &'a AuthorKey,
    pub(super) earlier_keys: &'a [Arc<AuthorKey>],
    pub(super) identity: &'a Identity,
    pub(super) group: &'a Group,
    pub(super) revision: [u64; 2],
    /// The tag of the file that its one message attaches.
    file: Option<FileTag>,
}

impl Transaction<'_> {
    /// The entries for `texts`. If the append `welcomes`, a grant that newcomers lack is made even if there are no texts.
    pub(super) fn seal_for_group(
        &mut self,
        id: FeedId,
        key: &AuthorKey,
        texts: Batch,
        append: &AppendTerms,
        file: Option<FileTag>,
    ) -> Result<Batch, Failure> {
        let (identity, root_length) = self.sound_group(id, key.id())?;
        let group = identity.group.as_ref().ok_or(Refusal::NotMember(id))?;
        if let Some(text) = texts.iter().find(|text| text.len() > MAX_MESSAGE_SIZE) {
            return Err(Refusal::MessageTooLarge(text.len()).into());
        }
        let copy = self.peek(key.id(), |record| (record.log.number, record.log.outline.length()));
        let place = Place { group: id, feed: key.id(), index: copy.1 };
        let post = Post {
            place,
            key,
            earlier_keys: &append.earlier_keys,
            identity: &identity,
            group,
            revision: [root_length, identity.roster_length],
            file,
        };
        let pen = self.pens.0.remove(&id).filter(|pen| pen.copy == copy);
        let mut pen = pen.unwrap_or_else(|| self.pick_up_pen(&post, copy));
        // After a restore, the feed may be ahead of the roster. Its last grant has then heard of more removals.
        let terms = pen.grant.as_ref().map(Grant::terms);
        require(terms.is_none_or(|terms| terms.revision <= post.revision), Refusal::ReadersUnknown(id))?;

        let mut entries = BatchBuilder::with_capacity(texts.packed().len() + 64 * texts.len());
        let is_stale = pen.key.is_none() || terms.is_none_or(|terms| terms.readers != group.readers);
        let is_due = if texts.is_empty() { append.welcomes && group.has_history } else { is_stale };
        if is_due && let Some(grant) = self.grant(&post, &mut pen, texts.is_empty())? {
            entries.push(&grant).map_err(Refusal::Entry)?;
        }
        if !texts.is_empty() {
            self.write_messages(&post, &mut pen, &texts, &mut entries)?.map_err(Refusal::Entry)?;
        }
        pen.copy.1 += entries.count() as u64;
        self.pens.0.insert(id, pen);
        Ok(entries.finish())
    }

    /// The group with the length of its root, if `feed` may write to it and its readers are known.
    fn sound_group(&self, id: FeedId, feed: FeedId) -> Result<(Arc<Identity>, u64), Refusal> {
        let root = self.peek(id, |root| Some((root.identity()?.clone(), root.length())));
        let is_active = self.peek(feed, |record| record.membership(id).is_some_and(Membership::is_reader));
        let (identity, length) = root.filter(|_| is_active).ok_or(Refusal::NotMember(id))?;
        require(identity.state == State::Ok && identity.settings.followed, Refusal::ReadersUnknown(id))?;
        Ok((identity, length))
    }

    fn pick_up_pen(&self, post: &Post, copy: (u32, u64)) -> Pen {
        let Place { group, feed, index } = post.place;
        let last = self.newest_known(feed, index);
        let grant = last.and_then(|last| self.grant_at(feed, last.grant));
        let key = grant.as_ref().and_then(|grant| grant.open(group, feed, &DeviceSecret::of(post.key)));
        let position = match last {
            Some(last) if last.length == index => last.position,
            _ if index == 0 => 0,
            // Another copy wrote the last entries, and they have not come. No position exceeds the number of entries.
            _ => post
                .identity
                .members
                .iter()
                .map(|&it| self.peek(it, Record::length))
                .fold(0, u64::saturating_add),
        };
        let key = key.map(|key| with_cipher(feed, key));
        Pen { copy, grant, key, position, named: BTreeMap::new(), news: None }
    }

    fn write_messages(
        &self,
        post: &Post,
        pen: &mut Pen,
        texts: &Batch,
        entries: &mut BatchBuilder,
    ) -> Result<Result<(), BatchError>, StoreError> {
        let Place { group, feed: own, index } = post.place;
        let news = pen.news.replace(Default::default());
        let feeds = news.map_or_else(|| post.identity.members.clone(), Vec::from_iter);
        let (mut named, mut starts, mut latest) = (Vec::new(), Vec::new(), 0);
        for member in
            feeds.into_iter().filter(|&feed| feed != own).filter_map(|feed| self.membership(group, feed))
        {
            let Some(newest) = self.newest_known(member.source(), member.readable()) else { continue };
            let (feed, had) =
                (member.row.feed(), self.peek(member.source(), |it| had_before(it, newest.length)));
            if pen.named.get(&feed).is_none_or(|known| had.end > known.end || had.start < known.start) {
                latest = newest.position.max(latest);
                named.push((feed, had.end));
                starts.extend((had.start > 0).then_some((feed, had.start)));
                pen.named.insert(feed, had);
            }
        }
        // A header has room for `MAX_ROWS` names. Beyond that, positions alone keep the order.
        named.truncate(MAX_ROWS.saturating_sub(starts.len()).max(MAX_ROWS / 2));
        starts.retain(|(feed, _)| named.iter().any(|(named, _)| named == feed));
        named.extend(starts);
        let held = if named.is_empty() {
            0
        } else {
            pen.named.values().fold(index, |sum, had| sum.saturating_add(had.end))
        };
        let position = next_position(pen.position, latest, held);
        pen.position = position.saturating_add(texts.len() as u64 - 1);
        let keyed = pen.grant.as_ref().zip(pen.key.as_ref());
        let (grant, (_, cipher)) =
            keyed.ok_or_else(|| StoreError::Damaged("a grant cannot be read back".into()))?;
        let header = Header { grant: grant.index(), position, named };
        Ok(Message::seal(cipher, index + entries.count() as u64, header, texts, post.file, entries)?)
    }

    /// What the newest entry below `end` says that this node has ever had, and so may have shown to its user.
    pub(super) fn newest_known(&self, source: FeedId, end: u64) -> Option<Dropped> {
        self.peek(source, |record| {
            let last_held = record.log.held.overlapping(0..end).next_back().map(|run| run.end.min(end) - 1);
            // An entry that cannot be parsed has no position, and must not keep the others from being named.
            let garbled = |index: u64| Dropped { length: index + 1, position: 0, grant: index };
            let held = last_held
                .map(|index| self.entry(source, index).map_or(garbled(index), |it| Dropped::of(index, &it)));
            let dropped = record.dropped().map(|it| Dropped { length: it.length.min(end), ..it });
            dropped.into_iter().chain(held).filter(|it| it.length > 0).max_by_key(|it| it.length)
        })
    }

    fn entry(&self, source: FeedId, index: u64) -> Option<Entry> {
        self.peek(source, |record| View { tables: self.tables, record }.group_entry(index))
    }

    pub(super) fn grant_at(&self, source: FeedId, index: u64) -> Option<Grant> {
        as_grant(self.entry(source, index))
    }
}

/// The entries just before `end` that a node holds or has cleared. It is empty while any of their grants is lacking.
fn had_before(record: &Record, end: u64) -> Range<u64> {
    let mut start = end;
    while let Some(last) = start.checked_sub(1).filter(|_| record.lacking_grants().next().is_none())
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
