//! Taking a file from a bundle. Its entry has come before it, and is what its head is checked against.

use tine_feed::{
    FeedId, FileMark, Head, Relation, SignedHead, relate,
    tree::{Outline, PrefixCertificate},
};
use tine_proto::{Proto, pb};
use tine_store::{Change, FileOp, LogOp};

use super::Storage;

/// The head of the file that `item` starts, unless the item is malformed.
pub(super) fn head_of(feed: FeedId, item: &pb::BundleFile) -> Option<(Head, Outline)> {
    let outline = Outline::required(item.outline.clone()).ok()?;
    let checkpoint = outline.pool().checkpoint();
    let id = FileMark::of(feed).tag(checkpoint).file_id(feed, item.index);
    Some((SignedHead::of_file(checkpoint).verify_as_file(id, feed, item.index).ok()?, outline))
}

/// Creates the store's record for the file that entry `index` of `feed` attaches, and stores the file's head in it.
/// Returns whether that worked. It does only if the entry is held, in the feed or in a pinned branch, and attaches
/// this very file.
pub(super) fn open<S: Storage>(
    storage: &mut S,
    feed: FeedId,
    index: u64,
    (head, outline): &(Head, Outline),
) -> Result<bool, S::Error> {
    let record = storage.feed(feed)?.record().clone();
    let mut changes: Vec<Change> = record
        .sources()
        .map(|source| Change::new(source, FileOp::OpenFiles(index..index.saturating_add(1))))
        .collect();
    let certificate = PrefixCertificate::gather(outline, 0, head.length());
    if let Some(Ok(Relation::Extends(extension))) = certificate.map(|it| relate(None, head, &it)) {
        changes.push(Change::new(head.feed(), LogOp::Extend(Box::new(extension))));
    }
    storage.commit(changes)?;
    Ok(storage.feed(head.feed()).is_ok_and(|stored| stored.record().log.head == Some(*head)))
}
