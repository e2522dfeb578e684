//! `prove`, `export`, `import`, `clear` and `compact`.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use hyper::Method;
use indicatif::HumanBytes;
use tine::Imported;

use super::{Session, feeds::title};
use crate::{
    api::types::{self, Cleared},
    args::{Clear, Export, Prove},
    client::{self, route, with_query},
    input::Source,
    output::{Escaped, entries},
};

impl Session {
    pub async fn prove(mut self, Prove { feed, entry, prefix, before, position }: Prove) -> Result<()> {
        let wish = types::Prove {
            entry: entry.or(before.first().copied()),
            before: before.get(1).copied(),
            prefix,
            position,
        };
        let route = with_query(route("feeds", &feed) + "/proof", &wish)?;
        self.output.write(&self.client.open(&route).await?.bytes().await?)
    }

    pub async fn export(mut self, Export { feeds, from, count }: Export) -> Result<()> {
        ensure!(
            !self.output.is_terminal,
            "a bundle is not text; send it to a file, as in `tine export > feeds.tine`"
        );
        let wish = serde_json::to_vec(&types::Export { feeds, from, count })?;
        let mut bundle =
            self.client.send(Method::POST, "/v1/export", "application/json", wish.into()).await?;
        let context = "the bundle is incomplete; the daemon's log says why";
        while let Some(part) =
            bundle.next(|buffer| (!buffer.is_empty()).then(|| buffer.split())).await.context(context)?
        {
            self.output.write(&part)?;
        }
        Ok(())
    }

    pub async fn import(mut self, file: &Path) -> Result<()> {
        let bundle = client::streamed(Source::open(file)?.file);
        let answer = self.client.send(Method::POST, "/v1/import", "application/octet-stream", bundle).await?;
        let feeds: Vec<Imported> = answer.json().await?;
        self.output.show(&feeds, |feeds| feeds.iter().map(describe).collect::<String>())?;
        if let Some(feed) = feeds.iter().find(|feed| feed.forked) {
            bail!("feed {:.12} has forked; see `tine forks`", feed.id);
        }
        ensure!(feeds.iter().all(|feed| feed.problem.is_none()), "not all of the bundle could be taken");
        Ok(())
    }

    pub async fn clear(mut self, Clear { feed, from, count, force }: Clear) -> Result<()> {
        let answer: Cleared = self
            .client
            .post(&(route("feeds", &feed) + "/clear"), &types::Clear { from, count, force })
            .await?;
        self.output.show(&answer, |it| {
            format!("cleared {}; `tine compact` removes them from the file", entries(it.cleared))
        })
    }

    pub async fn compact(mut self) -> Result<()> {
        let answer: tine::Compaction = self.client.post("/v1/compact", &()).await?;
        self.output.show(&answer, |it| {
            format!(
                "the store took {}, and takes {}",
                HumanBytes(it.bytes_before),
                HumanBytes(it.bytes_after)
            )
        })
    }
}

fn describe(feed: &Imported) -> String {
    let remark = match &feed.problem {
        Some(problem) => format!("; {}", Escaped(problem)),
        None if feed.forked => "; FORKED".into(),
        None => String::new(),
    };
    format!("{}: added {}, length {}{remark}\n", title(feed.id, &feed.name), entries(feed.added), feed.length)
}
