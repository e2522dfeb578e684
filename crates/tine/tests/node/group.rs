//! Who reads a group, case by case.

use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use tine::*;

use crate::fixture::*;

const HOUR: Duration = Duration::from_secs(3600);

/// A node, and its feed in the group.
pub struct Person {
    pub node: Node,
    pub feed: FeedId,
    pub group: FeedId,
}

impl Person {
    pub async fn founding(creating: impl FnOnce(&Node) -> CreateGroup) -> Self {
        let node = node().await;
        let group = creating(&node).await.unwrap();
        Self { feed: node.identity(group).unwrap().feeds[0].id, node, group }
    }

    pub async fn founder() -> Self {
        Self::founding(|node| node.create_group("club")).await
    }

    pub async fn admit(&self, node: Node) -> Self {
        let invite = self.node.invite(self.group, HOUR).await.unwrap();
        Self { feed: soon(node.join(invite, "club")).await.unwrap(), node, group: self.group }
    }

    pub async fn say(&self, text: &str) -> u64 {
        self.node.append(self.group, text).await.unwrap()
    }

    /// Waits until it holds all that `other` has written.
    pub async fn hear(&self, other: &Self) {
        let length = other.node.feed(other.feed).await.unwrap().length;
        eventually(async || self.node.feed(other.feed).await.is_ok_and(|it| it.held >= length)).await;
    }

    /// The texts, and the error that ended them.
    pub async fn reads_as_far_as_it_can(&self) -> (Vec<String>, Option<Error>) {
        let (mut entries, mut texts) = (self.node.read(self.group, ..), Vec::new());
        loop {
            match soon(entries.next()).await {
                Some(Ok(entry)) => texts.push(text(&entry)),
                end => return (texts, end.and_then(Result::err)),
            }
        }
    }

    pub async fn reads(&self) -> Vec<String> {
        texts(self.node.read(self.group, ..)).await
    }

    pub async fn await_removal_of(&self, other: &Self) {
        let is_removed = |member: &Member| member.id == other.feed && member.pinned.is_some();
        eventually(async || self.node.identity(self.group).unwrap().feeds.iter().any(is_removed)).await;
    }
}

pub fn text(entry: &Entry) -> String {
    String::from_utf8(entry.data.to_vec()).unwrap()
}

pub async fn texts(entries: Entries) -> Vec<String> {
    soon(entries.map_ok(|entry| text(&entry)).try_collect()).await.unwrap()
}

#[tokio::test]
async fn a_member_reads_from_its_joining_to_its_removal() {
    let ann = Person::founder().await;
    ann.say("before").await;
    let (bob, cy) = (ann.admit(node().await).await, ann.admit(node().await).await);
    ann.say("to all").await;
    bob.hear(&ann).await;
    eventually(async || bob.node.identity(bob.group).unwrap().feeds.len() == 3).await;
    bob.say("from Bob").await;
    cy.hear(&bob).await;
    ann.hear(&bob).await;

    bob.node.go_offline().await.unwrap();
    let mut news = cy.node.subscribe_to([cy.group], Cursor::default());
    bob.say("too late").await;
    carry(&bob.node, &cy.node, &[bob.feed]).await;
    for expected in ["to all", "from Bob", "too late"] {
        assert_eq!(soon(news.next()).await.unwrap().unwrap().data, expected);
    }
    ann.node.revoke(ann.group, bob.feed, 2).await.unwrap();
    assert!(
        matches!(soon(news.next()).await, Some(Err(Error::Disowned { entries, .. })) if entries == (2..3))
    );
    cy.say("without Bob").await;
    ann.hear(&cy).await;

    carry(&ann.node, &bob.node, &[ann.group]).await;
    assert_eq!(bob.node.feed(cy.feed).await.unwrap().held, 2);
    assert_eq!(bob.reads().await, ["to all", "from Bob"]);
    assert_eq!(ann.reads().await, ["before", "to all", "from Bob", "without Bob"]);
    assert_eq!(cy.reads().await, ["to all", "from Bob", "without Bob"]);
    assert_eq!(texts(cy.node.read(bob.feed, ..)).await, ["from Bob", "too late"]);
    assert!(matches!(bob.node.append(bob.group, "hello?").await, Err(Error::NotInGroup(_))));
    assert!(matches!(bob.node.append(bob.feed, "hello?").await, Err(Error::NotInGroup(_))));
}

