//! Both feeds as members of one identity, whose manager revokes, is robbed, and is replaced.

use tine_feed::FeedId;
use tine_identity::{Pin, Roster, Row, Secret, State};
use tine_store::{AuthorOp, FeedOp, FollowUpdate, Mode, RecoveryCause};

use super::{LENGTH, Run};
use crate::{
    history::Story,
    promises::{Attribution, known_roster, shown},
    scenarios::MINUTE,
};

pub(super) struct Owner {
    secret: Secret,
    id: FeedId,
    /// The node that recovered last.
    manager: usize,
    rows: Vec<Row>,
}

impl Run {
    pub(super) fn found_identity(&mut self) {
        let secret = Secret::from_entropy([7; 32]);
        let (id, manager) = (secret.identity(), self.below(self.honest.end));
        let rows = [&self.sound, &self.cheats[0].1]
            .map(|story| Row::consenting(&story.key(), id, "device"))
            .to_vec();
        self.world.promises.attribution = Some(Attribution::new(id, rows.iter().map(Row::feed).collect()));
        self.owner = Some(Owner { secret, id, manager, rows });
        self.recover_on(manager);
        for node in (0..self.world.nodes.len()).filter(|&node| node != manager) {
            if self.below(4) > 0 {
                self.follow_identity(node);
            }
            // Most followers have the members only through the identity.
            for feed in [self.sound.feed(), self.forked] {
                if self.below(3) > 0 {
                    self.world.change(node, feed, FeedOp::Unfollow { purge: true });
                }
            }
        }
    }

    fn owner(&self) -> &Owner {
        self.owner.as_ref().unwrap()
    }

    pub(super) fn disturb_identity(&mut self, node: usize) {
        let (id, manager) = (self.owner().id, self.owner().manager);
        match self.below(20) {
            0..8 => self.change_roster(manager),
            8 => self.steal_roster(),
            9 | 10 => self.recover_on(node),
            11..14 => self.follow_identity(node),
            14 => self.purge(node, id),
            15 | 16 => self.export(node, id),
            _ => {
                let (feed, range) = ([self.sound.feed(), self.forked][self.below(2)], self.any_range());
                if let Some(source) = shown(self.world.nodes[node].store.reader(), id, feed).source {
                    let length = shown(self.world.nodes[node].store.reader(), id, feed).length;
                    self.demand(node, source.id, range.start.min(length)..range.end.min(length));
                }
            }
        }
    }

    fn follow_identity(&mut self, node: usize) {
        let following = FollowUpdate { is_identity: self.below(2) == 0, ..self.any_following() };
        self.world.change(node, self.owner().id, FeedOp::Follow(following));
    }

    /// The last roster that `node` holds, or one in which all are active.
    fn roster_at(&self, node: usize) -> Roster {
        let Owner { id, rows, .. } = self.owner();
        known_roster(self.world.nodes[node].store.reader(), *id, &self.world.stories).unwrap_or_else(|| {
            let mut roster = Roster::new(*id);
            rows.iter().for_each(|row| roster.put(row.clone()).unwrap());
            roster
        })
    }

    fn recover_on(&mut self, node: usize) {
        let roster = self.roster_at(node);
        let owner = self.owner.as_mut().unwrap();
        owner.manager = node;
        self.world.take_charge(node, &owner.secret, &roster);
    }

    /// Pins a member somewhere, makes it active again, or drops its row.
    fn change_roster(&mut self, node: usize) {
        let Some(so_far) = self.world.roster_story(node, self.owner().id) else { return };
        let which = self.below(3).min(1);
        let (row, mut roster) = (self.owner().rows[which].clone(), self.roster_at(node));
        let length = [LENGTH, LENGTH, self.below(60) as u64, 0][self.below(7) / 2];
        match (self.below(10), self.world.pin(node, row.feed(), length)) {
            (0, _) => {
                let others: Vec<Row> =
                    roster.rows().iter().filter(|it| it.feed() != row.feed()).cloned().collect();
                roster = Roster::new(self.owner().id);
                others.into_iter().for_each(|row| roster.put(row).unwrap());
            }
            (3.., Some(pin)) => roster.put(row.pinned(pin)).unwrap(),
            _ => roster.put(row).unwrap(),
        }
        self.world.publish(node, &so_far, &roster);
    }

