//! A node's background task. It answers requests to join, expires invites, maintains identities, searches held
//! entries for files, drops old entries, and does the work of a host and of a client.

use std::{collections::BTreeSet, sync::Weak, time::Duration};

use tine_feed::{FeedId, Head};
use tine_proto::{Join, JoinAnswer, Reply};
use tine_store::FileOp;
use tine_sync::Input;
use tokio::{
    sync::{mpsc, oneshot},
    time::timeout,
};

use crate::{
    Error, Node,
    lookup::Lookup,
    manager::{ShownRoster, earlier_rosters, feeds_to_watch},
    node::{Shared, drop_old_entries, host_and_be_hosted},
    threads::messages::{BackgroundTask, JoinRequest, ToBackground, ToEngine},
};

/// How long peers get to show their branch of an earlier roster. Other identities wait meanwhile.
const SHOWING_TIME: Duration = Duration::from_secs(5);
/// How many heads of such branches are remembered, so that their entries are not fetched again.
const MAX_SHOWN: usize = 1024;
/// How often the clock is looked at while an invite is open. The clock may jump, or run on while the device sleeps.
const CLOCK_CHECK: Duration = Duration::from_secs(60);
/// Further requests are told that the manager is busy.
const MAX_WAITING_JOINS: usize = 16;
/// Likewise for a host.
const MAX_WAITING_HOST_REQUESTS: usize = 512;
/// How soon work that could not be stored is tried again.
const RETRY_DELAY: Duration = Duration::from_secs(2);

/// Makes the background task, which runs its loops side by side. They begin once the node is sent through
/// the returned sender. The task holds the node weakly, so it does not keep the node running.
pub(crate) fn background_task() -> (oneshot::Sender<Weak<Shared>>, BackgroundTask) {
    let (give_node, node) = oneshot::channel();
    let (joins, requests) = mpsc::channel(MAX_WAITING_JOINS);
    let (hosting, host_questions) = mpsc::channel(MAX_WAITING_HOST_REQUESTS);
    let task = async move {
        if let Ok(node) = node.await {
            tokio::join!(
                answer_joins(&node, requests),
                maintain_identities(&node),
                expire_invites(&node),
                search_for_files(&node),
                drop_old_entries(&node),
                host_and_be_hosted(&node, host_questions)
            );
        }
    };
    (give_node, BackgroundTask { queues: ToBackground { joins, hosting }, future: Box::pin(task) })
}

/// Answers requests to join, one at a time. In a group with history, it then grants the newcomer the earlier keys.
async fn answer_joins(node: &Weak<Shared>, mut requests: mpsc::Receiver<JoinRequest>) {
    while let Some((reply_to, join)) = requests.recv().await
        && let Some(node) = node.upgrade().map(Node)
    {
        let identity = join.identity;
        let answer = answer(&node, *join).await;
        _ = node
            .0
            .senders
            .engine
            .send(ToEngine::Input(Input::Answer(reply_to, Box::new(Reply::Joined(answer)))))
            .await;
        if answer == JoinAnswer::Admitted {
            tracing::info!(%identity, "a feed has joined this identity");
            _ = node.manage(move |manager| manager.welcome(identity, true)).await;
        }
    }
}

/// Has the manager admit a device, and turns any error into an answer for it. `Busy` makes the device ask again.
async fn answer(node: &Node, join: Join) -> JoinAnswer {
    node.manage(move |manager| manager.admit(join)).await.unwrap_or_else(|error| match error {
        Error::UnknownFeed(_) | Error::NotIdentity(_) | Error::NotManager(_) | Error::NoOwnFeed { .. } => {
            JoinAnswer::NotManager
        }
        Error::RosterFull(_) => JoinAnswer::RosterFull,
        _ => JoinAnswer::Busy,
    })
}

/// Expires invites as they fall due. In between, it sleeps until the next is due or a new one is made.
async fn expire_invites(node: &Weak<Shared>) {
    while let Some(running) = node.upgrade().map(Node) {
        let hub = running.0.hub.clone();
        let next_expiry = running.manage(|manager| manager.expire_invites()).await;
        // Holding the node during the sleep would keep it from stopping.
        drop(running);
        let pause = match next_expiry {
            Ok(Some(delay)) => delay.min(CLOCK_CHECK),
            Ok(None) => Duration::MAX,
            Err(_) => RETRY_DELAY,
        };
        _ = timeout(pause, hub.has_new_invite.notified()).await;
    }
}

