//! Reading and keeping by time, from the command line.

use serde_json::Value;

use crate::harness::*;

#[test]
fn a_log_is_read_by_time_and_a_mirror_keeps_it_briefly() {
    let (author, mirror) = (Daemon::new(), Daemon::new());
    let (_, link) = author.create("log");
    let append = |entry: &str| {
        author.ok(&["append", "log", entry]);
        let last: Value =
            serde_json::from_str(&author.ok(&["read", "log", "--tail", "1", "--json"])).unwrap();
        string(&last["received"])
    };
    let times = ["one", "two", "three"].map(append);
    assert_eq!(author.ok(&["read", "log", "--since", &times[1], "--until", &times[2]]), "two\n");
    assert_eq!(author.ok(&["read", "log", "--since", "1h"]), "one\ntwo\nthree\n");
    assert_eq!(author.ok(&["read", "log", "--until", "1h"]), "");
    assert_has(&text(&author.run(&["read", "log", "--since", "soon"], "").stderr), "an age such as 15m");

    assert_has(&text(&mirror.run(&["follow", &link, "--keep", "30"], "").stderr), "with its unit");
    mirror.ok(&["follow", &link, "--name", "log"]);
    mirror.sync_to("log", 3);
    mirror.ok(&["follow", "log", "--keep", "1s"]);
    assert_has(&mirror.ok(&["status", "log"]), "keeps entries for 1s");
    eventually("the entries are dropped", || mirror.ok(&["read", "log"]).is_empty());
    assert!(metric(&mirror, "tine_feed_last_entry_timestamp_seconds{feed=\"log\"}") > 1.7e9);
}
