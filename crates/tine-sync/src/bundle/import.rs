//! Reading one feed of a bundle into the store, with the checks that replication makes.

use std::sync::Arc;

use bytes::Bytes;
use tine_feed::{
    Bisection, Endorsement, FeedId, Head, MAX_WITNESSES, Relation, relate,
    tree::{Labels, PrefixCertificate, Tile, Union, Vertex, cover},
};
use tine_proto::pb::{self, bundle_item::Kind};
use tine_store::{Change, FeedOp, FollowUpdate, LogOp, Op, Record, StoredFeed};

use super::{Header, Storage, file, run::VerifiedRun};
use crate::{
    Time,
    evidence::{Comparison, compare, find_conflict},
};

/// One feed of a bundle, on its way in.
pub struct Import {
    header: Header,
    now: Time,
    held_before: u64,
    /// Compares our branch with the bundle's, if we had one.
    bisection: Option<Bisection>,
    differing_entry: Option<Bytes>,
    unlinked: u64,
    /// The file whose chunks come next.
    file: Option<IncomingFile>,
    added_file_bytes: u64,
}

#[derive(Clone, Copy)]
struct IncomingFile {
    head: Head,
    /// Whether a held entry attaches the file. If none does, its chunks are skipped.
    is_attached: bool,
}

/// What an import did to one feed.
pub struct Imported {
    /// The feed as it is now.
    pub record: Arc<Record>,
    /// How many entries are held now that were not before.
    pub added: u64,
    /// How many bytes of the feed's files are held now that were not before.
    pub added_file_bytes: u64,
    /// Why some of what the bundle has could not be taken, if so.
    pub shortfall: Option<Shortfall>,
}

/// Why a sound bundle was not taken whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Shortfall {
    #[error("the bundle lacks a quorum of cosignatures for length {0}")]
    NoQuorum(u64),
    #[error("the bundle must hold entry {0} to show that it continues this copy")]
    NoLink(u64),
    #[error("{0} entries cannot be linked to the longer head that is here")]
    Unlinked(u64),
}

impl Import {
    /// Starts the import of one feed, and follows the feed if it is not known. Takes the header's head if it continues
    /// ours, and checks each head in the header for a fork.
    pub fn begin<S: Storage>(storage: &mut S, header: Header, now: Time) -> Result<Self, S::Error> {
        let known = storage.feed(header.id).ok().map(|stored| stored.record().clone());
        let held_before = known.as_ref().map_or(0, |record| held_count(storage, record));
        let heads = known.as_ref().and_then(|record| record.log.head).zip(header.head);
        let bisection = heads.map(|(ours, theirs)| Bisection::new(ours, theirs));
        let mut import = Self {
            header,
            now,
            held_before,
            bisection,
            differing_entry: None,
            unlinked: 0,
            file: None,
            added_file_bytes: 0,
        };
        if known.is_none() {
            // Follow without the name first, so that the feed is followed even if its name is taken.
            let names = [None, import.header.name.clone()];
            import.commit(
                storage,
                names.map(|name| FeedOp::Follow(FollowUpdate { name, ..Default::default() })),
            )?;
        }
        // A fork proof is normally stored in `finish`. A pinned feed (one with divergence lengths and no fork yet)
        // takes it now, since the fork may call for a second record, which must exist before its entries come.
        if let Some(record) = &known
            && record.divergence_lengths().next().is_some()
            && record.fork().is_none()
            && let Some(proof) = import.header.fork.clone()
        {
            import.commit(storage, [FeedOp::Fork { proof, source: None, found_at: now }])?;
        }
        let outline = &import.header.outline;
        if let Some(bisection) = &mut import.bisection {
            bisection.compare_at(&storage.feed(import.header.id)?, outline, outline.edges());
        }
        import.extend(storage, outline)?;
        for head in import.header.heads() {
            import.note_head(storage, head)?;
        }
        Ok(import)
    }

    /// Takes an item that follows the feed's own, and says whether it was sound.
    pub fn take<S: Storage>(&mut self, storage: &mut S, item: Kind) -> Result<bool, S::Error> {
        match item {
            Kind::Entries(item) => self.take_entries(storage, item),
            Kind::File(item) => self.take_file(storage, item),
            Kind::Chunks(item) => self.take_chunks(storage, item),
            Kind::Feed(_) | Kind::End(_) => Ok(false),
        }
    }

    /// Verifies a run of entries against the bundle's head, and returns `false` if that fails. The run's labels may
    /// reveal a fork or link that head to ours, so both are tried first. Then the entries go into each record that
    /// they fit: the feed's pinned branches, and its own.
    fn take_entries<S: Storage>(
        &mut self,
        storage: &mut S,
        item: pb::BundleEntries,
    ) -> Result<bool, S::Error> {
        let Some(head) = self.header.head else { return Ok(false) };
        let Some(run) = VerifiedRun::verify(item, head) else { return Ok(false) };
        self.look_for_fork(storage, &run)?;
        self.compare_with_unlinked(storage, head, &run)?;
        self.extend(storage, &run)?;

        let record = storage.feed(self.header.id)?.record().clone();
        for branch in record.branches() {
            fill(storage, branch.source(), head, &run)?;
        }
        self.unlinked += fill(storage, record.id, head, &run)?;
        Ok(true)
    }

