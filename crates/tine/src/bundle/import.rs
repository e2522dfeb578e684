//! Reading a bundle into the store, with the checks that replication makes.

use std::time::SystemTime;

use bytes::Bytes;
use tine_feed::{
    Bisection, Cosignature, CosignedHead, Endorsement, FeedId, ForkClaim, ForkProof, Head, MAX_WITNESSES,
    Relation, SignedHead, relate,
    tree::{Labels, Outline, PrefixCertificate, Tile, Union, cover},
};
use tine_proto::{
    Proto,
    pb::{self, bundle_item::Kind},
};
use tine_store::{Change, Following, Op};
use tokio::io::AsyncRead;

use super::{BundleFault, Imported, chunk::Chunk, frames::Frames};
use crate::{
    Error, Node,
    node::{blocking, checked_name},
};

impl Node {
    /// Verifies a bundle and stores what is new in it, following the feeds that are not known here.
    ///
    /// A bundle from another branch of a feed yields a fork proof. If it is cut off or altered, all
    /// that verified before the fault is kept, and the error says what that is.
    pub async fn import(&self, bundle: impl AsyncRead + Unpin) -> Result<Vec<Imported>, Error> {
        let (mut kept, mut current) = (Vec::new(), None);
        let fault = match Frames::open(bundle).await {
            Ok(frames) => self.import_items(frames, &mut current, &mut kept).await?.err(),
            Err(fault) => Some(fault),
        };
        if let Some(feed) = current {
            kept.push(blocking(|| feed.finish()).await?);
        }
        match fault {
            None => Ok(kept),
            Some(fault) => Err(Error::Bundle { fault, kept }),
        }
    }

    async fn import_items(
        &self,
        mut frames: Frames<impl AsyncRead + Unpin>,
        current: &mut Option<Importing>,
        kept: &mut Vec<Imported>,
    ) -> Result<Result<(), BundleFault>, Error> {
        loop {
            let is_sound = match frames.next().await {
                Err(fault) => return Ok(Err(fault)),
                Ok(Some(Kind::End(_))) => return Ok(frames.finish().await),
                Ok(None) => true,
                Ok(Some(Kind::Feed(item))) => {
                    let (node, previous) = (self.clone(), current.take());
                    kept.extend(blocking(|| previous.map(Importing::finish).transpose()).await?);
                    *current =
                        blocking(|| Header::verify(item).map(|it| Importing::begin(node, it)).transpose())
                            .await?;
                    current.is_some()
                }
                Ok(Some(Kind::Entries(item))) => {
                    let Some(mut feed) = current.take() else {
                        return Ok(Err(BundleFault::Altered(frames.offset)));
                    };
                    let (is_sound, feed) = blocking(move || Ok((feed.take_entries(item)?, feed))).await?;
                    *current = Some(feed);
                    is_sound
                }
            };
            if !is_sound {
                return Ok(Err(BundleFault::Altered(frames.offset)));
            }
        }
    }
}

/// What a bundle says of a feed ahead of its entries, verified.
struct Header {
    id: FeedId,
    name: Option<String>,
    head: Option<Head>,
    outline: Outline,
    cosignatures: Vec<Cosignature>,
    fork: Option<ForkProof>,
}

impl Header {
    fn verify(item: pb::BundleFeed) -> Option<Self> {
        let id = FeedId::from_proto(item.feed).ok().filter(FeedId::is_usable)?;
        let head = SignedHead::optional(item.head).ok()?.map(|head| head.verify(id)).transpose().ok()?;
        let cosignatures = CosignedHead::repeated(item.cosignatures, MAX_WITNESSES).ok()?;
        let cosignatures = cosignatures.into_iter().map(|it| it.verify(id)).collect::<Result<_, _>>().ok()?;
        let fork = ForkClaim::optional(item.fork).ok()?.map(ForkClaim::verify).transpose().ok()?;
        let outline = Outline::required(item.outline).ok()?;
        let is_outlined = |head: &Head| {
            outline.pool_at(head.length()).is_some_and(|it| it.checkpoint() == head.checkpoint())
        };
        let is_sound =
            head.as_ref().is_none_or(is_outlined) && fork.as_ref().is_none_or(|fork| fork.feed() == id);
        let name = item.name.and_then(|name| checked_name(&name).ok());
        is_sound.then_some(Self { id, name, head, outline, cosignatures, fork })
    }
}

/// One feed of a bundle. Its methods block.
struct Importing {
    node: Node,
    header: Header,
    held_before: u64,
    /// Compares our branch with the bundle's, if we had one.
    bisection: Option<Bisection>,
    differing_entry: Option<Bytes>,
    unplaced: u64,
}

