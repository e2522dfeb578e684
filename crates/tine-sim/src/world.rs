//! The machines of one story, the things that they share, and the model of what has happened.

use std::{
    cell::{Cell, OnceCell, RefCell},
    fmt,
    path::Path,
    rc::Rc,
    time::Duration,
};

use tempfile::TempDir;
use tine::{
    FeedId, Link, Member, Node,
    simulation::{Internet, internet},
};
use tokio::time::Instant;

use crate::{
    dice::Dice,
    machine::{HUB, Machine},
    model::Model,
    rules::Rule,
};

pub const MACHINES: usize = 5;
/// The machine that makes the group.
pub const FOUNDER: usize = 1;
/// How long the story lets a call wait for peers.
pub const PEER_TIMEOUT: Duration = Duration::from_secs(5);
/// Names the folder in which homes are made.
pub const SCRATCH_VARIABLE: &str = "TINE_SIM_SCRATCH";

/// A folder in memory if the system has one, since every commit is synced.
pub fn scratch_folder() -> TempDir {
    let given = std::env::var_os(SCRATCH_VARIABLE).map(Into::into);
    let in_memory = Path::new("/dev/shm").is_dir().then(|| "/dev/shm".into());
    let parent = given.or(in_memory).unwrap_or_else(std::env::temp_dir);
    // Not a random name, since this process's randomness repeats.
    let prefix = format!("tine-sim-{}-{:?}-", std::process::id(), std::thread::current().id());
    tempfile::Builder::new().prefix(&prefix).tempdir_in(parent).expect("a scratch folder")
}

/// The *subjects* of a story, which its actions work on: one group, one identity and one plain feed.
pub struct Subjects {
    pub group: Link,
    pub has_history: bool,
    pub identity: Link,
    /// The identity's recovery words.
    pub words: String,
    pub feed: Link,
}

pub struct World {
    pub dice: Dice,
    pub internet: Internet,
    pub machines: Vec<Machine>,
    /// Whether the story has hosts and limits on time, as every fifth has.
    pub has_hosts: bool,
    pub subjects: OnceCell<Subjects>,
    pub model: RefCell<Model>,
    /// Set in the ending, once each member that is in has written to the group.
    pub all_have_spoken: Cell<bool>,
    /// If set, only a breach of this rule ends the run.
    only: Option<Rule>,
    began: Instant,
    scratch: TempDir,
}

impl World {
    /// Makes the machines of a story, and chooses by the seed their network delays, which of them are light nodes,
    /// whether they bootstrap from the server, `HUB`, and how often their stores merge.
    pub fn new(seed: u64, only: Option<Rule>) -> Rc<Self> {
        let dice = Dice::new(seed);
        let internet = internet();
        let scratch = scratch_folder();
        let bootstraps = dice.one_in(2);
        let has_light_nodes = dice.one_in(2);
        let machine = |number: usize| {
            internet.set_delay(number, Duration::from_millis(dice.pick([1, 2, 10, 40])));
            let is_light = number != HUB && has_light_nodes && !dice.one_in(3);
            let mut machine = Machine::new(number, scratch.path(), is_light, bootstraps && number != HUB);
            machine.merges_often = seed % 2 == 1;
            machine
        };
        let machines: Vec<Machine> = (0..MACHINES).map(machine).collect();
        let histories = machines.iter().map(|_| Default::default()).collect();
        let model = RefCell::new(Model { machines: histories, ..Model::default() });
        Rc::new(Self {
            dice,
            internet,
            machines,
            has_hosts: seed % 5 == 4,
            subjects: OnceCell::new(),
            model,
            all_have_spoken: false.into(),
            only,
            began: Instant::now(),
            scratch,
        })
    }

    pub fn subjects(&self) -> &Subjects {
        self.subjects.get().expect("the story has begun")
    }

    pub fn group(&self) -> FeedId {
        self.subjects().group.feed()
    }

    pub fn identity(&self) -> FeedId {
        self.subjects().identity.feed()
    }

    pub fn feed(&self) -> FeedId {
        self.subjects().feed.feed()
    }

    /// A random subject. This is mostly the group, where most features meet.
    pub fn any_subject(&self) -> FeedId {
        self.dice.pick([
            self.group(),
            self.group(),
            self.group(),
            self.identity(),
            self.identity(),
            self.feed(),
        ])
    }

    pub fn any_device(&self) -> usize {
        1 + self.dice.below(MACHINES as u64 - 1) as usize
    }

    pub fn node(&self, machine: usize) -> Option<Node> {
        self.machines[machine].node()
    }

    /// The running nodes, each with the number of its machine.
    pub fn nodes(&self) -> Vec<(usize, Node)> {
        self.machines.iter().filter_map(|machine| Some((machine.number, machine.node()?))).collect()
    }

    pub fn manager_of(&self, subject: FeedId) -> usize {
        if subject == self.group() { FOUNDER } else { self.model.borrow().identity_manager }
    }

    pub fn name_of(&self, subject: FeedId) -> &'static str {
        if subject == self.group() {
            "group"
        } else if subject == self.identity() {
            "identity"
        } else {
            "feed"
        }
    }

    pub fn log(&self, what: fmt::Arguments<'_>) {
        println!("{:9.3} {what}", self.began.elapsed().as_secs_f64());
    }

    /// Reports a breach of `rule`, and ends the process. Does nothing if the run heeds only another rule.
    pub fn fail(&self, rule: Rule, what: fmt::Arguments<'_>) {
        if self.only.is_none_or(|only| only == rule) {
            self.describe();
            eprintln!("{rule:?}: {what}");
            _ = std::fs::remove_dir_all(self.scratch.path());
            std::process::exit(1);
        }
    }

    /// Prints how each running node sees the members of the group and the identity, beside their standing in the
    /// model.
    fn describe(&self) {
        for (machine, node) in self.nodes() {
            for status in
                [self.group(), self.identity()].into_iter().flat_map(|subject| node.identity(subject))
            {
                println!("{machine} sees the {} as {}", self.name_of(status.id), status.state);
                for Member { id, pinned, length, revoked, own, forked, .. } in status.feeds {
                    let held = node.ranges(id).map(|ranges| ranges.held);
                    let standing = self.model.borrow().standing(id);
                    println!(
                        "    {id:.6} {standing:?}: length {length}, pin {pinned:?}, revoked {revoked}, own {own}, forked {forked}, holds {held:?}"
                    );
                }
            }
        }
    }
}

/// The members of a subject as a node sees them, if it knows the subject.
pub fn members(node: &Node, subject: FeedId) -> Vec<Member> {
    node.identity(subject).map(|status| status.feeds).unwrap_or_default()
}

pub fn holds(node: &Node, feed: FeedId, index: u64) -> bool {
    node.ranges(feed).is_ok_and(|ranges| ranges.held.iter().any(|run| run.contains(&index)))
}
