//! Finding feeds, and saying how they stand.

use data_encoding::HEXLOWER_PERMISSIVE;
use tine_feed::FeedId;
use tine_net::{Report, Request};

use crate::tasks::ask;
use crate::{
    Address, DialFailure, Error, FeedStatus, LightStatus, Link, Metrics, Node, PeerStatus, Ranges, Status,
    hosting::addresses_for_links,
    lookup::Lookup,
    model::{could_be_link_or_id, excerpt},
    mutex::lock,
    progress::Observation,
    threads::messages::ToEngine,
};

/// A name has at most 128 bytes, so a later slash cannot end one.
const MAX_SLASHES: usize = 129;

impl Node {
    /// The feed that `text` means: a local name, an id, the start of just one id, or a link.
    /// `name:NAME` means only a name. `IDENTITY/LABEL` means a [member](Self::find_member), unless a feed has that name.
    pub fn find(&self, text: &str) -> Result<FeedId, Error> {
        let mut outcome = self.find_by_itself(text);
        // Both names and labels may have slashes, so each may be the one between them.
        for (slash, _) in text.match_indices('/').take(MAX_SLASHES) {
            if outcome.is_err()
                && let Ok(identity) = self.find_by_itself(&text[..slash])
                && self.store().require_identity(identity).is_ok()
            {
                let member = &text[slash + 1..];
                outcome = self.member_meant_by(identity, member, self.find_by_itself(member).ok());
            }
        }
        outcome
    }

    /// As [`find`](Self::find), without the form that names an identity.
    fn find_by_itself(&self, text: &str) -> Result<FeedId, Error> {
        let text = text.trim();
        if let Some(feed) = self.0.store.named(text) {
            return Ok(feed);
        }
        if let Some(name) = text.strip_prefix("name:") {
            return self.0.store.named(name.trim()).ok_or_else(|| Error::UnknownFeed(excerpt(name)));
        }
        match text.parse::<Link>() {
            Ok(link) => return Ok(self.record(link.feed())?.id),
            Err(mistyped) if could_be_link_or_id(text) => return Err(mistyped.into()),
            Err(_) => {}
        }
        // What is left is the start of an id. Padding it with 0 and with f gives the range of ids that it may mean.
        let padded = |digit: char| {
            let digits: String = text.chars().chain(std::iter::repeat(digit)).take(64).collect();
            HEXLOWER_PERMISSIVE.decode(digits.as_bytes()).ok()?.try_into().ok().map(FeedId)
        };
        let ids = if text.is_empty() { None } else { padded('0').zip(padded('f')) };
        let records = ids.into_iter().flat_map(|(first, last)| self.0.store.records(first..=last));
        let mut matches = records.filter(|record| record.is_feed());
        match (matches.next(), matches.count()) {
            (None, _) => Err(Error::UnknownFeed(excerpt(text))),
            (Some(only), 0) => Ok(only.id),
            (_, others) => Err(Error::AmbiguousFeed { prefix: text.into(), count: 1 + others }),
        }
    }

    /// A feed's local name, if it has one.
    pub fn name(&self, feed: FeedId) -> Option<String> {
        self.store().name(feed)
    }

    /// How one feed stands.
    pub async fn feed(&self, feed: FeedId) -> Result<FeedStatus, Error> {
        let report = self.report(feed).await?;
        self.describe(Observation { record: self.record(feed)?, report }).await
    }

    /// Which entries of one feed are stored here.
    pub fn ranges(&self, feed: FeedId) -> Result<Ranges, Error> {
        let record = self.record(feed)?;
        let [held, cleared] =
            [&record.log.held, &record.log.cleared].map(|runs| runs.iter().cloned().collect());
        Ok(Ranges { held, cleared })
    }

    /// How every feed in the store stands, in order of name, those no longer followed included.
    pub async fn feeds(&self) -> Result<Vec<FeedStatus>, Error> {
        let (mut feeds, mut all) = (Vec::new(), self.0.store.records(..));
        // A little at a time, so that replication goes on in between.
        while all.len() > 0 {
            let records: Vec<_> = all.by_ref().take(512).filter(|it| it.is_feed()).collect();
            let reports = self.reports(records.iter().map(|record| record.id).collect()).await?;
            for (record, report) in records.into_iter().zip(reports) {
                feeds.push(self.describe(Observation { record, report }).await?);
            }
        }
        // Feeds without a name come last.
        feeds.sort_by(|a, b| (a.name.is_none(), &a.name).cmp(&(b.name.is_none(), &b.name)));
        Ok(feeds)
    }

    /// How the node stands.
    pub async fn status(&self) -> Result<Status, Error> {
        let Report {
            addresses,
            reachability,
            peers,
            redialling,
            dial_failures,
            cloned_peers,
            blocked,
            offline,
        } = self.ask_network(Request::Report).await?;
        let mut feeds = self.feeds().await?;
        feeds.retain(|feed| feed.followed);
        let storage_error = self.0.hub.storage_error.borrow().as_ref().map(ToString::to_string);
        let watch = ask(&self.0.senders.engine, ToEngine::WatchReport).await?;
        Ok(Status {
            light: watch.is_light.then(|| LightStatus::of(&watch)),
            watches_for: watch.clients,
            peer_id: self.peer_id(),
            addresses: Address::all(addresses),
            reachability,
            peers: peers.into_iter().map(PeerStatus::of).collect(),
            redialling: Address::all(redialling),
            dial_failures: dial_failures.into_iter().map(DialFailure::of).collect(),
            cloned_peers,
            blocked,
            offline,
            feeds,
            stored_bytes: self.store().stored_bytes(),
            storage_error,
            hosts: self.describe_hosts(),
            clock_warning: lock(&self.0.hub.clock_warning).clone(),
            cosign_error: self.0.hub.cosign_error(),
        })
    }

    /// What the node has done since it started.
    pub fn metrics(&self) -> Metrics {
        Metrics::of(&self.0.hub.traffic, &self.0.hub.commit_times)
    }

    /// A link to a feed, with any read key, and the addresses of this node and of the hosts that keep the feed for it.
    pub async fn link(&self, feed: FeedId) -> Result<Link, Error> {
        // While the store is being reopened, a link has no hosts rather than failing.
        let of_hosts = addresses_for_links(self.store(), feed).unwrap_or_default();
        let own = self.advertised().await?.into_iter().take(Link::MAX_ADDRESSES - of_hosts.len());
        let mut link = Link::new(feed, own.chain(of_hosts));
        let record = self.record(feed)?;
        link.read_key = record.read_key().cloned();
        link.is_identity = record.identity().is_some();
        Ok(link)
    }
}
