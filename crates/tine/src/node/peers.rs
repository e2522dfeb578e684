//! Connecting to peers, and remembering them.

use std::collections::BTreeSet;

use tine_feed::PeerId;
use tine_store::{Change, Reader};
use tokio::sync::oneshot;

use super::to_the_end;
use crate::{Address, Error, Link, Node};

const NOTE: &str = "peers";
const BLOCKED_NOTE: &str = "blocked";
const MAX_ADDRESSES: usize = 4096;

/// The addresses of the peers to stay connected to, newest first. Each names its peer.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct AddressBook(Vec<Address>);

impl AddressBook {
    pub(crate) fn load(store: &Reader) -> Result<Self, Error> {
        let note = store.note(NOTE)?.unwrap_or_default();
        Ok(Self(String::from_utf8_lossy(&note).lines().flat_map(str::parse).collect()))
    }

    fn as_change(&self) -> Change {
        Change::Note(NOTE, self.0.iter().map(|address| format!("{address}\n")).collect::<String>().into())
    }

    fn of(&self, peer: Option<PeerId>) -> Vec<Address> {
        self.0.iter().filter(|address| address.peer() == peer).cloned().collect()
    }

    fn add(&mut self, address: &Address) {
        if !self.0.contains(address) {
            self.0.insert(0, address.clone());
            let surplus = self.of(address.peer()).into_iter().nth(Link::MAX_ADDRESSES);
            self.0.retain(|known| Some(known) != surplus.as_ref());
            self.0.truncate(MAX_ADDRESSES);
        }
    }
}

pub(crate) fn load_blocked(store: &Reader) -> Result<BTreeSet<PeerId>, Error> {
    Ok(store.note(BLOCKED_NOTE)?.unwrap_or_default().as_chunks().0.iter().copied().map(PeerId).collect())
}

impl Node {
    /// Where this node can be dialled. Each address ends in its id.
    pub async fn addresses(&self) -> Result<Vec<Address>, Error> {
        self.ask_network(|network| network.report().addresses).await
    }

    /// Connects to a peer. If that succeeds, the peer is remembered, across restarts too, and is
    /// redialled until [`disconnect`](Self::disconnect).
    pub async fn connect(&self, address: Address) -> Result<PeerId, Error> {
        let ((waiter, outcome), target) = (oneshot::channel(), address.clone());
        self.ask_network(move |network| network.connect(target, waiter)).await?;
        let outcome = outcome.await.map_err(|_| Error::Stopped)?;
        let peer = outcome.map_err(|cause| Error::Connect { address: address.clone(), cause })?;
        let node = self.clone();
        to_the_end(async move { node.remember(&[address.with_peer(peer)]).await.map(|()| peer) }).await
    }

    /// Closes the connection to a peer, and forgets it. The peer may still dial us.
    pub async fn disconnect(&self, peer: PeerId) -> Result<(), Error> {
        let node = self.clone();
        to_the_end(async move {
            let mut book = node.0.book.lock().await;
            let without =
                AddressBook(book.0.iter().filter(|address| address.peer() != Some(peer)).cloned().collect());
            node.save(&mut book, without).await?;
            let was_known = node.ask_network(move |network| network.disconnect(peer)).await?;
            if was_known { Ok(()) } else { Err(Error::UnknownPeer(peer)) }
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
        self.ask_network(|network| network.set_offline(true)).await
    }

    /// Redials the remembered peers at once, and takes connections again, reopening any listening
    /// socket that the system has closed.
    pub async fn go_online(&self) -> Result<(), Error> {
        self.ask_network(|network| network.set_offline(false)).await
    }

    async fn change_blocked(self, change: impl FnOnce(&mut BTreeSet<PeerId>)) -> Result<(), Error> {
        let _one_at_a_time = self.0.book.lock().await;
        let mut blocked = load_blocked(&self.0.store)?;
        change(&mut blocked);
        self.commit(Change::Note(BLOCKED_NOTE, blocked.iter().flat_map(|peer| peer.0).collect())).await?;
        self.ask_network(|network| network.set_blocked(blocked)).await
    }

    pub(super) async fn remember(&self, addresses: &[Address]) -> Result<(), Error> {
        let others: Vec<&Address> = addresses.iter().filter(|it| it.peer() != Some(self.peer_id())).collect();
        if others.is_empty() {
            return Ok(());
        }
        let mut book = self.0.book.lock().await;
        let mut extended = book.clone();
        others.iter().rev().for_each(|address| extended.add(address));
        self.save(&mut book, extended).await?;
        let peers: Vec<_> =
            others.chunk_by(|a, b| a.peer() == b.peer()).map(|same| book.of(same[0].peer())).collect();
        drop(book);
        self.keep(peers).await
    }

    pub(crate) async fn dial_at_start(&self, configured: Vec<Address>) -> Result<(), Error> {
        let (named, bare): (Vec<_>, Vec<_>) =
            configured.into_iter().partition(|address| address.peer().is_some());
        let mut named = [named, self.0.book.lock().await.0.clone()].concat();
        named.sort_by_key(Address::peer);
        let peers = named.chunk_by(|a, b| a.peer() == b.peer()).map(<[_]>::to_vec);
        self.keep(peers.chain(bare.into_iter().map(|address| vec![address])).collect()).await
    }

    async fn keep(&self, peers: Vec<Vec<Address>>) -> Result<(), Error> {
        self.ask_network(move |network| peers.into_iter().for_each(|addresses| network.keep(addresses))).await
    }

    async fn save(&self, book: &mut AddressBook, new: AddressBook) -> Result<(), Error> {
        if *book != new {
            self.commit(new.as_change()).await?;
            *book = new;
        }
        Ok(())
    }
}
