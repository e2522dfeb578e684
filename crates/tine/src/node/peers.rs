//! Connecting to peers, and remembering them.

use std::collections::BTreeSet;

use tine_feed::PeerId;
use tine_net::Request;
use tine_store::{Change, FeedOp, Reader, StoreError};

use crate::{
    Address, Error, HostFault, Node,
    address_book::{AddressBook, Origin, load_peers, peers_note},
    hosting::Host,
    notes,
    tasks::to_the_end,
};

pub(crate) fn load_blocked(store: &Reader) -> Result<BTreeSet<PeerId>, Error> {
    Ok(load_peers(store, notes::BLOCKED)?)
}

/// Groups addresses by peer. One that names no peer is a group by itself.
fn by_peer<'a>(addresses: impl Iterator<Item = &'a tine_net::Address>) -> Vec<Vec<tine_net::Address>> {
    let mut addresses: Vec<_> = addresses.cloned().collect();
    addresses.sort_by_key(|address| (address.peer().is_none(), address.peer()));
    addresses.chunk_by(|a, b| a.peer().is_some() && a.peer() == b.peer()).map(<[_]>::to_vec).collect()
}

impl Node {
    /// Where this node can be dialled. Each address ends in its id.
    pub async fn addresses(&self) -> Result<Vec<Address>, Error> {
        Ok(Address::all(self.ask_network(Request::Report).await?.addresses))
    }

    /// Connects to a peer at this address, in the place of any connection that it has. If that succeeds,
    /// the peer is remembered, across restarts too, and is redialled until [`disconnect`](Self::disconnect).
    pub async fn connect(&self, address: Address) -> Result<PeerId, Error> {
        let outcome =
            self.ask_network(|outcome| Request::Connect { address: address.0.clone(), outcome }).await?;
        let peer = outcome.map_err(|cause| Error::Connect { address: address.clone(), cause })?;
        let node = self.clone();
        let address = Address(address.0.with_peer(peer));
        to_the_end(async move { node.remember(&[address], Origin::Connect).await.map(|()| peer) }).await
    }

    /// Closes the connection to a peer, and forgets it. The peer may still dial us.
    ///
    /// A host of this node must be [left](Self::leave_host) instead. The host of another member of a group or an identity
    /// is dialled again, unless it is [blocked](Self::block).
    pub async fn disconnect(&self, peer: PeerId) -> Result<(), Error> {
        if Host::load(self.store(), peer)?.is_some() {
            return Err(Error::Host { peer, fault: HostFault::InUse });
        }
        let node = self.clone();
        to_the_end(async move {
            let mut book = node.0.book.lock().await;
            let mut without = book.clone();
            without.remove(peer);
            node.save(&mut book, without).await?;
            let was_known = node.ask_network(|was_known| Request::Disconnect { peer, was_known }).await?;
            node.0.hub.disconnected.add(peer);
            node.0.hub.note_hosting_news();
            if was_known { Ok(()) } else { Err(Error::UnknownPeer(peer)) }
        })
        .await
    }

    /// Replaces the peers that were given to [`Builder::peer`](crate::Builder::peer). One that is left out is dialled no
    /// more, unless it is remembered from [`connect`](Self::connect) or a link.
    pub async fn set_peers(&self, addresses: impl IntoIterator<Item = Address>) -> Result<(), Error> {
        let (node, new): (_, Vec<_>) =
            (self.clone(), addresses.into_iter().map(|address| address.0).collect());
        to_the_end(async move {
            let mut book = node.0.book.lock().await;
            let old = std::mem::replace(&mut book.configured, new.clone());
            let changed: Vec<_> =
                old.iter().chain(&new).filter(|it| old.contains(it) != new.contains(it)).collect();
            // The network keeps all addresses of a peer together, so the peer's other addresses are given again.
            let is_affected = |address: &&tine_net::Address| {
                changed
                    .iter()
                    .any(|other| other == address || other.peer().is_some() && other.peer() == address.peer())
            };
            let keep = by_peer(book.in_options().chain(book.all()).filter(is_affected));
            node.tell_network(Request::Unkeep(changed.into_iter().cloned().collect())).await?;
            node.tell_network(Request::Keep(keep)).await
        })
        .await
    }

    /// Refuses a peer on every protocol, now and after restarts.
    pub async fn block(&self, peer: PeerId) -> Result<(), Error> {
        to_the_end(self.clone().change_blocked(move |blocked| _ = blocked.insert(peer))).await
    }

    /// Undoes [`block`](Self::block).
    pub async fn unblock(&self, peer: PeerId) -> Result<(), Error> {
        to_the_end(self.clone().change_blocked(move |blocked| _ = blocked.remove(&peer))).await
    }

