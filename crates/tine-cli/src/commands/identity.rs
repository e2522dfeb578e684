//! `identity` and `join`.

use std::{collections::BTreeSet, path::Path, time::Duration};

use anyhow::{Result, ensure};
use tine::{
    FeedId, FeedStatus, IdentityState, IdentityStatus, Member, NewIdentity, Part, PartRole, Recovered,
    RecoveryWords,
};
use zeroize::Zeroizing;

use super::{
    Cli,
    client::with_query,
    feeds::argument_or_stdin,
    pick::title,
    sync::{explain_after_a_while, in_background},
    watchdog::Limit,
};
use crate::{
    api::{
        identity::{
            Add, Continue, CreateIdentity, DEFAULT_INVITE_LIFETIME, Invited, Join, Joined, MakeInvite,
            Recover, Revoke, Withdraw, Withdrawn,
        },
        types::{ListFeeds, Seconds},
    },
    args::{self, Identity, Introduction},
    input::{self, Source},
    output::{Escaped, count, entries, feed_argument, note, table},
};

const MAX_WORDS_FILE: usize = 1 << 20;
const WORDS_IN_A_ROW: usize = 6;

/// Which of the two families of commands and routes is used.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Identity,
    Group,
}

impl Kind {
    pub(super) fn route(self, id: FeedId, action: &str) -> String {
        format!("/v1/{}/{id}{action}", if self == Self::Group { "groups" } else { "identities" })
    }
}

fn route(identity: FeedId, action: &str) -> String {
    Kind::Identity.route(identity, action)
}

impl Cli {
    pub async fn identity(mut self, command: Identity) -> Result<()> {
        match command {
            Identity::Create { name } => self.create_identity(name).await,
            Identity::Show { identity } => self.show_members(Kind::Identity, &identity).await,
            Identity::Add { identity, feed } => {
                let route = route(self.find_or_confirm(&identity).await?.id, "/add");
                let feed = self.find_or_confirm(&feed).await?.id.to_string();
                let member: Member = self.client.post(&route, &Add { feed }).await?;
                self.output.show(&member, |member| match member.pinned {
                    None => format!("added {}", label(member)),
                    Some(length) => {
                        format!("added {}, which has forked, pinned at {}", label(member), entries(length))
                    }
                })
            }
            Identity::Invite { identity, expires } => self.invite(Kind::Identity, &identity, expires).await,
            Identity::Withdraw { identity, invite } => self.withdraw(Kind::Identity, &identity, invite).await,
            Identity::Revoke { identity, feed, length } => {
                self.revoke(Kind::Identity, &identity, Revoke { feed, length }).await
            }
            Identity::Continue { identity, feed, name } => {
                self.continue_feed(&identity, Continue { feed, name }).await
            }
            Identity::Recover { file, words, name, timeout } => {
                // Catch recovery words that were given as arguments, whether one by one or quoted as the file name. A
                // missing file whose name has 12 words or more is taken for the latter.
                let file_name_is_words =
                    !file.exists() && file.to_string_lossy().split_whitespace().count() > 11;
                ensure!(
                    words.is_empty() && !file_name_is_words,
                    "give the name of a file that holds the words, or - for stdin; arguments are visible to other users, and stay in the shell's history"
                );
                self.recover(&file, name, timeout).await
            }
        }
    }

    /// Pins a member and makes the next feed. Then warns of side effects, which depend on how the old feed stood
    /// before.
    async fn continue_feed(mut self, identity: &str, request: Continue) -> Result<()> {
        let id = self.find_or_confirm(identity).await?.id;
        let before: IdentityStatus = self.client.get(&route(id, "")).await?;
        let next: Member = self.client.post(&route(id, "/continue"), &request).await?;
        warn_if_cut(Some(request.name.trim()));
        self.output
            .show(&next, |next| format!("pinned the old feed; go on in {}\nid  {}", label(next), next.id))?;
        match before.feeds.iter().find(|old| Some(old.id) == next.continues) {
            Some(old) if before.group && old.revoked => note(format_args!(
                "warning: all that this device wrote, and all whom it let in while it was revoked, count again. Check `tine group show {group}`; \
                 `tine group remove {group} {:.12} --length N` keeps only the first N entries of the old feed",
                old.id,
                group = feed_argument(id, before.name.as_deref()),
            )),
            Some(old) if !before.group && old.forked => note(
                "warning: the old feed has forked, so each group that knew this device by it shuts the device out; join those again",
            ),
            Some(old) if !before.group && !old.own && old.pinned.is_none() => note(
                "warning: the old feed's key is not on this node, so its device counts as revoked, and its groups shut it out; join those again",
            ),
            _ => {}
        }
        Ok(())
    }

