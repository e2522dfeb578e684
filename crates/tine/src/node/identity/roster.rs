//! What the manager does to the roster: adding, revoking and continuing feeds.

use tine_feed::{FeedId, ReadKey};
use tine_identity::{Kind, Pin, Roster, Row, State};
use tine_store::{Change, Op, Terms};
use tokio::sync::MutexGuard;

use super::founding::roster_entry;
use crate::{
    Error, Node, Recovery,
    home::KeyFile,
    node::{authoring::new_key_file, blocking, group::Introduction, share::Share},
};

/// A roster that is being changed. Nobody else changes it until this is dropped.
pub(super) struct Draft<'a> {
    node: &'a Node,
    identity: FeedId,
    feed: FeedId,
    length: u64,
    pub(super) roster: Roster,
    _turn: MutexGuard<'a, ()>,
}

impl Draft<'_> {
    pub(super) fn put(&mut self, row: Row) -> Result<(), Error> {
        self.roster.put(row).map_err(|_| Error::RosterFull(self.identity))
    }

    pub(super) fn is_group(&self) -> bool {
        self.roster.kind() != Kind::Person
    }

    fn of_person(self) -> Result<Self, Error> {
        if self.is_group() { Err(Error::OnlyByInvite(self.identity)) } else { Ok(self) }
    }

    /// The change that publishes it.
    pub(super) async fn append(&self) -> Result<Change, Error> {
        let (key, batch) =
            (self.node.key_file(self.feed).await?.key.clone(), roster_entry(self.identity, &self.roster)?);
        Ok(Change::Feed(
            self.feed,
            Op::Append { key, batch, terms: Terms { at: Some(self.length), ..Terms::default() } },
        ))
    }

    async fn commit(self) -> Result<(), Error> {
        self.node.commit(self.append().await?).await.map(drop)
    }

    /// Makes a new own feed, and publishes the roster with its row in the same commit.
    async fn commit_with(mut self, file: KeyFile, row: Row) -> Result<FeedId, Error> {
        self.node.require_free(file.name.as_deref().unwrap_or_default(), file.key.id())?;
        self.put(row)?;
        self.node.own_with(file, None, vec![self.append().await?]).await
    }
}

/// The consent of a new feed, under its name.
fn row_for(identity: FeedId, file: &KeyFile) -> Row {
    Row::consenting(&file.key, identity, file.name.as_deref().unwrap_or_default())
}

impl Node {
    /// Makes a new feed as a member of an identity that this node manages.
    pub async fn create_in(&self, identity: FeedId, name: &str) -> Result<FeedId, Error> {
        let (draft, file) = (self.draft(identity).await?.of_person()?, new_key_file(name, None)?);
        let row = row_for(identity, &file);
        draft.commit_with(file, row).await
    }

    /// Makes an own feed a member of an identity that this node manages, with all of its entries. One that has
    /// forked is pinned at the branch that this node holds, and one that was revoked is active again.
    pub async fn add_to(&self, identity: FeedId, feed: FeedId) -> Result<(), Error> {
        let mut draft = self.draft(identity).await?.of_person()?;
        let mut row = self.own_row(identity, feed).await?;
        if self.record(feed)?.fork.is_some() {
            row = row.pinned(self.pin(identity, feed, None).await?);
        }
        if draft.roster.row(feed).is_some_and(|old| old.pin() == row.pin()) {
            return Ok(());
        }
        draft.put(row)?;
        draft.commit().await
    }

    /// Ends a member's part in an identity or a group that this node manages, and gives the length of its pin.
    /// Followers keep its first `length` entries, and disown all others. With `None`, that is as many as this
    /// node knows, and a pin that is there already stays.
    pub async fn revoke(
        &self,
        identity: FeedId,
        feed: FeedId,
        length: impl Into<Option<u64>>,
    ) -> Result<u64, Error> {
        let (length, mut draft) = (length.into(), self.draft(identity).await?);
        let row =
            draft.roster.row(feed).cloned().ok_or(Error::NotMember { identity, member: feed.to_string() })?;
        if let Some(pin) = row.pin().filter(|pin| length.is_none_or(|length| length == pin.length())) {
            return Ok(pin.length());
        }
        if draft.is_group() && self.written_for(identity).is_ok_and(|own| own == feed) {
            return Err(Error::RemovesItself(identity));
        }
        let pin = self.pin(identity, feed, length).await?;
        let length = pin.length();
        draft.put(row.pinned(pin))?;
        draft.commit().await.map(|()| length)
    }

