//! A host's background work: it answers its clients, tells them when their account has changed, and notes when it last
//! saw them.

use std::{collections::BTreeSet, sync::Weak, time::Duration};

use tine_feed::PeerId;
use tine_proto::{Account, HeldPart, HostAnswer, HostHolding, HostReply, HostRequest, Reply, Request};
use tine_sync::Input;
use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, sleep, timeout},
};

use crate::{
    Error, Node,
    hosting::{Client, Host, holding},
    manager::Served,
    model::link_peer,
    node::Shared,
    tasks::blocking,
    threads::messages::{HostQuestion, ToEngine},
};

/// No client is nudged more often than this.
const NUDGE_INTERVAL: Duration = Duration::from_secs(1);
/// How often it is noted that clients are still connected, in case the host is killed.
const SEEN_INTERVAL: Duration = Duration::from_secs(600);

/// Answers one request at a time. After any error the answer is `Busy`, which makes the peer ask again.
pub(super) async fn answer_questions(node: &Weak<Shared>, mut questions: mpsc::Receiver<HostQuestion>) {
    while let Some((reply_to, peer, request)) = questions.recv().await
        && let Some(node) = node.upgrade().map(Node)
    {
        let reply = node.answer(peer, *request).await.unwrap_or_else(|error| {
            tracing::debug!(%peer, "cannot carry out a client's request: {error}");
            HostAnswer::Busy.into()
        });
        let answer = Input::Answer(reply_to, Box::new(Reply::Host(Box::new(reply))));
        _ = node.0.senders.engine.send(ToEngine::Input(answer)).await;
    }
}

impl Node {
    async fn answer(&self, peer: PeerId, request: HostRequest) -> Result<HostReply, Error> {
        let served = match request {
            HostRequest::Enrol { secret, name } => {
                let served = self.manage(move |manager| manager.enrol(peer, &secret, &name)).await?;
                if let Ok(client) = &served {
                    tracing::info!(%peer, name = ?client.name, "a client has enrolled");
                    self.publish_roles().await?;
                }
                served
            }
            HostRequest::CheckIn { wake_token } => self.check_in(peer, wake_token).await?,
            HostRequest::HandOver { keep, release } => {
                self.manage(move |manager| manager.take_over(peer, &keep, &release)).await?
            }
            HostRequest::Holds(parts) => return self.answer_query(peer, parts).await,
            HostRequest::Leave => {
                if Client::load(self.store(), peer)?.is_some() {
                    self.manage(move |manager| manager.let_leave(peer)).await?;
                    tracing::info!(%peer, "a client has left");
                    self.publish_roles().await?;
                }
                return Ok(HostAnswer::Done.into());
            }
            HostRequest::Nudge => {
                if Host::load(self.store(), peer)?.is_some() {
                    self.0.hub.check_in_with(peer);
                }
                return Ok(HostAnswer::Done.into());
            }
        };
        Ok(match served {
            Ok(client) => {
                HostReply { account: Some(self.account_of(&client).await?), ..HostAnswer::Done.into() }
            }
            Err(refusal) => refusal.into(),
        })
    }

    /// A host whose disk is full cannot note a check-in, and must still say that it is full.
    async fn check_in(&self, peer: PeerId, wake_token: Option<String>) -> Result<Served, Error> {
        match self.manage(move |manager| manager.check_in(peer, wake_token)).await {
            Err(Error::Store(_)) => self.manager().client(peer),
            outcome => outcome,
        }
    }

    async fn account_of(&self, client: &Client) -> Result<Account, Error> {
        Ok(Account {
            revision: client.revision,
            limits: client.limits,
            is_full: self.is_disk_failing() || self.is_full_for(client).await?,
            host: link_peer(Some(self.peer_id()), &self.advertised().await?),
        })
    }

    /// Says of each part whether it is held. That is nothing that the client could not learn by following the feed.
    async fn answer_query(&self, peer: PeerId, parts: Vec<HeldPart>) -> Result<HostReply, Error> {
        if let Err(refusal) = self.manager().client(peer)? {
            return Ok(refusal.into());
        }
        let store = self.store().clone();
        let found: Vec<_> =
            blocking(move || Ok(parts.iter().map(|part| holding(&store, part)).collect())).await?;
        let mut holdings = Vec::new();
        for (holding, awaited) in found {
            let lacks_room = match awaited {
                Some(record) => self.is_disk_failing() || self.report(record).await?.paused.is_some(),
                None => false,
            };
            holdings.push(if lacks_room { HostHolding::NoRoom } else { holding });
        }
        Ok(HostReply { holdings, ..HostAnswer::Done.into() })
    }

    fn is_disk_failing(&self) -> bool {
        self.0.hub.storage_error.borrow().is_some()
    }
}

/// Tells the connected clients whose accounts have changed to check in. All others do that when they next connect.
pub(super) async fn nudge_clients(node: &Weak<Shared>) {
    let Some(hub) = node.upgrade().map(|node| node.hub.clone()) else { return };
    let mut storage_error = hub.storage_error.subscribe();
    let mut was_failing = false;
    loop {
        let mut peers = tokio::select! {
            peers = hub.to_nudge.take() => peers,
            _ = storage_error.changed() => BTreeSet::new(),
        };
        let Some(node) = node.upgrade().map(Node) else { return };
        if std::mem::replace(&mut was_failing, node.is_disk_failing()) != was_failing {
            peers.extend(Client::all(node.store()).into_iter().flatten().map(|client| client.peer));
        }
        for peer in peers {
            // The answer says nothing, and is not waited for.
            let request = Box::new(Request::Host(Box::new(HostRequest::Nudge)));
            _ = node
                .0
                .senders
                .engine
                .send(ToEngine::Ask { peer, request, answer: oneshot::channel().0 })
                .await;
        }
        drop(node);
        sleep(NUDGE_INTERVAL).await;
    }
}

/// Notes when a client was last seen: as it goes, and now and then while it stays.
pub(super) async fn note_departures(node: &Weak<Shared>) {
    let Some(mut sessions) = node.upgrade().map(|node| node.hub.sessions.subscribe()) else { return };
    let (mut before, mut noted_at) = (BTreeSet::new(), Instant::now());
    loop {
        let pause = if before.is_empty() { Duration::MAX } else { SEEN_INTERVAL };
        _ = timeout(pause, sessions.changed()).await;
        let Some(node) = node.upgrade().map(Node) else { return };
        let connected: BTreeSet<PeerId> = sessions.borrow_and_update().keys().copied().collect();
        let mut seen = std::mem::replace(&mut before, connected);
        if noted_at.elapsed() < SEEN_INTERVAL {
            seen.retain(|peer| !before.contains(peer));
        } else {
            noted_at = Instant::now();
        }
        let is_client =
            |peer: &PeerId| Client::load(node.store(), *peer).is_ok_and(|client| client.is_some());
        let seen: Vec<PeerId> = seen.into_iter().filter(is_client).collect();
        if !seen.is_empty() {
            _ = node.manage(move |manager| manager.note_seen(&seen)).await;
        }
    }
}
