//! `feeds`, `create`, `link`, `follow`, `unfollow`, `rename` and `delete`.

use anyhow::{Result, anyhow, bail, ensure};
use tine::{FeedState, FeedStatus, Files, IdentitySummary, Link, Mode, PartRole};

use super::{
    Cli,
    client::{has_code, route_of, with_query},
    pick::{ask, possible_typo, title, warn_of_typo},
};
use crate::{
    api::{
        ApiError,
        types::{self, Create, Deleted, Force, LinkOptions, Linked, ListFeeds, Rename, Unfollow, Unfollowed},
    },
    args,
    input::{self, Source},
    output::{and_files, count, entries, feed_argument, name_as_member, note, table},
};

/// What this node is to `feed`, for the MODE column: its manager or author, or else how it follows it.
pub fn role(feed: &FeedStatus) -> String {
    if feed.identity.is_some_and(|identity| identity.manager) {
        "manager".into()
    } else if feed.part_of.iter().any(|part| part.role == PartRole::Roster) {
        "roster".into()
    } else if feed.writable {
        if feed.has_read_key { "author, private".into() } else { "author".into() }
    } else if !feed.followed {
        "unfollowed".into()
    } else if feed.tail > 0 {
        format!("tail {}", feed.tail)
    } else {
        feed.mode.to_string()
    }
}

pub fn with_files(feed: &FeedStatus) -> &'static str {
    if feed.files == Files::All && feed.mode != Mode::Witness { ", with all files" } else { "" }
}

pub fn kind(identity: IdentitySummary) -> &'static str {
    if identity.group { "group" } else { "identity" }
}

/// The STATE column: the feed's or identity's state, and at most one remark, such as that it is paused.
fn state(feed: &FeedStatus) -> String {
    let state = match feed.identity {
        Some(identity) if feed.state == FeedState::Recovering => format!("{}, recovering", kind(identity)),
        Some(identity) => format!("{}, {}", kind(identity), identity.state),
        None => feed.state.to_string(),
    };
    if feed.paused.is_some() {
        format!("{state}, paused")
    } else if feed.quorum.as_ref().is_some_and(|quorum| quorum.not_cosigned) {
        format!("{state}, not cosigned")
    } else if feed.quorum.as_ref().is_some_and(|quorum| quorum.waiting_for.is_some()) {
        format!("{state}, waiting")
    } else if feed.part_of.iter().any(|part| part.pinned.is_some()) {
        format!("{state}, pinned")
    } else {
        state
    }
}

/// Warns if the feed has a quorum, and a head that the quorum has not cosigned.
pub fn warn_if_not_cosigned(feed: &FeedStatus) {
    if feed.quorum.as_ref().is_some_and(|quorum| quorum.not_cosigned) {
        note(format_args!(
            "warning: the present head of {} is NOT cosigned by its quorum, which applies only to the heads that come after it was set",
            title(feed.id, &feed.name)
        ));
    }
}

impl Cli {
    pub async fn feeds(mut self, all: bool) -> Result<()> {
        let feeds: Vec<FeedStatus> =
            self.client.get(&with_query("/v1/feeds".into(), &ListFeeds { all })?).await?;
        self.output.show(&feeds, |feeds| {
            if feeds.is_empty() {
                note("no feeds yet; make one with `tine create NAME`, or follow one with `tine follow LINK`");
                return String::new();
            }
            let rows = feeds.iter().map(|feed| {
                [
                    feed.name.clone().or_else(|| name_as_member(feed)).unwrap_or("-".into()),
                    feed.length.to_string(),
                    feed.held.to_string(),
                    role(feed),
                    state(feed),
                    format!("{:.12}", feed.id),
                ]
            });
            table(
                [["NAME", "LENGTH", "HELD", "MODE", "STATE", "ID"].map(String::from)].into_iter().chain(rows),
            )
        })
    }

