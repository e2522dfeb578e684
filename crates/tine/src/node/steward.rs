//! The task that works unasked: it answers those who present an invite, tends groups, and looks for files.

use std::{sync::Weak, time::Duration};

use futures::future::BoxFuture;
use tine_store::Op;
use tine_sync::Input;
use tokio::sync::{mpsc, oneshot};

use super::Shared;
use crate::{
    Node,
    threads::messages::{JoinRequest, ToEngine},
};

/// Further requests are told that the manager is busy.
const MAX_WAITING_JOINS: usize = 16;
/// How soon a search that could not be stored goes on.
const RETRY_DELAY: Duration = Duration::from_secs(2);

/// The queue of peers' requests to join, and the task.
type Steward = (mpsc::Sender<JoinRequest>, BoxFuture<'static, ()>);

/// The steward starts once it is given the node. It does not keep the node running.
pub(crate) fn new_steward() -> (oneshot::Sender<Weak<Shared>>, Steward) {
    let ((give_node, node), (queue, requests)) = (oneshot::channel(), mpsc::channel(MAX_WAITING_JOINS));
    let task = async move {
        if let Ok(node) = node.await {
            tokio::join!(answer_joins(&node, requests), tend_groups(&node), search_for_files(&node));
        }
    };
    (give_node, (queue, Box::pin(task)))
}

async fn answer_joins(node: &Weak<Shared>, mut requests: mpsc::Receiver<JoinRequest>) {
    while let Some((reply_to, join)) = requests.recv().await
        && let Some(node) = node.upgrade().map(Node)
    {
        let answered = Input::JoinAnswered(reply_to, node.answer(*join).await);
        _ = node.0.senders.engine.send(ToEngine::Input(answered)).await;
    }
}

async fn tend_groups(node: &Weak<Shared>) {
    let Some((hub, stored)) = node.upgrade().map(|it| (it.hub.clone(), it.store.identities())) else {
        return;
    };
    // A kill may have come between a change and what follows from it.
    for group in stored {
        hub.ask_to_tend(group);
    }
    loop {
        let group = hub.next_to_tend().await;
        let Some(node) = node.upgrade().map(Node) else { return };
        node.tend(group).await;
    }
}

/// A feed can come to fetch all files with no call to wait for, as when a roster names it.
async fn search_for_files(node: &Weak<Shared>) {
    while let Some(running) = node.upgrade().map(Node) {
        let (hub, mut has_failed) = (running.0.hub.clone(), false);
        for feed in running.0.store.unsearched() {
            has_failed |= running.change(feed, Op::SearchForFiles).await.is_err();
        }
        drop(running);
        if has_failed { tokio::time::sleep(RETRY_DELAY).await } else { hub.has_unsearched.notified().await }
    }
}
