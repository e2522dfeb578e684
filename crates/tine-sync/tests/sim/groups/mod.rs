//! Random histories of a group: joins, removals, revoked devices, messages, partitions, kills and restores.

mod secrecy;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use rand::RngExt;
use tine_feed::{AuthorKey, Batch, FeedId};
use tine_identity::{Kind, Pin, Roster, Row, Secret};
use tine_store::{Following, Mode, Op, Terms};

use self::secrecy::Written;
use crate::{chaos::for_each_seed, home::Backup, liar::Conduct, scenarios::MINUTE, world::World};

const MANAGER: usize = 0;
/// Manages the one identity that members' devices may belong to.
const OWNER: usize = 1;
const MIRROR: usize = 2;
const NODES: usize = 9;

#[test]
fn chaos_in_a_group() {
    for_each_seed(|seed| Run::new(seed).play());
}

struct Member {
    node: usize,
    key: Arc<AuthorKey>,
    /// The length of the group's roster once it had this member's row, and once it had its pin.
    joined_at: u64,
    removed_at: Option<u64>,
    /// Its feed in the owner's identity, and the length of that roster once it had pinned this.
    device: Option<FeedId>,
    revoked_at: Option<u64>,
    was_restored: bool,
}

struct Run {
    world: World,
    group: FeedId,
    owner: FeedId,
    has_history: bool,
    /// By identity.
    rosters: BTreeMap<FeedId, Roster>,
    members: Vec<Member>,
    backups: BTreeMap<usize, Backup>,
    written: Vec<Written>,
}

impl Run {
    fn new(seed: u64) -> Self {
        let (mut world, has_history) = (World::new(seed), seed % 2 == 1);
        for _ in 0..NODES {
            world.add(Conduct::Honest);
        }
        let mut rosters = BTreeMap::new();
        let [group, owner] =
            [(MANAGER, Kind::Group { has_history }), (OWNER, Kind::Person)].map(|(node, kind)| {
                let secret = Secret::from_entropy(world.dice.random());
                let roster = Roster::of_kind(secret.identity(), kind);
                world.take_charge(node, &secret, &roster);
                rosters.insert(secret.identity(), roster);
                secret.identity()
            });
        let (members, backups, written) = Default::default();
        let mut run = Self { world, group, owner, has_history, rosters, members, backups, written };
        run.follow(MIRROR, Mode::Full, None);
        run.join(MANAGER);
        run
    }

    fn play(&mut self) {
        (self.world.gossip_loss, self.world.delay_ms) = (0.2, 1..400);
        for _ in 0..self.world.dice.random_range(40..250) {
            self.disturb();
            let pause = self.world.dice.random_range(0..900);
            self.world.run_for(Duration::from_millis(pause));
        }
        (self.world.gossip_loss, self.world.delay_ms) = (0.0, 10..50);
        self.world.run_for(Duration::from_secs(1));
        for node in (0..NODES).filter(|&node| node != OWNER) {
            self.follow(node, Mode::Full, None);
            (0..NODES).for_each(|other| self.world.connect(node, other));
        }
        self.world.run_for(2 * MINUTE);
        (0..self.members.len()).for_each(|member| self.write(member, 0));
        self.world.run_for(MINUTE);
        self.check_secrecy();
        self.check_delivery();
    }

