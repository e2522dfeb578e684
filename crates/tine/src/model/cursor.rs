//! A reader's place in many feeds.

use std::{collections::BTreeMap, ops::Range};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error as _};
use tine_feed::{FeedId, tree::Digest};
use tine_proto::Indices;

use super::text::parse_digest;

/// How far an app has read each feed. Store it together with what the entries caused, and a
/// subscription resumes with no gap and no duplicate.
///
/// It also remembers which history was read. If a feed comes back as another branch after a purge,
/// the subscription gives [`Error::Diverged`](crate::Error::Diverged) instead of going on in that.
/// In a group, it also remembers the messages that were missing when their place in the order was reached.
/// Two cursors are equal if they are at the same indices.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let node = tine::Node::in_memory().start().await?;
/// # let feed = node.create("news").await?;
/// # node.append_batch(feed, tine::Batch::from_entries(["one", "two"])?).await?;
/// let mut subscription = node.subscribe(tine::Cursor::default());
/// assert_eq!(subscription.next().await.unwrap()?.data, "one");
/// let saved = serde_json::to_string(subscription.cursor())?;
///
/// let mut resumed = node.subscribe(serde_json::from_str(&saved)?);
/// assert_eq!(resumed.next().await.unwrap()?.data, "two");
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Default)]
pub struct Cursor {
    next: BTreeMap<FeedId, u64>,
    /// The digest of the entries before the next, where a subscription has read up to it.
    digests: BTreeMap<FeedId, Digest>,
    /// The entries before the next that a group has gone on without.
    missed: BTreeMap<FeedId, Indices>,
}

impl Cursor {
    /// The index of the next entry of a feed; 0 for one that it has not met.
    pub fn get(&self, feed: FeedId) -> u64 {
        self.next.get(&feed).copied().unwrap_or(0)
    }

    /// Makes `index` the next entry of a feed, whichever history it holds.
    pub fn set(&mut self, feed: FeedId, index: u64) {
        self.advance(feed, index, None);
        self.missed.remove(&feed);
    }

    /// Forgets a feed, so that it is read from the start.
    pub fn remove(&mut self, feed: FeedId) {
        self.next.remove(&feed);
        self.digests.remove(&feed);
        self.missed.remove(&feed);
    }

    /// The feeds that it has met, each with the index of its next entry.
    pub fn iter(&self) -> impl Iterator<Item = (FeedId, u64)> {
        self.next.iter().map(|(&feed, &index)| (feed, index))
    }

    /// The digest of the entries that were read of a feed, if a subscription has read up to here.
    pub fn digest(&self, feed: FeedId) -> Option<Digest> {
        self.digests.get(&feed).copied()
    }

    /// The entries before the next one that a group has gone on without. They are given late, if they come.
    pub fn missed_entries(&self, feed: FeedId) -> Vec<Range<u64>> {
        self.missed(feed).into_iter().collect()
    }

    /// Makes `index` the next entry of a feed, whether that is forwards or back. `digest` is that of the entries before
    /// it, if known. Entries from `index` on no longer count as missed, since they are still to be read.
    pub(crate) fn advance(&mut self, feed: FeedId, index: u64, digest: Option<Digest>) {
        self.next.insert(feed, index);
        match digest {
            Some(digest) => self.digests.insert(feed, digest),
            None => self.digests.remove(&feed),
        };
        self.forget_missed(feed, index..u64::MAX);
    }

    /// Moves past the entry at `index`, which has come after the `missed` ones.
    pub(crate) fn pass(&mut self, feed: FeedId, index: u64, digest: Option<Digest>, missed: Vec<Range<u64>>) {
        self.advance(feed, index + 1, digest);
        self.add_missed(feed, missed);
    }

    /// An entry that was missed has been given after all.
    pub(crate) fn catch_up(&mut self, feed: FeedId, index: u64) {
        self.forget_missed(feed, index..index + 1);
    }

    pub(crate) fn missed(&self, feed: FeedId) -> Indices {
        self.missed.get(&feed).cloned().unwrap_or_default()
    }

