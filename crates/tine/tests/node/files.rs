//! Files through the library: their edges, their encryption, and where they meet quotas, clearing, bundles and forks.

use std::{io::SeekFrom, sync::Arc, time::Duration};

use futures::{TryStreamExt, future::join_all};
use tine::*;
use tine_feed::{AuthorKey, ReadKey};
use tine_proto::FileEntry;
use tine_store::{AppendTerms, AuthorOp, Change, FileOp, OwnFeedSettings, Store};
use tokio::io::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt};
use tokio_util::io::StreamReader;

use crate::{fixture::*, group::Person};

pub const CHUNK: usize = 64 << 10;
pub const MOMENT: Duration = Duration::from_millis(300);

/// Bytes of which no two stretches are alike.
pub fn contents(size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    blake3::Hasher::new().update(&size.to_be_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

/// Gives the index of the entry.
pub async fn attach(node: &Node, feed: FeedId, size: usize) -> u64 {
    node.attach(feed, "data.bin", &contents(size)[..]).await.unwrap() - 1
}

pub async fn try_get(node: &Node, feed: FeedId, index: u64, patience: Duration) -> Result<Vec<u8>, Error> {
    let (mut file, mut bytes) = (node.open_file(feed, index).timeout(patience).await?.range(..), Vec::new());
    while let Some(part) = file.next().await {
        bytes.extend(part?);
    }
    Ok(bytes)
}

pub async fn assert_gives(node: &Node, feed: FeedId, index: u64, size: usize) {
    assert!(
        try_get(node, feed, index, DEADLINE).await.unwrap() == contents(size),
        "the file of {size} bytes differs"
    );
}

pub async fn follower_of(author: &Node, feed: FeedId, files: Files) -> Node {
    let follower = node().await;
    follower.follow(author.link(feed).await.unwrap()).files(files).await.unwrap();
    soon(follower.sync(feed)).await.unwrap();
    follower
}

pub async fn file_bytes(node: &Node, feed: FeedId) -> usize {
    node.feed(feed).await.unwrap().file_bytes as usize
}

#[tokio::test]
async fn files_around_the_edges_of_chunks_and_commits_arrive_whole() {
    let sizes = [0, 1, CHUNK - 1, CHUNK, CHUNK + 1, 2 * CHUNK, 32 * CHUNK - 1, 32 * CHUNK, 32 * CHUNK + 1];
    let author = node().await;
    for feed in [author.create("public").await.unwrap(), author.create_private("private").await.unwrap()] {
        let indices = join_all(sizes.map(|size| attach(&author, feed, size))).await;
        let reader = follower_of(&author, feed, Files::OnDemand).await;
        assert_eq!(file_bytes(&reader, feed).await, 0);
        for (index, size) in indices.into_iter().zip(sizes) {
            let entry = reader.read(feed, index..).next().await.unwrap().unwrap();
            let file = entry.file.unwrap();
            assert_eq!((file.size, file.blake3), (size as u64, blake3::hash(&contents(size)).into()));
            assert_eq!(entry.data, "");
            assert_gives(&reader, feed, index, size).await;
        }
        assert_eq!(reader.feeds().await.unwrap().len(), 1);
        assert_eq!(reader.check().await.unwrap().problems.len(), 0);
    }
}

#[tokio::test]
async fn a_reader_seeks_and_fetches_little_more_than_it_reads() {
    let (author, size) = (node().await, 200 * CHUNK + 5);
    let (feed, expected) = (author.create("clips").await.unwrap(), contents(size));
    attach(&author, feed, size).await;
    let reader = follower_of(&author, feed, Files::OnDemand).await;
    let (mut file, mut read) = (reader.open_file(feed, 0).await.unwrap(), vec![0; 100_000]);

    let start = 100 * CHUNK - 1;
    file.seek(SeekFrom::Start(start as u64)).await.unwrap();
    file.read_exact(&mut read).await.unwrap();
    assert!(read == expected[start..][..100_000]);
    assert!(file_bytes(&reader, feed).await <= 5 * CHUNK);

    for (to, position) in
        [(SeekFrom::Current(-7), start + 99_993), (SeekFrom::End(-9), size - 9), (SeekFrom::Start(3), 3)]
    {
        assert_eq!(file.seek(to).await.unwrap(), position as u64);
        file.read_exact(&mut read[..9]).await.unwrap();
        assert_eq!(read[..9], expected[position..][..9]);
    }
    assert!(file.seek(SeekFrom::Current(-100)).await.is_err());
    file.seek(SeekFrom::End(10)).await.unwrap();
    assert_eq!(file.read(&mut read).await.unwrap(), 0);
}

#[tokio::test]
async fn a_blind_mirror_holds_and_serves_a_private_file_that_it_cannot_read() {
    let author = node().await;
    let feed = author.create_private("diary").await.unwrap();
    let secret = "a secret that repeats. ".repeat(9000);
    author.attach(feed, "secret name.txt", secret.as_bytes()).text("secret text").await.unwrap();
    let (link, mirror) = (author.link(feed).await.unwrap(), node().await);
    mirror.follow(link.clone().blind()).files(Files::All).await.unwrap();
    soon(author.sync(feed).replicas(1)).await.unwrap();
    author.shutdown().await;

    assert!(matches!(mirror.open_file(feed, 0).await, Err(Error::Sealed { .. })));
    let stored: Vec<Bytes> = mirror.backup().await.unwrap().try_collect().await.unwrap();
    assert!(stored.concat().len() > secret.len());
    assert!(!stored.concat().windows(7).any(|it| it == b"secret "));

    let reader = node().await;
    reader.follow(link.via(mirror.addresses().await.unwrap())).await.unwrap();
    assert_eq!(try_get(&reader, feed, 0, DEADLINE).await.unwrap(), secret.as_bytes());
    assert_eq!(reader.open_file(feed, 0).await.unwrap().entry().data, "secret text");
}

#[tokio::test]
async fn a_group_shares_files_through_a_mirror_but_not_with_a_removed_member() {
    let ann = Person::founder().await;
    let (bob, cy, group) = (ann.admit(node().await).await, ann.admit(node().await).await, ann.group);
    let mirror = follower_of(&ann.node, group, Files::All).await;
    let first = attach(&ann.node, group, 3 * CHUNK).await;
    cy.hear(&ann).await;
    assert_gives(&cy.node, group, first, 3 * CHUNK).await;

    ann.node.revoke(group, cy.feed, None).await.unwrap();
    let second = attach(&ann.node, group, 2 * CHUNK).await;
    join_all([bob.hear(&ann), cy.hear(&ann)]).await;
    soon(mirror.sync(group)).await.unwrap();
    assert!(matches!(try_get(&cy.node, ann.feed, second, MOMENT).await, Err(Error::NoEntry { .. })));
    assert!(matches!(try_get(&mirror, group, second, MOMENT).await, Err(Error::NotInGroup(_))));
    assert_eq!(mirror.files(group).unwrap().iter().filter(|file| file.complete).count(), 2);

    ann.node.shutdown().await;
    join(&bob.node, &mirror).await;
    assert_gives(&bob.node, group, second, 2 * CHUNK).await;
    assert_eq!(attach(&bob.node, group, 5).await, first);
    assert!(matches!(bob.node.open_file(group, first).await, Err(Error::AmbiguousFile { .. })));
    assert_gives(&bob.node, bob.feed, first, 5).await;
}

#[tokio::test]
async fn a_file_comes_from_several_peers_and_a_part_that_nobody_has_is_named() {
    let (author, size) = (node().await, 30 * CHUNK);
    let feed = author.create("clips").await.unwrap();
    attach(&author, feed, size).await;
    let (reader, mut holders) = (node().await, Vec::new());
    for third in 0..3 {
        let holder = follower_of(&author, feed, Files::OnDemand).await;
        let bytes = (third * size / 3) as u64..((third + 1) * size / 3) as u64;
        tokio::io::copy(&mut holder.open_file(feed, 0).await.unwrap().range(bytes), &mut tokio::io::sink())
            .await
            .unwrap();
        holders.push(holder);
    }
    author.shutdown().await;

    reader.follow(holders[0].link(feed).await.unwrap()).await.unwrap();
    join(&reader, &holders[2]).await;
    eventually(async || {
        let outcome = try_get(&reader, feed, 0, MOMENT).await;
        matches!(outcome, Err(Error::FileUnavailable { offset, .. }) if offset == size as u64 / 3)
    })
    .await;
    tokio::join!(assert_gives(&reader, feed, 0, size), join(&holders[1], &reader));
}

#[tokio::test]
async fn an_attach_that_fails_or_is_dropped_leaves_no_entry_and_no_chunks() {
    let node = node().await;
    let feed = node.create("clips").await.unwrap();
    let stored = async || node.backup().await.unwrap().entry_bytes();
    let parts = [Ok(Bytes::from(contents(100 * CHUNK))), Err(std::io::Error::other("unplugged"))];
    let outcome = node.attach(feed, "a", StreamReader::new(futures::stream::iter(parts))).await;
    assert!(matches!(outcome, Err(Error::Source(_))));
    eventually(async || stored().await == 0).await;

    let (mut pipe, source) = tokio::io::duplex(CHUNK);
    let feed_it = async {
        pipe.write_all(&contents(100 * CHUNK)).await.unwrap();
        eventually(async || stored().await > 0).await;
        // Others are not kept waiting.
        assert_eq!(attach(&node, feed, 0).await, 0);
    };
    tokio::select! {
        _ = node.attach(feed, "a", source).into_future() => panic!("the pipe has not ended"),
        () = feed_it => {}
    }
    eventually(async || stored().await < CHUNK as u64).await;
    assert_eq!(node.feed(feed).await.unwrap().length, 1);
}

#[tokio::test]
async fn no_ordinary_entry_passes_for_a_file() {
    let node = node().await;
    let (feed, other) = (node.create("clips").await.unwrap(), node.create("copies").await.unwrap());
    attach(&node, feed, 5).await;
    let Claim::Entry { entry, .. } = node.prove_entry(feed, 0).await.unwrap().claim() else { panic!() };

    assert!(matches!(node.append(feed, &entry.data).await, Err(Error::PosesAsFile(_))));
    node.append(other, &entry.data).await.unwrap();
    let copy = node.read(other, ..).next().await.unwrap().unwrap();
    assert_eq!((copy.data, copy.file), (entry.data, None));
    assert!(matches!(node.open_file(other, 0).await, Err(Error::NoFile { .. })));
    assert!(matches!(node.open_file(other, u64::MAX).await, Err(Error::NoEntry { .. })));
}

/// A node with a file of two chunks, whose author has written `falsify` into its entry.
async fn with_false_entry(home: &std::path::Path, falsify: fn(&mut FileEntry)) -> (Node, FeedId) {
    let (mut store, key) =
        (Store::open(&home.join("store.redb")).unwrap(), Arc::new(AuthorKey::from_seed([1; 32])));
    let (feed, draft, bytes) = (key.id(), FeedId([2; 32]), contents(2 * CHUNK));
    let chunks = Batch::from_entries(bytes.chunks(CHUNK)).unwrap();
    let changes = vec![
        Change::new(feed, AuthorOp::Own(OwnFeedSettings::default())),
        Change::new(draft, FileOp::AddChunks { feed, chunks }),
    ];
    store.commit(changes).unwrap();
    let mut entry = FileEntry {
        name: "a".into(),
        media_type: "text/plain".into(),
        size: bytes.len() as u64,
        blake3: blake3::hash(&bytes).into(),
        digest: store.reader().record(draft).unwrap().checkpoint().digest,
        key: None,
        text: Bytes::new(),
    };
    falsify(&mut entry);
    let (batch, terms) = (
        Batch::from_entries([entry.encode(feed)]).unwrap(),
        AppendTerms { draft: Some(draft), ..AppendTerms::default() },
    );
    store.commit(vec![Change::new(feed, AuthorOp::Append { key, batch, terms })]).unwrap();
    store.close().unwrap();
    (Node::builder(home).start().await.unwrap(), feed)
}

#[tokio::test]
async fn a_file_that_is_not_what_its_entry_says_is_never_read_to_its_end() {
    let lies: [fn(&mut FileEntry); 3] = [
        |entry| entry.blake3[0] ^= 1,
        |entry| entry.size -= 1,
        |entry| entry.key = Some(ReadKey::from_bytes([3; 32])),
    ];
    for lie in lies {
        let home = tempfile::tempdir().unwrap();
        let (node, feed) = with_false_entry(home.path(), lie).await;
        assert!(matches!(try_get(&node, feed, 0, DEADLINE).await, Err(Error::BadFile { index: 0, .. })));
        node.shutdown().await;
    }
    let home = tempfile::tempdir().unwrap();
    let (node, feed) = with_false_entry(home.path(), |_| ()).await;
    assert_gives(&node, feed, 0, 2 * CHUNK).await;
    node.shutdown().await;
}
