//! Grants and messages.
#![no_main]

use std::sync::LazyLock;

use tine_feed::{AuthorKey, FeedId, ReadKey};
use tine_identity::{
    DeviceSecret,
    group::{Cipher, Commitment, Entry, Parser},
};

/// The group, the writer and a reader of the test vectors.
static PARTIES: LazyLock<(FeedId, FeedId, DeviceSecret)> = LazyLock::new(|| {
    let [group, writer, reader] = [7, 1, 2].map(|number| AuthorKey::from_seed([number; 32]));
    (group.id(), writer.id(), DeviceSecret::of(&reader))
});

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (group, feed, device) = &*PARTIES;
    match Parser::new(*feed).parse(2, &bytes::Bytes::copy_from_slice(data)) {
        Some(Entry::Grant(grant)) => {
            assert!(grant.terms().previous < Some(2));
            if let Some(key) = grant.open(*group, *feed, device) {
                assert_eq!(Commitment::to(&key), grant.commitment());
                grant.earlier_keys(&Cipher::new(*feed, &key));
            }
        }
        Some(Entry::Message(message)) => {
            assert!(message.header().grant < 2);
            assert!(message.open(&Cipher::new(*feed, &ReadKey::from_bytes([0; 32]))).is_none());
        }
        None => {}
    }
});
