//! A set of things that wait for one background loop.

use std::{collections::BTreeSet, sync::Mutex};

use tokio::sync::Notify;

use crate::mutex::lock;

pub(crate) struct Pending<T> {
    items: Mutex<BTreeSet<T>>,
    has_items: Notify,
}

impl<T> Default for Pending<T> {
    fn default() -> Self {
        Self { items: Mutex::new(BTreeSet::new()), has_items: Notify::new() }
    }
}

impl<T: Ord> Pending<T> {
    pub(crate) fn add(&self, item: T) {
        lock(&self.items).insert(item);
        self.has_items.notify_one();
    }

    pub(crate) fn take_now(&self) -> BTreeSet<T> {
        std::mem::take(&mut lock(&self.items))
    }

    /// Waits until there are items, and takes all of them.
    pub(crate) async fn take(&self) -> BTreeSet<T> {
        self.take_by(|items| (!items.is_empty()).then(|| std::mem::take(items))).await
    }

    /// Waits until there is an item, and takes the least.
    pub(crate) async fn take_one(&self) -> T {
        self.take_by(BTreeSet::pop_first).await
    }

    async fn take_by<Taken>(&self, take: impl Fn(&mut BTreeSet<T>) -> Option<Taken>) -> Taken {
        loop {
            if let Some(taken) = take(&mut lock(&self.items)) {
                return taken;
            }
            self.has_items.notified().await;
        }
    }
}