    /// A cheat has the key of the roster, and writes after what it has seen of it.
    fn steal_roster(&mut self) {
        let which = self.below(self.cheats.len());
        let thief = self.cheats[which].0;
        if let Some(roster) = self.world.roster_story(thief, self.owner().id) {
            self.world.own(thief, roster.feed(), Some(RecoveryCause::Imported));
            self.world.change(thief, roster.feed(), AuthorOp::Unlock { force: true });
            self.change_roster(thief);
        }
    }

    /// In a healed network, a recovery brings all followers to one roster and to the pinned entries.
    pub(super) fn check_identity_converges(&mut self) {
        let Some(id) = self.owner.as_ref().map(|owner| owner.id) else { return };
        let longest =
            self.followers(id).into_iter().max_by_key(|(_, root)| root.heads().map(|it| it.length()).max());
        let Some((manager, _)) = longest else { return };
        // A recovery that has heard only stale peers shares its roster, and is repeated.
        let written =
            self.world.stories.iter().find(|story| story.feed() == id).unwrap().entries.len() as u64;
        for _ in 0..=written {
            if self.world.record(manager, id).length() <= written {
                self.recover_on(manager);
            }
        }
        let (mut roster, so_far) = (self.roster_at(manager), self.world.roster_story(manager, id).unwrap());
        if let Some(pin) = self.world.pin(manager, self.forked, LENGTH)
            && self.below(4) > 0
        {
            roster.put(self.owner().rows[1].clone().pinned(pin)).unwrap();
            self.world.publish(manager, &so_far, &roster);
        }
        self.world.run_for(MINUTE);

        for (node, root) in self.followers(id).into_iter().filter(|(_, root)| root.quorum().is_none()) {
            let state = root.identity().map(|identity| identity.state);
            assert!(state == Some(State::Ok), "followers of an identity converge: node {node} is {state:?}");
            for row in roster.rows() {
                let theirs = self.world.record(node, row.feed()).membership(id).map(|it| it.row.clone());
                assert!(
                    theirs.as_ref() == Some(row),
                    "followers of an identity converge: node {node} has {theirs:?}"
                );
                row.pin().into_iter().for_each(|pin| self.check_pinned_entries(node, row.feed(), pin));
            }
        }
    }

    fn check_pinned_entries(&self, node: usize, feed: FeedId, pin: &Pin) {
        let (id, this) = (self.owner().id, &self.world.nodes[node]);
        let (settings, now) =
            (self.world.record(node, id).own_settings().unwrap(), shown(this.store.reader(), id, feed));
        let source = now.source.unwrap();
        let is_limited = source.quota.or(this.config.quotas.feed).or(this.config.quotas.store).is_some();
        let wanted = match settings.mode {
            _ if is_limited => 0..0,
            Mode::Full => 0..pin.length(),
            Mode::Sparse { tail } => pin.length().saturating_sub(tail)..pin.length(),
            Mode::Witness => 0..0,
        };
        let records = self.honest.clone().flat_map(|peer| self.world.nodes[peer].store.reader().records(..));
        let holders: Vec<_> = records
            .filter(|it| it.followed && it.author() == feed && it.length() >= pin.length())
            .filter(|it| Story::of(&self.world.stories, it).has(pin.prefix()))
            .collect();
        for index in
            wanted.filter(|index| !now.entries.contains(index) && !source.log.cleared.contains(index))
        {
            assert!(
                !holders.iter().any(|holder| holder.log.held.contains(&index)),
                "the pinned branch is reached: node {node} lacks entry {index} of {}, with {:?}\n{}",
                pin.length(),
                self.world.record(node, feed).membership(id).map(|it| (
                    it.trusted,
                    it.is_contradicted,
                    &it.branch
                )),
                self.describe(feed)
            );
        }
    }
}
