//! Carrying feeds between nodes as bundles, through the real export and import.

use std::ops::Range;

use tine_feed::{FeedId, SignedHead, tree::Checkpoint};
use tine_proto::{Proto, pb::bundle_item::Kind};
use tine_store::{Change, StoreError, StoredFeed};
use tine_sync::{
    Time,
    bundle::{Export, Header, Import, Storage},
};

use crate::world::World;

/// The items of one feed, or of one identity.
#[derive(Clone)]
pub struct Bundle {
    pub made_at: Time,
    pub items: Vec<Kind>,
}

impl Bundle {
    /// The head of each feed in it.
    pub fn heads(&self) -> impl Iterator<Item = (FeedId, Checkpoint)> {
        self.items.iter().filter_map(|item| {
            let Kind::Feed(header) = item.clone() else { return None };
            Some((
                FeedId::from_proto(header.feed).ok()?,
                SignedHead::from_proto(header.head?).ok()?.checkpoint,
            ))
        })
    }
}

struct StoreOf<'a>(&'a mut World, usize);

impl Storage for StoreOf<'_> {
    type Error = StoreError;

    fn feed(&self, feed: FeedId) -> Result<StoredFeed, StoreError> {
        self.0.nodes[self.1].store.reader().feed(feed).ok_or(StoreError::Io("no such feed".into()))
    }

    fn files(&self, feed: FeedId, entries: Range<u64>) -> Vec<tine_store::KnownFile> {
        self.0.nodes[self.1].store.reader().files(feed, entries)
    }

    fn commit(&mut self, changes: Vec<Change>) -> Result<(), StoreError> {
        self.0.commit(self.1, changes);
        Ok(())
    }
}

impl World {
    pub fn export(&mut self, node: usize, feed: FeedId, range: Range<u64>) -> Bundle {
        let mut export = Export::new(self.nodes[node].store.reader(), &[feed], range);
        let items = std::iter::from_fn(|| export.next_item(&mut StoreOf(self, node)).unwrap()).collect();
        Bundle { made_at: self.now, items }
    }

    pub fn import(&mut self, node: usize, bundle: &Bundle) {
        let (now, mut current) = (self.now, None::<Import>);
        let mut storage = StoreOf(self, node);
        for item in bundle.items.iter().cloned().chain([Kind::End(true)]) {
            if let Kind::Entries(_) | Kind::File(_) | Kind::Chunks(_) = item {
                let is_sound = current.as_mut().unwrap().take(&mut storage, item).unwrap();
                assert!(is_sound, "a sound bundle was refused");
                continue;
            }
            if let Some(import) = current.take() {
                import.finish(&mut storage).unwrap();
            }
            if let Kind::Feed(header) = item {
                current = Some(Import::begin(&mut storage, Header::verify(header).unwrap(), now).unwrap());
            }
        }
        self.promises.note_import(node, bundle, now);
    }
}
