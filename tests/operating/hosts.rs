//! Running a host, and using one, from the command line.

use std::fs;

use crate::harness::*;

#[test]
fn a_host_lists_limits_and_removes_a_client_which_hears_of_each() {
    let (host, client) = (Daemon::new(), Daemon::new());
    assert_has(&client.fails(&["sync", "--all", "--hosts"]), "has no host");
    let invite = string(&host.json(&["host", "invite", "--quota", "3kB", "--keep", "30d"])["invite"]);
    assert_has(&client.fails(&["follow", &invite]), "a host's invite");
    assert_eq!(client.json(&["host", "use", &invite, "--name", "web"])["peer_id"], host.id);
    client.create("log");
    client.append("log", lines_of(1000, 5));
    assert_has(&client.fails(&["sync", "log", "--hosts", "--timeout", "60"]), "is full");
    eventually("the status says so", || client.ok(&["status"]).contains("FULL"));
    assert_has(&host.ok(&["host", "clients"]), "FULL");
    assert_eq!(metric(&host, "tine_client_full{client=\"web\"}"), 1.0);

    assert_eq!(host.json(&["host", "set", "web", "--quota", "none"])["keep"], 30.0 * 86_400.0);
    client.ok(&["sync", "--all", "--hosts", "--timeout", "60"]);
    assert_eq!(host.ok(&["read", "web/log"]), lines_of(1000, 5));
    assert_eq!(
        metric(&host, "tine_client_bytes{client=\"web\"}"),
        host.json(&["status", "web/log"])["bytes"]
    );

    host.ok(&["host", "remove", "web"]);
    eventually("the client has heard", || metric(&client, "tine_hosts{state=\"removed\"}") == 1.0);
    assert_eq!(host.json(&["feeds", "--all"]).as_array().unwrap().len(), 0);
    client.ok(&["host", "leave", &host.id]);
    assert!(!client.ok(&["status"]).contains("hosts:"));
}

#[test]
fn a_message_for_a_client_that_is_away_runs_the_wake_command_with_its_token_as_text() {
    let (mut host, mut phone, friend) = (Daemon::unstarted(&["--listen", TCP]), Daemon::new(), Daemon::new());
    let woken = host.file("woken", "");
    host.configure(format!(r#"on-wake = 'echo "$TINE_CLIENT $TINE_WAKE_TOKEN" >> {woken}'"#));
    host.start();
    phone.ok(&["host", "use", &host.ok(&["host", "invite"]), "--name", "phone"]);
    phone.ok(&["host", "wake-token", "$(exit 1); 'ring'"]);
    phone.ok(&["group", "create", "club"]);
    friend.ok(&["join", &phone.ok(&["group", "invite", "club"]), "--name", "club"]);
    phone.ok(&["sync", "--all", "--hosts", "--timeout", "60"]);
    phone.stop();

    friend.ok(&["append", "club", "hello"]);
    eventually("the wake", || fs::read_to_string(&woken).unwrap() == "phone $(exit 1); 'ring'\n");
    drop(friend);
    phone.start();
    eventually("the message", || phone.ok(&["read", "club"]).contains("hello"));
}

#[test]
fn a_restored_client_recovers_from_its_host_and_gives_a_forgotten_name_to_a_new_feed() {
    let (host, mut client) = (Daemon::new(), Daemon::new());
    client.ok(&["host", "use", &host.ok(&["host", "invite"]), "--name", "web"]);
    client.ok(&["group", "create", "club"]);
    let write_to_log = |client: &Daemon, text| {
        client.create("log");
        client.ok(&["append", "log", text]);
        client.ok(&["sync", "--all", "--hosts", "--timeout", "60"]);
    };
    client.ok(&["append", "club", "hello"]);
    client.ok(&["sync", "--all", "--hosts", "--timeout", "60"]);
    let backup = client.file("backup", "");
    client.ok(&["backup", &backup]);
    write_to_log(&client, "forgotten");
    client.stop();

    client.home = client.directory.path().join("restored");
    client.ok(&["restore", &backup]);
    client.start();
    client.ok(&["sync", "--all", "--timeout", "60"]);
    write_to_log(&client, "new");
    assert_eq!(host.ok(&["read", "web/log"]), "new\n");
    assert_eq!(host.json(&["host", "clients"])[0]["feeds"], 4);
}
