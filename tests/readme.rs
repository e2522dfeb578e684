//! What the README tells a new user to run.

use std::{fs, os::unix::process::CommandExt, path::Path, process::Command};

use crate::harness::*;

#[test]
fn the_walk_through_prints_what_it_says() {
    let readme = fs::read_to_string(repository().join("README.md")).unwrap();
    let script =
        readme.split("## Two nodes").nth(1).unwrap().split("```").nth(1).unwrap().strip_prefix("sh").unwrap();
    let directory = tempfile::tempdir().unwrap();
    let path = format!("{}:{}", Path::new(TINE).parent().unwrap().display(), std::env::var("PATH").unwrap());
    let mut bash = Command::new("bash");
    bash.args(["-ec", &format!("trap 'kill $(jobs -p) 2>/dev/null; wait' ERR\n{script}\nwait")]);
    let output = success(finish(bash.current_dir(&directory).env("PATH", path).process_group(0), b""));

    let mut printed = output.lines();
    let promised: Vec<&str> = script.lines().filter_map(|line| Some(line.split_once("# → ")?.1)).collect();
    assert!(promised.len() >= 3);
    for line in promised {
        assert!(printed.any(|printed| printed == line), "{line:?} is not in:\n{output}");
    }
}

#[test]
fn the_demo_shows_the_split_the_healing_the_picture_and_the_check() {
    let output = Daemon::unstarted(&[]).ok(&["demo"]);
    for part in
        ["pay left: 40", "Both sides hold a proof", "entry 3: \"pay right: 40\"", "first differ at entry 3"]
    {
        assert_has(&output, part);
    }
}

#[test]
fn the_program_in_the_readme_is_the_example_that_the_tests_run() {
    let [readme, example] = ["README.md", "crates/tine/examples/minimal.rs"]
        .map(|it| fs::read_to_string(repository().join(it)).unwrap());
    assert_has(&readme, example.split_once("\n\n").unwrap().1);
}
