//! The commands for identities.

use std::{path::PathBuf, time::Duration};

use clap::{ArgGroup, Subcommand};

use super::Introduction;
use crate::values::seconds;

#[derive(Subcommand)]
pub enum Identity {
    /// Make an identity that this node manages, and show its recovery words once
    Create {
        /// Its name on this node
        name: String,
    },
    /// Show an identity's state and its feeds
    Show { identity: String },
    /// Make your own feed a member, with all that is in it
    Add {
        identity: String,
        /// A feed that this node writes
        feed: String,
    },
    /// Print a string with which one device can join
    Invite {
        identity: String,
        /// How long it can be used, such as 10min [default: 24h]
        #[arg(long, value_name = "TIME", value_parser = seconds)]
        expires: Option<Duration>,
    },
    /// Make invites unusable
    Withdraw {
        identity: String,
        /// Only this one [default: all]
        invite: Option<String>,
    },
    /// Shut a device out. Followers keep what it wrote so far, and disown the rest
    Revoke {
        identity: String,
        /// The member: its label, its id, or its name on this node
        feed: String,
        /// Keep only its first N entries [default: all that this node knows]
        #[arg(long, value_name = "N")]
        length: Option<u64>,
    },
    /// Go on after a fork: pin the branch that this node holds, and make the next feed
    Continue {
        identity: String,
        /// The member: its label, its id, or its name on this node
        feed: String,
        /// The name of the next feed
        #[arg(long, value_name = "NEW")]
        name: String,
    },
    /// Make this node the manager, from the recovery words
    Recover {
        /// A file with the words, or - for stdin
        file: PathBuf,
        /// Catches words that were given as arguments, so that no error repeats them.
        #[arg(hide = true)]
        words: Vec<String>,
        /// The identity's name on this node
        #[arg(long)]
        name: String,
        /// Give up after this long [default: never]
        #[arg(long, value_name = "SECONDS", value_parser = seconds)]
        timeout: Option<Duration>,
    },
}

#[derive(clap::Args)]
#[command(group(ArgGroup::new("joiner").required(true)))]
pub struct Join {
    /// The invite; - reads it from stdin, which keeps it out of the process list
    pub invite: String,
    /// The name of this device's new feed, which followers see as its label; or the name of the group
    #[arg(long, group = "joiner")]
    pub name: Option<String>,
    /// Join with this own feed, and all that is in it
    #[arg(long, group = "joiner")]
    pub feed: Option<String>,
    #[command(flatten)]
    pub introduction: Introduction,
    /// Give up after this long
    #[arg(long, value_name = "SECONDS", value_parser = seconds, default_value = "60")]
    pub timeout: Duration,
}
