//! Invites. One holds the inviter's link, and the key to a *door*: a feed that the inviter follows,
//! and to which the guest appends its own link. So one string is enough, and neither need be online.

use anyhow::{Context, Result, ensure};
use data_encoding::BASE32_DNSSEC;
use tine::{FeedStatus, Link, Node};

use crate::{Chat, transcript::Post};

const DOOR: &str = "door-";
const KNOCK: &str = "knock-";

/// What a feed on our node is for.
pub(crate) enum Role {
    Member,
    /// We wait for a guest's link there.
    Door,
    /// We gave our link there.
    Knock,
}

pub(crate) fn role(feed: &FeedStatus) -> Role {
    match &feed.name {
        Some(name) if name.starts_with(DOOR) => Role::Door,
        Some(name) if name.starts_with(KNOCK) => Role::Knock,
        _ => Role::Member,
    }
}

impl Chat {
    /// A secret string. Whoever has it can read all that is ever said, and the first to use it joins.
    pub async fn invite(&self) -> Result<String> {
        // Made elsewhere, so that our node follows the door and never takes it for its own feed.
        let workshop = Node::in_memory().start().await?;
        let door = workshop.create_private("door").await?;
        let (key, link) = (workshop.export_key(door).await?, workshop.link(door).await?);
        workshop.shutdown().await;
        self.node.follow(link).name(format!("{DOOR}{door:.16}")).await?;
        Ok(format!("{}.{}", self.node.link(self.me).await?, BASE32_DNSSEC.encode(key.as_bytes())))
    }

    /// Joins the group of whoever made the invite. Joining twice does no harm.
    pub async fn join(&mut self, invite: &str) -> Result<()> {
        let invite: String = invite.trim_start_matches('\u{feff}').split_whitespace().collect();
        let (host, key) = invite.split_once('.').context("this is not an invite, or it is cut off")?;
        let host: Link = host.parse()?;
        ensure!(host.feed() != self.me, "this invite is your own; give it to somebody else");
        let key = BASE32_DNSSEC.decode(key.as_bytes()).ok().and_then(|key| String::from_utf8(key).ok());
        let name = format!("{KNOCK}{:.16}", host.feed());
        let door =
            self.node.import_key(&key.context("this invite is mistyped or cut off")?, Some(&name)).await?;

        // An imported key waits for peers, in case it was used before. This one is fresh.
        self.node.force_unlock(door).await?;
        if self.node.feed(door).await?.length == 0 {
            self.node
                .append(door, serde_json::to_vec(&Post::Member { link: self.node.link(self.me).await? })?)
                .await?;
        }
        self.post(&Post::Member { link: host }).await
    }
}
