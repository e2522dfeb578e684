//! The messages of a session between two peers, and their framing.

use std::ops::Range;

use bytes::Bytes;
use prost::Message as _;
use tine_feed::{
    Batch, FeedId, MAX_ENTRY_SIZE,
    tree::{Checkpoint, Digest, Label, Outline, PrefixCertificate, RangeProof, Tile, Vertex},
};

use crate::{
    Announcement, FileTally, Fingerprints, Have, HostList, HostReply, HostRequest, Interest, Join,
    JoinAnswer, Malformed, Proto, Shards, WatchReply, WatchRequest, WatchedFeed, array, pb,
};

/// Enough cuts for a quorum's heads and our own. An outline with more might not fit a frame.
const MAX_CUTS: usize = tine_feed::MAX_WITNESSES + 1;

/// One of a session's two streams. Entries have their own, so that they never delay a head.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Lane {
    /// Everything but the replies that carry entries.
    Control = 0,
    /// Replies to requests for entries.
    Bulk = 1,
}

impl Lane {
    /// Both lanes.
    pub const BOTH: [Self; 2] = [Self::Control, Self::Bulk];

    /// The name that libp2p negotiates.
    pub fn protocol(self) -> &'static str {
        match self {
            Self::Control => "/tine/control/1",
            Self::Bulk => "/tine/bulk/1",
        }
    }

    /// The most bytes that one message may take.
    pub fn max_frame(self) -> usize {
        match self {
            Self::Control => 64 << 10,
            Self::Bulk => MAX_ENTRY_SIZE + (64 << 10),
        }
    }
}

/// What one peer says to another.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// This is my state for a feed.
    Have(Box<Have>),
    /// I no longer follow this feed.
    Leave(FeedId),
    /// A request, with a number for its reply.
    Request(u64, Request),
    /// The reply to the request with this number.
    Reply(u64, Reply),
    /// Gossip, for you alone.
    Tell(Announcement),
    /// You know which feeds we share; tell me what else you have heard in these shards.
    Relaying(Shards),
    /// Watch this feed for me.
    Watch(Box<WatchedFeed>),
    /// Stop watching this feed.
    Unwatch(FeedId),
    /// I no longer watch for you, or no longer need you to.
    EndWatch,
    /// I hold this many of the feed's files.
    Files(FeedId, FileTally),
    /// This is what I want to hear from you when the feed grows.
    Interest(FeedId, Interest),
    /// These are the hosts of a feed's writer.
    Hosts(Box<HostList>),
}

/// The subtree against which the asker will check entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Anchor {
    /// Where the subtree lies.
    pub vertex: Vertex,
    /// The first bytes of the label that the asker has for the subtree.
    hint: [u8; 16],
}

impl Anchor {
    /// Whether the asker's subtree has this label.
    pub fn matches(&self, label: Label) -> bool {
        label.0.starts_with(&self.hint)
    }
}

impl From<Tile> for Anchor {
    fn from(tile: Tile) -> Self {
        Self { vertex: tile.vertex, hint: std::array::from_fn(|position| tile.label.0[position]) }
    }
}

/// How much of some entries is asked for, over a link on which a whole reply would take long.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Portion {
    /// How many bytes of the first entry the asker has already.
    pub offset: usize,
    /// About how large the reply may be. A [`Part`] is exactly this large, unless it is the last.
    pub max_bytes: usize,
}

/// A piece of one large entry.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    /// The size of the whole entry.
    pub size: usize,
    /// Its bytes from the offset that was asked for.
    pub data: Bytes,
    /// The entry's proof, in the last part. In the others it is empty.
    pub proof: RangeProof,
}

/// What a peer can be asked.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Request {
    /// Answer once you have sent all that you owed me.
    Ping,
    /// The prefix certificate from a length to a checkpoint.
    Certificate { feed: FeedId, from: u64, to: Checkpoint },
    /// An outline of `to`, cut at as many of `cuts` as is possible.
    Outline { feed: FeedId, cuts: Vec<u64>, to: Checkpoint },
    /// As many entries from the start of `range` as fit a reply.
    Entries { feed: FeedId, range: Range<u64>, anchor: Anchor, portion: Option<Portion> },
    /// The first differing entry of the branch that has `digest` just after it.
    ForkEntry { feed: FeedId, digest: Digest },
    /// Say in which shards your `Have`s are the same as mine.
    Resume(Fingerprints),
    /// Add this row to your identity.
    Join(Box<Join>),
    /// Be my watcher.
    Watch(WatchRequest),
    /// Something between a host and its client.
    Host(Box<HostRequest>),
    /// Something that a later release added.
    Unknown,
}

