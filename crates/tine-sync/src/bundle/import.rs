//! Reading one feed of a bundle into the store, with the checks that replication makes.

use std::sync::Arc;

use bytes::Bytes;
use tine_feed::{
    Bisection, Endorsement, FeedId, Head, MAX_WITNESSES, Relation, relate,
    tree::{Labels, PrefixCertificate, Tile, Union, Vertex, cover},
};
use tine_proto::pb::{self, bundle_item::Kind};
use tine_store::{Change, FeedOp, FollowUpdate, LogOp, Op, Record, StoredFeed};

use super::{Header, Storage, chunk::Chunk, file};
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
    /// Whether an entry that is held attaches it. If not, its chunks are passed over.
    is_welcome: bool,
}

/// What an import did to one feed.
pub struct Imported {
    /// The feed as it is now.
    pub record: Arc<Record>,
    /// How many entries are held now that were not before.
    pub added: u64,
    /// Likewise, how many bytes of its files.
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
    /// Follows the feed if it is not known, and takes what the header has.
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
            // Twice, so that the feed is followed even if its name has been taken.
            let names = [None, import.header.name.clone()];
            import.commit(
                storage,
                names.map(|name| FeedOp::Follow(FollowUpdate { name, ..Default::default() })),
            )?;
        }
        // A pinned feed that has forked may need a second record, before the entries for that come.
        let is_pinned = known.as_ref().is_some_and(|record| record.partings().next().is_some());
        let fork = import
            .header
            .fork
            .clone()
            .filter(|_| is_pinned && known.as_ref().is_some_and(|it| it.fork().is_none()));
        import.commit(storage, fork.map(|proof| FeedOp::Fork { proof, source: None, found_at: now }))?;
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

    /// Says whether the entries were the author's.
    fn take_entries<S: Storage>(
        &mut self,
        storage: &mut S,
        item: pb::BundleEntries,
    ) -> Result<bool, S::Error> {
        let Some(head) = self.header.head else { return Ok(false) };
        let Some(chunk) = Chunk::verify(item, head) else { return Ok(false) };
        self.look_for_fork(storage, &chunk)?;
        self.compare_with_unlinked(storage, head, &chunk)?;
        self.extend(storage, &chunk)?;

        let record = storage.feed(self.header.id)?.record().clone();
        for branch in record.branches() {
            fill(storage, branch.source(), head, &chunk)?;
        }
        self.unlinked += fill(storage, record.id, head, &chunk)?;
        Ok(true)
    }

    /// Starts a file of the feed, and says whether the item is well formed.
    fn take_file<S: Storage>(&mut self, storage: &mut S, item: pb::BundleFile) -> Result<bool, S::Error> {
        let Some(offered) = file::head_of(self.header.id, &item) else { return Ok(false) };
        let is_welcome = file::open(storage, self.header.id, item.index, &offered)?;
        self.file = Some(IncomingFile { head: offered.0, is_welcome });
        Ok(true)
    }

    /// Says whether the chunks were those of the last file.
    fn take_chunks<S: Storage>(
        &mut self,
        storage: &mut S,
        item: pb::BundleEntries,
    ) -> Result<bool, S::Error> {
        let Some(IncomingFile { head, is_welcome }) = self.file else { return Ok(false) };
        let Some(chunks) = Chunk::verify(item, head) else { return Ok(false) };
        if is_welcome {
            let before = storage.feed(head.feed())?.record().log.bytes;
            fill(storage, head.feed(), head, &chunks)?;
            self.added_file_bytes += storage.feed(head.feed())?.record().log.bytes.saturating_sub(before);
        }
        Ok(true)
    }

    /// Takes the cosignatures and any proof of a fork. Call it also if the bundle is cut off.
    pub fn finish<S: Storage>(mut self, storage: &mut S) -> Result<Imported, S::Error> {
        let proofs = [self.bisection.take().and_then(Bisection::into_proof), self.header.fork.take()];
        let forks = proofs.into_iter().flatten().map(|proof| FeedOp::Fork {
            proof,
            source: None,
            found_at: self.now,
        });
        let record = storage.feed(self.header.id)?.record().clone();
        // A file does not push out the witnesses that peers have brought.
        let places = if record.keeps_tree() { MAX_WITNESSES - record.cosignatures().len() } else { 0 };
        let fitting = self.header.cosignatures.iter().take(places);
        let cosignatures =
            fitting.map(|&it| FeedOp::Cosignature { cosignature: Box::new(it), is_own: false, evict: None });
        let entry = self.differing_entry.take().map(FeedOp::ForkEntry);
        self.commit(storage, cosignatures.chain(forks).chain(entry))?;

        let record = storage.feed(self.header.id)?.record().clone();
        let (length, offered) = (record.length(), self.header.head.map_or(0, |head| head.length()));
        let shortfall = match record.quorum() {
            _ if record.fork().is_some() => None,
            Some(_) if length < offered => Some(Shortfall::NoQuorum(offered)),
            None if length < offered => Some(Shortfall::NoLink(length)),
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

    /// What the store refuses, it has already or has overtaken.
    fn commit<S: Storage>(
        &self,
        storage: &mut S,
        ops: impl IntoIterator<Item = impl Into<Op>>,
    ) -> Result<(), S::Error> {
        let changes: Vec<Change> = ops.into_iter().map(|op| Change::new(self.header.id, op)).collect();
        if changes.is_empty() { Ok(()) } else { storage.commit(changes) }
    }

    /// Takes the bundle's head, once `labels` and ours show that it continues our own.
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

    /// Keeps a head that was not taken, or the proof that it gives, before any entry is read.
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

    /// The entries give the digest at every length among them.
    fn compare_with_unlinked<S: Storage>(
        &self,
        storage: &mut S,
        head: Head,
        chunk: &Chunk,
    ) -> Result<(), S::Error> {
        let record = storage.feed(self.header.id)?.record().clone();
        let shorter = record.unlinked().iter().map(|it| it.head).filter(|it| it.length() < head.length());
        let proof = find_conflict(head, shorter, chunk).filter(|_| record.fork().is_none());
        self.commit(storage, proof.map(|proof| FeedOp::Fork { proof, source: None, found_at: self.now }))
    }

    fn look_for_fork<S: Storage>(&mut self, storage: &S, chunk: &Chunk) -> Result<(), S::Error> {
        let Some(bisection) = &mut self.bisection else { return Ok(()) };
        let stored = storage.feed(self.header.id)?;
        bisection.compare_at(
            &stored,
            chunk,
            [chunk.range.start, chunk.range.end.min(stored.record().length())],
        );
        let mut last = None;
        while let Some(middle) = bisection.midpoint().filter(|&middle| last.replace(middle) != Some(middle)) {
            bisection.compare_at(&stored, chunk, [middle]);
        }
        if chunk.range.contains(&bisection.agreed()) {
            self.differing_entry =
                chunk.batch.clone().into_entries().nth((bisection.agreed() - chunk.range.start) as usize);
        }
        Ok(())
    }
}

/// With those of its pinned branches.
fn held_count(storage: &impl Storage, record: &Record) -> u64 {
    let branches = record.branches().filter_map(|member| storage.feed(member.source()).ok());
    record.held_count() + branches.map(|branch| branch.record().held_count()).sum::<u64>()
}

/// Stores what `chunk` has of one record's branch, and says how many of its entries that still lacks.
fn fill<S: Storage>(storage: &mut S, id: FeedId, head: Head, chunk: &Chunk) -> Result<u64, S::Error> {
    let stored = storage.feed(id)?;
    let record = stored.record().clone();
    if !record.keeps_tree() || record.log.held.gaps(&chunk.range).next().is_none() {
        return Ok(0);
    }
    let mut fills = Vec::new();
    for vertex in cover(0..record.length().min(head.length())) {
        prove_under(vertex, chunk, &stored, &mut fills);
    }
    drop(stored);
    if !fills.is_empty() {
        storage.commit(fills.into_iter().map(|op| Change::new(id, op)).collect())?;
    }
    Ok(storage.feed(id)?.record().log.held.gaps(&chunk.range).map(|gap| gap.end - gap.start).sum())
}

/// Adds the entries of `chunk` that lie under `vertex` in our tree. Where the two trees differ, the
/// halves are tried, so that a bundle from another branch still gives what the branches share.
fn prove_under(vertex: Vertex, chunk: &Chunk, ours: &StoredFeed, fills: &mut Vec<LogOp>) {
    let overlaps = vertex.start() < chunk.range.end && chunk.range.start < vertex.end();
    let Some(label) = overlaps.then(|| ours.label(vertex)).flatten() else { return };
    if let Some(entries) = chunk.prove(Tile { vertex, label }) {
        fills.push(LogOp::Fill(entries));
    } else if ours.record().partings().any(|end| vertex.start() < end) {
        for half in vertex.children().into_iter().flatten() {
            prove_under(half, chunk, ours, fills);
        }
    }
}
