//! `read`: entries to stdout, as they are for a pipe and escaped for a terminal.

use std::{
    collections::HashSet,
    io::{IsTerminal, Write},
    time::Duration,
};

use anyhow::{Result, ensure};
use indicatif::HumanBytes;
use tine::{FeedStatus, IdentityStatus, Mode};

use super::{
    Cli,
    client::{has_code, route_of, with_query},
    feeds::warn_if_not_cosigned,
    pick::title,
    watchdog::Limit,
};
use crate::{
    api::{
        ApiError, ErrorBody,
        framing::Run,
        types::{self, Moment, Seconds},
    },
    args::Read,
    output::{Escaped, Output, entries, feed_argument, note},
};

/// How long a feed that has just been followed waits for its first peer, unless `--timeout` says.
const FIRST_ANSWER: Duration = Duration::from_secs(2);

impl Cli {
    /// Prints the entries of a feed, an identity or a group. Forks and troubles with single members are warnings on
    /// stderr.
    pub async fn read(
        mut self,
        Read { feed, from, count, tail, since, until, raw, live, held, timeout }: Read,
    ) -> Result<()> {
        self.client.give_up_after(timeout.map(Limit::Silence));
        let status = self.find(&feed).await?;
        if tail.is_some() {
            self.client.require_revision(2, "--tail").await?;
        }
        let has_period = since.or(until).is_some();
        if has_period {
            self.client.require_revision(3, "--since and --until").await?;
        }
        ensure!(
            since.zip(until).is_none_or(|(since, until)| since <= until),
            "--since is later than --until"
        );
        let is_written_here = status.writable || status.identity.is_some_and(|identity| identity.manager);
        // A followed feed that is written elsewhere may look empty only because no peer has answered yet, so wait for
        // one. There is no need in a sparse read, which waits in the daemon, or in a live one, which gets the entries
        // when they come.
        if status.length == 0
            && status.followed
            && !is_written_here
            && status.mode != Mode::Sparse
            && !live
            && !held
        {
            self.await_first_answer(&status, timeout.unwrap_or(FIRST_ANSWER)).await?;
        }
        warn_if_not_cosigned(&status);
        warn_if_disowned(&status);
        let argument = feed_argument(status.id, status.name.as_deref());
        if live && status.cleared > 0 && status.keep.is_none() && from == 0 && tail.is_none() && !has_period {
            note(format_args!(
                "warning: entries were cleared here, so a live read needs a peer to serve them; `tine read {argument} --tail 1 --live` starts at the end"
            ));
        }
        let query = types::Read {
            from,
            count,
            tail,
            since: since.map(Moment),
            until: until.map(Moment),
            live,
            held,
            // Ask for descriptions of attached files, unless the daemon is too old to know this parameter.
            files: self.client.revision() >= 2,
            times: self.output.json && self.client.revision() >= 3,
            timeout: timeout.map(Seconds),
        };
        let route = with_query(route_of(status.id) + "/entries", &query)?;
        let mut body = match self.client.open(&route).await {
            Err(error) if is_a_members_fault(&error) => return self.note_member_error(error.downcast()?),
            body => body.map_err(|error| name_identity(error, &status))?,
        };
        let mut feeds_warned_of_fork = HashSet::new();
        let mut shown = 0;
        while let Some(run) = body.next(Run::split).await? {
            let run = match run {
                // A live read outlasts any error about one member. Every read outlasts one that a member caused.
                Err(error) if (live && is_about_a_member(&error, &status)) || is_a_members_fault(&error) => {
                    self.note_member_error(error.downcast()?)?;
                    continue;
                }
                run => run.map_err(|error| name_identity(error, &status))?,
            };
            shown += run.batch.len() as u64;
            if run.disputed && feeds_warned_of_fork.insert(run.feed) {
                warn_of_fork(&run, &status);
            }
            self.output.write(&render(run, &argument, self.output, raw)?)?;
        }
        if status.identity.is_some() {
            // A live read of an identity ends by itself only at its `--count`. Any other end means that the node
            // stopped.
            ensure!(!live || count == Some(shown), "the node has stopped");
            let identity: IdentityStatus = self.client.get(&format!("/v1/identities/{}", status.id)).await?;
            if let Some(reason) = identity.reason {
                note(format_args!(
                    "warning: this identity is {}, and nothing new counts: {}",
                    identity.state,
                    Escaped(reason)
                ));
            }
        }
        // Tell a person why nothing was printed, unless they asked for no entries.
        if shown == 0 && count.or(tail) != Some(0) && std::io::stderr().is_terminal() {
            let advice = if is_written_here {
                String::new()
            } else {
                format!("; `tine sync {argument}` waits for more")
            };
            let is_group = status.identity.is_some_and(|identity| identity.group);
            let content = match (has_period, is_group) {
                (true, _) => "no entry of that time".into(),
                (false, true) => "no such message for you".into(),
                (false, false) => entries(status.length),
            };
            note(format_args!("{} has {content} here{advice}", title(status.id, &status.name)));
        }
        Ok(())
    }

