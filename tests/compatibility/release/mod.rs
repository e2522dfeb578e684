//! A released binary beside today's. `just check-compat` builds it, and names it in `TINE_RELEASE`.

mod client;
mod files;
mod identities;
mod nodes;

use std::path::PathBuf;

use crate::harness::*;

#[derive(Clone, Copy, Debug)]
enum Build {
    Released,
    Today,
}

const BOTH_WAYS: [[Build; 2]; 2] = [[Build::Released, Build::Today], [Build::Today, Build::Released]];

impl Build {
    fn binary(self) -> PathBuf {
        match self {
            Self::Released => std::env::var_os("TINE_RELEASE").expect("TINE_RELEASE names a binary").into(),
            Self::Today => TINE.into(),
        }
    }

    fn daemon(self) -> Daemon {
        self.daemon_with(&["--listen", TCP])
    }

    fn daemon_with(self, options: &[&str]) -> Daemon {
        let mut daemon = Daemon::unstarted(options);
        self.take_over(&mut daemon);
        daemon
    }

    /// Starts on the home of a daemon that is not running.
    fn take_over(self, daemon: &mut Daemon) {
        (daemon.server, daemon.client) = (self.binary(), self.binary());
        daemon.start();
    }

    /// Two followers of this build and `other`, on branches that part at entry 10. The author has gone.
    fn split_with(self, other: Self) -> (String, [Daemon; 2]) {
        let author = self.daemon();
        let (feed, _) = author.create("forked");
        let sides = [(author.double(&feed), self, "left", 13), (author, other, "right", 21)];
        let followers = sides.map(|(device, build, story, length)| {
            device.append(&feed, numbered("shared", 0..10) + &numbered(story, 10..length));
            let follower = build.daemon();
            follower.ok(&["follow", &device.link(&feed), "--name", "forked"]);
            follower.sync_to(&feed, length);
            follower
        });
        (feed, followers)
    }
}

fn await_located(daemon: &Daemon) {
    eventually("a located fork", || {
        let forks = daemon.json(&["forks"]);
        forks[0]["located"] == true && forks[0]["agreed_length"] == 10
    });
}
