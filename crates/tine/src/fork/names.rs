//! What to call feeds. A command has a name only if that means the same to every shell.

use tine_feed::FeedId;
use tine_store::{FormerRole, Reader, Record, Role};

use super::settled::memberships;
use crate::lookup::Lookup;

/// How a sentence calls a forked feed.
pub(super) fn title(store: &Reader, record: &Record) -> String {
    if record.identity().is_some() {
        return format!("the root of {}", identity(store, record.id));
    }
    let is_roster = |role: &Role| matches!(role, Role::Directory | Role::Former(FormerRole::Roster));
    if let Some(claim) = record.claims().iter().find(|claim| is_roster(&claim.role)) {
        return format!("the roster of {}", identity(store, claim.identity));
    }
    if let Some(claim) = record.claims().iter().find(|claim| claim.role == Role::Owner) {
        return format!("the roster of {}", owning_member(store, claim.identity, record.id));
    }
    let labelled = memberships(record).find(|(_, member)| !member.row.label().is_empty());
    match (record.name(), labelled) {
        (None, Some((identity, member))) => format!("feed {}/{}", name(store, identity), member.row.label()),
        _ => format!("feed {}", name(store, record.id)),
    }
}

/// Such as `member "Bob" of group club`, for the root or the roster of that member's identity.
pub(super) fn owning_member(store: &Reader, group: FeedId, feed: FeedId) -> String {
    let find_label = || {
        let state = store.require_identity(group).ok()?;
        let mut owners = state.group.as_ref()?.owners.iter();
        let (&owner, _) = owners.find(|&(&owner, &roster)| owner == feed || roster == Some(feed))?;
        let mut rows =
            state.members.iter().filter_map(|&id| Some(store.record(id)?.membership(group)?.row.clone()));
        let row = rows.rfind(|row| row.owner().is_some_and(|it| it.identity == owner))?;
        Some(row.label().to_owned()).filter(|label| !label.is_empty())
    };
    let member = find_label().map_or("a member".into(), |label| format!("member \"{label}\""));
    format!("{member} of {}", identity(store, group))
}

/// Such as `identity shop` or `group club`.
pub(super) fn identity(store: &Reader, id: FeedId) -> String {
    format!("{} {}", if store.require_group(id).is_ok() { "group" } else { "identity" }, name(store, id))
}

fn name(store: &Reader, feed: FeedId) -> String {
    store.name(feed).unwrap_or_else(|| format!("{feed:.12}"))
}

/// A feed as an argument: its name if that is plain, or else the start of its id.
pub(super) fn argument(store: &Reader, feed: FeedId) -> String {
    plain_name(store, feed).unwrap_or_else(|| format!("{feed:.12}"))
}

pub(super) fn plain_name(store: &Reader, feed: FeedId) -> Option<String> {
    store.name(feed).filter(|name| is_plain(name))
}

/// A plain name that no feed has: `wanted` or else `fallback`, with a number if that is taken.
pub(super) fn unused(store: &Reader, wanted: Option<&str>, fallback: &str) -> String {
    let stem = wanted.filter(|name| is_plain(name) && name.len() <= 40).unwrap_or(fallback);
    let mut names = [stem.to_string()].into_iter().chain((2_u64..).map(|number| format!("{stem}-{number}")));
    names.find(|name| store.named(name).is_none()).unwrap_or_default()
}

/// `text` if it is plain, and otherwise `fallback`.
pub(super) fn plain_or<'a>(text: &'a str, fallback: &'a str) -> &'a str {
    if is_plain(text) { text } else { fallback }
}

fn is_plain(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
}
