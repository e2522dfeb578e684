//! Files in random networks, under every mode and mishap.

use std::{sync::Arc, time::Duration};

use rand::RngExt;
use tine_feed::{AuthorKey, Batch, CHUNK_SIZE, FeedId, Quorum};
use tine_proto::FileEntry;
use tine_store::{AppendTerms, AuthorOp, FeedOp, FileOp, FollowUpdate, KnownFile, LogOp, Mode, Record};
use tine_sync::{DemandId, Input};

use crate::{
    chaos::for_each_seed, history::Story, home::Backup, liar::Conduct, scenarios::MINUTE, world::World,
};

const AUTHOR: usize = 0;
const COSIGNER: usize = 1;

#[test]
fn files_reach_those_who_want_them() {
    for_each_seed(|seed| Run::new(seed).play());
}

#[test]
fn files_at_rest_cost_no_traffic() {
    let [with_none, with_many] = [0, 40].map(|count| {
        let mut run = Run::with_author(1);
        let mirror = run.world.add(Conduct::Honest);
        run.follow(mirror, FollowUpdate { all_files: Some(true), ..FollowUpdate::default() });
        run.append(b"an entry".into(), None);
        for _ in 0..count {
            run.attach();
        }
        run.world.connect(mirror, AUTHOR);
        run.world.run_for(MINUTE);
        assert_eq!(run.files(mirror).iter().filter(|file| is_whole(file)).count(), count);
        run.world.isolate(mirror);
        run.world.run_for(MINUTE);
        let before = run.world.nodes[mirror].bytes_sent;
        run.world.connect(mirror, AUTHOR);
        run.world.run_for(120 * MINUTE);
        run.world.nodes[mirror].bytes_sent - before
    });
    assert!(with_many < with_none + 100, "files rest: {with_many} bytes against {with_none}");
}

#[test]
fn a_reader_that_asks_again_for_a_file_over_the_quota_is_not_woken_again() {
    let mut run = Run::with_author(1);
    let reader = run.world.add(Conduct::Honest);
    run.follow(reader, FollowUpdate { quota: Some(Some(20_000)), ..FollowUpdate::default() });
    while run.files(AUTHOR).iter().all(|file| file.length() < 2) {
        run.attach();
    }
    run.world.connect(reader, AUTHOR);
    run.world.run_for(MINUTE);
    let file = run.read(reader, run.entries.len() as u64 - 1).unwrap();
    run.world.run_for(MINUTE);

    let replicator = &mut run.world.nodes[reader].replicator;
    assert!(replicator.report(file.id).paused.is_some());
    replicator.handle(run.world.now, Input::Demand(file.id, DemandId(1000), 0..4));
    assert_eq!(replicator.next_action(), None);
}

struct Run {
    world: World,
    key: Arc<AuthorKey>,
    entries: Vec<Vec<u8>>,
    attached: Vec<KnownFile>,
    /// The nodes below this number are honest.
    honest: usize,
    backups: Vec<(usize, Backup)>,
    demands: u64,
}

fn is_whole(file: &Record) -> bool {
    file.log.head.is_some() && file.held_count() == file.length()
}

impl Run {
    fn with_author(seed: u64) -> Self {
        let (mut world, key) = (World::new(seed), Arc::new(AuthorKey::from_seed([9; 32])));
        world.awake_feeds = seed as usize % 3;
        world.author(Conduct::Honest, &Story::by(key.clone(), Vec::new()), 0);
        Self {
            world,
            key,
            entries: Vec::new(),
            attached: Vec::new(),
            honest: 1,
            backups: Vec::new(),
            demands: 0,
        }
    }

    fn new(seed: u64) -> Self {
        let mut run = Self::with_author(seed);
        run.honest = 3 + run.below(4);
        for _ in 1..run.honest {
            run.world.add(Conduct::Honest);
        }
        run.world.start_cosigning(COSIGNER);
        for conduct in [Conduct::Tampers, Conduct::Declines, Conduct::Stalls] {
            let liar = run.world.add(conduct);
            run.follow(liar, FollowUpdate { all_files: Some(true), ..FollowUpdate::default() });
        }
        for node in 1..run.honest {
            run.world.nodes[node].rate = (run.below(6) == 0).then_some(50_000);
            run.change_following(node);
        }
        run
    }

