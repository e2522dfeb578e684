//! The task that works unasked: it answers those who present an invite, tends identities, and looks for files.

use std::{collections::BTreeSet, sync::Weak, time::Duration};

use futures::future::BoxFuture;
use tine_feed::{FeedId, Head};
use tine_proto::{Join, JoinAnswer};
use tine_store::FileOp;
use tine_sync::Input;
use tokio::{
    sync::{mpsc, oneshot},
    time::timeout,
};

use crate::{
    Error, Node,
    lookup::Lookup,
    manager::{concerns, earlier_rosters},
    node::Shared,
    threads::messages::{JoinRequest, ToEngine},
};

/// How long peers get to show their branch of an earlier roster. Other identities wait meanwhile.
const SHOWING_TIME: Duration = Duration::from_secs(5);
/// How many such heads are remembered, so that they are not fetched again.
const MAX_SHOWN: usize = 1024;
/// How often the clock is looked at while an invite is open. It may jump, or run on while the device sleeps.
const CLOCK_CHECK: Duration = Duration::from_secs(60);
/// Further requests are told that the manager is busy.
const MAX_WAITING_JOINS: usize = 16;
/// How soon work that could not be stored is tried again.
const RETRY_DELAY: Duration = Duration::from_secs(2);

/// The queue of peers' requests to join, and the task.
type Steward = (mpsc::Sender<JoinRequest>, BoxFuture<'static, ()>);

/// The steward starts once it is given the node. It does not keep the node running.
pub(crate) fn new_steward() -> (oneshot::Sender<Weak<Shared>>, Steward) {
    let ((give_node, node), (queue, requests)) = (oneshot::channel(), mpsc::channel(MAX_WAITING_JOINS));
    let task = async move {
        if let Ok(node) = node.await {
            tokio::join!(
                answer_joins(&node, requests),
                tend_identities(&node),
                expire_invites(&node),
                search_for_files(&node)
            );
        }
    };
    (give_node, (queue, Box::pin(task)))
}

async fn answer_joins(node: &Weak<Shared>, mut requests: mpsc::Receiver<JoinRequest>) {
    while let Some((reply_to, join)) = requests.recv().await
        && let Some(node) = node.upgrade().map(Node)
    {
        let (identity, answer) = (join.identity, answer(&node, *join).await);
        _ = node.0.senders.engine.send(ToEngine::Input(Input::JoinAnswered(reply_to, answer))).await;
        if answer == JoinAnswer::Admitted {
            tracing::info!(%identity, "a feed has joined this identity");
            _ = node.manage(move |manager| manager.welcome(identity, true)).await;
        }
    }
}

async fn answer(node: &Node, join: Join) -> JoinAnswer {
    node.manage(move |manager| manager.admit(join)).await.unwrap_or_else(|error| match error {
        Error::UnknownFeed(_) | Error::NotIdentity(_) | Error::NotManager(_) | Error::NoOwnFeed { .. } => {
            JoinAnswer::NotManager
        }
        Error::RosterFull(_) => JoinAnswer::RosterFull,
        _ => JoinAnswer::Busy,
    })
}

async fn expire_invites(node: &Weak<Shared>) {
    while let Some(running) = node.upgrade().map(Node) {
        let (hub, next) = (running.0.hub.clone(), running.manage(|manager| manager.expire_invites()).await);
        drop(running);
        let pause = next.map_or(RETRY_DELAY, |next| next.map_or(Duration::MAX, |next| next.min(CLOCK_CHECK)));
        _ = timeout(pause, hub.has_new_invite.notified()).await;
    }
}

/// What fails is tried again at the identity's next change.
async fn tend_identities(node: &Weak<Shared>) {
    let Some((hub, stored)) = node.upgrade().map(|it| (it.hub.clone(), it.store.identities())) else {
        return;
    };
    // A kill may have come between a change and what follows from it.
    stored.into_iter().for_each(|identity| hub.ask_to_tend(identity));
    let mut shown = BTreeSet::new();
    loop {
        let identity = hub.next_to_tend().await;
        let Some(node) = node.upgrade().map(Node) else { return };
        if node.store().managed_roster(identity).is_some()
            && let Err(error) = tend_roster(&node, identity, &mut shown).await
        {
            tracing::debug!(%identity, "cannot bring the roster up to date: {error}");
        }
        let Some(record) = node.store().require_identity(identity).ok().filter(|it| !it.own.is_empty())
        else {
            continue;
        };
        if record.group.is_some() {
            if let Err(error) = node.manage(move |manager| manager.welcome(identity, false)).await {
                tracing::debug!(%identity, "cannot grant keys to newcomers: {error}");
            }
        } else if let Err(error) = node.manage(move |manager| manager.note_identity_in_keys(identity)).await {
            tracing::debug!(%identity, "cannot note the identity in its key files: {error}");
        }
    }
}

async fn tend_roster(node: &Node, identity: FeedId, shown: &mut BTreeSet<[u8; 32]>) -> Result<(), Error> {
    node.0.hub.tend_at_news_of(concerns(node.store(), identity), identity);
    let mut found = Vec::new();
    for roster in earlier_rosters(node.store(), identity) {
        // The store follows one branch of a fork, and the joins may be on the other.
        let record = node.record(roster)?;
        let is_new = |head: &Head| {
            record.fork().is_some() && record.log.head != Some(*head) && !shown.contains(&head.digest().0)
        };
        found.extend(
            timeout(SHOWING_TIME, node.last_entries_shown(roster, is_new)).await.unwrap_or(Ok(Vec::new()))?,
        );
    }
    let (heads, entries): (Vec<Head>, Vec<_>) = found.into_iter().unzip();
    node.manage(move |manager| manager.tend_roster(identity, &entries)).await?;
    if shown.len() >= MAX_SHOWN {
        shown.clear();
    }
    shown.extend(heads.iter().map(|head| head.digest().0));
    Ok(())
}

/// A feed can come to fetch all files with no call to wait for, as when a roster names it.
async fn search_for_files(node: &Weak<Shared>) {
    while let Some(running) = node.upgrade().map(Node) {
        let (hub, mut has_failed) = (running.0.hub.clone(), false);
        for feed in running.0.store.unsearched() {
            has_failed |= running.change(feed, FileOp::SearchForFiles).await.is_err();
        }
        drop(running);
        if has_failed { tokio::time::sleep(RETRY_DELAY).await } else { hub.has_unsearched.notified().await }
    }
}
