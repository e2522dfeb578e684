//! What each operation does to one feed.
//!
//! A record's *positions* are the lengths whose positional certificates it keeps in its outline. A witness or a sparse
//! feed keeps them so that it can prove a fork without the entries. A record *keeps a tree* if it also stores labels
//! outside its outline, as all do but a witness with no entries.

use std::{sync::Arc, time::Duration};

use tine_feed::{
    AuthorKey, Batch, Branch, Extension, FileTag, ForkProof, LANDMARK_HEIGHT, PeerId, ProvenEntries, ReadKey,
    Sealer,
    tree::{Checkpoint, Labels, Outline, PositionalCertificate, Tile, Union},
};

use crate::{
    AppendTerms, Fork, Mode, Record, RecordKind, Recovery, RecoveryCause, Refusal, SignedFeed, StoreError,
    rows,
    tables::{self, Tables, fork_entry_key, label_key},
    times::{self, Receipt},
    view::View,
};

/// A feed keeps its first position and the newest others, which fits 4 KiB at a million entries.
const MAX_POSITIONS: usize = 3;
/// Beyond this many, a feed forgets its oldest link peers. They then stay connected until the user disconnects them.
const MAX_LINK_PEERS: usize = 32;

/// An operation is refused before it writes anything; a failure aborts the whole commit.
pub(crate) enum Failure {
    Refused(Refusal),
    Store(StoreError),
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

pub(crate) fn require(condition: bool, otherwise: Refusal) -> Result<(), Refusal> {
    if condition { Ok(()) } else { Err(otherwise) }
}

/// One feed inside a write transaction.
pub(crate) struct Edit<'a> {
    pub(crate) tables: &'a mut Tables,
    pub(crate) record: &'a mut Record,
    /// The time of the commit, if the store has been told it.
    pub(crate) now: Option<Duration>,
}

