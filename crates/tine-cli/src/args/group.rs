//! The commands for groups.

use std::time::Duration;

use clap::Subcommand;

use crate::values::seconds;

#[derive(Subcommand)]
pub enum Group {
    /// Make a private group, with this node as its manager and first member
    Create {
        /// Its name on this node
        name: String,
        /// Let newcomers read all that was written before they joined
        #[arg(long)]
        history: bool,
        #[command(flatten)]
        introduction: Introduction,
    },
    /// Show a group's state and its members
    Show { group: String },
    /// Print a string with which one member can join
    Invite {
        group: String,
        /// How long it can be used, such as 10min [default: 24h]
        #[arg(long, value_name = "TIME", value_parser = seconds)]
        expires: Option<Duration>,
    },
    /// Make invites unusable
    Withdraw {
        group: String,
        /// Only this one [default: all]
        invite: Option<String>,
    },
    /// Shut a member out. It reads nothing more, and what it writes from now on is disowned
    Remove {
        group: String,
        /// The member: its label or its id
        feed: String,
        /// Keep only its first N entries [default: all that this node knows, and all that other members have answered]
        #[arg(long, value_name = "N")]
        length: Option<u64>,
    },
    /// Show which members hold one of your messages
    Delivery {
        group: String,
        /// The message's index [default: that of the last message]
        #[arg(long, value_name = "I")]
        index: Option<u64>,
    },
    /// Go on managing a group whose roster has forked, from the home that made it or a backup of that
    Recover {
        group: String,
        /// Give up after this long [default: never]
        #[arg(long, value_name = "SECONDS", value_parser = seconds)]
        timeout: Option<Duration>,
    },
}

#[derive(clap::Args)]
pub struct Introduction {
    /// In a group, what the other members see you as
    #[arg(long)]
    pub label: Option<String>,
    /// In a group, your identity, so that revoking this device shuts it out there too [default: the only one that
    /// this node writes for]
    #[arg(long)]
    pub identity: Option<String>,
    /// In a group, name no identity of yours
    #[arg(long, conflicts_with = "identity")]
    pub no_identity: bool,
}
