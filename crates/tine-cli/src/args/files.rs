//! The options of the commands for files.

use std::{ops::Range, path::PathBuf, time::Duration};

use crate::values::{byte_range, seconds};

#[derive(clap::Args)]
pub struct Attach {
    pub feed: String,
    /// The file, of any size; - is stdin
    pub file: PathBuf,
    /// What the entry says beside the file
    #[arg(long, allow_hyphen_values = true)]
    pub text: Option<String>,
    /// The name that readers see [default: the file's own, without its directory]
    #[arg(long)]
    pub name: Option<String>,
    /// Its media type, such as video/mp4 [default: guessed from the name]
    #[arg(long = "type", value_name = "TYPE")]
    pub media_type: Option<String>,
}

#[derive(clap::Args)]
pub struct Get {
    pub feed: String,
    /// The entry that attaches the file; the first is 0
    pub index: u64,
    /// In an identity or a group, whose entry it is, by id or label
    #[arg(long, value_name = "MEMBER")]
    pub member: Option<String>,
    /// Only these bytes; TO is exclusive, and may be left out
    #[arg(long, value_name = "FROM-TO", value_parser = byte_range)]
    pub range: Option<Range<u64>>,
    /// A new file, or a directory in which the file gets a safe form of its name [default: stdout]
    #[arg(long, short, value_name = "PATH")]
    pub output: Option<PathBuf>,
    /// Replace the file that --output names
    #[arg(long, requires = "output")]
    pub force: bool,
    /// How long to wait for each part that must be fetched [default: 10 without progress]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    pub timeout: Option<Duration>,
}
