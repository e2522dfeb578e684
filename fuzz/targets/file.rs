//! The entry that attaches a file.
#![no_main]

use bytes::Bytes;
use prost::Message;
use tine_feed::{
    FILE_ENTRY_START, FeedId, FileMark, chunk_count,
    tree::{Checkpoint, Digest},
};
use tine_proto::{FileEntry, pb};
use tine_store::TagFinder;

const FEED: FeedId = FeedId([1; 32]);

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    _ = TagFinder::new(FEED).find(2, &Bytes::copy_from_slice(data));
    // The fuzzer cannot guess a hash, so the fields get the tag that fits them.
    let fields = pb::FileEntry::decode(data).unwrap_or_default();
    let digest = Digest(fields.digest[..].try_into().unwrap_or_default());
    let tag = FileMark::of(FEED).tag(Checkpoint { length: chunk_count(fields.size), digest });
    let stored = Bytes::from([FILE_ENTRY_START, &tag.0, data].concat());
    assert_eq!(TagFinder::new(FEED).find(2, &stored), Some(tag));
    if let Some(entry) = FileEntry::decode(FEED, tag, &stored) {
        assert_eq!(FileEntry::decode(FEED, tag, &entry.encode(FEED).into()), Some(entry));
    }
});
