//! Hosts and their clients. What each knows of the other is in `hosting/`, and a host decides in `manager/clients.rs`.
//!
//! | File | Its job |
//! |---|---|
//! | `operating.rs` | The calls of a host's operator |
//! | `serving.rs` | A host's background work: it answers its clients, and tells them when it is full |
//! | `waking.rs` | Waking the clients that are away |
//! | `using.rs` | The calls of a client |
//! | `tending.rs` | A client's background work: it keeps each host up to date |
//! | `spreading.rs` | Signing the lists of our hosts, and staying connected to those of others |
//! | `syncing.rs` | Waiting until the hosts hold all |

mod operating;
mod serving;
mod spreading;
mod syncing;
mod tending;
mod using;
mod waking;

use std::{collections::BTreeSet, sync::Weak, time::Duration};

use tine_feed::PeerId;
use tine_proto::{HostAnswer, HostReply, HostRequest, Reply, Request};
use tine_sync::Input;
use tokio::{sync::mpsc, time::timeout};

pub use self::syncing::SyncingHosts;
use super::Shared;
use crate::{
    Error, Node,
    hosting::{Client, Host, Standing},
    threads::messages::{HostQuestion, ToEngine},
};

/// How long a host gets for one answer, before it is asked again.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(20);

/// All background work of a host and of a client. It holds the node weakly.
pub(crate) async fn host_and_be_hosted(node: &Weak<Shared>, questions: mpsc::Receiver<HostQuestion>) {
    if let Some(node) = node.upgrade().map(Node) {
        _ = node.publish_roles().await;
    }
    tokio::join!(
        serving::answer_questions(node, questions),
        serving::nudge_clients(node),
        serving::note_departures(node),
        waking::wake_clients(node),
        tending::tend_hosts(node),
        spreading::spread_hosts(node),
    );
}

impl Node {
    /// Tells the network and the engine who the clients and the hosts are, for relaying and watching.
    async fn publish_roles(&self) -> Result<(), Error> {
        // The lock keeps an older list from overtaking a newer one.
        let _managing = self.0.managing.read().await;
        let clients = Client::all(self.store())?.map(|client| client.peer).collect();
        let hosts = Host::all(self.store())?.into_iter().filter(|host| host.standing == Standing::Client);
        let hosts: BTreeSet<PeerId> = hosts.map(|host| host.peer).collect();
        self.0
            .senders
            .engine
            .send(ToEngine::Input(Input::Hosts(hosts.clone())))
            .await
            .map_err(|_| Error::Stopped)?;
        self.tell_network(tine_net::Request::SetHosting { clients, hosts }).await
    }

    /// Asks once. No session, and no answer in time, both count as `Busy`.
    async fn ask_host(&self, peer: PeerId, request: HostRequest) -> Result<HostReply, Error> {
        let reply = timeout(ANSWER_TIMEOUT, self.ask_peer(peer, Request::Host(Box::new(request)))).await;
        Ok(match reply.unwrap_or(Ok(None))? {
            Some(Reply::Host(reply)) => *reply,
            Some(_) => HostAnswer::BadRequest.into(),
            None => HostAnswer::Busy.into(),
        })
    }
}
