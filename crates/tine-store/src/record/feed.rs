//! What only the record of a signed feed has.

use std::{sync::Arc, time::Duration};

use tine_feed::{Cosignature, FeedId, ForkProof, PeerId, Quorum, ReadKey, tree::Outline};
use tine_proto::HostList;

use crate::{Bookmark, Copies, FollowReasons, GroupFeed, Holder, Hosting, Identity, Recovery, Unlinked};

/// What a feed has beyond its log.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SignedFeed {
    /// The store's [tally](crate::Reader::tally) when this feed last raised it.
    pub(crate) tally: u64,
    /// The local name.
    pub name: Option<String>,
    /// The fields that a second record has too.
    pub contents: Contents,
    /// Other signed heads that were seen, oldest first.
    pub unlinked: Vec<Unlinked>,
    /// The fork, once one is proven.
    pub fork: Option<Arc<Fork>>,
    /// Whose cosignatures a head needs before it is accepted.
    pub quorum: Option<Quorum>,
    /// The newest cosignature of each witness, all on our branch.
    pub cosignatures: Vec<Cosignature>,
    /// Links the head to the cosigned heads that are longer.
    pub evidence: Outline,
    /// Whether this node has cosigned a head, and so must never forget that head.
    pub has_cosigned: bool,
    /// The peers that are kept connected for this feed.
    pub link_peers: Vec<PeerId>,
    /// The bookmarks of this node's writers, least recently moved first. Only an own feed and a root have any.
    pub bookmarks: Vec<Bookmark>,
    /// Set if this node is the feed's author.
    pub authorship: Option<Authorship>,
    /// Set if the feed is the root of an identity.
    pub identity: Option<Arc<Identity>>,
    /// Set if clients of this host have handed the feed over. Its own settings are then derived from this.
    pub hosting: Option<Box<Hosting>>,
    /// Who the hosts of its writer are, if it has said.
    pub host_list: Option<Arc<HostList>>,
}

/// What only an own feed has.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Authorship {
    /// Set while this node must not append.
    pub recovery: Option<Recovery>,
    /// The length at which the last recovery ended. Another copy may have appended the entries before it.
    pub recovered: u64,
    /// Whether another copy may sign too.
    pub copies: Copies,
    /// The peers that have confirmed some of the feed.
    pub holders: Vec<Holder>,
    /// The group whose readers the entries are encrypted for.
    pub group: Option<FeedId>,
}

/// The fields that a feed's own record and a second record both have: how entries are read, and who needs them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Contents {
    /// Opens the entries of a private feed, and seals this node's appends to it.
    pub read_key: Option<ReadKey>,
    /// For a feed of a group, what is known of grants and of dropped messages.
    pub group_feed: Option<Box<GroupFeed>>,
    /// Whether the files that the entries attach are fetched unasked.
    pub all_files: bool,
    /// The next entry to search for files. It is set while the entries are searched that came before `all_files` was
    /// turned on, or before the feed became this node's own.
    pub unsearched: Option<u64>,
    /// Set if some identity needs the record. Its [`FollowSettings`](crate::FollowSettings) are then derived from this.
    pub reasons: Option<Arc<FollowReasons>>,
}

/// A proven fork, and how this node learned of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fork {
    /// The best proof so far.
    pub proof: ForkProof,
    /// The peer that first showed the fork, unless a file did.
    pub source: Option<PeerId>,
    /// When the fork was found, since the Unix epoch.
    pub found_at: Duration,
    /// For each branch, whether its first differing entry is stored.
    pub entries: [bool; 2],
}
