//! What travels between nodes.
//!
//! A link has two ordered lanes each way, which overtake each other. On a slow link, both lanes queue.
//! Gossipsub is modelled as a flood that validates, drops duplicates, and loses some.

use std::{sync::Arc, time::Duration};

use rand::RngExt;
use tine_proto::{Announcement, Lane, Message, Shard};
use tine_sync::{Input, SessionId, Time};

use super::{Event, World};

impl World {
    pub fn connect(&mut self, from: usize, to: usize) {
        if from != to && !self.nodes[from].links.values().any(|&other| other == to) {
            self.counter += 1;
            let session = SessionId(self.counter);
            self.nodes[from].links.insert(session, to);
            self.nodes[to].links.insert(session, from);
            self.input(to, Input::Opened { session, peer: self.id(from), dialled: false });
            self.input(from, Input::Opened { session, peer: self.id(to), dialled: true });
        }
    }

    /// `node` knows at once, and the other end a little later.
    pub fn cut(&mut self, node: usize, session: SessionId) {
        if let Some(other) = self.nodes[node].links.remove(&session) {
            let at = self.later();
            self.plan(at, other, Event::Closed(session));
            self.input(node, Input::Closed(session));
        }
    }

    pub fn isolate(&mut self, node: usize) {
        self.nodes[node].links.clone().into_keys().for_each(|session| self.cut(node, session));
    }

    /// Holds up the messages of a link, in both directions, for the next while.
    pub fn stall(&mut self, session: SessionId, duration: Duration) {
        for (_, free_at) in self.lane_free_at.iter_mut().filter(|((id, ..), _)| *id == session) {
            *free_at = self.now + duration;
        }
    }

    pub fn send(&mut self, node: usize, to: usize, session: SessionId, lane: Lane, message: Message) {
        self.trace(node, || format!("to {to}: {message:?}"));
        let mut frame = Vec::new();
        message.write_frame(&mut frame);
        assert!(frame.len() - 4 <= lane.max_frame());
        self.nodes[node].bytes_sent += frame.len();
        self.nodes[to].bytes_received += frame.len();
        self.traffic.messages += 1;
        self.traffic.message_bytes += frame.len();
        self.traffic.requests += usize::from(matches!(message, Message::Request(..)));
        let is_head_for_light = matches!(message, Message::Tell(Announcement::Head(..))) && self.is_light(to);
        if is_head_for_light || matches!(message, Message::Watch(_)) {
            self.traffic.light_gossip.insert((node, to, frame.clone()));
        }
        let at = self.later() + self.carry(node, to, session, frame.len());
        let at = *self
            .lane_free_at
            .entry((session, node, lane))
            .and_modify(|free| *free = at.max(*free))
            .or_insert(at);
        self.plan(at, to, Event::Frame(session, lane, frame));
    }

    /// How long a slow link takes for `size` more bytes. Meanwhile both ends see that it is alive, as the
    /// network's heartbeats let them.
    fn carry(&mut self, from: usize, to: usize, session: SessionId, size: usize) -> Duration {
        const HEARTBEAT: Duration = Duration::from_secs(5);
        let Some(rate) = [from, to].iter().filter_map(|&node| self.nodes[node].rate).min() else {
            return Duration::ZERO;
        };
        let free_at = self.wire_free_at.entry((session, from)).or_default();
        let start = self.now.max(*free_at);
        let end = start + Duration::from_secs_f64(size as f64 / rate as f64);
        *free_at = end;
        for beat in start.as_secs() / HEARTBEAT.as_secs() + 1..=end.as_secs() / HEARTBEAT.as_secs() {
            for node in [from, to] {
                self.plan(HEARTBEAT * beat as u32, node, Event::Receiving(session));
            }
        }
        end - self.now
    }

    /// Publishes an announcement, or forwards the bytes in which it came.
    pub fn flood(&mut self, node: usize, announcement: Announcement, came: Option<(SessionId, Arc<[u8]>)>) {
        let Some(told) = self.nodes[node].conduct.announcement(&mut self.dice, announcement.clone()) else {
            return;
        };
        let (source, bytes) = if told == announcement { came.unzip() } else { (None, None) };
        let bytes = bytes.unwrap_or_else(|| told.encode(self.now.as_secs()).into());
        if source.is_none() && !self.nodes[node].seen.insert(blake3::hash(&bytes)) {
            return;
        }
        for (session, other) in self.nodes[node].links.clone() {
            if Some(session) != source && self.nodes[other].shards.contains(Shard::of(told.feed())) {
                self.nodes[node].bytes_sent += bytes.len();
                self.nodes[other].bytes_received += bytes.len();
                if !self.dice.random_bool(self.gossip_loss) {
                    let at = self.later();
                    self.plan(at, other, Event::Gossip(session, bytes.clone()));
                }
            }
        }
    }

    fn later(&mut self) -> Time {
        self.now + Duration::from_millis(self.dice.random_range(self.delay_ms.clone()))
    }
}
