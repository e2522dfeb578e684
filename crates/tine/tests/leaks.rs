//! What is left of a node that has stopped. Alone in its process, so that it can count.
#![cfg(test)]
#![cfg(target_os = "linux")]

use std::{fs, time::Duration};

use tine::Node;

fn threads() -> usize {
    let names = fs::read_dir("/proc/self/task")
        .unwrap()
        .filter_map(|task| fs::read_to_string(task.ok()?.path().join("comm")).ok());
    names.filter(|name| name.starts_with("tine-")).count()
}

fn descriptors() -> usize {
    fs::read_dir("/proc/self/fd").unwrap().count()
}

#[tokio::test]
async fn no_thread_task_or_descriptor_outlives_a_node() {
    let (home, before) = (tempfile::tempdir().unwrap(), descriptors());
    for is_dropped in [false, true] {
        let listen =
            ["/ip4/127.0.0.1/tcp/0", "/ip4/127.0.0.1/udp/0/quic-v1"].map(|address| address.parse().unwrap());
        let author =
            listen.into_iter().fold(Node::builder(home.path()), tine::Builder::listen).start().await.unwrap();
        let (follower, feed) =
            (Node::in_memory().start().await.unwrap(), author.create(&is_dropped.to_string()).await.unwrap());
        follower.follow(author.link(feed).await.unwrap()).await.unwrap();
        follower.sync(feed).await.unwrap();
        assert_eq!(threads(), 8);
        if !is_dropped {
            tokio::join!(author.shutdown(), follower.shutdown());
            assert_eq!(descriptors(), before);
        }
        drop((author, follower));
        let all_gone = async {
            while (threads(), descriptors()) != (0, before) {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        };
        tokio::time::timeout(Duration::from_secs(60), all_gone).await.unwrap();
        assert_eq!(tokio::runtime::Handle::current().metrics().num_alive_tasks(), 0);
    }
}
