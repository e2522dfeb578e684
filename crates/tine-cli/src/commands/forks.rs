//! `forks`: the list, the picture, and the proof.

use std::ops::Range;

use anyhow::Result;
use tine::{Advice, BranchReport, BranchStanding, FeedState, FeedStatus, ForkReport, PinReport};

use super::{Cli, client::route, pick::title};
use crate::{
    args::Forks,
    output::{Escaped, age, describe_file, entries, feed_argument, note, table},
};

/// How much of a differing entry the picture shows at each place in which the two differ. `--json` has all of it.
const EXCERPT_SIZE: usize = 60;
const MOST_EXCERPTS: usize = 4;
/// How many peers are named under a branch.
const MOST_PEERS: usize = 3;

impl Cli {
    pub async fn forks(mut self, command: Option<Forks>) -> Result<()> {
        match command {
            None => {
                self.output.show(&self.client.get::<Vec<ForkReport>>("/v1/forks").await?, |forks| list(forks))
            }
            Some(Forks::Show { feed }) => {
                let route = self.route_of_fork(&feed).await?;
                self.output.show(&self.client.get(&route).await?, picture)
            }
            Some(Forks::Export { feed }) => {
                let route = self.route_of_fork(&feed).await?;
                let proof = self.client.open(&(route + "/proof")).await?.bytes().await?;
                self.output.write(&proof)
            }
        }
    }

    /// For an identity or a group whose root has not forked, this is a fork of one of its parts, an unsettled one first.
    async fn route_of_fork(&mut self, feed: &str) -> Result<String> {
        let status: FeedStatus = self.client.get(&route("feeds", feed)).await?;
        let mut id = status.id;
        if status.identity.is_some() && status.state != FeedState::Forked {
            let forks: Vec<ForkReport> = self.client.get("/v1/forks").await?;
            let of_parts = forks.iter().filter(|fork| fork.part_of.iter().any(|part| part.identity == id));
            id = of_parts.min_by_key(|fork| fork.settled).map_or(id, |fork| fork.feed);
        }
        Ok(route("forks", &id.to_string()))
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
        let name = Some(fork.title.trim_start_matches("feed ")).filter(|title| !title.is_empty());
        let name = fork.name.as_deref().or(name).unwrap_or("-");
        let state = if fork.settled { "settled" } else { "open" };
        [name.into(), entry, age(fork.found_at), state.into(), format!("{:.12}", fork.feed)]
    });
    table([["NAME", "FIRST DIFFERS AT", "FOUND", "STATE", "ID"].map(String::from)].into_iter().chain(rows))
}

/// The text of `forks show`: a drawing of the shared entries and the two branches, and what to do about them.
pub fn picture(fork: &ForkReport) -> String {
    let trunk = match (fork.agreed_length, fork.located) {
        (0, true) => "no shared entries".into(),
        (0, false) => "no entries are proven to be shared".into(),
        (length, located) => {
            let at_least = if located { "" } else { "at least " };
            format!("shared trunk: {at_least}{}, digest {:.16}", entries(length), fork.agreed_digest)
        }
    };
    let mut text = format!("{}\nid {}\n\n  ● {trunk}\n", headline(fork), fork.feed);
    for (branch, (letter, joint, margin)) in fork.branches.iter().zip([('A', "├─", "│ "), ('B', "└─", "  ")])
    {
        let standing = match branch.standing {
            BranchStanding::Pinned => ", PINNED",
            BranchStanding::Disowned => ", DISOWNED",
            _ => "",
        };
        text += &format!(
            "  │\n  {joint}● branch {letter}: length {}, digest {:.16}{standing}\n",
            branch.length, branch.digest
        );
        let lines = first_entry(fork, branch).into_iter().chain(holders(fork, branch));
        text.extend(lines.map(|line| format!("  {margin}  {line}\n")));
    }
    let facts = [fork.holding.clone(), origin(fork), dispute(fork)]
        .into_iter()
        .chain(fork.pins.iter().map(describe_pin));
    text += "\n";
    text.extend(facts.chain(how_to_see_all(fork)).filter(|line| !line.is_empty()).map(|line| line + "\n"));
    text += "\nWhat to do:\n";
    if fork.advice.is_empty() {
        text += "  - The running daemon is of an older release, and gives no advice; restart it.\n";
    }
    for Advice { text: step, commands, .. } in &fork.advice {
        text += &format!("  - {}\n", Escaped(step));
        text.extend(commands.iter().map(|command| format!("      {}\n", Escaped(command))));
    }
    text.trim_end().into()
}

fn headline(fork: &ForkReport) -> String {
    // A daemon of an older release gives no title.
    let name = if fork.title.is_empty() {
        format!("feed {}", title(fork.feed, &fork.name))
    } else {
        Escaped(&fork.title).to_string()
    };
    let settled = if fork.settled { " This is settled." } else { "" };
    if fork.own {
        format!(
            "YOUR OWN {} has forked: your key signed two different histories.{settled}",
            name.trim_start_matches("the ")
        )
    } else {
        let (initial, rest) = name.split_at(name.ceil_char_boundary(1));
        format!(
            "{}{rest} has forked: its author signed two different histories.{settled}",
            initial.to_uppercase()
        )
    }
}

