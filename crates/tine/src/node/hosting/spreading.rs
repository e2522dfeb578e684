//! Signing the lists of our hosts, and staying connected to the hosts of others.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Weak,
    time::Duration,
};

use bytes::Bytes;
use tine_feed::{FeedId, PeerId};
use tine_net::Request;
use tine_proto::HostList;
use tine_store::{Change, Copies, FeedOp, Record};
use tokio::time::sleep;

use crate::{
    Address, Error, Node,
    hosting::{hosts_of_others, own_host_list},
    lookup::Lookup,
    node::Shared,
    tasks::blocking,
};

/// News comes in bursts, as when a roster brings many members.
const PAUSE: Duration = Duration::from_millis(200);
const RETRY_DELAY: Duration = Duration::from_secs(2);

pub(super) async fn spread_hosts(node: &Weak<Shared>) {
    let Some(mut news) = node.upgrade().map(|node| node.hub.hosting_news.subscribe()) else { return };
    let mut spreading = Spreading::default();
    while let Some(running) = node.upgrade().map(Node) {
        news.mark_unchanged();
        let signed = spreading.sign_lists(&running).await;
        let outcome = signed.and(spreading.keep_hosts_of_others(&running).await);
        drop(running);
        if outcome.is_err() {
            sleep(RETRY_DELAY).await;
        } else {
            _ = news.changed().await;
            sleep(PAUSE).await;
        }
    }
}

#[derive(Default)]
struct Spreading {
    /// What our lists should say, and the feeds that have signed that since the node started. None signs it twice, or
    /// two copies of a home would outbid each other for ever.
    own_list: Bytes,
    signers: BTreeSet<FeedId>,
    /// The hosts of others that the network has been told to keep.
    kept: BTreeMap<PeerId, Vec<Address>>,
}

impl Spreading {
    /// Has each own feed in an identity, and each own roster, sign our hosts unless its list has them.
    async fn sign_lists(&mut self, node: &Node) -> Result<(), Error> {
        let (store, hosts) = (node.store(), own_host_list(node.store())?);
        if hosts.is_empty() && store.with_host_list().is_empty() {
            return Ok(());
        }
        if std::mem::replace(&mut self.own_list, hosts.clone()) != hosts {
            self.signers.clear();
        }
        let parts_of = |id| store.managed_roster(id).into_iter().chain(store.active_feeds(id));
        let is_due = |record: &Record| {
            let says_otherwise = record.host_list().map_or(!hosts.is_empty(), |list| list.hosts != hosts);
            says_otherwise && record.copies() != Copies::KeyShared && !self.signers.contains(&record.id)
        };
        let records = store.identities().into_iter().flat_map(parts_of).filter_map(|feed| store.record(feed));
        let due: BTreeMap<FeedId, u64> =
            records.filter(|it| is_due(it)).map(|it| (it.id, it.hosts_serial())).collect();
        if due.is_empty() {
            return Ok(());
        }
        // The time outbids the lists that a restore has made this node forget.
        let (keyring, now, feeds) = (node.0.keyring.clone(), node.0.hub.clock.now().as_secs(), due.clone());
        let sign = move |(feed, serial): (FeedId, u64)| {
            let list =
                HostList::new(&keyring.get(feed).ok()?.key, now.max(serial.saturating_add(1)), hosts.clone());
            Some(Change::new(feed, FeedOp::HostList(Box::new(list))))
        };
        node.commit_all(blocking(move || Ok(feeds.into_iter().filter_map(sign).collect())).await?).await?;
        self.signers.extend(due.into_keys());
        Ok(())
    }

    /// Has the network stay connected to the hosts of the people whom this node follows, so that what it writes reaches
    /// them. The peers that the user has named are left as they are.
    async fn keep_hosts_of_others(&mut self, node: &Node) -> Result<(), Error> {
        for peer in node.0.hub.disconnected.take_now() {
            self.kept.remove(&peer);
        }
        if self.kept.is_empty() && node.store().with_host_list().is_empty() {
            return Ok(());
        }
        let store = node.store().clone();
        let mut wanted = blocking(move || Ok(hosts_of_others(&store))).await?;
        let book = node.0.book.lock().await;
        let is_ours_to_dial = |peer: PeerId| book.of(Some(peer)).is_empty() && !book.is_configured(peer);
        wanted.retain(|&peer, _| is_ours_to_dial(peer));
        let gone: Vec<PeerId> = self
            .kept
            .keys()
            .copied()
            .filter(|&peer| !wanted.contains_key(&peer) && is_ours_to_dial(peer))
            .collect();
        let changed = wanted.iter().filter(|&(peer, addresses)| self.kept.get(peer) != Some(addresses));
        let changed =
            changed.map(|(_, addresses)| addresses.iter().map(|address| address.0.clone()).collect());
        node.tell_network(Request::Release(gone)).await?;
        node.tell_network(Request::Keep(changed.collect())).await?;
        self.kept = wanted;
        Ok(())
    }
}
