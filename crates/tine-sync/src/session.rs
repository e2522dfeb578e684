//! One peer: what we have yet to say to it, and what it has yet to answer.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    ops::Range,
};

use tine_feed::{
    Branch, Cosignature, FeedId, Head, PeerId,
    tree::{Checkpoint, Tile},
};
use tine_proto::{Have, Lane, Message, Request, Shards};

use crate::{
    Offence, SessionId, Time,
    feed::Search,
    limits::{OPEN_REQUESTS, OVERDUE, PEER_WINDOW, REPLY_SIZE, SILENCE, WAITING_REQUESTS},
};

/// Something to say. It becomes a message only when its lane has room, so a slow peer gets the
/// newest state once, rather than every state in turn.
pub(crate) enum Outgoing {
    /// Ask whether the peer follows a feed.
    Offer(FeedId),
    /// Our state for a shared feed.
    Have(FeedId),
    /// The reply to a request.
    Serve(u64, Request),
    /// Nothing more until the peer has answered our fingerprints, since offers may have to go first.
    AwaitResumption,
    Message(Message),
}

/// Why a request about a feed was made.
pub(crate) enum Purpose {
    Link(Box<Link>),
    Probe(Box<Search>),
    Position(Checkpoint),
    /// To see how these cosigned heads, the longest first, continue ours.
    Endorsement(Vec<Cosignature>),
    Entries {
        range: Range<u64>,
        anchor: Tile,
    },
    ForkEntry(Branch),
}

/// Two heads to relate: ours, and that of the session `about`.
#[derive(Clone, Copy)]
pub(crate) struct Link {
    pub(crate) about: SessionId,
    pub(crate) shorter: Option<Head>,
    pub(crate) longer: Head,
}

impl Link {
    pub(crate) fn start(&self) -> u64 {
        self.shorter.map_or(0, |head| head.length())
    }
}

pub(crate) struct Pending {
    /// `None` for a ping or fingerprints.
    pub(crate) about: Option<(FeedId, Purpose)>,
    /// The size that the reply is expected to have.
    cost: usize,
    lane: Lane,
    sent_at: Time,
    /// Whether others have been asked in its stead.
    pub(crate) overdue: bool,
}

/// Feeds that wait for room to ask, in order of arrival.
#[derive(Default)]
pub(crate) struct Line {
    order: VecDeque<FeedId>,
    members: BTreeSet<FeedId>,
}

impl Line {
    pub(crate) fn join(&mut self, feed: FeedId) {
        if self.members.insert(feed) {
            self.order.push_back(feed);
        }
    }

    pub(crate) fn next(&mut self) -> Option<FeedId> {
        self.order.pop_front().inspect(|feed| _ = self.members.remove(feed))
    }

    pub(crate) fn len(&self) -> usize {
        self.order.len()
    }
}

pub(crate) struct Session {
    pub(crate) peer: PeerId,
    pub(crate) dialled: bool,
    /// Our revision when it opened. Feeds that changed since may have been offered as they were before.
    pub(crate) revision: u64,
    /// The shards that the peer relays, once it has said.
    pub(crate) shards: Option<Shards>,
    /// The last poll that the peer has answered, and the one that it has been sent.
    pub(crate) polled: u64,
    pub(crate) polling: Option<u64>,
    /// What our fingerprints stand for, until the peer answers them.
    pub(crate) resuming: Vec<Have>,
    /// Whether the peer has sent fingerprints.
    pub(crate) has_resumed: bool,
    pub(crate) lines: [Line; 2],
    pub(crate) heard_at: Time,
    outgoing: [VecDeque<Outgoing>; 2],
    unserved: usize,
    pending: BTreeMap<u64, Pending>,
    next_request: u64,
    /// Since when the peer has owed a reply without sending any.
    waiting_since: Time,
    /// Grows with each timely reply and halves with a late one, so a slow link is asked for little.
    window: usize,
}

impl Session {
    pub(crate) fn new(peer: PeerId, dialled: bool, revision: u64, polled: u64, now: Time) -> Self {
        Self {
            peer,
            dialled,
            revision,
            shards: None,
            polled,
            polling: None,
            resuming: Vec::new(),
            has_resumed: false,
            lines: Default::default(),
            heard_at: now,
            outgoing: Default::default(),
            unserved: 0,
            pending: BTreeMap::new(),
            next_request: 0,
            waiting_since: now,
            window: PEER_WINDOW / 2,
        }
    }

