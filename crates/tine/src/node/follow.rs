//! Starting and ending the replication of other people's feeds.

use std::time::Duration;

use futures::future::BoxFuture;
use tine_feed::{FeedId, Quorum};
use tine_store::{FeedOp, FollowUpdate};

use crate::{Address, Error, Files, Link, Mode, Node, ParseError, model::checked_name};
use crate::{address_book::Origin, tasks::to_the_end};

impl Node {
    /// Follows a feed, by its id or a link, and keeps connected to the link's peers. Both are
    /// remembered across restarts. For a feed that is followed already, this changes what is given.
    ///
    /// For an identity, the options apply to all of its feeds, now and later, and they share one quota.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tine::Error> {
    /// # let author = tine::Node::in_memory().listen("/ip4/127.0.0.1/tcp/0".parse()?).start().await?;
    /// # let (feed, phone) = (author.create("news").await?, tine::Node::in_memory().start().await?);
    /// # author.append_batch(feed, tine::Batch::from_entries(["old", "older", "new"])?).await?;
    /// # let link = author.link(feed).await?;
    /// let feed = phone.follow(link).name("news").tail(1).await?;
    /// let status = phone.sync(feed).await?;
    /// assert_eq!((status.length, status.held), (3, 1));
    /// # Ok(()) }
    /// ```
    pub fn follow(&self, link: impl Into<Link>) -> Follow {
        Follow { node: self.clone(), link: link.into(), update: FollowUpdate::default() }
    }

    /// Stops replicating a feed. What is stored stays readable.
    pub async fn unfollow(&self, feed: FeedId) -> Result<(), Error> {
        self.change(feed, FeedOp::Unfollow { purge: false }).await.map(drop)
    }

    /// Stops replicating a feed, and drops all that is stored of it. The peers of its links are forgotten,
    /// unless another feed needs them or they were given to [`connect`](Self::connect).
    pub async fn purge(&self, feed: FeedId) -> Result<(), Error> {
        let node = self.clone();
        to_the_end(async move {
            let link_peers = node.record(feed)?.link_peers().to_vec();
            node.change(feed, FeedOp::Unfollow { purge: true }).await?;
            node.give_back_space().await?;
            node.release(link_peers).await
        })
        .await
    }
}

/// The options of [`Node::follow`]. Await it.
#[must_use = "nothing is followed until this is awaited"]
pub struct Follow {
    node: Node,
    link: Link,
    update: FollowUpdate,
}

impl Follow {
    /// Gives the feed a local name.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.update.name = Some(name.into());
        self
    }

    /// How much of the feed to keep. Changing it drops no entries.
    pub fn mode(mut self, mode: Mode) -> Self {
        let mode = match mode {
            Mode::Full => tine_store::Mode::Full,
            Mode::Sparse => tine_store::Mode::Sparse { tail: 0 },
            Mode::Witness => tine_store::Mode::Witness,
        };
        self.update.mode = Some(mode);
        self
    }

    /// Accepts further heads only once a quorum of witnesses has cosigned them; with `None`, at once.
    pub fn quorum(mut self, quorum: impl Into<Option<Quorum>>) -> Self {
        self.update.quorum = Some(quorum.into());
        self
    }

    /// Follows in sparse mode, and keeps fetching the newest `count` entries.
    pub fn tail(mut self, count: u64) -> Self {
        self.update.mode = Some(tine_store::Mode::Sparse { tail: count });
        self
    }

    /// Which of the files that its entries attach to fetch. By default, only the parts that are read.
    pub fn files(mut self, files: Files) -> Self {
        self.update.all_files = Some(files == Files::All);
        self
    }

    /// Fetches at most this many bytes of its entries and files; with `None`, as many as the node's quotas allow.
    pub fn quota(mut self, bytes: impl Into<Option<u64>>) -> Self {
        self.update.quota = Some(bytes.into());
        self
    }

    /// Drops each entry, with its file, this long after it was stored here; with `None`, never. An own feed's entries
    /// go only once a peer says that it holds them, and a group's keys stay.
    ///
    /// A [read](Node::read) with no end passes over what has been dropped. If the clock jumps, or the node is off for
    /// long, the entries that then seem too old are dropped by degrees.
    pub fn keep(mut self, time: impl Into<Option<Duration>>) -> Self {
        self.update.keep = Some(time.into());
        self
    }
}

impl IntoFuture for Follow {
    type Output = Result<FeedId, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    /// Checks the name and the id, stores the follow, and keeps the link's peers connected. If all files are wanted, it
    /// also finds those of the entries that are held already. It runs to its end even if the future is dropped.
    fn into_future(self) -> Self::IntoFuture {
        Box::pin(to_the_end(async move {
            let feed = self.link.feed();
            let name = self.update.name.as_deref().map(checked_name).transpose()?;
            if !feed.is_usable() {
                return Err(ParseError::FeedId {
                    text: feed.to_string(),
                    cause: tine_feed::IdError::NotAKey,
                }
                .into());
            }
            let link_peers = self.link.addresses().iter().filter_map(Address::peer).collect();
            let (read_key, is_identity) = (self.link.read_key.clone(), self.link.is_identity);
            let wants_all_files = self.update.all_files == Some(true);
            let following = FollowUpdate { name, read_key, link_peers, is_identity, ..self.update };
            self.node.change(feed, FeedOp::Follow(following)).await?;
            self.node.0.provisional.make_final(feed);
            self.node.remember(self.link.addresses(), Origin::Link).await?;
            if wants_all_files {
                self.node.open_held_files(feed).await?;
            }
            Ok(feed)
        }))
    }
}
