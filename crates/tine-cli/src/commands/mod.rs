//! What each command does. Most are one request to the daemon, and a way to print its answer.

pub mod append;
mod appender;
mod atomic_file;
mod attach;
pub mod backup;
pub mod check;
mod client;
pub mod demo;
mod events;
mod feeds;
mod forks;
mod get;
mod group;
mod hints;
mod host;
mod identity;
mod keys;
mod lines;
pub mod move_home;
mod peers;
mod pick;
pub mod prefix;
mod progress;
mod read;
mod recovered_entries;
mod recovered_lines;
pub mod schemes;
mod ship;
mod status;
mod sync;
mod transfer;
pub mod ui;
pub mod verify;
mod watchdog;

use anyhow::Result;

use self::client::Client;
pub use self::hints::report;
use crate::{home::Home, output::Output};

/// What the commands that talk to a daemon work with. Each such command is a method, in the file for its subject.
pub struct Cli {
    home: Home,
    client: Client,
    output: Output,
}

impl Cli {
    pub async fn open(home: Home, output: Output) -> Result<Self> {
        Ok(Self { client: Client::connect(&home).await?, home, output })
    }
}