    /// Joins an identity or a group with an invite, and waits for its manager to let this device in.
    pub async fn join(
        mut self,
        args::Join { invite, name, feed, introduction, timeout }: args::Join,
    ) -> Result<()> {
        let Introduction { label, identity, no_identity } = introduction;
        warn_if_cut(label.as_deref());
        let invite = argument_or_stdin(invite)?.parse()?;
        let feed = match feed {
            Some(text) => Some(self.find_or_confirm(&text).await?.id.to_string()),
            None => None,
        };
        self.client.give_up_after(Some(Limit::Total(timeout)));
        let request =
            Join { invite, name, feed, label, identity, no_identity, timeout: Some(Seconds(timeout)) };
        let joined: Joined = tokio::select! {
            outcome = self.client.post("/v1/join", &request) => outcome?,
            never = in_background(explain_after_a_while(&self.home, "waiting for the manager")) => match never {},
        };
        let identity: IdentityStatus = self.client.get(&route(joined.identity, "")).await?;
        if identity.group && request.identity.is_none() && !no_identity {
            self.warn_if_no_identity_is_named().await?;
        }
        self.output.show(&joined, |joined| {
            format!("joined {}\nid  {}", title(identity.id, &identity.name), joined.id)
        })
    }

    /// For a `group create` or `join` that was given neither `--identity` nor `--no-identity`. The node then tells
    /// the group which identity the device belongs to, but only if it writes for exactly one. This warns if it writes
    /// for several, or only manages one, since revoking the device will then not shut it out of the group.
    pub(super) async fn warn_if_no_identity_is_named(&mut self) -> Result<()> {
        let feeds: Vec<FeedStatus> =
            self.client.get(&with_query("/v1/feeds".into(), &ListFeeds { all: true })?).await?;
        let own_memberships = feeds.iter().filter(|feed| feed.writable).flat_map(|feed| &feed.part_of);
        let is_active = |part: &&Part| part.role == PartRole::Member && !part.group && part.pinned.is_none();
        let identities_written_for: BTreeSet<FeedId> =
            own_memberships.filter(is_active).map(|part| part.identity).collect();
        let manages_an_identity = feeds
            .iter()
            .filter_map(|feed| feed.identity.as_ref())
            .any(|identity| identity.manager && !identity.group);
        let cause = match identities_written_for.len() {
            0 if manages_an_identity => "has no feed in the identity that it manages",
            // There is no identity to name, or the node has named the only one.
            0 | 1 => return Ok(()),
            _ => "writes for several identities",
        };
        note(format_args!(
            "warning: this device {cause}, so the group knows it by none, and revoking the device will not shut it out. \
             --identity names one when you make a group or join with a new invite, and --no-identity silences this"
        ));
        Ok(())
    }

    /// Lets the user name a member of `identity` by its label. Gives the id of the member labelled `text`, if there is
    /// just one and `text` names no feed here. Otherwise gives `text` back, for the daemon to look up as usual.
    pub(super) async fn member_by_label(&mut self, identity: &str, text: String) -> Result<String> {
        let route = route(self.find_or_warn(identity).await?.id, "");
        let members = self.client.get::<IdentityStatus>(&route).await?.feeds;
        match members.iter().filter(|member| member.label == text).collect::<Vec<_>>()[..] {
            [only] if self.find(&text).await.is_err() => Ok(only.id.to_string()),
            _ => Ok(text),
        }
    }

    async fn create_identity(mut self, name: String) -> Result<()> {
        let created: NewIdentity =
            self.client.post("/v1/identities", &CreateIdentity { name: name.clone() }).await?;
        self.output.show(&created, |NewIdentity { id, link, recovery, .. }| {
            format!("id    {id}\nlink  {link}\n\n{}", numbered(recovery))
        })?;
        note(format_args!(
            "\nWrite the words down now, and keep them off this device. They are not shown again, and whoever has them \
             can take the identity over.\nGive it a first feed with `tine create NAME --identity {}`.",
            feed_argument(created.id, Some(name.trim()))
        ));
        Ok(())
    }

