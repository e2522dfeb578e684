//! Prometheus metrics, and a health check. They hold no id, name or address.

use std::{fmt::Display, sync::Arc, time::Duration};

use axum::{
    Json,
    extract::State,
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use hyper::server::conn::http1;
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use serde_json::{Value, json};
use tine::{FeedState, FeedStatus, Mode, Node, Transport};
use tokio::{net::TcpListener, sync::Semaphore, time::timeout};

use super::{Answer, ApiError, monitoring_routes};

/// Anyone may be able to reach the metrics address, so it can use up neither descriptors nor time.
const MAX_CLIENTS: usize = 16;
const PATIENCE: Duration = Duration::from_secs(5);

pub async fn serve_monitoring(listener: TcpListener, node: Node) {
    let (places, routes) = (Arc::new(Semaphore::new(MAX_CLIENTS)), monitoring_routes().with_state(node));
    while let Ok(place) = places.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(PATIENCE).await;
            continue;
        };
        let service = TowerToHyperService::new(routes.clone());
        let client = http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service);
        tokio::spawn(async move { (timeout(PATIENCE, client).await, place).0 });
    }
}

pub async fn health(State(node): State<Node>) -> Answer<Value> {
    match node.status().await?.storage_error {
        None => Ok(Json(json!({ "healthy": true }))),
        Some(error) => Err(ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "storage", error)),
    }
}

#[derive(Default)]
struct Page(String);

impl Page {
    /// Each sample is what follows the name, such as its labels, and a value.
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
}

/// How many entries a connected peer has announced beyond what a feed has of them.
fn lag(feed: &FeedStatus) -> u64 {
    let announced =
        feed.peers.iter().filter(|peer| peer.connected).map(|peer| peer.length).max().unwrap_or(0);
    let reached = if feed.mode == Mode::Full { feed.held + feed.cleared } else { feed.length };
    if feed.state == FeedState::Forked { 0 } else { announced.max(feed.length).saturating_sub(reached) }
}

pub async fn metrics(State(node): State<Node>) -> Result<Response, ApiError> {
    let (status, metrics, mut page) = (node.status().await?, node.metrics(), Page::default());
    let feeds_where =
        |is_it: &dyn Fn(&FeedStatus) -> bool| status.feeds.iter().filter(|feed| is_it(feed)).count();
    let peers = [Transport::Tcp, Transport::Quic, Transport::Relay].map(|it| {
        (format!("{{transport=\"{it}\"}}"), status.peers.iter().filter(|peer| peer.transport == it).count())
    });
    let feeds = [FeedState::Ok, FeedState::Recovering, FeedState::Forked]
        .map(|it| (format!("{{state=\"{it}\"}}"), feeds_where(&|feed| feed.state == it)));
    let within =
        metrics.commits_within.iter().map(|(bound, count)| (bound.as_secs_f64().to_string(), *count));
    let buckets = within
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
    page.family("peers", "gauge", "Connected peers.", peers);
    page.family("feeds", "gauge", "Followed feeds.", feeds);
    page.single(
        "forks",
        "Followed feeds that are proven to have forked.",
        feeds_where(&|feed| feed.state == FeedState::Forked),
    );
    page.single(
        "paused_feeds",
        "Feeds that a quota keeps from being fetched.",
        feeds_where(&|feed| feed.paused.is_some()),
    );
    page.single(
        "lag_entries",
        "Entries that peers have announced and we lack.",
        status.feeds.iter().map(lag).fold(0, u64::saturating_add),
    );
    page.single(
        "stored_bytes",
        "The size of the entries of followed feeds.",
        status.feeds.iter().map(|feed| feed.bytes).sum::<u64>(),
    );
    page.single(
        "storage_failing",
        "1 while nothing can be stored.",
        u8::from(status.storage_error.is_some()),
    );
    page.family("commit_seconds", "histogram", "The time that a commit takes.", buckets.chain(totals));
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], page.0).into_response())
}
