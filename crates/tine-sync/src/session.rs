//! One peer: what we have yet to say to it, and what it has yet to answer.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use tine_feed::{FeedId, PeerId};
use tine_proto::{Lane, Message, Reply, Request, Shard, Shards};
use tine_store::CompactRecord;

use crate::{
    Offence, QuestionId, Time,
    bucket::Bucket,
    limits::{HOST_REQUESTS, OPEN_REQUESTS, SILENCE, WAITING_REQUESTS},
    pace::{Mark, Pace},
    purpose::Purpose,
    queue::{FeedQueue, release_spare_room},
};

/// An item in a session's send queue. It becomes a message only when its lane has room, so a slow peer gets the
/// newest state once, rather than every state in turn.
pub(crate) enum Outgoing {
    /// Ask whether the peer follows a feed.
    Offer(FeedId),
    /// Our state for a shared feed.
    Have(FeedId),
    /// How many files of a shared feed we hold.
    FileTally(FeedId),
    /// Our head or fork proof of a feed, for a watcher, and whether the watcher should publish it.
    Watch(FeedId, bool),
    /// The announcements that we have heard for a light node, and not yet sent to it.
    WatchedNews,
    /// The reply to a request.
    Serve(u64, Box<Request>),
    /// A barrier. Nothing behind it is sent until the peer has answered our fingerprints, since offers may have to
    /// go first.
    AwaitResumption,
    /// A finished message. It is boxed to keep items small, since a queue may have one for every feed.
    Message(Box<Message>),
}

impl From<Message> for Outgoing {
    fn from(message: Message) -> Self {
        Self::Message(Box::new(message))
    }
}

/// Who made a request, and so takes its reply.
pub(crate) enum Asker {
    Feed(FeedId, Purpose),
    /// The poll of this number.
    Poll(u64),
    /// The driver.
    Driver(QuestionId),
    /// A light node that wants a watcher. If `is_greeting`, its offers wait for the answer.
    Watch {
        is_greeting: bool,
    },
    /// The greeting, whose fingerprints stand for these records.
    Resumption(Vec<(FeedId, CompactRecord)>),
}

/// A request that has not been answered.
pub(crate) struct Pending {
    pub(crate) asker: Asker,
    /// The size that the reply is expected to have.
    cost: usize,
    lane: Lane,
    sent_at: Time,
    mark: Mark,
    overdue_at: Time,
    /// Whether the reply is so late that other peers may be asked instead.
    pub(crate) overdue: bool,
}

pub(crate) struct Session {
    pub(crate) peer: PeerId,
    pub(crate) dialled: bool,
    /// Our revision when the session opened. The offer of a feed that has changed since may be out of date.
    pub(crate) revision: u64,
    /// The shards that the peer relays, once it has said.
    pub(crate) shards: Option<Shards>,
    /// The last poll that the peer has answered.
    pub(crate) polled: u64,
    /// Whether the peer has sent fingerprints.
    pub(crate) has_resumed: bool,
    /// When the peer last asked us to be its watcher.
    pub(crate) asked_to_watch_at: Option<Time>,
    pub(crate) host_requests: Bucket,
    pub(crate) heard_at: Time,
    /// For each lane, the feeds that wait for room to ask.
    waiting_feeds: [FeedQueue; 2],
    outgoing: [VecDeque<Outgoing>; 2],
    /// The feeds whose growth the peer has not been told, at its own wish.
    pub(crate) withheld: BTreeSet<FeedId>,
    /// How many of the peer's requests wait for their replies.
    unserved: usize,
    /// The requests that wait for a recovering feed to hand out its head.
    postponed: Vec<(FeedId, Outgoing)>,
    pending: BTreeMap<u64, Pending>,
    next_request: u64,
    /// Since when the peer has owed a reply without sending anything.
    waiting_since: Time,
    pub(crate) pace: Pace,
    /// The mean size of the entries that the peer last sent. It is our guess for a feed of which we hold no entries.
    pub(crate) entry_size: Option<u64>,
}

impl Session {
    pub(crate) fn new(peer: PeerId, dialled: bool, revision: u64, polled: u64, now: Time) -> Self {
        Self {
            peer,
            dialled,
            revision,
            shards: None,
            polled,
            has_resumed: false,
            asked_to_watch_at: None,
            host_requests: Bucket::new(HOST_REQUESTS, now),
            waiting_feeds: Default::default(),
            heard_at: now,
            outgoing: Default::default(),
            withheld: BTreeSet::new(),
            unserved: 0,
            postponed: Vec::new(),
            pending: BTreeMap::new(),
            next_request: 0,
            waiting_since: now,
            pace: Pace::default(),
            entry_size: None,
        }
    }

    /// Whether the peer has said that it relays any shard.
    pub(crate) fn gossips(&self) -> bool {
        self.shards.is_some_and(|shards| shards != Shards::NONE)
    }

    pub(crate) fn relays(&self, shard: Shard) -> bool {
        self.shards.is_some_and(|shards| shards.contains(shard))
    }

    pub(crate) fn waiting_feeds(&mut self, lane: Lane) -> &mut FeedQueue {
        &mut self.waiting_feeds[lane as usize]
    }

    pub(crate) fn is_waited_for_by(&self, feed: FeedId) -> bool {
        self.waiting_feeds.iter().any(|waiting| waiting.contains(feed))
    }

    /// The driver's requests that the peer has not answered.
    pub(crate) fn open_questions(&self) -> impl Iterator<Item = QuestionId> {
        self.pending.values().filter_map(|pending| match pending.asker {
            Asker::Driver(id) => Some(id),
            _ => None,
        })
    }

    pub(crate) fn is_being_polled(&self) -> bool {
        self.pending.values().any(|pending| matches!(pending.asker, Asker::Poll(_)))
    }

