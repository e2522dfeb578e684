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
    /// The history from the first release's chat, which is shown first.
    earlier: Vec<Message>,
    /// The texts by position, feed and index, which is the order in which every member sees them.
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
    /// For a message of this device: how many other members hold it, and how many other members there are.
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
        // Post our addresses, so that members reach each other without the manager. A removed member cannot post,
        // so failure is ignored.
        let link = node.link(group).await?.to_string();
        _ = node.append(group, [ADDRESSES, link.as_bytes()].concat()).await;
        let events = node.events();
        let entries = node.subscribe_to([group], Cursor::default());
        let mut chat = Self {
            node,
            group,
            members: Vec::new(),
            delivery: None,
            forks: BTreeMap::new(),
            earlier,
            messages: BTreeMap::new(),
            files: Vec::new(),
            entries,
            events,
        };
        chat.refresh().await?;
        Ok(chat)
    }

    /// Says something. It is stored at once, and delivered whenever a member or a mirror can be reached.
    pub async fn say(&self, text: &str) -> Result<()> {
        ensure!(self.delivery.is_some(), "Not sent, since you are no longer in this chat.");
        self.node.append(self.group, text).await?;
        Ok(())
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
                if let Ok(link) = String::from_utf8_lossy(link).parse::<Link>()
                    && link.feed() == self.group
                {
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
            let ticks = match &self.delivery {
                Some(delivery) if delivery.feed == feed => {
                    let holders = delivery.members.iter().filter(|member| member.holds(index)).count();
                    Some((holders, delivery.members.len()))
                }
                _ => None,
            };
            Message {
                author: self.name(feed),
                text: text.clone(),
                ticks,
                is_disputed: self.forks.get(&feed).is_some_and(|&from| index >= from),
            }
        });
        self.earlier.iter().cloned().chain(present)
    }

    /// A plain sentence for each thing that is wrong.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for member in self.members.iter().filter(|member| member.forked && member.pinned.is_none()) {
            warnings.push(if member.own {
        "Your key was used on two devices, so you can no longer post. Ask for a new invite.".into()
    } else {
        format!(
            "{} has shown different messages to different people. Do not trust those marked DISPUTED.",
            self.name(member.id)
        )
    });
        }
        if !self.readers().any(|member| member.own) {
            warnings.push("You have been removed from this chat.".into());
        }
        warnings
    }

    /// The node underneath.
    pub fn node(&self) -> &Node {
        &self.node
    }

    /// The link with which a mirror can hold the chat, but not read it.
    pub async fn link(&self) -> Result<Link> {
        Ok(self.node.link(self.group).await?)
    }
}
