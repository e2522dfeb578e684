//! A host's side: making clients, taking what they hand over, and ending them.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use tine_feed::{FeedId, PeerId};
use tine_identity::InviteTerms;
use tine_proto::{HandedFeed, HostAnswer, InviteSecret, JoinAnswer, Limits};
use tine_store::{Change, FeedOp, Share};

use super::{Decision, Manager, Plan, invites::note};
use crate::{
    Error,
    hosting::{Client, Handed},
    model::{checked_client_name, checked_name, excerpt},
};

/// How many feeds, identities and groups one client may hand over.
const MAX_FEEDS: usize = 4096;
/// A check-in that changes nothing else is not worth a commit more often than this.
const SEEN_INTERVAL: Duration = Duration::from_secs(60);

/// The client as it is after its request, or the refusal.
pub(crate) type Served = Result<Client, HostAnswer>;

/// What the operator asks.
impl Manager<'_> {
    pub(crate) fn invite_clients(&self, terms: InviteTerms) -> Decision<InviteSecret> {
        self.add_invite(self.as_host(), terms)
    }

    /// Withdraws the invite with this `secret`, or with `None` all for clients. Returns how many were still open.
    pub(crate) fn withdraw_client_invites(&self, secret: Option<&InviteSecret>) -> Decision<usize> {
        self.withdraw_invites(self.as_host(), secret)
    }

    pub(crate) fn set_client_limits(&self, name: &str, limits: Limits) -> Decision<PeerId> {
        let client = Client { limits, ..self.client_named(name)? };
        let shares = client.feeds.iter().map(|(&feed, handed)| share(&client, feed, handed));
        Ok(Plan::returning(client.peer).with(shares).with([client.saved()]))
    }

    pub(crate) fn remove_client(&self, name: &str) -> Decision<PeerId> {
        let client = self.client_named(name)?;
        let removed =
            Client { is_removed: true, wake_token: None, feeds: Default::default(), ..client.clone() };
        Ok(Plan::returning(client.peer).with(self.release_all(&client)).with([removed.saved()]))
    }

    /// Notes that these peers were connected just now, if they are clients.
    pub(crate) fn note_seen(&self, peers: &[PeerId]) -> Decision<()> {
        let clients = peers.iter().filter_map(|&peer| self.client(peer).ok()?.ok());
        Ok(Plan::returning(()).with(clients.map(|client| Client { last_seen: self.now, ..client }.saved())))
    }

    pub(crate) fn client_named(&self, name: &str) -> Result<Client, Error> {
        let is_meant = |client: &Client| client.name == name.trim() || name.parse() == Ok(client.peer);
        Client::all(self.store)?.find(is_meant).ok_or_else(|| Error::UnknownClient(excerpt(name)))
    }

    /// The id under which the invites for clients are stored.
    fn as_host(&self) -> FeedId {
        FeedId(self.node.0)
    }
}

