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
        self.take_charge(Plan::returning(secret.clone()), &secret, Some(name), 0, &roster)
    }

    /// Makes a group that this node manages, with a new own feed as its first member.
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
        self.take_charge(Plan::returning(id).owning(file, None), &secret, Some(name), 0, &roster)
    }

    /// Extends `plan` to make this node the manager: it writes roster number `index`, and extends the root to name it.
    pub(super) fn take_charge<T>(
        &self,
        plan: Plan<T>,
        secret: &Secret,
        name: Option<&str>,
        index: u64,
        roster: &Roster,
    ) -> Decision<T> {
        let id = secret.identity();
        let name = name.map(checked_name).transpose()?;
        let head = self.store.record(id).and_then(|root| root.log.head);
        let changes = Change::become_manager(secret, head, index, roster_entry(id, roster)?);
        // A group has no recovery words, so the root's secret is kept in the roster's key file.
        let root_secret = (roster.kind() != Kind::Person).then(|| secret.clone());
        Ok(plan
            .owning(KeyFile { root_secret, ..KeyFile::new(Arc::new(secret.roster_key(index))) }, None)
            .with(changes.ok_or(Error::unsound(id, State::InvalidRoot))?)
            .with(name.map(|name| Change::new(id, FeedOp::Rename(Some(name))))))
    }
}
