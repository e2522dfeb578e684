//! Decrypting the first differing entry of a branch, which is stored beside the fork's proof.

use bytes::Bytes;
use tine_feed::FeedId;
use tine_identity::group::{self, Parser};
use tine_store::{Reader, Record};

use super::{
    feed::FeedReader,
    keys::{Access, Keys, Single, read_single},
    step::{Context, Supply},
};
use crate::{Entry, home::Keyring, lookup::Lookup};

pub(crate) enum Opened {
    Entry(Entry),
    /// The entry hands out the key for a group's next messages.
    Grant,
    Encrypted,
}

/// Opens `data` as the entry at `index` of the feed. It uses only what is held, and has nothing fetched.
pub(crate) fn open_fork_entry(
    store: &Reader,
    keyring: &Keyring,
    record: &Record,
    index: u64,
    data: Bytes,
) -> Opened {
    let in_group = store.group_of(record).zip(Parser::new(record.id).parse(index, &data));
    let decrypted = match in_group {
        None => record.sealer().open(index, &data).ok(),
        Some((_, group::Entry::Grant(_))) => return Opened::Grant,
        Some((group, group::Entry::Message(message))) => {
            open_message(&mut Context::new(store, keyring, Supply::Nothing), group, record, &message)
                .map(Some)
        }
    };
    let Some(decrypted) = decrypted else { return Opened::Encrypted };
    let mut entry = Entry::as_stored(record.id, index, data);
    entry.open(decrypted);
    Opened::Entry(entry)
}

/// A message's grant comes before it, and so before the fork. This node's own branch therefore has the grant for both.
fn open_message(
    cx: &mut Context,
    group: FeedId,
    record: &Record,
    message: &group::Message,
) -> Option<Vec<u8>> {
    let identity = cx.store.require_group(group).ok()?;
    let mut keys = Keys::new(group, identity.clone(), false);
    keys.refresh(cx, &identity).ok()?;
    let mut reader = FeedReader::single(record.id, None, message.header().grant);
    let Single::Held(Some(group::Entry::Grant(grant))) = read_single(cx, &mut reader).ok()? else {
        return None;
    };
    let Access::Open(cipher, _) = keys.access(cx, record.id, &grant).ok()? else { return None };
    message.open(&cipher)
}
