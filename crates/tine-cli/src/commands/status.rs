//! `status`: the node, its peers, and who has each feed.

use anyhow::Result;
use tine::{Cosigned, FeedPeer, FeedState, FeedStatus, Standing, Status};

use super::{
    Session,
    feeds::{role, title},
};
use crate::output::{Escaped, age, entries, table};

impl Session {
    pub async fn status(mut self) -> Result<()> {
        self.output.show(&self.client.get::<Status>("/v1/status").await?, describe)
    }
}

fn describe(status: &Status) -> String {
    let mut text = format!("node {}\n  reachability: {}\n", status.peer_id, status.reachability);
    text += &table("  ", status.addresses.iter().map(|address| [address.to_string()]));
    if let Some(error) = &status.storage_error {
        text += &format!("\nFETCHING IS PAUSED: {}\n", Escaped(error));
    }

    text += &format!("\npeers: {}\n", status.peers.len());
    text += &table(
        "  ",
        status
            .peers
            .iter()
            .map(|peer| {
                let direction = if peer.inbound { "dialled us" } else { "dialled" };
                [peer.address.to_string(), format!("{direction} {}, by {}", age(peer.since), peer.transport)]
            })
            .chain(
                status
                    .redialling
                    .iter()
                    .map(|address| [address.to_string(), "not connected; redialling".into()]),
            ),
    );

    text += &table("  ", status.blocked.iter().map(|peer| [peer.to_string(), "blocked".into()]));

    text += &format!("\nfeeds: {}\n", status.feeds.len());
    status.feeds.iter().fold(text, |text, feed| text + &describe_feed(feed))
}

fn describe_feed(feed: &FeedStatus) -> String {
    let held = if feed.held == feed.length { String::new() } else { format!(", {} held", feed.held) };
    let mut text =
        format!("  {} ({}): {}{held}\n", title(feed.id, &feed.name), role(feed), entries(feed.length));
    if feed.state == FeedState::Forked {
        text += &format!("    FORKED; see `tine forks show {:.12}`\n", feed.id);
    }
    if let Some(recovery) = &feed.recovery {
        text +=
            &format!("    RECOVERING, because {}; waiting for {}\n", recovery.cause, recovery.waiting_for);
    }
    text.extend(feed.paused.iter().map(|why| format!("    PAUSED: {why}\n")));
    if let Some(quorum) = &feed.quorum {
        let caveat = if quorum.majority { "" } else { ", which is NOT A MAJORITY" };
        text += &format!("    needs {} of {} witnesses{caveat}\n", quorum.required, quorum.witnesses.len());
        text.extend(quorum.waiting_for.iter().map(|what| format!("    waiting for {what}\n")));
    }
    let counts =
        |it: &&Cosigned| feed.quorum.as_ref().is_none_or(|quorum| quorum.witnesses.contains(&it.witness));
    if let Some(Cosigned { witness, length, signed_at, .. }) = feed.cosignatures.iter().find(counts) {
        text += &format!("    newest cosignature: {}, of length {length}, by {witness}\n", age(*signed_at));
    }
    text + &table("    ", feed.peers.iter().map(|peer| describe_peer(feed, peer)))
}

fn describe_peer(feed: &FeedStatus, peer: &FeedPeer) -> [String; 3] {
    let (length, confirmed) = (peer.length, peer.confirmed_length);
    let has = match peer.standing {
        Standing::Confirmed if confirmed == feed.length => format!("has all {confirmed}"),
        Standing::Confirmed if confirmed > feed.length => format!("has {confirmed}, more than we have"),
        Standing::Confirmed if confirmed == length => format!("has {confirmed} of {}", feed.length),
        Standing::Confirmed => format!("knows length {length}, has the first {confirmed}"),
        Standing::OtherBranch => format!("is on another branch, at length {length}"),
        standing => format!("announces length {length}: {standing}"),
    };
    let presence = if peer.connected { "" } else { ", gone" };
    [peer.peer_id.to_string(), has, format!("heard {}{presence}", age(peer.last_heard))]
}