    /// Goes on after a fork, or with a fresh key: pins `feed` at the branch that this node holds, and makes the
    /// next feed. This node must manage the identity. An own feed that is no member yet becomes one.
    ///
    /// In a group, it is for the manager's own feed, and `name` is the next one's label. Others join again.
    pub async fn continue_feed(&self, identity: FeedId, feed: FeedId, name: &str) -> Result<FeedId, Error> {
        let (mut draft, record) = (self.draft(identity).await?, self.record(feed)?);
        if draft.is_group() && record.group != Some(identity) {
            return Err(Error::OnlyByInvite(identity));
        }
        let row = match draft.roster.row(feed) {
            Some(row) => row.clone(),
            None if record.writable => self.own_row(identity, feed).await?,
            None => return Err(Error::NotMember { identity, member: feed.to_string() }),
        };
        let owner = row.owner().map(|owner| owner.identity).filter(|&owner| self.written_for(owner).is_ok());
        if row.pin().is_none() {
            draft.put(row.pinned(self.pin(identity, feed, None).await?))?;
        }
        if draft.is_group() {
            let file = KeyFile { group: Some(identity), ..KeyFile::generate()? };
            let introduction = Introduction { label: name.into(), identity: Some(owner) };
            let row = self.row_in_group(identity, &file.key, &introduction).await?;
            return draft.commit_with(file, row.continuing(feed)).await;
        }
        // What was private stays so.
        let read_key =
            record.read_key.as_ref().map(|_| ReadKey::generate()).transpose().map_err(Error::System)?;
        let file = new_key_file(name, read_key)?;
        let row = row_for(identity, &file).continuing(feed);
        draft.commit_with(file, row).await
    }

    /// Waits for its turn to change the roster, and fails unless this node can.
    pub(super) async fn draft(&self, identity: FeedId) -> Result<Draft<'_>, Error> {
        let turn = self.0.managing.lock().await;
        let state = self.identity_record(identity)?.state;
        let feed = self.managed_roster(identity).ok_or(Error::NotManager(identity))?;
        let stored = self.stored(feed)?;
        let (length, recovery) = (stored.record().length(), Recovery::of(stored.record()));
        match (state, recovery) {
            (State::Ok | State::AwaitingRoster, Some(recovery)) => {
                return Err(Error::Recovering { feed: identity, recovery });
            }
            (State::Ok, None) => {}
            _ => return Err(Error::unsound(identity, state)),
        }
        let read = move || {
            let last = stored.entries(length.saturating_sub(1)..length, 0)?.into_entries().next();
            // The store has checked the signatures.
            Roster::verify(identity, &last.unwrap_or_default(), |_| true)
                .map_err(|_| Error::Overtaken(identity))
        };
        Ok(Draft { node: self, identity, feed, length, roster: blocking(read).await?, _turn: turn })
    }

    /// The consent of an own feed, under its name.
    pub(super) async fn own_row(&self, identity: FeedId, feed: FeedId) -> Result<Row, Error> {
        if self.written_for(feed)? != feed {
            return Err(Error::NotWritable(feed));
        }
        if let Some(group) = self.record(feed)?.group {
            return Err(Error::PartOf { feed, identity: group });
        }
        Ok(Row::consenting(&self.key_file(feed).await?.key, identity, &self.name(feed).unwrap_or_default()))
    }

    async fn pin(&self, identity: FeedId, feed: FeedId, length: Option<u64>) -> Result<Pin, Error> {
        let record = self.record(feed)?;
        // This copy may be behind, and its head must not reach peers that could then vouch for it.
        if let Some(recovery) = Recovery::of(&record).filter(|_| record.fork.is_none() && length != Some(0)) {
            return Err(Error::Recovering { feed, recovery });
        }
        let through = record.membership(identity).map(|_| identity);
        let gather = async || {
            let Share { stored, .. } = Share::of(self, feed, through)?;
            let (source, head, known) = (stored.record().id, stored.record().head, stored.record().length());
            let (wanted, trunk) = (length.unwrap_or(known), record.disputed_from());
            if wanted > known {
                return Err(Error::PinTooLong { feed, wanted, length: known });
            }
            blocking(move || Ok(Pin::gather(&stored, head, wanted, trunk).ok_or((source, wanted)))).await
        };
        let (source, wanted) = match gather().await? {
            Ok(pin) => return Ok(pin),
            Err(lacking) => lacking,
        };
        // The labels at a length come along with the entry before it.
        self.fetch_entry(source, wanted.saturating_sub(1)).await?;
        gather().await?.map_err(|_| Error::Unprovable("this node lacks some of the labels".into()))
    }
}