impl Request {
    /// The lane on which the reply comes.
    pub fn reply_lane(&self) -> Lane {
        match self {
            Self::Entries { .. } | Self::ForkEntry { .. } => Lane::Bulk,
            _ => Lane::Control,
        }
    }
}

/// What a peer answers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    /// I cannot answer. For entries, I have none of them before this index.
    Unavailable(u64),
    /// I have sent all that I owed you.
    Pong,
    /// The prefix certificate.
    Certificate(PrefixCertificate),
    /// The outline or, for a prefix certificate that I lack, my positional certificates.
    Outline(Outline),
    /// The first of the entries, with their proof.
    Entries(Batch, RangeProof),
    /// A piece of the first entry, which is too large for the portion.
    Part(Part),
    /// The differing entry.
    ForkEntry(Bytes),
    /// In these shards, my `Have`s are the same as yours.
    Resumed(Shards),
    /// Whether I have added the row, and if not, why.
    Joined(JoinAnswer),
    /// I am your watcher.
    Watching(WatchReply),
    /// The reply to a request between a host and its client.
    Host(Box<HostReply>),
}

impl Message {
    /// Appends a frame to `buffer`: the size in 4 big-endian bytes, then the message.
    pub fn write_frame(&self, buffer: &mut Vec<u8>) {
        use pb::frame::Kind;
        let kind = match self {
            Self::Have(have) => Kind::Have(have.to_proto()),
            Self::Leave(feed) => Kind::Leave(feed.to_proto()),
            Self::Request(id, request) => Kind::Request(pb::Request { id: *id, kind: request.to_proto() }),
            Self::Reply(id, reply) => Kind::Reply(pb::Reply { id: *id, kind: reply.to_proto() }),
            Self::Tell(announcement) => Kind::Tell(announcement.to_proto()),
            Self::Relaying(shards) => Kind::Relaying(shards.0),
            Self::Watch(feed) => Kind::Watch(feed.to_proto()),
            Self::Unwatch(feed) => Kind::Unwatch(feed.to_proto()),
            Self::Hosts(list) => Kind::Hosts(list.to_proto()),
            Self::EndWatch => Kind::EndWatch(pb::Empty {}),
            &Self::Files(feed, FileTally { count, end }) => {
                Kind::Files(pb::FileTally { feed: feed.to_proto(), count, end })
            }
            Self::Interest(feed, level) => {
                Kind::Interest(pb::Interest { feed: feed.to_proto(), level: level.to_proto() })
            }
        };
        let size = kind.encoded_len();
        buffer.reserve(4 + size);
        buffer.extend((size as u32).to_be_bytes());
        kind.encode(buffer);
    }

    /// Reads the bytes after a frame's size, or gives `None` for a kind that a later release added.
    pub fn decode(lane: Lane, frame: Bytes) -> Result<Option<Self>, Malformed> {
        match lane {
            Lane::Control => Self::decode_control(frame),
            Lane::Bulk => Self::decode_bulk(frame),
        }
    }

    /// Reads a frame of the bulk lane, which carries only replies; any other frame gives `None`. The lane has its own
    /// protobuf type, `BulkFrame`, without the messages that hold lists: its frames can be large, and a list could
    /// decode to many times their size.
    fn decode_bulk(frame: Bytes) -> Result<Option<Self>, Malformed> {
        use pb::{bulk_reply::Kind as Bulk, reply::Kind};
        let Some(reply) = pb::BulkFrame::decode(frame).map_err(|_| Malformed("frame"))?.reply else {
            return Ok(None);
        };
        let kind = reply.kind.map(|kind| match kind {
            Bulk::Unavailable(until) => Kind::Unavailable(until),
            Bulk::Entries(entries) => Kind::Entries(entries),
            Bulk::Part(part) => Kind::Part(part),
            Bulk::ForkEntry(entry) => Kind::ForkEntry(entry),
        });
        Ok(Some(Self::Reply(reply.id, Reply::from_proto(kind)?)))
    }

