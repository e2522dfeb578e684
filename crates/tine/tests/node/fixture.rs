//! Nodes on loopback, and waiting with a deadline.

use std::time::Duration;

use futures::TryStreamExt;
use tine::*;

pub const DEADLINE: Duration = Duration::from_secs(60);

pub fn on_loopback(builder: Builder) -> Builder {
    builder.listen("/ip4/127.0.0.1/tcp/0".parse().unwrap())
}

pub async fn node() -> Node {
    on_loopback(Node::in_memory()).start().await.unwrap()
}

pub async fn join(from: &Node, to: &Node) {
    from.connect(to.addresses().await.unwrap().remove(0)).await.unwrap();
}

pub async fn soon<T>(work: impl IntoFuture<Output = T>) -> T {
    tokio::time::timeout(DEADLINE, work).await.expect("the deadline passed")
}

pub async fn eventually(holds: impl AsyncFn() -> bool) {
    soon(async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    })
    .await;
}

pub fn numbered(prefix: &str, range: std::ops::Range<u64>) -> Batch {
    Batch::from_entries(range.map(|index| format!("{prefix} {index}"))).unwrap()
}

pub async fn read_all(entries: Entries) -> Batch {
    let entries: Vec<Entry> = soon(entries.try_collect()).await.unwrap();
    Batch::from_entries(entries.iter().map(|entry| &entry.data)).unwrap()
}

/// A second device that writes the same feed from scratch, as a cheating author's would.
pub async fn double(author: &Node, feed: FeedId) -> Node {
    let double = node().await;
    double.import_key(&author.export_key(feed).await.unwrap(), None).await.unwrap();
    double.force_unlock(feed).await.unwrap();
    double
}

/// Gives `to` what `from` has of these feeds, without a network.
pub async fn carry(from: &Node, to: &Node, feeds: &[FeedId]) {
    let bundle: Vec<Bytes> = from.export(feeds, ..).unwrap().try_collect().await.unwrap();
    to.import(&bundle.concat()[..]).await.unwrap();
}