    pub async fn create(mut self, name: String, private: bool, identity: Option<String>) -> Result<()> {
        let identity = match identity {
            Some(text) => Some(self.find_or_confirm(&text).await?.id.to_string()),
            None => None,
        };
        let created: Linked = self.client.post("/v1/feeds", &Create { name, private, identity }).await?;
        warn_of_read_key(&created.link, &format!("{:.12}", created.id));
        self.output.show(&created, |Linked { id, link }| format!("id    {id}\nlink  {link}"))
    }

    pub async fn link(mut self, feed: &str, blind: bool) -> Result<()> {
        let FeedStatus { id, name, .. } = self.find_or_warn(feed).await?;
        let linked: Linked =
            self.client.get(&with_query(route_of(id) + "/link", &LinkOptions { blind })?).await?;
        warn_of_read_key(&linked.link, &feed_argument(id, name.as_deref()));
        self.output.show(&linked, |linked| linked.link.to_string())
    }

    /// Follows a feed, or changes how it is followed. Warns of a possible typo, and of a quorum that is no majority.
    pub async fn follow(
        mut self,
        args::Follow { feed, name, mode, tail, witness: witnesses, quorum, files, quota, keep }: args::Follow,
    ) -> Result<()> {
        let text = argument_or_stdin(feed)?;
        ensure!(!text.trim().is_empty(), "no link or id was given");
        // A text of under 8 characters may be a mistyped name that happens to start an id. Check that before following:
        // `--name` may give the feed the very name that was typed, which would hide the typo.
        if text.len() < 8
            && let Ok(known) = self.find(&text).await
        {
            warn_of_typo(&text, &known);
        }
        if keep.is_some() {
            self.client.require_revision(3, "--keep").await?;
        }
        let keep = keep.map(|time| time.map(types::Seconds));
        let request = types::Follow { feed: text, name, mode, tail, witnesses, quorum, quota, keep, files };
        let feed: FeedStatus = self.client.post("/v1/follow", &request).await?;
        if let Some(quorum) = feed.quorum.as_ref().filter(|quorum| !quorum.majority) {
            note(format_args!(
                "warning: {} of {} is not a majority, so honest witnesses can endorse two different branches",
                quorum.required,
                quorum.witnesses.len()
            ));
        }
        warn_if_not_cosigned(&feed);
        self.output.show(&feed, |feed| {
            format!("following {} ({}{})", title(feed.id, &feed.name), role(feed), with_files(feed))
        })
    }

    pub async fn unfollow(mut self, feed: &str, purge: bool) -> Result<()> {
        let feed = if purge { self.find_or_confirm(feed).await? } else { self.find_or_warn(feed).await? };
        let answer = self.client.delete(&with_query(route_of(feed.id), &Unfollow { purge })?).await;
        if let Some(ApiError { code, about, .. }) =
            answer.as_ref().err().and_then(|error| error.downcast_ref())
            && code == "part_of_identity"
            && !about.manager
            && let Some(identity) = about.identity
        {
            note(format_args!(
                "`tine unfollow {identity:.12}` ends following all feeds that this one comes with"
            ));
        }
        let answer: Unfollowed = answer?;
        let name = title(feed.id, &feed.name);
        self.output.show(&answer, |answer| {
            if answer.purged {
                format!("dropped {name}")
            } else {
                format!("no longer following {name}; its entries are kept, unless you add --purge")
            }
        })
    }

    pub async fn rename(mut self, feed: &str, name: String) -> Result<()> {
        let old = self.find_or_warn(feed).await?;
        let new: FeedStatus = self.client.post(&(route_of(old.id) + "/rename"), &Rename { name }).await?;
        self.output
            .show(&new, |new| format!("renamed {} to {}", title(old.id, &old.name), title(new.id, &new.name)))
    }

