//! Hosts and their clients.

use std::{num::NonZeroU32, time::Duration};

use tine::*;

use crate::fixture::*;

async fn host() -> Node {
    on_loopback(Node::in_memory()).relay_gossip(true).start().await.unwrap()
}

async fn invite(host: &Node, limits: ClientLimits) -> HostInvite {
    host.invite_clients(limits, NonZeroU32::MIN, DEADLINE).await.unwrap()
}

async fn client_of(host: &Node, name: &str, limits: ClientLimits) -> Node {
    let client = node().await;
    client.use_host(invite(host, limits).await, name).await.unwrap();
    client
}

async fn state(client: &Node) -> HostState {
    client.status().await.unwrap().hosts[0].state
}

#[tokio::test]
async fn an_invite_that_cannot_be_used_says_why() {
    let (host, other) = (host().await, node().await);
    let code =
        async |invite: &HostInvite, name| other.use_host(invite.clone(), name).await.unwrap_err().code();
    let used = invite(&host, ClientLimits::default()).await;
    node().await.use_host(used.clone(), "first").await.unwrap();
    assert_eq!(code(&used, "other").await, "invite_used");
    let expired =
        host.invite_clients(ClientLimits::default(), NonZeroU32::MIN, Duration::ZERO).await.unwrap();
    assert_eq!(code(&expired, "other").await, "invite_expired");
    let withdrawn = invite(&host, ClientLimits::default()).await;
    assert_eq!(host.withdraw_client_invites(Some(&withdrawn)).await.unwrap(), 1);
    assert_eq!(code(&withdrawn, "other").await, "invite_withdrawn");

    let open = invite(&host, ClientLimits::default()).await;
    assert_eq!(code(&open, "first").await, "name_taken");
    assert!(other.status().await.unwrap().hosts.is_empty());
    other.use_host(open.to_string().parse().unwrap(), "other").await.unwrap();
}

#[tokio::test]
async fn a_host_gets_no_read_key_and_serves_a_link_with_the_author_off() {
    let host = host().await;
    let author = client_of(&host, "ann", ClientLimits::default()).await;
    let feed = author.create_private("diary").await.unwrap();
    author.append(feed, "secret").await.unwrap();
    soon(author.sync_hosts()).await.unwrap();
    let link = author.link(feed).await.unwrap();
    author.shutdown().await;

    assert_eq!(host.find("ann/diary").unwrap(), feed);
    assert!(!host.link(feed).await.unwrap().has_read_key());
    assert_eq!(host.purge(feed).await.unwrap_err().code(), "hosted");
    let reader = node().await;
    reader.follow(link).await.unwrap();
    soon(reader.sync(feed).length(1)).await.unwrap();
    assert_eq!(read_all(reader.read(feed, ..)).await, Batch::from_entries(["secret"]).unwrap());
}

#[tokio::test]
async fn a_full_client_is_told_and_goes_on_when_it_has_room() {
    let host = host().await;
    let client = client_of(&host, "ann", ClientLimits::default().quota(10_000)).await;
    let mut events = client.events();
    for name in ["one", "two", "three"] {
        client.append(client.create(name).await.unwrap(), [7; 4000]).await.unwrap();
    }
    assert_eq!(soon(client.sync_hosts()).await.unwrap_err().code(), "host_full");
    while !matches!(soon(events.next()).await, Some(Event::Host { state: HostState::Full, .. })) {}
    let status = host.client("ann").await.unwrap();
    assert_eq!((status.bytes, status.full, status.feeds), (8000, true, 3));

    host.set_client_limits("ann", ClientLimits::default()).await.unwrap();
    soon(client.sync_hosts()).await.unwrap();
    eventually(async || state(&client).await == HostState::Ok).await;
}