#[tokio::test]
async fn a_removed_member_joins_again_with_a_new_feed_even_if_it_has_not_heard() {
    let ann = Person::founder().await;
    let bob = ann.admit(node().await).await;
    bob.say("first stay").await;
    ann.hear(&bob).await;
    bob.node.unfollow(bob.group).await.unwrap();
    ann.node.revoke(ann.group, bob.feed, None).await.unwrap();
    ann.say("in between").await;

    let again = ann.admit(bob.node.clone()).await;
    assert_ne!(again.feed, bob.feed);
    ann.say("second stay").await;
    again.hear(&ann).await;
    assert_eq!(again.reads().await, ["first stay", "second stay"]);
}

#[tokio::test]
async fn with_history_a_newcomer_reads_writers_that_are_quiet_away_or_removed() {
    let ann = Person::founding(|node| node.create_group("club").history()).await;
    let mut said = Vec::new();
    let mut others = Vec::new();
    for name in ["quiet", "away", "removed"] {
        let other = ann.admit(node().await).await;
        for (writer, reader) in [(&ann, &other), (&other, &ann)] {
            said.push(format!("{name} {}", said.len()));
            writer.say(said.last().unwrap()).await;
            reader.hear(writer).await;
        }
        others.push(other);
    }
    others[1].node.shutdown().await;
    ann.node.revoke(ann.group, others[2].feed, None).await.unwrap();

    let newcomer = ann.admit(node().await).await;
    let live = newcomer.node.read(ann.group, ..).live().take(said.len()).map_ok(|entry| text(&entry));
    assert_eq!(soon(live.try_collect::<Vec<_>>()).await.unwrap(), said);

    ann.say("not for the removed").await;
    carry(&ann.node, &others[2].node, &[ann.group]).await;
    assert_eq!(others[2].reads().await, said);
}

#[tokio::test]
async fn a_revoked_device_is_left_out_before_the_manager_has_heard() {
    let (laptop, phone) = (node().await, node().await);
    let me = laptop.create_identity("me").await.unwrap().id;
    let device = soon(phone.join(laptop.invite(me, HOUR).await.unwrap(), "phone")).await.unwrap();
    let ann = Person::founder().await;
    let (bob, stolen) = (ann.admit(node().await).await, ann.admit(phone).await);
    eventually(async || bob.node.identity(bob.group).unwrap().feeds.len() == 3).await;
    bob.say("while it is trusted").await;
    stolen.hear(&bob).await;
    eventually(async || bob.node.identity(bob.group).unwrap().feeds[2].identity == Some(me)).await;
    join(&bob.node, &laptop).await;
    ann.node.go_offline().await.unwrap();

    laptop.revoke(me, device, None).await.unwrap();
    eventually(async || bob.node.identity(bob.group).unwrap().feeds[2].revoked).await;
    bob.say("after the theft").await;
    carry(&bob.node, &stolen.node, &[bob.feed]).await;
    assert_eq!(stolen.reads_as_far_as_it_can().await.0, ["while it is trusted"]);

    ann.node.go_online().await.unwrap();
    join(&bob.node, &ann.node).await;
    bob.await_removal_of(&stolen).await;
    ann.hear(&bob).await;
    assert_eq!(ann.reads().await, ["while it is trusted", "after the theft"]);
}

