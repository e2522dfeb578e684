//! `host`, and `sync --hosts`.

use std::time::Duration;

use anyhow::{Result, ensure};
use indicatif::HumanBytes;
use tine::{ClientLimits, ClientStatus, HostFault, HostState, HostStatus};

use super::{
    Cli,
    client::route,
    feeds::argument_or_stdin,
    sync::{explain_after_a_while, in_background},
};
use crate::{
    api::{
        host::{
            ClientsInvited, InviteClients, LeftHost, SetLimits, SyncHosts, UseHost, WakeToken,
            WithdrawFromClients,
        },
        identity::{DEFAULT_INVITE_LIFETIME, Withdrawn},
        types::Seconds,
    },
    args::{Host, Limits},
    output::{Escaped, age, count, note, table},
};

impl Cli {
    pub async fn host(mut self, command: Host) -> Result<()> {
        match command {
            Host::Invite { limits: Limits { quota, keep }, uses, expires } => {
                let (quota, keep) = (quota.flatten(), keep.flatten().map(Seconds));
                self.invite_clients(InviteClients { quota, keep, uses, expires: expires.map(Seconds) }).await
            }
            Host::Withdraw { invite } => {
                let invite = invite.map(|text| anyhow::Ok(argument_or_stdin(text)?.parse()?)).transpose()?;
                let answer: Withdrawn =
                    self.client.post("/v1/host/withdraw", &WithdrawFromClients { invite }).await?;
                self.output.show(&answer, super::identity::describe_withdrawal)
            }
            Host::Clients => {
                let clients: Vec<ClientStatus> = self.client.get("/v1/host/clients").await?;
                self.output.show(&clients, |clients| describe_clients(clients))
            }
            Host::Set { client, limits: Limits { quota, keep } } => {
                let request = SetLimits { quota, keep: keep.map(|keep| keep.map(Seconds)) };
                let client: ClientStatus =
                    self.client.post(&route("host/clients", &client), &request).await?;
                self.output
                    .show(&client, |it| format!("{} has {}", Escaped(&it.name), describe_limits(it.limits)))
            }
            Host::Remove { client } => {
                let client: ClientStatus = self.client.delete(&route("host/clients", &client)).await?;
                self.output.show(&client, |client| format!("removed {}", Escaped(&client.name)))
            }
            Host::Use { invite, name } => {
                self.use_host(UseHost { invite: argument_or_stdin(invite)?.parse()?, name }).await
            }
            Host::Leave { peer } => {
                let left: LeftHost = self.client.delete(&format!("/v1/hosts/{peer}")).await?;
                if !left.told {
                    note(
                        "warning: the host could not be told, and keeps this node's feeds until its operator removes them",
                    );
                }
                self.output.show(&left, |left| format!("left {}", left.peer_id))
            }
            Host::WakeToken { token, clear: _ } => {
                let request = WakeToken { token: token.map(argument_or_stdin).transpose()? };
                let is_empty = request.token.as_ref().is_some_and(|token| token.trim().is_empty());
                ensure!(!is_empty, "the token is empty; to take one back, give --clear");
                let set: WakeToken = self.client.post("/v1/wake-token", &request).await?;
                self.output.show(&set, |set| {
                    if set.token.is_some() { "set the wake token" } else { "took the wake token back" }
                })
            }
        }
    }

    pub(super) async fn sync_hosts(mut self, feed: Option<String>, timeout: Option<Seconds>) -> Result<()> {
        let request = SyncHosts { feed, timeout };
        let hosts: Vec<HostStatus> = tokio::select! {
            outcome = self.client.post("/v1/sync/hosts", &request) => outcome?,
            never = in_background(explain_after_a_while(&self.home, "waiting for the hosts")) => match never {},
        };
        self.output
            .show(&hosts, |hosts| format!("all is held by {}", count(hosts.len() as u64, "host", "hosts")))
    }

    async fn invite_clients(mut self, request: InviteClients) -> Result<()> {
        let invited: ClientsInvited = self.client.post("/v1/host/invite", &request).await?;
        let uses = count(request.uses.map_or(1, |uses| uses.get().into()), "node", "nodes");
        let lifetime = humantime::format_duration(request.expires.map_or(DEFAULT_INVITE_LIFETIME, |it| it.0));
        let limits =
            describe_limits(ClientLimits::default().quota(request.quota).keep(request.keep.map(|it| it.0)));
        note(format_args!(
            "this is a secret: within {lifetime}, it lets {uses} store feeds here, with {limits}"
        ));
        note("on each, run `tine host use INVITE --name NAME`");
        if invited.invite.addresses().is_empty() {
            note(
                "warning: this node listens on no address, so no client can dial it; give it the option listen",
            );
        }
        self.output.show(&invited, |invited| invited.invite.to_string())
    }

    async fn use_host(mut self, request: UseHost) -> Result<()> {
        let host: HostStatus = tokio::select! {
            outcome = self.client.post("/v1/hosts", &request) => outcome?,
            never = in_background(explain_after_a_while(&self.home, "waiting for the host")) => match never {},
        };
        self.output.show(&host, |HostStatus { peer_id, name, limits, .. }| {
            format!("host {peer_id} keeps this node as {}, with {}", Escaped(name), describe_limits(*limits))
        })
    }
}

/// The lines of `status` for one host.
pub(super) fn describe_host(HostStatus { peer_id, name, state, limits, .. }: &HostStatus) -> String {
    let trouble = match state {
        HostState::Full => format!("    FULL: it {}\n", HostFault::Full),
        HostState::Removed => format!("    REMOVED: it {}\n", HostFault::Removed),
        HostState::Forgotten => format!("    FORGOTTEN: it {}\n", HostFault::Forgotten),
        HostState::Gone => "    GONE: it cannot be reached, and gets what is new when it is back\n".into(),
        _ => String::new(),
    };
    format!("  {peer_id}  {state}\n    as {}, with {}\n{trouble}", Escaped(name), describe_limits(*limits))
}

fn describe_limits(ClientLimits { quota, keep, .. }: ClientLimits) -> String {
    let quota = quota.map_or("no quota".into(), |bytes| format!("a quota of {}", HumanBytes(bytes)));
    format!("{quota} and entries kept for {}", describe_keep(keep))
}

fn describe_keep(keep: Option<Duration>) -> String {
    keep.map_or("ever".into(), |time| humantime::format_duration(time).to_string())
}

fn describe_clients(clients: &[ClientStatus]) -> String {
    if clients.is_empty() {
        return "no clients".into();
    }
    let row = |client: &ClientStatus| {
        [
            client.name.clone(),
            format!("{}{}", HumanBytes(client.bytes), if client.full { ", FULL" } else { "" }),
            client.limits.quota.map_or("none".into(), |bytes| HumanBytes(bytes).to_string()),
            describe_keep(client.limits.keep),
            client.feeds.to_string(),
            if client.connected { "now".into() } else { age(client.last_seen) },
        ]
    };
    let heading = ["NAME", "STORED", "QUOTA", "KEPT FOR", "FEEDS", "LAST SEEN"].map(String::from);
    table([heading].into_iter().chain(clients.iter().map(row)))
}
