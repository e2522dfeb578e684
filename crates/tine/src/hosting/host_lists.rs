//! Telling others of our hosts, and learning theirs.
//!
//! Links and invites carry the addresses of our hosts. Within an identity or a group, each member's feed and the roster
//! also sign a [`HostList`](tine_proto::HostList), which travels with the feed.

use std::{cmp::Reverse, collections::BTreeMap};

use bytes::Bytes;
use prost::Message;
use tine_feed::{FeedId, PeerId};
use tine_proto::{MAX_HOST_LIST_SIZE, pb};
use tine_store::{Claim, Reader, Role, StoreError};

use super::host::{Host, Standing, as_handed};
use crate::{
    Address,
    model::{addresses_of, link_peers},
};

/// How many addresses of our hosts we pass on, which leaves room in a link for our own.
const MAX_OWN_ADDRESSES: usize = 8;
/// How many of other people's hosts a node stays connected to, and how many of those one feed may name.
const MAX_OTHERS_HOSTS: usize = 24;
const MAX_HOSTS_IN_A_LIST: usize = 8;

/// The addresses of the hosts that have this node as a client, with as many of each as fit.
fn own_addresses(store: &Reader) -> Result<Vec<Address>, StoreError> {
    let mut hosts = Host::all(store)?;
    hosts.retain(|host| host.standing == Standing::Client);
    let each = (MAX_OWN_ADDRESSES / hosts.len().max(1)).min(MAX_OWN_ADDRESSES / 2);
    Ok(hosts.iter().flat_map(|host| host.addresses().into_iter().take(each)).collect())
}

/// The addresses of our hosts, if they keep `feed`.
pub(crate) fn addresses_for_links(store: &Reader, feed: FeedId) -> Result<Vec<Address>, StoreError> {
    let is_handed = store.record(feed).is_some_and(|record| as_handed(store, &record).is_some());
    if is_handed { own_addresses(store) } else { Ok(Vec::new()) }
}

/// What the lists of this node's feeds should say.
pub(crate) fn own_host_list(store: &Reader) -> Result<Bytes, StoreError> {
    let mut list = pb::HostAddresses { hosts: link_peers(&own_addresses(store)?) };
    while list.encoded_len() > MAX_HOST_LIST_SIZE {
        list.hosts.pop();
    }
    Ok(list.encode_to_vec().into())
}

/// The hosts of the managers and the active members of the identities that the user follows. If those are too many, the
/// hosts that the most feeds name come first. A client cannot make its host dial, so what is only hosted names none.
pub(crate) fn hosts_of_others(store: &Reader) -> BTreeMap<PeerId, Vec<Address>> {
    let counts = |claim: &Claim| {
        let is_for_user = claim.settings.payers.as_ref().is_none_or(|payers| payers.user.is_some());
        let is_active =
            claim.role == Role::Directory || claim.membership().is_some_and(|member| member.is_reader());
        claim.is_followed() && is_for_user && is_active
    };
    let mut named: BTreeMap<PeerId, (usize, Vec<Address>)> = BTreeMap::new();
    for record in store.with_host_list().into_iter().filter_map(|feed| store.record(feed)) {
        let Some(list) =
            record.host_list().filter(|_| !record.is_own() && record.claims().iter().any(counts))
        else {
            continue;
        };
        let hosts = pb::HostAddresses::decode(list.hosts.clone()).unwrap_or_default().hosts;
        for (peer, addresses) in hosts.into_iter().take(MAX_HOSTS_IN_A_LIST).filter_map(addresses_of) {
            let (count, known) = named.entry(peer).or_default();
            *count += 1;
            // Each feed adds only a few, so that one member cannot crowd out a host's true addresses.
            let new: Vec<Address> =
                addresses.into_iter().filter(|address| !known.contains(address)).collect();
            known.extend(new.into_iter().take(MAX_OWN_ADDRESSES / 2));
            known.truncate(tine_net::MAX_ADDRESSES);
        }
    }
    let mut named: Vec<_> = named.into_iter().filter(|(_, (_, addresses))| !addresses.is_empty()).collect();
    named.sort_by_key(|(_, (count, _))| Reverse(*count));
    named.into_iter().take(MAX_OTHERS_HOSTS).map(|(peer, (_, addresses))| (peer, addresses)).collect()
}
