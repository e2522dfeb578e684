//! `prove`, `export`, `import`, `clear` and `compact`.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use hyper::Method;
use indicatif::HumanBytes;
use tine::{Claim, FeedState, FeedStatus, Imported, Proof};

use super::{
    Cli,
    client::{self, route, route_of, with_query},
    pick::title,
};
use crate::{
    api::types::{self, Cleared},
    args::{Clear, Export, Prove},
    input::Source,
    output::{self, Escaped, and_files, entries, note},
};

impl Cli {
    /// Prints a proof file. Warns if it shows less than the user may think: the feed has forked, or the identity
    /// disowns the entry.
    pub async fn prove(
        mut self,
        Prove { feed, entry, prefix, before, position, identity, disowned }: Prove,
    ) -> Result<()> {
        let feed = match &identity {
            Some(identity) => self.member_by_label(identity, feed).await?,
            None => feed,
        };
        // `--before` takes two indices, which the API calls `entry` and `before`.
        let request = types::Prove {
            entry: entry.or(before.first().copied()),
            before: before.get(1).copied(),
            prefix,
            position,
            identity,
            disowned,
        };
        let route = route("feeds", &feed);
        let proof = self.client.open(&with_query(route.clone() + "/proof", &request)?).await?.bytes().await?;
        let FeedStatus { id, state, .. } = self.client.get(&route).await?;
        if state == FeedState::Forked {
            note(format_args!(
                "warning: this feed has forked, and the proof speaks of one branch; see `tine forks show {id:.12}`"
            ));
        }
        // The user asked for a proof that the identity owns the entry, and has got one that it does not.
        if !disowned
            && request.identity.is_some()
            && matches!(
                Proof::from_json(str::from_utf8(&proof)?)?.claim(),
                Claim::Identity { owned: false, .. }
            )
        {
            note("warning: the identity does not own this entry, and that is what the proof shows");
        }
        self.output.write(&proof)
    }

    /// Writes a bundle of the named feeds, or of all followed ones, to stdout. First warns of each that will be
    /// incomplete.
    pub async fn export(mut self, Export { feeds, from, count }: Export) -> Result<()> {
        ensure!(
            !self.output.is_terminal,
            "a bundle is not text; send it to a file, as in `tine export > feeds.tine`"
        );
        let mut chosen: Vec<FeedStatus> =
            if feeds.is_empty() { self.client.get("/v1/feeds").await? } else { Vec::new() };
        for feed in &feeds {
            chosen.push(self.client.get(&route("feeds", feed)).await?);
        }
        for warning in chosen.iter().filter_map(|feed| shortfall(feed, from)) {
            note(warning);
        }

        let request = serde_json::to_vec(&types::Export { feeds, from, count })?;
        let mut bundle =
            self.client.send(Method::POST, "/v1/export", "application/json", request.into()).await?;
        let context = "the bundle is incomplete; the daemon's log says why";
        while let Some(part) = bundle.next_part().await.context(context)? {
            self.output.write(&part)?;
        }
        Ok(())
    }

    /// Imports a bundle, and reports on each feed. Fails afterwards if a feed had a problem, or a fork that no pin
    /// settles.
    pub async fn import(mut self, file: &Path) -> Result<()> {
        let bundle = client::streamed(Source::open(file)?.file);
        let answer = self.client.send(Method::POST, "/v1/import", "application/octet-stream", bundle).await?;
        let feeds: Vec<Imported> = answer.json().await?;
        self.output.show(&feeds, |feeds| feeds.iter().map(describe).collect::<String>())?;
        if let Some(feed) = feeds.iter().find(|feed| feed.forked && !feed.pinned) {
            bail!("feed {} has forked; see `tine forks`", title(feed.id, &feed.name));
        }
        ensure!(feeds.iter().all(|feed| feed.problem.is_none()), "not all of the bundle could be taken");
        Ok(())
    }

    pub async fn clear(mut self, Clear { feed, from, count, files, disowned, force }: Clear) -> Result<()> {
        let route = route_of(self.find_or_confirm(&feed).await?.id) + "/clear";
        let answer = self.client.post(&route, &types::Clear { from, count, disowned, files, force }).await;
        if answer.as_ref().is_err_and(|error| client::has_code(error, &["disk_full"])) {
            note(
                "some entries may have been cleared, and stay so. Each leaves 32 bytes, so clearing smaller ones takes room; \
                 `tine unfollow FEED --purge` needs none, nor does `tine delete FEED` for an own feed",
            );
        }
        let answer: Cleared = answer?;
        self.output.show(&answer, |answer| {
            let of_files = output::count(answer.files, "file", "files");
            let what = match (answer.cleared, answer.files) {
                (0, 0) if files => return "cleared nothing: no file in that range is held here".into(),
                (0, 0) => return "cleared nothing: no entry in that range is held here".into(),
                (count, 0) => entries(count),
                (0, _) => of_files,
                (count, _) => format!("{} and {of_files}", entries(count)),
            };
            format!(
                "cleared {what}; the store reuses the space, and `tine compact` gives it back to the disk"
            )
        })
    }

    pub async fn compact(mut self) -> Result<()> {
        let answer: tine::Compaction = self.client.post("/v1/compact", &()).await?;
        if answer.in_place {
            note(
                "the disk has no room for a copy, so the store was shrunk in place; dropped bytes may still be in its file",
            );
        }
        self.output.show(&answer, |answer| {
            format!(
                "the store took {}, and takes {}",
                HumanBytes(answer.bytes_before),
                HumanBytes(answer.bytes_after)
            )
        })
    }
}

/// A warning, if the bundle will lack entries of `feed`. The user may be relying on the bundle as a backup. A part of
/// an identity gets no warning of its own.
fn shortfall(feed: &FeedStatus, from: u64) -> Option<String> {
    let (name, length) = (title(feed.id, &feed.name), entries(feed.length));
    if !feed.part_of.is_empty() {
        None
    } else if from > 0 && from >= feed.length {
        Some(format!("warning: {name} has only {length}, so the bundle gets none of them"))
    } else if feed.held < feed.length {
        Some(format!("warning: {name} has {length}, and only the {} held here can be exported", feed.held))
    } else {
        None
    }
}

fn describe(feed: &Imported) -> String {
    let remark = match &feed.problem {
        Some(problem) => format!("; {}", Escaped(problem)),
        None if feed.forked && feed.pinned => "; forked, and pinned by its identity".into(),
        None if feed.forked => "; FORKED".into(),
        None => String::new(),
    };
    format!(
        "{}: added {}{}, length {}{remark}\n",
        title(feed.id, &feed.name),
        entries(feed.added),
        and_files(feed.added_file_bytes),
        feed.length
    )
}
