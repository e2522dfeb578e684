//! Reporting an error, with a hint at the commands that resolve it.

use tine::StoreError;

use crate::{
    api::ApiError,
    output::{Escaped, feed_argument, note},
};

/// Prints `error` to stderr, with a hint if there is one for it.
pub fn report(error: &anyhow::Error) {
    note(format_args!("error: {}", Escaped(format!("{error:#}"))));
    if let Some(tine::Error::Open { cause: StoreError::Damaged(_) | StoreError::Io(_), .. }) =
        error.downcast_ref()
    {
        note(
            "hint: `tine restore` a backup into a new home; or move store.redb aside, and own feeds recover from peers",
        );
    }
    let Some(error) = error.chain().find_map(|cause| cause.downcast_ref::<ApiError>()) else { return };
    if let Some(hint) = hint(error) {
        // `FEED` in a hint becomes the identity that the error is about, or else its feed.
        let feed = error.about.feed.map(|feed| feed_argument(feed, error.about.name.as_deref()));
        let feed = error.about.identity.map(|identity| feed_argument(identity, None)).or(feed);
        note(format_args!("hint: {}", hint.replace("FEED", feed.as_deref().unwrap_or("FEED"))));
    }
}

fn hint(error: &ApiError) -> Option<&'static str> {
    Some(match error.code.as_str() {
        "unknown_feed" => "`tine feeds --all` lists the feeds here, and `tine follow` adds one",
        "unknown_peer" => "`tine status` lists the peers",
        "name_taken" => "choose another name, or rename the other with `tine rename FEED NEW`",
        "unknown_route" => "the running daemon is of an older release; restart it",
        "not_writable" => {
            "make a feed of your own with `tine create`, or take this one over with `tine key import`"
        }
        "own_feed" => "`tine clear` drops entries of it, and `tine delete FEED` destroys it",
        "not_identity" => "`tine sync FEED` waits for a peer, and `tine feeds` shows which are identities",
        "unsound" if error.about.group => {
            "`tine group recover FEED` on its manager settles this; if it is pending, try `tine sync FEED` first"
        }
        "unsound" => "`tine identity recover` settles this; if it is pending, try `tine sync FEED` first",
        "removes_itself" => "`tine identity continue FEED MEMBER --name LABEL` does that",
        "forgotten_identity" => {
            "follow its link and wait with `tine sync FEED`, or add --identity or --no-identity"
        }
        "not_member" | "roster_full" | "no_own_feed" if error.about.group => {
            "`tine group show FEED` shows its members"
        }
        "not_manager" if error.about.group => {
            "if that device is lost, restore its backup, or make a new group"
        }
        "part_of_identity" if error.about.group => {
            "`tine group show FEED` lists its members, and `tine unfollow FEED` ends following them all"
        }
        "not_member" | "roster_full" => "`tine identity show FEED` shows its state and its feeds",
        "not_manager" => "if that device is lost, `tine identity recover` takes the identity's words",
        "manager" => "`tine delete FEED` gives up managing it",
        "no_own_feed" => "`tine identity show FEED` shows its feeds; `tine join` adds this device to it",
        "not_group" => "`tine sync FEED` waits for a peer, and `tine feeds` shows which are groups",
        "not_in_group" => {
            "ask its manager for an invite; if this node is the manager, `tine identity continue FEED MEMBER --name LABEL` gives it a new feed"
        }
        "only_by_invite" => {
            "`tine group invite FEED` on its manager, and `tine join INVITE --name NAME` on the other device"
        }
        "part_of_identity" => {
            "`tine identity show FEED` lists its members, and `tine unfollow FEED` ends following them all"
        }
        "quota" if error.about.identity.is_some() => {
            "raise the quota with `tine follow FEED --quota SIZE`; `tine clear FEED --disowned` frees what revoked feeds take"
        }
        "witness" => "`tine follow FEED --mode sparse` fetches what is read",
        "encrypted" => "follow it again by a link that carries its read key",
        "quota" => {
            "raise the quota with `tine follow FEED --quota SIZE` or the node's options, or `tine clear` some entries or files"
        }
        "other_length" => {
            "`tine read FEED --tail 1` shows the last entry; give --at the present length to append after it"
        }
        "no_entry" | "no_file" => {
            "`tine read FEED` shows each file with its index, and `tine sync FEED` waits for more"
        }
        "not_forked" => "`tine forks` lists the forks that are known",
        "not_followed" => "`tine follow FEED` takes it up again",
        "forked" => "`tine forks show FEED` shows the fork and what to do",
        "recovering" => {
            "connect to a peer that follows it, and wait with `tine sync FEED`; or, if you are sure that this node holds every entry that was \
                 ever signed, run `tine unlock FEED --force`"
        }
        "unconfirmed" => {
            "connect to a peer that has them, wait with `tine sync FEED --replicas 1`, or add --force to lose them for good"
        }
        "bad_bundle" => {
            "copy or export it again; importing twice does no harm. For a proof file, use `tine verify`"
        }
        "damaged" if error.to_string().contains("the store is damaged") => {
            "if `tine compact` does not mend it, `tine restore` a backup into a new home; or save what `tine export` \
             gives, stop the node and move store.redb aside"
        }
        "damaged" => "`tine check --repair` fetches what is damaged again from peers",
        "unavailable" => "connect to a peer that holds it, or wait longer with --timeout",
        _ => return None,
    })
}
