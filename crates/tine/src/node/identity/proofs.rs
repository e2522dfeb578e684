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

    /// Proves whether the entry at `index` of the member `feed` is the identity's. The proof has three entries: the
    /// root's last, which names the roster; the roster's last, which has the member's row; and the entry in question.
    ///
    /// After a fork, this node may hold two entries at `index`: one on the pinned branch, and one in the feed's own
    /// record. The identity's is taken if there is one. With `wants_disowned`, the one in the feed's own record is
    /// always taken, and the call fails if the identity owns it.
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

        // Reading the entry through the identity fetches it if need be, with the labels that link it to the pin.
        let options =
            ReadOptions { through: Some(identity), ..ReadOptions::as_stored(index..index.saturating_add(1)) };
        let owned_entry = Reading::of(self, feed, options).next_run().await?;
        let identity_branch = FeedView::of(self.store(), feed, Some(identity))?.stored;
        let record_to_prove =
            if owned_entry.is_some() && !wants_disowned { identity_branch.record().id } else { feed };
        let prove_last_entry =
            async |feed: FeedId| self.entry_proof(feed, self.record(feed)?.length().saturating_sub(1)).await;
        let proofs = [
            prove_last_entry(identity).await?,
            prove_last_entry(roster).await?,
            self.entry_proof(record_to_prove, index).await?,
        ];

        let proof = blocking(move || Ok(IdentityProof::gather(proofs, &identity_branch))).await?;
        match proof.map_err(|error| Error::Unprovable(error.to_string()))? {
            proof if wants_disowned && proof.is_owned() => {
                Err(Error::Unprovable(format!("the identity owns entry {index}")))
            }
            proof => Ok(Proof::of_identity(proof)),
        }
    }
}