    /// Reads a frame of the control lane. Gives `None` for a kind of message that a later release added.
    fn decode_control(frame: Bytes) -> Result<Option<Self>, Malformed> {
        use pb::frame::Kind;
        Ok(match pb::Frame::decode(frame).map_err(|_| Malformed("frame"))?.kind {
            None => None,
            Some(Kind::Have(have)) => Some(Self::Have(Box::new(Have::from_proto(have)?))),
            Some(Kind::Leave(feed)) => Some(Self::Leave(FeedId::from_proto(feed)?)),
            Some(Kind::Request(request)) => {
                Some(Self::Request(request.id, Request::from_proto(request.kind)?))
            }
            Some(Kind::Reply(reply)) => Some(Self::Reply(reply.id, Reply::from_proto(reply.kind)?)),
            Some(Kind::Tell(announcement)) => Announcement::from_proto(announcement)?.map(Self::Tell),
            Some(Kind::Relaying(shards)) => Some(Self::Relaying(Shards(shards))),
            Some(Kind::Watch(feed)) => WatchedFeed::from_proto(feed)?.map(|feed| Self::Watch(Box::new(feed))),
            Some(Kind::Unwatch(feed)) => Some(Self::Unwatch(FeedId::from_proto(feed)?)),
            Some(Kind::Hosts(list)) => Some(Self::Hosts(Box::new(HostList::from_proto(list)?))),
            Some(Kind::EndWatch(_)) => Some(Self::EndWatch),
            Some(Kind::Files(pb::FileTally { feed, count, end })) => {
                Some(Self::Files(FeedId::from_proto(feed)?, FileTally { count, end }))
            }
            Some(Kind::Interest(pb::Interest { feed, level })) => {
                Some(Self::Interest(FeedId::from_proto(feed)?, Interest::from_proto(level)?))
            }
        })
    }
}

impl Proto for Request {
    type Form = Option<pb::request::Kind>;

    fn to_proto(&self) -> Self::Form {
        use pb::request::Kind;
        Some(match self {
            Self::Ping => Kind::Ping(pb::Empty {}),
            Self::Certificate { feed, from, to } => Kind::Certificate(pb::CertificateRequest {
                feed: feed.to_proto(),
                from: *from,
                to: to.length,
                digest: to.digest.to_proto(),
            }),
            Self::Outline { feed, cuts, to } => Kind::Outline(pb::OutlineRequest {
                feed: feed.to_proto(),
                cuts: cuts.clone(),
                to: to.length,
                digest: to.digest.to_proto(),
            }),
            Self::Entries { feed, range, anchor, portion } => Kind::Entries(pb::EntriesRequest {
                feed: feed.to_proto(),
                start: range.start,
                count: range.end - range.start,
                anchor_height: anchor.vertex.height().into(),
                anchor_hint: anchor.hint.to_vec().into(),
                // A `max_bytes` of 0 asks for a reply of the usual size.
                max_bytes: portion.map_or(0, |portion| portion.max_bytes as u32),
                offset: portion.map_or(0, |portion| portion.offset as u32),
            }),
            Self::ForkEntry { feed, digest } => {
                Kind::ForkEntry(pb::ForkEntryRequest { feed: feed.to_proto(), digest: digest.to_proto() })
            }
            Self::Resume(fingerprints) => Kind::Resume(fingerprints.to_proto()),
            Self::Join(join) => Kind::Join(join.to_proto()),
            Self::Watch(request) => Kind::Watch(request.to_proto()),
            Self::Host(request) => Kind::Host(request.to_proto()),
            // A request of a later release has no form in this one.
            Self::Unknown => return None,
        })
    }

