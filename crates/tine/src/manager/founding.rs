//! Making an identity or a group, and making this node the manager of one.

use std::sync::Arc;

use tine_feed::FeedId;
use tine_identity::{Kind, Roster, Secret, State};
use tine_store::{Change, FeedOp};

use super::{Decision, Introduction, Manager, Plan, draft::roster_entry};
use crate::{Error, home::KeyFile, model::checked_name};

impl Manager<'_> {
    pub(crate) fn create_identity(&self, name: &str) -> Decision<Secret> {
        let secret = Secret::generate().map_err(Error::System)?;
        let roster = Roster::new(secret.identity());
        self.take_charge(Plan::giving(secret.clone()), &secret, Some(name), 0, &roster)
    }

    pub(crate) fn create_group(
        &self,
        name: &str,
        has_history: bool,
        introduction: &Introduction,
    ) -> Decision<FeedId> {
        let secret = Secret::generate().map_err(Error::System)?;
        let id = secret.identity();
        let (file, row) = self.new_member(id, introduction)?;
        let mut roster = Roster::of_kind(id, Kind::Group { has_history });
        roster.put(row).map_err(|_| Error::RosterFull(id))?;
        self.take_charge(Plan::giving(id).owning(file, None), &secret, Some(name), 0, &roster)
    }

    /// Adds to a plan that it writes roster `index`, and brings the root to the entry that names it.
    pub(super) fn take_charge<T>(
        &self,
        plan: Plan<T>,
        secret: &Secret,
        name: Option<&str>,
        index: u64,
        roster: &Roster,
    ) -> Decision<T> {
        let (id, name) = (secret.identity(), name.map(checked_name).transpose()?);
        let head = self.store.record(id).and_then(|root| root.log.head);
        let changes = Change::taking_charge(secret, head, index, roster_entry(id, roster)?);
        // A group has no words, so its founder's home keeps what they would stand for.
        let root_secret = (roster.kind() != Kind::Person).then(|| secret.clone());
        Ok(plan
            .owning(KeyFile { root_secret, ..KeyFile::new(Arc::new(secret.roster_key(index))) }, None)
            .with(changes.ok_or(Error::unsound(id, State::InvalidRoot))?)
            .with(name.map(|name| Change::new(id, FeedOp::Rename(Some(name))))))
    }
}
