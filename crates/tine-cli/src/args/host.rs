//! The commands for hosts and their clients.

use std::{num::NonZeroU32, time::Duration};

use clap::{ArgGroup, Subcommand};
use tine::PeerId;

use crate::values::{Keep, Quota, keep, peer, quota, seconds};

#[derive(Subcommand)]
pub enum Host {
    /// On a host: print a string with which other nodes become its clients
    Invite {
        #[command(flatten)]
        limits: Limits,
        /// How many clients it makes [default: 1]
        #[arg(long, value_name = "N")]
        uses: Option<NonZeroU32>,
        /// How long it can be used, such as 7d [default: 24h]
        #[arg(long, value_name = "TIME", value_parser = seconds)]
        expires: Option<Duration>,
    },
    /// On a host: make invites unusable. The clients that they have made stay
    Withdraw {
        /// Only this one [default: all]
        invite: Option<String>,
    },
    /// On a host: list the clients, what each stores, and when it was last seen
    Clients,
    /// On a host: change a client's limits
    #[command(group(ArgGroup::new("limit").args(["quota", "keep"]).multiple(true).required(true)))]
    Set {
        /// Its name or its id
        client: String,
        #[command(flatten)]
        limits: Limits,
    },
    /// On a host: end a client, and drop what only it needed
    Remove {
        /// Its name or its id
        client: String,
    },
    /// Have a host keep and serve all that this node writes, from now on
    Use {
        /// The invite of the host's operator; - reads it from stdin
        invite: String,
        /// This node's name at the host
        #[arg(long)]
        name: String,
    },
    /// Stop using a host, which drops what only this node needed
    Leave {
        /// Its id, as the status shows it
        #[arg(value_parser = peer)]
        peer: PeerId,
    },
    /// Leave a token with which hosts have this node woken when a message comes
    WakeToken {
        /// What the push service needs; - reads it from stdin
        #[arg(required_unless_present = "clear")]
        token: Option<String>,
        /// Take the token back
        #[arg(long, conflicts_with = "token")]
        clear: bool,
    },
}

#[derive(clap::Args)]
pub struct Limits {
    /// Store at most this much for each client, such as 1GiB; `none` is no limit
    #[arg(long, value_name = "SIZE", value_parser = quota)]
    pub quota: Option<Quota>,
    /// Drop entries and files this long after they came, such as 30d; `forever` is no limit
    #[arg(long, value_name = "TIME", value_parser = keep)]
    pub keep: Option<Keep>,
}