    pub(crate) fn say(&mut self, outgoing: Outgoing) {
        self.outgoing[Lane::Control as usize].push_back(outgoing);
    }

    pub(crate) fn say_next(&mut self, message: Message) {
        self.outgoing[Lane::Control as usize].push_front(Outgoing::Message(message));
    }

    pub(crate) fn send(&mut self, message: Message) {
        self.say(Outgoing::Message(message));
    }

    /// Says `first`, and then what was held back.
    pub(crate) fn resume_with(&mut self, first: impl Iterator<Item = Outgoing>) {
        let queue = &mut self.outgoing[Lane::Control as usize];
        *queue = first.chain(queue.drain(..).filter(|it| !matches!(it, Outgoing::AwaitResumption))).collect();
    }

    pub(crate) fn backlog(&self) -> usize {
        self.outgoing[Lane::Control as usize].len()
    }

    pub(crate) fn serve(&mut self, id: u64, request: Request) -> Result<(), Offence> {
        self.unserved += 1;
        self.outgoing[request.reply_lane() as usize].push_back(Outgoing::Serve(id, request));
        if self.unserved > WAITING_REQUESTS { Err(Offence::Flood) } else { Ok(()) }
    }

    pub(crate) fn next_outgoing(&mut self, lane: Lane) -> Option<Outgoing> {
        let outgoing =
            self.outgoing[lane as usize].pop_front_if(|next| !matches!(next, Outgoing::AwaitResumption))?;
        self.unserved -= usize::from(matches!(outgoing, Outgoing::Serve(..)));
        Some(outgoing)
    }

    /// The bytes that open requests are expected to bring, apart from those given up on.
    pub(crate) fn expected(&self) -> usize {
        self.pending.values().filter(|pending| !pending.overdue).map(|pending| pending.cost).sum()
    }

    pub(crate) fn owes(&self, lane: Lane) -> bool {
        self.pending.values().any(|pending| pending.lane == lane)
    }

    pub(crate) fn is_overdue(&self, lane: Lane) -> bool {
        self.pending.values().any(|pending| pending.lane == lane && pending.overdue)
    }

    pub(crate) fn has_room(&self, lane: Lane) -> bool {
        self.pending.values().filter(|pending| pending.lane == lane).count() < OPEN_REQUESTS
            && !self.is_overdue(lane)
            && (lane == Lane::Control || self.expected() < self.window)
    }

    pub(crate) fn ask(&mut self, request: Request, about: Option<(FeedId, Purpose)>, cost: usize, now: Time) {
        if self.pending.is_empty() {
            self.waiting_since = now;
        }
        let pending = Pending { about, cost, lane: request.reply_lane(), sent_at: now, overdue: false };
        self.pending.insert(self.next_request, pending);
        self.send(Message::Request(self.next_request, request));
        self.next_request += 1;
    }

    pub(crate) fn answered(&mut self, id: u64, now: Time) -> Result<Pending, Offence> {
        let pending = self.pending.remove(&id).ok_or(Offence::Unasked)?;
        self.note_progress(now);
        if !pending.overdue {
            self.window = (self.window + pending.cost).min(PEER_WINDOW);
        }
        Ok(pending)
    }

    pub(crate) fn note_progress(&mut self, now: Time) {
        self.waiting_since = now;
    }

    pub(crate) fn is_silent(&self, now: Time) -> bool {
        !self.pending.is_empty() && now >= self.waiting_since + SILENCE
    }

    /// Marks the requests that have become overdue by `now`, and shows each to `give_up`.
    pub(crate) fn expire(&mut self, now: Time, mut give_up: impl FnMut(FeedId, &Purpose)) {
        let due = |pending: &&mut Pending| !pending.overdue && now.saturating_sub(pending.sent_at) >= OVERDUE;
        for pending in self.pending.values_mut().filter(due) {
            pending.overdue = true;
            if pending.lane == Lane::Bulk {
                self.window = (self.window / 2).max(REPLY_SIZE / 2);
            }
            if let Some((feed, purpose)) = &pending.about {
                give_up(*feed, purpose);
            }
        }
    }

    pub(crate) fn deadline(&self) -> Option<Time> {
        let silent_at = (!self.pending.is_empty()).then(|| self.waiting_since + SILENCE)?;
        let oldest = self.pending.values().find(|pending| !pending.overdue);
        Some(oldest.map_or(silent_at, |pending| silent_at.min(pending.sent_at + OVERDUE)))
    }
}
