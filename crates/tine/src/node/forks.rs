//! Inspecting forks.

use tine_feed::FeedId;

use crate::tasks::blocking;
use crate::{Error, ForkReport, Node, Proof, fork};

impl Node {
    /// Every proven fork, without the differing entries. Ask at start: [`Event::Fork`](crate::Event::Fork)
    /// tells only of those that are found later.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tine::Error> {
    /// # let author = tine::Node::in_memory().listen("/ip4/127.0.0.1/tcp/0".parse()?).start().await?;
    /// # let (feed, double) = (author.create("news").await?, tine::Node::in_memory().start().await?);
    /// # double.import_key(&author.export_key(feed).await?, None).await?;
    /// # double.force_unlock(feed).await?;
    /// // Two devices write with one key, and then meet.
    /// author.append(feed, "yes").await?;
    /// double.append(feed, "no").await?;
    /// let mut events = double.events();
    /// double.follow(author.link(feed).await?).await?;
    /// while !matches!(events.next().await, Some(tine::Event::Fork { .. })) {}
    ///
    /// assert_eq!(double.forks().await?[0].agreed_length, 0);
    /// let file = double.fork_proof(feed)?.to_json();
    /// # assert!(tine::Proof::from_json(&file).is_ok());
    /// # Ok(()) }
    /// ```
    pub async fn forks(&self) -> Result<Vec<ForkReport>, Error> {
        let (node, forked) = (self.clone(), self.store().forked());
        let reports = self.reports(forked.clone()).await?;
        blocking(move || {
            let report = |(feed, peers)| fork::report(&node.manager(), &node.store().feed(feed)?, &peers);
            Ok(forked.into_iter().zip(reports).filter_map(report).collect())
        })
        .await
    }

    /// One feed's fork, with the first differing entry of each branch where that is known.
    pub async fn fork(&self, feed: FeedId) -> Result<ForkReport, Error> {
        let (node, peers) = (self.clone(), self.report(feed).await?);
        blocking(move || {
            let (manager, stored) = (node.manager(), node.stored(feed)?);
            let mut report = fork::report(&manager, &stored, &peers).ok_or(Error::NotForked(feed))?;
            fork::add_entries(&manager, &stored, &mut report);
            Ok(report)
        })
        .await
    }

    /// The proof of a feed's fork, which anyone can check without a node.
    pub fn fork_proof(&self, feed: FeedId) -> Result<Proof, Error> {
        let fork = self.record(feed)?.fork().cloned().ok_or(Error::NotForked(feed))?;
        Ok(Proof::of_feed(tine_feed::Proof::Fork(fork.proof.clone())))
    }
}
