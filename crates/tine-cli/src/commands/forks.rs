//! `forks`: the list, the picture, and the proof.

use anyhow::Result;
use indicatif::HumanBytes;
use tine::{BranchReport, ForkReport, PartRole};

use super::{Cli, client::route, pick::title};
use crate::{
    args::Forks,
    output::{Escaped, age, entries, note, table},
};

/// How much of a differing entry the picture shows. `--json` has all of it.
const EXCERPT_SIZE: usize = 60;

impl Cli {
    pub async fn forks(mut self, command: Option<Forks>) -> Result<()> {
        match command {
            None => {
                self.output.show(&self.client.get::<Vec<ForkReport>>("/v1/forks").await?, |forks| list(forks))
            }
            Some(Forks::Show { feed }) => {
                self.output.show(&self.client.get(&route("forks", &feed)).await?, picture)
            }
            Some(Forks::Export { feed }) => {
                let proof = self.client.open(&(route("forks", &feed) + "/proof")).await?.bytes().await?;
                self.output.write(&proof)
            }
        }
    }
}

fn list(forks: &[ForkReport]) -> String {
    if forks.is_empty() {
        note("no fork is known");
        return String::new();
    }
    let rows = forks.iter().map(|fork| {
        let entry = match (fork.located, fork.agreed_length) {
            (true, index) => index.to_string(),
            (false, 0) => "not located yet".into(),
            (false, shared) => format!("not located yet; from {shared}"),
        };
        [fork.name.as_deref().unwrap_or("-").into(), entry, age(fork.found_at), format!("{:.12}", fork.feed)]
    });
    table([["NAME", "FIRST DIFFERS AT", "FOUND", "ID"].map(String::from)].into_iter().chain(rows))
}

/// The text of `forks show`: a drawing of the shared entries and the two branches, and what to do about them.
pub fn picture(fork: &ForkReport) -> String {
    let (name, id) = (title(fork.feed, &fork.name), fork.feed);
    let verdict = if fork.own {
        format!("YOUR OWN feed {name} has forked: your key signed two different histories.")
    } else {
        format!("Feed {name} has forked: its author signed two different histories.")
    };
    let trunk = match (fork.agreed_length, fork.located) {
        (0, true) => "no shared entries".into(),
        (0, false) => "no entries are proven to be shared".into(),
        (length, _) => format!("shared trunk: {}, digest {:.16}", entries(length), fork.agreed_digest),
    };
    let draw_branch = |branch: &BranchReport, joint: &str, margin: &str| {
        let lines = [first_entry(fork, branch), whereabouts(fork, branch)]
            .map(|line| format!("  {margin}  {line}\n"));
        format!("  {joint}● length {}, digest {:.16}\n{}", branch.length, branch.digest, lines.concat())
    };
    let first = draw_branch(&fork.branches[0], "├─", "│ ");
    let second = draw_branch(&fork.branches[1], "└─", "  ");
    let copy_on_neither_branch = match fork.length {
        _ if fork.branches.iter().any(|branch| branch.held) => String::new(),
        0 => "This node holds nothing of the feed.\n".into(),
        length => format!("This node's copy, of length {length}, is not shown to be on either branch.\n"),
    };
    format!(
        "{verdict}\nid {id}\n\n  ● {trunk}\n  │\n{first}  │\n{second}\n{copy_on_neither_branch}\
         {} They stay readable; the feed grows no more.\n\nWhat to do:\n{}",
        dispute(fork),
        advice(fork)
    )
}

fn dispute(fork: &ForkReport) -> String {
    match (fork.located, fork.agreed_length) {
        (false, 0) => "The fork is not located yet, so all entries count as disputed.".into(),
        (_, index) => format!("Entries from {index} on are disputed."),
    }
}

