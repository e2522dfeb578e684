//! What the manager of an identity or a group does. The decisions are made in `manager/`.

use std::time::Duration;

use tine_feed::FeedId;

use crate::{Error, Invite, NewIdentity, Node, RecoveryWords, lookup::Lookup};

impl Node {
    /// Makes an identity that this node manages. It has no feeds yet.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tine::Error> {
    /// # use tine::Node;
    /// let laptop = Node::in_memory().listen("/ip4/127.0.0.1/tcp/0".parse()?).start().await?;
    /// let me = laptop.create_identity("me").await?;
    /// println!("write these down: {}", me.recovery);
    ///
    /// let phone = Node::in_memory().start().await?;
    /// let invite = laptop.invite(me.id, std::time::Duration::from_secs(600)).await?;
    /// let feed = phone.join(invite, "phone").await?;
    /// phone.append(feed, "hello").await?;
    ///
    /// let friend = Node::in_memory().start().await?;
    /// friend.follow(me.link).await?;
    /// let entry = friend.read(me.id, ..).live().next().await.unwrap()?;
    /// assert_eq!((entry.feed, &entry.data[..]), (feed, &b"hello"[..]));
    /// # Ok(()) }
    /// ```
    pub async fn create_identity(&self, name: &str) -> Result<NewIdentity, Error> {
        let name = name.to_owned();
        let secret = self.manage(move |manager| manager.create_identity(&name)).await?;
        let id = secret.identity();
        Ok(NewIdentity { id, link: self.link(id).await?, recovery: RecoveryWords(secret) })
    }

    /// Makes a new feed as a member of an identity that this node manages.
    pub async fn create_in(&self, identity: FeedId, name: &str) -> Result<FeedId, Error> {
        let name = name.to_owned();
        self.manage(move |manager| manager.create_in(identity, &name)).await
    }

    /// Makes an own feed a member of an identity that this node manages, with all of its entries. One that has
    /// forked is pinned at the branch that this node holds, and one that was revoked is active again.
    pub async fn add_to(&self, identity: FeedId, feed: FeedId) -> Result<(), Error> {
        self.manage(move |manager| manager.add_to(identity, feed)).await
    }

    /// Ends a member's part in an identity or a group that this node manages, and gives the length of its pin.
    /// Followers keep its first `length` entries, and disown all others. With `None`, that is as many as this
    /// node knows, and a pin that is there already stays.
    ///
    /// In a group, `None` also keeps the later messages that other members had answered before they heard of the removal.
    pub async fn revoke(
        &self,
        identity: FeedId,
        feed: FeedId,
        length: impl Into<Option<u64>>,
    ) -> Result<u64, Error> {
        let length = length.into();
        self.manage(move |manager| manager.revoke(identity, feed, length)).await
    }

    /// Goes on after a fork, or with a fresh key: pins `feed` at the branch that this node holds, and makes the
    /// next feed. This node must manage the identity. An own feed that is no member yet becomes one.
    ///
    /// In a group, it is for the manager's own feed, and `name` is the next one's label. Others join again.
    pub async fn continue_feed(&self, identity: FeedId, feed: FeedId, name: &str) -> Result<FeedId, Error> {
        let name = name.to_owned();
        self.manage(move |manager| manager.continue_feed(identity, feed, &name)).await
    }

    /// An invite with which one device can [`join`](Self::join) an identity or a group that this
    /// node manages. It works once, within `lifetime`, while this node is running.
    pub async fn invite(&self, identity: FeedId, lifetime: Duration) -> Result<Invite, Error> {
        let addresses = self.link(identity).await?.addresses().to_vec();
        let secret = self.manage(move |manager| manager.invite(identity, lifetime)).await?;
        self.0.hub.has_new_invite.notify_one();
        let (name, is_group) = (self.name(identity), self.store().require_group(identity).is_ok());
        Ok(Invite { identity, manager: self.peer_id(), addresses, secret, name, is_group })
    }

    /// Withdraws an invite to an identity, or with `None` all of them. Says how many were still open.
    pub async fn withdraw(&self, identity: FeedId, invite: Option<&Invite>) -> Result<usize, Error> {
        let secret = invite.map(|invite| invite.secret.clone());
        self.manage(move |manager| manager.withdraw(identity, secret.as_ref())).await
    }
}
