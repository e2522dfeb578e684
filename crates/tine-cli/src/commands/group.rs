//! `group`.

use std::time::Duration;

use anyhow::Result;
use tine::Recovered;

use super::{
    Cli,
    client::with_query,
    identity::{Kind, advise_after, describe},
    sync::{aside, explain_after_a_while},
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
                let wish = CreateGroup { name, history, label, identity, no_identity };
                let created: Linked = self.client.post("/v1/groups", &wish).await?;
                self.output.show(&created, |Linked { id, link }| format!("id    {id}\nlink  {link}"))?;
                note(format_args!(
                    "With the link, a mirror holds the group and cannot read it. `tine group invite {}` lets a member in.",
                    feed_argument(created.id, Some(wish.name.trim()))
                ));
                if wish.identity.is_none() && !no_identity {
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
                let route = Kind::Group.route(self.pick(&group).await?.id, "/delivery");
                self.output.show(
                    &self.client.get(&with_query(route, &AskDelivery { index })?).await?,
                    describe_delivery,
                )
            }
            Group::Recover { group, timeout } => self.recover_group(&group, timeout).await,
        }
    }

    async fn recover_group(mut self, group: &str, timeout: Option<Duration>) -> Result<()> {
        let route = Kind::Group.route(self.pick_for_good(group).await?.id, "/recover");
        self.client.give_up_after(timeout.map(Limit::Total));
        let wish = RecoverGroup { timeout: timeout.map(Seconds) };
        let recovered: Recovered = tokio::select! {
            outcome = self.client.post(&route, &wish) => outcome?,
            never = aside(explain_after_a_while(&self.home, "waiting for a member or a mirror")) => match never {},
        };
        self.output.show(&recovered, |recovered| describe(&recovered.identity))?;
        advise_after(&recovered);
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
