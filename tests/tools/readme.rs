//! What the README and the guide tell a new user to run.

use std::{fs, os::unix::process::CommandExt, path::Path, process::Command};

use crate::harness::*;

fn read(path: &str) -> String {
    fs::read_to_string(repository().join(path)).unwrap()
}

fn shell_blocks(markdown: &str) -> impl Iterator<Item = &str> {
    markdown.split("```").filter_map(|block| block.strip_prefix("sh\n"))
}

/// Runs a script, which must print each line that it promises after an arrow, in order.
fn run_as_written(script: &str) -> String {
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
    output
}

#[test]
fn the_walk_through_prints_what_it_says() {
    run_as_written(shell_blocks(read("README.md").split("## Two nodes").nth(1).unwrap()).next().unwrap());
}

#[test]
fn the_page_on_groups_prints_what_it_says() {
    run_as_written(&shell_blocks(&read("docs/groups.md")).collect::<String>());
}

#[test]
fn the_page_on_files_prints_what_it_says() {
    run_as_written(&shell_blocks(&read("docs/files.md")).collect::<String>());
}

/// The anchors that a page's headings get.
fn anchors(page: &str) -> Vec<String> {
    let headings = page.lines().filter_map(|line| line.strip_prefix('#')?.split_once(' '));
    let is_kept = |c: &char| c.is_alphanumeric() || *c == '-';
    headings
        .map(|(_, title)| title.to_lowercase().replace(' ', "-").chars().filter(is_kept).collect())
        .collect()
}

#[test]
fn every_link_in_the_docs_leads_to_a_file_and_a_heading() {
    let folders = ["docs", "docs/internals"].map(|folder| fs::read_dir(repository().join(folder)).unwrap());
    let pages = folders.into_iter().flatten().map(|entry| entry.unwrap().path());
    let mut broken = Vec::new();
    for page in
        pages.filter(|path| path.extension() == Some("md".as_ref())).chain([repository().join("README.md")])
    {
        let text = fs::read_to_string(&page).unwrap();
        let links = text.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
        for link in links.filter(|link| !link.starts_with("https://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let has_anchor = || anchors(&fs::read_to_string(&target).unwrap()).iter().any(|it| it == anchor);
            if !target.exists() || !anchor.is_empty() && !has_anchor() {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert_eq!(broken, [""; 0]);
}

#[test]
fn the_guide_prints_what_it_says() {
    let output = run_as_written(&shell_blocks(&read("docs/guide.md")).collect::<String>());
    assert_has(&output, "shared trunk: 3 entries");
    assert_has(&output, "first differ at entry 3");
}

#[test]
fn the_files_that_the_architecture_names_exist() {
    let page = read("docs/internals/architecture.md");
    let paths: Vec<&str> = page.split('`').filter(|it| it.contains("/src/") && it.ends_with(".rs")).collect();
    assert!(paths.len() > 10);
    for path in paths {
        assert!(["", "crates"].iter().any(|root| repository().join(root).join(path).exists()), "{path}");
    }
}

#[test]
fn the_demo_shows_the_split_the_healing_the_picture_and_the_check() {
    let output = Daemon::unstarted(&[]).ok(&["demo"]);
    for part in [
        "pay left: 40",
        "Both sides hold a proof",
        "entry 3: \"pay right: 40\"",
        "first differ at entry 3",
        "right takes back its entries 3 to 4",
        "right reads: open the account | deposit 100 | pay the rent: 60 | pay left: 40 | sorry",
    ] {
        assert_has(&output, part);
    }
}

#[test]
fn the_programs_in_the_docs_are_the_examples_that_the_tests_run() {
    for (page, example) in [("README.md", "minimal"), ("docs/embedding.md", "resume")] {
        let example = read(&format!("crates/tine/examples/{example}.rs"));
        assert_has(&read(page), example.split_once("\n\n").unwrap().1);
    }
}
