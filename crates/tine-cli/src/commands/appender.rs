//! Sending entries to a feed, an identity or a group so that each goes in once, even if the daemon goes away in between.

use std::{iter::successors, time::Duration};

use anyhow::{Result, bail};
use bytes::Bytes;
use hyper::Method;
use tine::{
    Bookmarks, FeedId, FeedStatus, IdentityStatus, MAX_ENTRY_SIZE, MAX_MESSAGE_SIZE, MAX_PRIVATE_ENTRY_SIZE,
    Member,
};
use tokio::time::Instant;

use super::{
    client::{Client, DaemonFrozen, DaemonGone, NoDaemon, has_code, route_of, with_query},
    identity::Kind,
};
use crate::{
    api::{
        framing::PACKED,
        types::{Append, Appended},
    },
    output::{Escaped, note},
};

const RETRY_DELAY: Duration = Duration::from_millis(100);

pub struct Appender {
    pub client: Client,
    /// The feed, identity or group, by id, since its name may change meanwhile. For an identity or a group, the
    /// daemon appends to whichever member this node writes at the time.
    target: FeedId,
    /// Whether the target is an identity or a group.
    has_members: bool,
    pub is_group: bool,
    /// The most bytes in one entry.
    pub limit: usize,
    /// The feed's length, as of the last answer.
    pub length: u64,
    /// The length that the feed must have for the next append, if any.
    at: Option<u64>,
    timeout: Option<Duration>,
}

/// The name of a writer's bookmark, and the value that the writer last knew it to have.
pub struct KnownBookmark {
    pub name: String,
    pub value: Option<String>,
}

/// Whether the commit may have landed although the request failed.
pub fn is_in_doubt(error: &anyhow::Error) -> bool {
    error.is::<DaemonGone>() || error.is::<DaemonFrozen>() || has_code(error, &["storage", "stopped"])
}

/// Whether the same append may succeed later, with nothing changed on our side.
pub fn is_transient(error: &anyhow::Error) -> bool {
    let codes = ["stopped", "recovering", "disk_full", "storage", "try_again"];
    error.is::<DaemonGone>() || error.is::<NoDaemon>() || has_code(error, &codes)
}

impl Appender {
    /// An appender for a feed, an identity or a group. It looks up the present length, and the most bytes that an
    /// entry may have there.
    pub async fn new(
        client: Client,
        feed: &FeedStatus,
        at: Option<u64>,
        timeout: Option<Duration>,
    ) -> Result<Self> {
        let is_group = feed.identity.is_some_and(|identity| identity.group)
            || feed.part_of.iter().any(|part| part.group);
        let mut appender = Self {
            client,
            target: feed.id,
            has_members: feed.identity.is_some(),
            is_group,
            limit: MAX_ENTRY_SIZE,
            length: feed.length,
            at,
            timeout,
        };
        // In an identity or a group, the length and the limit are those of the member that this node writes. Only a
        // member comes with a row of the roster, which is the inner `Some`.
        let own_member: Option<FeedStatus> = match appender.lineage().await?.first() {
            Some(&(id, Some(_))) => Some(appender.client.get(&route_of(id)).await?),
            _ => None,
        };
        let feed = own_member.as_ref().unwrap_or(feed);
        appender.length = feed.length;
        if is_group {
            appender.limit = MAX_MESSAGE_SIZE;
        } else if feed.has_read_key {
            appender.limit = MAX_PRIVATE_ENTRY_SIZE;
        }
        Ok(appender)
    }

    /// The feed that takes the entries, followed by all others that stem from the same first feed, newest first. In an
    /// identity or a group, each comes with its row of the roster. After a restore, two feeds may continue the same one.
    ///
    /// The list is empty if this node has no active member there. An append then fails with the reason.
    pub async fn lineage(&mut self) -> Result<Vec<(FeedId, Option<Member>)>> {
        if !self.has_members {
            return Ok(vec![(self.target, None)]);
        }
        let members = self.client.get::<IdentityStatus>(&Kind::Identity.route(self.target, "")).await?.feeds;
        // A pinned or forked member has ended, so the entries go to the newest own member that is neither.
        let newest = members.iter().rfind(|member| member.own && member.pinned.is_none() && !member.forked);
        let Some(newest) = newest else { return Ok(Vec::new()) };
        let first_feed_of = |member: &Member| {
            let continued =
                |next: &&Member| members.iter().find(|earlier| Some(earlier.id) == next.continues);
            // The `take` ends the search even if a roster says that feeds continue each other in a circle.
            successors(Some(member), continued).take(members.len()).last().map(|first| first.id)
        };
        let first_feed = first_feed_of(newest);
        let others =
            members.iter().rev().filter(|other| other.id != newest.id && first_feed_of(other) == first_feed);
        Ok([newest].into_iter().chain(others).map(|member| (member.id, Some(member.clone()))).collect())
    }

