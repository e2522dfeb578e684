//! `verify`: checking proof files, with no daemon.

use std::path::Path;

use anyhow::{Result, bail};

use crate::{
    api::verdict::{MAX_PROOF_FILE, Verdict, parse},
    input::Source,
    output::Output,
};

/// Checks one proof file, or two positional certificates together, and prints what they show. Fails if that is nothing.
pub fn run(first: &Path, second: Option<&Path>, output: Output) -> Result<()> {
    let sources = [first].into_iter().chain(second).map(Source::open).collect::<Result<Vec<_>>>()?;
    let read = |source: &Source| Ok(parse(&source.read_json(MAX_PROOF_FILE, "no proof is that large")?));
    let verdict = Verdict::on(sources.iter().map(read).collect::<Result<_>>()?);
    output.show(&verdict, |verdict| if verdict.valid { verdict.announcement() } else { String::new() })?;
    if verdict.valid {
        return Ok(());
    }
    match &sources[..] {
        [first, second] => {
            bail!("{} and {} prove nothing together: {}", first.name, second.name, verdict.message)
        }
        _ => bail!("{} proves nothing: {}", sources[0].name, verdict.message),
    }
}
