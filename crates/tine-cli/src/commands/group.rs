//! `group`.

use std::time::Duration;

use anyhow::Result;
use tine::Recovered;

use super::{
    Cli,
    client::with_query,
    identity::{Kind, advise_after_recovery, describe},
    sync::{explain_after_a_while, in_background},
    watchdog::Limit,
};
use crate::{
    api::{
        group::{AskDelivery, CreateGroup, Delivered, RecoverGroup},
        identity::Revoke,
        types::{Linked, Seconds},
    },
    args::{Group, Introduction},
    output::{feed_argument, note, table},
};

impl Cli {
    pub async fn group(mut self, command: Group) -> Result<()> {
        match command {
            Group::Create { name, history, introduction: Introduction { label, identity, no_identity } } => {
                let request = CreateGroup { name, history, label, identity, no_identity };
                let created: Linked = self.client.post("/v1/groups", &request).await?;
                super::identity::warn_if_cut(request.label.as_deref());
                self.output.show(&created, |Linked { id, link }| format!("id    {id}\nlink  {link}"))?;
                note(format_args!(
                    "With the link, a mirror holds the group and cannot read it. `tine group invite {}` lets a member in.",
                    feed_argument(created.id, Some(request.name.trim()))
                ));
                if request.identity.is_none() && !no_identity {
                    self.warn_if_no_identity_is_named().await?;
                }
                Ok(())
            }
            Group::Show { group } => self.show_members(Kind::Group, &group).await,
            Group::Invite { group, expires } => self.invite(Kind::Group, &group, expires).await,
            Group::Withdraw { group, invite } => self.withdraw(Kind::Group, &group, invite).await,
            Group::Remove { group, feed, length } => {
                self.revoke(Kind::Group, &group, Revoke { feed, length }).await
            }
            Group::Delivery { group, index } => {
                let route = Kind::Group.route(self.find_or_warn(&group).await?.id, "/delivery");
                let delivered = self.client.get(&with_query(route, &AskDelivery { index })?).await?;
                self.output.show(&delivered, describe_delivery)
            }
            Group::Recover { group, timeout } => self.recover_group(&group, timeout).await,
        }
    }

    /// Has the daemon start a new roster for a group, from the secret in its home. That waits for a member or a mirror.
    async fn recover_group(mut self, group: &str, timeout: Option<Duration>) -> Result<()> {
        let route = Kind::Group.route(self.find_or_confirm(group).await?.id, "/recover");
        self.client.give_up_after(timeout.map(Limit::Total));
        let request = RecoverGroup { timeout: timeout.map(Seconds) };
        let recovered: Recovered = tokio::select! {
            outcome = self.client.post(&route, &request) => outcome?,
            never = in_background(explain_after_a_while(&self.home, "waiting for a member or a mirror")) => match never {},
        };
        self.output.show(&recovered, |recovered| describe(&recovered.identity))?;
        advise_after_recovery(&recovered);
        Ok(())
    }
}

fn describe_delivery(Delivered { index, members, .. }: &Delivered) -> String {
    let holders = members.iter().filter(|member| member.holds).count();
    let rows = members.iter().map(|member| {
        let holds = if member.holds { "holds it" } else { "has not confirmed it" };
        let presence = if member.connected { ", connected" } else { "" };
        [member.label.clone(), format!("{:.12}", member.id), format!("{holds}{presence}")]
    });
    format!("entry {index} is held by {holders} of {} other members\n{}", members.len(), table(rows))
}