impl Edit<'_> {
    pub(crate) fn view(&self) -> View<'_> {
        View { tables: self.tables, record: self.record }
    }

    /// Whether the stored labels give this checkpoint. `false` also if some of them are missing.
    pub(crate) fn is_on_branch(&self, checkpoint: Checkpoint) -> bool {
        Outline::gather(&self.view(), &[], checkpoint.length)
            .is_some_and(|ours| ours.pool().checkpoint() == checkpoint)
    }

    /// Allows an append only to an own feed that has not forked, is not recovering, and has the length that `terms`
    /// expect.
    pub(crate) fn check_append(&self, key: &AuthorKey, terms: &AppendTerms) -> Result<(), Refusal> {
        require(self.record.is_own() && key.id() == self.record.id, Refusal::NotWritable)?;
        require(self.record.fork().is_none(), Refusal::Forked)?;
        require(self.record.recovery().is_none(), Refusal::Recovering)?;
        let length = self.record.log.outline.length();
        if let Some(expected) = terms.at {
            require(expected == length, Refusal::OtherLength { expected, length })?;
        }
        Ok(())
    }

    /// Adds the entries of an append that [`check_append`](Self::check_append) has allowed, encrypted if the feed is
    /// private. `file` identifies the attached file, if any. The head lags behind the outline until the transaction
    /// signs.
    pub(crate) fn append(&mut self, batch: Batch, file: Option<FileTag>) -> Result<(), Failure> {
        if !batch.is_empty() {
            let start = self.record.log.outline.length();
            let sealed = match (self.record.read_key(), file) {
                (None, _) => Ok(batch),
                (Some(_), None) => self.record.sealer().seal(start, batch).map_err(StoreError::from)?,
                (Some(_), Some(tag)) => self.record.sealer().seal_with_tag(start, batch, tag),
            };
            self.grow(&sealed.map_err(Refusal::Entry)?)?;
        }
        Ok(())
    }

    /// Stores `batch` and its labels at the end of the log, and moves the outline past it. The head stays.
    pub(crate) fn grow(&mut self, batch: &Batch) -> Result<(), StoreError> {
        let mut pool = self.record.log.outline.pool();
        let start = pool.length();
        self.put_labels(batch.append_to(&mut pool));
        self.put_entries(start, batch.iter())?;
        self.record.log.outline = pool.into();
        Ok(())
    }

    /// Moves to a longer head, if the extension starts at our head and no fork forbids it. It stores the extension's
    /// labels, and forgets the new head as an unlinked one.
    pub(crate) fn extend(&mut self, extension: &Extension) -> Result<(), Failure> {
        let (base, head) = (extension.base(), extension.head());
        require(head.feed() == self.record.author() && base == self.record.checkpoint(), Refusal::Stale)?;
        require(self.record.may_grow(), Refusal::Forked)?;
        if self.record.is_own() {
            // This copy did not sign the longer head, so it must stop appending.
            self.recover(Recovery { longest_seen: head.length(), ..RecoveryCause::LongerHead.into() })?;
        }
        if self.record.keeps_tree() {
            self.put_outline(extension.outline(), base.length);
        }
        self.record.log.head = Some(head);
        if let RecordKind::Feed(feed) = &mut self.record.kind {
            feed.unlinked.retain(|it| it.head.checkpoint() != head.checkpoint());
            // Cosignatures of longer heads were linked to the old head by `evidence`. Nothing links them to the new
            // head, so both go.
            feed.cosignatures.retain(|cosignature| cosignature.length() <= base.length);
            feed.evidence = Outline::default();
        }
        self.update_outline(extension.outline());
        Ok(())
    }

    /// Stores the proven entries that are not held yet, with their labels. They are refused if the record takes no
    /// entries (an empty witness, or a roster that has been replaced), or if their anchor is not a subtree of our tree.
    pub(crate) fn fill(&mut self, entries: &ProvenEntries) -> Result<(), Failure> {
        let (anchor, range) = (entries.anchor(), entries.range());
        let number = self.record.log.number;
        require(self.record.keeps_tree() && !self.record.is_retired_roster(), Refusal::Stale)?;
        require(self.view().try_label(anchor.vertex)? == Some(anchor.label), Refusal::Stale)?;

        // Labels below `LANDMARK_HEIGHT` were stored only because these entries were missing. Drop those that can be
        // recomputed from now on.
        let [first, end] = [range.start, range.end].map(|index| label_key(number, index, 0));
        let still_needed = |key: &[u8], _: &[u8]| {
            tables::labelled_vertex(key)
                .is_none_or(|at| at.height() >= LANDMARK_HEIGHT || at.end() > range.end)
        };
        self.tables.labels.retain(&first..&end, still_needed)?;
        self.put_labels(entries.tiles().iter().copied());

        // Cleared entries that are back no longer need their stored leaf labels.
        if self.record.log.cleared.overlaps(&range) {
            rows::remove(&mut self.tables.leaves, number, range.clone())?;
            self.record.log.cleared.remove(range.clone());
        }
        for gap in self.record.log.held.gaps(&range).collect::<Vec<_>>() {
            let skipped = (gap.start - range.start) as usize;
            let count = (gap.end - gap.start) as usize;
            self.put_entries(gap.start, entries.batch().iter().skip(skipped).take(count))?;
        }
        if self.record.disputed_from().is_some_and(|index| range.contains(&index)) {
            self.keep_own_fork_entry();
        }
        if self.record.keeps_positions() && range.end == self.record.length() {
            // The last entry brings most of the head's positional certificate.
            self.update_outline(&Outline::default());
        }
        // The entries may show that this feed is the root of an identity.
        Ok(self.notice_root(entries)?)
    }

    /// Stores the labels that we lack from an outline of our branch. Without a tree, only those of the positional
    /// certificates are kept.
    pub(crate) fn add_labels(&mut self, outline: &Outline) -> Result<(), Failure> {
        require(self.is_on_branch(outline.pool().checkpoint()), Refusal::Stale)?;
        if self.record.keeps_tree() {
            let mut new = labels_to_keep(outline);
            new.retain(|tile| self.view().label(tile.vertex).is_none());
            self.put_labels(new);
        }
        self.update_outline(outline);
        Ok(())
    }

    /// Sets the read key, judged by the first held entry. A stored key is replaced only by a key that opens that entry,
    /// and a feed whose entries can be read without a key gets none. The key of an own feed never changes.
    pub(crate) fn take_read_key(&mut self, key: ReadKey) -> Result<(), Refusal> {
        let first = self.record.log.held.first().map(|run| run.start);
        let sample = first.and_then(|index| Some((index, self.view().entries(index..index + 1, 0).ok()?)));
        let opens_sample = |key: Option<&ReadKey>| {
            let sealer = Sealer::new(self.record.id, key);
            sample
                .as_ref()
                .is_some_and(|(index, batch)| batch.iter().all(|entry| sealer.open(*index, entry).is_ok()))
        };
        // With no entry held, a first key is taken on trust, and a stored key cannot be replaced.
        let is_acceptable = match self.record.read_key() {
            Some(ours) if *ours == key => true,
            _ if self.record.is_own() => false,
            Some(_) => opens_sample(Some(&key)),
            None => !opens_sample(None),
        };
        require(is_acceptable, Refusal::OtherReadKey)?;
        self.record.feed_mut()?.contents.read_key = Some(key);
        Ok(())
    }

    /// Adds `peers` to those that are kept connected for this feed, and forgets the oldest beyond [`MAX_LINK_PEERS`].
    pub(crate) fn add_link_peers(&mut self, peers: Vec<PeerId>) -> Result<(), Refusal> {
        let known = &mut self.record.feed_mut()?.link_peers;
        for peer in peers {
            known.retain(|it| *it != peer);
            known.push(peer);
        }
        known.drain(..known.len().saturating_sub(MAX_LINK_PEERS));
        Ok(())
    }

    /// Changes the mode, and starts or drops the tree and the positional certificates to suit it.
    pub(crate) fn set_mode(&mut self, mode: Mode) -> Result<(), StoreError> {
        let had_tree = self.record.keeps_tree();
        if mode != Mode::Witness && !had_tree {
            self.put_outline(&self.record.log.outline.clone(), 0);
        }
        // The outline is set first, while a tree that the new mode drops can still be read.
        let positions = if self.record.keeps_positions_in(mode) { self.next_positions() } else { Vec::new() };
        self.set_outline(positions, &Outline::default());
        self.record.mode = mode;
        self.drop_unneeded_tree()
    }

    pub(crate) fn drop_unneeded_tree(&mut self) -> Result<(), StoreError> {
        if !self.record.keeps_tree() {
            self.tables.labels.remove_feed(self.record.log.number)?;
            self.tables.leaves.remove_feed(self.record.log.number)?;
        }
        Ok(())
    }

    /// Keeps a fork proof of this feed, if it is the first or ranks above the stored one, as by locating the fork
    /// earlier. `source` and `found_at` stay those of the first proof.
    pub(crate) fn take_fork(
        &mut self,
        proof: ForkProof,
        source: Option<PeerId>,
        found_at: Duration,
    ) -> Result<(), Failure> {
        let old = self.record.fork().cloned();
        require(proof.feed() == self.record.id, Refusal::Stale)?;
        require(old.as_ref().is_none_or(|old| proof.rank().beats(&old.proof.rank())), Refusal::Stale)?;
        let (source, found_at) = old.map_or((source, found_at), |old| (old.source, old.found_at));
        self.record.feed_mut()?.fork = Some(Arc::new(Fork { proof, source, found_at, entries: [false; 2] }));

        // The first differing entry of each branch is stored with a proof. Those of the old proof are kept if they fit
        // either branch of the new one.
        let mut old_entries = Vec::new();
        for branch in Branch::BOTH {
            let key = fork_entry_key(self.record.log.number, branch);
            old_entries.extend(tables::get(&self.tables.fork_entries, &key, |entry| Some(entry.to_vec()))?);
        }
        self.tables.fork_entries.remove_feed(self.record.log.number)?;
        for entry in old_entries {
            self.take_fork_entry(&entry);
        }
        self.keep_own_fork_entry();
        Ok(())
    }

    /// Keeps `entry` if the fork proof shows that it is the first differing entry of a branch.
    pub(crate) fn take_fork_entry(&mut self, entry: &[u8]) {
        if let RecordKind::Feed(SignedFeed { fork: Some(fork), .. }) = &mut self.record.kind
            && let Some(branch) = fork.proof.branch_starting_with(entry)
        {
            Arc::make_mut(fork).entries[branch as usize] = true;
            tables::put(
                &mut self.tables.fork_entries,
                &fork_entry_key(self.record.log.number, branch),
                entry,
            );
        }
    }

    /// Keeps our copy of the first disputed entry with the fork proof, if that entry is held.
    fn keep_own_fork_entry(&mut self) {
        let Some(index) = self.record.disputed_from() else { return };
        // Damage to that entry must not keep the proof out.
        let ours = self.view().entries(index..index + 1, 0).unwrap_or_default();
        for entry in ours.iter() {
            self.take_fork_entry(entry);
        }
    }

    fn put_entries<'e>(
        &mut self,
        start: u64,
        entries: impl ExactSizeIterator<Item = &'e [u8]> + Clone,
    ) -> Result<(), StoreError> {
        let end = start + entries.len() as u64;
        self.record.log.bytes +=
            rows::write(&mut self.tables.entries, self.record.log.number, start, entries)?;
        // A file is as old as its entry.
        if let Some(at) = self.now.filter(|_| !self.record.is_file()) {
            let log = &mut self.record.log;
            times::note(&mut self.tables.times, log.number, Receipt { entries: start..end, at })?;
            if [&log.held, &log.cleared].iter().all(|runs| runs.last().is_none_or(|run| run.end < end)) {
                log.last_received = Some(at);
            }
        }
        self.record.log.held.insert(start..end);
        Ok(())
    }

    pub(crate) fn put_labels(&mut self, tiles: impl IntoIterator<Item = Tile>) {
        for Tile { vertex, label } in tiles {
            let key = label_key(self.record.log.number, vertex.start(), vertex.height());
            tables::put(&mut self.tables.labels, &key, label.0);
        }
    }

    /// Stores what `outline` adds to a tree that is known up to `known`.
    pub(crate) fn put_outline(&mut self, outline: &Outline, known: u64) {
        self.put_labels(labels_to_keep(outline).into_iter().filter(|tile| tile.vertex.end() > known));
    }

    /// Brings the outline, and with it every positional certificate, up to the head.
    fn update_outline(&mut self, new_labels: &Outline) {
        let positions = if self.record.keeps_positions() { self.next_positions() } else { Vec::new() };
        self.set_outline(positions, new_labels);
    }

    /// The record's positions with the head's length added. Beyond [`MAX_POSITIONS`], the oldest position stays and the
    /// second oldest goes.
    fn next_positions(&self) -> Vec<u64> {
        let mut positions = self.record.log.positions.clone();
        positions.extend(self.record.log.head.map(|head| head.length()));
        positions.dedup();
        if positions.len() > MAX_POSITIONS {
            positions.remove(1);
        }
        positions
    }

    /// Rebuilds the head's outline from the stored labels and `new_labels`, cut so that it gives the positional
    /// certificates of `positions`.
    fn set_outline(&mut self, positions: Vec<u64>, new_labels: &Outline) {
        let (known, length) = (Union(new_labels, self.view()), self.record.length());
        let cuts = positions.iter().copied().flat_map(PositionalCertificate::cuts);
        // `gather_known` skips a cut whose labels are missing. It needs only those of the head's digest, which are
        // always in the stored outline or in `new_labels`.
        if let Some(outline) = Outline::gather_known(&known, cuts, length) {
            self.record.log.outline = outline;
            self.record.log.positions = positions;
        }
    }
}

/// The labels to store for an outline: its own subtrees, and their ancestors of [`LANDMARK_HEIGHT`] or more. Lower
/// ancestors are cheap to recompute.
fn labels_to_keep(outline: &Outline) -> Vec<Tile> {
    let high = outline.closure().into_iter().filter(|tile| tile.vertex.height() >= LANDMARK_HEIGHT);
    let low = outline.tiles().iter().copied().filter(|tile| tile.vertex.height() < LANDMARK_HEIGHT);
    high.chain(low).collect()
}
