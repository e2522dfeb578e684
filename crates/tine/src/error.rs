//! What can go wrong, in terms that a caller can act on.

use std::{io, ops::Range, path::PathBuf};

use tine_feed::{BatchError, FeedId, PeerId, SealError};
use tine_identity::{State, WordsError, group::MAX_MESSAGE_SIZE};
use tine_store::StoreError;

use crate::{
    Address, BackupFault, BundleFault, HostFault, IdentityState, Imported, InviteFault, ParseError, Recovery,
    model::describe_kept,
};

/// Why a node could not do something.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error("another node is running in {}", .0.display())]
    HomeInUse(PathBuf),
    #[error("cannot use {}: {cause}", path.display())]
    #[non_exhaustive]
    File { path: PathBuf, cause: io::Error },
    #[error("cannot open the store {}, which was left as it is: {cause}", path.display())]
    #[non_exhaustive]
    Open { path: PathBuf, cause: StoreError },
    #[error("{} is not a home: it has no store", .0.display())]
    NoHome(PathBuf),
    #[error("{} is not empty, and a restore or a move never overwrites; move it aside, or choose another home", .0.display())]
    HomeExists(PathBuf),
    #[error("a restore into {} was cut short; restore the backup again", .0.display())]
    UnfinishedRestore(PathBuf),
    #[error(
        "{} belongs to user {owner}, and this process runs as user {user}; run it as that owner, or give it the whole home with `chown -R`",
        path.display()
    )]
    #[non_exhaustive]
    WrongOwner { path: PathBuf, owner: u32, user: u32 },
    #[error(
        "the node in {} has moved to {}; start it there. Only if that home is lost, delete the file `moved` in the old one",
        old.display(), new.display()
    )]
    #[non_exhaustive]
    Moved { old: PathBuf, new: PathBuf },
    #[error(
        "a move into {} was cut short, and the node is still in {}; start it there, or move it again",
        new.display(), old.display()
    )]
    #[non_exhaustive]
    UnfinishedMove { old: PathBuf, new: PathBuf },
    #[error(transparent)]
    Backup(#[from] BackupFault),
    #[error("the key file {} is missing or damaged; restore it from a backup", .0.display())]
    DamagedKey(PathBuf),
    #[error(
        "{} is missing or damaged, so the newest changes may be lost; a running node fetches them again from peers, and its own feeds recover first",
        .0.display()
    )]
    DamagedJournal(PathBuf),
    #[error("this is not a key that tine exported, or it has been altered")]
    InvalidKey,
    #[error("cannot listen on {address}: {cause}")]
    #[non_exhaustive]
    Listen { address: Address, cause: String },
    #[error("cannot connect to {address}: {cause}")]
    #[non_exhaustive]
    Connect { address: Address, cause: String },
    #[error("the operating system refused: {0}")]
    System(io::Error),

    #[error(transparent)]
    Parse(#[from] ParseError),
    #[error("{name:?} cannot be a name: {reason}")]
    #[non_exhaustive]
    InvalidName { name: String, reason: &'static str },
    #[error("feed {feed} has the name {name:?} already")]
    #[non_exhaustive]
    NameTaken { name: String, feed: FeedId },
    #[error("no feed here has the name or id {0:?}")]
    UnknownFeed(String),
    #[error("the ids of {count} feeds start with {prefix}; give more digits")]
    #[non_exhaustive]
    AmbiguousFeed { prefix: String, count: usize },
    #[error("{0} is neither connected nor remembered")]
    UnknownPeer(PeerId),

    #[error(transparent)]
    Entry(#[from] BatchError),
    #[error("feed {0} is somebody else's; only its author can do this")]
    NotWritable(FeedId),
    #[error("feed {0} is this node's own, and an author keeps its feed in full")]
    OwnFeed(FeedId),
    #[error("feed {0} is followed as a witness, which fetches no entries; follow it in sparse or full mode")]
    Witness(FeedId),
    #[error("feed {0} is no longer followed")]
    NotFollowed(FeedId),
    #[error("feed {feed} has forked, and grows no more; {}", describe_dispute(*agreed_length, *located))]
    #[non_exhaustive]
    Forked { feed: FeedId, agreed_length: u64, located: bool },
    #[error("feed {feed} has length {length}, not {expected}; nothing was appended")]
    #[non_exhaustive]
    OtherLength { feed: FeedId, expected: u64, length: u64 },
    #[error(
        "a bookmark of feed {0} has another value than this append expected; nothing was appended, and the feed's bookmarks show the present one"
    )]
    BookmarkMoved(FeedId),
    #[error(
        "feed {feed} now holds another history than the one from which {read} entries were read; take those back, and read it from the start"
    )]
    #[non_exhaustive]
    Diverged { feed: FeedId, read: u64 },
    #[error("no fork of feed {0} is known")]
    NotForked(FeedId),
    #[error("feed {feed} is recovering, because {}. It is waiting for {}", recovery.cause, recovery.waiting_for)]
    #[non_exhaustive]
    Recovering { feed: FeedId, recovery: Recovery },
    #[error("feed {0} changed in the meantime; try again")]
    Overtaken(FeedId),
    /// If the entry was cleared here, `cleared_until` is the index of the next one that was not, or that a peer offers.
    #[error("{}", describe_unavailable(*feed, *index, *cleared_until))]
    #[non_exhaustive]
    Unavailable { feed: FeedId, index: u64, cleared_until: Option<u64> },
    #[error(
        "no connected peer has confirmed that it holds the entries of feed {feed} from {from} on, so this may be the only copy"
    )]
    #[non_exhaustive]
    Unconfirmed { feed: FeedId, from: u64 },
    /// `of_store` says whether the quota is the store's, and not the feed's or its identity's.
    #[error("fetching feed {feed} is paused: {reason}")]
    #[non_exhaustive]
    Quota { feed: FeedId, reason: String, of_store: bool },
    #[error("entry {index} of feed {feed} cannot be read: {cause}")]
    #[non_exhaustive]
    Sealed { feed: FeedId, index: u64, cause: SealError },
    #[error("entry {index} of feed {feed} is damaged on disk")]
    #[non_exhaustive]
    Damaged { feed: FeedId, index: u64 },
    #[error(
        "this link's read key is not the one that feed {0} is read with here; nothing was changed. If this link is the right one, purge the feed and follow it again"
    )]
    OtherReadKey(FeedId),
    #[error("feed {0} is not an identity, or no peer has shown yet that it is one")]
    NotIdentity(FeedId),
    #[error("this node does not manage identity or group {0}; do this on the device that does")]
    NotManager(FeedId),
    #[error("this node manages identity or group {0}, and so keeps following it")]
    Manager(FeedId),
    #[error("identity or group {identity} is {state}: {reason}")]
    #[non_exhaustive]
    Unsound { identity: FeedId, state: IdentityState, reason: &'static str },
    #[error("identity or group {identity} has no member {member:?}")]
    #[non_exhaustive]
    NotMember { identity: FeedId, member: String },
    #[error(
        "identity or group {identity} has several feeds with the label {label:?}; give one of the ids {}",
        list(feeds)
    )]
    #[non_exhaustive]
    AmbiguousLabel { identity: FeedId, label: String, feeds: Vec<FeedId> },
    #[error("identity or group {identity} {}", describe_own_feeds(active, *is_revoked))]
    #[non_exhaustive]
    NoOwnFeed { identity: FeedId, active: Vec<FeedId>, is_revoked: bool },
    #[error("feed {0} is not a group, or no peer has shown yet that it is one")]
    NotGroup(FeedId),
    #[error("this node is no member of group {0}, or has been removed; ask its manager for an invite")]
    NotInGroup(FeedId),
    #[error("group {0} takes only the feeds that joining it makes, since others are not encrypted for it")]
    OnlyByInvite(FeedId),
    #[error("the manager of group {0} cannot remove itself; continuing its feed gives it a new one")]
    RemovesItself(FeedId),
    #[error(
        "this device has joined identity {0}, or begun to, and does not find its feed there; catch up with that identity, so that it can revoke the device in the group, or say which identity to name, if any"
    )]
    ForgottenIdentity(FeedId),
    #[error("a message has {0} bytes, and a group takes at most {MAX_MESSAGE_SIZE}; split it")]
    MessageTooLarge(usize),
    #[error(
        "message {index} of feed {feed} and those after it are held back, until their key or what their author had read arrives"
    )]
    #[non_exhaustive]
    HeldBack { feed: FeedId, index: u64 },
    #[error("feed {feed} is stored as a part of identity or group {identity}, and comes and goes with it")]
    #[non_exhaustive]
    PartOf { feed: FeedId, identity: FeedId },
    #[error("identity or group {0} has no room for another feed; its status says what can be done")]
    RosterFull(FeedId),
    #[error("feed {feed} cannot be pinned at length {wanted}: this node knows {length} entries of it")]
    #[non_exhaustive]
    PinTooLong { feed: FeedId, wanted: u64, length: u64 },
    #[error(transparent)]
    Invite(#[from] InviteFault),
    #[error("host {peer} {fault}")]
    #[non_exhaustive]
    Host { peer: PeerId, fault: HostFault },
    #[error("this node has no host; ask the operator of one for an invite")]
    NoHosts,
    #[error(
        "feed {0} is not handed to hosts, which get only own feeds, and the identities and groups of this node"
    )]
    NotHanded(FeedId),
    #[error("this host has no client named {0:?}")]
    UnknownClient(String),
    #[error("feed {feed} is kept for the client {client:?} of this host, and goes when that is removed")]
    #[non_exhaustive]
    Hosted { feed: FeedId, client: String },
    #[error(transparent)]
    Words(#[from] WordsError),
    #[error(
        "entries {} to {} of feed {feed} are no longer those of identity or group {identity}; take them back",
        entries.start,
        entries.end.saturating_sub(1)
    )]
    #[non_exhaustive]
    Disowned { identity: FeedId, feed: FeedId, entries: Range<u64> },
    #[error("feed {feed} has no entry {index} that this node knows of and can read")]
    #[non_exhaustive]
    NoEntry { feed: FeedId, index: u64 },
    #[error("entry {index} of feed {feed} attaches no file")]
    #[non_exhaustive]
    NoFile { feed: FeedId, index: u64 },
    #[error(
        "several members of {identity} attach a file at index {index}; name the member, one of {}",
        list(feeds)
    )]
    #[non_exhaustive]
    AmbiguousFile { identity: FeedId, index: u64, feeds: Vec<FeedId> },
    #[error(
        "timed out: no connected peer has served the file of entry {index} of feed {feed} from byte {offset} on; what has come is kept. \
         A peer passes on only the files that it has read, unless it follows the feed with all files"
    )]
    #[non_exhaustive]
    FileUnavailable { feed: FeedId, index: u64, offset: u64 },
    #[error(
        "the file of entry {index} of feed {feed} is not what that entry says, so its author must attach it again"
    )]
    #[non_exhaustive]
    BadFile { feed: FeedId, index: u64 },
    #[error("the file of entry {index} of feed {feed} is damaged on disk")]
    #[non_exhaustive]
    DamagedFile { feed: FeedId, index: u64 },
    #[error(
        "no connected peer has confirmed that it holds the file of entry {index} of feed {feed}, so this may be the only copy"
    )]
    #[non_exhaustive]
    UnconfirmedFile { feed: FeedId, index: u64 },
    #[error("this cannot be attached: {0}")]
    Unattachable(&'static str),
    #[error("the file cannot be read to its end, so nothing was attached: {0}")]
    Source(io::Error),
    #[error("this entry starts as those of feed {0} do that attach a file; attach that file again instead")]
    PosesAsFile(FeedId),
    #[error("this cannot be proven: {0}")]
    Unprovable(String),
    #[error("{fault}; {}", describe_kept(kept))]
    #[non_exhaustive]
    Bundle { fault: BundleFault, kept: Vec<Imported> },
    #[error("timed out waiting for {waiting_for}")]
    #[non_exhaustive]
    Timeout { waiting_for: String },

    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("the node has stopped")]
    Stopped,
}

