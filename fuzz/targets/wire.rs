//! Frames and announcements, decoded and then fed to the state machine of a node that holds feeds.
#![no_main]

use std::{sync::LazyLock, time::Duration};

use tine_proto::{Announcement, Lane, Message};
use tine_store::{Reader, Store};
use tine_sync::{Config, Input, Replicator, Role, SessionId};

static STORE: LazyLock<Reader> = LazyLock::new(|| {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("store.redb");
    std::fs::write(&file, include_bytes!("../../tests/compatibility/format-1/home/store.redb")).unwrap();
    Box::leak(Box::new(Store::open(&file).unwrap())).reader().clone()
});

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (now, session, peer) = (Duration::from_secs(1 << 30), SessionId(0), tine::PeerId([0; 32]));
    let config = Config { role: Role::Relay, cosigner: None, quotas: Default::default(), awake_feeds: 0, seed: 0 };
    let mut node = Replicator::new(config, STORE.clone(), now);
    node.handle(now, Input::Opened { session, peer, dialled: true });
    if let Ok(Some(announcement)) = Announcement::decode(data) {
        node.hear(now, peer, announcement);
    }

    let mut rest = data;
    while let Some((size, tail)) = rest.split_first_chunk() {
        let (frame, tail) = tail.split_at(tail.len().min(u32::from_be_bytes(*size) as usize));
        rest = tail;
        _ = Message::decode(Lane::Bulk, frame.to_vec().into());
        let Ok(Some(message)) = Message::decode(Lane::Control, frame.to_vec().into()) else { continue };
        let mut again = Vec::new();
        message.write_frame(&mut again);
        assert_eq!(Message::decode(Lane::Control, again.split_off(4).into()), Ok(Some(message.clone())));
        node.handle(now, Input::Message(session, message));
        Lane::BOTH.into_iter().for_each(|lane| while node.next_message(session, lane).is_some() {});
    }
    node.handle(now + Duration::from_secs(3600), Input::Tick);
});
