//! Making a group, and finding out who has this node's messages.

use futures::future::BoxFuture;
use tine_feed::FeedId;

use crate::{Delivery, Error, Node, lookup::Lookup, manager::Introduction, progress, tasks::blocking};

/// The options of [`Node::create_group`]. Await it.
#[must_use = "no group is made until this is awaited"]
pub struct CreateGroup {
    node: Node,
    name: String,
    has_history: bool,
    introduction: Introduction,
}

impl Node {
    /// Makes a private group, with this node as its manager and first member.
    ///
    /// The calls for identities do the rest: [`invite`](Self::invite), [`join`](Self::join),
    /// [`append`](Self::append), [`read`](Self::read), [`subscribe_to`](Self::subscribe_to), and
    /// [`revoke`](Self::revoke) to remove a member. Its [`link`](Self::link) lets a mirror hold it unread.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tine::Error> {
    /// # use tine::Node;
    /// # let ann = Node::in_memory().listen("/ip4/127.0.0.1/tcp/0".parse()?).start().await?;
    /// # let bob = Node::in_memory().start().await?;
    /// let group = ann.create_group("club").history().label("Ann").await?;
    /// ann.append(group, "welcome").await?;
    ///
    /// let invite = ann.invite(group, std::time::Duration::from_secs(600)).await?;
    /// let bobs_feed = bob.join(invite, "club").label("Bob").await?;
    /// assert_eq!(bob.read(group, ..).live().next().await.unwrap()?.data, "welcome");
    ///
    /// ann.revoke(group, bobs_feed, None).await?;
    /// ann.append(group, "Bob cannot read this").await?;
    /// # Ok(()) }
    /// ```
    pub fn create_group(&self, name: &str) -> CreateGroup {
        let introduction = Introduction::default();
        CreateGroup { node: self.clone(), name: name.into(), has_history: false, introduction }
    }

    /// Which members of a group hold the messages that this node has appended, and can open them. Ask again after
    /// [`Event::Confirmed`](crate::Event::Confirmed), and after a message of another member.
    ///
    /// In the place of the group, it takes an own feed in it, such as one from before a change of key.
    pub async fn delivery(&self, group: FeedId) -> Result<Delivery, Error> {
        let store = self.store().clone();
        let (group, feed) = match store.record(group).and_then(|record| record.group()) {
            Some(its_group) => (its_group, group),
            None => (group, store.require_group(group).and_then(|_| store.written_for(group))?),
        };
        let report = self.report(feed).await?;
        blocking(move || progress::delivery(&store, group, feed, &report)).await
    }
}

impl CreateGroup {
    /// Lets newcomers read all that was written before they joined.
    pub fn history(self) -> Self {
        Self { has_history: true, ..self }
    }

    /// What the other members see this one as.
    pub fn label(mut self, label: impl Into<String>) -> Self {
        self.introduction.label = label.into();
        self
    }

    /// The identity of this device's owner, or none. Members and mirrors see it, and once it revokes this device,
    /// writers leave the device out. By default it is the identity that this node writes for, if there is just one.
    /// A device that its identity has revoked must say `None`.
    pub fn identity(mut self, identity: impl Into<Option<FeedId>>) -> Self {
        self.introduction.identity = Some(identity.into());
        self
    }
}

impl IntoFuture for CreateGroup {
    type Output = Result<FeedId, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { node, name, has_history, introduction } = self;
        Box::pin(async move {
            node.manage(move |manager| manager.create_group(&name, has_history, &introduction)).await
        })
    }
}
