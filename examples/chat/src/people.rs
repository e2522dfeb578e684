//! Who is in the chat. Each person is an identity, and each of their devices is a member of the group.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tine::{FeedId, Invite, Member, Node};

use crate::Chat;

// The names by which this node knows the group, the person's identity, and this device's feed in that identity.
const GROUP: &str = "chat";
const PERSON: &str = "person";
const DEVICE: &str = "device";
const INVITE_LIFETIME: Duration = Duration::from_secs(24 * 3600);
const JOINING_TIME: Duration = Duration::from_secs(60);

/// Uses the invites, makes what is still missing, and gives the group.
pub(crate) async fn enter(node: &Node, name: Option<&str>, invites: Vec<Invite>) -> Result<FeedId> {
    let current = node.find(GROUP).and_then(|group| node.identity(group)).ok();
    let own_member = current.iter().flat_map(|group| &group.feeds).find(|member| member.own);
    let label = own_member.map(|member| member.label.as_str());
    let name = name.or(label).context("give your name with --name, the first time")?;
    let (to_group, to_person): (Vec<Invite>, _) = invites.into_iter().partition(Invite::is_for_group);
    for invite in to_person {
        node.join(invite, DEVICE).timeout(JOINING_TIME).await?;
    }
    if node.find(DEVICE).is_err() {
        // An app would show the recovery words here. In this one, the founder uses `/remove` if a first
        // device is lost.
        let person =
            if let Ok(person) = node.find(PERSON) { person } else { node.create_identity(PERSON).await?.id };
        node.create_in(person, DEVICE).await?;
    }
    for invite in to_group {
        if let Some(other) = current.as_ref().filter(|current| current.id != invite.identity()) {
            ensure!(other.feeds.len() < 2, "this home is in another chat; join from a new one");
            node.rename(other.id, &format!("unused {:.8}", other.id)).await?;
        }
        node.join(invite, GROUP).label(name).timeout(JOINING_TIME).await?;
    }
    Ok(if let Ok(group) = node.find(GROUP) {
        group
    } else {
        node.create_group(GROUP).history().label(name).await?
    })
}

impl Chat {
    /// A secret with which one device joins. Only the founder can make one.
    pub async fn invite(&self) -> Result<Invite> {
        self.node.invite(self.group, INVITE_LIFETIME).await.context("only the chat's founder can invite")
    }

    /// A secret with which another device becomes this person's. It also needs an [invite](Self::invite).
    pub async fn invite_device(&self) -> Result<Invite> {
        self.node
            .invite(self.node.find(PERSON)?, INVITE_LIFETIME)
            .await
            .context("do this on your first device")
    }

    /// Shuts this person's other devices out, whether or not the founder is there.
    pub async fn revoke_other_devices(&self) -> Result<()> {
        let person = self.node.identity(self.node.find(PERSON)?)?;
        for device in person.feeds.iter().filter(|device| !device.own) {
            self.node.revoke(person.id, device.id, None).await.context("do this on your first device")?;
        }
        Ok(())
    }

    /// Removes every device of the person with this name. Only the founder can.
    pub async fn remove(&self, name: &str) -> Result<()> {
        let theirs: Vec<&Member> =
            self.readers().filter(|member| !member.own && self.name(member.id) == name).collect();
        ensure!(!theirs.is_empty(), "nobody else here is called {name}; see /members");
        for device in theirs {
            self.node
                .revoke(self.group, device.id, None)
                .await
                .context("only the chat's founder can remove")?;
        }
        Ok(())
    }

    /// The name of each device in the chat, and whether it is this one or connected to it.
    pub fn members(&self) -> impl Iterator<Item = (String, bool)> {
        let is_connected = |feed| {
            let mut others = self.delivery.iter().flat_map(|delivery| &delivery.members);
            others.any(|other| other.id == feed && other.connected)
        };
        self.readers().map(move |member| (self.name(member.id), member.own || is_connected(member.id)))
    }

    /// The name to show for `feed`. Anyone can claim any name, so all but the first person with it get an id too.
    pub(crate) fn name(&self, feed: FeedId) -> String {
        let Some(member) = self.members.iter().find(|member| member.id == feed) else {
            return format!("#{feed:.6}");
        };
        let shown = |member: &Member| {
            member.label.replace(['#', ':'], "").trim().chars().take(24).collect::<String>()
        };
        let person = |member: &Member| member.identity.unwrap_or(member.id);
        match self.members.iter().find(|first| shown(first) == shown(member)) {
            Some(first) if person(first) == person(member) && !shown(member).is_empty() => shown(member),
            _ => format!("{}#{:.6}", shown(member), person(member)),
        }
    }

    pub(crate) fn readers(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.pinned.is_none() && !member.revoked)
    }
}
