//! Making an identity, and making this node the manager of one.

use std::sync::Arc;

use tine_feed::{Batch, FeedId, Head};
use tine_identity::{Kind, Roster, Secret, State};
use tine_store::{Change, Following, Op, Terms};

use crate::{Error, NewIdentity, Node, RecoveryWords, home::KeyFile, model::checked_name};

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
        let (name, secret) = (checked_name(name)?, Secret::generate().map_err(Error::System)?);
        let id = secret.identity();
        self.require_free(&name, id)?;
        self.take_charge(&secret, Some(name), None, 0, &Roster::new(id)).await?;
        Ok(NewIdentity { id, link: self.link(id).await?, recovery: RecoveryWords(secret) })
    }

    /// Writes roster `index`, and brings the root from `head` to the entry that names it, in one commit.
    pub(in crate::node) async fn take_charge(
        &self,
        secret: &Secret,
        name: Option<String>,
        head: Option<Head>,
        index: u64,
        roster: &Roster,
    ) -> Result<(), Error> {
        let (id, key) = (secret.identity(), Arc::new(secret.roster_key(index)));
        let root = secret.root_log(index).ok_or(Error::RosterFull(id))?;
        let extension = root.extension(head.as_ref()).ok_or(Error::unsound(id, State::InvalidRoot))?;
        let batch = roster_entry(id, roster)?;
        let terms = Terms { at: Some(0), ..Terms::default() };
        let mut changes = vec![Change::Feed(key.id(), Op::Append { key: key.clone(), batch, terms })];
        let root_ops = [Op::Follow(as_manager(name)), Op::Extend(Box::new(extension))];
        changes
            .extend(root_ops.into_iter().chain(root.entries().map(Op::Fill)).map(|op| Change::Feed(id, op)));
        // A group has no words, so its founder's home keeps what they would stand for.
        let root_secret = (roster.kind() != Kind::Person).then(|| secret.clone());
        self.own_with(KeyFile { root_secret, ..KeyFile::new(key) }, None, changes).await.map(drop)
    }
}

/// No quorum holds a manager back, since nobody has cosigned what it has yet to write.
pub(super) fn as_manager(name: Option<String>) -> Following {
    Following { name, quorum: Some(None), is_identity: true, ..Following::default() }
}

pub(super) fn roster_entry(identity: FeedId, roster: &Roster) -> Result<Batch, Error> {
    Ok(Batch::from_entries([roster.encode().map_err(|_| Error::RosterFull(identity))?])?)
}
