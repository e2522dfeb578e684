//! Proving that an entry is an identity's, or is not.

use tine_feed::FeedId;
use tine_identity::{IdentityProof, State};

use crate::{
    Error, Node, Proof,
    lookup::Lookup,
    node::reading::Reading,
    reading::{FeedView, ReadOptions},
    tasks::blocking,
};

impl Node {
    /// Proves, as of the present roster, that the entry at `index` of a member is the identity's. If the
    /// identity has no entry there, it proves that the feed's is disowned.
    pub async fn prove_identity(&self, identity: FeedId, feed: FeedId, index: u64) -> Result<Proof, Error> {
        self.prove_with(identity, feed, index, false).await
    }

    /// Proves that the entry at `index` of this node's copy of a feed is not the identity's, since it lies
    /// past the pin or on another branch.
    pub async fn prove_disowned(&self, identity: FeedId, feed: FeedId, index: u64) -> Result<Proof, Error> {
        self.prove_with(identity, feed, index, true).await
    }

    /// Proves whether an entry is the identity's, from the last entry of the root, the last of the roster, and the
    /// entry itself. That is the identity's entry at `index` if there is one, and else the one in the feed's own
    /// record. With `wants_disowned`, it is always the latter, and the call fails if the identity owns it.
    async fn prove_with(
        &self,
        identity: FeedId,
        feed: FeedId,
        index: u64,
        wants_disowned: bool,
    ) -> Result<Proof, Error> {
        let record = self.store().require_identity(identity)?;
        let (Some(roster), State::Ok) = (record.roster, record.state) else {
            return Err(Error::unsound(identity, record.state));
        };
        self.record(feed)?.claim(identity).ok_or(Error::NotMember { identity, member: feed.to_string() })?;

        // The identity's own entry comes with the labels from there to the pin.
        let options =
            ReadOptions { through: Some(identity), ..ReadOptions::as_stored(index..index.saturating_add(1)) };
        let owned_entry = Reading::of(self, feed, options).next_run().await?;
        let pinned = FeedView::of(self.store(), feed, Some(identity))?.stored;
        let source = if owned_entry.is_some() && !wants_disowned { pinned.record().id } else { feed };
        let prove_last_entry =
            async |feed: FeedId| self.entry_proof(feed, self.record(feed)?.length().saturating_sub(1)).await;
        let proofs = [
            prove_last_entry(identity).await?,
            prove_last_entry(roster).await?,
            self.entry_proof(source, index).await?,
        ];

        let proof = blocking(move || Ok(IdentityProof::gather(proofs, &pinned))).await?;
        match proof.map_err(|error| Error::Unprovable(error.to_string()))? {
            proof if wants_disowned && proof.is_owned() => {
                Err(Error::Unprovable(format!("the identity owns entry {index}")))
            }
            proof => Ok(Proof::of_identity(proof)),
        }
    }
}
