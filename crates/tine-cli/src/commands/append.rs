//! `append`. Nothing can be taken back, so all that can be checked beforehand is.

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
    client::Client,
    courier::{Courier, is_in_doubt, may_pass},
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

pub async fn run(home: Home, options: Append, output: Output) -> Result<()> {
    let Append { feed, text, lines, file, follow, at, timeout, encoding } = options;
    // A shipper may be started before its daemon, as at boot.
    let patience = timeout.unwrap_or(if follow.is_some() { Duration::MAX } else { Duration::ZERO });
    let (began, mut has_said_so) = (Instant::now(), false);
    let (client, feed) = loop {
        match open(&home, &feed, timeout, output).await {
            Err(error) if may_pass(&error) && began.elapsed() < patience => {
                if !std::mem::replace(&mut has_said_so, true) {
                    note(format_args!("waiting: {}", Escaped(error.to_string())));
                }
            }
            outcome => break outcome?,
        }
    };
    if at.is_some() {
        client.require_current("--at")?;
    }
    let mut courier = Courier::new(client, &feed, at, timeout).await?;
    match (lines, follow) {
        (Some(path), _) => lines::append(&mut courier, &path, encoding).await?,
        (None, Some(path)) => {
            ensure!(
                encoding.is_none_or(|encoding| encoding == Encoding::Bytes),
                "--follow takes the bytes as they are; to decode them, pipe the log into --lines -"
            );
            ship::follow(&mut courier, &path).await?;
        }
        (None, None) => append_one(&mut courier, one_entry(text, file)?).await?,
    }
    output.show(&Appended { length: courier.length }, |appended| format!("length {}", appended.length))
}

async fn open(
    home: &Home,
    feed: &str,
    timeout: Option<Duration>,
    output: Output,
) -> Result<(Client, FeedStatus)> {
    let mut cli = Cli::open(home.clone(), output).await?;
    cli.client.give_up_after(timeout.map(Limit::Silence));
    let feed = cli.pick_for_good(feed).await?;
    if let Some(part) = feed.part_of.iter().find(|part| part.pinned.is_some() && feed.writable && !part.group)
    {
        note(format_args!(
            "warning: identity {:.12} has pinned this feed, and disowns what is appended to it",
            part.identity
        ));
    }
    Ok((cli.client, feed))
}

fn one_entry(text: Option<OsString>, file: Option<PathBuf>) -> Result<Vec<u8>> {
    let text = text.unwrap_or_default();
    if let Some(file) = file.or((text == "-").then(|| "-".into())) {
        return Source::open(&file)?.read_all(MAX_ENTRY_SIZE, "split it into several entries");
    }
    if std::io::stderr().is_terminal() && Path::new(&text).is_file() {
        note("warning: the entry is this file's name; for what is in the file, use --lines or --file");
    }
    Ok(text.into_encoded_bytes())
}

async fn append_one(courier: &mut Courier, entry: Vec<u8>) -> Result<()> {
    let sent = courier.send(Batch::from_entries([entry])?.packed().clone()).await;
    sent.map_err(|error| match is_in_doubt(&error) {
        true => error.context("the entry may or may not have been appended; check with `tine read`"),
        false => error,
    })
}