    pub async fn send(&mut self, packed: Bytes) -> Result<()> {
        let length = self.post(packed, Append { at: self.at, ..Default::default() }).await?;
        self.note_landed(length);
        Ok(())
    }

    /// Appends, and moves the bookmark to `to` in the same commit.
    pub async fn send_with_bookmark(
        &mut self,
        bookmark: &mut KnownBookmark,
        packed: Bytes,
        to: &str,
    ) -> Result<()> {
        let query = Append {
            at: self.at,
            bookmark: Some(bookmark.name.clone()),
            bookmark_from: bookmark.value.clone(),
            bookmark_to: Some(to.into()),
            ..Default::default()
        };
        let length = self.post(packed, query).await?;
        self.note_landed(length);
        bookmark.value = Some(to.into());
        Ok(())
    }

    /// Records that our append has brought the feed to `length`. With `--at`, the next append requires that length.
    pub fn note_landed(&mut self, length: u64) {
        self.length = length;
        if self.at.is_some() {
            self.at = Some(length);
        }
    }

    /// Waits until the feed takes appends, and returns its bookmarks. Transient errors are retried until `--timeout`
    /// has passed, or without that option until `has_waited_enough` returns true.
    pub async fn await_bookmarks(
        &mut self,
        mut has_waited_enough: impl FnMut() -> bool,
    ) -> Result<Bookmarks> {
        let began = Instant::now();
        let mut last_reported_error = String::new();
        loop {
            let error = match self.try_bookmarks().await {
                Ok(bookmarks) => {
                    if !last_reported_error.is_empty() {
                        note("going on");
                    }
                    return Ok(bookmarks);
                }
                Err(error) if is_transient(&error) => error,
                Err(error) => return Err(error),
            };
            let gives_up = match self.timeout {
                Some(timeout) => began.elapsed() >= timeout,
                None => has_waited_enough(),
            };
            if gives_up {
                bail!(error.context("gave up waiting"));
            }
            if last_reported_error != error.to_string() {
                last_reported_error = error.to_string();
                note(format_args!("waiting: {}", Escaped(&last_reported_error)));
            }
            tokio::time::sleep(RETRY_DELAY).await;
        }
    }

    /// One try of [`await_bookmarks`](Self::await_bookmarks). It reconnects, since the daemon may have restarted.
    async fn try_bookmarks(&mut self) -> Result<Bookmarks> {
        self.client.reconnect().await?;
        // An empty append tests whether the feed takes appends.
        self.length = self.post(Bytes::new(), Append::default()).await?;
        self.client.require_revision(2, "bookmarks").await?;
        self.client.get(&format!("{}/bookmarks", route_of(self.target))).await
    }

    /// The feed's bookmarks, if the daemon answers now. Nothing is written.
    pub async fn peek_bookmarks(&mut self) -> Option<Bookmarks> {
        self.client.reconnect().await.ok()?;
        self.client.get(&format!("{}/bookmarks", route_of(self.target))).await.ok()
    }

    /// Sends one append, and returns the feed's new length.
    async fn post(&mut self, packed: Bytes, query: Append) -> Result<u64> {
        let route = with_query(format!("{}/entries", route_of(self.target)), &query)?;
        let answer = self.client.send(Method::POST, &route, PACKED, packed.into()).await;
        if answer.as_ref().is_err_and(|error| has_code(error, &["unknown_feed"])) {
            bail!("the feed has been deleted meanwhile");
        }
        Ok(answer?.json::<Appended>().await?.length)
    }
}
