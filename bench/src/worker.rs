//! A node in a process of its own, which takes one request per line and answers each with a line of JSON.

use std::{
    io::{self, Write},
    path::PathBuf,
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, Result, ensure};
use futures::{StreamExt, TryStreamExt, future::try_join_all};
use serde::{Deserialize, Serialize};
use tine::{Address, Entries, FeedId, Mode, Node};

use crate::data::{self, Shape};

const CALLS_AT_ONCE: usize = 1000;

/// Unless its comment says otherwise, a request is answered with the seconds that it took.
#[derive(Serialize, Deserialize)]
pub enum Request {
    /// Makes the feeds, or finds them again, and answers with their ids and the node's address.
    OpenFeeds(usize),
    /// Makes the feeds the members of a new identity, and answers with its id.
    CreateIdentity,
    Follow(Vec<FeedId>, Mode),
    Append {
        shape: Shape,
        batch: u64,
    },
    /// Appends equal entries to the first feed from this many tasks.
    AppendConcurrently {
        shape: Shape,
        writers: u64,
    },
    /// Connects, and waits until every feed has caught up.
    Sync(Address),
    Connect(Address),
    Disconnect,
    ReadEach(Vec<u64>),
    ReadAll,
    /// Appends to the last feed, and answers with the time at which it began.
    AppendOne(u64),
    /// Answers with the time at which the next entry of the last feed has been verified and stored.
    AwaitEntry,
    /// While it clones a feed of this length, appends to an own feed and awaits live entries of
    /// the last. Answers with the durations of the appends, and the arrival times of the entries.
    Interleave(FeedId, u64),
    /// Checks every byte that is held: all entries, or just these.
    Verify(Shape, Option<Vec<u64>>),
    File(crate::file_worker::FileRequest),
}

struct Worker {
    node: Node,
    feeds: Vec<FeedId>,
    live: Option<Entries>,
}

pub fn serve(home: PathBuf) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let node = runtime.block_on(Node::builder(home).listen("/ip4/127.0.0.1/tcp/0".parse()?).start())?;
    let mut worker = Worker { node, feeds: Vec::new(), live: None };
    for line in io::stdin().lines() {
        let request = serde_json::from_str(&line?)?;
        let answer = runtime.block_on(worker.handle(request))?;
        writeln!(io::stdout(), "{answer}")?;
    }
    runtime.block_on(worker.node.shutdown());
    Ok(())
}

fn answer(value: impl Serialize) -> Result<String> {
    Ok(serde_json::to_string(&value)?)
}

fn now() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64()
}

/// Makes a call for each feed, with a bounded number under way, since each call holds memory too.
async fn for_each_feed<T, Call: IntoFuture<Output = Result<T, tine::Error>>>(
    feeds: &[FeedId],
    call: impl Fn(FeedId) -> Call,
) -> Result<()> {
    let calls = futures::stream::iter(feeds).map(|&feed| call(feed).into_future());
    Ok(calls.buffer_unordered(CALLS_AT_ONCE).try_for_each(async |_| Ok(())).await?)
}

