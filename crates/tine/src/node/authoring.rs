//! Making and deleting own feeds, and moving the right to write them.

use std::{collections::BTreeSet, sync::Arc};

use tine_feed::{FeedId, ReadKey};
use tine_store::{AuthorOp, Change, FeedOp, Recovery, RecoveryCause};

use crate::{
    Error, Node,
    home::KeyFile,
    lookup::Lookup,
    manager::Plan,
    model::checked_name,
    tasks::{blocking, to_the_end},
};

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
    /// and two devices that both do so will fork the feed. From now on, this node writes nothing to it unasked.
    pub async fn export_key(&self, feed: FeedId) -> Result<String, Error> {
        let feed =
            if self.store().require_group(feed).is_ok() { self.store().written_for(feed)? } else { feed };
        let (file, record) = (KeyFile::clone(&*self.key_file(feed).await?), self.record(feed)?);
        // Mark the key as shared, so that this node never signs with it unasked, which could fork the feed. Only a
        // group's member feeds and rosters are ever written unasked, so only they need the mark.
        if record.group().is_some() || record.is_directory() {
            self.manage(move |manager| {
                manager.keyring.amend(feed, |file| file.is_shared = true)?;
                Ok(Plan::returning(()).with([Change::new(feed, AuthorOp::ShareKey)]))
            })
            .await?;
        }
        let (name, read_key) = (record.name().map(String::from), record.read_key().cloned());
        // The secret that recovers a group is never exported.
        Ok(KeyFile { name, read_key, root_secret: None, is_shared: false, ..file }.print().to_string())
    }

    /// Takes over a feed with a key from [`export_key`](Self::export_key), under `name` or else the
    /// name that it had. It is [recovering](crate::FeedState::Recovering) until it has caught up with peers.
    pub async fn import_key(&self, exported: &str, name: Option<&str>) -> Result<FeedId, Error> {
        let mut file = KeyFile { is_shared: true, ..KeyFile::parse(exported).ok_or(Error::InvalidKey)? };
        let name = name.map(checked_name).transpose()?;
        self.manage(move |manager| {
            let (feed, record) = (file.key.id(), manager.store.record(file.key.id()));
            let present_name = record.as_ref().and_then(|record| record.name().map(String::from));
            file.name = name.or(present_name).or(file.name).as_deref().map(checked_name).transpose()?;
            // An export leaves secrets out, and the file that is here may have the only copy of them.
            if let Ok(old) = manager.keyring.get(feed) {
                file.read_key = old.read_key.clone().or(file.read_key);
                file.identities.extend(&old.identities);
                file.group = old.group.or(file.group);
                file.root_secret = old.root_secret.clone().or(file.root_secret);
            }
            Ok(Plan::returning(feed).owning(file, Some(RecoveryCause::Imported)))
        })
        .await
    }

    /// Ends a recovery by hand. If this node lacks any entry that was ever signed, the next append
    /// forks the feed for good. For an identity that this node manages, it unlocks the roster, and
    /// for a group also this node's feed in it.
    pub async fn force_unlock(&self, feed: FeedId) -> Result<(), Error> {
        let mut feeds = self.store().written_parts(feed);
        if feeds.is_empty() {
            feeds.push(feed);
        }
        let records = feeds.iter().map(|&feed| self.record(feed)).collect::<Result<Vec<_>, _>>()?;
        self.commit(Change::All(
            feeds.into_iter().map(|feed| Change::new(feed, AuthorOp::Unlock { force: true })).collect(),
        ))
        .await?;
        for record in records {
            if let Some(Recovery { longest_seen, .. }) = record.recovery() {
                let (feed, length) = (record.id, record.length());
                tracing::warn!(%feed, length, longest_seen, "recovery was ended by force; appending may fork this feed");
            }
        }
        Ok(())
    }

    /// Gives any feed in the store another local name.
    pub async fn rename(&self, feed: FeedId, name: &str) -> Result<(), Error> {
        let (node, name) = (self.clone(), checked_name(name)?);
        to_the_end(async move {
            // So that the key file is not written back after a deletion, or over an import.
            let _guard = node.0.managing.write().await;
            node.change(feed, FeedOp::Rename(Some(name.clone()))).await?;
            // The name in the key file counts only if the store is lost.
            if node.key_file(feed).await.is_ok() {
                let keyring = node.0.keyring.clone();
                blocking(move || keyring.amend(feed, |file| file.name = Some(name))).await?;
            }
            Ok(())
        })
        .await
    }

    /// Drops an own feed and its key from this node. Nobody can append to it again, unless the key was exported
    /// or backed up. Followers keep their copies.
    ///
    /// For an identity that this node manages, it drops the keys of all its rosters. Only a recovery makes a new manager.
    /// For a group, that includes the secret which recovers it, so it then takes a backup to recover the group.
    pub async fn delete(&self, feed: FeedId) -> Result<(), Error> {
        let node = self.clone();
        to_the_end(async move {
            let _guard = node.0.managing.write().await;
            let (store, keyring) = (node.store(), node.0.keyring.clone());
            let is_own = |feed: &FeedId| store.record(*feed).is_some_and(|record| record.is_own());
            // A group's rosters are the feeds whose key files hold its recovery secret. After a purge, nothing else
            // tells which they are.
            let rosters_with_secret = if is_own(&feed) {
                Vec::new()
            } else {
                blocking(move || keyring.with_root_secret(feed)).await?
            };
            let mut feeds = BTreeSet::from_iter(store.own_rosters(feed));
            feeds.extend(rosters_with_secret.iter().copied().filter(is_own));
            // With no roster to drop, the feed itself is meant.
            if feeds.is_empty() && rosters_with_secret.is_empty() {
                feeds.insert(feed);
            }
            let link_peers = feeds
                .iter()
                .filter_map(|&feed| store.record(feed))
                .flat_map(|record| record.link_peers().to_vec())
                .collect();
            node.commit(Change::All(feeds.iter().map(|&feed| Change::new(feed, AuthorOp::Delete)).collect()))
                .await?;
            node.give_back_space().await?;
            let keyring = node.0.keyring.clone();
            blocking(move || {
                feeds.into_iter().chain(rosters_with_secret).try_for_each(|feed| keyring.remove(feed))
            })
            .await?;
            node.release(link_peers).await
        })
        .await
    }

    async fn create_with(&self, name: &str, read_key: Option<ReadKey>) -> Result<FeedId, Error> {
        let (node, file) = (self.clone(), KeyFile::named(name, read_key)?);
        to_the_end(async move { node.carry_out(Plan::returning(file.key.id()).owning(file, None)).await })
            .await
    }

    /// The key of an own feed, from the cache or else from disk.
    pub(super) async fn key_file(&self, feed: FeedId) -> Result<Arc<KeyFile>, Error> {
        match self.0.keyring.cached(feed) {
            Some(file) => Ok(file),
            None if !self.record(feed)?.is_own() => Err(Error::NotWritable(feed)),
            None => {
                let node = self.clone();
                blocking(move || node.0.keyring.load(feed)).await
            }
        }
    }
}
