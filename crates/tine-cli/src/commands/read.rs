//! `read`: entries to stdout, as they are for a pipe and escaped for a terminal.

use std::io::Write;

use anyhow::Result;
use tine::FeedStatus;

use super::{Session, feeds::title};
use crate::{
    api::{
        framing::Run,
        types::{self, Seconds},
    },
    args::Read,
    client::{route, with_query},
    output::{Escaped, Output, entries, note},
};

impl Session {
    pub async fn read(mut self, Read { feed, from, count, live, timeout }: Read) -> Result<()> {
        let query = types::Read { from, count, live, timeout: timeout.map(Seconds) };
        let status: FeedStatus = self.client.get(&route("feeds", &feed)).await?;
        let mut body = self.client.open(&with_query(route("feeds", &feed) + "/entries", &query)?).await?;

        let (mut has_warned, mut is_empty) = (false, true);
        while let Some(run) = body.next(Run::split).await?.transpose()? {
            is_empty = false;
            if run.disputed && !std::mem::replace(&mut has_warned, true) {
                note(format_args!(
                    "warning: this feed has forked, and entry {} and all after it are disputed; see `tine forks show {:.12}`",
                    run.start, status.id
                ));
            }
            self.output.write(&render(run, self.output)?)?;
        }
        if is_empty && count != Some(0) && std::io::IsTerminal::is_terminal(&std::io::stderr()) {
            let advice = if status.writable { "" } else { "; `tine sync` waits for more" };
            note(format_args!(
                "{} has {} here{advice}",
                title(status.id, &status.name),
                entries(status.length)
            ));
        }
        Ok(())
    }
}

fn render(run: Run, output: Output) -> Result<Vec<u8>> {
    let mut text = Vec::with_capacity(run.batch.packed().len());
    if output.json {
        run.into_lines().try_for_each(|line| output.push_json(&mut text, &line))?;
    } else if output.is_terminal {
        run.batch.iter().try_for_each(|entry| writeln!(text, "{}", Escaped(entry)))?;
    } else {
        for entry in run.batch.iter() {
            text.extend_from_slice(entry);
            text.push(b'\n');
        }
    }
    Ok(text)
}
