//! A saved cursor never joins two histories, and those of the first release can still be read.

use std::collections::BTreeMap;

use tine::*;

use crate::fixture::*;

/// A reader that read 10 entries, purged the feed, and then got 15 of which the first `agreed` are the same.
async fn read_one_of_two(agreed: u64) -> (Node, Subscription, FeedId) {
    let (author, reader) = (node().await, node().await);
    let feed = author.create("news").await.unwrap();
    let double = double(&author, feed).await;
    author.append_batch(feed, numbered("entry", 0..10)).await.unwrap();
    double.append_batch(feed, numbered("entry", 0..agreed)).await.unwrap();
    double.append_batch(feed, numbered("other", agreed..15)).await.unwrap();

    reader.follow(author.link(feed).await.unwrap()).await.unwrap();
    let mut subscription = reader.subscribe(Cursor::default());
    while soon(subscription.next()).await.unwrap().unwrap().index < 9 {}
    author.shutdown().await;
    reader.purge(feed).await.unwrap();
    reader.follow(double.link(feed).await.unwrap()).await.unwrap();
    soon(reader.sync(feed).length(15)).await.unwrap();
    (reader, subscription, feed)
}

/// The subscription itself, and two that resume from its cursor as text and as bytes.
fn with_resumed(reader: &Node, subscription: Subscription) -> [Subscription; 3] {
    let text = serde_json::to_string(subscription.cursor()).unwrap();
    let bytes = postcard::to_allocvec(subscription.cursor()).unwrap();
    let from_text = reader.subscribe(serde_json::from_str(&text).unwrap());
    [subscription, from_text, reader.subscribe(postcard::from_bytes(&bytes).unwrap())]
}

#[tokio::test]
async fn a_feed_that_comes_back_as_another_branch_is_not_read_on() {
    let (reader, subscription, feed) = read_one_of_two(5).await;
    for mut subscription in with_resumed(&reader, subscription) {
        assert!(matches!(soon(subscription.next()).await, Some(Err(Error::Diverged { read: 10, .. }))));
        subscription.seek(feed, 0);
        assert_eq!(soon(subscription.next()).await.unwrap().unwrap().data, "entry 0");
    }
}

#[tokio::test]
async fn a_feed_that_comes_back_with_all_that_was_read_is_read_on() {
    let (reader, subscription, _) = read_one_of_two(10).await;
    for mut subscription in with_resumed(&reader, subscription) {
        assert_eq!(soon(subscription.next()).await.unwrap().unwrap().data, "other 10");
    }
}

#[test]
fn a_cursor_that_the_first_release_saved_is_read_from_text_and_from_bytes() {
    #[derive(serde::Serialize)]
    struct FirstRelease {
        next: BTreeMap<FeedId, u64>,
    }
    let feed: FeedId = "03a107bff3ce10be1d70dd18e74bc09967e4d6309ba50d5f1ddc8664125531b8".parse().unwrap();
    let old = FirstRelease { next: BTreeMap::from([(feed, 42)]) };
    let from_text: Cursor = serde_json::from_str(&serde_json::to_string(&old).unwrap()).unwrap();
    let from_bytes: Cursor = postcard::from_bytes(&postcard::to_allocvec(&old).unwrap()).unwrap();
    assert_eq!([from_text.get(feed), from_bytes.get(feed)], [42; 2]);
}

#[test]
fn a_cursor_that_a_client_has_moved_back_misses_nothing_past_its_place() {
    let feed = tine_feed::AuthorKey::from_seed([7; 32]).id();
    let id = feed.to_string();
    let saved = serde_json::json!({ "next": { &id: 3 }, "missed": { &id: [{ "start": 2, "end": 6 }] } });
    let cursor: Cursor = serde_json::from_value(saved).unwrap();
    assert_eq!(cursor.missed_entries(feed), Vec::from_iter(std::iter::once(2..3)));
}
