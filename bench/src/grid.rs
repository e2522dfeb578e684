//! How much of a network link's rate a clone reaches, from its dial to its last entry on disk.

use std::time::Duration;

use anyhow::{Context, Result};
use tine::{FeedId, Mode};

use crate::{
    Figures, Workload,
    data::Shape,
    link::{Link, Profile},
    process::{self, Process, TCP},
    worker::Request,
};

pub const ALL: &[Workload] = &[
    ("64 kbit/s", || row(64)),
    ("1 Mbit/s", || row(1000)),
    ("20 Mbit/s", || row(20_000)),
    ("100 Mbit/s", || row(100_000)),
    ("400 Mbit/s", || row(400_000)),
];

const QUIC: &str = "/ip4/127.0.0.1/udp/0/quic-v1";
/// Each figure's name, the address that the source listens on, and the round trip in milliseconds.
const COLUMNS: [(&str, &str, u64); 4] = [
    ("% by TCP at 50 ms", TCP, 50),
    ("% by TCP at 600 ms", TCP, 600),
    ("% by QUIC at 50 ms", QUIC, 50),
    ("% by QUIC at 600 ms", QUIC, 600),
];
/// Links up to this rate take so little CPU that they are measured side by side.
const LIGHT_KBIT: u64 = 20_000;

fn row(kbit_per_second: u64) -> Result<Figures> {
    let mut figures = Figures::new();
    for together in COLUMNS.chunks(if kbit_per_second <= LIGHT_KBIT { COLUMNS.len() } else { 1 }) {
        std::thread::scope(|scope| {
            let start = |&(name, listen, millis): &(&'static str, &'static str, u64)| {
                let profile = Profile { kbit_per_second, round_trip: Duration::from_millis(millis) };
                (name, scope.spawn(move || percent_of_rate(listen, profile)))
            };
            for (name, thread) in together.iter().map(start).collect::<Vec<_>>() {
                figures.insert(name, thread.join().ok().context("a thread panicked")??);
            }
            anyhow::Ok(())
        })?;
    }
    Ok(figures)
}

/// The percentage of the link's rate that a clone reaches.
/// The feed has as many entries of 1,000 B as the link carries in 15 s and 75 round trips.
fn percent_of_rate(listen: &str, profile: Profile) -> Result<f64> {
    let duration = Duration::from_secs(15) + 75 * profile.round_trip;
    let shape = Shape::one((profile.bytes_per_second() * duration.as_secs_f64() / 1000.0) as u64, 1000);
    let directory = tempfile::tempdir()?;
    let [source, copy] = ["source", "follower"].map(|name| directory.path().join(name));
    let feeds: Vec<FeedId> = process::fill(&source, shape)?;
    let (_daemon, address, _) = process::daemon(&source, listen)?;
    let link = Link::new(&address.to_string(), profile)?;

    let mut follower = Process::worker(&copy)?;
    follower.time(Request::Follow(feeds.clone(), Mode::Full))?;
    let seconds = follower.time(Request::Sync(link.address.parse()?))?;
    follower.stop()?;
    process::verify(copy, feeds, shape, None)?;
    Ok(100.0 * shape.bytes() / seconds / profile.bytes_per_second())
}
