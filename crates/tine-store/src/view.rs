//! Reading one feed's entries and tree, as committed or inside a transaction.
//!
//! Not every label is stored. A *high* label, of [`LANDMARK_HEIGHT`] or more, covers at least 64 entries and is stored.
//! A *low* label is normally hashed again from its entries. The exception is the leaf label of a large entry, which is
//! stored because hashing that entry is slow.

use std::ops::{ControlFlow, Range};

use bytes::Bytes;
use tine_feed::{
    Batch, BatchBuilder, LANDMARK_HEIGHT,
    tree::{DigestPool, Label, Labels, Tile, Vertex},
};
use tine_identity::group::{Entry, Parser};
use tine_proto::Indices;

use crate::{
    KnownFile, Record, StoreError, TagFinder, rows,
    table::Table,
    tables::{self, Tables, label_key},
};

/// About how many bytes of entries are read at a time, when a transaction goes through many.
pub(crate) const READ_SIZE: usize = 1 << 20;
/// Bounds the hashing that one batch can cause, however small its entries.
const MAX_BATCH_COUNT: u64 = 1 << 16;

/// In a batch, each entry has its size before it.
const MAX_SIZE_PREFIX: u64 = 4;
const MAX_RESERVED: usize = 1 << 20;

pub(crate) struct View<'a> {
    pub(crate) tables: &'a Tables,
    pub(crate) record: &'a Record,
}