    /// `identity show` and `group show`: prints the members, and warns if a recovery keeps this node from writing.
    pub(super) async fn show_members(mut self, kind: Kind, identity: &str) -> Result<()> {
        let id = self.find_or_warn(identity).await?.id;
        self.output.show(&self.client.get(&kind.route(id, "")).await?, describe)?;
        if let Some(recovery) = self.find(&id.to_string()).await?.recovery {
            note(format_args!(
                "warning: this node cannot write here yet, because {}. It is waiting for {}",
                recovery.cause,
                Escaped(recovery.waiting_for)
            ));
        }
        Ok(())
    }

    pub(super) async fn withdraw(mut self, kind: Kind, identity: &str, invite: Option<String>) -> Result<()> {
        let route = kind.route(self.find_or_warn(identity).await?.id, "/withdraw");
        let invite = invite.map(|text| anyhow::Ok(argument_or_stdin(text)?.parse()?)).transpose()?;
        let answer: Withdrawn = self.client.post(&route, &Withdraw { invite }).await?;
        self.output.show(&answer, describe_withdrawal)
    }

    pub(super) async fn invite(
        mut self,
        kind: Kind,
        identity: &str,
        expires: Option<Duration>,
    ) -> Result<()> {
        let id = self.find_or_confirm(identity).await?.id;
        let route = kind.route(id, "/invite");
        let invited: Invited =
            self.client.post(&route, &MakeInvite { expires: expires.map(Seconds) }).await?;
        let power =
            if invited.invite.is_for_group() { "read and write in the group" } else { "write as you" };
        note(format_args!(
            "this is a secret: the first device to use it within {} can {power}. There, run `tine join INVITE --name NAME`",
            humantime::format_duration(expires.unwrap_or(DEFAULT_INVITE_LIFETIME))
        ));
        if invited.invite.addresses().is_empty() {
            note(
                "warning: this node listens on no address, so it must dial the device, with `tine connect ADDRESS`",
            );
        }
        if let Some(reason) = self.client.get::<IdentityStatus>(&kind.route(id, "")).await?.full {
            note(format_args!("warning: there is no room for another feed: {}", Escaped(reason)));
        }
        self.output.show(&invited, |invited| invited.invite.to_string())
    }

    /// `identity revoke` and `group remove`: pins a member, and warns if no peer is connected to hear of it.
    pub(super) async fn revoke(mut self, kind: Kind, identity: &str, request: Revoke) -> Result<()> {
        let identity = self.find_or_confirm(identity).await?;
        let (action, verb, noun) = match kind {
            Kind::Identity => ("/revoke", "revoked", "identity"),
            Kind::Group => ("/remove", "removed", "group"),
        };
        let member: Member = self.client.post(&kind.route(identity.id, action), &request).await?;
        if !identity.peers.iter().any(|peer| peer.connected) {
            note(format_args!(
                "warning: no follower is connected; `tine sync {} --replicas 1` waits until one has heard of this",
                feed_argument(identity.id, identity.name.as_deref())
            ));
        }
        self.output.show(&member, |member| {
            format!(
                "{verb} {}; the {noun} keeps its first {}",
                label(member),
                entries(member.pinned.unwrap_or(0))
            )
        })
    }

    /// Makes this node the manager of the identity whose recovery words are in `file`. It waits for a peer that
    /// follows that identity.
    async fn recover(mut self, file: &Path, name: String, timeout: Option<Duration>) -> Result<()> {
        let bytes = Zeroizing::new(Source::open(file)?.read_text(MAX_WORDS_FILE, "give the 24 words alone")?);
        let words: RecoveryWords = Zeroizing::new(input::decode_loosely(&bytes).into_owned()).parse()?;
        self.client.give_up_after(timeout.map(Limit::Total));
        let waiting = format!(
            "waiting for a peer that follows identity {:.12}; dial one with `tine connect ADDRESS`, or run `tine follow LINK` with the identity's link",
            words.identity()
        );
        let request = Recover { words: words.to_string().into(), name, timeout: timeout.map(Seconds) };
        let recovered: Recovered = tokio::select! {
            outcome = self.client.post("/v1/recover", &request) => outcome?,
            never = in_background(explain_after_a_while(&self.home, &waiting)) => match never {},
        };
        self.output.show(&recovered, |recovered| describe(&recovered.identity))?;
        advise_after_recovery(&recovered);
        Ok(())
    }
}