    /// Destroys the keys of an own feed, or of an identity that this node manages or has managed. Since that cannot
    /// be undone, a possible typo is refused, and without `force` the user must confirm.
    pub async fn delete(mut self, text: &str, force: bool) -> Result<()> {
        let feed = match self.find(text).await {
            // A store that was lost has no record of a group, whose secret is still among the keys.
            Err(error) if force && has_code(&error, &["unknown_feed"]) => {
                let id = text.trim().parse().map_err(|_| error)?;
                let deleted: Deleted =
                    self.client.post(&(route_of(id) + "/delete"), &Force { force }).await?;
                return self.output.show(&deleted, |_| format!("deleted the secret of group {id:.12}"));
            }
            found => found?,
        };
        if let Some(doubt) = possible_typo(text, &feed) {
            bail!("{doubt}; to delete that feed, give its name or at least 8 digits of its id");
        }
        let name = title(feed.id, &feed.name);
        let is_manager = feed.identity.is_some_and(|identity| identity.manager);
        let not_ours = || {
            let argument = feed_argument(feed.id, feed.name.as_deref());
            anyhow!("feed {name} is somebody else's; drop it with `tine unfollow {argument} --purge`")
        };
        // Any identity passes this check, since only the daemon can tell whether this node has once managed it, and so
        // still has keys of it.
        ensure!(feed.writable || feed.identity.is_some(), not_ours());
        if !force {
            confirm_deletion(&feed, &name)?;
        }
        // The user has confirmed by now, and the route always needs `force`.
        let deletion = self.client.post(&(route_of(feed.id) + "/delete"), &Force { force: true }).await;
        let deleted: Deleted =
            deletion.map_err(|error| if has_code(&error, &["not_writable"]) { not_ours() } else { error })?;
        self.output.show(&deleted, |_| match feed.part_of.first() {
            _ if is_manager => format!("this node no longer manages {name}, and still follows it"),
            _ if feed.identity.is_some() => {
                format!("deleted the keys with which this node once managed {name}")
            }
            Some(part) if part.role != PartRole::Former => {
                format!(
                    "deleted the key of {name}; its entries stay, as a part of identity {:.12}",
                    part.identity
                )
            }
            _ => format!("deleted {name}; `tine compact` removes its entries from the file"),
        })
    }
}

/// A link or an invite. `-` stands for stdin, which other users cannot see.
pub fn argument_or_stdin(text: String) -> Result<String> {
    if text != "-" {
        return Ok(text);
    }
    let bytes = Source::open("-".as_ref())?.read_text(1 << 20, "it is not a link or an invite")?;
    Ok(input::decode_loosely(&bytes).into_owned())
}

fn warn_of_read_key(link: &Link, feed: &str) {
    if link.has_read_key() {
        note(format_args!(
            "warning: this link carries the read key, so whoever has it can read the feed; `tine link {feed} --blind` leaves it out"
        ));
    }
}

/// Says what would be lost, and has the user type `name`. Without a terminal, it fails and asks for `--force`.
fn confirm_deletion(feed: &FeedStatus, name: &str) -> Result<()> {
    let copies =
        feed.peers.iter().filter(|peer| peer.confirmed_length >= feed.length && !peer.lacks_files).count()
            as u64;
    let loss = if feed.identity.is_some_and(|identity| identity.group) {
        format!(
            "deleting {name} destroys its secret, so without a backup nobody can ever invite or remove again"
        )
    } else if feed.identity.is_some() {
        format!(
            "deleting {name} destroys the key of its roster, so only its recovery words can change it again"
        )
    } else {
        format!(
            "deleting {name} destroys its key and its {}{} here, so nobody can append to it again. {} known to have a full copy",
            entries(feed.held),
            and_files(feed.file_bytes),
            count(copies, "peer is", "peers are"),
        )
    };
    match ask(&format!("{loss}.\nTo delete it, type {name}:"))? {
        Some(answer) if answer == name => Ok(()),
        Some(_) => bail!("nothing was deleted"),
        None => bail!("{loss}; add --force to go ahead"),
    }
}
