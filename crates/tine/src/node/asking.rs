//! Questions to the peers: polls, and single requests that the engine carries and does not judge.

use std::time::Duration;

use bytes::Bytes;
use tine_feed::{FeedId, Head, PeerId, ProvenEntries};
use tine_proto::{Reply, Request};
use tine_store::{KnownFile, Record};
use tine_sync::{FeedReport, Input};

use crate::{Error, Node, reading::Wanted, tasks::ask, threads::messages::ToEngine};

impl Node {
    /// Asks the peers to say all that they have to say, and gives the number of that poll.
    pub(super) async fn begin_poll(&self) -> Result<u64, Error> {
        ask(&self.0.senders.engine, ToEngine::Poll).await
    }

    /// Returns once the peers have answered a new poll, or are overdue.
    pub(super) async fn poll_peers(&self) -> Result<u64, Error> {
        let mut polled = self.0.hub.polled.subscribe();
        let poll = self.begin_poll().await?;
        while *polled.borrow_and_update() < poll {
            self.changed(&mut polled).await?;
        }
        Ok(poll)
    }

    /// Polls the peers, once the engine has heard of every commit that readers have seen, and so has offered
    /// the feeds that those began to follow.
    pub(super) async fn poll_after_commits(&self) -> Result<u64, Error> {
        self.commit_all(Vec::new()).await?;
        self.poll_peers().await
    }

    /// Asks the peers of its feed what they hold of a file. Their answers come before those to the next poll.
    pub(crate) async fn ask_about(&self, file: FeedId) -> Result<(), Error> {
        self.0.senders.engine.send(ToEngine::Input(Input::AskAbout(file))).await.map_err(|_| Error::Stopped)
    }

    /// Asks the peers what they hold of these files. Gives the number of that poll, and a report on each.
    pub(super) async fn poll_about(&self, files: &[KnownFile]) -> Result<(u64, Vec<FeedReport>), Error> {
        for file in files {
            self.ask_about(file.id).await?;
        }
        let poll = self.poll_peers().await?;
        Ok((poll, self.reports(files.iter().map(|file| file.id).collect()).await?))
    }

    /// Waits until `is_done` holds for a feed's record and the engine's report on it.
    pub(super) async fn until(
        &self,
        feed: FeedId,
        is_done: impl Fn(&Record, &FeedReport) -> bool,
    ) -> Result<(), Error> {
        let mut changes = self.0.hub.watch(feed);
        loop {
            let report = self.report(feed).await?;
            if is_done(&*self.record(feed)?, &report) {
                return Ok(());
            }
            self.changed(&mut changes).await?;
        }
    }

    /// Gives `None` if there is no session with the peer, or if that ends first.
    pub(super) async fn ask_peer(&self, peer: PeerId, request: Request) -> Result<Option<Reply>, Error> {
        let question = |answer| ToEngine::Ask { peer, request: Box::new(request), answer };
        Ok(ask(&self.0.senders.engine, question).await?.map(|reply| *reply))
    }

    /// Asks each connected peer of a feed in turn for some entries, and gives the first that verify, without storing
    /// them. Each peer has `timeout` to answer.
    pub(super) async fn borrow(
        &self,
        wanted: &Wanted,
        timeout: Duration,
    ) -> Result<Option<ProvenEntries>, Error> {
        let (feed, range, anchor) = (wanted.missing.feed, wanted.range.clone(), wanted.anchor);
        let mut peers = self.report(feed).await?.peers;
        peers.retain(|peer| peer.connected);
        // Those that have confirmed the first entry are asked first, and those that are late with other answers last.
        peers.sort_by_key(|peer| (peer.is_late, peer.confirmed <= range.start));
        for peer in peers {
            let request =
                Request::Entries { feed, range: range.clone(), anchor: anchor.into(), portion: None };
            let Ok(reply) = tokio::time::timeout(timeout, self.ask_peer(peer.peer, request)).await else {
                continue;
            };
            if let Some(Reply::Entries(batch, proof)) = reply?
                && !batch.is_empty()
                && let Ok(entries) = ProvenEntries::verify(anchor, range.start, batch, &proof)
            {
                return Ok(Some(entries));
            }
        }
        Ok(None)
    }

    /// For each distinct head of `feed` that a peer has announced and that `is_wanted`, fetches its last entry from
    /// that peer, without storing it. The shortest head comes first. This reaches heads that the store does not take,
    /// as on the other branch of a fork.
    pub(crate) async fn last_entries_shown(
        &self,
        feed: FeedId,
        is_wanted: impl Fn(&Head) -> bool,
    ) -> Result<Vec<(Head, Bytes)>, Error> {
        let mut found: Vec<(Head, Bytes)> = Vec::new();
        for peer in self.report(feed).await?.peers {
            let head = peer.head.and_then(|head| head.verify(feed).ok()).filter(&is_wanted);
            if let Some(head) = head.filter(|head| found.iter().all(|(known, _)| known != head)) {
                found.extend(self.last_entry_at(peer.peer, head).await.map(|entry| (head, entry)));
            }
        }
        found.sort_by_key(|(head, _)| head.length());
        Ok(found)
    }

    /// Fetches the last entry under `head` from one peer, without storing it. The head's outline comes first, since its
    /// last subtree is the anchor that proves the entry. Gives `None` on any failure.
    async fn last_entry_at(&self, peer: PeerId, head: Head) -> Option<Bytes> {
        let (feed, to, index) = (head.feed(), head.checkpoint(), head.length().checked_sub(1)?);
        let request = Request::Outline { feed, cuts: Vec::new(), to };
        let Reply::Outline(outline) = self.ask_peer(peer, request).await.ok()?? else { return None };
        let anchor = *outline.tiles().last()?;
        if outline.pool().checkpoint() != to {
            return None;
        }
        let request =
            Request::Entries { feed, range: index..index + 1, anchor: anchor.into(), portion: None };
        let Reply::Entries(batch, proof) = self.ask_peer(peer, request).await.ok()?? else { return None };
        ProvenEntries::verify(anchor, index, batch, &proof).ok()?.batch().clone().into_entries().next()
    }
}
