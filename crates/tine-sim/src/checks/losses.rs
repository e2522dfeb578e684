//! What the model stops expecting when a machine forgets something.
//!
//! The *model* is the story's own record of what has happened. In it, a member's *standing* says what the managers have
//! decided about the member. The checks expect nothing of one that is `Unsure`.

use tine::FeedId;

use crate::{
    model::Standing,
    world::{World, members},
};

/// Whether some row lists `feed`, with a pin exactly if its `standing` calls for one.
fn shows_standing(rows: &[tine::Member], feed: FeedId, standing: Standing) -> bool {
    let is_pinned = standing != Standing::Active;
    rows.iter().any(|row| row.id == feed && row.pinned.is_some() == is_pinned)
}

impl World {
    /// Call this before a machine drops some of what it knows of others. A member becomes `Unsure` unless
    /// another running node knows its standing.
    pub fn note_forgetting(&self, machine: usize) {
        let views = self.nodes().into_iter().filter(|(other, _)| *other != machine);
        let known: Vec<tine::Member> = views
            .flat_map(|(_, node)| [self.group(), self.identity()].map(|subject| members(&node, subject)))
            .flatten()
            .collect();
        let mut model = self.model.borrow_mut();
        for (feed, member) in &mut model.members {
            if !shows_standing(&known, *feed, member.standing) {
                member.standing = Standing::Unsure;
            }
        }
        model.note_dropped(machine);
        let history = &mut model.machines[machine];
        history.has_read.clear();
        history.bookmarks.clear();
        history.has_lost_or_purged = true;
    }

    /// A machine has stopped, and goes on with an older store or none.
    pub fn note_lost_store(&self, machine: usize) {
        self.note_forgetting(machine);
        let mut model = self.model.borrow_mut();
        model.machines[machine].has_lost_store = true;
        for message in model.messages.values_mut().filter(|message| message.writer == machine) {
            message.may_be_lost = true;
        }
    }

    /// Call this before the founder's device is revoked. A member shuts out any newcomer that it first hears of
    /// after the revocation, so an active member that some other has not heard of becomes `Unsure`.
    pub fn doubt_unheard_members(&self) {
        let group = self.group();
        let mut model = self.model.borrow_mut();
        let machines =
            model.members.values().filter(|member| member.subject == group).map(|member| member.machine);
        let views: Vec<_> = machines
            .map(|machine| self.node(machine).map_or(Vec::new(), |node| members(&node, group)))
            .collect();
        for (feed, member) in model.members.iter_mut().filter(|(_, member)| member.subject == group) {
            if member.standing == Standing::Active
                && views.iter().any(|view| view.iter().all(|row| row.id != *feed))
            {
                member.standing = Standing::Unsure;
            }
        }
    }

    /// A revoked device is about to be let back in. The rows that it had in the group stay shut out.
    pub fn note_return(&self, device: FeedId) {
        let mut model = self.model.borrow_mut();
        let feeds_in_group: Vec<FeedId> = model
            .members
            .iter()
            .filter(|(_, member)| member.devices.contains(&device))
            .map(|(&feed, _)| feed)
            .collect();
        for feed in feeds_in_group {
            let standing =
                if model.is_out(feed) { Standing::Removed { at_length: true } } else { Standing::Unsure };
            model.set_standing(feed, standing);
        }
        model.set_standing(device, Standing::Unsure);
        model.returned.insert(device);
    }

    /// A recovery may go by a roster from before a device's return, and groups then shut the device out for good.
    pub fn doubt_returns(&self) {
        let mut model = self.model.borrow_mut();
        for device in model.returned.clone() {
            model.set_standing(device, Standing::Unsure);
        }
    }

    /// Call this before a manager stops heeding its old roster. Any decision that the manager has
    /// not heard of may be lost, so its member becomes `Unsure`.
    pub fn doubt_unheard_decisions(&self, subject: FeedId) {
        let manager = self.node(self.manager_of(subject));
        let known = manager.map(|node| members(&node, subject)).unwrap_or_default();
        let mut model = self.model.borrow_mut();
        let may_fork = model.may_fork.contains(&subject);
        for (feed, member) in model.members.iter_mut().filter(|(_, member)| member.subject == subject) {
            if may_fork || !shows_standing(&known, *feed, member.standing) {
                member.standing = Standing::Unsure;
            }
        }
    }
}
