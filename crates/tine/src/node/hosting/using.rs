//! The calls of a host's client.

use std::time::Duration;

use tine_feed::PeerId;
use tine_net::Request;
use tine_proto::{Account, HostAnswer, HostReply, HostRequest, MAX_WAKE_TOKEN_SIZE};
use tine_store::Change;
use tokio::time::{sleep, timeout};

use crate::{
    ClientLimits, Error, HostFault, HostInvite, HostState, HostStatus, InviteFault, Node, ParseError,
    address_book::Origin,
    hosting::{Host, Standing},
    manager::Plan,
    model::checked_client_name,
    mutex::lock,
    notes,
    tasks::to_the_end,
};

const MAX_HOSTS: usize = 8;
/// How long a host gets to take a new client, and to hear that one is leaving.
const ENROLLING_TIME: Duration = Duration::from_secs(30);
const LEAVING_TIME: Duration = Duration::from_secs(5);
const RETRY_DELAY: Duration = Duration::from_millis(100);

impl Node {
    /// Becomes a client of a host, under a name that no other client has there. From then on, and without a further
    /// call, the host keeps and serves this node's own feeds, its identities and its groups, with their files. It gets
    /// no key. Links and invites then carry the host's addresses.
    ///
    /// It gives up if the host has not answered within 30 seconds. It can then be called again with the same invite.
    pub async fn use_host(&self, invite: HostInvite, name: &str) -> Result<HostStatus, Error> {
        let (node, peer, name) = (self.clone(), invite.host, checked_client_name(name)?);
        let hosts = Host::all(self.store())?;
        if peer == self.peer_id() {
            return Err(Error::Host { peer, fault: HostFault::Itself });
        }
        if hosts.iter().filter(|host| host.peer != peer).count() >= MAX_HOSTS {
            return Err(Error::Host { peer, fault: HostFault::TooManyHosts });
        }
        to_the_end(async move {
            node.remember(&invite.addresses, Origin::Link).await?;
            let account = match node.enrol(&invite, &name).await {
                Ok(account) => account,
                Err(error) => return node.release(vec![peer]).await.and(Err(error)),
            };
            let host = node.manage(move |manager| {
                let old = Host::load(manager.store, peer).map_err(Error::from)?;
                let mut host = old.unwrap_or_else(|| Host::new(peer, name.clone(), &invite.addresses));
                host.name = name;
                host.take_account(account);
                Ok(Plan::returning(host.clone()).with([host.saved()]))
            });
            let host = host.await?;
            node.publish_roles().await?;
            node.0.hub.check_in_with(peer);
            Ok(node.describe_host(&host))
        })
        .await
    }

    /// Stops being a client of a host, which drops what only this node needed. Gives `false` if the host could not be
    /// told. It then keeps all until its operator removes this node.
    pub async fn leave_host(&self, peer: PeerId) -> Result<bool, Error> {
        Host::load(self.store(), peer)?.ok_or(Error::Host { peer, fault: HostFault::Unknown })?;
        let node = self.clone();
        to_the_end(async move {
            node.manage(move |_| Ok(Plan::returning(()).with([Change::PeerNote(notes::HOSTS, peer, None)])))
                .await?;
            node.0.hub.note_hosting_news();
            node.publish_roles().await?;
            let told = timeout(LEAVING_TIME, node.ask_until_answered(peer, HostRequest::Leave)).await;
            node.release(vec![peer]).await?;
            Ok(matches!(told, Ok(Ok(HostReply { answer: HostAnswer::Done, .. }))))
        })
        .await
    }

