//! Real gossipsub between many nodes.

use std::time::Instant;

use futures::future::join_all;
use tine::*;

use crate::fixture::*;

/// 16 nodes, every second one a follower of one branch, which no follower shares with a neighbour.
async fn half(device: &Node, feed: FeedId, length: u64) -> Vec<Node> {
    let mut nodes = Vec::new();
    for position in 0..16 {
        let node = on_loopback(Node::in_memory()).relay_gossip(position % 2 == 1).start().await.unwrap();
        if position % 2 == 0 {
            node.follow(device.link(feed).await.unwrap()).await.unwrap();
            soon(node.sync(feed).length(length)).await.unwrap();
        }
        nodes.push(node);
    }
    device.shutdown().await;
    for (position, step) in (0..16).flat_map(|position| [(position, 1), (position, 5)]) {
        join(&nodes[position], &nodes[(position + step) % 16]).await;
    }
    nodes
}

#[tokio::test]
async fn thirty_two_nodes_end_up_with_one_proof_when_two_relays_meet() {
    let author = node().await;
    let feed = author.create("news").await.unwrap();
    let double = double(&author, feed).await;
    for (device, story, length) in [(&author, "left", 13), (&double, "right", 21)] {
        device.append_batch(feed, numbered("shared", 0..10)).await.unwrap();
        device.append_batch(feed, numbered(story, 10..length)).await.unwrap();
    }
    let (left, right) = (half(&author, feed, 13).await, half(&double, feed, 21).await);
    let followers: Vec<&Node> = left.iter().chain(&right).step_by(2).collect();

    let healed_at = Instant::now();
    join(&left[1], &right[1]).await;
    eventually(async || followers.iter().all(|node| node.fork_proof(feed).is_ok())).await;
    println!("all followers hold a proof after {:?}", healed_at.elapsed());
    eventually(async || {
        followers.iter().all(|node| node.fork_proof(feed).ok() == left[0].fork_proof(feed).ok())
    })
    .await;
    join_all(left.iter().chain(&right).map(Node::shutdown)).await;
}
