//! A device's side of joining an identity.

use std::time::Duration;

use futures::future::BoxFuture;
use tine_feed::FeedId;
use tine_identity::Row;
use tine_proto::{Join, JoinAnswer, Reply, Request};
use tine_store::{Change, FeedOp, Record};
use tine_sync::FeedReport;
use tokio::time::{sleep, timeout};

use crate::{
    Error, Event, Invite, InviteFault, Node,
    address_book::Origin,
    lookup::Lookup,
    manager::{Introduction, Joiner},
};

/// How long a feed that joins again waits for the manager's roster, which a quorum may hold back.
const CATCHING_UP_TIME: Duration = Duration::from_secs(3);
const RETRY_DELAY: Duration = Duration::from_millis(500);
const KEPT: &str =
    "The feed is kept and its identity or group is followed, so the same call can go on from here";

impl Node {
    /// Makes a feed with this name, and has the manager add it to the invite's identity, which this node then
    /// follows. It gives the feed once this node has the roster that shows it. No secret key travels.
    ///
    /// For a group, `name` is the group's name on this node, and the feed has none.
    ///
    /// If it is cut short, call it again with the same invite and name.
    pub fn join(&self, invite: Invite, name: &str) -> Joining {
        let (joiner, introduction) = (Joiner::New(name.into()), Introduction::default());
        Joining { node: self.clone(), invite, joiner, introduction, timeout: None }
    }

    /// As [`join`](Self::join), for an own feed that exists already. All of its entries become the identity's.
    pub fn join_with(&self, invite: Invite, feed: FeedId) -> Joining {
        Joining { joiner: Joiner::Existing(feed), ..self.join(invite, "") }
    }
}

/// The options of [`Node::join`]. Await it.
#[must_use = "nothing is joined until this is awaited"]
pub struct Joining {
    node: Node,
    invite: Invite,
    joiner: Joiner,
    introduction: Introduction,
    timeout: Option<Duration>,
}

impl Joining {
    /// Gives up after this long, with an error that says what was missing.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    /// In a group, what the other members see this one as.
    pub fn label(mut self, label: impl Into<String>) -> Self {
        self.introduction.label = label.into();
        self
    }

    /// In a group, as for [`CreateGroup::identity`](crate::CreateGroup::identity).
    pub fn identity(mut self, identity: impl Into<Option<FeedId>>) -> Self {
        self.introduction.identity = Some(identity.into());
        self
    }

    /// Prepares the feed and its row, asks the manager until it answers, and waits for the roster that has the row. A
    /// refusal undoes the preparation, unless another call relies on it. A timeout keeps it, so that the call can be
    /// repeated.
    async fn run(self) -> Result<FeedId, Error> {
        let (node, identity) = (&self.node, self.invite.identity);
        if self.invite.manager == node.peer_id() {
            return Err(InviteFault::Own.into());
        }
        let (record_before, provisional) =
            (node.store().record(identity), node.0.provisional.begin(identity));
        let (mut row, mut is_new_feed) = self.prepare(Vec::new()).await?;
        // Note the identity in the feed's key file before asking the manager, which may add the feed without this node
        // ever hearing of it. By that note, the device knows its owner when it joins a group.
        let note_in_key_file = |feed, is_member| {
            node.manage(move |manager| manager.note_identity_in_key(identity, feed, is_member))
        };
        let has_changed_key_file = !self.invite.is_group && note_in_key_file(row.feed(), true).await?;
        let mut waiting_for = "the manager, which must be running and reachable";
        let joined = timeout(self.timeout.unwrap_or(Duration::MAX), async {
            node.remember(&self.invite.addresses, Origin::Link).await?;
            node.tell_network(tine_net::Request::Hurry(identity)).await?;
            let has_row = node.record(row.feed())?.membership(identity).is_some();
            let mut refused_feeds = Vec::new();
            loop {
                match self.ask_until_admitted(&row, &mut waiting_for).await {
                    // The feed from an earlier join has been removed from the group, and this node has not heard of it.
                    // Try again with another feed.
                    Err(Error::Invite(InviteFault::Feed)) if self.invite.is_group && !is_new_feed => {
                        refused_feeds.push(row.feed());
                        (row, is_new_feed) = self.prepare(refused_feeds.clone()).await?;
                    }
                    outcome => break outcome?,
                }
            }
            waiting_for = "the roster that has this feed; the manager has added it";
            // A row from before proves nothing: the feed may have been revoked since, and let back in just now.
            if has_row && let Ok(outcome) = timeout(CATCHING_UP_TIME, self.await_roster_of_manager()).await {
                outcome?;
            }
            self.await_row(row.feed()).await
        });
        match joined.await {
            Ok(Err(refusal @ Error::Invite(_))) if provisional.may_be_undone() => {
                // A feed that was made for this join is deleted, unless something has been appended to it.
                if is_new_feed && node.record(row.feed())?.log.head.is_none() {
                    node.delete(row.feed()).await?;
                } else if has_changed_key_file {
                    note_in_key_file(row.feed(), false).await?;
                }
                node.undo_follow(identity, record_before.as_deref()).await.and(Err(refusal))
            }
            Ok(outcome) => outcome.map(|()| row.feed()),
            Err(_) => Err(node.timed_out(identity, format!("{waiting_for}. {KEPT}")).await),
        }
    }