/// The picture's line on the entry at which `branch` first differs, or on where that may be if the fork is not
/// located.
fn first_entry(fork: &ForkReport, branch: &BranchReport) -> String {
    let index = fork.agreed_length;
    match &branch.entry {
        _ if !fork.located && index == 0 => format!("differs somewhere before entry {}", fork.differ_length),
        _ if !fork.located => format!("first differs at an entry from {index} to {}", fork.differ_length - 1),
        None => format!("entry {index}: not held here"),
        Some(_) if branch.encrypted => format!("entry {index}: encrypted"),
        Some(_) if let Some(file) = &branch.file => {
            let hash = blake3::Hash::from_bytes(file.blake3);
            format!(
                "entry {index}: file {}, {}, BLAKE3 {:.12}",
                file.safe_name(),
                HumanBytes(file.size),
                hash.to_hex()
            )
        }
        Some(entry) if entry.0.len() <= EXCERPT_SIZE => format!("entry {index}: \"{}\"", Escaped(&entry.0)),
        Some(entry) => {
            // A long entry is cut to an excerpt, with `…` at each end that was cut.
            let (start, size) = (excerpt_start(fork), entry.0.len());
            let [from, to] = [start, start + EXCERPT_SIZE].map(|at| character_start(&entry.0, at));
            let [before, after] = [from > 0, to < size].map(|is_cut| if is_cut { "…" } else { "" });
            format!("entry {index}: {before}\"{}\"{after} ({size} bytes)", Escaped(&entry.0[from..to]))
        }
    }
}

/// Long entries are shown from a little before the byte at which they differ.
fn excerpt_start(fork: &ForkReport) -> usize {
    let [Some(first), Some(second)] = fork.branches.each_ref().map(|branch| branch.entry.as_ref()) else {
        return 0;
    };
    first.0.iter().zip(&second.0).take_while(|(a, b)| a == b).count().saturating_sub(EXCERPT_SIZE / 2)
}

/// Moves `at` back to the start of a UTF-8 character, past up to three continuation bytes (`0b10xx_xxxx`).
fn character_start(bytes: &[u8], at: usize) -> usize {
    let at = at.min(bytes.len());
    (at.saturating_sub(3)..=at)
        .rfind(|&at| bytes.get(at).is_none_or(|byte| byte & 0xc0 != 0x80))
        .unwrap_or(at)
}

/// The picture's line that says that this node is on `branch`, or else where the proof came from.
fn whereabouts(fork: &ForkReport, branch: &BranchReport) -> String {
    if branch.held {
        return format!("this node is on this branch, at length {}", fork.length);
    }
    let source = fork.source.map_or_else(|| "a file".into(), |peer| peer.to_string());
    format!("came from {source} at {}", humantime::format_rfc3339_seconds(fork.found_at))
}

/// The list under "What to do". Its first step depends on whether the feed is ours, and on its part in an identity.
fn advice(fork: &ForkReport) -> String {
    let membership = fork.part_of.iter().find(|part| part.role == PartRole::Member);
    let is_roster = fork.part_of.iter().any(|part| part.role == PartRole::Roster);
    let feed = fork.feed;
    let question =
        "  - Was the key used on two devices, or after restoring a backup? If not, it has been stolen.\n";
    // By the identity that the feed is a member of, the length at which that has pinned it, and whether it is our own.
    let next_step = match (membership.map(|part| (part.identity, part.pinned)), fork.own) {
        _ if is_roster => {
            "  - This is a roster. Its owner settles this with `tine identity recover`, or `tine group recover`.\n".into()
        }
        (Some((identity, Some(length))), _) => format!(
            "  - Identity {identity:.12} has pinned one branch, at {}. `tine read {identity:.12}` gives that, and what follows it.\n",
            entries(length)
        ),
        (Some((group, None)), true) if membership.is_some_and(|part| part.group) => format!(
            "{question}  - Ask the group's manager to remove this feed and to invite you again. The manager itself runs:\n    tine identity continue {group:.12} {feed:.12} --name LABEL\n"
        ),
        (Some((identity, None)), true) => format!(
            "{question}  - Go on from the manager of your identity:\n    tine identity continue {identity:.12} {feed:.12} --name NEW\n"
        ),
        (Some((identity, None)), false) => format!(
            "  - Do not rely on the disputed entries until identity {identity:.12} has pinned a branch. Its manager runs:\n    tine identity continue {identity:.12} {feed:.12} --name NEW\n    or in a group: tine group remove {identity:.12} {feed:.12}\n"
        ),
        (None, true) => format!(
            "{question}  - Go on under an identity, and give your followers its link:\n    tine identity create me; tine identity continue me {feed:.12} --name NEW\n"
        ),
        (None, false) => "  - Do not rely on the disputed entries. Ask the author for a new link.\n".into(),
    };
    let how_to_locate = if fork.located {
        ""
    } else {
        "  - To find the exact entry, a node that holds all of one branch must connect to a peer on the other.\n"
    };
    format!(
        "{next_step}{how_to_locate}  - Anyone can check the proof: tine forks export {:.12} > fork.json; tine verify fork.json",
        fork.feed
    )
}
