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
    client::{Client, DaemonFrozen, DaemonGone, NoDaemon, route_of, with_query},
    identity::Kind,
};
use crate::{
    api::{
        ApiError,
        framing::PACKED,
        types::{Append, Appended},
    },
    output::{Escaped, note},
};

const RETRY_DELAY: Duration = Duration::from_millis(100);

pub struct Courier {
    pub client: Client,
    /// An id, since a name may change meanwhile. An identity's entries go to whichever feed is its own at the time.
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

/// A writer's bookmark, and the value that it last had.
pub struct Place {
    pub name: String,
    pub value: Option<String>,
}

pub fn has_code(error: &anyhow::Error, codes: &[&str]) -> bool {
    error.downcast_ref::<ApiError>().is_some_and(|error| codes.contains(&error.code.as_str()))
}

/// Whether the commit may have landed although the request failed.
pub fn is_in_doubt(error: &anyhow::Error) -> bool {
    error.is::<DaemonGone>() || error.is::<DaemonFrozen>() || has_code(error, &["storage", "stopped"])
}

/// Whether the same append may succeed later, with nothing changed on our side.
pub fn may_pass(error: &anyhow::Error) -> bool {
    let codes = ["stopped", "recovering", "disk_full", "storage", "try_again"];
    error.is::<DaemonGone>() || error.is::<NoDaemon>() || has_code(error, &codes)
}

impl Courier {
    pub async fn new(
        client: Client,
        feed: &FeedStatus,
        at: Option<u64>,
        timeout: Option<Duration>,
    ) -> Result<Self> {
        let is_group =
            feed.identity.as_ref().is_some_and(|it| it.group) || feed.part_of.iter().any(|part| part.group);
        let mut courier = Self {
            client,
            target: feed.id,
            has_members: feed.identity.is_some(),
            is_group,
            limit: MAX_ENTRY_SIZE,
            length: feed.length,
            at,
            timeout,
        };
        let own: Option<FeedStatus> = match courier.lineage().await?.first() {
            Some(&(id, Some(_))) => Some(courier.client.get(&route_of(id)).await?),
            _ => None,
        };
        let feed = own.as_ref().unwrap_or(feed);
        courier.length = feed.length;
        if is_group || feed.has_read_key {
            courier.limit = if is_group { MAX_MESSAGE_SIZE } else { MAX_PRIVATE_ENTRY_SIZE };
        }
        Ok(courier)
    }

    /// The feed that takes the entries now. In an identity or a group, also those that it continues, each with its row.
    ///
    /// It is empty if this node has no active feed there. An append then says why.
    pub async fn lineage(&mut self) -> Result<Vec<(FeedId, Option<Member>)>> {
        if !self.has_members {
            return Ok(vec![(self.target, None)]);
        }
        let members = self.client.get::<IdentityStatus>(&Kind::Identity.route(self.target, "")).await?.feeds;
        let newest = members.iter().rfind(|it| it.own && it.pinned.is_none() && !it.forked);
        let lineage = successors(newest, |next| members.iter().find(|it| Some(it.id) == next.continues));
        // A roster may say that feeds continue each other in a circle.
        Ok(lineage.take(members.len()).map(|member| (member.id, Some(member.clone()))).collect())
    }

    pub async fn send(&mut self, packed: Bytes) -> Result<()> {
        self.post(packed, Append { at: self.at, ..Default::default() })
            .await
            .map(|length| self.note_landed(length))
    }

    /// Appends, and moves the bookmark to `to` in the same commit.
    pub async fn send_from(&mut self, place: &mut Place, packed: Bytes, to: &str) -> Result<()> {
        let terms = Append {
            at: self.at,
            bookmark: Some(place.name.clone()),
            bookmark_from: place.value.clone(),
            bookmark_to: Some(to.into()),
            ..Default::default()
        };
        let length = self.post(packed, terms).await?;
        self.note_landed(length);
        place.value = Some(to.into());
        Ok(())
    }

    /// An append of ours has brought the feed to `length`.
    pub fn note_landed(&mut self, length: u64) {
        self.length = length;
        self.at = self.at.map(|_| length);
    }

    /// The bookmarks, as soon as the feed takes appends. It waits out whatever may pass, unless `has_waited_enough`.
    pub async fn await_bookmarks(
        &mut self,
        mut has_waited_enough: impl FnMut() -> bool,
    ) -> Result<Bookmarks> {
        let (began, mut reported) = (Instant::now(), String::new());
        loop {
            let error = match self.try_bookmarks().await {
                Err(error) if may_pass(&error) => error,
                outcome => {
                    if outcome.is_ok() && !reported.is_empty() {
                        note("going on");
                    }
                    return outcome;
                }
            };
            if self.timeout.map_or_else(&mut has_waited_enough, |timeout| began.elapsed() >= timeout) {
                bail!(error.context("gave up waiting"));
            }
            if reported != error.to_string() {
                reported = error.to_string();
                note(format_args!("waiting: {}", Escaped(&reported)));
            }
            tokio::time::sleep(RETRY_DELAY).await;
        }
    }

    async fn try_bookmarks(&mut self) -> Result<Bookmarks> {
        self.client.reconnect().await?;
        // Appending nothing fails as appending anything would.
        self.length = self.post(Bytes::new(), Append::default()).await?;
        self.client.require_current("bookmarks")?;
        self.client.get(&format!("{}/bookmarks", route_of(self.target))).await
    }

    async fn post(&mut self, packed: Bytes, terms: Append) -> Result<u64> {
        let route = with_query(format!("{}/entries", route_of(self.target)), &terms)?;
        let answer = self.client.send(Method::POST, &route, PACKED, packed.into()).await;
        if answer.as_ref().is_err_and(|error| has_code(error, &["unknown_feed"])) {
            bail!("the feed has been deleted meanwhile");
        }
        Ok(answer?.json::<Appended>().await?.length)
    }
}