    pub(crate) fn enqueue(&mut self, outgoing: Outgoing) {
        self.outgoing[Lane::Control as usize].push_back(outgoing);
    }

    pub(crate) fn enqueue_front(&mut self, outgoing: impl Into<Outgoing>) {
        self.outgoing[Lane::Control as usize].push_front(outgoing.into());
    }

    pub(crate) fn send(&mut self, message: Message) {
        self.enqueue(message.into());
    }

    /// Queues our state of each feed that was withheld.
    pub(crate) fn release_withheld(&mut self) {
        for feed in std::mem::take(&mut self.withheld) {
            self.enqueue(Outgoing::Have(feed));
        }
    }

    /// Removes one [`Outgoing::AwaitResumption`] barrier, and puts `first` at the front of the queue.
    pub(crate) fn resume_with(&mut self, first: impl Iterator<Item = Outgoing>) {
        let queue = &mut self.outgoing[Lane::Control as usize];
        if let Some(position) = queue.iter().position(|it| matches!(it, Outgoing::AwaitResumption)) {
            queue.remove(position);
        }
        *queue = first.chain(queue.drain(..)).collect();
    }

    pub(crate) fn backlog(&self) -> usize {
        self.outgoing[Lane::Control as usize].len()
    }

    pub(crate) fn serve(&mut self, id: u64, request: Request) -> Result<(), Offence> {
        let lane = request.reply_lane();
        self.outgoing[lane as usize].push_back(Outgoing::Serve(id, Box::new(request)));
        self.count_request()
    }

    /// Serves a request for labels only after [`serve_postponed`](Self::serve_postponed).
    pub(crate) fn postpone(&mut self, feed: FeedId, id: u64, request: Request) -> Result<(), Offence> {
        self.postponed.push((feed, Outgoing::Serve(id, Box::new(request))));
        self.count_request()
    }

    pub(crate) fn has_postponed(&self, feed: FeedId) -> bool {
        self.postponed.iter().any(|(about, _)| *about == feed)
    }

    pub(crate) fn serve_postponed(&mut self, feed: FeedId) {
        for (_, request) in self.postponed.extract_if(.., |(about, _)| *about == feed) {
            self.outgoing[Lane::Control as usize].push_back(request);
        }
    }

    fn count_request(&mut self) -> Result<(), Offence> {
        self.unserved += 1;
        if self.unserved > WAITING_REQUESTS { Err(Offence::Flood) } else { Ok(()) }
    }

    pub(crate) fn next_outgoing(&mut self, lane: Lane) -> Option<Outgoing> {
        let outgoing =
            self.outgoing[lane as usize].pop_front_if(|next| !matches!(next, Outgoing::AwaitResumption))?;
        release_spare_room(&mut self.outgoing[lane as usize]);
        if matches!(outgoing, Outgoing::Serve(..)) {
            self.unserved -= 1;
        }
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
            && (lane == Lane::Control || self.expected() < self.pace.window())
    }

    /// Queues a request, and remembers who takes its reply and when that is overdue. The first open request starts the
    /// wait after which a peer that sends nothing is dropped.
    pub(crate) fn ask(&mut self, request: Request, asker: Asker, now: Time) {
        if self.pending.is_empty() {
            self.waiting_since = now;
        }
        let cost = if let Asker::Feed(_, purpose) = &asker { purpose.expected_size() } else { 0 };
        let pending = Pending {
            asker,
            cost,
            lane: request.reply_lane(),
            sent_at: now,
            mark: self.pace.mark(),
            overdue_at: now + self.pace.patience(),
            overdue: false,
        };
        self.pending.insert(self.next_request, pending);
        self.send(Message::Request(self.next_request, request));
        self.next_request += 1;
    }

    /// Closes the request `id` and returns it, and adjusts the pace to how its reply came.
    pub(crate) fn answered(&mut self, id: u64, reply: &Reply, now: Time) -> Result<Pending, Offence> {
        let pending = self.pending.remove(&id).ok_or(Offence::Unasked)?;
        let bytes = match reply {
            Reply::Entries(batch, _) => batch.packed().len(),
            Reply::Part(part) => part.data.len(),
            Reply::ForkEntry(entry) => entry.len(),
            _ => 0,
        };
        self.pace.note_reply(pending.mark, now.saturating_sub(pending.sent_at), bytes);
        Ok(pending)
    }

    /// Restarts the wait for silence. Any traffic counts, since our requests may be queued behind our own data.
    pub(crate) fn note_heard(&mut self, now: Time) {
        self.heard_at = now;
        self.waiting_since = now;
    }

    pub(crate) fn is_silent(&self, now: Time) -> bool {
        !self.pending.is_empty() && now >= self.waiting_since + SILENCE
    }

    /// Marks the requests that have become overdue by `now`, and shows each to `give_up`.
    pub(crate) fn expire(&mut self, now: Time, mut give_up: impl FnMut(FeedId, &Purpose)) {
        let due = |pending: &&mut Pending| !pending.overdue && pending.overdue_at <= now;
        for pending in self.pending.values_mut().filter(due) {
            pending.overdue = true;
            if pending.lane == Lane::Bulk {
                self.pace.note_overdue();
            }
            if let Asker::Feed(feed, purpose) = &pending.asker {
                give_up(*feed, purpose);
            }
        }
    }

    /// When the next reply becomes overdue, or the peer counts as silent. `None` if it owes nothing.
    pub(crate) fn deadline(&self) -> Option<Time> {
        if self.pending.is_empty() {
            return None;
        }
        let silent_at = self.waiting_since + SILENCE;
        let timely = self.pending.values().filter(|pending| !pending.overdue);
        Some(timely.map(|pending| pending.overdue_at).fold(silent_at, Time::min))
    }
}
