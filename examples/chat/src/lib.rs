//! A group chat on tine's public API. Each member writes one private feed and follows all others.

mod invite;
mod transcript;

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use tine::{Cursor, Entry, Error, Event, Events, FeedId, FeedPeer, Link, Node, PeerId, Subscription};

pub use self::transcript::Message;
use self::transcript::{Post, Transcript};

/// The local name of the feed that this member writes.
const ME: &str = "me";

/// One member's view of the group.
pub struct Chat {
    node: Node,
    me: FeedId,
    transcript: Transcript,
    /// The node behind each other member's feed.
    members: BTreeMap<FeedId, Option<PeerId>>,
    /// What each peer has stored of our feed.
    confirmed: BTreeMap<PeerId, FeedPeer>,
    online: Vec<PeerId>,
    entries: Subscription,
    events: Events,
}

/// Something that [`Chat::apply`] should take in.
pub enum News {
    /// An entry of any feed.
    Entry(Entry),
    /// Peers, confirmations or forks have changed.
    Status,
}

impl Chat {
    /// Opens the chat that `node` is in, or starts one. The history is read again from the feeds.
    pub async fn open(node: Node, name: Option<&str>) -> Result<Self> {
        let me = match node.find(ME) {
            Ok(me) => me,
            Err(_) => {
                name.context("give your name with --name, the first time")?;
                node.create_private(ME).await?
            }
        };
        let (events, entries) = (node.events(), node.subscribe(Cursor::default()));
        let (transcript, members, confirmed, online) = Default::default();
        let mut chat = Self { node, me, transcript, members, confirmed, online, entries, events };
        chat.refresh().await?;

        // Far enough to know our own name, and the members that we have met.
        let length = chat.node.feed(me).await?.length;
        while chat.entries.cursor().get(me) < length {
            match chat.entries.next().await.context("the node has stopped")? {
                // Another member's feed that cannot be read must not lock us out.
                Err(Error::Sealed { feed, .. } | Error::Damaged { feed, .. }) if feed != me => {}
                entry => chat.apply(News::Entry(entry?)).await?,
            }
        }
        if let Some(name) = name.filter(|&name| chat.transcript.name(me) != Some(name)) {
            chat.post(&Post::Name { name: name.into() }).await?;
        }
        Ok(chat)
    }

    /// Says something. It is stored at once, and delivered whenever another member can be reached.
    pub async fn say(&self, text: &str) -> Result<()> {
        let post = self.transcript.compose(self.me, text);
        self.post(&post).await
    }

    async fn post(&self, post: &Post) -> Result<()> {
        self.node.append(self.me, serde_json::to_vec(post)?).await?;
        Ok(())
    }

    /// Waits for something to happen. Dropping the future loses nothing.
    pub async fn next(&mut self) -> Result<News> {
        loop {
            tokio::select! {
                entry = self.entries.next() => return Ok(News::Entry(entry.context("the node has stopped")??)),
                Some(event) = self.events.next() => {
                    if !matches!(event, Event::Progress { .. }) {
                        return Ok(News::Status);
                    }
                }
            }
        }
    }

    /// Takes in what [`next`](Self::next) gave.
    pub async fn apply(&mut self, news: News) -> Result<()> {
        let News::Entry(entry) = news else { return self.refresh().await };
        let post = serde_json::from_slice(&entry.data).unwrap_or(Post::Unknown);
        match (&post, invite::role(&self.node.feed(entry.feed).await?)) {
            (Post::Member { link }, invite::Role::Door) if entry.index == 0 => {
                self.post(&post).await?;
                self.node.unfollow(entry.feed).await?;
                return self.add_member(link).await;
            }
            (_, invite::Role::Door | invite::Role::Knock) => return Ok(()),
            (Post::Member { link }, invite::Role::Member) => self.add_member(link).await?,
            _ => {}
        }
        self.transcript.add(entry.feed, entry.index, post);
        Ok(())
    }

    async fn add_member(&mut self, link: &Link) -> Result<()> {
        if link.feed() != self.me && !self.members.contains_key(&link.feed()) {
            match self.node.follow(link.clone()).await {
                // We keep the key that we have.
                Ok(_) | Err(Error::OtherReadKey(_)) => {}
                Err(error) => return Err(error.into()),
            }
            self.members.insert(link.feed(), link.addresses().first().and_then(tine::Address::peer));
        }
        Ok(())
    }

    async fn refresh(&mut self) -> Result<()> {
        let peers = self.node.feed(self.me).await?.peers;
        self.confirmed = peers.iter().map(|peer| (peer.peer_id, peer.clone())).collect();
        self.online = peers.iter().filter(|peer| peer.connected).map(|peer| peer.peer_id).collect();
        for fork in self.node.forks().await? {
            self.transcript.note_fork(fork.feed, fork.agreed_length);
        }
        Ok(())
    }

    /// The messages, in the order in which every member sees them.
    pub fn messages(&self) -> impl DoubleEndedIterator<Item = &Message> {
        self.transcript.messages()
    }

    /// What a member calls themselves. Anyone can claim any name, so a shared one gets an id too.
    pub fn name(&self, feed: FeedId) -> String {
        let is_shared = |name| {
            self.members
                .keys()
                .chain([&self.me])
                .any(|&it| it != feed && self.transcript.name(it) == Some(name))
        };
        match self.transcript.name(feed) {
            Some(name) if is_shared(name) => format!("{name}#{feed:.6}"),
            Some(name) => name.into(),
            None => format!("#{feed:.6}"),
        }
    }

    /// For one of our own messages, how many other members have stored it, and how many there are.
    pub fn delivery(&self, message: &Message) -> Option<(usize, usize)> {
        let has_it =
            |peer: &&PeerId| self.confirmed.get(peer).is_some_and(|peer| peer.has_stored(message.index));
        (message.author == self.me)
            .then(|| (self.members.values().flatten().filter(has_it).count(), self.members.len()))
    }

    /// Whether other members may have been shown something else in this message's place.
    pub fn is_disputed(&self, message: &Message) -> bool {
        self.transcript.is_disputed(message.author, message.index)
    }

    /// The other members, and whether each is connected.
    pub fn members(&self) -> impl Iterator<Item = (FeedId, bool)> {
        self.members.iter().map(|(&feed, peer)| (feed, peer.is_some_and(|peer| self.online.contains(&peer))))
    }

    /// A plain sentence for each member who has forked.
    pub fn warnings(&self) -> Vec<String> {
        let warn = |feed: FeedId| match feed == self.me {
            true => {
                "Your key was used on two devices, so you can no longer post. Rejoin from a new home.".into()
            }
            false => format!(
                "{} has shown different messages to different people. Do not trust those marked DISPUTED.",
                self.name(feed)
            ),
        };
        self.transcript
            .forked()
            .filter(|feed| *feed == self.me || self.members.contains_key(feed))
            .map(warn)
            .collect()
    }

    /// The node underneath.
    pub fn node(&self) -> &Node {
        &self.node
    }
}
