//! An author's history in memory, from which tests make verified changes.

use std::{ops::Range, sync::Arc};

use tine_feed::{tree::*, *};
use tine_store::*;

#[derive(Clone)]
pub struct History {
    pub key: Arc<AuthorKey>,
    pub entries: Vec<Vec<u8>>,
    pub tree: Tiles,
}

impl History {
    pub fn new(seed: u8, entries: impl IntoIterator<Item = Vec<u8>>) -> Self {
        let entries: Vec<_> = entries.into_iter().collect();
        let (mut pool, mut tree) = (DigestPool::default(), Tiles::default());
        entries.iter().for_each(|entry| pool.push(Label::leaf(entry), |tile| tree.insert(tile)));
        Self { key: Arc::new(AuthorKey::from_seed([seed; 32])), entries, tree }
    }

    pub fn numbered(seed: u8, count: u64) -> Self {
        Self::new(seed, (0..count).map(|index| format!("entry {index:>94}").into_bytes()))
    }

    pub fn id(&self) -> FeedId {
        self.key.id()
    }

    pub fn change(&self, op: impl Into<Op>) -> Change {
        Change::new(self.id(), op)
    }

    pub fn head(&self, length: u64) -> Option<Head> {
        self.key.sign(&Outline::gather(&self.tree, &[], length).unwrap().pool())
    }

    pub fn batch(&self, range: Range<u64>) -> Batch {
        Batch::from_entries(&self.entries[range.start as usize..range.end as usize]).unwrap()
    }

    pub fn own(&self) -> Change {
        self.change(AuthorOp::Own(Default::default()))
    }

    pub fn follow(&self, mode: Mode) -> Change {
        self.change(FeedOp::Follow(FollowUpdate { mode: Some(mode), ..Default::default() }))
    }

    pub fn append(&self, range: Range<u64>) -> Change {
        self.change(AuthorOp::Append {
            key: self.key.clone(),
            batch: self.batch(range),
            terms: Default::default(),
        })
    }

    pub fn relation(&self, shorter: Option<Head>, to: u64) -> Relation {
        let from = shorter.map_or(0, |head| head.length());
        let certificate = PrefixCertificate::gather(&self.tree, from, to).unwrap();
        relate(shorter.as_ref(), &self.head(to).unwrap(), &certificate).unwrap()
    }

    pub fn extend(&self, from: u64, to: u64) -> Change {
        let Relation::Extends(extension) = self.relation(self.head(from), to) else { panic!("no extension") };
        self.change(LogOp::Extend(Box::new(extension)))
    }

    /// The changes that bring `range` to a store whose head has this `length`.
    pub fn fill(&self, range: Range<u64>, length: u64) -> Vec<Change> {
        let parts = cover(0..length)
            .map(|vertex| (vertex, range.start.max(vertex.start())..range.end.min(vertex.end())));
        let fill = |(vertex, part): (Vertex, Range<u64>)| {
            let anchor = Tile { vertex, label: self.tree.label(vertex).unwrap() };
            let proof = RangeProof::gather(&self.tree, vertex, part.clone()).unwrap();
            self.change(LogOp::Fill(
                ProvenEntries::verify(anchor, part.start, self.batch(part), &proof).unwrap(),
            ))
        };
        parts.filter(|(_, part)| !part.is_empty()).map(fill).collect()
    }
}

/// Commits changes that must all be accepted.
pub fn commit(store: &mut Store, changes: impl IntoIterator<Item = Change>) {
    for outcome in store.commit(changes.into_iter().collect()).unwrap().outcomes {
        outcome.unwrap();
    }
}

pub fn outcome(store: &mut Store, change: Change) -> Result<u64, Refusal> {
    store.commit(vec![change]).unwrap().outcomes.remove(0)
}

pub fn read(feed: &StoredFeed, range: Range<u64>) -> Vec<Vec<u8>> {
    let mut entries = Vec::new();
    while (entries.len() as u64) < range.end - range.start {
        let batch = feed.entries(range.start + entries.len() as u64..range.end, 50_000).unwrap();
        assert!(!batch.is_empty());
        entries.extend(batch.iter().map(<[u8]>::to_vec));
    }
    entries
}

/// The entries that a check finds damaged, joined into ranges. Damaged labels count as `0..0`.
pub fn damage(feed: &StoredFeed) -> Vec<Range<u64>> {
    let (mut from, mut found) = (0, Vec::<Range<u64>>::new());
    while let Some((range, finding)) = feed.check_from(from).unwrap() {
        from = range.end;
        match (finding, found.last_mut()) {
            (Finding::Damaged, Some(last)) if last.end == range.start => last.end = range.end,
            (Finding::Damaged, _) => found.push(range),
            (Finding::DamagedLabels(_), _) => found.push(0..0),
            (Finding::Sound | Finding::BesideDamage, _) => {}
        }
    }
    found
}
