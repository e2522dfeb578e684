//! Reporting an error, with a hint at the commands that resolve it.

use tine::{IdentityState, StoreError};

use crate::{
    api::{About, ApiError},
    output::{Escaped, feed_argument, note},
};

/// Prints `error` to stderr, with a hint if there is one for it.
pub fn report(error: &anyhow::Error) {
    note(format_args!("error: {}", Escaped(format!("{error:#}"))));
    if let Some(tine::Error::Open { cause: StoreError::Damaged(_) | StoreError::Io(_), .. }) =
        error.downcast_ref()
    {
        note(
            "hint: restore a backup with `tine --home NEW_HOME restore BACKUP`; or move store.redb aside, and own feeds recover from peers",
        );
    }
    if let Some(hint) = error.chain().find_map(|cause| cause.downcast_ref::<ApiError>()).and_then(hint) {
        note(format_args!("hint: {hint}"));
    }
}

/// Every command in a hint works on this node, once its words in capitals are filled in. `tests/advice` runs them.
fn hint(error: &ApiError) -> Option<String> {
    let About { feed, name, identity, group, .. } = &*error.about;
    // A hint speaks of the identity that the error is about, or else of its feed.
    let argument = identity.map(|identity| feed_argument(identity, None));
    let feed = argument.or(feed.map(|feed| feed_argument(feed, name.as_deref()))).unwrap_or("FEED".into());
    hint_on_feeds(error, &feed)
        .or_else(|| hint_on_identities(error, &feed, if *group { "group" } else { "identity" }))
}

fn hint_on_feeds(error: &ApiError, feed: &str) -> Option<String> {
    let about = &error.about;
    Some(match error.code.as_str() {
        "unknown_feed" => "`tine feeds --all` lists the feeds here, and `tine follow LINK` adds one".into(),
        "unknown_peer" => "`tine status` lists the peers".into(),
        "unknown_client" => "`tine host clients` lists the clients".into(),
        "name_taken" if about.feed.is_some() => format!("choose another name, or rename the other with `tine rename {feed} NAME`"),
        "unknown_route" => "the running daemon is of an older release; restart it".into(),
        "not_writable" => {
            "make a feed of your own with `tine create NAME`, or take this one over with `tine key import KEY_FILE`".into()
        }
        "own_feed" => {
            format!("`tine clear {feed} --count N` drops entries that a peer holds, and `tine delete {feed}` destroys it")
        }
        "quota" if about.store_quota => {
            "raise store-quota in the node's config.toml and send it SIGHUP, or drop some of what `tine feeds --all` lists".into()
        }
        "quota" if about.identity.is_some() => format!(
            "raise the quota with `tine follow {feed} --quota SIZE`; `tine clear {feed} --disowned` frees what revoked feeds take"
        ),
        "quota" => {
            format!("raise the quota with `tine follow {feed} --quota SIZE`, or drop entries with `tine clear {feed} --count N`")
        }
        "witness" => format!("`tine follow {feed} --mode sparse` fetches what is read"),
        "encrypted" => "follow it again by a link that carries its read key".into(),
        "other_length" => {
            format!("`tine read {feed} --tail 1` shows the last entry; give --at the present length to append after it")
        }
        "no_entry" | "no_file" => format!("`tine read {feed}` shows each file with its index"),
        "not_forked" => "`tine forks` lists the forks that are known".into(),
        "not_followed" => format!("`tine follow {feed}` takes it up again"),
        "forked" => format!("`tine forks show {feed}` shows the fork and what to do"),
        "recovering" => format!(
            "connect to a peer that follows it, and wait with `tine sync {feed}`; or, if you are sure that this node holds every \
             entry that was ever signed, run `tine unlock {feed} --force`"
        ),
        "unconfirmed" => {
            "connect to a peer that follows it, and try again once that has them; or add --force to lose them for good".into()
        }
        "bad_bundle" => {
            "copy or export it again; importing twice does no harm. For a proof file, use `tine verify FILE`".into()
        }
        "damaged" if error.to_string().contains("the store is damaged") => {
            "if `tine compact` does not mend it, restore a backup into a new home; or export what can be read, stop the node \
             and move store.redb aside"
                .into()
        }
        "damaged" => "`tine check --repair` fetches what is damaged again from peers".into(),
        "unavailable" if about.entries.is_some() && about.identity.is_some() => {
            format!("`tine read {feed} --held` gives the entries that are still here")
        }
        "unavailable" if let Some(cleared) = &about.entries => {
            format!("`tine read {feed} --from {}` gives any entries after that", cleared.end)
        }
        "unavailable" => "connect to a peer that holds it, or wait longer with --timeout".into(),
        _ => return None,
    })
}

/// `kind` is the family of commands: `identity` or `group`.
fn hint_on_identities(error: &ApiError, feed: &str, kind: &str) -> Option<String> {
    let About { group, manager, state, .. } = *error.about;
    Some(match error.code.as_str() {
        "not_identity" | "not_group" => {
            "`tine feeds` shows which are identities and groups, once a peer has answered".into()
        }
        "unsound" if state == Some(IdentityState::Pending) => {
            format!("connect to a peer that follows it, and wait for its roster with `tine sync {feed}`")
        }
        "unsound" => "`tine forks` lists its fork; show that to see what can be done".into(),
        "removes_itself" => format!("`tine identity continue {feed} MEMBER --name LABEL` does that"),
        "forgotten_identity" => {
            format!(
                "run `tine follow LINK` with its link and then `tine sync {feed}`, or add --identity or --no-identity"
            )
        }
        "not_member" | "roster_full" | "part_of_identity" => {
            format!("`tine {kind} show {feed}` shows its state and its members")
        }
        "not_manager" if group => "if that device is lost, restore its backup, or make a new group".into(),
        "not_manager" => {
            "if that device is lost, `tine identity recover WORDS_FILE --name NAME` takes the identity over"
                .into()
        }
        "manager" => format!("`tine delete {feed}` gives up managing it"),
        // The message lists the feeds to choose from.
        "no_own_feed" if error.to_string().contains("several feeds") => return None,
        "no_own_feed" if manager && !group => {
            format!("`tine create NAME --identity {feed}` gives this node a feed in it")
        }
        "not_in_group" if manager => {
            format!("`tine identity continue {feed} MEMBER --name LABEL` gives this node a new feed")
        }
        "only_by_invite" if manager => {
            format!("`tine group invite {feed}` makes an invite for another device")
        }
        "no_own_feed" | "not_in_group" | "only_by_invite" => {
            "with an invite from its manager, `tine join INVITE --name NAME` adds this device".into()
        }
        _ => return None,
    })
}
