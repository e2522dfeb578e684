//! A light daemon behind relays that are fed the heads of very many authors. `just measure-light` runs it, as root.

use std::{
    fs::{File, read_to_string},
    os::fd::AsFd,
    thread,
    time::{Duration, Instant},
};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use tine_feed::AuthorKey;
use tine_proto::{Lane, Message, Request, Shard};

use crate::{
    harness::*,
    network::netns::Internet,
    network::rogue::{gossip::head_of_one_entry, peer::Rogue},
};

const FEEDS: usize = 20;
/// An author who appends ten times a day is announced about this often.
const HEADS_PER_AUTHOR_AND_SECOND: f64 = 0.0019;
/// So often one of the followed feeds grows.
const APPEND_INTERVAL: Duration = Duration::from_secs(24 * 3600 / (10 * FEEDS as u64));
/// For which a mobile radio stays up after a packet.
const RADIO_TAIL: Duration = Duration::from_secs(10);
/// Left out of the figures: connecting, listing the feeds and the first searches.
const WARM_UP: Duration = Duration::from_secs(100);
const SAMPLE_INTERVAL: Duration = Duration::from_millis(100);

/// Publishes heads at `rate` until `end`, each of the next of so many `authors`. Says how many they were.
async fn feed_heads(relay: &str, authors: u64, rate: f64, end: Instant) -> u64 {
    let (mut feeder, start, mut sent) =
        (Rogue::connect(relay, String::new(), Vec::new()).await, Instant::now(), 0);
    let mut ticks = tokio::time::interval(Duration::from_millis(5));
    for tick in (0..).take_while(|_| Instant::now() < end) {
        ticks.tick().await;
        while (sent as f64) < start.elapsed().as_secs_f64() * rate {
            let key = AuthorKey::from_seed(blake3::hash(&u64::to_be_bytes(sent % authors)).into());
            let head = head_of_one_entry(&key, "news");
            feeder.rumours.send((Shard::of(key.id()).topic(), head.encode(sent))).unwrap();
            sent += 1;
        }
        // It takes no pings, so it has to show that it is there.
        if tick % 10_000 == 0 {
            feeder.send(Lane::Control, Message::Request(tick, Request::Ping)).await.unwrap();
        }
    }
    sent
}

/// Both ways, with the headers of Ethernet, IP and TCP.
fn bytes_on_the_wire(daemon: &Daemon) -> u64 {
    let table = read_to_string(format!("/proc/{}/net/dev", daemon.pid().as_raw_pid())).unwrap();
    let row = table.lines().find_map(|line| line.trim().strip_prefix("eth0:")).unwrap();
    row.split_whitespace().step_by(8).map(|count| count.parse::<u64>().unwrap()).sum()
}

fn cpu_seconds(daemon: &Daemon) -> f64 {
    let stat = read_to_string(format!("/proc/{}/stat", daemon.pid().as_raw_pid())).unwrap();
    stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / 100.0
}

/// Gives the phone's bytes and how often its radio woke, while its feeds grow now and then.
fn observe(phone: &Daemon, author: &Daemon, duration: Duration) -> (u64, u64) {
    let (start, first) = (Instant::now(), bytes_on_the_wire(phone));
    let (mut last, mut busy_at, mut wake_ups, mut appends) = (first, None::<Instant>, 0, 0);
    while start.elapsed() < duration {
        thread::sleep(SAMPLE_INTERVAL);
        if start.elapsed() > APPEND_INTERVAL * appends + APPEND_INTERVAL / 4 {
            author.append(&format!("feed {}", appends as usize % FEEDS), "more");
            appends += 1;
        }
        let now = bytes_on_the_wire(phone);
        if now > last && busy_at.replace(Instant::now()).is_none_or(|at| at.elapsed() > RADIO_TAIL) {
            println!("    a wake-up after {:.0?}, at {} B", start.elapsed(), last - first);
            wake_ups += 1;
        }
        last = now;
    }
    println!("    {appends} of the feeds grew");
    (last - first, wake_ups)
}

/// Gives the phone's bytes a day.
fn measure(authors: u64, duration: Duration) -> f64 {
    let net = Internet::new("masquerade");
    // Or the LAN's own chatter would count as wake-ups.
    for host in ["a", "a2", "router-a"] {
        net.sh(host, "echo 1 > /proc/sys/net/ipv6/conf/all/disable_ipv6");
    }
    let listen = ["--listen", "/ip4/198.51.100.1/tcp/0"];
    let relay = net.daemon("public", &listen);
    let [_other_relay, author] =
        [(); 2].map(|()| net.daemon("public", &[&listen[..], &["--bootstrap", &relay.address]].concat()));
    let phone = net.daemon("a", &["--light", "--bootstrap", &relay.address]);
    for number in 0..FEEDS {
        let (feed, link) = author.create(&format!("feed {number}"));
        author.append(&feed, "first");
        phone.ok(&["follow", &link]);
        phone.sync_to(&feed, 1);
    }
    eventually("three watchers", || {
        phone.json(&["status"])["light"]["watchers"].as_array().unwrap().len() == 3
    });

    let (namespace, end) = (
        File::open(format!("/run/netns/{}", net.name("public"))).unwrap(),
        Instant::now() + WARM_UP + duration,
    );
    let (address, rate) = (relay.address.clone(), authors as f64 * HEADS_PER_AUTHOR_AND_SECOND);
    let feeder = thread::spawn(move || {
        move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(feed_heads(&address, authors, rate, end))
    });
    thread::sleep(WARM_UP);
    let sample = || [cpu_seconds(&relay), metric(&author, "tine_received_bytes_total")];
    let (before, (bytes, wake_ups), after) = (sample(), observe(&phone, &author, duration), sample());
    let head_size = head_of_one_entry(&AuthorKey::from_seed([0; 32]), "").encode(authors).len() as f64;
    let [cores, passed_on] = [0, 1].map(|at| (after[at] - before[at]) / duration.as_secs_f64());
    let (per_day, per_hour) = (86_400.0 / duration.as_secs_f64(), 3600.0 / duration.as_secs_f64());
    println!(
        "{authors} authors, {} heads: the phone used {bytes} B, or {:.2} MB a day, and woke {:.0} times an hour. \
         The relay passed on {:.0} heads a second, in {cores:.2} cores and {} MiB",
        feeder.join().unwrap(),
        bytes as f64 * per_day / 1e6,
        wake_ups as f64 * per_hour,
        passed_on / head_size,
        relay.memory("VmHWM"),
    );
    assert!(passed_on / head_size > 0.97 * rate, "the relay has dropped heads");
    bytes as f64 * per_day
}

#[test]
#[ignore = "needs root: `just measure-light`"]
fn a_light_nodes_traffic_does_not_depend_on_the_number_of_authors() {
    let seconds = std::env::var("TINE_LIGHT_SECONDS").map_or(720, |it| it.parse().unwrap());
    let runs = [1000, 1_000_000]
        .map(|authors| thread::spawn(move || measure(authors, Duration::from_secs(seconds))));
    let [few, many] = runs.map(|run| run.join().unwrap());
    assert!((many / few - 1.0).abs() < 0.1 && many < 5e6, "{few:.0} and {many:.0} B a day");
}