    /// Closes all connections and makes no more, as a phone app does in the background. Appends and
    /// reads of what is held go on working.
    pub async fn go_offline(&self) -> Result<(), Error> {
        self.ask_network(|done| Request::SetOffline { is_offline: true, done }).await
    }

    /// Redials the remembered peers at once, and takes connections again, reopening any listening
    /// socket that the system has closed. A [light](crate::Builder::light) node also redials its watchers, which
    /// tell it what it has missed.
    pub async fn go_online(&self) -> Result<(), Error> {
        self.ask_network(|done| Request::SetOffline { is_offline: false, done }).await?;
        self.0.hub.note_hosting_news();
        Ok(())
    }

    async fn change_blocked(self, change: impl FnOnce(&mut BTreeSet<PeerId>)) -> Result<(), Error> {
        let _one_at_a_time = self.0.book.lock().await;
        let mut blocked = load_blocked(&self.0.store)?;
        change(&mut blocked);
        self.commit(peers_note(notes::BLOCKED, &blocked)).await?;
        self.ask_network(|done| Request::SetBlocked { peers: blocked, done }).await
    }

    /// Adds addresses to the address book, and has the network keep their peers connected.
    pub(super) async fn remember(&self, addresses: &[Address], origin: Origin) -> Result<(), Error> {
        let of_other_peers: Vec<&Address> =
            addresses.iter().filter(|address| address.peer() != Some(self.peer_id())).collect();
        if of_other_peers.is_empty() {
            return Ok(());
        }
        let mut book = self.0.book.lock().await;
        let mut extended = book.clone();
        // Each goes to the front of the book, so adding them backwards keeps their order.
        for address in of_other_peers.iter().rev() {
            extended.add(&address.0, origin);
        }
        self.save(&mut book, extended).await?;
        let peers: Vec<_> = of_other_peers
            .chunk_by(|a, b| a.peer() == b.peer())
            .map(|same| book.of(same[0].peer()))
            .collect();
        drop(book);
        self.tell_network(Request::Keep(peers)).await
    }

    /// Forgets and stops redialling `link_peers`, the peers that were named in the links of a dropped feed. A peer
    /// stays if it is a host or was given to `connect`, if another feed's link names it, or if it has another followed feed. One
    /// that the node was started with leaves the address book, but stays connected.
    ///
    /// A full disk is no error, since the feed is gone either way. The peers then stay.
    pub(super) async fn release(&self, link_peers: Vec<PeerId>) -> Result<(), Error> {
        match self.forget_unneeded(link_peers).await {
            Err(Error::Store(StoreError::Full)) => {
                tracing::warn!("the disk is too full to forget a dropped feed's peers")
            }
            outcome => outcome?,
        }
        Ok(())
    }

    async fn forget_unneeded(&self, mut link_peers: Vec<PeerId>) -> Result<(), Error> {
        let mut book = self.0.book.lock().await;
        let hosts = Host::all(self.store())?;
        link_peers
            .retain(|&peer| book.is_only_from_links(peer) && hosts.iter().all(|host| host.peer != peer));
        let mut records = self.0.store.records(..);
        while !link_peers.is_empty()
            && let Some(record) = records.next()
        {
            link_peers.retain(|peer| !record.link_peers().contains(peer));
        }
        if link_peers.is_empty() {
            return Ok(());
        }
        // A peer that has another of our feeds is kept, as a link peer of that feed.
        for feed in self.feeds().await?.into_iter().filter(|feed| feed.followed) {
            let has_feed =
                |peer: &mut PeerId| feed.peers.iter().any(|known| known.peer_id == *peer && !known.has_left);
            let needed: Vec<PeerId> = link_peers.extract_if(.., has_feed).collect();
            if !needed.is_empty() {
                self.commit_all(vec![Change::new(feed.id, FeedOp::LinkPeers(needed))]).await?;
            }
        }
        let mut without = book.clone();
        for &peer in &link_peers {
            without.remove(peer);
        }
        self.save(&mut book, without).await?;
        link_peers.retain(|&peer| !book.is_configured(peer));
        // One of them may be the host of somebody whom this node follows.
        self.0.hub.note_hosting_news();
        self.tell_network(Request::Release(link_peers)).await
    }

    /// Has the network dial, and keep connected, the `configured` peers, the bootstrap peers and those in the address
    /// book.
    pub(crate) async fn dial_at_start(&self, configured: Vec<tine_net::Address>) -> Result<(), Error> {
        let mut book = self.0.book.lock().await;
        book.configured = configured;
        self.tell_network(Request::Keep(by_peer(book.in_options().chain(book.all())))).await
    }

    /// Stores `new` if it differs from `book`, and only then replaces `book` with it.
    async fn save(&self, book: &mut AddressBook, new: AddressBook) -> Result<(), Error> {
        if *book != new {
            self.commit_all(new.as_changes()).await?;
            *book = new;
        }
        Ok(())
    }
}
