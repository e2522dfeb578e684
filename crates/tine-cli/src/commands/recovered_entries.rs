//! The entries that a lost copy of this node has appended after a bookmark, and that peers have handed back.
//!
//! A *lost copy* is this node as it went on after the backup from which it has been restored. It may have shipped more
//! lines of a log than the restored bookmark says, and those must not be shipped twice.

use std::ops::Range;

use anyhow::Result;
use tine::{Bookmarks, FeedId};

use super::{
    appender::{Appender, KnownBookmark, is_transient},
    client::{route_of, with_query},
};
use crate::{
    api::{framing::Run, types::Read},
    input::log::hash,
    output::{Escaped, note},
};

/// Runs of entries, oldest first. There are several if this node has moved to a new member feed since the bookmark.
pub struct RecoveredEntries(Vec<Span>);

struct Span {
    feed: FeedId,
    entries: Range<u64>,
    /// Whether this node has the feed's key. If not, the lost copy has made the feed.
    is_own: bool,
}

impl RecoveredEntries {
    /// Finds the entries that came after `bookmark`, up to where each feed's recovery ended. In an identity or a group,
    /// an earlier member may have set the bookmark, so this goes back through the feeds that continue each other until
    /// it finds that one.
    pub async fn after(bookmark: &KnownBookmark, appender: &mut Appender) -> Result<Self> {
        let mut spans = Vec::new();
        for (feed, member) in appender.lineage().await? {
            let is_own = member.as_ref().is_none_or(|member| member.own);
            // Entries that the identity disowns do not count. A plain feed has no such limit.
            let length_in_identity = member.map_or(u64::MAX, |member| member.length);
            // A feed that the lost copy has made has no bookmarks here, so all of its entries count.
            if !is_own {
                spans.push(Span { feed, entries: 0..length_in_identity, is_own });
                continue;
            }
            let Bookmarks { mut bookmarks, recovered_length, .. } =
                appender.client.get(&format!("{}/bookmarks", route_of(feed))).await?;
            // A bookmark that is `inherited` from an earlier feed, or has another value, gives no place in this feed.
            let bookmark_set_here = bookmarks
                .remove(&bookmark.name)
                .filter(|stored| !stored.inherited && Some(&stored.value) == bookmark.value.as_ref());
            let start = bookmark_set_here.as_ref().map_or(0, |bookmark| bookmark.length);
            spans.push(Span { feed, entries: start..recovered_length.min(length_in_identity), is_own });
            if bookmark_set_here.is_some() {
                break;
            }
        }
        // Feeds without a key that come before this node's first own feed are another device's, not the lost copy's.
        let oldest_first = spans.into_iter().rev().skip_while(|span| !span.is_own);
        Ok(Self(oldest_first.filter(|span| !span.entries.is_empty()).collect()))
    }

    pub fn count(&self) -> u64 {
        self.0.iter().map(|span| span.entries.end - span.entries.start).sum()
    }

    /// The hashes of the last `count` entries. If a feed that the lost copy has made cannot be read, it is skipped
    /// with a warning.
    pub async fn hash_last(&self, count: u64, appender: &mut Appender) -> Result<Vec<u64>> {
        let mut hashes = Vec::new();
        let mut to_skip = self.count().saturating_sub(count);
        for Span { feed, entries, is_own } in &self.0 {
            let skipped = to_skip.min(entries.end - entries.start);
            to_skip -= skipped;
            match hash_entries(appender, *feed, entries.start + skipped..entries.end).await {
                Err(error) if !is_own && !is_transient(&error) => note(format_args!(
                    "warning: the lines in feed {feed:.12} may be shipped again: {}",
                    Escaped(&error.to_string())
                )),
                outcome => hashes.extend(outcome?),
            }
        }
        Ok(hashes)
    }
}

async fn hash_entries(appender: &mut Appender, feed: FeedId, range: Range<u64>) -> Result<Vec<u64>> {
    let query = Read {
        held: false,
        files: false,
        from: range.start,
        count: Some(range.end - range.start),
        tail: None,
        since: None,
        until: None,
        times: false,
        live: false,
        timeout: None,
    };
    let route = with_query(format!("{}/entries", route_of(feed)), &query)?;
    let mut body = appender.client.open(&route).await?;
    let mut hashes = Vec::new();
    while let Some(run) = body.next(Run::split).await?.transpose()? {
        hashes.extend(run.batch.iter().map(hash));
    }
    Ok(hashes)
}
