//! Making and deleting own feeds, and moving the right to write them.

use std::sync::Arc;

use tine_feed::{FeedId, ReadKey};
use tine_store::{Change, Op, Recovery, RecoveryCause};

use super::{blocking, to_the_end};
use crate::{Error, Node, home::KeyFile, model::checked_name};

impl Node {
    /// Makes a new feed, with a local name.
    pub async fn create(&self, name: &str) -> Result<FeedId, Error> {
        self.create_with(name, None).await
    }

    /// Makes a new feed whose entries are encrypted. Its links carry the key that reads it; others can
    /// still mirror it, by a [blind](crate::Link::blind) link.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tine::Error> {
    /// # use tine::{Error, Node};
    /// let author = Node::in_memory().listen("/ip4/127.0.0.1/tcp/0".parse()?).start().await?;
    /// let feed = author.create_private("diary").await?;
    /// author.append(feed, "dear diary").await?;
    ///
    /// let mirror = Node::in_memory().start().await?;
    /// mirror.follow(author.link(feed).await?.blind()).await?;
    /// assert_eq!(mirror.sync(feed).await?.held, 1);
    /// assert!(matches!(mirror.read(feed, ..).next().await, Some(Err(Error::Sealed { .. }))));
    /// # Ok(()) }
    /// ```
    pub async fn create_private(&self, name: &str) -> Result<FeedId, Error> {
        self.create_with(name, Some(ReadKey::generate().map_err(Error::System)?)).await
    }

    /// The secret that writes a feed, with any read key, as one line of JSON. Whoever has it can append,
    /// and two devices that both do so will fork the feed.
    pub async fn export_key(&self, feed: FeedId) -> Result<String, Error> {
        let feed = if self.group_record(feed).is_ok() { self.written_for(feed)? } else { feed };
        let (file, record) = (KeyFile::clone(&*self.key_file(feed).await?), self.record(feed)?);
        let (name, read_key) = (record.name.clone(), record.read_key.clone());
        Ok(KeyFile { name, read_key, root_secret: None, ..file }.print().to_string())
    }

    /// Takes over a feed with a key from [`export_key`](Self::export_key), under `name` or else the
    /// name that it had. It is [recovering](crate::FeedState::Recovering) until it has caught up with peers.
    pub async fn import_key(&self, exported: &str, name: Option<&str>) -> Result<FeedId, Error> {
        let mut file = KeyFile::parse(exported).ok_or(Error::InvalidKey)?;
        let known = self.0.store.record(file.key.id()).and_then(|record| record.name.clone());
        file.name = name.or(known.as_deref()).or(file.name.as_deref()).map(checked_name).transpose()?;
        self.own(file, Some(RecoveryCause::Imported)).await
    }

    /// Ends a recovery by hand. If this node lacks any entry that was ever signed, the next append
    /// forks the feed for good. For an identity that this node manages, it unlocks the roster, and
    /// for a group also this node's feed in it.
    pub async fn force_unlock(&self, feed: FeedId) -> Result<(), Error> {
        let parts: Vec<FeedId> = self.written_parts(feed).collect();
        for &feed in if parts.is_empty() { std::slice::from_ref(&feed) } else { &parts } {
            self.force_unlock_one(feed).await?;
        }
        Ok(())
    }

    async fn force_unlock_one(&self, feed: FeedId) -> Result<(), Error> {
        let recovery = self.record(feed)?.recovery.clone();
        let length = self.change(feed, Op::Unlock { force: true }).await?;
        if let Some(Recovery { longest_seen, .. }) = recovery {
            tracing::warn!(%feed, length, longest_seen, "recovery was ended by force; appending may fork this feed");
        }
        Ok(())
    }

    /// Gives any feed in the store another local name.
    pub async fn rename(&self, feed: FeedId, name: &str) -> Result<(), Error> {
        let (node, name) = (self.clone(), checked_name(name)?);
        to_the_end(async move {
            node.change(feed, Op::Rename(name.clone())).await?;
            // The name in the key file counts only if the store is lost.
            if let Ok(old) = node.key_file(feed).await {
                let file = KeyFile { name: Some(name), ..KeyFile::clone(&old) };
                blocking(move || node.0.keyring.draft(&file).and_then(|()| node.0.keyring.keep(file)))
                    .await?;
            }
            Ok(())
        })
        .await
    }

    /// Drops an own feed and its key from this node. Nobody can append to it again, unless the key was exported
    /// or backed up. Followers keep their copies.
    ///
    /// For an identity that this node manages, it drops the roster's key. Only a recovery makes a new manager.
    pub async fn delete(&self, feed: FeedId) -> Result<(), Error> {
        let (node, feed) = (self.clone(), self.managed_roster(feed).unwrap_or(feed));
        to_the_end(async move {
            let link_peers = node.record(feed)?.link_peers.clone();
            node.change(feed, Op::Delete).await?;
            let keeper = node.clone();
            blocking(move || keeper.0.keyring.remove(feed)).await?;
            node.release(link_peers).await
        })
        .await
    }

    async fn create_with(&self, name: &str, read_key: Option<ReadKey>) -> Result<FeedId, Error> {
        self.own(new_key_file(name, read_key)?, None).await
    }

    async fn own(&self, file: KeyFile, recovery: Option<RecoveryCause>) -> Result<FeedId, Error> {
        self.own_with(file, recovery, Vec::new()).await
    }

    /// Makes a feed this node's own, and commits `changes` together with that.
    pub(super) async fn own_with(
        &self,
        file: KeyFile,
        recovery: Option<RecoveryCause>,
        mut changes: Vec<Change>,
    ) -> Result<FeedId, Error> {
        let (node, feed) = (self.clone(), file.key.id());
        changes.insert(0, Change::Feed(feed, Op::Own(file.owning(recovery))));
        to_the_end(async move {
            let (keyring, draft) = (node.0.keyring.clone(), file.clone());
            blocking(move || keyring.draft(&draft)).await?;
            let (keyring, outcome) = (node.0.keyring.clone(), node.commit_together(changes).await);
            match &outcome {
                Err(Error::Store(_) | Error::Stopped) => {}
                Err(Error::NameTaken { .. }) => keyring.discard_draft(feed),
                Err(_) if !node.record(feed).is_ok_and(|it| it.writable) => keyring.discard_draft(feed),
                _ => blocking(move || keyring.keep(file)).await?,
            }
            outcome.map(|()| feed)
        })
        .await
    }

    pub(super) async fn key_file(&self, feed: FeedId) -> Result<Arc<KeyFile>, Error> {
        match self.0.keyring.cached(feed) {
            Some(file) => Ok(file),
            None if !self.record(feed)?.writable => Err(Error::NotWritable(feed)),
            None => {
                let node = self.clone();
                blocking(move || node.0.keyring.load(feed)).await
            }
        }
    }
}

pub(super) fn new_key_file(name: &str, read_key: Option<ReadKey>) -> Result<KeyFile, Error> {
    Ok(KeyFile { name: Some(checked_name(name)?), read_key, ..KeyFile::generate()? })
}
