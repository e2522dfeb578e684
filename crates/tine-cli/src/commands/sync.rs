//! `sync`: waiting, with a progress bar.

use std::{convert::Infallible, time::Duration};

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};
use tine::{FeedStatus, Mode};

use super::{Session, feeds::title};
use crate::{
    api::types::{self, Seconds},
    args::Sync,
    client::{Client, route},
    home::Home,
    output::{entries, note},
};

const REFRESH: Duration = Duration::from_millis(100);
/// Without a terminal to draw on, a wait with no peers is explained once, after this long.
const PATIENCE: Duration = Duration::from_secs(5);

impl Session {
    pub async fn sync(mut self, Sync { feed, length, replicas, timeout }: Sync) -> Result<()> {
        let (feed, wish) =
            (route("feeds", &feed), types::Sync { length, replicas, timeout: timeout.map(Seconds) });
        let bar = ProgressBar::new(0).with_style(ProgressStyle::with_template("{bar:30} {pos}/{len} {msg}")?);
        let sync = format!("{feed}/sync");
        let outcome = tokio::select! {
            outcome = self.client.post::<FeedStatus>(&sync, &wish) => outcome,
            never = show_progress(&self.home, &feed, length, &bar) => match never {},
        };
        bar.finish_and_clear();
        self.output.show(&outcome?, |feed| {
            format!("{} has {}, {} held here", title(feed.id, &feed.name), entries(feed.length), feed.held)
        })
    }
}

async fn show_progress(home: &Home, feed: &str, goal: Option<u64>, bar: &ProgressBar) -> Infallible {
    const ALONE: &str = "waiting for a peer that follows this feed";
    let draw = async {
        tokio::time::sleep(if bar.is_hidden() { PATIENCE } else { REFRESH }).await;
        let mut client = Client::connect(home).await?;
        loop {
            let status: FeedStatus = client.get(feed).await?;
            let is_alone = !status.peers.iter().any(|peer| peer.connected);
            if bar.is_hidden() {
                return anyhow::Ok(is_alone.then(|| note(ALONE)));
            }
            bar.set_length(goal.unwrap_or(status.length));
            bar.set_position(if status.mode == Mode::Full { status.held } else { status.length });
            bar.set_message(if is_alone { ALONE } else { "entries" });
            tokio::time::sleep(REFRESH).await;
        }
    };
    // Whatever went wrong here, the request that waits will report.
    _ = draw.await;
    std::future::pending().await
}