/// Does the unasked work for each identity that the hub reports as due. If this node is the manager, it updates the
/// roster. If it writes a member of a group, it grants newcomers the keys to its earlier messages. If it writes a
/// member of any other identity, it notes that identity in the member's key file, which outlasts the store.
///
/// Work that fails is tried again at the identity's next change.
async fn maintain_identities(node: &Weak<Shared>) {
    let Some((hub, identities)) = node.upgrade().map(|node| (node.hub.clone(), node.store.identities()))
    else {
        return;
    };
    // The process may have been killed between a change and the maintenance that it calls for.
    identities.into_iter().for_each(|identity| hub.request_maintenance(identity));
    let mut used_heads = BTreeSet::new();
    loop {
        let identity = hub.next_to_maintain().await;
        let Some(node) = node.upgrade().map(Node) else { return };
        if node.store().managed_roster(identity).is_some()
            && let Err(error) = maintain_roster(&node, identity, &mut used_heads).await
        {
            tracing::debug!(%identity, "cannot bring the roster up to date: {error}");
        }
        let Ok(record) = node.store().require_identity(identity) else { continue };
        if record.own.is_empty() {
            continue;
        }
        if record.group.is_some() {
            if let Err(error) = node.manage(move |manager| manager.welcome(identity, false)).await {
                tracing::debug!(%identity, "cannot grant keys to newcomers: {error}");
            }
        } else if let Err(error) = node.manage(move |manager| manager.note_identity_in_keys(identity)).await {
            tracing::debug!(%identity, "cannot note the identity in its key files: {error}");
        }
    }
}

/// The digest of a head whose last entry has been used, with what was then known of the roster's fork: its agreed length,
/// and whether it was located. Those decide which of the entry's rows are news.
type UsedHead = ([u8; 32], Option<(u64, bool)>);

/// Has the manager update the present roster with changes that it finds in the rosters from before a recovery. If such
/// a roster has forked or is behind, the last entry under each head that the store lacks is first fetched from peers.
///
/// `used_heads` need no second fetch.
async fn maintain_roster(
    node: &Node,
    identity: FeedId,
    used_heads: &mut BTreeSet<UsedHead>,
) -> Result<(), Error> {
    node.0.hub.maintain_on_change_of(feeds_to_watch(node.store(), identity), identity);
    let (mut heads, mut shown) = (Vec::new(), Vec::new());
    for roster in earlier_rosters(node.store(), identity) {
        // The joins may be under a head that the store cannot take: on the other branch of a fork, or so far past a
        // restored copy that no peer can link the two.
        let record = node.record(roster)?;
        let parting = record.fork().map(|fork| (fork.proof.agreed().length, fork.proof.is_located()));
        let is_unused_branch = |head: &Head| {
            let is_on_other_branch = record.fork().is_some() && record.log.head != Some(*head);
            let is_ahead = record.quorum().is_none() && head.length() > record.length();
            (is_on_other_branch || is_ahead) && !used_heads.contains(&(head.digest().0, parting))
        };
        if let Ok(entries) = timeout(SHOWING_TIME, node.last_entries_shown(roster, is_unused_branch)).await {
            for (head, entry) in entries? {
                heads.push((head.digest().0, parting));
                shown.push(ShownRoster { feed: roster, entry });
            }
        }
    }
    if node.manage(move |manager| manager.maintain_roster(identity, &shown)).await? {
        if used_heads.len() >= MAX_SHOWN {
            used_heads.clear();
        }
        used_heads.extend(heads);
    }
    Ok(())
}

/// When the setting `all_files` is turned on for a feed, or its key is imported, this goes through the entries that it
/// holds already, so that their files are known too. The setting can come without any call by the app, as when a roster names the feed, so
/// no caller would do this search.
async fn search_for_files(node: &Weak<Shared>) {
    while let Some(running) = node.upgrade().map(Node) {
        let hub = running.0.hub.clone();
        let mut has_failed = false;
        for feed in running.0.store.unsearched() {
            has_failed |= running.change(feed, FileOp::SearchForFiles).await.is_err();
        }
        drop(running);
        if has_failed { tokio::time::sleep(RETRY_DELAY).await } else { hub.has_unsearched.notified().await }
    }
}
