//! A client's background work. For each host, it checks in, hands over what is new, and reports how they stand.

use std::{collections::BTreeSet, sync::Weak, time::Duration};

use futures::{StreamExt, stream::FuturesUnordered};
use tine_feed::PeerId;
use tine_net::Request;
use tine_proto::{Account, HostAnswer, HostReply, HostRequest};
use tine_sync::SessionId;
use tokio::time::{Instant, sleep};

use crate::{
    Error, Event, HostState, Node,
    address_book::Origin,
    hosting::{Handover, Host, Standing},
    manager::Plan,
    mutex::lock,
    node::Shared,
    notes,
    tasks::blocking,
};

/// A host that is out of reach for this long is reported as gone.
const GONE_AFTER: Duration = Duration::from_secs(10);
/// How often a host that is full, or has refused a handover, is asked again.
const RECHECK_INTERVAL: Duration = Duration::from_secs(60);
/// How soon a host that is busy is asked again. That doubles up to [`RECHECK_INTERVAL`].
const FIRST_RETRY: Duration = Duration::from_millis(100);

/// Keeps one loop running for each host.
pub(super) async fn tend_hosts(node: &Weak<Shared>) {
    let Some(mut news) = node.upgrade().map(|node| node.hub.hosting_news.subscribe()) else { return };
    let (mut tended, mut loops) = (BTreeSet::new(), FuturesUnordered::new());
    loop {
        news.mark_unchanged();
        let Some(hosts) = node.upgrade().map(|node| Host::all(&node.store)) else { return };
        for host in hosts.iter().flatten().filter(|host| tended.insert(host.peer)) {
            loops.push(Tending::new(host.peer).run(node));
        }
        tokio::select! {
                    _ = news.changed() => {}
                    Some(peer) = loops.next() => {
         tended.remove(&peer);
        }
                    () = sleep(GONE_AFTER), if hosts.is_err() => {}
                }
    }
}

struct Tending {
    peer: PeerId,
    /// The session in which the host has last answered a check-in.
    checked_in: Option<SessionId>,
    absent_since: Option<Instant>,
    retry_delay: Duration,
    /// The state that the last event gave.
    reported: HostState,
}

/// What has come of one round with a host.
enum Round {
    /// Nothing is left to do until there is news.
    Done,
    /// The host has taken a handover, and there may be more.
    GoOn,
    Busy,
}

impl Tending {
    fn new(peer: PeerId) -> Self {
        Self {
            peer,
            checked_in: None,
            absent_since: None,
            retry_delay: FIRST_RETRY,
            reported: HostState::Connecting,
        }
    }

    /// Goes on until the node leaves the host, or stops. Returns the host's id.
    async fn run(mut self, node: &Weak<Shared>) -> PeerId {
        let Some(hub) = node.upgrade().map(|node| node.hub.clone()) else { return self.peer };
        let (mut news, mut sessions) = (hub.hosting_news.subscribe(), hub.sessions.subscribe());
        while let Some(running) = node.upgrade().map(Node) {
            news.mark_unchanged();
            let session = hub.session_with(self.peer);
            let pause = match self.step(&running, session).await {
                Ok(Some(pause)) => pause,
                Ok(None) => break,
                Err(_) => self.next_retry(),
            };
            drop(running);
            tokio::select! {
                _ = news.changed() => {}
                _ = sessions.wait_for(|sessions| sessions.get(&self.peer).copied() != session) => {}
                () = sleep(pause) => if pause >= RECHECK_INTERVAL {
                    self.checked_in = None;
                },
            }
        }
        lock(&hub.gone_hosts).remove(&self.peer);
        self.peer
    }

    /// Does what is due, and gives the time until more is. Gives `None` if the peer is no longer a host.
    async fn step(&mut self, node: &Node, session: Option<SessionId>) -> Result<Option<Duration>, Error> {
        let Some(host) = Host::load(node.store(), self.peer)? else { return Ok(None) };
        let mut pause = match session {
            None => self.note_absence(node).await?,
            Some(session) => match self.exchange(node, host, session).await? {
                Round::Done => Duration::MAX,
                Round::GoOn => Duration::ZERO,
                Round::Busy => self.next_retry(),
            },
        };
        let Some(host) = Host::load(node.store(), self.peer)? else { return Ok(None) };
        let state = node.describe_host(&host).state;
        if state == HostState::Full {
            pause = pause.min(RECHECK_INTERVAL);
        }
        // A short absence, as when a phone is put away, is no news.
        if state != HostState::Connecting && std::mem::replace(&mut self.reported, state) != state {
            if state != HostState::Ok {
                tracing::warn!(host = %self.peer, %state, "a host does not keep all that this node writes");
            }
            node.0.hub.emit(Event::Host { peer: self.peer, state });
        }
        Ok(Some(pause))
    }

