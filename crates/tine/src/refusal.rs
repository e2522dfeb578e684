//! Turning the store's refusals into errors that tell a caller what to do.

use tine_feed::FeedId;
use tine_identity::State;
use tine_store::{Reader, Refusal};

use crate::{
    Error, Recovery,
    hosting::Client,
    lookup::{Lookup, require_unforked},
};

/// The error for a change to `feed` that the store has refused. Details come from the store as it is now; if the cause
/// has gone meanwhile, the error is `Overtaken`, which asks the caller to try again.
pub(crate) fn explain(store: &Reader, feed: FeedId, refusal: Refusal) -> Error {
    let record = store.record(feed);
    let overtaken = || Error::Overtaken(feed);
    match refusal {
        Refusal::UnknownFeed => Error::unknown(feed),
        Refusal::NameTaken(name, feed) => Error::NameTaken { name, feed },
        Refusal::NotWritable => Error::NotWritable(feed),
        Refusal::Entry(error) => error.into(),
        Refusal::OtherReadKey => Error::OtherReadKey(feed),
        Refusal::OtherLength { expected, length } => Error::OtherLength { feed, expected, length },
        Refusal::PosesAsFile => Error::PosesAsFile(feed),
        Refusal::BookmarkMoved => Error::BookmarkMoved(feed),
        Refusal::PartOf(identity) => Error::PartOf { feed, identity },
        Refusal::Hosted(peer) => {
            let client = Client::load(store, peer).ok().flatten();
            Error::Hosted { feed, client: client.map_or(peer.to_string(), |client| client.name) }
        }
        Refusal::NotMember(identity) => why_no_member(store, identity),
        Refusal::Part(feed, refusal) => explain(store, feed, *refusal),
        Refusal::ReadersUnknown(group) => why_readers_are_unknown(store, group),
        Refusal::MessageTooLarge(size) => Error::MessageTooLarge(size),
        Refusal::Manager => Error::Manager(feed),
        Refusal::OwnFeed => Error::OwnFeed(feed),
        Refusal::Forked => {
            record.and_then(|record| require_unforked(&record).err()).unwrap_or_else(overtaken)
        }
        Refusal::Recovering => match record.and_then(|record| Recovery::of(&record)) {
            Some(recovery) => Error::Recovering { feed, recovery },
            None => overtaken(),
        },
        Refusal::Stale | Refusal::NoQuorum => overtaken(),
    }
}

/// The error for an append that was refused because the feed is no active member of `identity`. A revocation is named
/// if there is one. If the identity has an active feed here by now, the caller is told to try again.
fn why_no_member(store: &Reader, identity: FeedId) -> Error {
    let is_plain_identity = store.require_identity(identity).is_ok_and(|it| it.group.is_none());
    match store.revocation_in(identity) {
        Some(revoked) => revoked,
        None if is_plain_identity => store.written_for(identity).err().unwrap_or(Error::Overtaken(identity)),
        None => Error::NotInGroup(identity),
    }
}

/// The error for a message that cannot be encrypted, because this node cannot tell who may read the group.
fn why_readers_are_unknown(store: &Reader, group: FeedId) -> Error {
    match store.require_identity(group) {
        Ok(identity) if !identity.settings.followed => Error::NotFollowed(group),
        Ok(identity) if identity.state != State::Ok => Error::unsound(group, identity.state),
        // This node's feed has already written under a later roster than the one that is held here.
        _ => Error::unsound(group, State::AwaitingRoster),
    }
}