    /// Reports an error about one member, which does not fail the read. With `--json` it also goes to stdout, since
    /// a program must learn which entries to take back.
    fn note_member_error(&self, error: ApiError) -> Result<()> {
        note(format_args!("warning: {}", Escaped(&error.message)));
        self.output.show(&ErrorBody { error }, |_| "")
    }

    /// Waits for a peer to tell the feed's length. Warns if none does, since the feed would otherwise look empty.
    async fn await_first_answer(&mut self, feed: &FeedStatus, timeout: Duration) -> Result<()> {
        let request = types::Sync { length: None, replicas: None, timeout: Some(Seconds(timeout)) };
        let route = route_of(feed.id);
        // The read itself meets any other error that matters to it.
        if let Err(error) = self.client.post::<FeedStatus>(&format!("{route}/sync"), &request).await
            && has_code(&error, &["timeout"])
            && self.client.get::<FeedStatus>(&route).await?.length == 0
        {
            note(format_args!(
                "warning: {} may not be empty, since no head of it has been accepted yet: {}. `tine sync {}` waits longer",
                title(feed.id, &feed.name),
                Escaped(error.to_string()),
                feed_argument(feed.id, feed.name.as_deref())
            ));
        }
        Ok(())
    }
}

/// Whether a message of a group cannot be read because of its writer: its grant is faulty, or it is held back until its
/// key or an earlier message arrives. One member must not be able to make everybody's reads fail that way.
fn is_a_members_fault(error: &anyhow::Error) -> bool {
    has_code(error, &["bad_grant", "held_back"])
}

fn is_about_a_member(error: &anyhow::Error, requested: &FeedStatus) -> bool {
    error
        .downcast_ref::<ApiError>()
        .is_some_and(|error| error.about.feed.is_some_and(|feed| feed != requested.id))
}

/// Makes the hint for a member's missing entry speak of the identity that was read. The member's own feed may go on
/// with entries that the identity has disowned.
fn name_identity(mut error: anyhow::Error, requested: &FeedStatus) -> anyhow::Error {
    if let Some(ApiError { code, about, .. }) = error.downcast_mut()
        && code == "unavailable"
        && requested.identity.is_some()
    {
        about.identity = Some(requested.id);
    }
    error
}

fn warn_if_disowned(feed: &FeedStatus) {
    for part in &feed.part_of {
        if let Some(from) = part.disowned_from.filter(|&from| from < feed.length) {
            let owner = title(part.identity, &part.identity_name);
            note(format_args!("warning: {owner} has disowned this copy's entries from {from} on"));
        }
    }
}

/// Warns that `run` is disputed. Its feed is the `requested` one, or a member of that identity.
fn warn_of_fork(run: &Run, requested: &FeedStatus) {
    let which = match run.start {
        0 => "its entries are".into(),
        index => format!("entry {index} and all after it are"),
    };
    let (subject, feed) = match run.feed {
        Some(member) => ("a feed of this identity", feed_argument(member, None)),
        None => ("this feed", feed_argument(requested.id, requested.name.as_deref())),
    };
    note(format_args!("warning: {subject} has forked, and {which} disputed; see `tine forks show {feed}`"));
}

/// The bytes to print for `run`: one line for each entry, escaped for a terminal. With `raw`, a pipe gets the bare
/// entries. Otherwise an entry that attaches a file is followed by the `tine get` command for it, in which `feed`
/// names the feed.
fn render(run: Run, feed: &str, output: Output, raw: bool) -> Result<Vec<u8>> {
    let mut text = Vec::with_capacity(run.batch.packed().len());
    if output.json {
        run.into_lines().try_for_each(|line| output.push_json(&mut text, &line))?;
    } else if let Some(file) = &run.file
        && (!raw || output.is_terminal)
    {
        let caption = run.batch.iter().next().unwrap_or_default();
        if output.is_terminal {
            write!(text, "{}", Escaped(caption))?;
        } else {
            text.extend_from_slice(caption);
        }
        let gap = if caption.is_empty() { "" } else { " " };
        let member = run.feed.map_or(String::new(), |member| format!(" --member {member:.12}"));
        writeln!(
            text,
            "{gap}[file {}, {}: tine get {feed} {}{member}]",
            file.safe_name(),
            HumanBytes(file.size),
            run.start
        )?;
    } else if output.is_terminal {
        run.batch.iter().try_for_each(|entry| writeln!(text, "{}", Escaped(entry)))?;
    } else {
        for entry in run.batch.iter() {
            text.extend_from_slice(entry);
            if !raw {
                text.push(b'\n');
            }
        }
    }
    Ok(text)
}
