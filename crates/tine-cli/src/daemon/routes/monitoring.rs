//! Prometheus metrics, and a health check. They hold the local names of feeds, the labels of members and the names of clients, and no id or address.

use std::{collections::HashSet, fmt::Display, time::SystemTime};

use axum::{
    Json,
    extract::State,
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use tine::{ClientStatus, FeedState, FeedStatus, HostState, HostStatus, Mode, Node, Transport};

use super::extract::Answer;
use crate::{
    api::{ApiError, types::Health},
    output::{Escaped, name_as_member},
};

/// Imports and apps can name any number of feeds, and each series costs the monitoring system memory.
const MAX_FEEDS_WITH_METRICS: usize = 1000;

pub async fn health(State(node): State<Node>) -> Answer<Health> {
    match node.status().await?.storage_error {
        None => Ok(Json(Health { healthy: true })),
        Some(error) => Err(ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "storage", error)),
    }
}

#[derive(Default)]
struct Page(String);

impl Page {
    /// Writes one metric with its help and type. Each sample is the text that follows the name, such as its labels,
    /// and a value.
    fn family<V: Display>(
        &mut self,
        name: &str,
        kind: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, V)>,
    ) {
        self.0 += &format!("# HELP tine_{name} {help}\n# TYPE tine_{name} {kind}\n");
        self.0.extend(samples.into_iter().map(|(suffix, value)| format!("tine_{name}{suffix} {value}\n")));
    }

    fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(
            name,
            if name.ends_with("_total") { "counter" } else { "gauge" },
            help,
            [(String::new(), value)],
        );
    }

    fn per_feed(
        &mut self,
        name: &str,
        help: &str,
        feeds: &[(String, &FeedStatus)],
        value: fn(&FeedStatus) -> u64,
    ) {
        self.family(name, "gauge", help, feeds.iter().map(|(label, feed)| (label.clone(), value(feed))));
    }

    fn hosts(&mut self, hosts: &[HostStatus]) {
        use HostState::{Connecting, Forgotten, Full, Gone, Ok, Removed};
        let by_state = [Ok, Connecting, Full, Gone, Removed, Forgotten].map(|state| {
            (label_of("state", &state.to_string()), hosts.iter().filter(|host| host.state == state).count())
        });
        self.family("hosts", "gauge", "The hosts of this node.", by_state);
    }

    fn clients(&mut self, clients: &[ClientStatus]) {
        let mut gauge = |name, help, value: fn(&ClientStatus) -> Option<u64>| {
            let sample = |client: &ClientStatus| Some((label_of("client", &client.name), value(client)?));
            self.family(name, "gauge", help, clients.iter().filter_map(sample));
        };
        gauge("client_bytes", "What a client of this host stores.", |client| Some(client.bytes));
        gauge("client_quota_bytes", "Its quota, if it has one.", |client| client.limits.quota);
        gauge("client_full", "1 while a quota keeps some of its entries or files out.", |client| {
            Some(client.full.into())
        });
        gauge("client_last_seen_timestamp_seconds", "When it was last connected, in Unix time.", |client| {
            Some(unix_time(client.last_seen))
        });
    }
}

fn label_of(name: &str, value: &str) -> String {
    format!("{{{name}=\"{}\"}}", value.replace('\\', "\\\\").replace('"', "\\\""))
}

/// The named feeds, and then the members of named identities as `IDENTITY/LABEL`, each with a label of its own. Two
/// members may have one label, and a name with a control character is written with an escape that may look like another
/// name. Such a one gets a `'` for each clash.
fn labelled<'a>(feeds: &'a [FeedStatus]) -> Vec<(String, &'a FeedStatus)> {
    let named = feeds.iter().filter_map(|feed| Some((feed.name.clone()?, feed)));
    let unnamed = feeds.iter().filter(|feed| feed.name.is_none());
    let mut members: Vec<_> = unnamed.filter_map(|feed| Some((name_as_member(feed)?, feed))).collect();
    // An active member keeps its label, and a pinned one with the same label gives way.
    members.sort_by_key(|(_, feed)| feed.part_of.iter().any(|part| part.pinned.is_some()));
    let mut taken: HashSet<String> = feeds.iter().filter_map(|feed| feed.name.clone()).collect();
    let label = |(name, feed): (String, &'a FeedStatus)| {
        let mut text = Escaped(&name).to_string();
        while feed.name.as_ref() != Some(&text) && !taken.insert(text.clone()) {
            text.push('\'');
        }
        (label_of("feed", &text), feed)
    };
    named.chain(members).take(MAX_FEEDS_WITH_METRICS).map(label).collect()
}

/// How many connected peers have said that they hold all of a feed, with its files.
fn replicas(feed: &FeedStatus) -> u64 {
    feed.peers.iter().filter(|peer| peer.connected && !peer.late && peer.has_all).count() as u64
}

