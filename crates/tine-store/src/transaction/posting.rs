//! Turning what is appended to a group's feed into messages, after a grant if the readers have changed.
//!
//! It happens inside the transaction, so no message can slip out under an old key once a removal is stored.

use std::{collections::BTreeMap, sync::Arc};

use tine_feed::{AuthorKey, Batch, BatchBuilder, BatchError, FeedId, FileTag, ReadKey};
use tine_identity::{
    DeviceSecret, State,
    group::{
        Audience, Cipher, Entry, Grant, Header, MAX_MESSAGE_SIZE, Message, Parser, Place, Terms,
        next_position,
    },
};

use super::Transaction;
use crate::{
    FeedRecord, Group, Identity, Membership, Mode, Refusal, StoreError,
    edit::{Failure, require},
    pens::Pen,
    view::View,
};

/// One append to a group.
struct Post<'a> {
    /// Where the next entry goes.
    place: Place,
    key: &'a AuthorKey,
    identity: &'a Identity,
    group: &'a Group,
    revision: [u64; 2],
    /// The tag of the file that its one message attaches.
    file: Option<FileTag>,
}

impl Transaction<'_> {
    /// The entries for `texts`. With `welcomes`, a grant that newcomers lack is made even if there are no texts.
    pub(super) fn seal_for_group(
        &mut self,
        id: FeedId,
        key: &AuthorKey,
        texts: Batch,
        welcomes: bool,
        file: Option<FileTag>,
    ) -> Result<Batch, Failure> {
        let (identity, root_length) = self.sound_group(id, key.id())?;
        let group = identity.group.as_ref().ok_or(Refusal::NotInGroup(id))?;
        if let Some(text) = texts.iter().find(|text| text.len() > MAX_MESSAGE_SIZE) {
            return Err(Refusal::MessageTooLarge(text.len()).into());
        }
        let copy = self.peek(key.id(), |record| (record.number, record.outline.length()));
        let place = Place { group: id, feed: key.id(), index: copy.1 };
        let post = Post {
            place,
            key,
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
        if is_stale
            && (!texts.is_empty() || welcomes && group.has_history)
            && let Some(grant) = self.grant(&post, &mut pen, texts.is_empty())?
        {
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
        let root = self.peek(id, |root| Some((root.identity.clone()?, root.length())));
        let is_active =
            self.peek(feed, |record| record.membership(id).is_some_and(|it| it.row.pin().is_none()));
        let (identity, length) = root.filter(|_| is_active).ok_or(Refusal::NotInGroup(id))?;
        require(identity.state == State::Ok && identity.wish.followed, Refusal::ReadersUnknown(id))?;
        Ok((identity, length))
    }

    fn pick_up_pen(&self, post: &Post, copy: (u32, u64)) -> Pen {
        let Place { group, feed, index } = post.place;
        let last = index.checked_sub(1).and_then(|last| self.entry(feed, last));
        let grant = last.as_ref().and_then(|last| self.grant_at(feed, last.grant()));
        let key = grant.as_ref().and_then(|grant| grant.open(group, feed, &DeviceSecret::of(post.key)));
        let (key, position) = (key.map(|key| with_cipher(feed, key)), last.map_or(0, |last| last.position()));
        Pen { copy, grant, key, position, named: BTreeMap::new(), news: None }
    }

    /// Makes a new key. With `only_if_owed`, it does so only if some reader lacks keys that this grant would pass on.
    fn grant(&self, post: &Post, pen: &mut Pen, only_if_owed: bool) -> Result<Option<Vec<u8>>, StoreError> {
        let Place { group, feed, index } = post.place;
        let members: Vec<Membership> =
            post.identity.members.iter().filter_map(|&it| self.membership(group, it)).collect();
        let previous = pen.grant.as_ref();
        let mut audience = Audience::default();
        for member in &members {
            // A restore or a recovery may have lost a removal that the last grant knew of.
            let device = member.row.device_key();
            let is_reader = member.is_reader() && !previous.is_some_and(|grant| grant.shuts_out(&device));
            if is_reader || member.row.feed() == feed {
                &mut audience.readers
            } else {
                &mut audience.shut_out
            }
            .push(device);
        }
        let readers = &audience.readers;
        if only_if_owed && previous.is_some_and(|grant| readers.iter().all(|device| grant.is_for(device))) {
            return Ok(None);
        }
        let is_manager = post.identity.roster.is_some_and(|it| self.peek(it, |roster| roster.writable));
        let mut earlier = Vec::new();
        if post.group.has_history {
            earlier.extend(pen.key.iter().map(|(key, _)| key.clone()));
            if is_manager {
                earlier.extend(self.keys_of_others(post, &members, readers));
            }
        }
        // Newcomers wait for the manager's grant, even if it passes nothing on.
        if only_if_owed && earlier.is_empty() && !(is_manager && readers.len() > 1) {
            return Ok(None);
        }
        let terms = Terms {
            revision: post.revision,
            rows: post.identity.members.len(),
            readers: post.group.readers,
            previous: previous.map(Grant::index),
            position: pen.position,
        };
        let key = ReadKey::generate()?;
        let entry = Grant::seal(post.place, &key, terms, &audience, &earlier)?;
        pen.grant = as_grant(Parser::new(feed).parse(index, &entry.clone().into()));
        (pen.key, pen.named, pen.news) = (Some(with_cipher(feed, key)), BTreeMap::new(), None);
        Ok(Some(entry))
    }

    /// The manager passes on the last key of each other member, who may be away or removed.
    fn keys_of_others(&self, post: &Post, members: &[Membership], readers: &[[u8; 32]]) -> Vec<ReadKey> {
        let device = DeviceSecret::of(post.key);
        let last_key = |member: &Membership| {
            let (feed, source) = (member.row.feed(), member.source());
            let last = self.entry(source, self.held_length(member).checked_sub(1)?)?;
            let grant = self.grant_at(source, last.grant())?;
            // Its writer may have shut out a device that we still take for a reader.
            let is_safe = !readers.iter().any(|device| grant.shuts_out(device));
            is_safe.then(|| grant.open(post.place.group, feed, &device))?
        };
        members.iter().filter(|member| member.row.feed() != post.place.feed).filter_map(last_key).collect()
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
        let (mut named, mut latest) = (Vec::new(), 0);
        for member in
            feeds.into_iter().filter(|&feed| feed != own).filter_map(|feed| self.membership(group, feed))
        {
            let (feed, length) = (member.row.feed(), self.held_length(&member));
            if length > pen.named.get(&feed).copied().unwrap_or(0) {
                latest =
                    self.entry(member.source(), length - 1).map_or(0, |last| last.position()).max(latest);
                pen.named.insert(feed, length);
                named.push((feed, length));
            }
        }
        let held = if named.is_empty() {
            0
        } else {
            pen.named.values().fold(index, |sum, &it| sum.saturating_add(it))
        };
        let position = next_position(pen.position, latest, held);
        pen.position = position.saturating_add(texts.len() as u64 - 1);
        let keyed = pen.grant.as_ref().zip(pen.key.as_ref());
        let (grant, (_, cipher)) =
            keyed.ok_or_else(|| StoreError::Damaged("a grant cannot be read back".into()))?;
        let header = Header { grant: grant.index(), position, named };
        Ok(Message::seal(cipher, index + entries.count() as u64, header, texts, post.file, entries)?)
    }

    /// How much of a member's feed can have been read here. A full copy counts only up to its first gap, or a
    /// member could hold up our messages by keeping back what lies in that.
    fn held_length(&self, member: &Membership) -> u64 {
        let length = |record: &FeedRecord| {
            let end = record.held.overlapping(0..member.readable()).next_back().map_or(0, |run| run.end);
            record.first_missing().filter(|_| record.mode == Mode::Full).map_or(end, |gap| gap.min(end))
        };
        self.peek(member.source(), length).min(member.readable())
    }

    /// `None` if it is not held, or is neither a grant nor a message.
    fn entry(&self, source: FeedId, index: u64) -> Option<Entry> {
        self.peek(source, |record| {
            let entry = View { tables: self.tables, record }
                .entries(index..index + 1, 0)
                .ok()?
                .into_entries()
                .next()?;
            Parser::new(record.author()).parse(index, &entry)
        })
    }

    fn grant_at(&self, source: FeedId, index: u64) -> Option<Grant> {
        as_grant(self.entry(source, index))
    }
}

fn as_grant(entry: Option<Entry>) -> Option<Grant> {
    if let Entry::Grant(grant) = entry? { Some(grant) } else { None }
}

fn with_cipher(feed: FeedId, key: ReadKey) -> (ReadKey, Cipher) {
    let cipher = Cipher::new(feed, &key);
    (key, cipher)
}
