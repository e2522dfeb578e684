//! A manager is restored from a backup that is older than all the rosters that its followers keep.

use std::time::Duration;

use futures::TryStreamExt;
use tine::*;

use crate::fixture::*;

/// An identity whose manager has been restored from a backup, and is connected to nobody. Since the backup, it has
/// revoked a phone, and written more rosters than a follower keeps.
struct Outrun {
    manager: Node,
    id: FeedId,
    words: String,
    /// The phone, which has followed from the start, and a follower that came last.
    followers: [Node; 2],
    _homes: tempfile::TempDir,
}

impl Outrun {
    const FEEDS: usize = 170;

    async fn new() -> Self {
        let (homes, early, late) = (tempfile::tempdir().unwrap(), node().await, node().await);
        let start = async |name| on_loopback(Node::builder(homes.path().join(name))).start().await.unwrap();
        let manager = start("first").await;
        let me = manager.create_identity("me").await.unwrap();
        soon(early.join(manager.invite(me.id, Duration::from_secs(60)).await.unwrap(), "phone"))
            .await
            .unwrap();
        let mut backup: Vec<Bytes> = Vec::new();
        for number in 0..Self::FEEDS {
            manager.create_in(me.id, &format!("{number:-<120} feed")).await.unwrap();
            soon(early.sync(me.id)).await.unwrap();
            if number == 20 {
                backup = manager.backup().await.unwrap().try_collect().await.unwrap();
            }
        }
        let identity = manager.identity(me.id).unwrap();
        manager.revoke(me.id, identity.feeds[0].id, None).await.unwrap();
        late.follow(me.link).await.unwrap();
        for follower in [&early, &late] {
            soon(follower.sync(me.id)).await.unwrap();
            assert!(follower.ranges(identity.roster.unwrap()).unwrap().held[0].start > 30);
        }
        manager.shutdown().await;
        for follower in [&early, &late] {
            follower.go_offline().await.unwrap();
        }
        Node::restore(homes.path().join("second"), std::io::Cursor::new(backup.concat())).await.unwrap();
        let (manager, words) = (start("second").await, me.recovery.to_string());
        Self { manager, id: me.id, words, followers: [early, late], _homes: homes }
    }

    async fn meet(&self, follower: usize) {
        self.followers[follower].go_online().await.unwrap();
        join(&self.manager, &self.followers[follower]).await;
    }

    fn has_all_changes(&self) -> bool {
        let feeds = self.manager.identity(self.id).unwrap().feeds;
        feeds.len() > Self::FEEDS && feeds[0].pinned.is_some()
    }
}

#[tokio::test]
async fn a_restored_manager_catches_up_with_a_follower_that_has_evicted_the_rosters_since_the_backup() {
    let outrun = Outrun::new().await;
    outrun.meet(0).await;
    eventually(async || outrun.manager.create_in(outrun.id, "one more").await.is_ok()).await;
    assert!(outrun.has_all_changes());
}

#[tokio::test]
async fn a_restored_manager_recovers_from_the_roster_of_a_follower_that_cannot_link_it_to_the_backup() {
    let outrun = Outrun::new().await;
    outrun.meet(1).await;
    soon(outrun.manager.recover_identity(outrun.words.parse().unwrap(), "me")).await.unwrap();
    assert!(outrun.has_all_changes());
}

#[tokio::test]
async fn a_recovery_from_a_restored_roster_takes_up_one_that_cannot_be_linked_to_it() {
    let (outrun, stale) = (Outrun::new().await, node().await);
    carry(&outrun.manager, &stale, &[outrun.id]).await;
    join(&outrun.manager, &stale).await;
    soon(outrun.manager.recover_identity(outrun.words.parse().unwrap(), "me")).await.unwrap();
    assert!(!outrun.has_all_changes());
    outrun.meet(1).await;
    eventually(async || outrun.has_all_changes()).await;
}

#[tokio::test]
async fn a_recovery_keeps_what_an_unlocked_manager_wrote_and_takes_up_the_longer_roster() {
    let outrun = Outrun::new().await;
    let roster = outrun.manager.identity(outrun.id).unwrap().roster.unwrap();
    outrun.manager.force_unlock(outrun.id).await.unwrap();
    // The follower's roster has this feed as active.
    let revoked = outrun.manager.identity(outrun.id).unwrap().feeds[5].id;
    outrun.manager.force_unlock(revoked).await.unwrap();
    outrun.manager.revoke(outrun.id, revoked, None).await.unwrap();
    outrun.meet(1).await;
    let is_outrun = |status: FeedStatus| status.recovery.is_some_and(|recovery| recovery.longest_seen > 170);
    eventually(async || is_outrun(outrun.manager.feed(roster).await.unwrap())).await;
    soon(outrun.manager.recover_identity(outrun.words.parse().unwrap(), "me")).await.unwrap();
    eventually(async || outrun.has_all_changes()).await;
    let feeds = outrun.manager.identity(outrun.id).unwrap().feeds;
    assert_eq!(feeds.iter().find(|member| member.id == revoked).unwrap().pinned, Some(0));
}
