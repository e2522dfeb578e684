//! What CI asks of the simulation.
#![cfg(test)]

use std::{collections::BTreeSet, fs, path::Path, process::Command};

/// About a minute's worth, in a debug build on two cores. `just simulate` plays many more.
const SEEDS: &str = "0..100";

/// The public methods of `Node` that no action calls, each with the reason.
const EXCUSED: &[(&str, &[&str])] = &[
    (
        "it only looks, and changes nothing",
        &[
            "addresses",
            "check",
            "check_home",
            "client",
            "delivery",
            "files",
            "files_in",
            "events",
            "failure",
            "feeds",
            "find",
            "find_member",
            "followed_through",
            "fork",
            "fork_proof",
            "forks",
            "link",
            "metrics",
            "name",
            "ranges",
            "stopped",
        ],
    ),
    ("it is `subscribe_to` for all feeds", &["subscribe"]),
    ("it only makes the builder with which each machine starts", &["builder", "in_memory"]),
    ("the opening of each story calls it", &["create_group", "create_identity", "create_private"]),
    ("the actions `stop` and `kill` call it through the machine", &["shutdown"]),
];

fn play(seeds: &str) -> String {
    let output =
        Command::new(env!("CARGO_BIN_EXE_tine-sim")).arg(seeds).env_remove("RUST_LOG").output().unwrap();
    let story = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success(), "{story}{}", String::from_utf8_lossy(&output.stderr));
    story
}

fn sources(folder: &Path) -> Vec<String> {
    let read =
        |path: &Path| if path.is_dir() { sources(path) } else { vec![fs::read_to_string(path).unwrap()] };
    fs::read_dir(folder).unwrap().flat_map(|entry| read(&entry.unwrap().path())).collect()
}

/// It relies on rustfmt: a block ends with a brace in the first column.
fn public_methods_of_node(source: &str) -> impl Iterator<Item = &str> {
    let blocks = source.split("\nimpl Node {\n").skip(1).map(|rest| rest.split("\n}\n").next().unwrap());
    let signatures = blocks.flat_map(str::lines).filter_map(|line| line.strip_prefix("    pub "));
    signatures.filter_map(|signature| signature.split_once("fn ")?.1.split(['(', '<']).next())
}

#[test]
fn whole_nodes_keep_their_promises() {
    assert!(play(SEEDS).ends_with("seeds passed\n"));
}

/// None of the first seeds ends with a light node that disconnects its server and connects to it again.
#[test]
fn a_server_that_is_connected_again_takes_publications() {
    assert!(play("136..137").ends_with("seeds passed\n"));
}

/// In none of the first seeds does a device return before it has heard of its revocation.
#[test]
fn a_device_that_returns_at_once_stays_in_the_group_that_it_then_joins() {
    assert!(play("2237..2238").ends_with("seeds passed\n"));
}

#[test]
fn a_seed_replays_exactly() {
    let stories = ["1", "2", "3"].map(|seed| [play(seed), play(seed)]);
    assert!(stories.iter().all(|[first, again]| first == again));
    assert_ne!(stories[0], stories[1]);
}

#[test]
fn every_public_call_is_an_action_or_is_excused() {
    let here = Path::new(env!("CARGO_MANIFEST_DIR"));
    let (library, actions) =
        (sources(&here.join("../tine/src")), sources(&here.join("src/actions")).concat());
    let methods: BTreeSet<&str> = library.iter().flat_map(|source| public_methods_of_node(source)).collect();
    // A call may be broken over lines, and only one on a node counts.
    let actions: String = actions.split_whitespace().collect();
    let is_called = |name: &str| {
        actions.contains(&format!("node.{name}(")) || actions.contains(&format!("Node::{name}("))
    };
    let uncalled: BTreeSet<&str> = methods.iter().copied().filter(|name| !is_called(name)).collect();
    let excused: BTreeSet<&str> = EXCUSED.iter().flat_map(|(_, names)| names.iter().copied()).collect();

    let forgotten: Vec<_> = uncalled.difference(&excused).collect();
    assert!(
        forgotten.is_empty(),
        "add an action that calls each of {forgotten:?}, or excuse it here with a reason"
    );
    let stale: Vec<_> = excused.difference(&methods).collect();
    assert!(stale.is_empty(), "{stale:?} are excused, and are no methods of `Node`");
}