/// Warns of what the recovery found amiss in the old roster, and asks the user to check the members that it kept.
pub(super) fn advise_after_recovery(
    Recovered { identity, previous_state, restored, repinned, .. }: &Recovered,
) {
    if *previous_state != IdentityState::Ok {
        let kind = if identity.group { "group" } else { "identity" };
        note(format_args!(
            "warning: the {kind} was {previous_state}, so its last changes may be missing above"
        ));
    }
    for feed in restored {
        note(format_args!("warning: the last roster had dropped feed {feed:.12}, which was put back"));
    }
    for member in &identity.feeds {
        let Some(first_pin) = repinned.get(&member.id) else { continue };
        note(format_args!(
            "warning: {} was first pinned at length {first_pin}, and that was changed later",
            label(member)
        ));
    }
    note(format_args!(
        "These feeds were carried over. Shut out each that you have lost or do not know, with `tine {} {} MEMBER`.",
        if identity.group { "group remove" } else { "identity revoke" },
        feed_argument(identity.id, identity.name.as_deref())
    ));
    if !identity.group {
        note(
            "Until your first revocation, the old manager can still add feeds. So look at them again after that.",
        );
    }
}

fn numbered(words: &RecoveryWords) -> String {
    let words = Zeroizing::new(words.to_string());
    let cells: Vec<String> =
        (1..).zip(words.split(' ')).map(|(number, word)| format!("{number:>2} {word:<9}")).collect();
    cells.chunks(WORDS_IN_A_ROW).map(|row| format!("{}\n", row.join(" ").trim_end())).collect()
}

fn label(member: &Member) -> String {
    match member.label.as_str() {
        "" => format!("{:.12}", member.id),
        label => format!("{} ({:.12})", Escaped(label), member.id),
    }
}

/// A member's state in one phrase. In a group, a pinned member counts as removed unless another feed continues it.
/// `revoked` without a pin means that this node leaves the member out although the group's roster does not yet, as when
/// the member's own identity has revoked the device.
fn standing(member: &Member, identity: &IdentityStatus) -> &'static str {
    let is_continued = identity.feeds.iter().any(|next| next.continues == Some(member.id));
    match (member.pinned, member.revoked) {
        (Some(_), _) if identity.group && !is_continued => "removed",
        (Some(_), _) => "pinned",
        (None, true) => "SHUT OUT, not removed yet",
        (None, false) => "active",
    }
}

/// The text of `identity show` and `group show`: the state of the whole, and a table of its members.
pub fn describe(identity: &IdentityStatus) -> String {
    let kind = if identity.group { "group" } else { "identity" };
    let history = if identity.history { ", newcomers read its history" } else { "" };
    let role = if identity.manager { ", managed by this node" } else { "" };
    let mut text = format!(
        "{kind} {}: {}{role}{history}\nid {}\n",
        title(identity.id, &identity.name),
        identity.state,
        identity.id
    );
    if let Some(reason) = &identity.reason {
        text += &format!("Nothing new counts, since {}.\n", Escaped(reason));
    }
    if let Some(reason) = &identity.full {
        text += &format!("It has no room for another feed: {}.\n", Escaped(reason));
    }
    if identity.feeds.is_empty() {
        return text + "no feeds\n";
    }
    let rows = identity.feeds.iter().map(|member| {
        let mut state = standing(member, identity).to_string();
        if let Some(owner) = member.identity {
            state += &format!(", of identity {owner:.12}");
        }
        if member.own {
            state += ", ours";
        }
        if member.forked {
            state += ", FORKED";
        }
        if member.disowned > 0 {
            state += &format!(", {} disowned", member.disowned);
        }
        if let Some(earlier) = member.continues {
            state += &format!(", after {earlier:.8}");
        }
        [
            member.label.clone(),
            member.length.to_string(),
            member.held.to_string(),
            format!("{:.12}", member.id),
            state,
        ]
    });
    text + "\n"
        + &table([["LABEL", "LENGTH", "HELD", "ID", "STATE"].map(String::from)].into_iter().chain(rows))
}

pub(super) fn warn_if_cut(label: Option<&str>) {
    if let Some(warning) = label.and_then(crate::api::identity::label_warning) {
        note(format_args!("warning: {}", Escaped(&warning)));
    }
}

pub(super) fn describe_withdrawal(answer: &Withdrawn) -> String {
    format!("withdrew {}", count(answer.withdrawn as u64, "open invite", "open invites"))
}