    fn play(&mut self) {
        self.world.delay_ms = 1..200;
        for _ in 0..20 + self.below(60) {
            self.disturb();
            let longest = [1, 300, 3000][self.below(3)];
            let pause = self.below(longest) as u64;
            self.world.run_for(Duration::from_millis(pause));
        }
        for node in 0..self.world.nodes.len() {
            self.world.nodes[node].rate = None;
            if node >= self.honest {
                self.world.isolate(node);
            }
        }
        self.world.run_for(Duration::from_secs(1));
        for node in 1..self.honest {
            self.world.connect(node, AUTHOR);
        }
        self.world.run_for(2 * MINUTE);
        self.check_wanted_files_have_come();
        self.check_reads_are_served();
    }

    fn disturb(&mut self) {
        let [anyone, other] = [(); 2].map(|()| self.below(self.world.nodes.len()));
        let (node, feed) = (1 + self.below(self.honest - 1), self.key.id());
        let (index, backup) = (self.below(self.entries.len() + 1) as u64, self.below(self.backups.len() + 1));
        match self.below(20) {
            0..4 => self.world.connect(anyone, other),
            4..6 => self.world.connect(anyone, AUTHOR),
            6 => self.world.isolate(anyone),
            7..10 => self.attach(),
            10 => self.append(vec![7; 9000], None),
            11 => self.change_following(node),
            12 | 13 => _ = self.read(node, index),
            14 => self.world.change(node, feed, LogOp::Clear(index..index + 2)),
            15 => {
                let purge = self.below(2) == 0;
                self.world.change(node, feed, FeedOp::Unfollow { purge });
                self.change_following(node);
            }
            16 => {
                let bundle = self.world.export(anyone, feed, 0..index + 2);
                self.world.import(node, &bundle);
            }
            17 => self.backups.push((node, self.world.nodes[node].home.backup())),
            18 if let Some((node, backup)) = self.backups.get(backup) => {
                self.world.kill(*node);
                self.world.restore(*node, backup);
                self.world.start(*node, false);
            }
            _ => self.kill_while_attaching(anyone),
        }
    }

    fn below(&mut self, end: usize) -> usize {
        self.world.dice.random_range(0..end)
    }

    fn files(&self, node: usize) -> Vec<Arc<Record>> {
        self.world.nodes[node].store.reader().records(..).filter(|record| record.is_file()).collect()
    }

    fn follow(&mut self, node: usize, following: FollowUpdate) {
        self.world.change(node, self.key.id(), FeedOp::Follow(following));
        // These feeds are short enough for one step.
        self.world.change(node, self.key.id(), FileOp::SearchForFiles);
    }

    fn change_following(&mut self, node: usize) {
        let mode = [Mode::Sparse { tail: 0 }, Mode::Sparse { tail: 3 }, Mode::Witness, Mode::Full]
            [self.below(6).min(3)];
        let quorum = match Quorum::new([self.world.id(COSIGNER)], 1) {
            Ok(quorum) if node != COSIGNER && self.below(6) == 0 => Some(quorum),
            _ => None,
        };
        let (quota, all_files) = ([20_000, 150_000, 500_000].get(self.below(8)).copied(), self.below(3) > 0);
        let (mode, all_files) = (Some(mode), Some(all_files));
        self.follow(
            node,
            FollowUpdate {
                mode,
                quorum: Some(quorum),
                quota: Some(quota),
                all_files,
                ..FollowUpdate::default()
            },
        );
    }

    /// Gives the draft, and its chunks.
    fn write_draft(&mut self) -> (FeedId, Vec<Vec<u8>>) {
        let (size, fill) = ([0, 10, CHUNK_SIZE, 3 * CHUNK_SIZE + 1][self.below(4)], self.below(256) as u8);
        let mut chunks: Vec<Vec<u8>> = vec![fill; size].chunks(CHUNK_SIZE).map(<[u8]>::to_vec).collect();
        chunks.resize(chunks.len().max(1), Vec::new());
        let (draft, feed) = (FeedId(self.world.dice.random()), self.key.id());
        self.world.change(
            AUTHOR,
            draft,
            FileOp::AddChunks { feed, chunks: Batch::from_entries(&chunks).unwrap() },
        );
        (draft, chunks)
    }

