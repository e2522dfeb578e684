//! Making a group, and the feeds with which members take part in one.

use futures::future::BoxFuture;
use tine_feed::{AuthorKey, FeedId};
use tine_identity::{Kind, Roster, Row, Secret};
use tine_store::FeedRecord;

use crate::{Error, Node, home::KeyFile, model::checked_name, node::to_the_end};

/// What a member's row says of it.
#[derive(Default)]
pub(in crate::node) struct Introduction {
    pub(in crate::node) label: String,
    /// `None` leaves the choice to the node.
    pub(in crate::node) identity: Option<Option<FeedId>>,
}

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

    /// Makes an own feed for a group, and gives its row.
    pub(in crate::node) async fn new_row_in_group(
        &self,
        group: FeedId,
        introduction: &Introduction,
    ) -> Result<Row, Error> {
        let file = KeyFile { group: Some(group), ..KeyFile::generate()? };
        let row = self.row_in_group(group, &file.key, introduction).await?;
        self.own_with(file, None, Vec::new()).await.map(|_| row)
    }

    pub(in crate::node) async fn row_in_group(
        &self,
        group: FeedId,
        key: &AuthorKey,
        Introduction { label, identity }: &Introduction,
    ) -> Result<Row, Error> {
        let row = Row::consenting(key, group, label.trim()).on_node(self.peer_id());
        let Some(owner) = identity.unwrap_or_else(|| self.only_own_identity()) else { return Ok(row) };
        if self.identity_record(owner)?.group.is_some() {
            return Err(Error::NotIdentity(owner));
        }
        Ok(row.owned_by(group, owner, &self.key_file(self.written_for(owner)?).await?.key))
    }

    /// An own feed of the group that is an active member, or may be about to become one.
    pub(in crate::node) fn joining_feed(&self, group: FeedId) -> Option<FeedId> {
        let is_usable = |record: &FeedRecord| {
            let is_welcome = record.membership(group).map_or(record.head.is_none(), |it| it.is_reader());
            is_welcome && record.writable && record.fork.is_none() && record.recovery.is_none()
        };
        self.0
            .store
            .feeds_of(group)
            .into_iter()
            .find(|&feed| self.record(feed).is_ok_and(|it| is_usable(&it)))
    }

    /// What recovers a group, from the key file of one of its rosters.
    pub(in crate::node) async fn root_secret(&self, group: FeedId) -> Result<Secret, Error> {
        let identity = self.group_record(group)?;
        for &feed in identity.roster.iter().chain(&identity.former) {
            if self.record(feed).is_ok_and(|record| record.writable)
                && let Some(secret) = &self.key_file(feed).await?.root_secret
            {
                return Ok(secret.clone());
            }
        }
        Err(Error::NotManager(group))
    }

    /// The identity that this device writes for, if there is just one.
    fn only_own_identity(&self) -> Option<FeedId> {
        let mut identities = self.0.store.identities();
        identities.retain(|&it| self.group_record(it).is_err() && self.written_for(it).is_ok());
        identities.pop().filter(|_| identities.is_empty())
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
    pub fn identity(mut self, identity: impl Into<Option<FeedId>>) -> Self {
        self.introduction.identity = Some(identity.into());
        self
    }

    async fn run(self) -> Result<FeedId, Error> {
        let (name, secret) = (checked_name(&self.name)?, Secret::generate().map_err(Error::System)?);
        let (node, id) = (&self.node, secret.identity());
        node.require_free(&name, id)?;
        let mut roster = Roster::of_kind(id, Kind::Group { has_history: self.has_history });
        roster
            .put(node.new_row_in_group(id, &self.introduction).await?)
            .map_err(|_| Error::RosterFull(id))?;
        node.take_charge(&secret, Some(name), None, 0, &roster).await.map(|()| id)
    }
}

impl IntoFuture for CreateGroup {
    type Output = Result<FeedId, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(to_the_end(self.run()))
    }
}
