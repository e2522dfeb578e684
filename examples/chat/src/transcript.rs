//! Merging the members' feeds into one order that is the same for everyone.
//!
//! Each message says how much of the other feeds its author had seen. Messages are sorted by the size
//! of that past, and held back until it has arrived, so an answer never comes before its question.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};
use tine::{FeedId, Link};

/// What an entry holds, as JSON.
#[derive(Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "lowercase")]
pub(crate) enum Post {
    Name {
        name: String,
    },
    Member {
        link: Link,
    },
    Say {
        text: String,
        seen: Vec<(FeedId, u64)>,
    },
    /// From a later version, or from a member who writes nonsense.
    #[serde(other)]
    Unknown,
}

/// Something that a member said.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    /// The member's feed.
    pub author: FeedId,
    /// Its index there.
    pub index: u64,
    /// The words, as the author wrote them.
    pub text: String,
}

#[derive(Default)]
struct Author {
    name: Option<String>,
    /// How many of their entries have been taken in.
    taken: u64,
    held_back: VecDeque<(u64, Post)>,
    /// The size of the past of their last message.
    past: u64,
    disputed_from: Option<u64>,
}

#[derive(Default)]
pub(crate) struct Transcript {
    authors: BTreeMap<FeedId, Author>,
    messages: BTreeMap<(u64, FeedId, u64), Message>,
}

impl Transcript {
    pub(crate) fn compose(&self, me: FeedId, text: &str) -> Post {
        let seen =
            self.authors.iter().filter(|(feed, _)| **feed != me).map(|(&feed, author)| (feed, author.taken));
        Post::Say { text: text.into(), seen: seen.collect() }
    }

    pub(crate) fn add(&mut self, feed: FeedId, index: u64, post: Post) {
        self.authors.entry(feed).or_default().held_back.push_back((index, post));
        self.release();
    }

    pub(crate) fn note_fork(&mut self, feed: FeedId, agreed_length: u64) {
        self.authors.entry(feed).or_default().disputed_from = Some(agreed_length);
        self.release();
    }

    fn release(&mut self) {
        let is_ready = |transcript: &Self, author: &Author| match author.held_back.front() {
            // What its author saw of a forked feed may be a branch that we never get.
            Some((_, Post::Say { seen, .. })) => seen.iter().all(|&(feed, length)| {
                let author = transcript.authors.get(&feed);
                author.map_or(0, |it| it.taken) >= length
                    || author.is_some_and(|it| it.disputed_from.is_some())
            }),
            other => other.is_some(),
        };
        while let Some((&feed, _)) = self.authors.iter().find(|(_, author)| is_ready(self, author))
            && let Some(author) = self.authors.get_mut(&feed)
            && let Some((index, post)) = author.held_back.pop_front()
        {
            author.taken = index + 1;
            match post {
                Post::Name { name } => author.name = Some(name.chars().take(24).collect()),
                Post::Say { text, seen } => {
                    author.past = seen
                        .iter()
                        .fold(index, |past, (_, length)| past.saturating_add(*length))
                        .max(author.past);
                    self.messages.insert((author.past, feed, index), Message { author: feed, index, text });
                }
                Post::Member { .. } | Post::Unknown => {}
            }
        }
    }

    pub(crate) fn messages(&self) -> impl DoubleEndedIterator<Item = &Message> {
        self.messages.values()
    }

    pub(crate) fn name(&self, feed: FeedId) -> Option<&str> {
        self.authors.get(&feed)?.name.as_deref()
    }

    pub(crate) fn is_disputed(&self, feed: FeedId, index: u64) -> bool {
        self.authors.get(&feed).and_then(|author| author.disputed_from).is_some_and(|from| index >= from)
    }

    pub(crate) fn forked(&self) -> impl Iterator<Item = FeedId> {
        self.authors.iter().filter(|(_, author)| author.disputed_from.is_some()).map(|(&feed, _)| feed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_waits_for_its_question_unless_that_feed_has_forked() {
        let [asker, answerer, cheat] = [9, 1, 5].map(|byte| FeedId([byte; 32]));
        let say = |text: &str, seen: &[(FeedId, u64)]| Post::Say { text: text.into(), seen: seen.into() };
        let texts =
            |transcript: &Transcript| transcript.messages().map(|it| it.text.clone()).collect::<Vec<_>>();
        let mut transcript = Transcript::default();
        transcript.add(answerer, 0, say("answer", &[(asker, 1)]));
        transcript.add(answerer, 1, say("retort", &[(cheat, 7)]));
        assert!(texts(&transcript).is_empty());
        transcript.add(asker, 0, say("question", &[]));
        assert_eq!(texts(&transcript), ["question", "answer"]);
        transcript.note_fork(cheat, 3);
        assert_eq!(texts(&transcript), ["question", "answer", "retort"]);
    }
}
