//! Feeding a node's state machine, and doing what it asks.

use std::time::Duration;

use rand::RngExt;
use tine_proto::{Announcement, Lane, Message, Request};
use tine_sync::{Action, Input, Offence, Verdict};

use super::{Event, World};
use crate::liar::Conduct;

impl World {
    pub fn input(&mut self, node: usize, input: Input) {
        if let Input::Demand(feed, _, range) = &input
            && !range.is_empty()
        {
            self.promises.asked.entry((node, *feed)).or_default().insert(range.clone());
        }
        self.nodes[node].replicator.handle(self.now, input);
        self.drain(node);
    }

    pub(super) fn deliver(&mut self, node: usize, event: Event) {
        match event {
            Event::Frame(session, lane, frame) => {
                let mut message = Message::decode(lane, frame[4..].to_vec().into()).unwrap().unwrap();
                if let Message::Request(_, Request::Entries { portion, .. }) = &mut message {
                    portion.take_if(|_| self.nodes[node].is_old);
                }
                if let Message::Request(_, request @ Request::Watch(_)) = &mut message
                    && self.nodes[node].is_old
                {
                    *request = Request::Unknown;
                }
                if self.nodes[node]
                    .links
                    .get(&session)
                    .is_some_and(|&from| self.nodes[from].conduct != Conduct::Tampers)
                {
                    self.promises.note_message(node, &self.nodes, &message, self.now);
                }
                for message in self.nodes[node].conduct.hearing(message) {
                    self.input(node, Input::Message(session, message));
                }
            }
            Event::Gossip(session, bytes) => {
                let Some(&from) = self.nodes[node].links.get(&session) else { return };
                if self.nodes[node].seen.insert(blake3::hash(&bytes)) {
                    let (peer, announcement) =
                        (self.id(from), Announcement::decode(&bytes).unwrap().unwrap());
                    match self.nodes[node].replicator.hear(self.now, peer, announcement.clone()) {
                        Verdict::Accept => {
                            self.promises.note_announcement(node, &self.nodes, &announcement, self.now);
                            self.flood(node, announcement, Some((session, bytes)));
                        }
                        Verdict::Ignore => {}
                        Verdict::Reject => self.blame(from, Offence::Announcement),
                    }
                    self.drain(node);
                }
            }
            Event::Receiving(session) => self.input(node, Input::Receiving(session)),
            Event::Closed(session) => {
                self.nodes[node].links.remove(&session);
                self.input(node, Input::Closed(session));
            }
            Event::Commit { life } if life == self.nodes[node].life => self.finish_commit(node),
            Event::Tick if self.nodes[node].tick_at.take_if(|at| *at <= self.now).is_some() => {
                self.input(node, Input::Tick)
            }
            Event::Commit { .. } | Event::Tick => {}
        }
    }

    fn blame(&mut self, node: usize, offence: Offence) {
        assert!(
            self.nodes[node].conduct != Conduct::Honest,
            "no false blame: honest node {node} was dropped: {offence}"
        );
        self.traffic.drops.push((node, offence));
    }

    /// Does all that the state machine wants, as a driver does after each input.
    pub fn drain(&mut self, node: usize) {
        while let Some(action) = self.nodes[node].replicator.next_action() {
            match action {
                Action::Drop(session, offence) => {
                    self.nodes[node]
                        .links
                        .get(&session)
                        .copied()
                        .into_iter()
                        .for_each(|other| self.blame(other, offence));
                    self.cut(node, session);
                }
                Action::Publish(announcement) => {
                    *self.traffic.published.entry(announcement.feed()).or_default() += 1;
                    self.flood(node, announcement, None);
                }
                Action::Subscribe(shards) => self.nodes[node].shards = shards,
                Action::PeersChanged(_)
                | Action::Confirmed(..)
                | Action::Polled(_)
                | Action::Unanswered(_)
                | Action::JoinAsked(..)
                | Action::HostAsked(..)
                | Action::Answered(..)
                | Action::Seek(_)
                | Action::QuotaReached(..)
                | Action::CosigningEnded => {}
            }
        }
        if let Some(changes) = self.nodes[node].replicator.take_changes() {
            let at = self.now + Duration::from_millis(self.dice.random_range(1..20));
            self.nodes[node].committing = Some(changes);
            self.plan(at, node, Event::Commit { life: self.nodes[node].life });
        }
        for (session, other) in self.nodes[node].links.clone() {
            for lane in Lane::BOTH {
                while let Some(message) = self.nodes[node].replicator.next_message(session, lane) {
                    if let Some(message) = self.nodes[node].conduct.message(&mut self.dice, message) {
                        self.send(node, other, session, lane, message);
                    }
                }
            }
        }
        if let Some(at) = self.nodes[node].replicator.deadline()
            && self.nodes[node].tick_at.is_none_or(|planned| at < planned)
        {
            self.nodes[node].tick_at = Some(at);
            self.plan(at, node, Event::Tick);
        }
    }
}