fn describe_own_feeds(active: &[FeedId], is_revoked: bool) -> String {
    match (active, is_revoked) {
        ([], true) => "has revoked this device, and disowns what it writes".into(),
        ([], false) => "has no feed that this node writes".into(),
        _ => format!("has several feeds that this node writes; append to one of {}", list(active)),
    }
}

fn describe_unavailable(feed: FeedId, index: u64, cleared_until: Option<u64>) -> String {
    match cleared_until {
        None => format!(
            "timed out: no peer has served entry {index} of feed {feed}; its status shows which peers have it, and whether their heads are proven"
        ),
        Some(end) if end == index + 1 => {
            format!("entry {index} of feed {feed} was cleared here, and no connected peer has served it")
        }
        Some(end) => format!(
            "entries {index} to {} of feed {feed} were cleared here, and no connected peer has served them",
            end.saturating_sub(1)
        ),
    }
}

fn list(feeds: &[FeedId]) -> String {
    feeds.iter().map(|feed| format!("{feed:.12}")).collect::<Vec<_>>().join(", ")
}

fn describe_dispute(agreed_length: u64, is_located: bool) -> String {
    match (is_located, agreed_length) {
        (true, _) => format!("its entries from {agreed_length} on are disputed"),
        (false, 0) => "where its histories part is not known yet, so any entry may be disputed".into(),
        (false, _) => {
            format!("where its histories part is not known yet, but they share the first {agreed_length}")
        }
    }
}