fn origin(fork: &ForkReport) -> String {
    let time = humantime::format_rfc3339_seconds(fork.found_at);
    match fork.source {
        Some(peer) => format!(
            "This node learned of the fork at {time} through peer\n{peer}, which may only have passed the proof on."
        ),
        None => format!("This node found the fork at {time}, in a bundle or in heads that it had kept."),
    }
}

fn dispute(fork: &ForkReport) -> String {
    let disputed = match (fork.located, fork.agreed_length) {
        (false, 0) => "The fork is not located yet, so all entries count as disputed.".into(),
        (_, index) => format!("Entries from {index} on are disputed."),
    };
    disputed + " They stay readable; the feed grows no more."
}

fn describe_pin(pin: &PinReport) -> String {
    let next = match (pin.next, pin.next_label.as_deref()) {
        (None, _) => String::new(),
        (Some(next), label) => {
            format!(" It goes on in \"{}\" ({next:.12}).", Escaped(label.unwrap_or_default()))
        }
    };
    format!("Pinned by {}. {}{next}", title(pin.identity, &pin.name), pin.keeps)
}

fn how_to_see_all(fork: &ForkReport) -> Option<String> {
    let is_cut = |branch: &BranchReport| {
        !branch.encrypted && branch.entry.as_ref().is_some_and(|entry| entry.0.len() > EXCERPT_SIZE)
    };
    let feed = feed_argument(fork.feed, fork.name.as_deref());
    fork.branches
        .iter()
        .any(is_cut)
        .then(|| format!("`tine forks show {feed} --json` gives both entries whole."))
}

/// The picture's lines on the entry at which `branch` first differs, or on where that may be if the fork is not
/// located.
fn first_entry(fork: &ForkReport, branch: &BranchReport) -> Vec<String> {
    let index = fork.agreed_length;
    let mut lines = match &branch.entry {
        _ if !fork.located && index == 0 => {
            return vec![format!("differs somewhere before entry {}", fork.differ_length)];
        }
        _ if !fork.located => {
            return vec![format!("first differs at an entry from {index} to {}", fork.differ_length - 1)];
        }
        None => vec!["not held here".into()],
        Some(_) if branch.grant => vec!["no message, but a new key for the next ones".into()],
        Some(_) if branch.encrypted => vec!["encrypted".into()],
        Some(entry) if let Some(file) = &branch.file => {
            let hash = format!("BLAKE3 {}", blake3::Hash::from_bytes(file.blake3));
            let text = if entry.0.is_empty() { Vec::new() } else { excerpts(&entry.0, &branch.differences) };
            [describe_file(file), hash].into_iter().chain(text).collect()
        }
        Some(entry) => excerpts(&entry.0, &branch.differences),
    };
    let label = format!("entry {index}: ");
    for (number, line) in lines.iter_mut().enumerate() {
        line.insert_str(0, &if number == 0 { label.clone() } else { " ".repeat(label.len()) });
    }
    lines
}

/// A short entry in quotes. A long one gets a line for each place in which it differs, with `…` at each end that was cut.
fn excerpts(entry: &[u8], differences: &[Range<usize>]) -> Vec<String> {
    if entry.len() <= EXCERPT_SIZE {
        return vec![format!("\"{}\"", Escaped(entry))];
    }
    let excerpt = |place: usize| {
        let start = place.saturating_sub(EXCERPT_SIZE / 3);
        let [from, to] = [start, start + EXCERPT_SIZE].map(|at| character_start(entry, at));
        let [before, after] = [from > 0, to < entry.len()].map(|is_cut| if is_cut { "…" } else { "" });
        format!("{before}\"{}\"{after}", Escaped(&entry[from..to]))
    };
    let mut lines: Vec<String> =
        differences.iter().take(MOST_EXCERPTS).map(|place| excerpt(place.start)).collect();
    if lines.is_empty() {
        lines.push(excerpt(0));
    }
    let unshown = differences.len().saturating_sub(MOST_EXCERPTS);
    let more = if unshown > 0 { format!("; it differs in {unshown} more places") } else { String::new() };
    lines.push(format!("({} bytes{more})", entry.len()));
    lines
}

/// Moves `at` back to the start of a UTF-8 character, past up to three continuation bytes (`0b10xx_xxxx`).
fn character_start(bytes: &[u8], at: usize) -> usize {
    let at = at.min(bytes.len());
    (at.saturating_sub(3)..=at)
        .rfind(|&at| bytes.get(at).is_none_or(|byte| byte & 0xc0 != 0x80))
        .unwrap_or(at)
}

/// The picture's lines on who has `branch`: this node, and connected peers.
fn holders(fork: &ForkReport, branch: &BranchReport) -> Vec<String> {
    let mut lines = Vec::new();
    if branch.held && branch.shared_length >= fork.length.min(branch.length) {
        lines.push(format!("this node is on this branch, at length {}", fork.length));
    }
    lines.extend(branch.peers.iter().take(MOST_PEERS).map(|peer| format!("peer {peer} has this head")));
    if branch.peers.len() > MOST_PEERS {
        lines.push(format!("and {} more", branch.peers.len() - MOST_PEERS));
    }
    lines
}
