//! The one driver of the [`Manager`]: it commits each plan whole, with its keys.

use tine_store::Change;

use crate::{
    Error, Node,
    manager::{Decision, Manager, Plan, PlanError},
    tasks::{blocking, to_the_end},
};

impl Node {
    /// Has the manager make a plan, and commits it. No other plan, and no append through an identity, comes between the
    /// two. So a pin never falls short of an append that was acknowledged here.
    ///
    /// If the manager lacks an entry for its plan, that is fetched, and the manager is asked once more.
    pub(crate) async fn manage<T, D>(&self, decide: D) -> Result<T, Error>
    where
        T: Send + 'static,
        D: FnOnce(&Manager) -> Decision<T> + Clone + Send + 'static,
    {
        let (record, index) = match self.attempt(decide.clone()).await? {
            Ok(outcome) => return Ok(outcome),
            Err(PlanError::Failed(error)) => return Err(error),
            Err(PlanError::NeedsEntry { record, index }) => (record, index),
        };
        self.fetch_entry(record, index).await?;
        self.attempt(decide).await?.map_err(|error| match error {
            PlanError::Failed(error) => error,
            PlanError::NeedsEntry { .. } => Error::Unprovable("this node lacks some of the labels".into()),
        })
    }

    pub(super) fn manager(&self) -> Manager<'_> {
        Manager {
            store: self.store(),
            keyring: &self.0.keyring,
            node: self.peer_id(),
            now: self.0.hub.steady_now(),
        }
    }

    /// Makes one plan and commits it, under the manager's lock. The inner error says why no plan could be made.
    async fn attempt<T: Send + 'static>(
        &self,
        decide: impl FnOnce(&Manager) -> Decision<T> + Send + 'static,
    ) -> Result<Result<T, PlanError>, Error> {
        self.require_running()?;
        let (node, decider) = (self.clone(), self.clone());
        to_the_end(async move {
            let _guard = node.0.managing.write().await;
            let decision = blocking(move || Ok(decide(&decider.manager())));
            match decision.await? {
                Ok(plan) => node.carry_out(plan).await.map(Ok),
                Err(error) => Ok(Err(error)),
            }
        })
        .await
    }

    /// Commits a plan's changes as one, and gives its outcome. Its new keys are first written to temporary files, or
    /// drafts, which are kept if the commit succeeds and deleted if it is refused. Call it in a task that runs to its
    /// end, or a key may stay a draft until the next start.
    pub(super) async fn carry_out<T>(
        &self,
        Plan { keys, mut changes, outcome }: Plan<T>,
    ) -> Result<T, Error> {
        let change = match changes.len() {
            0 => return Ok(outcome),
            1 => changes.remove(0),
            _ => Change::All(changes),
        };
        if keys.is_empty() {
            return self.commit(change).await.map(|_| outcome);
        }
        let (keyring, drafts) = (self.0.keyring.clone(), keys.clone());
        blocking(move || drafts.iter().try_for_each(|file| keyring.draft(file))).await?;
        let committed = self.commit(change).await;
        let keyring = self.0.keyring.clone();
        match &committed {
            Ok(_) => blocking(move || keys.into_iter().try_for_each(|file| keyring.keep(file))).await?,
            // The commit may have landed all the same, so the drafts stay.
            Err(Error::Store(_) | Error::Stopped) => {}
            Err(_) => keys.iter().for_each(|file| keyring.discard_draft(file.key.id())),
        }
        committed.map(|_| outcome)
    }
}
