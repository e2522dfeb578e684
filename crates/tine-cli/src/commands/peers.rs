//! `connect`, `disconnect`, `block` and `unblock`.

use anyhow::Result;
use tine::{Address, PeerId};

use super::Cli;
use crate::api::types::{Connect, Peer};

impl Cli {
    pub async fn connect(mut self, address: Address) -> Result<()> {
        let peer: Peer = self.client.post("/v1/peers", &Connect { address }).await?;
        self.output.show(&peer, |peer| format!("connected to {}", peer.peer_id))
    }

    pub async fn disconnect(mut self, peer: PeerId) -> Result<()> {
        let peer: Peer = self.client.delete(&format!("/v1/peers/{peer}")).await?;
        self.output.show(&peer, |peer| format!("disconnected from {}", peer.peer_id))
    }

    pub async fn block(mut self, peer_id: PeerId) -> Result<()> {
        let peer: Peer = self.client.post("/v1/blocked", &Peer { peer_id }).await?;
        self.output.show(&peer, |peer| format!("blocked {}", peer.peer_id))
    }

    pub async fn unblock(mut self, peer: PeerId) -> Result<()> {
        let peer: Peer = self.client.delete(&format!("/v1/blocked/{peer}")).await?;
        self.output.show(&peer, |peer| format!("unblocked {}", peer.peer_id))
    }
}
