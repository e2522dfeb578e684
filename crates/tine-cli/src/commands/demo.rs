//! `tine demo`: real nodes on loopback replicate a feed, are told different stories, find out, and go on.

use std::{collections::BTreeMap, path::Path, time::Duration};

use anyhow::{Context, Result, ensure};
use futures::TryStreamExt;
use tine::{Event, FeedId, ForkReport, Node};
use tokio::time::{Instant, sleep, timeout};

use super::{forks::picture, identity::describe, ui::Page};
use crate::{
    api::verdict::{self, Verdict},
    daemon::serve_admin,
    home::Home,
    output::{Escaped, Output, note, shell_word},
};

const TIMEOUT: Duration = Duration::from_secs(60);
const SHARED: [&str; 3] = ["open the account", "deposit 100", "pay the rent: 60"];

struct Demo<'a> {
    directory: &'a Path,
    output: Output,
    /// The nodes by name. A stopped node stays here until another is started in its home.
    nodes: BTreeMap<&'static str, Node>,
}

/// Plays the demo in a temporary directory. With a `page`, the nodes then go on running, and the browser page is
/// served, until a signal comes.
pub async fn run(page: Option<Page>, output: Output) -> Result<()> {
    let directory = tempfile::tempdir().context("cannot make a temporary directory")?;
    let mut demo = Demo { directory: directory.path(), output, nodes: BTreeMap::new() };
    let outcome = match (timeout(TIMEOUT, demo.play()).await, page) {
        (Ok(Ok(forked_feed)), Some(page)) => demo.serve_page(page, forked_feed).await,
        (played, _) => played.context("the demo got stuck").flatten().map(drop),
    };
    for node in demo.nodes.values() {
        node.shutdown().await;
    }
    outcome
}

