//! A device's side of joining an identity.

use std::time::Duration;

use futures::future::BoxFuture;
use tine_feed::FeedId;
use tine_identity::Row;
use tine_net::Request;
use tine_proto::{Join, JoinAnswer};
use tokio::time::{sleep, timeout};

use crate::{
    Error, Event, Invite, InviteFault, Link, Node,
    model::checked_name,
    node::{ask, group::Introduction},
    threads::messages::ToEngine,
};

const RETRY_DELAY: Duration = Duration::from_millis(500);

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

enum Joiner {
    New(String),
    Existing(FeedId),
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

    async fn run(self) -> Result<FeedId, Error> {
        let (node, identity) = (&self.node, self.invite.identity);
        if self.invite.manager == node.peer_id() {
            return Err(InviteFault::Own.into());
        }
        let (mut row, mut is_new_feed) = self.row(true).await?;
        let was_known = node.record(identity).is_ok();
        let mut waiting_for = "the manager, which must be running and reachable";
        let joined = timeout(self.timeout.unwrap_or(Duration::MAX), async {
            self.follow().await?;
            match self.ask_until_admitted(&row, &mut waiting_for).await {
                // The feed has been removed, and this node has not heard of it.
                Err(Error::Invite(InviteFault::Feed)) if self.invite.is_group && !is_new_feed => {
                    (row, is_new_feed) = self.row(false).await?;
                    self.ask_until_admitted(&row, &mut waiting_for).await?
                }
                outcome => outcome?,
            }
            waiting_for = "the roster that has this feed; the manager has added it";
            self.await_row(row.feed()).await
        });
        match joined.await {
            Ok(Err(refusal @ Error::Invite(_))) => {
                if is_new_feed && node.record(row.feed())?.head.is_none() {
                    node.delete(row.feed()).await?;
                }
                if !was_known {
                    node.purge(identity).await?;
                }
                Err(refusal)
            }
            Ok(outcome) => outcome.map(|()| row.feed()),
            Err(_) => Err(node.sync(identity).timed_out(waiting_for.into()).await),
        }
    }

    /// The row that joins, and whether its feed was made just now. An earlier attempt may have made one, and the
    /// manager may have added that.
    async fn row(&self, may_reuse: bool) -> Result<(Row, bool), Error> {
        let (node, identity) = (&self.node, self.invite.identity);
        let name = match (&self.joiner, self.invite.is_group) {
            (Joiner::New(name), _) => checked_name(name)?,
            (Joiner::Existing(_), true) => return Err(Error::OnlyByInvite(identity)),
            (Joiner::Existing(feed), false) => return Ok((node.own_row(identity, *feed).await?, false)),
        };
        if self.invite.is_group {
            node.require_free(&name, identity)?;
            return match node.joining_feed(identity).filter(|_| may_reuse) {
                Some(feed) => {
                    let key = &node.key_file(feed).await?.key;
                    Ok((node.row_in_group(identity, key, &self.introduction).await?, false))
                }
                None => Ok((node.new_row_in_group(identity, &self.introduction).await?, true)),
            };
        }
        let earlier = node.0.store.named(&name).and_then(|feed| node.0.store.record(feed));
        let earlier = earlier
            .filter(|it| it.writable && it.head.is_none() && it.read_key.is_none() && it.recovery.is_none());
        let feed = match &earlier {
            Some(record) => record.id,
            None => node.create(&name).await?,
        };
        Ok((node.own_row(identity, feed).await?, earlier.is_none()))
    }

    async fn follow(&self) -> Result<(), Error> {
        let Invite { identity, addresses, name, is_group, .. } = &self.invite;
        let mut link = Link::new(*identity, addresses.clone());
        link.is_identity = true;
        self.node.follow(link).await?;
        match (&self.joiner, name) {
            (Joiner::New(name), _) if *is_group => self.node.rename(*identity, name).await?,
            // It goes without a name if this one is taken.
            (_, Some(name)) if self.node.name(*identity).is_none() => {
                _ = self.node.rename(*identity, name).await
            }
            _ => {}
        }
        self.node.tell_network(Request::Hurry(*identity)).await
    }

    async fn ask_until_admitted(&self, row: &Row, waiting_for: &mut &str) -> Result<(), Error> {
        let Invite { identity, manager: peer, ref secret, .. } = self.invite;
        let join = Join { identity, secret: secret.clone(), row: row.encode() };
        let mut events = self.node.events();
        loop {
            let question = |answer| ToEngine::Join { peer, join: Box::new(join.clone()), answer };
            let answer = ask(&self.node.0.senders.engine, question).await?;
            match answer.map(|answer| (answer, InviteFault::of(answer))) {
                Some((JoinAnswer::Admitted, _)) => return Ok(()),
                Some((_, Some(fault))) => return Err(fault.into()),
                Some((_, None)) => {
                    *waiting_for = "the manager, which cannot change the roster now; its status says why";
                    sleep(RETRY_DELAY).await;
                }
                None => {
                    let connected = async {
                        while !matches!(events.next().await, None | Some(Event::Connected { .. })) {}
                    };
                    _ = timeout(RETRY_DELAY, connected).await;
                }
            }
        }
    }

    async fn await_row(&self, feed: FeedId) -> Result<(), Error> {
        let mut changes = self.node.0.hub.watch(feed);
        while self.node.record(feed)?.membership(self.invite.identity).is_none_or(|it| it.row.pin().is_some())
        {
            self.node.changed(&mut changes).await?;
        }
        Ok(())
    }
}

impl IntoFuture for Joining {
    type Output = Result<FeedId, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.run())
    }
}