#[tokio::test]
async fn members_who_are_never_online_together_talk_through_a_mirror_that_reads_nothing() {
    let (ann, home) = (Person::founder().await, tempfile::tempdir().unwrap());
    let bob = ann.admit(node().await).await;
    let mirror = on_loopback(Node::builder(home.path())).start().await.unwrap();
    mirror.follow(ann.node.link(ann.group).await.unwrap()).await.unwrap();
    join(&bob.node, &mirror).await;
    let mut lengths = Vec::new();
    for (writer, away, text) in [(&ann, &bob, "a secret question"), (&bob, &ann, "a secret answer")] {
        away.node.go_offline().await.unwrap();
        writer.node.go_online().await.unwrap();
        join(&writer.node, &mirror).await;
        soon(writer.node.sync(writer.group)).await.unwrap();
        lengths.push(writer.say(text).await);
        soon(writer.node.sync(writer.group).replicas(1)).await.unwrap();
        assert!(!writer.node.delivery(writer.group).await.unwrap().members[0].holds(1));
    }
    bob.node.go_offline().await.unwrap();
    ann.node.go_online().await.unwrap();
    join(&ann.node, &mirror).await;
    ann.hear(&bob).await;
    assert_eq!(ann.reads().await, ["a secret question", "a secret answer"]);
    let later = ann.say("not delivered").await;
    let to_bob = ann.node.delivery(ann.group).await.unwrap().members.remove(0);
    assert!(to_bob.holds(lengths[0] - 1) && !to_bob.holds(later - 1) && !to_bob.connected);

    assert!(matches!(mirror.read(ann.group, ..).next().await, Some(Err(Error::NotInGroup(_)))));
    assert!(matches!(mirror.read(ann.feed, ..).next().await, Some(Err(Error::Sealed { .. }))));
    let own = mirror.create("own").await.unwrap();
    mirror.append(own, "a public word").await.unwrap();
    assert_eq!(soon(mirror.subscribe(Cursor::default()).next()).await.unwrap().unwrap().feed, own);
    mirror.shutdown().await;
    let files = std::fs::read_dir(home.path()).unwrap().flat_map(|file| std::fs::read(file.unwrap().path()));
    let stored = String::from_utf8_lossy(&files.flatten().collect::<Vec<u8>>()).into_owned();
    assert!(stored.contains("a public word") && !stored.contains("a secret"));
}

#[tokio::test]
async fn a_member_in_any_mode_reads_the_last_messages() {
    for has_history in [false, true] {
        let creating = |node: &Node| node.create_group("club");
        let ann =
            Person::founding(|it| if has_history { creating(it).history() } else { creating(it) }).await;
        ann.say("old").await;
        let light = node().await;
        light.follow(ann.node.link(ann.group).await.unwrap()).tail(2).await.unwrap();
        let light = ann.admit(light).await;
        let length = ann.node.append_batch(ann.group, numbered("new", 0..50)).await.unwrap();
        soon(light.node.sync(ann.feed).length(length)).await.unwrap();
        assert!(light.node.feed(ann.feed).await.unwrap().held < 10);

        assert_eq!(texts(light.node.read(ann.group, ..).tail(2)).await, ["new 48", "new 49"]);
        light.say("reply").await;
        ann.hear(&light).await;
        assert_eq!(texts(ann.node.read(ann.group, ..).tail(2)).await, ["new 49", "reply"]);
        assert_eq!(light.reads().await.len(), 51 + usize::from(has_history));
    }
}

#[tokio::test]
async fn a_restored_founder_reads_writes_and_manages_again() {
    let (ann, home) = (Person::founder().await, tempfile::tempdir().unwrap());
    let (bob, cy) = (ann.admit(node().await).await, ann.admit(node().await).await);
    ann.say("one").await;
    let backup: Vec<Bytes> = ann.node.backup().await.unwrap().try_collect().await.unwrap();
    ann.node.revoke(ann.group, cy.feed, None).await.unwrap();
    ann.say("two").await;
    bob.hear(&ann).await;
    bob.await_removal_of(&cy).await;
    ann.node.shutdown().await;
    cy.node.go_offline().await.unwrap();

    Node::restore(home.path().join("new"), std::io::Cursor::new(backup.concat())).await.unwrap();
    let node = on_loopback(Node::builder(home.path().join("new"))).start().await.unwrap();
    let ann = Person { node, ..ann };
    assert!(matches!(ann.node.append(ann.group, "early").await, Err(Error::Recovering { .. })));
    join(&ann.node, &bob.node).await;
    soon(ann.node.sync(ann.group)).await.unwrap();
    ann.node.force_unlock(ann.feed).await.unwrap();
    assert_eq!(soon(ann.node.recover_group(ann.group)).await.unwrap().identity.feeds.len(), 3);
    ann.say("three").await;

    bob.hear(&ann).await;
    soon(bob.node.sync(bob.group)).await.unwrap();
    assert_eq!(bob.reads().await, ["one", "two", "three"]);
    carry(&ann.node, &cy.node, &[ann.group]).await;
    assert_eq!(cy.reads().await, ["one"]);
    assert!(matches!(bob.node.recover_group(bob.group).await, Err(Error::NotManager(_))));
}