    /// Follows the identity. Returns the row for the manager, and whether its feed was made just now. No feed in
    /// `refused` is used again.
    async fn prepare(&self, refused: Vec<FeedId>) -> Result<(Row, bool), Error> {
        let (invite, joiner, introduction) =
            (self.invite.clone(), self.joiner.clone(), self.introduction.clone());
        self.node.manage(move |manager| manager.prepare_join(&invite, &joiner, &introduction, &refused)).await
    }

    /// Sends the row to the manager until it is admitted or refused for good. `waiting_for` is the text for a timeout.
    async fn ask_until_admitted(&self, row: &Row, waiting_for: &mut &str) -> Result<(), Error> {
        let Invite { identity, manager: peer, ref secret, .. } = self.invite;
        let join = Join { identity, secret: secret.clone(), row: row.encode() };
        let mut events = self.node.events();
        loop {
            let reply = self.node.ask_peer(peer, Request::Join(Box::new(join.clone()))).await?;
            let answer = reply
                .map(|reply| if let Reply::Joined(answer) = reply { answer } else { JoinAnswer::NotManager });
            match answer.map(|answer| (answer, InviteFault::of(answer))) {
                Some((JoinAnswer::Admitted, _)) => return Ok(()),
                Some((_, Some(fault))) => return Err(fault.into()),
                // The manager is busy.
                Some((_, None)) => {
                    *waiting_for = "the manager, which cannot change the roster now; its status says why";
                    sleep(RETRY_DELAY).await;
                }
                // There is no session with the manager. Ask again as soon as any peer connects.
                None => {
                    let connected = async {
                        while !matches!(events.next().await, None | Some(Event::Connected { .. })) {}
                    };
                    _ = timeout(RETRY_DELAY, connected).await;
                }
            }
        }
    }

    /// Waits until the root and then the roster have the last entries that the manager has now.
    async fn await_roster_of_manager(&self) -> Result<(), Error> {
        let (node, identity) = (&self.node, self.invite.identity);
        let catch_up = async |feed| {
            let poll = node.poll_after_commits().await?;
            let is_current = |record: &Record, report: &FeedReport| {
                let held_until = record.log.held.last().map_or(0, |run| run.end);
                let of_manager = report.peers.iter().find(|peer| peer.peer == self.invite.manager);
                of_manager.is_some_and(|manager| manager.answered >= poll && manager.length <= held_until)
            };
            node.until(feed, is_current).await
        };
        catch_up(identity).await?;
        match node.store().require_identity(identity)?.roster {
            Some(roster) => catch_up(roster).await,
            None => Ok(()),
        }
    }

    /// Waits until the roster that is held here has `feed` as a member without a pin. In a group, a pin is an error.
    async fn await_row(&self, feed: FeedId) -> Result<(), Error> {
        let (node, identity) = (&self.node, self.invite.identity);
        let mut changes = node.0.hub.watch(feed);
        loop {
            match node.record(feed)?.membership(identity) {
                Some(member) if member.row.pin().is_none() => return Ok(()),
                // A group never lifts a pin. An identity may have lifted it, in a roster that is still to come.
                Some(_) if self.invite.is_group => return Err(InviteFault::Feed.into()),
                _ => node.changed(&mut changes).await?,
            }
        }
    }
}

impl Node {
    /// Puts the record of an identity back as it was `before` a call that followed it and then failed. With no record
    /// before, it is purged.
    pub(super) async fn undo_follow(&self, identity: FeedId, before: Option<&Record>) -> Result<(), Error> {
        let Some(before) = before else { return self.purge(identity).await };
        // The user did not follow the identity: its record was here only because a group needs it. Such a record
        // outlasts the purge, but loses its name, which is put back.
        if before.user_settings().is_none() {
            self.purge(identity).await?;
            let name = before.name().map(String::from);
            return if name.is_some() {
                self.change(identity, FeedOp::Rename(name)).await.map(drop)
            } else {
                Ok(())
            };
        }
        let was_followed = before.user_settings().is_some_and(|settings| settings.followed);
        let mut changes = vec![Change::new(identity, FeedOp::Rename(before.name().map(String::from)))];
        if !was_followed {
            changes.push(Change::new(identity, FeedOp::Unfollow { purge: false }));
        }
        self.commit(Change::All(changes)).await.map(drop)
    }
}

impl IntoFuture for Joining {
    type Output = Result<FeedId, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.run())
    }
}