impl Demo<'_> {
    /// Plays steps 1 to 6, and returns the feed that has forked.
    async fn play(&mut self) -> Result<FeedId> {
        self.say("1. An author publishes a ledger under an identity, and two nodes follow it.")?;
        let (author, left, right) =
            (self.start("author").await?, self.start("left").await?, self.start("right").await?);
        let identity = author.create_identity("shop").await?.id;
        let feed = author.create_in(identity, "ledger").await?;
        author.append_batch(feed, tine::Batch::from_entries(SHARED)?).await?;
        left.follow(author.link(identity).await?).await?;
        right.follow(left.link(identity).await?).await?;
        self.show("left", &left, identity, 3).await?;
        self.show("right", &right, identity, 3).await?;
        left.rename(feed, "ledger").await?;

        self.say(
            "\n2. The network splits. With a copy of the key, the author tells each side another story.",
        )?;
        // `double` is the author again: a second node with the same key.
        let double = self.start("double").await?;
        double.import_key(&author.export_key(feed).await?, None).await?;
        connect(&double, &right).await?;
        double.sync(feed).length(3).await?;
        right.disconnect(left.peer_id()).await?;
        // Wait until `left` has noticed the split, so that its one peer is the author.
        until(async || Ok((left.status().await?.peers.len() == 1).then_some(()))).await?;
        // An imported key starts in recovery, which guards against just this fork.
        double.force_unlock(feed).await?;
        author.append(feed, "pay left: 40").await?;
        double.append_batch(feed, tine::Batch::from_entries(["pay right: 40", "close the account"])?).await?;
        self.show("left", &left, identity, 4).await?;
        self.show("right", &right, identity, 5).await?;
        author.shutdown().await;
        double.shutdown().await;

        self.say("\n3. The author leaves. The split heals, through a node that does not follow the feed.")?;
        let relay = self.start("relay").await?;
        connect(&left, &relay).await?;
        let healed_at = Instant::now();
        connect(&right, &relay).await?;
        until(async || Ok(left.fork(feed).await.and(right.fork(feed).await).ok())).await?;
        self.say(format!(
            "   Both sides hold a proof of the fork after {} ms.",
            healed_at.elapsed().as_millis()
        ))?;

        self.say(
            "\n4. The two sides meet, and find the first entry that differs. This is `tine forks show`:\n",
        )?;
        connect(&right, &left).await?;
        let has_both_entries = |fork: &ForkReport| fork.branches.iter().all(|branch| branch.entry.is_some());
        let fork = until(async || Ok(Some(left.fork(feed).await?).filter(has_both_entries))).await?;
        self.say(picture(&fork))?;

        self.say("\n5. The proof is a small file that anyone can check offline. This is `tine verify`:\n")?;
        let verdict = Verdict::on(vec![verdict::parse(left.fork_proof(feed)?.to_json().as_bytes())]);
        ensure!(verdict.valid, "the proof does not verify: {}", verdict.message);
        self.output.show(&verdict, Verdict::announcement)?;
        self.continue_after_fork([&left, &right], identity, feed).await?;
        // The page shows `right`, so that node needs the names, and both differing entries.
        right.rename(identity, "shop").await?;
        right.rename(feed, "ledger").await?;
        until(async || Ok(Some(right.fork(feed).await?).filter(has_both_entries))).await?;
        Ok(feed)
    }

    /// Serves the page of the node `right`, whose branch was disowned, until a signal comes.
    async fn serve_page(&self, page: Page, forked: FeedId) -> Result<()> {
        let home = |name: &str| Home::locate(Some(self.directory.join(name)));
        // Give each running node an admin socket. `double` was stopped for good in step 2.
        for (name, node) in self.nodes.iter().filter(|(name, _)| **name != "double") {
            serve_admin(node, &home(name)?)?;
        }
        let example = shell_word(&self.directory.join("left").display().to_string());
        self.say(format!(
            "\n7. The nodes left, right, author and relay go on running. The page shows right. For another, try:\n   tine --home {example} status\n"
        ))?;
        page.serve(home("right")?, &format!("#/fork/{forked}"), self.output).await
    }

    /// Step 6: the author pins the branch of `left`, so that `right` has to take its own branch back.
    async fn continue_after_fork(
        &mut self,
        [left, right]: [&Node; 2],
        identity: FeedId,
        forked: FeedId,
    ) -> Result<()> {
        self.say("\n6. The author returns, pins one branch, and goes on in a new feed. This is `tine identity continue`.")?;
        let author = self.start("author").await?;
        let mut events = right.events();
        let next = author.continue_feed(identity, forked, "ledger 2").await?;
        author.append(next, "sorry: right gets 40 next month").await?;
        connect(&author, left).await?;
        while let Some(event) = events.next().await {
            if let Event::Disowned { entries, .. } = event {
                self.say(format!(
                    "   right takes back its entries {} to {}",
                    entries.start,
                    entries.end - 1
                ))?;
                break;
            }
        }
        self.show("left", left, identity, 5).await?;
        self.show("right", right, identity, 5).await?;
        self.say(
            "\n   Both read the same again, and the proof stays on record. This is `tine identity show`:\n",
        )?;
        self.say(describe(&right.identity(identity)?).trim_end())
    }

    async fn start(&mut self, name: &'static str) -> Result<Node> {
        let builder = Node::builder(self.directory.join(name)).relay_gossip(true);
        let node = builder.listen("/ip4/127.0.0.1/tcp/0".parse()?).start().await?;
        self.nodes.insert(name, node.clone());
        Ok(node)
    }

    fn say(&self, text: impl std::fmt::Display) -> Result<()> {
        if self.output.json {
            note(text);
            return Ok(());
        }
        self.output.line(text)
    }

    async fn show(&self, name: &str, node: &Node, feed: FeedId, length: u64) -> Result<()> {
        node.sync(feed).length(length).await?;
        let entries: Vec<String> =
            node.read(feed, ..).map_ok(|entry| Escaped(entry.data).to_string()).try_collect().await?;
        self.say(format!("   {name:<5} reads: {}", entries.join(" | ")))
    }
}

async fn connect(from: &Node, to: &Node) -> Result<()> {
    from.connect(to.addresses().await?.pop().context("a node has no address")?).await?;
    Ok(())
}

/// Polls `check` until it gives a value.
async fn until<T>(check: impl AsyncFn() -> Result<Option<T>>) -> Result<T> {
    loop {
        match check().await? {
            Some(value) => return Ok(value),
            None => sleep(Duration::from_millis(5)).await,
        }
    }
}
