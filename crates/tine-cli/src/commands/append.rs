//! `append`. An entry cannot be taken back, so the input is checked first wherever possible.

use std::{
    ffi::OsString,
    io::IsTerminal,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use tine::{Batch, FeedStatus, MAX_ENTRY_SIZE};

use super::{
    Cli,
    appender::{Appender, is_in_doubt, is_transient},
    client::Client,
    lines, ship,
    watchdog::Limit,
};
use crate::{
    api::types::Appended,
    args::Append,
    home::Home,
    input::{Encoding, Source},
    output::{Escaped, Output, note},
};

/// Appends one entry, each line of a file (`--lines`), or the lines of a growing log (`--follow`), and prints the new
/// length. First it waits up to `--timeout` for a daemon.
pub async fn run(home: Home, options: Append, output: Output) -> Result<()> {
    let Append { feed, text, lines, file, follow, at, timeout, encoding } = options;
    // `--follow` may be started before its daemon, as at boot, so by default it alone waits for one.
    let max_wait = timeout.unwrap_or(if follow.is_some() { Duration::MAX } else { Duration::ZERO });
    let began = Instant::now();
    let mut has_warned = false;
    let (mut client, feed) = loop {
        // No sleep is needed between tries: connecting waits a second for a daemon.
        match open(&home, &feed, timeout, output).await {
            Err(error) if is_transient(&error) && began.elapsed() < max_wait => {
                if !has_warned {
                    has_warned = true;
                    note(format_args!("waiting: {}", Escaped(error.to_string())));
                }
            }
            outcome => break outcome?,
        }
    };
    if at.is_some() {
        client.require_revision(2, "--at").await?;
    }
    let mut appender = Appender::new(client, &feed, at, timeout).await?;
    match (lines, follow) {
        (Some(path), _) => lines::append(&mut appender, &path, encoding).await?,
        (None, Some(path)) => {
            ensure!(
                encoding.is_none_or(|encoding| encoding == Encoding::Bytes),
                "--follow takes the bytes as they are; to decode them, pipe the log into --lines -"
            );
            ship::follow(&mut appender, &path).await?;
        }
        (None, None) => append_one(&mut appender, one_entry(text, file)?).await?,
    }
    output.show(&Appended { length: appender.length }, |appended| format!("length {}", appended.length))
}

/// Connects to the daemon and finds the feed. Warns if an identity has pinned the feed, since new entries will not
/// count there.
async fn open(
    home: &Home,
    feed: &str,
    timeout: Option<Duration>,
    output: Output,
) -> Result<(Client, FeedStatus)> {
    let mut cli = Cli::open(home.clone(), output).await?;
    cli.client.give_up_after(timeout.map(Limit::Silence));
    let feed = cli.find_or_confirm(feed).await?;
    if feed.writable
        && let Some(part) = feed.part_of.iter().find(|part| part.pinned.is_some() && !part.group)
    {
        note(format_args!(
            "warning: identity {:.12} has pinned this feed, and disowns what is appended to it",
            part.identity
        ));
    }
    Ok((cli.client, feed))
}

/// The entry of a plain `append`: the contents of `--file`, stdin if the text is `-`, or else the text itself.
fn one_entry(text: Option<OsString>, file: Option<PathBuf>) -> Result<Vec<u8>> {
    let text = text.unwrap_or_default();
    let file = if file.is_none() && text == "-" { Some("-".into()) } else { file };
    if let Some(file) = file {
        return Source::open(&file)?.read_all(MAX_ENTRY_SIZE, "split it into several entries");
    }
    if std::io::stderr().is_terminal() && Path::new(&text).is_file() {
        note("warning: the entry is this file's name; for what is in the file, use --lines or --file");
    }
    Ok(text.into_encoded_bytes())
}

/// Appends one entry. If the request fails in a way that leaves its outcome unknown, the error says so.
async fn append_one(appender: &mut Appender, entry: Vec<u8>) -> Result<()> {
    match appender.send(Batch::from_entries([entry])?.packed().clone()).await {
        Err(error) if is_in_doubt(&error) => Err(error
            .context("the entry may or may not have been appended; check with `tine read FEED --tail 1`")),
        outcome => outcome,
    }
}
