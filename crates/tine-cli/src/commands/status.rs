//! `status`: the node, its peers, and who has each feed.

use anyhow::Result;
use indicatif::HumanBytes;
use tine::{
    Address, Cosigned, FeedPeer, FeedState, FeedStatus, LightStatus, Part, PartRole, Standing, Status,
};

use super::{
    Cli,
    feeds::{role, with_files},
    host::describe_host,
    pick::title,
};
use crate::output::{Escaped, age, and_files, count, entries, feed_argument, name_as_member};

impl Cli {
    pub async fn status(mut self, feed: Option<String>) -> Result<()> {
        match feed {
            None => self.output.show(&self.client.get::<Status>("/v1/status").await?, describe),
            Some(text) => {
                let feed = self.find(&text).await?;
                self.output.show(&feed, |feed| format!("feed {}\n{}", feed.id, describe_feed(feed)))
            }
        }
    }
}

fn describe(status: &Status) -> String {
    let mut text = format!("node {}\n  reachability: {}\n", status.peer_id, status.reachability);
    for address in &status.addresses {
        text += &format!("  {}\n", Escaped(address.to_string()));
    }
    if let Some(error) = &status.storage_error {
        text += &format!("\nFETCHING IS PAUSED: {}\n", Escaped(error));
    }

    if let Some(error) = &status.cosign_error {
        text += &format!("\nNOT COSIGNING: {}\n", Escaped(error));
    }

    text.extend(status.clock_warning.iter().map(|warning| format!("\nWARNING: {}\n", Escaped(warning))));

    for peer in &status.cloned_peers {
        text += &format!(
            "\nWARNING: two nodes have the same node key, {peer}, and keep replacing each other; remove node.key \
             from the home of one\n"
        );
    }

    if !status.hosts.is_empty() {
        text += &format!("\nhosts: {}\n", status.hosts.len());
        text.extend(status.hosts.iter().map(describe_host));
    }
    if let Some(light) = &status.light {
        text += &describe_light(light);
    }
    if !status.watches_for.is_empty() {
        text += &format!(
            "\nwatching for {}\n",
            count(status.watches_for.len() as u64, "light node", "light nodes")
        );
    }

    text += &format!("\npeers: {}\n", status.peers.len());
    for peer in &status.peers {
        let direction = if peer.inbound { "dialled us" } else { "dialled" };
        let (place, since) = (without_id(&peer.address), age(peer.since));
        text += &format!("  {}\n    {direction} {since}, by {}, at {place}\n", peer.peer_id, peer.transport);
    }
    for address in &status.redialling {
        if let Some(peer) = address.peer() {
            text += &format!("  {peer}\n");
        }
        text += &format!("    not connected; redialling {}\n", without_id(address));
        if let Some(failure) = status.dial_failures.iter().find(|failure| failure.address == *address) {
            text += &format!("    failed {}: {}\n", age(failure.at), Escaped(&failure.cause));
        }
    }
    text.extend(status.blocked.iter().map(|peer| format!("  {peer}  blocked\n")));

    let stored = if status.stored_bytes > 0 {
        format!(", with {} stored", HumanBytes(status.stored_bytes))
    } else {
        String::new()
    };
    text += &format!("\nfeeds: {}{stored}\n", status.feeds.len());
    text.extend(status.feeds.iter().map(describe_feed));
    text
}

/// Lists a light node's watchers. A watcher is *independent* if the author of a followed feed cannot have steered this
/// node to it. Warns if the node has had to join the gossip shards for want of such a watcher, or may miss a fork.
fn describe_light(light: &LightStatus) -> String {
    // A host watches beside the usual three.
    let (found, wanted) = (light.watchers.len(), light.watchers.len().max(3));
    let mut text = format!("\nlight node, with {found} of {wanted} watchers\n");
    for watcher in &light.watchers {
        let doubt = match (watcher.independent, watcher.well_connected) {
            (false, _) => "  (an author may have chosen it)",
            (true, false) => "  (it has few peers)",
            (true, true) => "",
        };
        text += &format!("  {}{doubt}\n", watcher.peer_id);
    }
    let warning = if light.uses_shards {
        "FALLING BACK TO SHARDS, which takes more data: no independent peer watches, and those of the first release cannot"
    } else if light.watchers.iter().all(|watcher| !watcher.independent || !watcher.well_connected) {
        "no watcher is both independent and well connected, so a fork may go unseen"
    } else {
        return text;
    };
    let advice = "connect to a daemon that is not at its max-peers, or join a network with --bootstrap";
    text + &format!("  {warning}; {advice}\n")
}

fn without_id(address: &Address) -> String {
    let text = address.to_string();
    let ending = address.peer().map(|peer| format!("/p2p/{peer}")).unwrap_or_default();
    Escaped(text.strip_suffix(&ending).unwrap_or(&text)).to_string()
}