    /// Starts a file of the feed, and says whether the item is well formed.
    fn take_file<S: Storage>(&mut self, storage: &mut S, item: pb::BundleFile) -> Result<bool, S::Error> {
        let Some(offered) = file::head_of(self.header.id, &item) else { return Ok(false) };
        let is_attached = file::open(storage, self.header.id, item.index, &offered)?;
        self.file = Some(IncomingFile { head: offered.0, is_attached });
        Ok(true)
    }

    /// Stores chunks of the current file. Returns whether they belong to that file.
    fn take_chunks<S: Storage>(
        &mut self,
        storage: &mut S,
        item: pb::BundleEntries,
    ) -> Result<bool, S::Error> {
        let Some(IncomingFile { head, is_attached }) = self.file else { return Ok(false) };
        let Some(chunks) = VerifiedRun::verify(item, head) else { return Ok(false) };
        if is_attached {
            let before = storage.feed(head.feed())?.record().log.bytes;
            fill(storage, head.feed(), head, &chunks)?;
            self.added_file_bytes += storage.feed(head.feed())?.record().log.bytes.saturating_sub(before);
        }
        Ok(true)
    }

    /// Takes the cosignatures and any proof of a fork, and reports what the import did. Call it also if the bundle is
    /// cut off.
    pub fn finish<S: Storage>(mut self, storage: &mut S) -> Result<Imported, S::Error> {
        let proofs = [self.bisection.take().and_then(Bisection::into_proof), self.header.fork.take()];
        let forks = proofs.into_iter().flatten().map(|proof| FeedOp::Fork {
            proof,
            source: None,
            found_at: self.now,
        });
        let record = storage.feed(self.header.id)?.record().clone();
        // A bundle's cosignatures only fill free places, and never evict those that peers have brought.
        let free_places = if record.keeps_tree() { MAX_WITNESSES - record.cosignatures().len() } else { 0 };
        let fitting = self.header.cosignatures.iter().take(free_places);
        let cosignatures = fitting.map(|&cosignature| FeedOp::Cosignature {
            cosignature: Box::new(cosignature),
            is_own: false,
            evict: None,
        });
        let entry = self.differing_entry.take().map(FeedOp::ForkEntry);
        self.commit(storage, cosignatures.chain(forks).chain(entry))?;

        let record = storage.feed(self.header.id)?.record().clone();
        let (length, bundle_length) = (record.length(), self.header.head.map_or(0, |head| head.length()));
        // Say why we ended up with less than the bundle has. After a fork, that is to be expected.
        let shortfall = match record.quorum() {
            _ if record.fork().is_some() => None,
            Some(_) if length < bundle_length => Some(Shortfall::NoQuorum(bundle_length)),
            None if length < bundle_length => Some(Shortfall::NoLink(length)),
            _ if self.unlinked > 0 => Some(Shortfall::Unlinked(self.unlinked)),
            _ => None,
        };
        Ok(Imported {
            added: held_count(storage, &record).saturating_sub(self.held_before),
            added_file_bytes: self.added_file_bytes,
            record,
            shortfall,
        })
    }

    /// Commits `ops` for this feed. A refusal is no error: the store then has the same already, or something newer.
    fn commit<S: Storage>(
        &self,
        storage: &mut S,
        ops: impl IntoIterator<Item = impl Into<Op>>,
    ) -> Result<(), S::Error> {
        let changes: Vec<Change> = ops.into_iter().map(|op| Change::new(self.header.id, op)).collect();
        if changes.is_empty() { Ok(()) } else { storage.commit(changes) }
    }

    /// Takes the bundle's head if it is longer, once `labels` and ours show that it continues our own. A feed with a
    /// quorum takes only a head that the bundle's cosignatures endorse.
    fn extend<S: Storage>(&self, storage: &mut S, labels: &impl Labels) -> Result<(), S::Error> {
        let stored = storage.feed(self.header.id)?;
        let (record, labels) = (stored.record(), Union(Union(labels, &self.header.outline), &stored));
        let Some(head) = self.header.head.filter(|head| head.length() > record.length()) else {
            return Ok(());
        };
        let op = match record.quorum() {
            Some(quorum) => {
                Endorsement::find(quorum, record.log.head.as_ref(), &self.header.cosignatures, &labels)
                    .map(|endorsement| Op::from(FeedOp::Endorse(Box::new(endorsement))))
            }
            None => {
                let certificate = PrefixCertificate::gather(&labels, record.length(), head.length());
                match certificate.map(|certificate| relate(record.log.head.as_ref(), &head, &certificate)) {
                    Some(Ok(Relation::Extends(extension))) => Some(LogOp::Extend(Box::new(extension)).into()),
                    _ => None,
                }
            }
        };
        drop(stored);
        self.commit(storage, op)
    }

