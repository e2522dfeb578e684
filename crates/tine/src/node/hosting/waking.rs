//! Waking the clients of a host that are away when a message comes for them.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Weak,
    time::Duration,
};

use futures::future::join_all;
use tine_feed::PeerId;
use tine_proto::Request;
use tokio::time::{Instant, sleep, timeout};

use crate::{
    Event, Node,
    hosting::{Client, clients_to_wake},
    node::Shared,
    tasks::blocking,
};

/// The messages that come within this time of the first share its wake.
const GATHERING: Duration = Duration::from_secs(1);
/// A client that has not come since it was woken is woken again no sooner than this.
const QUIET_TIME: Duration = Duration::from_secs(60);
/// A phone may fall asleep with its connection open. A client that does not answer within this time is away.
const ANSWER_TIME: Duration = Duration::from_secs(3);

pub(super) async fn wake_clients(node: &Weak<Shared>) {
    let Some(hub) = node.upgrade().map(|node| node.hub.clone()) else { return };
    // The clients that have messages, and when each client was last woken.
    let (mut due, mut woken_at) = (BTreeSet::new(), BTreeMap::<PeerId, (Instant, Duration)>::new());
    loop {
        let pause = if due.is_empty() { Duration::MAX } else { QUIET_TIME / 4 };
        let mut arrivals = timeout(pause, hub.hosted_arrivals.take()).await.unwrap_or_default();
        sleep(GATHERING).await;
        arrivals.extend(hub.hosted_arrivals.take_now());
        let Some(node) = node.upgrade().map(Node) else { return };
        let store = node.store().clone();
        let readers = blocking(move || {
            let of_arrival = |(feed, start, end)| clients_to_wake(&store, feed, start..end);
            Ok(arrivals.into_iter().flat_map(of_arrival).collect::<BTreeSet<PeerId>>())
        });
        due.extend(readers.await.unwrap_or_default());

        woken_at.retain(|_, (at, _)| at.elapsed() < QUIET_TIME);
        let mut clients = Vec::new();
        for peer in std::mem::take(&mut due) {
            let Ok(Some(client @ Client { wake_token: Some(_), .. })) = Client::load(node.store(), peer)
            else {
                continue;
            };
            let has_come_since = |&(_, last_seen): &(Instant, Duration)| {
                client.last_seen != last_seen || hub.session_with(peer).is_some()
            };
            if woken_at.get(&peer).is_none_or(has_come_since) {
                clients.push(client);
            } else {
                due.insert(peer);
            }
        }
        let wakes = clients.into_iter().map(|client| wake_if_away(&node, client));
        for (peer, last_seen) in join_all(wakes).await.into_iter().flatten() {
            woken_at.insert(peer, (Instant::now(), last_seen));
        }
    }
}

/// If it wakes the client, it gives its id and when it was last seen.
async fn wake_if_away(node: &Node, client: Client) -> Option<(PeerId, Duration)> {
    if let Ok(Ok(Some(_))) = timeout(ANSWER_TIME, node.ask_peer(client.peer, Request::Ping)).await {
        return None;
    }
    node.0.hub.emit(Event::Wake { client: client.name, token: client.wake_token? });
    Some((client.peer, client.last_seen))
}