impl Importing {
    fn begin(node: Node, header: Header) -> Result<Self, Error> {
        let known = node.record(header.id).ok();
        let held_before = known.as_ref().map_or(0, |record| record.held_count());
        let bisection = known
            .as_ref()
            .and_then(|it| it.head)
            .zip(header.head)
            .map(|(ours, theirs)| Bisection::new(ours, theirs));
        let mut feed = Self { node, header, held_before, bisection, differing_entry: None, unplaced: 0 };
        if known.is_none() {
            // Twice, so that the feed is followed even if its name has been taken.
            feed.commit(
                [None, feed.header.name.clone()]
                    .map(|name| Op::Follow(Following { name, ..Default::default() })),
            )?;
        }
        let (stored, outline) = (feed.node.stored(feed.header.id)?, &feed.header.outline);
        feed.bisection
            .iter_mut()
            .for_each(|bisection| bisection.compare_at(&stored, outline, outline.edges()));
        feed.extend(outline)?;
        Ok(feed)
    }

    /// What the store refuses, it has already or has overtaken.
    fn commit(&self, ops: impl IntoIterator<Item = Op>) -> Result<(), Error> {
        let changes: Vec<Change> = ops.into_iter().map(|op| Change::Feed(self.header.id, op)).collect();
        if !changes.is_empty() {
            futures::executor::block_on(self.node.commit_all(changes))?;
        }
        Ok(())
    }

    /// Takes the bundle's head, once `labels` and ours show that it continues our own.
    fn extend(&self, labels: &impl Labels) -> Result<(), Error> {
        let stored = self.node.stored(self.header.id)?;
        let (record, labels) = (stored.record(), Union(Union(labels, &self.header.outline), &stored));
        let Some(head) = self.header.head.filter(|head| head.length() > record.length()) else {
            return Ok(());
        };
        let op =
            match &record.quorum {
                Some(quorum) => {
                    Endorsement::find(quorum, record.head.as_ref(), &self.header.cosignatures, &labels)
                        .map(|endorsement| Op::Endorse(Box::new(endorsement)))
                }
                None => PrefixCertificate::gather(&labels, record.length(), head.length()).and_then(
                    |certificate| match relate(record.head.as_ref(), &head, &certificate) {
                        Ok(Relation::Extends(extension)) => Some(Op::Extend(Box::new(extension))),
                        _ => None,
                    },
                ),
            };
        drop(stored);
        self.commit(op)
    }

    /// Says whether the entries were the author's.
    fn take_entries(&mut self, item: pb::BundleEntries) -> Result<bool, Error> {
        let Some((head, chunk)) = self.header.head.and_then(|head| Some((head, Chunk::verify(item, head)?)))
        else {
            return Ok(false);
        };
        self.look_for_fork(&chunk)?;
        self.extend(&chunk)?;

        let stored = self.node.stored(self.header.id)?;
        let record = stored.record().clone();
        if record.keeps_tree() && record.held.gaps(&chunk.range).next().is_some() {
            let around = cover(0..record.length().min(head.length()))
                .filter(|vertex| vertex.start() < chunk.range.end && chunk.range.start < vertex.end());
            let anchors = around.filter_map(|vertex| Some(Tile { vertex, label: stored.label(vertex)? }));
            let fills: Vec<Op> = anchors.filter_map(|anchor| chunk.prove(anchor)).map(Op::Fill).collect();
            drop(stored);
            self.commit(fills)?;
            self.unplaced += self
                .node
                .record(record.id)?
                .held
                .gaps(&chunk.range)
                .map(|gap| gap.end - gap.start)
                .sum::<u64>();
        }
        Ok(true)
    }

    fn look_for_fork(&mut self, chunk: &Chunk) -> Result<(), Error> {
        let Some(bisection) = &mut self.bisection else { return Ok(()) };
        let stored = self.node.stored(self.header.id)?;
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

    fn finish(mut self) -> Result<Imported, Error> {
        let found_at = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let proofs = [self.bisection.take().and_then(Bisection::into_proof), self.header.fork.take()];
        let forks = proofs.into_iter().flatten().map(|proof| Op::Fork { proof, source: None, found_at });
        let (record, entry) = (self.node.record(self.header.id)?, self.differing_entry.take());
        // A file does not push out the witnesses that peers have brought.
        let fitting = self.header.cosignatures.iter().take(MAX_WITNESSES - record.cosignatures.len());
        let cosignatures =
            fitting.map(|&it| Op::Cosignature { cosignature: Box::new(it), is_own: false, evict: None });
        self.commit(
            cosignatures.filter(|_| record.keeps_tree()).chain(forks).chain(entry.map(Op::ForkEntry)),
        )?;

        let record = self.node.record(self.header.id)?;
        let (length, offered) = (record.length(), self.header.head.map_or(0, |head| head.length()));
        let problem = match &record.quorum {
            _ if record.fork.is_some() => None,
            Some(_) if length < offered => {
                Some(format!("the bundle lacks a quorum of cosignatures for length {offered}"))
            }
            None if length < offered => {
                Some(format!("the bundle must hold entry {length} to show that it continues this copy"))
            }
            _ if self.unplaced > 0 => {
                Some(format!("{} entries cannot be linked to the longer head that is here", self.unplaced))
            }
            _ => None,
        };
        let added = record.held_count().saturating_sub(self.held_before);
        Ok(Imported {
            id: record.id,
            name: record.name.clone(),
            length,
            added,
            forked: record.fork.is_some(),
            problem,
        })
    }
}
