//! Nodes that run the honest code, and tamper with what it says.

use rand::RngExt;
use tine_feed::{Batch, Comparison, FeedId, ForkClaim, SignedHead, tree::*};
use tine_proto::{Announcement, Have, Message, Reply, Request};

use crate::world::Dice;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Conduct {
    #[default]
    Honest,
    /// Never passes on a proof, as a cheating author would not.
    HidesForks,
    /// Agrees to watch, and passes no announcement on, either way.
    Mute,
    /// Announces heads, and declines to certify them.
    Declines,
    /// Answers no request.
    Stalls,
    /// Answers in time, but with one entry, or with no outline and a `Have` that offers it again.
    Teases,
    /// Alters a share of everything, and makes up forks.
    Tampers,
}

impl Conduct {
    /// What its honest code is told, in the place of what came.
    pub fn hearing(self, mut message: Message) -> Vec<Message> {
        match (self, &mut message) {
            (Self::Teases, Message::Request(_, Request::Entries { range, .. })) => {
                range.end = range.start + 1
            }
            (Self::Teases, Message::Request(id, Request::Outline { feed, .. })) => {
                let (held, cosignatures, witnesses) = Default::default();
                let ask = Have {
                    branches: Vec::new(),
                    identity_mark: None,
                    hosts_serial: 0,
                    feed: *feed,
                    head: None,
                    held,
                    ask: true,
                    wants_entries: false,
                    growth: None,
                    fork: None,
                    cosignatures,
                    witnesses,
                };
                return vec![Message::Have(Box::new(ask)), Message::Request(*id, Request::Unknown)];
            }
            _ => {}
        }
        vec![message]
    }

    pub fn message(self, dice: &mut Dice, message: Message) -> Option<Message> {
        match (self, message) {
            (_, Message::Tell(announcement)) => self.announcement(dice, announcement).map(Message::Tell),
            (Self::Stalls, Message::Reply(..)) => None,
            (Self::Declines, Message::Reply(id, reply)) if reply != Reply::Pong => {
                Some(Message::Reply(id, Reply::Unavailable(0)))
            }
            (Self::Declines | Self::Stalls, Message::Have(mut have)) => {
                have.growth = None;
                Some(Message::Have(have))
            }
            (Self::Tampers, message) if dice.random_bool(0.3) => Some(tamper(dice, message)),
            (_, message) => Some(message),
        }
    }

    pub fn announcement(self, dice: &mut Dice, announcement: Announcement) -> Option<Announcement> {
        match (self, announcement) {
            (Self::Mute, _) | (Self::HidesForks | Self::Tampers, Announcement::Fork(_)) => None,
            (Self::Tampers, Announcement::Head(feed, head)) if dice.random_bool(0.5) => {
                Some(frame(feed, head))
            }
            (_, announcement) => Some(announcement),
        }
    }
}

/// An accusation made of one real signature.
fn frame(feed: FeedId, head: SignedHead) -> Announcement {
    let mut forged = head;
    forged.checkpoint.digest.0[0] ^= 1;
    let differ = Comparison { length: head.checkpoint.length, certificates: Default::default() };
    Announcement::Fork(Box::new(ForkClaim { feed, heads: [head, forged], differ, agree: None }))
}

fn tamper(dice: &mut Dice, mut message: Message) -> Message {
    let mut flip = |labels: &mut Vec<Label>| match labels.len() {
        0 => labels.push(Label([0; 32])),
        count => labels[dice.random_range(0..count)].0[0] ^= 1,
    };
    let rewrite = |batch: &Batch| Batch::from_entries(batch.iter().map(|_| "forged")).unwrap();
    match &mut message {
        Message::Reply(_, Reply::Certificate(certificate)) => flip(&mut certificate.0),
        Message::Reply(_, Reply::Entries(batch, _)) => *batch = rewrite(batch),
        Message::Reply(_, Reply::Part(part)) => part.data = vec![0; part.data.len()].into(),
        Message::Reply(id, _) => *id += 1000,
        Message::Have(have) => match (&mut have.growth, &mut have.head) {
            (Some(growth), _) if growth.entries.is_empty() => flip(&mut growth.certificate.0),
            (Some(growth), _) => growth.entries = rewrite(&growth.entries),
            (_, Some(head)) => head.checkpoint.digest.0[0] ^= 1,
            _ => {}
        },
        _ => {}
    }
    message
}
