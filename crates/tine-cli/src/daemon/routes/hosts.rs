//! A host's clients, and a client's hosts.

use std::{num::NonZeroU32, time::Duration};

use axum::{Json, extract::State};
use tine::{ClientLimits, ClientStatus, HostStatus, Node};

use super::extract::{Answer, ClientInPath, JsonBody, PeerInPath};
use crate::api::{
    host::{
        ClientsInvited, InviteClients, LeftHost, SetLimits, SyncHosts, UseHost, WakeToken,
        WithdrawFromClients,
    },
    identity::{DEFAULT_INVITE_LIFETIME, Withdrawn},
};

pub async fn invite(
    State(node): State<Node>,
    JsonBody(InviteClients { quota, keep, uses, expires }): JsonBody<InviteClients>,
) -> Answer<ClientsInvited> {
    let limits = ClientLimits::default().quota(quota).keep(keep.map(|seconds| seconds.0));
    let lifetime = expires.map_or(DEFAULT_INVITE_LIFETIME, |seconds| seconds.0);
    let invite = node.invite_clients(limits, uses.unwrap_or(NonZeroU32::MIN), lifetime).await?;
    Ok(Json(ClientsInvited { invite }))
}

pub async fn withdraw(
    State(node): State<Node>,
    JsonBody(request): JsonBody<WithdrawFromClients>,
) -> Answer<Withdrawn> {
    Ok(Json(Withdrawn { withdrawn: node.withdraw_client_invites(request.invite.as_ref()).await? }))
}

pub async fn clients(State(node): State<Node>) -> Answer<Vec<ClientStatus>> {
    Ok(Json(node.clients().await?))
}

pub async fn set_limits(
    State(node): State<Node>,
    ClientInPath(client): ClientInPath,
    JsonBody(SetLimits { quota, keep }): JsonBody<SetLimits>,
) -> Answer<ClientStatus> {
    let old = node.client(&client).await?.limits;
    let keep = keep.map_or(old.keep, |keep| keep.map(|seconds| seconds.0));
    node.set_client_limits(&client, old.quota(quota.unwrap_or(old.quota)).keep(keep)).await?;
    Ok(Json(node.client(&client).await?))
}

/// Answers with the client as it was.
pub async fn remove(State(node): State<Node>, ClientInPath(client): ClientInPath) -> Answer<ClientStatus> {
    let status = node.client(&client).await?;
    node.remove_client(&client).await?;
    Ok(Json(status))
}

pub async fn use_host(State(node): State<Node>, JsonBody(request): JsonBody<UseHost>) -> Answer<HostStatus> {
    Ok(Json(node.use_host(request.invite, &request.name).await?))
}

pub async fn leave(State(node): State<Node>, PeerInPath(peer_id): PeerInPath) -> Answer<LeftHost> {
    Ok(Json(LeftHost { peer_id, told: node.leave_host(peer_id).await? }))
}

pub async fn sync(
    State(node): State<Node>,
    JsonBody(request): JsonBody<SyncHosts>,
) -> Answer<Vec<HostStatus>> {
    let mut sync = node.sync_hosts().timeout(request.timeout.map_or(Duration::MAX, |seconds| seconds.0));
    if let Some(feed) = request.feed {
        sync = sync.feed(node.find(&feed)?);
    }
    Ok(Json(sync.await?))
}

pub async fn set_wake_token(
    State(node): State<Node>,
    JsonBody(request): JsonBody<WakeToken>,
) -> Answer<WakeToken> {
    let token = request.token.as_deref().map(str::trim).filter(|token| !token.is_empty());
    node.set_wake_token(token).await?;
    Ok(Json(WakeToken { token: token.map(String::from) }))
}
