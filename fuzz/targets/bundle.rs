//! Bundles, imported into a node that listens nowhere and has no peers.
#![no_main]

use std::sync::LazyLock;

use tine::Node;
use tokio::runtime::{Builder, Runtime};

static NODE: LazyLock<(Runtime, Node)> = LazyLock::new(|| {
    let runtime = Builder::new_current_thread().enable_all().build().unwrap();
    let node = runtime.block_on(Node::in_memory().start()).unwrap();
    (runtime, node)
});

/// Puts the right checksum on each frame, so that the fuzzer gets past them.
fn mend(bundle: &mut [u8]) -> Option<()> {
    let mut offset = b"tine/1/bundle\n".len();
    loop {
        let (size, rest) = bundle.get_mut(offset..)?.split_first_chunk_mut()?;
        let (item, rest) = rest.split_at_mut_checked(u32::from_be_bytes(*size) as usize)?;
        *rest.first_chunk_mut()? = crc32fast::hash(&[&(offset as u64).to_be_bytes(), &*item].concat()).to_be_bytes();
        offset += item.len() + 8;
    }
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let ((runtime, node), mut bundle) = (&*NODE, data.to_vec());
    mend(&mut bundle);
    runtime.block_on(async {
        let outcome = node.import(&bundle[..]).await;
        assert!(matches!(outcome, Ok(_) | Err(tine::Error::Bundle { .. })), "{outcome:?}");
        assert!(node.check().await.unwrap().problems.is_empty());
        for feed in node.feeds().await.unwrap() {
            node.purge(feed.id).await.unwrap();
        }
    });
});