/// How many entries this node is behind the longest head that it or a connected peer knows. For a full follower, an
/// entry counts as reached once it is held or has been cleared; in the other modes, having the head is enough. A forked
/// feed grows no more, so it has no lag.
fn lag(feed: &FeedStatus) -> u64 {
    let announced =
        feed.peers.iter().filter(|peer| peer.connected).map(|peer| peer.length).max().unwrap_or(0);
    let reached = if feed.mode == Mode::Full { feed.held + feed.cleared } else { feed.length };
    if feed.state == FeedState::Forked { 0 } else { announced.max(feed.length).saturating_sub(reached) }
}

fn unix_time(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs()
}

/// The node's metrics, in the text format of Prometheus.
pub async fn metrics(State(node): State<Node>) -> Result<Response, ApiError> {
    let (status, metrics, mut page) = (node.status().await?, node.metrics(), Page::default());
    let feeds_where =
        |condition: &dyn Fn(&FeedStatus) -> bool| status.feeds.iter().filter(|feed| condition(feed)).count();
    let peers_by_transport = [Transport::Tcp, Transport::Quic, Transport::Relay].map(|it| {
        (format!("{{transport=\"{it}\"}}"), status.peers.iter().filter(|peer| peer.transport == it).count())
    });
    let feeds_by_state = [FeedState::Ok, FeedState::Recovering, FeedState::Forked]
        .map(|it| (format!("{{state=\"{it}\"}}"), feeds_where(&|feed| feed.state == it)));
    // The histogram of commit times: how many commits took at most each bound, and then the sum and the count.
    let finite_buckets =
        metrics.commits_within.iter().map(|(bound, count)| (bound.as_secs_f64().to_string(), *count));
    let buckets = finite_buckets
        .chain([("+Inf".into(), metrics.commits)])
        .map(|(le, count)| (format!("_bucket{{le=\"{le}\"}}"), count as f64));
    let totals =
        [("_sum".into(), metrics.commit_time.as_secs_f64()), ("_count".into(), metrics.commits as f64)];

    page.single("received_bytes_total", "Session frames and gossip received.", metrics.bytes_received);
    page.single("sent_bytes_total", "Session frames sent.", metrics.bytes_sent);
    page.single(
        "rejected_messages_total",
        "Messages that were malformed or did not verify.",
        metrics.rejected_messages,
    );
    page.family("peers", "gauge", "Connected peers.", peers_by_transport);
    page.family("feeds", "gauge", "Followed feeds.", feeds_by_state);
    page.single(
        "forks",
        "Followed feeds that are proven to have forked.",
        feeds_where(&|feed| feed.state == FeedState::Forked),
    );
    page.single(
        "unsettled_forks",
        "Those of them that no pin or recovery has settled yet.",
        feeds_where(&|feed| feed.state == FeedState::Forked && !feed.fork_settled),
    );
    page.single(
        "paused_feeds",
        "Feeds that a quota keeps from being fetched.",
        feeds_where(&|feed| feed.paused.is_some()),
    );
    page.single(
        "lag_entries",
        "Entries that peers have announced and we lack.",
        // An identity is left out, since its members are among the feeds.
        status.feeds.iter().filter(|feed| feed.identity.is_none()).map(lag).fold(0, u64::saturating_add),
    );
    page.single("stored_bytes", "The size of all entries and files in the store.", status.stored_bytes);
    page.single(
        "storage_failing",
        "1 while nothing can be stored.",
        u8::from(status.storage_error.is_some()),
    );
    page.single(
        "cosigning_ended",
        "1 if the node was told to cosign, and may not under its id.",
        u8::from(status.cosign_error.is_some()),
    );
    let named = labelled(&status.feeds);
    page.per_feed("feed_length", "The length of a named feed.", &named, |feed| feed.length);
    page.per_feed("feed_held", "How many of its entries are stored here.", &named, |feed| feed.held);
    page.per_feed("feed_bytes", "The size of those, and of its files.", &named, |feed| {
        feed.bytes + feed.file_bytes
    });
    page.per_feed("feed_lag", "How many of its entries peers have announced and we lack.", &named, lag);
    page.per_feed(
        "feed_replicas",
        "The connected peers that hold all of it, with its files.",
        &named,
        replicas,
    );
    page.family(
        "feed_last_entry_timestamp_seconds",
        "gauge",
        "When its newest entry was stored here, in Unix time.",
        named.iter().filter_map(|(label, feed)| Some((label.clone(), unix_time(feed.last_received?)))),
    );
    page.hosts(&status.hosts);
    // While the store is being reopened, the other metrics matter all the more.
    page.clients(&node.clients().await.unwrap_or_default());
    page.family("commit_seconds", "histogram", "The time that a commit takes.", buckets.chain(totals));
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], page.0).into_response())
}