impl Worker {
    async fn handle(&mut self, request: Request) -> Result<String> {
        let node = &self.node.clone();
        let start = Instant::now();
        match request {
            Request::OpenFeeds(count) => {
                self.feeds.clear();
                for first in (0..count).step_by(16) {
                    let names: Vec<_> =
                        (first..count.min(first + 16)).map(|number| format!("feed {number}")).collect();
                    let own = async |name: &String| {
                        if let Ok(feed) = node.find(name) { Ok(feed) } else { node.create(name).await }
                    };
                    self.feeds.extend(try_join_all(names.iter().map(own)).await?);
                }
                return answer((&self.feeds, &node.addresses().await?[0]));
            }
            Request::CreateIdentity => {
                let identity = node.create_identity("all").await?.id;
                for &feed in &self.feeds {
                    node.add_to(identity, feed).await?;
                }
                return answer(identity);
            }
            Request::Follow(feeds, mode) => {
                for_each_feed(&feeds, |feed| node.follow(feed).mode(mode)).await?;
                self.feeds = feeds;
            }
            Request::Append { shape, batch } => {
                for (number, &feed) in self.feeds.iter().enumerate().take(shape.feeds) {
                    for first in (0..shape.length).step_by(batch as usize) {
                        let range = first..shape.length.min(first + batch);
                        node.append_batch(feed, data::batch(number, range, shape.size)?).await?;
                    }
                }
            }
            Request::AppendConcurrently { shape, writers } => {
                let write = async |_| {
                    for _ in 0..shape.length / writers {
                        node.append_batch(self.feeds[0], data::batch(0, 0..1, shape.size)?).await?;
                    }
                    anyhow::Ok(())
                };
                try_join_all((0..writers).map(write)).await?;
                let seconds = start.elapsed().as_secs_f64();
                let expected = data::batch(0, 0..1, shape.size)?;
                let entries: Vec<_> = node.read(self.feeds[0], ..).try_collect().await?;
                ensure!(
                    entries.len() as u64 == shape.length
                        && entries.iter().all(|entry| expected.iter().eq([&entry.data[..]]))
                );
                return answer(seconds);
            }
            Request::Sync(address) => {
                node.connect(address).await?;
                for_each_feed(&self.feeds, |feed| node.sync(feed)).await?;
            }
            Request::Connect(address) => _ = node.connect(address).await?,
            Request::Disconnect => {
                let mut events = node.events();
                node.disconnect(node.status().await?.peers[0].peer_id).await?;
                while !matches!(events.next().await, Some(tine::Event::Disconnected { .. })) {}
            }
            Request::ReadEach(indices) => {
                for index in indices {
                    node.read(self.feeds[0], index..=index).next().await.context("no entry")??;
                }
            }
            Request::ReadAll => node.read(self.feeds[0], ..).try_for_each(async |_| Ok(())).await?,
            Request::AppendOne(index) => {
                let (number, began) = (self.feeds.len() - 1, now());
                node.append_batch(self.feeds[number], data::batch(number, index..index + 1, 100)?).await?;
                return answer(began);
            }
            Request::File(request) => {
                if let Some(outcome) = crate::file_worker::handle(node, self.feeds[0], request).await? {
                    return answer(outcome);
                }
            }
            Request::AwaitEntry => return answer(self.arrival().await?),
            Request::Interleave(big, length) => return self.interleave(big, length).await,
            Request::Verify(shape, indices) => self.verify(shape, indices).await?,
        }
        answer(start.elapsed().as_secs_f64())
    }

    async fn arrival(&mut self) -> Result<f64> {
        let last = self.feeds[self.feeds.len() - 1];
        self.live
            .get_or_insert_with(|| self.node.read(last, ..).live())
            .next()
            .await
            .context("no entry")??;
        Ok(now())
    }

    async fn interleave(&mut self, big: FeedId, length: u64) -> Result<String> {
        let (node, mut appends, mut arrivals) = (self.node.clone(), Vec::new(), Vec::new());
        let own = node.create("own").await?;
        let append = async {
            loop {
                let start = Instant::now();
                node.append(own, [0; 100]).await?;
                appends.push(start.elapsed().as_secs_f64());
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        };
        let listen = async {
            loop {
                arrivals.push(self.arrival().await?);
            }
        };
        let clone = async { node.sync(node.follow(big).await?).length(length).await };
        let outcome: Result<()> = tokio::select! {
            done = clone => done.map(drop).map_err(Into::into),
            failed = append => failed,
            failed = listen => failed,
        };
        outcome.and_then(|()| answer([appends, arrivals]))
    }

    async fn verify(&self, shape: Shape, indices: Option<Vec<u64>>) -> Result<()> {
        let ranges: Vec<_> = match indices {
            Some(indices) => indices.into_iter().map(|index| index..index + 1).collect(),
            None => std::iter::once(0..shape.length).collect(),
        };
        let count: u64 = ranges.iter().map(|range| range.end - range.start).sum();
        let mut expected = vec![0; shape.size];
        for (number, &feed) in self.feeds.iter().enumerate().take(shape.feeds) {
            let status = self.node.feed(feed).await?;
            ensure!((status.length, status.held) == (shape.length, count), "feed {number} is not whole");
            for range in &ranges {
                let mut entries = self.node.read(feed, range.clone());
                for index in range.clone() {
                    data::fill(&mut expected, number, index);
                    ensure!(
                        entries.next().await.context("no entry")??.data == expected,
                        "entry {index} of feed {number} is wrong"
                    );
                }
            }
        }
        Ok(())
    }
}
