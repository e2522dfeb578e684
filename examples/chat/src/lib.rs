//! A group chat on tine's public API. The library does the membership, the encryption, the order and the delivery.

mod earlier;
mod files;
mod people;

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use tine::{Cursor, Delivery, Entry, Error, Events, FeedId, Invite, Link, Member, Node, Subscription};

pub use self::files::Transfer;

/// Starts an entry that gives its writer's addresses, as a link to the group. All other entries are text.
const ADDRESSES: &[u8] = b"\0";

/// One device's view of the group.
pub struct Chat {
    node: Node,
    group: FeedId,
    members: Vec<Member>,
    /// `None` once this device has been removed.
    delivery: Option<Delivery>,
    /// For each member that has forked, its first disputed entry.
    forks: BTreeMap<FeedId, u64>,
    earlier: Vec<Message>,
    /// By position, feed and index, which is the order in which every member sees them.
    messages: BTreeMap<(Option<u64>, FeedId, u64), String>,
    /// The entry of each file, in the order in which they came. People name one by its number, from 1.
    files: Vec<(FeedId, u64)>,
    entries: Subscription,
    events: Events,
}

/// Something that a member said.
#[derive(Clone, Debug, Default)]
pub struct Message {
    /// The member's name.
    pub author: String,
    /// The words, as the author wrote them.
    pub text: String,
    /// For one of this device's own, how many other members hold it, and how many there are.
    pub ticks: Option<(usize, usize)>,
    /// Whether other members may have been shown something else in its place.
    pub is_disputed: bool,
}

/// What [`Chat::apply`] should take in: an entry, or else that something about the members has changed.
pub struct News(Option<Result<Entry, Error>>);

impl Chat {
    /// Opens the chat that `node` is in, joins the one of an invite, or starts one.
    pub async fn open(node: Node, name: Option<&str>, invites: Vec<Invite>) -> Result<Self> {
        let (earlier, earlier_name) = earlier::read(&node).await?;
        let group = people::enter(&node, name.or(earlier_name.as_deref()), invites).await?;
        // Members then reach each other without the manager. A removed one has nobody to tell.
        _ = node.append(group, [ADDRESSES, node.link(group).await?.to_string().as_bytes()].concat()).await;
        let (events, entries) = (node.events(), node.subscribe_to([group], Cursor::default()));
        let (members, delivery, forks, messages, files) = Default::default();
        let mut chat =
            Self { node, group, members, delivery, forks, earlier, messages, files, entries, events };
        chat.refresh().await.map(|()| chat)
    }

    /// Says something. It is stored at once, and delivered whenever a member or a mirror can be reached.
    pub async fn say(&self, text: &str) -> Result<()> {
        ensure!(self.delivery.is_some(), "Not sent, since you are no longer in this chat.");
        Ok(self.node.append(self.group, text).await.map(drop)?)
    }

    /// Waits for something to happen. Dropping the future loses nothing.
    pub async fn next(&mut self) -> Result<News> {
        tokio::select! {
            entry = self.entries.next() => Ok(News(Some(entry.context("the node has stopped")?))),
            Some(_) = self.events.next() => Ok(News(None)),
        }
    }

    /// Takes in what [`next`](Self::next) gave.
    pub async fn apply(&mut self, News(news): News) -> Result<()> {
        match news {
            None => self.refresh().await?,
            Some(Ok(Entry { position, feed, index, file: Some(file), .. })) => {
                self.files.push((feed, index));
                let text =
                    format!("[{}, {}: /save {}]", file.safe_name(), ByteSize(file.size), self.files.len());
                self.messages.insert((position, feed, index), text);
            }
            Some(Ok(Entry { ref data, .. })) if let Some(link) = data.strip_prefix(ADDRESSES) => {
                let link = String::from_utf8_lossy(link).parse::<Link>().ok();
                if let Some(link) = link.filter(|link| link.feed() == self.group) {
                    self.node.follow(link).await?;
                }
            }
            Some(Ok(Entry { position, feed, index, data, .. })) => {
                self.messages.insert((position, feed, index), String::from_utf8_lossy(&data).into());
            }
            Some(Err(Error::Disowned { feed, entries, .. })) => {
                self.messages.retain(|(_, author, index), _| *author != feed || !entries.contains(index));
            }
            Some(Err(error)) => return Err(error.into()),
        }
        Ok(())
    }

    async fn refresh(&mut self) -> Result<()> {
        self.members = self.node.identity(self.group)?.feeds;
        self.delivery = self.node.delivery(self.group).await.ok();
        self.forks = self.node.forks().await?.iter().map(|fork| (fork.feed, fork.agreed_length)).collect();
        Ok(())
    }

    /// The messages, oldest first.
    pub fn messages(&self) -> impl DoubleEndedIterator<Item = Message> {
        let present = self.messages.iter().map(|(&(_, feed, index), text)| {
            let others =
                self.delivery.as_ref().filter(|delivery| delivery.feed == feed).map(|it| &it.members);
            Message {
                author: self.name(feed),
                text: text.clone(),
                ticks: others.map(|all| (all.iter().filter(|member| member.holds(index)).count(), all.len())),
                is_disputed: self.forks.get(&feed).is_some_and(|&from| index >= from),
            }
        });
        self.earlier.iter().cloned().chain(present)
    }

    /// A plain sentence for each thing that is wrong.
    pub fn warnings(&self) -> Vec<String> {
        let forked = self.members.iter().filter(|member| member.forked && member.pinned.is_none());
        let warnings = forked.map(|member| match member.own {
            true => {
                "Your key was used on two devices, so you can no longer post. Ask for a new invite.".into()
            }
            false => format!(
                "{} has shown different messages to different people. Do not trust those marked DISPUTED.",
                self.name(member.id)
            ),
        });
        let is_in = self.readers().any(|member| member.own);
        warnings.chain((!is_in).then(|| "You have been removed from this chat.".into())).collect()
    }

    /// The node underneath.
    pub fn node(&self) -> &Node {
        &self.node
    }

    /// With this, a mirror holds the chat and cannot read it.
    pub async fn link(&self) -> Result<Link> {
        Ok(self.node.link(self.group).await?)
    }
}
