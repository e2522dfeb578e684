//! Reading a bundle, item by item.

use tine_proto::pb::{self, bundle_item::Kind};
use tine_sync::bundle::{Header, Import};
use tokio::io::AsyncRead;

use super::{Blocking, frames::Frames};
use crate::{BundleFault, Error, Imported, Node, Part, model::checked_name, tasks::blocking_with_waits};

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

    async fn import_items(
        &self,
        mut frames: Frames<impl AsyncRead + Unpin>,
        current: &mut Option<Import>,
        kept: &mut Vec<Imported>,
    ) -> Result<Result<(), BundleFault>, Error> {
        // Set while the items are of a feed that this node does not need, or has dropped meanwhile.
        let mut passes_over = false;
        loop {
            let is_sound = match frames.next().await {
                Err(fault) => return Ok(Err(fault)),
                Ok(Some(Kind::End(_))) => return Ok(frames.finish().await),
                Ok(None) => Ok(true),
                Ok(Some(Kind::Feed(item))) => {
                    if let Some(previous) = current.take() {
                        self.finish_import(previous, kept).await?;
                    }
                    passes_over = false;
                    self.begin_import(item).await.map(|feed| {
                        *current = feed;
                        current.is_some()
                    })
                }
                Ok(Some(_)) if passes_over => Ok(true),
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
                Err(Error::UnknownFeed(_)) => passes_over = true,
                Err(error) => return Err(error),
            }
        }
    }

    /// Gives `None` if the item does not verify.
    async fn begin_import(&self, item: pb::BundleFeed) -> Result<Option<Import>, Error> {
        let mut storage = Blocking(self.clone());
        blocking_with_waits(move || {
            let is_optional = item.is_optional;
            let Some(mut header) = Header::verify(item) else { return Ok(None) };
            if is_optional {
                storage.0.record(header.id)?;
            }
            header.name = header.name.and_then(|name| checked_name(&name).ok());
            let now = storage.0.0.hub.clock.now();
            Import::begin(&mut storage, header, now).map(Some)
        })
        .await
    }

    async fn finish_import(&self, import: Import, kept: &mut Vec<Imported>) -> Result<(), Error> {
        let mut storage = Blocking(self.clone());
        let imported = match blocking_with_waits(move || import.finish(&mut storage)).await {
            Err(Error::UnknownFeed(_)) => return Ok(()),
            outcome => outcome?,
        };
        let record = imported.record;
        let pinned = Part::all_of(&record).iter().any(|part| part.pinned.is_some());
        // A pinned branch comes right after the feed's own.
        let before = kept.pop_if(|last| pinned && last.id == record.id);
        kept.push(Imported {
            id: record.id,
            name: record.name.clone(),
            length: record.length(),
            added: imported.added + before.as_ref().map_or(0, |before| before.added),
            added_file_bytes: imported.added_file_bytes + before.map_or(0, |before| before.added_file_bytes),
            forked: record.fork.is_some(),
            pinned,
            problem: imported.shortfall.map(|shortfall| shortfall.to_string()),
        });
        Ok(())
    }
}