    fn disturb(&mut self) {
        let dice = &mut self.world.dice;
        let (node, other) = (dice.random_range(0..NODES), dice.random_range(0..NODES));
        let (member, is_ordinary) = (dice.random_range(0..self.members.len()), node > MIRROR);
        match dice.random_range(0..40) {
            0..4 if is_ordinary
                && self.members.iter().all(|it| it.node != node || it.removed_at.is_some()) =>
            {
                self.join(node)
            }
            4 if member > 0 => self.remove(member),
            5 | 6 => self.revoke(member),
            7..18 => self.write(member, 1 + other % 3),
            18..22 => self.write(member, 0),
            22..31 => self.world.connect(node, other),
            31..34 => self.world.isolate(node),
            34 => self.world.restart(node),
            35 if is_ordinary => {
                let mode = [Mode::Full, Mode::Sparse { tail: 2 }, Mode::Witness][other % 3];
                self.follow(node, mode, (other % 2 == 0).then_some(2000));
            }
            36 | 37 if is_ordinary => _ = self.backups.insert(node, self.world.nodes[node].home.backup()),
            38 | 39 if let Some(backup) = self.backups.get(&node) => {
                self.world.kill(node);
                self.world.restore(node, backup);
                self.world.start(node, false);
                self.members.iter_mut().for_each(|member| member.was_restored |= member.node == node);
            }
            _ => {}
        }
    }

    fn follow(&mut self, node: usize, mode: Mode, quota: Option<u64>) {
        let following =
            Following { is_identity: true, mode: Some(mode), quota: Some(quota), ..Following::default() };
        self.world.change(node, self.group, Op::Follow(following));
    }

    fn join(&mut self, node: usize) {
        let [key, device] = [(); 2].map(|()| Arc::new(AuthorKey::from_seed(self.world.dice.random())));
        let mut row = Row::consenting(&key, self.group, "");
        let is_owned = node != MANAGER && self.world.dice.random_bool(0.6);
        if is_owned {
            self.publish(self.owner, Row::consenting(&device, self.owner, ""));
            row = row.owned_by(self.group, self.owner, &device);
        }
        self.world.own_in(node, key.id(), self.group);
        self.follow(node, Mode::Full, None);
        self.world.connect(node, MANAGER);
        let (joined_at, device) = (self.publish(self.group, row), is_owned.then(|| device.id()));
        let (removed_at, revoked_at) = (None, None);
        self.members.push(Member {
            node,
            key,
            joined_at,
            removed_at,
            device,
            revoked_at,
            was_restored: false,
        });
    }

    fn remove(&mut self, member: usize) {
        let feed = self.members[member].key.id();
        if self.members[member].removed_at.is_none()
            && let Some(pin) = self.world.pin(MANAGER, feed, u64::MAX)
        {
            self.members[member].removed_at = Some(self.pin(self.group, feed, pin));
        }
    }

    fn revoke(&mut self, member: usize) {
        if let Member { device: Some(device), revoked_at: None, .. } = self.members[member] {
            let pin = self.world.pin(OWNER, device, 0).unwrap();
            self.members[member].revoked_at = Some(self.pin(self.owner, device, pin));
        }
    }

    fn pin(&mut self, identity: FeedId, feed: FeedId, pin: Pin) -> u64 {
        self.publish(identity, self.rosters[&identity].row(feed).unwrap().clone().pinned(pin))
    }

    /// Gives the length of the roster with the row.
    fn publish(&mut self, identity: FeedId, row: Row) -> u64 {
        let node = if identity == self.group { MANAGER } else { OWNER };
        let (so_far, roster) =
            (self.world.roster_story(node, identity).unwrap(), self.rosters.get_mut(&identity).unwrap());
        roster.put(row).unwrap();
        self.world.publish(node, &so_far, roster);
        assert_eq!(self.world.record(node, so_far.feed()).length(), so_far.entries.len() as u64 + 1);
        so_far.entries.len() as u64 + 1
    }

    /// With no messages, it is the grant that a quiet writer makes for newcomers.
    fn write(&mut self, writer: usize, count: usize) {
        let Member { node, ref key, .. } = self.members[writer];
        let (key, before) = (key.clone(), self.world.record(node, key.id()).length());
        let texts: Vec<String> =
            (0..count).map(|at| format!("message {}", self.written.len() + at)).collect();
        let (batch, terms) =
            (Batch::from_entries(&texts).unwrap(), Terms { welcomes: true, ..Terms::default() });
        self.world.change(node, key.id(), Op::Append { key, batch, terms });
        self.note_written(writer, before, texts);
    }
}
