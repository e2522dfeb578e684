//! A device's side of joining an identity.

use std::time::Duration;

use futures::future::BoxFuture;
use tine_feed::FeedId;
use tine_net::Request;
use tine_proto::{Join, JoinAnswer};
use tokio::time::{sleep, timeout};

use crate::{
    Error, Event, Invite, InviteFault, Link, Node, model::checked_name, node::ask,
    threads::messages::ToEngine,
};

const RETRY_DELAY: Duration = Duration::from_millis(500);

impl Node {
    /// Makes a feed with this name, and has the manager add it to the invite's identity, which this node then
    /// follows. It gives the feed once this node has the roster that shows it. No secret key travels.
    ///
    /// If it is cut short, call it again with the same invite and name.
    pub fn join(&self, invite: Invite, name: &str) -> Joining {
        Joining { node: self.clone(), invite, joiner: Joiner::New(name.into()), timeout: None }
    }

    /// As [`join`](Self::join), for an own feed that exists already. All of its entries become the identity's.
    pub fn join_with(&self, invite: Invite, feed: FeedId) -> Joining {
        Joining { node: self.clone(), invite, joiner: Joiner::Existing(feed), timeout: None }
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
    timeout: Option<Duration>,
}

impl Joining {
    /// Gives up after this long, with an error that says what was missing.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    async fn run(self) -> Result<FeedId, Error> {
        let (node, identity) = (&self.node, self.invite.identity);
        if self.invite.manager == node.peer_id() {
            return Err(InviteFault::Own.into());
        }
        let (feed, is_new_feed) = self.feed().await?;
        let was_known = node.record(identity).is_ok();
        let mut waiting_for = "the manager, which must be running and reachable";
        let joined = timeout(self.timeout.unwrap_or(Duration::MAX), async {
            self.follow().await?;
            self.ask_until_admitted(feed, &mut waiting_for).await?;
            waiting_for = "the roster that has this feed; the manager has added it";
            self.await_row(feed).await
        });
        match joined.await {
            Ok(Err(refusal @ Error::Invite(_))) => {
                if is_new_feed && node.record(feed)?.head.is_none() {
                    node.delete(feed).await?;
                }
                if !was_known {
                    node.purge(identity).await?;
                }
                Err(refusal)
            }
            Ok(outcome) => outcome.map(|()| feed),
            Err(_) => Err(node.sync(identity).timed_out(waiting_for.into()).await),
        }
    }

    /// The feed that joins, and whether it was made for that.
    async fn feed(&self) -> Result<(FeedId, bool), Error> {
        let name = match &self.joiner {
            Joiner::Existing(feed) => {
                return self.node.own_row(self.invite.identity, *feed).await.map(|_| (*feed, false));
            }
            Joiner::New(name) => checked_name(name)?,
        };
        // An earlier attempt may have made it, and the manager may have added it.
        let earlier = self.node.0.store.named(&name).and_then(|feed| self.node.0.store.record(feed));
        match earlier
            .filter(|it| it.writable && it.head.is_none() && it.read_key.is_none() && it.recovery.is_none())
        {
            Some(record) => Ok((record.id, false)),
            None => Ok((self.node.create(&name).await?, true)),
        }
    }

    async fn follow(&self) -> Result<(), Error> {
        let Invite { identity, addresses, name, .. } = &self.invite;
        let mut link = Link::new(*identity, addresses.clone());
        link.is_identity = true;
        self.node.follow(link).await?;
        if let Some(name) = name.as_ref().filter(|_| self.node.name(*identity).is_none()) {
            // It goes without a name if this one is taken.
            _ = self.node.rename(*identity, name).await;
        }
        self.node.tell_network(Request::Hurry(*identity)).await
    }

    async fn ask_until_admitted(&self, feed: FeedId, waiting_for: &mut &str) -> Result<(), Error> {
        let Invite { identity, manager: peer, ref secret, .. } = self.invite;
        let join =
            Join { identity, secret: secret.clone(), row: self.node.own_row(identity, feed).await?.encode() };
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