#[tokio::test]
async fn what_two_clients_share_stays_until_neither_needs_it() {
    let host = host().await;
    let limits = ClientLimits::default();
    let (ann, bob) = (client_of(&host, "ann", limits).await, client_of(&host, "bob", limits).await);
    let group = ann.create_group("club").await.unwrap();
    soon(bob.join(ann.invite(group, DEADLINE).await.unwrap(), "club")).await.unwrap();
    ann.append(group, "hello").await.unwrap();
    for client in [&ann, &bob] {
        soon(client.sync_hosts()).await.unwrap();
    }

    assert_eq!(ann.disconnect(host.peer_id()).await.unwrap_err().code(), "hosted");
    host.remove_client("ann").await.unwrap();
    eventually(async || state(&ann).await == HostState::Removed).await;
    assert_eq!(soon(ann.sync_hosts()).await.unwrap_err().code(), "host_removed");
    assert!(host.feed(group).await.unwrap().held > 0);
    assert!(bob.leave_host(host.peer_id()).await.unwrap());
    assert_eq!(host.feeds().await.unwrap().len(), 0);
    assert!(host.check().await.unwrap().problems.is_empty());
}

#[tokio::test]
async fn another_writer_has_only_a_part_of_a_quota_and_cannot_hold_up_its_removal() {
    let host = host().await;
    let (ann, pest) = (client_of(&host, "ann", ClientLimits::default().quota(100_000)).await, node().await);
    let group = ann.create_group("club").await.unwrap();
    let feed = soon(pest.join(ann.invite(group, DEADLINE).await.unwrap(), "club")).await.unwrap();
    for _ in 0..20 {
        pest.append(group, [7; 10_000]).await.unwrap();
    }
    eventually(async || host.feed(feed).await.is_ok_and(|status| status.paused.is_some())).await;
    assert!(host.feed(feed).await.unwrap().bytes <= 25_000);
    ann.revoke(group, feed, Some(0)).await.unwrap();
    ann.append(group, [7; 50_000]).await.unwrap();
    soon(ann.sync_hosts()).await.unwrap();
}

#[tokio::test]
async fn what_a_host_has_dropped_for_its_age_counts_as_held_while_it_has_that_limit() {
    let host = host().await;
    let client = client_of(&host, "ann", ClientLimits::default().keep(Duration::from_secs(1))).await;
    let feed = client.create("log").await.unwrap();
    client.attach(feed, "file", &[7; 1000][..]).await.unwrap();
    soon(client.sync_hosts()).await.unwrap();
    eventually(async || host.status().await.unwrap().stored_bytes == 0).await;
    soon(client.sync_hosts()).await.unwrap();
    assert_eq!(client.feed(feed).await.unwrap().held, 1);
    host.set_client_limits("ann", ClientLimits::default()).await.unwrap();
    assert_eq!(soon(client.sync_hosts()).await.unwrap_err().code(), "host_refused");
}

#[tokio::test]
async fn a_message_is_kept_for_the_longest_time_of_the_clients_in_its_group() {
    let (host, second) = (host().await, Duration::from_secs(1));
    let ann = client_of(&host, "ann", ClientLimits::default().keep(second)).await;
    let bob = client_of(&host, "bob", ClientLimits::default().keep(DEADLINE)).await;
    let group = ann.create_group("club").await.unwrap();
    soon(bob.join(ann.invite(group, DEADLINE).await.unwrap(), "club")).await.unwrap();
    for client in [&ann, &bob] {
        soon(client.sync_hosts()).await.unwrap();
    }
    let anns_feed = ann.identity(group).unwrap().feeds[0].id;
    assert_eq!(host.feed(anns_feed).await.unwrap().keep, Some(DEADLINE));
    host.remove_client("bob").await.unwrap();
    assert_eq!(host.feed(anns_feed).await.unwrap().keep, Some(second));
}

#[tokio::test]
async fn a_new_feed_takes_the_name_that_an_old_one_has_given_up_while_the_host_was_away() {
    let host = host().await;
    let client = client_of(&host, "ann", ClientLimits::default()).await;
    let [renamed, deleted] = [client.create("log").await.unwrap(), client.create("notes").await.unwrap()];
    soon(client.sync_hosts()).await.unwrap();
    client.go_offline().await.unwrap();
    client.rename(renamed, "old").await.unwrap();
    client.delete(deleted).await.unwrap();
    let feeds = [renamed, client.create("log").await.unwrap(), client.create("notes").await.unwrap()];
    client.go_online().await.unwrap();
    soon(client.sync_hosts()).await.unwrap();
    assert_eq!(["ann/old", "ann/log", "ann/notes"].map(|name| host.find(name).unwrap()), feeds);
}