/// A feed's part of `status`: one line of totals, a line for each condition that applies, and then its peers.
fn describe_feed(feed: &FeedStatus) -> String {
    let held = if feed.held == feed.length { String::new() } else { format!(", {} held", feed.held) };
    let mut text = format!(
        "  {} ({}{}): {}{held}{}\n",
        title(feed.id, &feed.name.clone().or_else(|| name_as_member(feed))),
        role(feed),
        with_files(feed),
        entries(feed.length),
        and_files(feed.file_bytes)
    );
    if feed.state == FeedState::Forked {
        let state = if feed.fork_settled { "forked, and settled" } else { "FORKED" };
        text +=
            &format!("    {state}; see `tine forks show {}`\n", feed_argument(feed.id, feed.name.as_deref()));
    }
    if let Some(identity) = feed.identity {
        let feeds = count(identity.feeds as u64, "feed", "feeds");
        let name = feed_argument(feed.id, feed.name.as_deref());
        let article = if identity.group { "a" } else { "an" };
        let kind = super::feeds::kind(identity);
        text +=
            &format!("    {article} {kind} of {feeds}, {}; see `tine {kind} show {name}`\n", identity.state);
    }
    text.extend(feed.part_of.iter().map(|part| format!("    {}\n", describe_part(part))));
    if let Some(recovery) = &feed.recovery {
        text +=
            &format!("    RECOVERING, because {}; waiting for {}\n", recovery.cause, recovery.waiting_for);
    }
    text.extend(
        feed.keep.map(|time| format!("    keeps entries for {}\n", humantime::format_duration(time))),
    );
    text.extend(feed.paused.iter().map(|why| format!("    PAUSED: {why}\n")));
    if let Some(quorum) = &feed.quorum {
        let caveat = if quorum.majority { "" } else { ", which is NOT A MAJORITY" };
        text += &format!("    needs {} of {} witnesses{caveat}\n", quorum.required, quorum.witnesses.len());
        if quorum.not_cosigned {
            text += "    its present head is NOT cosigned by them\n";
        }
        text.extend(quorum.waiting_for.iter().map(|what| format!("    waiting for {what}\n")));
    }
    // With a quorum, only the cosignatures of its witnesses are of interest.
    let is_relevant = |cosigned: &&Cosigned| {
        feed.quorum.as_ref().is_none_or(|quorum| quorum.witnesses.contains(&cosigned.witness))
    };
    if let Some(Cosigned { witness, length, signed_at, .. }) = feed.cosignatures.iter().find(is_relevant) {
        text += &format!(
            "    newest cosignature: {}, of length {length},\n      by {witness}\n",
            age(*signed_at)
        );
    }
    text.extend(feed.peers.iter().map(|peer| describe_peer(feed, peer)));
    text
}

/// One line on the role that a feed has in an identity or a group.
fn describe_part(Part { identity, identity_name, role, label, pinned, .. }: &Part) -> String {
    let identity = title(*identity, identity_name);
    let label = Escaped(label.as_deref().unwrap_or_default());
    match (role, pinned) {
        (PartRole::Roster, _) => format!("the roster of identity {identity}"),
        (PartRole::Owner, _) => format!("says which devices of a member group {identity} leaves out"),
        (PartRole::Member, None) => format!("\"{label}\" of identity {identity}"),
        (PartRole::Member, Some(length)) => {
            format!("\"{label}\" of identity {identity}, pinned at {}", entries(*length))
        }
        _ => format!("no longer a part of identity {identity}"),
    }
}

/// How much of `feed` a peer has confirmed, and when it was last heard. `Standing::Confirmed` says only that its head
/// fits ours; `confirmed_length` says how many entries it has stored.
fn describe_peer(feed: &FeedStatus, peer: &FeedPeer) -> String {
    let (length, confirmed) = (peer.length, peer.confirmed_length);
    let has = match peer.standing {
        Standing::Confirmed if confirmed >= feed.length && peer.lacks_files => {
            format!("has {}, but has not confirmed all of their files", entries(confirmed))
        }
        Standing::Confirmed if confirmed == feed.length && feed.identity.is_some() && !peer.has_all => {
            format!("has {}, but not the newest roster", entries(confirmed))
        }
        Standing::Confirmed if confirmed == feed.length => format!("has all {confirmed}"),
        Standing::Confirmed if confirmed > feed.length => format!("has {confirmed}, more than we have"),
        Standing::Confirmed if confirmed == length => format!("has {confirmed} of {}", feed.length),
        Standing::Confirmed => format!("knows length {length}, has the first {confirmed}"),
        Standing::OtherBranch => format!("is on another branch, at length {length}"),
        standing => format!("announces length {length}: {standing}"),
    };
    let presence = match (peer.connected, peer.late) {
        (false, _) => ", gone",
        (true, true) => ", NOT ANSWERING",
        (true, false) if peer.may_hold_more => ", and may have more by now",
        (true, false) => "",
    };
    format!("    {}\n      {has}; heard {}{presence}\n", peer.peer_id, age(peer.last_heard))
}