#[tokio::test]
async fn a_recovery_that_has_lost_a_removal_gives_the_removed_nothing() {
    let ann = Person::founding(|node| node.create_group("club").history()).await;
    let (bob, cy) = (ann.admit(node().await).await, ann.admit(node().await).await);
    cy.node.go_offline().await.unwrap();
    ann.say("for all").await;
    let (backup, home): (Vec<Bytes>, _) =
        (ann.node.backup().await.unwrap().try_collect().await.unwrap(), tempfile::tempdir().unwrap());
    ann.node.revoke(ann.group, cy.feed, None).await.unwrap();
    ann.say("Ann's secret").await;
    bob.hear(&ann).await;
    bob.await_removal_of(&cy).await;
    ann.node.shutdown().await;
    bob.node.go_offline().await.unwrap();

    Node::restore(home.path().join("new"), std::io::Cursor::new(backup.concat())).await.unwrap();
    let ann =
        Person { node: on_loopback(Node::builder(home.path().join("new"))).start().await.unwrap(), ..ann };
    carry(&bob.node, &ann.node, &[ann.feed]).await;
    ann.node.force_unlock(ann.group).await.unwrap();
    let dee = ann.admit(node().await).await;
    // Bob stays offline. Otherwise Ann could fetch the lost removal from him, and take it up.
    carry(&bob.node, &ann.node, &[ann.group]).await;
    eventually(async || ann.node.identity(ann.group).unwrap().state == IdentityState::Contested).await;
    assert_eq!(soon(ann.node.recover_group(ann.group)).await.unwrap().identity.feeds[2].pinned, None);

    carry(&ann.node, &bob.node, &[ann.group]).await;
    eventually(async || bob.node.identity(bob.group).unwrap().feeds[2].revoked).await;
    bob.say("Bob's secret").await;
    carry(&bob.node, &ann.node, &[bob.feed]).await;
    ann.say("another").await;
    dee.hear(&ann).await;
    soon(dee.node.sync(dee.group)).await.unwrap();
    assert_eq!(dee.reads().await, ["for all", "Ann's secret", "Bob's secret", "another"]);
    carry(&ann.node, &cy.node, &[ann.group]).await;
    assert_eq!(cy.reads_as_far_as_it_can().await.0, ["for all"]);
}

#[tokio::test]
async fn only_feeds_that_are_encrypted_for_a_group_get_into_it() {
    let (ann, bob) = (Person::founder().await, node().await);
    let (plain, invite) =
        (bob.create("plain").await.unwrap(), ann.node.invite(ann.group, HOUR).await.unwrap());
    assert!(matches!(bob.join_with(invite, plain).await, Err(Error::OnlyByInvite(_))));
    assert!(matches!(ann.node.create_in(ann.group, "plain").await, Err(Error::OnlyByInvite(_))));
    assert!(matches!(ann.node.add_to(ann.group, ann.feed).await, Err(Error::OnlyByInvite(_))));

    assert!(matches!(ann.node.revoke(ann.group, ann.feed, None).await, Err(Error::RemovesItself(_))));
    let next = ann.node.continue_feed(ann.group, ann.feed, "Ann").await.unwrap();
    assert_eq!(ann.say("under a new key").await, 2);
    assert_eq!(soon(ann.node.read(ann.group, ..).next()).await.unwrap().unwrap().feed, next);

    let largest = vec![7; MAX_MESSAGE_SIZE];
    ann.node.append(ann.group, &largest).await.unwrap();
    let too_large = ann.node.append(ann.group, [&largest[..], b"!"].concat()).await;
    assert!(matches!(too_large, Err(Error::MessageTooLarge(_))));
}
