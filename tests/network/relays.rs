//! Relays, and their limits.

use rustix::process::{Signal, kill_process};

use crate::harness::*;

pub fn circuit(daemon: &Daemon) -> String {
    let find = || {
        let addresses = daemon.json(&["status"])["addresses"].take();
        addresses.as_array().unwrap().iter().map(string).find(|address| address.contains("p2p-circuit"))
    };
    eventually("a place on the relay", || find().is_some());
    find().unwrap()
}

/// Friends go away and are redialled more often than the first release's relay would allow. One who is
/// there must still be reached.
pub fn absent_friends_lock_nobody_out_of(relay: &Daemon) {
    let (user, options) = (Daemon::new(), ["--listen", TCP, "--dht=false", "--peer", &relay.address]);
    let [online, frozen, absent @ ..] = [(); 6].map(|()| Daemon::with(&options));
    user.connect(relay);
    let (feed, _) = user.create("news");
    for mut friend in absent {
        user.ok(&["connect", &circuit(&friend)]);
        friend.stop();
    }
    user.ok(&["connect", &circuit(&frozen)]);
    kill_process(frozen.pid(), Signal::STOP).unwrap();
    // Each `sync` has the absent ones redialled at once, and after some seconds the frozen one too.
    for _ in 0..50 {
        user.fails(&["sync", &feed, "--timeout", "0.2"]);
    }
    user.ok(&["connect", &circuit(&online)]);
}

#[test]
fn redialling_absent_friends_through_a_relay_locks_out_none_who_is_there() {
    absent_friends_lock_nobody_out_of(&Daemon::with(&["--listen", TCP, "--dht=false", "--relay-server"]));
}
