//! `prefix`: any scheme, applied to the lines of a file.
//!
//! A *scheme* is one way to hash a list so that a short certificate can show that one list is a prefix of another.

use std::{
    fs::File,
    path::{Path, PathBuf},
};

use anyhow::{Result, ensure};

use crate::{
    api::prefix::{Job, LogHead, Text, Validity},
    args::{Prefix, SchemeOptions},
    input::Source,
    output::Output,
};

pub fn run(command: Prefix, output: Output) -> Result<()> {
    let job = |options: SchemeOptions| Job::new(options.scheme, options.encoding);
    match command {
        Prefix::Digest { options, file, length } => {
            let head = job(options).digest(text(&Source::open(&file)?), length)?;
            output.show(&head, |head| format!("{}  {} lines", head.digest, head.length))
        }
        Prefix::Certify { options, file, from, to } => {
            let certificate = job(options).certify(text(&Source::open(&file)?), from, to)?;
            output.line(serde_json::to_string_pretty(&certificate)?)
        }
        Prefix::Verify { options, certificate, file, digest } => {
            let outcome = verify(&job(options), &certificate, &file, &digest);
            output.show(&Validity::of(&outcome), |validity| {
                if validity.valid { validity.message.clone() } else { String::new() }
            })?;
            outcome.map(drop)
        }
    }
}

fn text(source: &Source) -> Text<'_, &File> {
    Text { reader: &source.file, name: &source.name }
}

/// Checks a certificate, which shows that a shorter list of lines is a prefix of a longer one. Each of `files` and
/// `digests` must match one of those two lists, whose heads are returned.
fn verify(job: &Job, certificate: &Path, files: &[PathBuf], digests: &[String]) -> Result<[LogHead; 2]> {
    let heads = job.verify(text(&Source::open(certificate)?), digests)?;
    for path in files {
        let head = job.digest(text(&Source::open(path)?), None)?;
        ensure!(heads.contains(&head), "the certificate is not about the lines of {}", path.display());
    }
    Ok(heads)
}
