//! `feeds`, `create`, `link`, `follow` and `unfollow`.

use anyhow::Result;
use tine::{FeedId, FeedStatus};

use super::Session;
use crate::{
    api::types::{self, Create, LinkOptions, Linked, ListFeeds, Unfollow, Unfollowed},
    args,
    client::{route, with_query},
    input::{self, Source},
    output::{Escaped, note, table},
};

/// What to call a feed: its name, or else the start of its id.
pub fn title(id: FeedId, name: &Option<String>) -> String {
    name.as_ref().map_or_else(|| format!("{id:.12}"), |name| Escaped(name).to_string())
}

pub fn role(feed: &FeedStatus) -> String {
    match feed.tail {
        _ if feed.writable && feed.has_read_key => "author, private".into(),
        _ if feed.writable => "author".into(),
        _ if !feed.followed => "unfollowed".into(),
        0 => feed.mode.to_string(),
        tail => format!("tail {tail}"),
    }
}

fn state(feed: &FeedStatus) -> String {
    match &feed.quorum {
        _ if feed.paused.is_some() => format!("{}, paused", feed.state),
        Some(quorum) if quorum.waiting_for.is_some() => format!("{}, waiting", feed.state),
        _ => feed.state.to_string(),
    }
}

impl Session {
    pub async fn feeds(mut self, all: bool) -> Result<()> {
        let feeds: Vec<FeedStatus> =
            self.client.get(&with_query("/v1/feeds".into(), &ListFeeds { all })?).await?;
        self.output.show(&feeds, |feeds| {
            if feeds.is_empty() {
                note("no feeds yet; make one with `tine create NAME`, or follow one with `tine follow LINK`");
                return String::new();
            }
            let rows = feeds.iter().map(|feed| {
                let (name, [length, held]) =
                    (feed.name.as_deref(), [feed.length, feed.held].map(|it| it.to_string()));
                [name.unwrap_or("-").into(), length, held, role(feed), state(feed), feed.id.to_string()]
            });
            table(
                "",
                [["NAME", "LENGTH", "HELD", "MODE", "STATE", "ID"].map(String::from)].into_iter().chain(rows),
            )
        })
    }

    pub async fn create(mut self, name: String, private: bool) -> Result<()> {
        let created: Linked = self.client.post("/v1/feeds", &Create { name, private }).await?;
        self.output.show(&created, |Linked { id, link }| format!("id    {id}\nlink  {link}"))
    }

    pub async fn link(mut self, feed: &str, blind: bool) -> Result<()> {
        let linked: Linked =
            self.client.get(&with_query(route("feeds", feed) + "/link", &LinkOptions { blind })?).await?;
        self.output.show(&linked, |linked| linked.link.to_string())
    }

    pub async fn follow(
        mut self,
        args::Follow { feed, name, mode, tail, witness: witnesses, quorum, quota }: args::Follow,
    ) -> Result<()> {
        let feed = match feed.as_str() {
            "-" => input::decode(&Source::open("-".as_ref())?.read_all(1 << 20, "it is not a link")?)
                .unwrap_or_default(),
            _ => feed,
        };
        let feed: FeedStatus = self
            .client
            .post("/v1/follow", &types::Follow { feed, name, mode, tail, witnesses, quorum, quota })
            .await?;
        if let Some(quorum) = feed.quorum.as_ref().filter(|quorum| !quorum.majority) {
            note(format_args!(
                "warning: {} of {} is not a majority, so honest witnesses can endorse two different branches",
                quorum.required,
                quorum.witnesses.len()
            ));
        }
        self.output.show(&feed, |feed| format!("following {} ({})", title(feed.id, &feed.name), role(feed)))
    }

    pub async fn unfollow(mut self, feed: &str, purge: bool) -> Result<()> {
        let answer: Unfollowed =
            self.client.delete(&with_query(route("feeds", feed), &Unfollow { purge })?).await?;
        self.output.show(&answer, |Unfollowed { id, purged }| match purged {
            true => format!("dropped {id:.12}"),
            false => format!("no longer following {id:.12}; its entries are kept, unless you add --purge"),
        })
    }
}
