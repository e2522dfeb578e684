//! The calls of a host's operator.

use std::{collections::BTreeMap, num::NonZeroU32, time::Duration};

use tine_feed::{FeedId, PeerId};
use tine_identity::InviteTerms;
use tine_net::Request;
use tine_sync::FeedReport;

use crate::{
    Address, ClientLimits, ClientStatus, Error, HostInvite, Link, Node,
    hosting::Client,
    lookup::Lookup,
    model::wall_time,
    tasks::{ask, blocking, to_the_end},
    threads::messages::ToEngine,
};

impl Node {
    /// An invite with which other nodes can [use this one as their host](Self::use_host). Each of its `uses`, within
    /// `lifetime`, makes one client with these limits.
    ///
    /// A host relays for its clients, and watches for the light ones, only if it [relays gossip](crate::Builder::relay_gossip).
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tine::Error> {
    /// # use std::{collections::BTreeMap, num::NonZeroU32, time::Duration};
    /// # use tine::{ClientLimits, Node};
    /// let host = Node::in_memory().listen("/ip4/127.0.0.1/tcp/0".parse()?).relay_gossip(true).start().await?;
    /// let limits = ClientLimits::default().quota(1 << 30);
    /// let invite = host.invite_clients(limits, NonZeroU32::MIN, Duration::from_secs(600)).await?;
    ///
    /// let phone = Node::in_memory().start().await?;
    /// phone.use_host(invite, "phone").await?;
    /// phone.append(phone.create("notes").await?, "hello").await?;
    /// phone.sync_hosts().await?;
    /// assert_eq!(host.feed(host.find("phone/notes")?).await?.held, 1);
    /// # Ok(()) }
    /// ```
    pub async fn invite_clients(
        &self,
        limits: ClientLimits,
        uses: NonZeroU32,
        lifetime: Duration,
    ) -> Result<HostInvite, Error> {
        let addresses = self.advertised().await?;
        let terms = InviteTerms { lifetime, uses, limits: limits.as_stored() };
        let secret = self.manage(move |manager| manager.invite_clients(terms)).await?;
        self.0.hub.has_new_invite.notify_one();
        Ok(HostInvite { host: self.peer_id(), addresses, secret })
    }

    /// Withdraws an invite for clients, or with `None` all of them. Says how many were still open. The clients that
    /// they have made stay.
    pub async fn withdraw_client_invites(&self, invite: Option<&HostInvite>) -> Result<usize, Error> {
        let secret = invite.map(|invite| invite.secret.clone());
        self.manage(move |manager| manager.withdraw_client_invites(secret.as_ref())).await
    }

    /// The clients of this host, in order of name.
    pub async fn clients(&self) -> Result<Vec<ClientStatus>, Error> {
        let (store, mut all) = (self.store().clone(), Vec::new());
        let usage = ask(&self.0.senders.engine, ToEngine::UsageOfClients).await?;
        for client in blocking(move || Ok(Client::all(&store)?)).await? {
            all.push(self.describe_client(client, &usage).await?);
        }
        all.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(all)
    }

    /// The client with this name or id.
    pub async fn client(&self, client: &str) -> Result<ClientStatus, Error> {
        let usage = ask(&self.0.senders.engine, ToEngine::UsageOfClients).await?;
        self.describe_client(self.manager().client_named(client)?, &usage).await
    }

    /// Replaces the limits of the client with this name or id. A smaller quota drops nothing.
    pub async fn set_client_limits(&self, client: &str, limits: ClientLimits) -> Result<(), Error> {
        let name = client.to_owned();
        let peer = self.manage(move |manager| manager.set_client_limits(&name, limits.as_stored())).await?;
        self.0.hub.to_nudge.add(peer);
        Ok(())
    }

    /// Ends the client with this name or id, and drops what only it needed.
    pub async fn remove_client(&self, client: &str) -> Result<(), Error> {
        let (node, name) = (self.clone(), client.to_owned());
        to_the_end(async move {
            let peer = node.manage(move |manager| manager.remove_client(&name)).await?;
            node.0.hub.to_nudge.add(peer);
            node.publish_roles().await?;
            node.give_back_space().await
        })
        .await
    }

    /// The addresses at which others can reach this node, as many as a link takes.
    pub(in crate::node) async fn advertised(&self) -> Result<Vec<Address>, Error> {
        let mut addresses = Address::all(self.ask_network(Request::Advertised).await?);
        addresses.truncate(Link::MAX_ADDRESSES);
        Ok(addresses)
    }

    async fn describe_client(
        &self,
        client: Client,
        usage: &BTreeMap<PeerId, u64>,
    ) -> Result<ClientStatus, Error> {
        let connected = self.0.hub.session_with(client.peer).is_some();
        Ok(ClientStatus {
            peer_id: client.peer,
            bytes: usage.get(&client.peer).copied().unwrap_or(0),
            limits: ClientLimits::of(client.limits),
            feeds: client.feeds.len(),
            full: self.is_full_for(&client).await?,
            connected,
            last_seen: wall_time(if connected { self.0.hub.clock.now() } else { client.last_seen }),
            name: client.name,
        })
    }

    /// Whether a quota keeps out some of a client's entries or files.
    pub(super) async fn is_full_for(&self, client: &Client) -> Result<bool, Error> {
        let within = client.feeds.keys().flat_map(|&id| self.store().feeds_within(id).unwrap_or_default());
        let is_paid_for = |feed: &FeedId| {
            let payers = self.store().record(*feed).and_then(|record| record.payers.clone());
            payers.is_some_and(|payers| payers.clients.iter().any(|share| share.client == client.peer))
        };
        let is_paused = |report: &FeedReport| report.paused.or(report.files_paused).is_some();
        let feeds: Vec<FeedId> = within.collect();
        let reports = self.reports(feeds.clone()).await?;
        Ok(feeds.iter().zip(&reports).any(|(feed, report)| is_paused(report) && is_paid_for(feed)))
    }
}