/// What peers ask.
impl Manager<'_> {
    pub(crate) fn client(&self, peer: PeerId) -> Result<Served, Error> {
        Ok(match Client::load(self.store, peer)? {
            None => Err(HostAnswer::NoClient),
            Some(client) if client.is_removed => Err(HostAnswer::Removed),
            Some(client) => Ok(client),
        })
    }

    /// Makes `peer` a client. One that is a client already, and may have missed the answer, uses no invite up.
    pub(crate) fn enrol(&self, peer: PeerId, secret: &InviteSecret, name: &str) -> Decision<Served> {
        let refuse = |answer| Ok(Plan::returning(Err(answer)));
        if let Ok(client) = self.client(peer)? {
            return if client.name == name {
                Ok(Plan::returning(Ok(client)))
            } else {
                refuse(HostAnswer::OtherName)
            };
        }
        let mut invites = self.invites()?;
        // The invite is judged first, so that no stranger learns which names are taken.
        let limits = match invites.redeem(self.as_host(), secret, self.now) {
            Ok(limits) => limits,
            Err(JoinAnswer::Used) => return refuse(HostAnswer::UsedInvite),
            Err(JoinAnswer::Expired) => return refuse(HostAnswer::ExpiredInvite),
            Err(JoinAnswer::Withdrawn) => return refuse(HostAnswer::WithdrawnInvite),
            Err(_) => return refuse(HostAnswer::UnknownInvite),
        };
        let Ok(name) = checked_client_name(name) else { return refuse(HostAnswer::BadRequest) };
        if Client::all(self.store).map_err(Error::from)?.any(|client| client.name == name) {
            return refuse(HostAnswer::NameTaken);
        }
        let client = Client::new(peer, name, limits, self.now);
        let changes = [note(&invites), client.saved()];
        Ok(Plan::returning(Ok(client)).with(changes))
    }

    pub(crate) fn check_in(&self, peer: PeerId, wake_token: Option<String>) -> Decision<Served> {
        let old = match self.client(peer)? {
            Ok(client) => client,
            refusal => return Ok(Plan::returning(refusal)),
        };
        // The token goes into the environment of a command.
        let wake_token = wake_token.filter(|token| !token.contains(char::is_control));
        let is_news = wake_token != old.wake_token || self.now.abs_diff(old.last_seen) >= SEEN_INTERVAL;
        let client = Client { wake_token, last_seen: self.now, ..old };
        let change = is_news.then(|| client.saved());
        Ok(Plan::returning(Ok(client)).with(change))
    }

    /// Keeps some feeds for a client, and releases others. A request with one bad feed changes nothing.
    pub(crate) fn take_over(
        &self,
        peer: PeerId,
        keep: &[HandedFeed],
        release: &[FeedId],
    ) -> Decision<Served> {
        let mut client = match self.client(peer)? {
            Ok(client) => client,
            refusal => return Ok(Plan::returning(refusal)),
        };
        let statement = HandedFeed::statement(self.node, peer);
        let is_sound = |&HandedFeed { feed, authorship, .. }: &HandedFeed| {
            let is_signed =
                authorship.is_none_or(|signature| feed.verify_statement(&statement, &signature).is_ok());
            is_signed && feed.is_usable() && self.store.record(feed).is_none_or(|record| record.is_feed())
        };
        if !keep.iter().all(is_sound) {
            return Ok(Plan::returning(Err(HostAnswer::BadRequest)));
        }
        let (mut changes, mut freed_names) = (Vec::new(), BTreeSet::new());
        for &feed in release {
            if let Some(handed) = client.feeds.remove(&feed) {
                freed_names.extend(self.name_lost_by_release(&client, feed, &handed));
                changes.extend(self.release(&client, feed, &handed));
            }
        }
        // Old names go first, since another feed may take one of them.
        let mut new_names = BTreeMap::new();
        for HandedFeed { feed, name, authorship } in keep {
            let handed = Handed { name: name.clone(), is_identity: authorship.is_none() };
            let old_name =
                client.feeds.insert(*feed, handed.clone()).and_then(|old| listed_name(&client, &old));
            changes.push(share(&client, *feed, &handed));
            // A name that the operator or another client has given stays.
            let (name, present_name) = (listed_name(&client, &handed), self.store.name(*feed));
            if (present_name.is_none() || present_name == old_name) && present_name != name {
                changes.push(Change::new(*feed, FeedOp::Rename(None)));
                freed_names.extend(present_name);
                new_names.extend(name.map(|name| (name, *feed)));
            }
        }
        // A client has each name once. So a feed that still has one of these is one that a restore has made it forget.
        for name in new_names.keys() {
            let Some(holder) = self.store.named(name) else { continue };
            let is_listed_so =
                client.feeds.get(&holder).and_then(|handed| listed_name(&client, handed)).as_ref()
                    == Some(name);
            if is_listed_so {
                client.feeds.entry(holder).and_modify(|handed| handed.name = None);
                changes.push(Change::new(holder, FeedOp::Rename(None)));
                freed_names.insert(name.clone());
            }
        }
        new_names.retain(|name, _| freed_names.contains(name) || self.store.named(name).is_none());
        changes
            .extend(new_names.into_iter().map(|(name, feed)| Change::new(feed, FeedOp::Rename(Some(name)))));
        if client.feeds.len() > MAX_FEEDS {
            return Ok(Plan::returning(Err(HostAnswer::TooManyFeeds)));
        }
        client.revision = client.revision.wrapping_add(1);
        changes.push(client.saved());
        Ok(Plan::returning(Ok(client)).with(changes))
    }

    /// Ends a client at its own wish, and forgets it.
    pub(crate) fn let_leave(&self, peer: PeerId) -> Decision<()> {
        let Some(client) = Client::load(self.store, peer).map_err(Error::from)? else {
            return Ok(Plan::returning(()));
        };
        Ok(Plan::returning(()).with(self.release_all(&client)).with([client.forgotten()]))
    }

    fn release_all(&self, client: &Client) -> Vec<Change> {
        client.feeds.iter().flat_map(|(&feed, handed)| self.release(client, feed, handed)).collect()
    }

    /// Ends a share.
    fn release(&self, client: &Client, feed: FeedId, handed: &Handed) -> Vec<Change> {
        let unnaming =
            self.name_lost_by_release(client, feed, handed).map(|_| Change::new(feed, FeedOp::Rename(None)));
        unnaming.into_iter().chain([Change::new(feed, FeedOp::Unhost(client.peer))]).collect()
    }

    /// A released feed may stay for another client, but not under this one's name. For the operator, it keeps that.
    fn name_lost_by_release(&self, client: &Client, feed: FeedId, handed: &Handed) -> Option<String> {
        let is_users = self.store.record(feed).is_some_and(|record| record.user_settings().is_some());
        self.store.name(feed).filter(|name| !is_users && Some(name) == listed_name(client, handed).as_ref())
    }
}

fn share(client: &Client, feed: FeedId, handed: &Handed) -> Change {
    Change::new(
        feed,
        FeedOp::Host(Share { client: client.peer, limits: client.limits, is_writer: !handed.is_identity }),
    )
}

/// `CLIENT/NAME`, if that can be a name.
fn listed_name(client: &Client, handed: &Handed) -> Option<String> {
    checked_name(&format!("{}/{}", client.name, handed.name.as_ref()?)).ok()
}