    /// Stores the proof if `head` conflicts with a head that we know. Otherwise keeps it as unlinked, unless it lies
    /// on our branch or the feed has forked already.
    fn note_head<S: Storage>(&self, storage: &mut S, head: Head) -> Result<(), S::Error> {
        let stored = storage.feed(self.header.id)?;
        let (record, labels) = (stored.record(), Union(&self.header.outline, &stored));
        let is_prefix = |ours: Head| {
            head.length() <= ours.length() && matches!(compare(head, ours, &stored), Comparison::OneHistory)
        };
        let proof = find_conflict(head, record.heads(), &stored)
            .or_else(|| find_conflict(head, record.heads(), &labels));
        let op = match proof {
            Some(proof) => Some(FeedOp::Fork { proof, source: None, found_at: self.now }),
            None if record.fork().is_some() || record.log.head.is_some_and(is_prefix) => None,
            None => Some(FeedOp::KeepUnlinked(Box::new(head))),
        };
        drop(stored);
        self.commit(storage, op)
    }

    /// Looks for a fork between `head` and our unlinked heads. The entries give the digest at every length among
    /// them.
    fn compare_with_unlinked<S: Storage>(
        &self,
        storage: &mut S,
        head: Head,
        run: &VerifiedRun,
    ) -> Result<(), S::Error> {
        let record = storage.feed(self.header.id)?.record().clone();
        if record.fork().is_some() {
            return Ok(());
        }
        let unlinked = record.unlinked().iter().map(|unlinked| unlinked.head);
        let proof = find_conflict(head, unlinked.filter(|other| other.length() < head.length()), run);
        self.commit(storage, proof.map(|proof| FeedOp::Fork { proof, source: None, found_at: self.now }))
    }

    /// Narrows the bisection with the labels that the entries give, and keeps the first entry that may differ.
    fn look_for_fork<S: Storage>(&mut self, storage: &S, run: &VerifiedRun) -> Result<(), S::Error> {
        let Some(bisection) = &mut self.bisection else { return Ok(()) };
        let stored = storage.feed(self.header.id)?;
        bisection.compare_at(&stored, run, [run.range.start, run.range.end.min(stored.record().length())]);
        let mut previous_middle = None;
        // The midpoint stops moving once these entries cannot tell more.
        while let Some(middle) = bisection.midpoint()
            && previous_middle != Some(middle)
        {
            previous_middle = Some(middle);
            bisection.compare_at(&stored, run, [middle]);
        }
        if run.range.contains(&bisection.agreed()) {
            self.differing_entry =
                run.batch.clone().into_entries().nth((bisection.agreed() - run.range.start) as usize);
        }
        Ok(())
    }
}

/// How many entries are held of a feed and of its pinned branches.
fn held_count(storage: &impl Storage, record: &Record) -> u64 {
    let branches = record.branches().filter_map(|member| storage.feed(member.source()).ok());
    record.held_count() + branches.map(|branch| branch.record().held_count()).sum::<u64>()
}

/// Stores the entries of `run` that lie on the branch of the record `id`. Returns how many entries of `run` the record
/// still lacks. A witness that keeps no tree takes no entries, and counts as lacking none.
fn fill<S: Storage>(storage: &mut S, id: FeedId, head: Head, run: &VerifiedRun) -> Result<u64, S::Error> {
    let stored = storage.feed(id)?;
    let record = stored.record().clone();
    if !record.keeps_tree() || record.log.held.gaps(&run.range).next().is_none() {
        return Ok(0);
    }
    let mut fills = Vec::new();
    for vertex in cover(0..record.length().min(head.length())) {
        prove_under(vertex, run, &stored, &mut fills);
    }
    drop(stored);
    if !fills.is_empty() {
        storage.commit(fills.into_iter().map(|op| Change::new(id, op)).collect())?;
    }
    Ok(storage.feed(id)?.record().log.held.gaps(&run.range).map(|gap| gap.end - gap.start).sum())
}

/// Adds to `fills` the entries of `run` that lie under `vertex` in our tree. If they do not match our label, and the
/// branches may part after the start of `vertex`, its halves are tried. So a bundle from another branch still gives
/// what the branches share.
fn prove_under(vertex: Vertex, run: &VerifiedRun, ours: &StoredFeed, fills: &mut Vec<LogOp>) {
    let overlaps = vertex.start() < run.range.end && run.range.start < vertex.end();
    if !overlaps {
        return;
    }
    let Some(label) = ours.label(vertex) else { return };
    if let Some(entries) = run.prove(Tile { vertex, label }) {
        fills.push(LogOp::Fill(entries));
    } else if ours.record().divergence_lengths().any(|end| vertex.start() < end) {
        for half in vertex.children().into_iter().flatten() {
            prove_under(half, run, ours, fills);
        }
    }
}