    /// Leaves a token with each host, now and later, or with `None` takes it back. When a message of a group comes while
    /// this node is away, the host gives the token to its operator's push service, as an [`Event::Wake`](crate::Event::Wake).
    pub async fn set_wake_token(&self, token: Option<&str>) -> Result<(), Error> {
        let token = token.unwrap_or_default().trim();
        if token.len() > MAX_WAKE_TOKEN_SIZE || token.contains(char::is_control) {
            return Err(ParseError::WakeToken.into());
        }
        let (node, note) = (self.clone(), Change::Note(notes::WAKE_TOKEN, token.into()));
        to_the_end(async move {
            node.commit(note).await?;
            Host::all(node.store())?.iter().for_each(|host| node.0.hub.check_in_with(host.peer));
            Ok(())
        })
        .await
    }

    pub(in crate::node) fn describe_hosts(&self) -> Vec<HostStatus> {
        // While the store is being reopened, a status has no hosts rather than failing.
        Host::all(self.store()).unwrap_or_default().iter().map(|host| self.describe_host(host)).collect()
    }

    pub(super) fn describe_host(&self, host: &Host) -> HostStatus {
        let is_connected = self.0.hub.session_with(host.peer).is_some();
        let state = match host.standing {
            Standing::Removed => HostState::Removed,
            Standing::Forgotten => HostState::Forgotten,
            Standing::Client if is_connected && host.account.is_full => HostState::Full,
            Standing::Client if is_connected => HostState::Ok,
            Standing::Client if lock(&self.0.hub.gone_hosts).contains(&host.peer) => HostState::Gone,
            Standing::Client => HostState::Connecting,
        };
        let limits = ClientLimits::of(host.account.limits);
        HostStatus { peer_id: host.peer, name: host.name.clone(), addresses: host.addresses(), state, limits }
    }

    async fn enrol(&self, invite: &HostInvite, name: &str) -> Result<Account, Error> {
        let (peer, request) =
            (invite.host, HostRequest::Enrol { secret: invite.secret.clone(), name: name.into() });
        let Ok(reply) = timeout(ENROLLING_TIME, self.ask_until_answered(peer, request)).await else {
            return Err(Error::Timeout { waiting_for: self.describe_wait_for(peer).await });
        };
        let HostReply { answer, account, .. } = reply?;
        let fault = match (answer, account) {
            (HostAnswer::Done, Some(account)) => return Ok(account),
            (HostAnswer::UsedInvite, _) => return Err(InviteFault::Used.into()),
            (HostAnswer::ExpiredInvite, _) => return Err(InviteFault::Expired.into()),
            (HostAnswer::WithdrawnInvite, _) => return Err(InviteFault::Withdrawn.into()),
            (HostAnswer::UnknownInvite, _) => HostFault::UnknownInvite,
            (HostAnswer::NameTaken, _) => HostFault::NameTaken,
            (HostAnswer::OtherName, _) => HostFault::OtherName,
            _ => HostFault::Refused,
        };
        Err(Error::Host { peer, fault })
    }

    /// Asks for as long as the host is absent or busy.
    pub(super) async fn ask_until_answered(
        &self,
        peer: PeerId,
        request: HostRequest,
    ) -> Result<HostReply, Error> {
        let mut sessions = self.0.hub.sessions.subscribe();
        loop {
            while !sessions.borrow_and_update().contains_key(&peer) {
                self.changed(&mut sessions).await?;
            }
            match self.ask_host(peer, request.clone()).await? {
                HostReply { answer: HostAnswer::Busy, .. } => sleep(RETRY_DELAY).await,
                reply => return Ok(reply),
            }
        }
    }

    /// Completes the sentence "timed out waiting for", with the cause if a dial of the host has failed.
    pub(super) async fn describe_wait_for(&self, host: PeerId) -> String {
        if self.0.hub.session_with(host).is_some() {
            return format!("host {host}, which is connected but has not stored all of it");
        }
        let failures =
            self.ask_network(Request::Report).await.map(|report| report.dial_failures).unwrap_or_default();
        let failure = failures.into_iter().find(|failure| failure.address.peer() == Some(host));
        let cause =
            failure.map(|failure| format!(". Dialling {} failed: {}", failure.address, failure.cause));
        format!("host {host}, which is not connected{}", cause.unwrap_or_default())
    }
}
