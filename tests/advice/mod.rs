//! Advice can be followed. Each scene brings a node into a state in which it gives advice, and runs the commands in it.
//! The last check is that no message in the source has escaped all scenes.

mod feeds;
mod forks;
mod identities;
mod trouble;

use std::{
    fs,
    path::{Path, PathBuf},
    process::{Command, Output},
    sync::Mutex,
};

use crate::harness::*;

/// Source files whose mentions of commands are no advice, each with the reason.
const NO_ADVICE: [(&str, &str); 4] = [
    ("commands/demo.rs", "it names the commands whose output it shows"),
    ("commands/ui/guard.rs", "it names the command that has printed an address"),
    ("help.rs", "`tools::readme` runs the help"),
    ("args", "it is help text"),
];

/// Advice that is given only on a full disk. `operating::file_systems` follows it, as root.
const ON_A_FULL_DISK: &str = "--purge` needs none";

/// The messages whose advice has been followed.
#[derive(Default)]
pub struct Followed(Mutex<Vec<String>>);

impl Followed {
    /// Runs each command that `message` quotes, in order. `blanks` fill in its words in capitals.
    #[track_caller]
    fn run(&self, node: &Daemon, message: &str, blanks: &[(&str, &str)]) {
        let commands = commands_in(message);
        assert!(!commands.is_empty(), "no advice in: {message}");
        for command in commands {
            let output = shell(node, command, blanks);
            assert!(output.status.success(), "`{command}` from {message:?} failed: {}", text(&output.stderr));
        }
        self.record(message);
    }

    /// Runs a command that must fail, and follows its advice.
    #[track_caller]
    fn after_failure(&self, node: &Daemon, args: &[&str], blanks: &[(&str, &str)]) {
        self.run(node, &node.fails(args), blanks);
    }

    /// Runs a command that must succeed, and follows the advice in all that it prints.
    #[track_caller]
    fn after_success(&self, node: &Daemon, args: &[&str], blanks: &[(&str, &str)]) {
        let output = node.run(args, "");
        let notes = text(&output.stderr);
        self.run(node, &(success(output) + &notes), blanks);
    }

    /// For a scene that has run the message's commands in a way of its own.
    fn record(&self, message: &str) {
        self.0.lock().unwrap().push(message.into());
    }
}

fn commands_in(message: &str) -> Vec<&str> {
    message.split('`').skip(1).step_by(2).filter(|quoted| quoted.starts_with("tine ")).collect()
}

/// Runs a line as if it were pasted into a shell, in the directory beside the node's home.
fn shell(node: &Daemon, line: &str, blanks: &[(&str, &str)]) -> Output {
    finish(&mut shell_command(node, line, blanks), b"")
}

fn shell_command(node: &Daemon, line: &str, blanks: &[(&str, &str)]) -> Command {
    let mut words: Vec<&str> = line.split(' ').skip(1).collect();
    for (blank, value) in blanks {
        words.iter_mut().filter(|word| *word == blank).for_each(|word| *word = value);
    }
    // `delete` asks for a confirmation, which a person would give.
    if words[0] == "delete" {
        words.push("--force");
    }
    let mut shell = Command::new("sh");
    shell.args(["-c", &format!("exec '{TINE}' {}", words.join(" "))]);
    shell.env("TINE_HOME", &node.home).current_dir(&node.directory);
    shell
}

fn source_files(directory: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { source_files(&path) } else { vec![path] }).collect()
}

/// The fixed parts of the string in which a line of source quotes a command: those between its `{values}`.
fn fixed_parts(line: &str) -> Vec<&str> {
    let quote = line.find("`tine ").unwrap();
    let start = line[..quote].rfind('"').map_or(0, |at| at + 1);
    let end = line[quote..].find('"').map_or(line.len(), |at| quote + at);
    let parts = line[start..end].split(['{', '}']).step_by(2).flat_map(|part| part.split("\\n"));
    parts.map(|part| part.trim_matches([' ', '\\'])).collect()
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs the `script` of util-linux")]
fn every_command_that_a_message_advises_works_in_the_state_that_gave_it() {
    let followed = Followed::default();
    let scenes = [feeds::SCENES, forks::SCENES, identities::SCENES, trouble::SCENES].concat();
    std::thread::scope(|threads| {
        for share in scenes.chunks(scenes.len().div_ceil(3)) {
            threads.spawn(|| share.iter().for_each(|scene| scene(&followed)));
        }
    });

    let messages = followed.0.into_inner().unwrap();
    let is_followed =
        |line: &str| messages.iter().any(|it| fixed_parts(line).iter().all(|part| it.contains(part)));
    let mut unfollowed = Vec::new();
    for path in ["tine", "tine-cli"]
        .iter()
        .flat_map(|it| source_files(&repository().join("crates").join(it).join("src")))
    {
        if NO_ADVICE.iter().any(|(excused, _)| path.to_string_lossy().contains(&format!("src/{excused}"))) {
            continue;
        }
        let source = fs::read_to_string(path).unwrap();
        let advice =
            source.lines().map(str::trim).filter(|line| line.contains("`tine ") && !line.starts_with("//"));
        unfollowed.extend(
            advice.filter(|line| !is_followed(line) && !line.contains(ON_A_FULL_DISK)).map(String::from),
        );
    }
    assert!(unfollowed.is_empty(), "no scene follows this advice: {unfollowed:#?}");
}
