//! What the model stops expecting when a machine forgets something.

use tine::FeedId;

use crate::{
    model::Standing,
    world::{World, members},
};

impl World {
    /// A machine is about to drop some of what it knows of others.
    pub fn note_forgetting(&self, machine: usize) {
        let views = self.nodes().into_iter().filter(|(other, _)| *other != machine);
        let known: Vec<tine::Member> = views
            .flat_map(|(_, node)| [self.group(), self.identity()].map(|it| members(&node, it)))
            .flatten()
            .collect();
        let mut model = self.model.borrow_mut();
        for (feed, member) in &mut model.members {
            let is_pinned = member.standing != Standing::Active;
            if !known.iter().any(|it| it.id == *feed && it.pinned.is_some() == is_pinned) {
                member.standing = Standing::Unsure;
            }
        }
        model.note_dropped(machine);
        let history = &mut model.machines[machine];
        (history.has_read, history.bookmarks) = Default::default();
        history.has_lost_track = true;
    }

    /// A machine has stopped, and goes on with an older store or none.
    pub fn note_lost_store(&self, machine: usize) {
        self.note_forgetting(machine);
        let mut model = self.model.borrow_mut();
        model.machines[machine].has_forgotten = true;
        for message in model.messages.values_mut().filter(|message| message.writer == machine) {
            message.may_be_lost = true;
        }
    }

    /// The founder's device is about to be revoked. A member shuts out those whom it first hears of after that.
    pub fn doubt_unheard_members(&self) {
        let (group, mut model) = (self.group(), self.model.borrow_mut());
        let machines = model.members.values().filter(|it| it.subject == group).map(|it| it.machine);
        let views: Vec<_> =
            machines.map(|it| self.node(it).map_or(Vec::new(), |node| members(&node, group))).collect();
        for (feed, member) in model.members.iter_mut().filter(|(_, it)| it.subject == group) {
            if member.standing == Standing::Active
                && views.iter().any(|view| view.iter().all(|it| it.id != *feed))
            {
                member.standing = Standing::Unsure;
            }
        }
    }

    /// A revoked device is about to be let back in. The rows that it had in the group stay shut out.
    pub fn note_return(&self, device: FeedId) {
        let mut model = self.model.borrow_mut();
        let rows: Vec<FeedId> = model
            .members
            .iter()
            .filter(|(_, it)| it.devices.contains(&device))
            .map(|(&feed, _)| feed)
            .collect();
        for feed in rows {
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

    /// The manager of the identity is about to stop heeding its old roster. What it has not heard of may be lost.
    pub fn doubt_unheard_decisions(&self, subject: FeedId) {
        let manager = self.node(self.manager_of(subject));
        let known = manager.map(|node| members(&node, subject)).unwrap_or_default();
        let mut model = self.model.borrow_mut();
        let may_fork = model.may_fork.contains(&subject);
        for (feed, member) in model.members.iter_mut().filter(|(_, member)| member.subject == subject) {
            let is_pinned = member.standing != Standing::Active;
            if may_fork || !known.iter().any(|it| it.id == *feed && it.pinned.is_some() == is_pinned) {
                member.standing = Standing::Unsure;
            }
        }
    }
}