    /// Takes over the place of each feed that `other` has met.
    pub(crate) fn overlay(&mut self, other: &Self) {
        for (feed, index) in other.iter() {
            self.set(feed, index);
            self.advance(feed, index, other.digest(feed));
            self.add_missed(feed, other.missed(feed));
        }
    }

    fn add_missed(&mut self, feed: FeedId, runs: impl IntoIterator<Item = Range<u64>>) {
        for run in runs.into_iter().filter(|run| !run.is_empty()) {
            self.missed.entry(feed).or_default().insert(run);
        }
    }

    /// Stops counting `entries` as missed, which means skipped by a group's reader because they had not arrived.
    fn forget_missed(&mut self, feed: FeedId, entries: Range<u64>) {
        if !entries.is_empty()
            && let Some(missed) = self.missed.get_mut(&feed)
        {
            missed.remove(entries);
            self.missed.retain(|_, missed| !missed.is_empty());
        }
    }
}

impl PartialEq for Cursor {
    fn eq(&self, other: &Self) -> bool {
        self.next == other.next
    }
}

impl Eq for Cursor {}

/// A cursor in a format for people, such as JSON.
#[derive(Serialize, Deserialize)]
#[serde(rename = "Cursor")]
struct Readable {
    next: BTreeMap<FeedId, u64>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    digests: BTreeMap<FeedId, String>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    missed: BTreeMap<FeedId, Vec<Range<u64>>>,
}

/// A cursor in a binary format. Those cannot tell that a field is absent, and cursors without digests
/// must stay readable. So a key is either `FEED` or `FEED:DIGEST`. A run of missed entries is
/// the key `FEED@START` with its end.
#[derive(Serialize, Deserialize)]
#[serde(rename = "Cursor")]
struct Compact {
    next: BTreeMap<String, u64>,
}

impl Serialize for Cursor {
    /// Writes the `Readable` form for a format such as JSON, and the `Compact` form for a binary one.
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            let digests = self.digests.iter().map(|(&feed, digest)| (feed, digest.to_string())).collect();
            let missed =
                self.missed.iter().map(|(&feed, runs)| (feed, runs.iter().cloned().collect())).collect();
            return Readable { next: self.next.clone(), digests, missed }.serialize(serializer);
        }
        let key = |feed: FeedId| match self.digest(feed) {
            Some(digest) => format!("{feed}:{digest}"),
            None => feed.to_string(),
        };
        let missed = self
            .missed
            .iter()
            .flat_map(|(feed, runs)| runs.iter().map(move |run| (format!("{feed}@{}", run.start), run.end)));
        Compact { next: self.iter().map(|(feed, index)| (key(feed), index)).chain(missed).collect() }
            .serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Cursor {
    /// Reads the `Readable` form, or in a binary format the `Compact` form, whose keys are `FEED`, `FEED:DIGEST`,
    /// or `FEED@START` for a run of missed entries.
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut cursor = Self::default();
        if deserializer.is_human_readable() {
            let Readable { next, digests, missed } = Readable::deserialize(deserializer)?;
            for (feed, index) in next {
                cursor.advance(feed, index, digests.get(&feed).map(|text| parse_digest(text)).transpose()?);
            }
            for (feed, runs) in missed {
                cursor.add_missed(feed, runs);
                // A client may have moved `next` back, and what lies past that is still to be read.
                cursor.forget_missed(feed, cursor.get(feed)..u64::MAX);
            }
        } else {
            for (key, index) in Compact::deserialize(deserializer)?.next {
                if let Some((feed, start)) = key.split_once('@') {
                    let start = start.parse().map_err(D::Error::custom)?;
                    cursor.add_missed(feed.parse().map_err(D::Error::custom)?, std::iter::once(start..index));
                    continue;
                }
                let (feed, digest) = match key.split_once(':') {
                    Some((feed, digest)) => (feed, Some(parse_digest(digest)?)),
                    None => (key.as_str(), None),
                };
                cursor.advance(feed.parse().map_err(D::Error::custom)?, index, digest);
            }
        }
        Ok(cursor)
    }
}
