//! The TCP address that serves `/metrics` and `/health`.

use std::{sync::Arc, time::Duration};

use hyper::server::conn::http1;
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use tine::Node;
use tokio::{net::TcpListener, sync::Semaphore, time::timeout};

use super::routes::monitoring_routes;

/// Anyone may be able to reach the metrics address, so both the number of clients and their time are limited.
const MAX_CLIENTS: usize = 16;
const TIMEOUT: Duration = Duration::from_secs(5);

/// Answers one request on each connection, for at most `MAX_CLIENTS` at once.
pub(super) async fn serve(listener: TcpListener, node: Node) {
    let permits = Arc::new(Semaphore::new(MAX_CLIENTS));
    let routes = monitoring_routes().with_state(node);
    while let Ok(permit) = permits.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            // The error may last, as when file descriptors have run out, so do not spin.
            tokio::time::sleep(TIMEOUT).await;
            continue;
        };
        let service = TowerToHyperService::new(routes.clone());
        let client = http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service);
        tokio::spawn(async move {
            _ = timeout(TIMEOUT, client).await;
            drop(permit);
        });
    }
}