impl View<'_> {
    /// The held entries at the start of `range`: about `size` bytes of them, and at least one. An entry that would take
    /// the batch past twice that size is left for the next read.
    pub(crate) fn entries(&self, range: Range<u64>, size: usize) -> Result<Batch, StoreError> {
        let end = self.record.held_until(range.start).min(range.end);
        let end = end.min(range.start.saturating_add(MAX_BATCH_COUNT));
        // Reserve about as much memory as the batch will need, judged by the feed's mean entry.
        let mean_size = self.record.log.bytes / self.record.held_count().max(1);
        let room_per_entry = mean_size.min(MAX_RESERVED as u64) + MAX_SIZE_PREFIX;
        let room_for_all = end.saturating_sub(range.start).saturating_mul(room_per_entry);
        let capacity = room_for_all.min(size.min(MAX_RESERVED) as u64 + room_per_entry);
        let mut batch = BatchBuilder::with_capacity(capacity as usize);
        let outcome = rows::read(&self.tables.entries, self.record.log.number, range.start..end, |entry| {
            let fits = batch.count() == 0 || batch.size() + entry.len() <= size.saturating_mul(2);
            let go_on = fits && batch.push(entry).is_ok() && batch.size() < size;
            if go_on { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        match outcome {
            Err(error) if batch.count() == 0 => Err(error),
            // Entries before an error are returned. The next read starts at the damage, and reports it.
            _ => Ok(batch.finish()),
        }
    }

    /// One entry, unless it is missing or damaged.
    pub(crate) fn entry(&self, index: u64) -> Option<Bytes> {
        self.entries(index..index.checked_add(1)?, 0).ok()?.into_entries().next()
    }

    /// One entry of a group's feed, parsed. `None` if the entry is not held, or is neither a grant nor a message.
    pub(crate) fn group_entry(&self, index: u64) -> Option<Entry> {
        Parser::new(self.record.author()).parse(index, &self.entry(index)?)
    }

    /// Whether the record holds the entry that attaches `file`. Another branch may have another file at that index.
    pub(crate) fn attaches(&self, KnownFile { feed, index, id }: KnownFile) -> bool {
        let tag = self.entry(index).and_then(|entry| TagFinder::new(feed).find(index, &entry));
        tag.is_some_and(|tag| tag.file_id(feed, index) == id)
    }

    /// The label of `vertex`, or `None` if the record cannot give it. It comes from the outline or the table of labels.
    /// Otherwise it is recomputed: from the leaves of cleared entries, from small held entries, or from its two
    /// children.
    pub(crate) fn try_label(&self, vertex: Vertex) -> Result<Option<Label>, StoreError> {
        let View { tables, record } = self;
        let from_outline = record.log.outline.label(vertex);
        // There is nowhere else to look for a vertex past the head, or in a record that stores no labels.
        if from_outline.is_some() || vertex.end() > record.length() || !record.keeps_tree() {
            return Ok(from_outline);
        }
        let stored = self.stored_label(vertex)?;
        // A high label over held or cleared entries is missing only if it was damaged, and is then recomputed from its
        // children. If no such entry lies under it, there is nothing to recompute it from.
        let is_high = vertex.height() >= LANDMARK_HEIGHT;
        let overlaps = |set: &Indices| set.overlaps(&vertex.range());
        if stored.is_some() || (is_high && !overlaps(&record.log.held) && !overlaps(&record.log.cleared)) {
            return Ok(stored);
        }

        let is_low_and_within =
            |set: &Indices| !is_high && set.get(&vertex.start()).is_some_and(|run| run.end >= vertex.end());
        // The leaves of cleared entries are gone if the feed has been in witness mode since.
        if is_low_and_within(&record.log.cleared)
            && let Some(label) =
                self.recompute(&tables.leaves, vertex, |leaf| Label(leaf.try_into().unwrap_or_default()))?
        {
            Ok(Some(label))
        } else if is_low_and_within(&record.log.held) && !self.has_labels_below(vertex)? {
            self.recompute(&tables.entries, vertex, Label::leaf)
        } else if let Some([left, right]) = vertex.children()
            && let Some(left) = self.try_label(left)?
        {
            Ok(self.try_label(right)?.map(|right| Label::parent(left, right)))
        } else {
            Ok(None)
        }
    }

    /// Hashes the leaf labels of the block of 64 entries in which `range` starts. A proof for `range` needs several
    /// unstored labels from that block. With these leaves, the block is read once, and not once for each label.
    ///
    /// This is only a shortcut, so the result is empty where it would not help.
    pub(crate) fn leaves_around(&self, range: &Range<u64>) -> Result<Vec<Tile>, StoreError> {
        let mut leaves = Vec::new();
        // A range that covers the whole block needs no label inside it. A block that is only partly held cannot be
        // hashed. A block with stored labels inside it has large entries, which are slow to hash.
        if let Some(block) = Vertex::above(range.start, LANDMARK_HEIGHT)
            && (block.start() < range.start || range.end < block.end())
            && self.record.held_until(block.start()) >= block.end()
            && !self.has_labels_below(block)?
        {
            let mut leaf_vertices = block.range().filter_map(|index| Vertex::above(index, 0));
            rows::read(&self.tables.entries, self.record.log.number, block.range(), |entry| {
                leaves.extend(leaf_vertices.next().map(|vertex| Tile { vertex, label: Label::leaf(entry) }));
                ControlFlow::Continue(())
            })?;
        }
        Ok(leaves)
    }

    pub(crate) fn stored_label(&self, vertex: Vertex) -> Result<Option<Label>, StoreError> {
        let key = label_key(self.record.log.number, vertex.start(), vertex.height());
        tables::get(&self.tables.labels, &key, |bytes| bytes.try_into().ok().map(Label))
    }

    /// Whether some labels below `vertex` are stored, which means that its entries are large.
    fn has_labels_below(&self, vertex: Vertex) -> Result<bool, StoreError> {
        let first = label_key(self.record.log.number, vertex.start(), 0);
        let end = label_key(self.record.log.number, vertex.end(), 0);
        let found = self.tables.labels.scan(&first..&end, |key, _| match tables::labelled_vertex(key) {
            Some(found) if found.height() < vertex.height() => ControlFlow::Break(()),
            _ => ControlFlow::Continue(()),
        })?;
        Ok(found.is_some())
    }

    /// Hashes the label of `vertex` from the items under it in `table`, each of which `leaf` turns into a leaf label.
    /// `None` if one of them is damaged or missing.
    fn recompute(
        &self,
        table: &Table,
        vertex: Vertex,
        leaf: fn(&[u8]) -> Label,
    ) -> Result<Option<Label>, StoreError> {
        let mut subtree = DigestPool::default();
        let outcome = rows::read(table, self.record.log.number, vertex.range(), |bytes| {
            subtree.push(leaf(bytes), drop);
            ControlFlow::Continue(())
        });
        match outcome {
            Err(StoreError::DamagedEntry(_)) => Ok(None),
            _ => outcome.map(|()| subtree.tiles().first().map(|root| root.label)),
        }
    }
}

/// Only for transactions, where an I/O error that is dropped here fails the commit anyway.
impl Labels for View<'_> {
    fn label(&self, vertex: Vertex) -> Option<Label> {
        self.try_label(vertex).ok().flatten()
    }
}
