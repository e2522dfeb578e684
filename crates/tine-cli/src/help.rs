//! `--help`: the commands grouped by task, and examples of the main ones.

use clap::{Command, CommandFactory};

use crate::args::Args;

const GROUPS: [(&str, &[&str]); 9] = [
    ("Start", &["demo", "run", "status", "ui", "events"]),
    ("Publish", &["create", "append", "attach", "link", "key", "unlock", "delete"]),
    ("Follow and read", &["follow", "sync", "read", "get", "feeds", "rename", "unfollow"]),
    ("Use several devices, or talk in a group", &["identity", "group", "join"]),
    ("Stay reachable while switched off", &["host"]),
    ("Choose peers", &["connect", "disconnect", "block", "unblock"]),
    ("Prove", &["forks", "prove", "verify"]),
    ("Look after the store", &["backup", "restore", "move", "export", "import", "clear", "compact", "check"]),
    ("Other tools", &["schemes", "prefix", "completions"]),
];

const EXAMPLES: [(&str, &[&str]); 19] = [
    ("run", &["tine run", "tine run --listen /ip4/0.0.0.0/tcp/4001 --store-quota 50GiB"]),
    ("create", &["tine create news", "tine create diary --private"]),
    (
        "append",
        &["tine append news 'hello'", "tine append log --follow app.log", "tine append ledger paid --at 41"],
    ),
    ("attach", &["tine attach news talk.mp4 --text keynote", "tine attach club - --name photos.tar"]),
    ("get", &["tine get news 7 --output talk.mp4", "tine get news 7 --range 0-1MB > start.bin"]),
    (
        "follow",
        &[
            "tine follow LINK --name news",
            "tine follow LINK --tail 100",
            "tine follow LINK --files all --keep 30d",
        ],
    ),
    ("sync", &["tine sync news --timeout 30", "tine sync news --replicas 2", "tine sync --all --hosts"]),
    (
        "read",
        &[
            "tine read news --from 100 --count 10",
            "tine read news --tail 20 --live",
            "tine read log --since 14:00 --until 14:05",
        ],
    ),
    (
        "identity",
        &[
            "tine identity create me",
            "tine create laptop --identity me",
            "tine identity invite me",
            "tine identity revoke me phone",
            "tine identity recover words.txt --name me",
        ],
    ),
    (
        "group",
        &[
            "tine group create club --label Ann",
            "tine group invite club",
            "tine append club 'hello'",
            "tine read club --live",
            "tine group remove club Bob",
        ],
    ),
    ("join", &["tine join INVITE --name phone", "tine join INVITE --name club --label Bob"]),
    (
        "host",
        &[
            "tine host invite --quota 1GiB --keep 30d --uses 20",
            "tine host use INVITE --name web1",
            "tine host clients",
            "tine host set web1 --quota 5GiB",
        ],
    ),
    ("connect", &["tine connect /ip4/192.0.2.7/tcp/4001"]),
    ("forks", &["tine forks show news", "tine forks export news > fork.json"]),
    ("prove", &["tine prove news --entry 7 > proof.json"]),
    ("backup", &["tine backup node.backup"]),
    ("restore", &["tine restore node.backup --home new-home"]),
    ("move", &["tine move /mnt/new-disk/tine"]),
    ("export", &["tine export > all.tine", "tine export news --from 1000 > recent.tine"]),
];

const FEED: &str = "A local name, an id, the start of an id, or a link; name:NAME is only a name";
const FOOTER: &str = "`tine help COMMAND` shows the options of a command.";

/// The definition of the command line, with grouped commands and examples in its help.
pub fn command() -> Command {
    let mut command = Args::command();
    let heading = *command.get_styles().get_header();
    for (name, examples) in EXAMPLES {
        command = command.mut_subcommand(name, |subcommand| {
            let remark =
                subcommand.get_after_help().map(|remark| format!("{remark}\n\n")).unwrap_or_default();
            subcommand
                .after_help(format!("{remark}{heading}Examples:{heading:#}\n  {}", examples.join("\n  ")))
        });
    }
    command = explain_arguments(command);
    let groups: String = GROUPS.iter().map(|(task, names)| list(&command, task, names)).collect();
    let template = format!(
        "{{about}}\n\n{{usage-heading}} {{usage}}\n\n{groups}{heading}Options:{heading:#}\n{{options}}{{after-help}}"
    );
    command.help_template(template).after_help(FOOTER)
}

/// Gives the standard help text to each argument that names a feed and has no help of its own.
fn explain_arguments(command: Command) -> Command {
    command.mut_subcommands(explain_arguments).mut_args(|arg| {
        let names_a_feed = ["feed", "identity", "group"].contains(&arg.get_id().as_str());
        if names_a_feed && arg.get_help().is_none() { arg.help(FEED) } else { arg }
    })
}

/// The help section for one `task`, with a line for each of its commands. Clap itself can list commands only under one
/// heading.
fn list(command: &Command, task: &str, names: &[&str]) -> String {
    let (heading, literal) = (command.get_styles().get_header(), command.get_styles().get_literal());
    let mut text = format!("{heading}{task}:{heading:#}\n");
    for name in names {
        if let Some(about) = command.find_subcommand(name).and_then(Command::get_about) {
            text += &format!("  {literal}{name:<12}{literal:#} {about}\n");
        }
    }
    text + "\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_command_is_in_one_group() {
        let mut grouped: Vec<&str> = GROUPS.iter().flat_map(|(_, names)| names.iter().copied()).collect();
        let command = Args::command();
        let mut all: Vec<&str> = command.get_subcommands().map(Command::get_name).collect();
        grouped.sort();
        all.sort();
        assert_eq!(grouped, all);
    }

    #[test]
    fn each_example_parses() {
        for example in EXAMPLES.iter().flat_map(|(_, examples)| examples.iter()) {
            let words = example.split(' ').skip_while(|word| *word != "tine").take_while(|word| *word != ">");
            assert!(command().try_get_matches_from(words).is_ok(), "{example}");
        }
    }
}
