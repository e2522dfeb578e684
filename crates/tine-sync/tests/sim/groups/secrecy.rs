//! Who can read what. Each device is given every entry that was ever written, and tries every key that it can get.

use std::collections::{BTreeSet, HashMap};

use tine_feed::{FeedId, ReadKey};
use tine_identity::{
    DeviceSecret,
    group::{Cipher, Commitment, Entry, Grant, Message, Parser},
};

use super::{MANAGER, MIRROR, Member, OWNER, Run};

/// One message, and what its writer had heard by then.
pub struct Written {
    writer: usize,
    text: String,
    message: Message,
    /// The lengths of the group's roster and of the owner's.
    heard: [u64; 2],
}

impl Member {
    fn is_shut_out(&self, [roster, owners_roster]: [u64; 2]) -> bool {
        // The owner's roster is followed for the sake of rows that are known.
        let is_revoked = self.joined_at <= roster && self.revoked_at.is_some_and(|at| at <= owners_roster);
        is_revoked || self.removed_at.is_some_and(|at| at <= roster)
    }
}

impl Run {
    pub(super) fn note_written(&mut self, writer: usize, length_before: u64, texts: Vec<String>) {
        let (node, feed) = (self.members[writer].node, self.members[writer].key.id());
        if self.world.record(node, feed).length() == length_before {
            return;
        }
        let heard = [(MANAGER, self.group), (OWNER, self.owner)].map(|(manager, identity)| {
            let roster = self.world.record(manager, identity).identity.as_ref().unwrap().roster.unwrap();
            // A head whose entry is not held yet says nothing of rows.
            let held = self.world.nodes[node].store.reader().record(roster);
            let is_settled =
                |end: &u64| held.as_ref().is_some_and(|it| it.heads().all(|head| head.length() <= *end));
            held.as_ref().and_then(|it| it.held.last()).map(|run| run.end).filter(is_settled).unwrap_or(0)
        });
        let stored = self.world.nodes[node].store.reader().feed(feed).unwrap();
        for (index, text) in (stored.record().length() - texts.len() as u64..).zip(texts) {
            let entry = stored.entries(index..index + 1, 0).unwrap().into_entries().next().unwrap();
            let Some(Entry::Message(message)) = Parser::new(feed).parse(index, &entry) else {
                panic!("no message")
            };
            self.written.push(Written { writer, text, message, heard });
        }
    }

    pub(super) fn check_secrecy(&self) {
        let grants = self.grants();
        for (reader, member) in self.members.iter().enumerate() {
            let keys = self.keys_of(member, &grants);
            let mut ciphers: HashMap<usize, Vec<Cipher>> = HashMap::new();
            for written in self.written.iter().filter(|written| written.writer != reader) {
                let (writer, text) = (&self.members[written.writer], &written.text);
                let of_writer = || keys.iter().map(|key| Cipher::new(writer.key.id(), key)).collect();
                let opened = ciphers
                    .entry(written.writer)
                    .or_insert_with(of_writer)
                    .iter()
                    .find_map(|it| written.message.open(it));
                assert!(opened.as_ref().is_none_or(|opened| opened == text.as_bytes()));
                let had_joined = member.joined_at <= written.heard[0];
                if member.is_shut_out(written.heard) {
                    assert!(opened.is_none(), "the removed read nothing more: member {reader} reads {text}");
                } else if !had_joined && !self.has_history {
                    assert!(opened.is_none(), "newcomers read no past: member {reader} reads {text}");
                } else if member.revoked_at.is_none() {
                    let stays = |it: &Member| it.removed_at.is_none() && !it.was_restored;
                    let is_owed = had_joined || stays(member) && stays(writer);
                    assert!(opened.is_some() || !is_owed, "members read: member {reader} cannot read {text}");
                }
            }
        }
    }

    /// The mirror and all members have every entry of the members that are left, and no plain text.
    pub(super) fn check_delivery(&self) {
        let staying = || self.members.iter().filter(|member| member.removed_at.is_none());
        for writer in staying().filter(|writer| !writer.was_restored) {
            let entries = self.world.held_entries(writer.node, writer.key.id());
            assert!(
                !String::from_utf8_lossy(&entries.concat()).contains("message "),
                "mirrors read nothing: plain text"
            );
            for node in staying().map(|member| member.node).chain([MIRROR]) {
                assert!(
                    self.world.held_entries(node, writer.key.id()) == entries,
                    "groups converge: node {node}"
                );
            }
        }
    }

    /// Those of every branch.
    fn grants(&self) -> Vec<(FeedId, Grant)> {
        let feeds: BTreeSet<FeedId> = self.members.iter().map(|member| member.key.id()).collect();
        let mut grants = Vec::new();
        for story in self.world.stories.iter().filter(|story| feeds.contains(&story.feed())) {
            for (index, entry) in (0..).zip(&story.entries) {
                if let Some(Entry::Grant(grant)) =
                    Parser::new(story.feed()).parse(index, &entry.clone().into())
                {
                    grants.push((story.feed(), grant));
                }
            }
        }
        grants
    }

    /// The keys that are wrapped for a member, and all that those lead to.
    fn keys_of(&self, member: &Member, grants: &[(FeedId, Grant)]) -> Vec<ReadKey> {
        let device = DeviceSecret::of(&member.key);
        let mut found: Vec<ReadKey> =
            grants.iter().filter_map(|(feed, it)| it.open(self.group, *feed, &device)).collect();
        let mut keys = Vec::new();
        while let Some(key) = found.pop() {
            if !keys.contains(&key) {
                for (feed, grant) in
                    grants.iter().filter(|(_, grant)| grant.commitment() == Commitment::to(&key))
                {
                    found.extend(grant.earlier_keys(&Cipher::new(*feed, &key)));
                }
                keys.push(key);
            }
        }
        keys
    }
}