    fn attach(&mut self) {
        let ((draft, chunks), feed, index) = (self.write_draft(), self.key.id(), self.entries.len() as u64);
        let entry = FileEntry {
            name: "a".into(),
            media_type: "text/plain".into(),
            size: chunks.concat().len() as u64,
            blake3: blake3::hash(&chunks.concat()).into(),
            digest: self.world.record(AUTHOR, draft).checkpoint().digest,
            key: None,
            text: Default::default(),
        };
        let id = entry.tag(feed).file_id(feed, index);
        self.world.tell(Story::without_key(id, chunks));
        self.attached.push(KnownFile { feed, index, id });
        self.append(entry.encode(feed), Some(draft));
    }

    fn append(&mut self, entry: Vec<u8>, draft: Option<FeedId>) {
        let (batch, terms) =
            (Batch::from_entries([&entry]).unwrap(), AppendTerms { draft, ..AppendTerms::default() });
        self.entries.push(entry);
        self.world.tell(Story::by(self.key.clone(), self.entries.clone()));
        self.world.change(AUTHOR, self.key.id(), AuthorOp::Append { key: self.key.clone(), batch, terms });
        assert_eq!(self.world.record(AUTHOR, self.key.id()).length(), self.entries.len() as u64);
    }

    fn kill_while_attaching(&mut self, node: usize) {
        if node == AUTHOR {
            self.write_draft();
        }
        self.world.kill(node);
        self.world.start(node, false);
        assert!(
            !self.files(node).iter().any(|file| file.is_draft()),
            "a kill leaves no draft: node {node} has one"
        );
    }

    /// A reader of the file of an entry that is held. It never gives up.
    fn read(&mut self, node: usize, index: u64) -> Option<KnownFile> {
        self.world.change(node, self.key.id(), FileOp::OpenFiles(index..index + 1));
        let file = self.world.nodes[node].store.reader().files(self.key.id(), index..index + 1).pop()?;
        self.demands += 1;
        self.world.input(node, Input::Demand(file.id, DemandId(self.demands), 0..u64::MAX));
        Some(file)
    }

    fn check_wanted_files_have_come(&self) {
        for node in 1..self.honest {
            let (feed, files) = (self.world.record(node, self.key.id()), self.files(node));
            for file in self.attached.iter().filter(|file| feed.log.held.contains(&file.index)) {
                let record = files.iter().find(|record| record.id == file.id);
                let is_cleared = record.is_some_and(|it| it.attachment().is_some_and(|it| it.is_cleared));
                let is_paused = self.world.nodes[node].replicator.report(feed.id).files_paused.is_some();
                let is_before_tail = file.index < feed.wanted(feed.length()).start;
                let is_kept_out = (is_paused || is_before_tail) && feed.quota.is_some();
                let is_wanted = feed.all_files() && feed.mode != Mode::Witness && !is_cleared;
                let is_missing = is_wanted && !record.is_some_and(|it| is_whole(it));
                assert!(!is_missing || is_kept_out, "wanted files come: node {node} has {record:?}");

                let is_newest_of_tail = feed.keeps_tail() && self.attached.last() == Some(file);
                let would_fit =
                    feed.quota.is_some_and(|quota| quota > feed.log.bytes + 6 * CHUNK_SIZE as u64);
                assert!(
                    !(is_missing && is_newest_of_tail && would_fit),
                    "a tail gets its newest file: node {node} has {record:?}"
                );
            }
            for file in files.iter().filter_map(|file| file.as_file()) {
                let has_its_entry =
                    feed.log.held.contains(&file.index) || feed.log.cleared.contains(&file.index);
                assert!(has_its_entry, "a file goes with its entry: node {node} keeps {file:?}");
            }
        }
    }

    fn check_reads_are_served(&mut self) {
        for node in 1..self.honest {
            self.follow(node, FollowUpdate { quota: Some(None), ..FollowUpdate::default() });
            let index = self.below(self.entries.len() + 1) as u64;
            if let Some(file) = self.read(node, index) {
                let is_served = self.world.run_until(MINUTE, |world| is_whole(&world.record(node, file.id)));
                assert!(is_served, "a file that is read comes: node {node} lacks {file:?}");
            }
        }
    }
}