    /// Marks the host as gone once it has been absent for a while, not counting the time that this node was offline.
    async fn note_absence(&mut self, node: &Node) -> Result<Duration, Error> {
        if node.ask_network(Request::Report).await?.offline {
            self.absent_since = None;
            return Ok(Duration::MAX);
        }
        let left = GONE_AFTER.saturating_sub(self.absent_since.get_or_insert_with(Instant::now).elapsed());
        if left.is_zero() {
            lock(&node.0.hub.gone_hosts).insert(self.peer);
        }
        Ok(if left.is_zero() { Duration::MAX } else { left })
    }

    /// Checks in if that is due, and otherwise makes the next handover.
    async fn exchange(&mut self, node: &Node, host: Host, session: SessionId) -> Result<Round, Error> {
        let peer = self.peer;
        self.absent_since = None;
        lock(&node.0.hub.gone_hosts).remove(&peer);
        if lock(&node.0.hub.check_ins_due).remove(&peer) {
            self.checked_in = None;
        }
        let (request, handover) = if self.checked_in != Some(session) {
            let token = String::from_utf8(node.store().note(notes::WAKE_TOKEN)?.unwrap_or_default());
            (HostRequest::CheckIn { wake_token: token.ok().filter(|token| !token.is_empty()) }, None)
        } else {
            let (asker, is_client) = (node.clone(), host.standing == Standing::Client);
            let next = move || Ok(host.next_handover(asker.store(), &asker.0.keyring, asker.peer_id()));
            let next = if is_client { blocking(next).await? } else { None };
            let Some(Handover { keep, release }) = next.clone() else { return Ok(Round::Done) };
            (HostRequest::HandOver { keep, release }, next)
        };
        let HostReply { answer, account, .. } = node.ask_host(peer, request).await?;
        let expected = Host::load(node.store(), peer)?.map(|host| host.account.revision.wrapping_add(1));
        let round = match (answer, &account) {
            (HostAnswer::Busy, _) => return Ok(Round::Busy),
            // A host that miscounts its handovers must not keep this node handing over without a pause.
            (HostAnswer::Done, Some(account)) if handover.is_some() && Some(account.revision) != expected => {
                Round::Busy
            }
            (HostAnswer::Done, Some(_)) => Round::GoOn,
            _ => Round::Done,
        };
        if matches!(round, Round::GoOn) && handover.is_some() {
            self.retry_delay = FIRST_RETRY;
        }
        note_answer(node, peer, answer, account, handover).await?;
        self.checked_in = Some(session);
        Ok(round)
    }

    fn next_retry(&mut self) -> Duration {
        let delay = self.retry_delay;
        self.retry_delay = (2 * delay).min(RECHECK_INTERVAL);
        delay
    }
}

/// Stores what a host has answered to a check-in or to a `handover`, and acts on new addresses or a new standing.
async fn note_answer(
    node: &Node,
    peer: PeerId,
    answer: HostAnswer,
    account: Option<Account>,
    handover: Option<Handover>,
) -> Result<(), Error> {
    let noted = node.manage(move |manager| {
        let Some(old) = Host::load(manager.store, peer).map_err(Error::from)? else {
            return Ok(Plan::returning(None));
        };
        let mut new = old.clone();
        match (answer, account, handover) {
            (HostAnswer::Done, Some(account), Some(handover)) => new.note_handover(handover, account),
            (HostAnswer::Done, Some(account), None) => new.take_account(account),
            (HostAnswer::Removed, ..) => new.standing = Standing::Removed,
            (HostAnswer::NoClient, ..) | (_, _, None) => new.standing = Standing::Forgotten,
            // The host has refused the handover, as it does one of too many feeds.
            (_, _, Some(_)) => new.account.is_full = true,
        }
        let has_moved = (old.standing, old.addresses()) != (new.standing, new.addresses());
        let change = (new != old).then(|| new.saved());
        Ok(Plan::returning(has_moved.then(|| new.addresses())).with(change))
    });
    if let Some(addresses) = noted.await? {
        node.remember(&addresses, Origin::Link).await?;
        node.publish_roles().await?;
        node.0.hub.note_hosting_news();
    }
    Ok(())
}
