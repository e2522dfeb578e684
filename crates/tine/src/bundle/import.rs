//! Reading a bundle, item by item.

use tine_feed::FeedId;
use tine_proto::pb::{self, bundle_item::Kind};
use tine_store::{Change, Claim, FeedOp, FollowUpdate};
use tine_sync::bundle::{Header, Import, Storage};
use tokio::io::AsyncRead;

use super::{Blocking, frames::Frames};
use crate::{
    BundleFault, Error, Imported, Node, lookup::Lookup, model::checked_name, tasks::blocking_with_waits,
};

impl Node {
    /// Verifies a bundle and stores what is new in it, following the feeds that are not known here.
    ///
    /// A bundle from another branch of a feed yields a fork proof. If it is cut off or altered, all
    /// that verified before the fault is kept, and the error says what that is.
    pub async fn import(&self, bundle: impl AsyncRead + Unpin) -> Result<Vec<Imported>, Error> {
        let (mut kept, mut current) = (Vec::new(), None);
        let fault = match Frames::open(bundle).await {
            Ok(frames) => self.import_items(frames, &mut current, &mut kept).await?.err(),
            Err(fault) => Some(fault),
        };
        if let Some(feed) = current {
            self.finish_import(feed, &mut kept).await?;
        }
        match fault {
            None => Ok(kept),
            Some(fault) => Err(Error::Bundle { fault, kept }),
        }
    }

    /// Imports items until the bundle ends. The outer error is a failure of this node, and the inner one a fault in the
    /// bundle. Finished feeds go into `kept`; the caller must finish the one that is left in `current`.
    async fn import_items(
        &self,
        mut frames: Frames<impl AsyncRead + Unpin>,
        current: &mut Option<Import>,
        kept: &mut Vec<Imported>,
    ) -> Result<Result<(), BundleFault>, Error> {
        // Set while the items are of a feed that this node does not need, or has dropped meanwhile.
        let mut is_skipping_feed = false;
        loop {
            let is_sound = match frames.next().await {
                Err(fault) => return Ok(Err(fault)),
                Ok(Some(Kind::End(_))) => return Ok(frames.finish().await),
                // A kind of item that a later release added.
                Ok(None) => Ok(true),
                Ok(Some(Kind::Feed(item))) => {
                    if let Some(previous) = current.take() {
                        self.finish_import(previous, kept).await?;
                    }
                    is_skipping_feed = false;
                    self.begin_import(item, kept).await.map(|feed| {
                        *current = feed;
                        current.is_some()
                    })
                }
                Ok(Some(_)) if is_skipping_feed => Ok(true),
                Ok(Some(item)) => {
                    let Some(mut feed) = current.take() else {
                        return Ok(Err(BundleFault::Altered(frames.offset)));
                    };
                    let mut storage = Blocking(self.clone());
                    let taken = blocking_with_waits(move || Ok((feed.take(&mut storage, item)?, feed))).await;
                    taken.map(|(is_sound, feed)| {
                        *current = Some(feed);
                        is_sound
                    })
                }
            };
            match is_sound {
                Ok(true) => {}
                Ok(false) => return Ok(Err(BundleFault::Altered(frames.offset))),
                Err(Error::UnknownFeed(_)) => is_skipping_feed = true,
                Err(error) => return Err(error),
            }
        }
    }

    /// Verifies the item that opens a feed, and starts that feed's import. Gives `None` if the item does not verify.
    /// `kept` has the feeds that came earlier in the bundle.
    async fn begin_import(&self, item: pb::BundleFeed, kept: &[Imported]) -> Result<Option<Import>, Error> {
        let mut storage = Blocking(self.clone());
        let earlier: Vec<FeedId> = kept.iter().map(|feed| feed.id).collect();
        blocking_with_waits(move || {
            let is_optional = item.is_optional;
            let Some(mut header) = Header::verify(item) else { return Ok(None) };
            // An optional feed is in the bundle only to tell a group of revoked devices, and is imported only if it is
            // known here. `UnknownFeed` makes the caller skip its items.
            if is_optional {
                storage.0.record(header.id)?;
            }
            header.name = header.name.and_then(|name| checked_name(&name).ok());
            // An identity that was stored only for a group's sake is now imported for its own, so it is followed.
            if !is_optional && storage.0.is_identity_only_for_groups(header.id, &earlier) {
                // Followed first without a name and then with it, so that a name that is taken refuses only the second.
                let follow = |name| {
                    FeedOp::Follow(FollowUpdate { name, is_identity: true, ..FollowUpdate::default() })
                };
                storage.commit(
                    [None, header.name.clone()].map(|name| Change::new(header.id, follow(name))).into(),
                )?;
            }
            let now = storage.0.0.hub.clock.now();
            Import::begin(&mut storage, header, now).map(Some)
        })
        .await
    }

    /// Whether `feed` is the root of an identity that the user does not follow, and that is stored only because it owns
    /// devices in groups.
    ///
    /// The answer is no if one of those groups came `earlier` in the bundle. The root is then in the bundle only for
    /// that group, although bundles from tine's second release do not mark it as optional.
    fn is_identity_only_for_groups(&self, feed: FeedId, earlier: &[FeedId]) -> bool {
        let is_claim_as_owner = |claim: &Claim| {
            let Ok(identity) = self.store().require_group(claim.identity) else { return false };
            !earlier.contains(&claim.identity)
                && identity.group.as_ref().is_some_and(|group| group.owners.contains_key(&feed))
        };
        self.record(feed).is_ok_and(|record| {
            record.own_settings().is_none() && record.claims().iter().all(is_claim_as_owner)
        })
    }

    /// Finishes one feed's import, and adds its summary to `kept`, unless the feed has been dropped meanwhile.
    async fn finish_import(&self, import: Import, kept: &mut Vec<Imported>) -> Result<(), Error> {
        let mut storage = Blocking(self.clone());
        let imported = match blocking_with_waits(move || import.finish(&mut storage)).await {
            Err(Error::UnknownFeed(_)) => return Ok(()),
            outcome => outcome?,
        };
        let record = imported.record;
        let pinned =
            record.claims().iter().filter_map(Claim::membership).any(|member| member.row.pin().is_some());
        // A pinned branch comes right after the feed's own branch, and the two share one summary.
        let own_branch = kept.pop_if(|last| pinned && last.id == record.id);
        kept.push(Imported {
            id: record.id,
            name: record.name().map(String::from),
            length: record.length(),
            added: imported.added + own_branch.as_ref().map_or(0, |own_branch| own_branch.added),
            added_file_bytes: imported.added_file_bytes
                + own_branch.map_or(0, |own_branch| own_branch.added_file_bytes),
            forked: record.fork().is_some(),
            pinned,
            problem: imported.shortfall.map(|shortfall| shortfall.to_string()),
        });
        Ok(())
    }
}
