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
        loop {
            let is_sound = match frames.next().await {
                Err(fault) => return Ok(Err(fault)),
                Ok(Some(Kind::End(_))) => return Ok(frames.finish().await),
                Ok(None) => true,
                Ok(Some(Kind::Feed(item))) => {
                    if let Some(previous) = current.take() {
                        self.finish_import(previous, kept).await?;
                    }
                    *current = self.begin_import(item).await?;
                    current.is_some()
                }
                Ok(Some(item)) => {
                    let Some(mut feed) = current.take() else {
                        return Ok(Err(BundleFault::Altered(frames.offset)));
                    };
                    let mut storage = Blocking(self.clone());
                    let (is_sound, feed) =
                        blocking_with_waits(move || Ok((feed.take(&mut storage, item)?, feed))).await?;
                    *current = Some(feed);
                    is_sound
                }
            };
            if !is_sound {
                return Ok(Err(BundleFault::Altered(frames.offset)));
            }
        }
    }

    /// Gives `None` if the item does not verify.
    async fn begin_import(&self, item: pb::BundleFeed) -> Result<Option<Import>, Error> {
        let mut storage = Blocking(self.clone());
        blocking_with_waits(move || {
            let Some(mut header) = Header::verify(item) else { return Ok(None) };
            header.name = header.name.and_then(|name| checked_name(&name).ok());
            let now = storage.0.0.hub.clock.now();
            Import::begin(&mut storage, header, now).map(Some)
        })
        .await
    }

    async fn finish_import(&self, import: Import, kept: &mut Vec<Imported>) -> Result<(), Error> {
        let mut storage = Blocking(self.clone());
        let imported = blocking_with_waits(move || import.finish(&mut storage)).await?;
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