impl Error {
    /// A short name for the kind of error, such as `unknown_feed`. It stays the same in later releases, while the
    /// message may change. Several variants can share a code.
    pub fn code(&self) -> &'static str {
        match self {
            Self::Parse(_)
            | Self::InvalidName { .. }
            | Self::InvalidKey
            | Self::Unattachable(_)
            | Self::Source(_)
            | Self::PosesAsFile(_)
            | Self::Entry(BatchError::CutOff) => "bad_request",
            Self::AmbiguousFeed { .. } | Self::AmbiguousLabel { .. } | Self::AmbiguousFile { .. } => {
                "ambiguous_feed"
            }
            Self::Entry(_) | Self::MessageTooLarge(_) => "too_large",
            Self::UnknownFeed(_) => "unknown_feed",
            Self::UnknownPeer(_) => "unknown_peer",
            Self::NoEntry { .. } => "no_entry",
            Self::NoFile { .. } => "no_file",
            Self::BadFile { .. } => "bad_file",
            Self::NotForked(_) => "not_forked",
            Self::NotWritable(_) => "not_writable",
            Self::Words(_) => "bad_words",
            Self::PinTooLong { .. } => "pin_too_long",
            Self::NotIdentity(_) => "not_identity",
            Self::RemovesItself(_) => "removes_itself",
            Self::ForgottenIdentity(_) => "forgotten_identity",
            Self::NotGroup(_) => "not_group",
            Self::NotInGroup(_) => "not_in_group",
            Self::OnlyByInvite(_) => "only_by_invite",
            Self::HeldBack { .. } => "held_back",
            Self::Sealed { cause: SealError::Garbled | SealError::LeftOut, .. } => "bad_grant",
            Self::NotMember { .. } => "not_member",
            Self::NotManager(_) => "not_manager",
            Self::NoOwnFeed { .. } => "no_own_feed",
            Self::Invite(InviteFault::Used) => "invite_used",
            Self::Invite(InviteFault::Expired) => "invite_expired",
            Self::Invite(InviteFault::Withdrawn) => "invite_withdrawn",
            Self::Invite(_) => "invite_refused",
            Self::Host { fault: HostFault::Full, .. } => "host_full",
            Self::Host { fault: HostFault::Removed, .. } => "host_removed",
            Self::Host { fault: HostFault::Forgotten, .. } => "host_forgot",
            Self::Host { fault: HostFault::NameTaken | HostFault::OtherName, .. } => "name_taken",
            Self::Host { fault: HostFault::UnknownInvite | HostFault::Itself, .. } => "invite_refused",
            Self::Host { fault: HostFault::Unknown, .. } => "unknown_peer",
            Self::Host { fault: HostFault::InUse, .. } | Self::Hosted { .. } => "hosted",
            Self::Host { .. } => "host_refused",
            Self::NoHosts | Self::NotHanded(_) => "no_hosts",
            Self::UnknownClient(_) => "unknown_client",
            Self::Manager(_) => "manager",
            Self::Unsound { .. } => "unsound",
            Self::PartOf { .. } => "part_of_identity",
            Self::RosterFull(_) => "roster_full",
            Self::Disowned { .. } => "disowned",
            Self::NameTaken { .. } => "name_taken",
            Self::OwnFeed(_) => "own_feed",
            Self::NotFollowed(_) => "not_followed",
            Self::Witness(_) => "witness",
            Self::Forked { .. } => "forked",
            Self::OtherLength { .. } => "other_length",
            Self::BookmarkMoved(_) => "bookmark_moved",
            Self::Diverged { .. } => "diverged",
            Self::Recovering { .. } => "recovering",
            Self::Unconfirmed { .. } | Self::UnconfirmedFile { .. } => "unconfirmed",
            Self::Unprovable(_) => "unprovable",
            Self::Bundle { .. } => "bad_bundle",
            Self::Quota { .. } => "quota",
            Self::Sealed { .. } => "encrypted",
            Self::OtherReadKey(_) => "other_read_key",
            Self::Overtaken(_) => "try_again",
            Self::Connect { .. } => "unreachable",
            Self::Unavailable { .. } | Self::FileUnavailable { .. } => "unavailable",
            Self::Timeout { .. } => "timeout",
            Self::Store(StoreError::Full) => "disk_full",
            Self::Damaged { .. }
            | Self::DamagedFile { .. }
            | Self::Store(StoreError::Damaged(_) | StoreError::DamagedEntry(_)) => "damaged",
            Self::Store(_) => "storage",
            Self::Stopped => "stopped",
            Self::HomeInUse(_) => "home_in_use",
            Self::NoHome(_) => "no_home",
            Self::HomeExists(_) => "home_exists",
            Self::UnfinishedRestore(_) => "unfinished_restore",
            Self::WrongOwner { .. } => "wrong_owner",
            Self::Moved { .. } => "moved",
            Self::UnfinishedMove { .. } => "unfinished_move",
            Self::Open { .. } => "cannot_open",
            Self::Backup(_) => "bad_backup",
            Self::DamagedKey(_) => "damaged_key",
            Self::DamagedJournal(_) => "damaged_journal",
            Self::Listen { .. } => "cannot_listen",
            Self::File { .. } | Self::System(_) => "system",
        }
    }

    /// The feed that it is about, if any. The message has the feed's id, which an app may replace by a name.
    pub fn feed(&self) -> Option<FeedId> {
        match self {
            Self::NotWritable(feed)
            | Self::OwnFeed(feed)
            | Self::Witness(feed)
            | Self::NotFollowed(feed)
            | Self::BookmarkMoved(feed)
            | Self::NotForked(feed)
            | Self::Overtaken(feed)
            | Self::OtherReadKey(feed)
            | Self::NotIdentity(feed)
            | Self::NotManager(feed)
            | Self::Manager(feed)
            | Self::RosterFull(feed)
            | Self::NotGroup(feed)
            | Self::RemovesItself(feed)
            | Self::ForgottenIdentity(feed)
            | Self::NotInGroup(feed)
            | Self::OnlyByInvite(feed)
            | Self::PosesAsFile(feed)
            | Self::NotHanded(feed)
            | Self::Hosted { feed, .. }
            | Self::NoEntry { feed, .. }
            | Self::NoFile { feed, .. }
            | Self::AmbiguousFile { identity: feed, .. }
            | Self::FileUnavailable { feed, .. }
            | Self::BadFile { feed, .. }
            | Self::DamagedFile { feed, .. }
            | Self::UnconfirmedFile { feed, .. }
            | Self::HeldBack { feed, .. }
            | Self::AmbiguousLabel { identity: feed, .. }
            | Self::Unsound { identity: feed, .. }
            | Self::NotMember { identity: feed, .. }
            | Self::NoOwnFeed { identity: feed, .. }
            | Self::PartOf { feed, .. }
            | Self::PinTooLong { feed, .. }
            | Self::Disowned { feed, .. }
            | Self::NameTaken { feed, .. }
            | Self::Forked { feed, .. }
            | Self::OtherLength { feed, .. }
            | Self::Diverged { feed, .. }
            | Self::Recovering { feed, .. }
            | Self::Unavailable { feed, .. }
            | Self::Unconfirmed { feed, .. }
            | Self::Quota { feed, .. }
            | Self::Sealed { feed, .. }
            | Self::Damaged { feed, .. } => Some(*feed),
            _ => None,
        }
    }

    pub(crate) fn file(path: impl Into<PathBuf>) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::File { path: path.into(), cause }
    }

    pub(crate) fn unsound(identity: FeedId, state: State) -> Self {
        let reason = IdentityState::reason(state).unwrap_or_default();
        Self::Unsound { identity, state: IdentityState::of(state), reason }
    }

    pub(crate) fn unknown(feed: FeedId) -> Self {
        Self::UnknownFeed(feed.to_string())
    }
}