    fn from_proto(kind: Self::Form) -> Result<Self, Malformed> {
        use pb::request::Kind;
        let checkpoint = |length, digest| Ok(Checkpoint { length, digest: Digest::from_proto(digest)? });
        Ok(match kind {
            None => Self::Unknown,
            Some(Kind::Ping(_)) => Self::Ping,
            Some(Kind::Watch(request)) => Self::Watch(WatchRequest::from_proto(request)?),
            Some(Kind::Host(request)) => {
                HostRequest::from_proto(request)?.map(Box::new).map_or(Self::Unknown, Self::Host)
            }
            Some(Kind::Join(join)) => Self::Join(Box::new(Join::from_proto(join)?)),
            Some(Kind::Resume(fingerprints)) => Self::Resume(Fingerprints::from_proto(fingerprints)?),
            Some(Kind::Certificate(pb::CertificateRequest { feed, from, to, digest })) => {
                Self::Certificate { feed: FeedId::from_proto(feed)?, from, to: checkpoint(to, digest)? }
            }
            Some(Kind::Outline(request)) if request.cuts.len() > MAX_CUTS => {
                return Err(Malformed("request: too many cuts"));
            }
            Some(Kind::Outline(pb::OutlineRequest { feed, cuts, to, digest })) => {
                Self::Outline { feed: FeedId::from_proto(feed)?, cuts, to: checkpoint(to, digest)? }
            }
            Some(Kind::Entries(request)) => {
                let range = request.start..request.start.saturating_add(request.count);
                // The anchor is the subtree of the given height above the first entry, and must hold all of the
                // range.
                let vertex = u8::try_from(request.anchor_height)
                    .ok()
                    .and_then(|height| Vertex::above(range.start, height))
                    .filter(|vertex| !range.is_empty() && range.end <= vertex.end())
                    .ok_or(Malformed("request for entries"))?;
                let anchor = Anchor { vertex, hint: array(&request.anchor_hint, "anchor")? };
                // A `max_bytes` of 0 asks for a reply of the usual size.
                let portion = match request.max_bytes {
                    0 => None,
                    max_bytes => {
                        Some(Portion { offset: request.offset as usize, max_bytes: max_bytes as usize })
                    }
                };
                Self::Entries { feed: FeedId::from_proto(request.feed)?, range, anchor, portion }
            }
            Some(Kind::ForkEntry(request)) => Self::ForkEntry {
                feed: FeedId::from_proto(request.feed)?,
                digest: Digest::from_proto(request.digest)?,
            },
        })
    }
}

impl Proto for Reply {
    type Form = Option<pb::reply::Kind>;

    fn to_proto(&self) -> Self::Form {
        use pb::reply::Kind;
        Some(match self {
            Self::Unavailable(until) => Kind::Unavailable(*until),
            Self::Pong => Kind::Pong(pb::Empty {}),
            Self::Joined(answer) => Kind::Joined((*answer).into()),
            Self::Watching(reply) => Kind::Watching(reply.to_proto()),
            Self::Host(reply) => Kind::Host(reply.to_proto()),
            Self::Resumed(shards) => Kind::Resumed(shards.0),
            Self::Certificate(certificate) => Kind::Certificate(certificate.to_proto()),
            Self::Outline(outline) => Kind::Outline(outline.to_proto()),
            Self::Entries(batch, proof) => {
                Kind::Entries(pb::Entries { proof: proof.0.to_proto(), packed: batch.packed().clone() })
            }
            Self::Part(Part { size, data, proof }) => {
                Kind::Part(pb::Part { size: *size as u32, data: data.clone(), proof: proof.0.to_proto() })
            }
            Self::ForkEntry(entry) => Kind::ForkEntry(entry.clone()),
        })
    }

    fn from_proto(kind: Self::Form) -> Result<Self, Malformed> {
        use pb::reply::Kind;
        Ok(match kind {
            // A kind of reply that a later release added counts as a refusal.
            None => Self::Unavailable(0),
            Some(Kind::Unavailable(until)) => Self::Unavailable(until),
            Some(Kind::Pong(_)) => Self::Pong,
            // An answer that a later release added counts as the default, `NotManager`.
            Some(Kind::Joined(answer)) => Self::Joined(answer.try_into().unwrap_or_default()),
            Some(Kind::Watching(reply)) => Self::Watching(WatchReply::from_proto(reply)?),
            Some(Kind::Host(reply)) => Self::Host(Box::new(HostReply::from_proto(reply)?)),
            Some(Kind::Resumed(shards)) => Self::Resumed(Shards(shards)),
            Some(Kind::Certificate(labels)) => Self::Certificate(Proto::from_proto(labels)?),
            Some(Kind::Outline(outline)) => Self::Outline(Outline::from_proto(outline)?),
            Some(Kind::Entries(entries)) => Self::Entries(
                Batch::from_packed(entries.packed).map_err(|_| Malformed("entries"))?,
                RangeProof(Vec::from_proto(entries.proof)?),
            ),
            Some(Kind::ForkEntry(entry)) if entry.len() <= MAX_ENTRY_SIZE => Self::ForkEntry(entry),
            Some(Kind::Part(pb::Part { size, data, proof })) if size as usize <= MAX_ENTRY_SIZE => {
                Self::Part(Part { size: size as usize, data, proof: RangeProof(Vec::from_proto(proof)?) })
            }
            Some(Kind::ForkEntry(_) | Kind::Part(_)) => return Err(Malformed("entry: too large")),
        })
    }
}
