//! The command line.

mod files;
mod group;
mod host;
mod identity;

use std::{
    path::PathBuf,
    time::{Duration, SystemTime},
};

use clap::{
    ArgGroup, Parser, Subcommand,
    builder::{PossibleValuesParser, TypedValueParser},
};
use tine::{Address, Files, Mode, PeerId};
use tine_prefix::{Scheme, schemes};

pub use self::{
    files::{Attach, Get},
    group::{Group, Introduction},
    host::{Host, Limits},
    identity::{Identity, Join},
};
use crate::{
    daemon::Options,
    input::Encoding,
    moment::moment,
    values::{Keep, Quota, keep, peer, quota, seconds},
};

/// Replicate signed append-only feeds, and prove it when an author forks one.
#[derive(Parser)]
#[command(name = "tine", version)]
pub struct Args {
    /// Where the keys, the store and the socket are [default: the platform's data directory]
    #[arg(long, global = true, display_order = 900, env = "TINE_HOME", value_name = "DIR")]
    pub home: Option<PathBuf>,
    /// Print JSON: one value, or one per line for streams
    #[arg(long, global = true, display_order = 900)]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run a node in the foreground
    Run(Box<Options>),
    /// Watch real nodes replicate a feed, catch a fork and go on, on loopback
    Demo {
        /// Then leave them running, and open the page on the fork
        #[arg(long)]
        ui: bool,
        /// Only print the page's address
        #[arg(long, requires = "ui")]
        no_open: bool,
    },
    /// Look at the node in a browser
    Ui {
        /// Only print the page's address
        #[arg(long)]
        no_open: bool,
        /// Serve it on this port of 127.0.0.1, as for an SSH tunnel [default: any free one]
        #[arg(long, default_value_t = 0, hide_default_value = true)]
        port: u16,
    },
    /// Show the node, its peers, and who has each feed
    Status {
        /// Show only this feed
        feed: Option<String>,
    },
    /// List the feeds
    Feeds {
        /// Include unfollowed feeds whose entries are still stored
        #[arg(long)]
        all: bool,
    },
    /// Make a feed
    Create {
        /// Its name on this node
        name: String,
        /// Encrypt its entries; the key that reads them travels in its link
        #[arg(long)]
        private: bool,
        /// Make it a member of this identity, which this node manages
        #[arg(long)]
        identity: Option<String>,
    },
    /// Be one person on many devices, and go on after a loss or a fork
    #[command(subcommand)]
    Identity(Identity),
    /// Talk in private with several people, and remove any of them
    #[command(subcommand)]
    Group(Group),
    /// Keep feeds for other nodes, or have this node's kept
    #[command(subcommand)]
    Host(Host),
    /// Add this device to an identity or a group, with an invite from its manager
    Join(Join),
    /// Print one string with which others can follow a feed
    Link {
        feed: String,
        /// Leave out the key that reads a private feed, for a mirror or a witness
        #[arg(long)]
        blind: bool,
    },
    /// Add entries to your own feed. They cannot be taken back
    Append(Append),
    /// Add an entry with a file of any size
    Attach(Attach),
    /// Fetch the file of an entry, or a range of it
    Get(Get),
    /// Replicate a feed, or change how it is followed
    Follow(Follow),
    /// Stop replicating a feed
    Unfollow {
        feed: String,
        /// Also drop all that is stored of it
        #[arg(long)]
        purge: bool,
    },
    /// Give a feed another name on this node
    Rename { feed: String, name: String },
    /// Destroy your own feed, and its key, on this node
    Delete {
        feed: String,
        /// Do not ask first
        #[arg(long)]
        force: bool,
    },
    /// Connect to a peer, and keep redialling it
    Connect { address: Address },
    /// Close the connection to a peer, and forget it
    Disconnect {
        /// Its id, or an address that ends in its id
        #[arg(value_parser = peer)]
        peer: PeerId,
    },
    /// Refuse a peer on every protocol
    Block {
        #[arg(value_parser = peer)]
        peer: PeerId,
    },
    /// Stop refusing a peer
    Unblock {
        #[arg(value_parser = peer)]
        peer: PeerId,
    },
    /// Wait until a feed has caught up, or until peers have a copy
    Sync(Sync),
    /// Print a feed's entries, one per line
    Read(Read),
    /// List the proven forks, or look at one
    Forks {
        #[command(subcommand)]
        command: Option<Forks>,
    },
    /// Print a proof about a feed that anyone can check offline
    Prove(Prove),
    /// Check a proof file, with no daemon
    Verify {
        /// The proof, or - for stdin
        file: PathBuf,
        /// A second positional certificate, to relate to the first
        other: Option<PathBuf>,
    },
    /// Write all of the running node, with its keys, to one file
    Backup {
        /// The new backup, or - for stdout
        file: PathBuf,
    },
    /// Make a new home from a backup, with no daemon
    Restore {
        /// The backup, or - for stdin
        file: PathBuf,
    },
    /// Move a stopped node to another directory or disk, with no need for a recovery
    Move {
        /// It must be empty or absent
        new_home: PathBuf,
    },
    /// Print feeds as one bundle file, which holds no keys
    Export(Export),
    /// Verify a bundle, and store what is new in it
    Import {
        /// The bundle, or - for stdin
        file: PathBuf,
    },
    /// Drop some entries or files from this node; proofs keep working
    Clear(Clear),
    /// Verify the whole store, with or without a daemon
    Check {
        /// Fetch damaged entries again from peers
        #[arg(long)]
        repair: bool,
        /// How long to wait for a peer to serve them [default: 10]
        #[arg(long, value_name = "SECONDS", value_parser = seconds, requires = "repair")]
        timeout: Option<Duration>,
    },
    /// Remove what was cleared or purged from the store's file
    Compact,
    /// Measure the prefix authentication schemes of the literature
    Schemes {
        /// Over logs of up to this many items
        #[arg(long, value_name = "N", default_value_t = 1024, value_parser = clap::value_parser!(u64).range(1..=1 << 20))]
        length: u64,
    },
    /// Apply one of those schemes to the lines of a file, with no daemon
    #[command(subcommand)]
    Prefix(Prefix),
    /// Print what happens, as it happens
    Events,
    /// Print a script that completes these commands in a shell
    Completions { shell: clap_complete::Shell },
    /// Move the right to write a feed
    #[command(subcommand)]
    Key(Key),
    /// Let a recovering feed take appends at once, at the risk of forking it
    Unlock {
        feed: String,
        /// Confirm that this node holds every entry that was ever signed
        #[arg(long, required = true)]
        force: bool,
    },
}

#[derive(clap::Args)]
#[command(group(ArgGroup::new("source").required(true)), allow_negative_numbers = true)]
#[command(
    override_usage = "tine append [OPTIONS] <FEED> <TEXT|--lines <FILE>|--file <FILE>|--follow <FILE>>"
)]
pub struct Append {
    pub feed: String,
    /// One entry; - takes all of stdin
    #[arg(group = "source")]
    pub text: Option<std::ffi::OsString>,
    /// An entry for each line of a text file; - is stdin
    #[arg(long, group = "source", value_name = "FILE")]
    pub lines: Option<PathBuf>,
    /// One entry with exactly the bytes of a file; - is stdin
    #[arg(long, group = "source")]
    pub file: Option<PathBuf>,
    /// An entry for each line of a log, as it grows and is rotated; it goes on where it last stopped
    #[arg(long, group = "source", value_name = "FILE")]
    pub follow: Option<PathBuf>,
    /// Append only if the feed has this length
    #[arg(long, value_name = "N", conflicts_with = "follow")]
    pub at: Option<u64>,
    /// Give up if the daemon is away for this long [default: a pipe and --follow wait for it]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    pub timeout: Option<Duration>,
    /// The encoding of --lines, such as windows-1252, or `bytes` for none [default: UTF-8 or UTF-16, as detected]
    #[arg(long, conflicts_with_all = ["text", "file"], value_name = "NAME")]
    pub encoding: Option<Encoding>,
}

#[derive(clap::Args)]
pub struct Follow {
    /// A link or an id; - reads it from stdin, which keeps a read key out of the process list
    pub feed: String,
    /// Its name on this node
    #[arg(long)]
    pub name: Option<String>,
    /// How much to keep: full (the default), sparse (what is read) or witness (no entries)
    #[arg(long)]
    pub mode: Option<Mode>,
    /// In sparse mode, keep fetching the newest N entries
    #[arg(long, value_name = "N")]
    pub tail: Option<u64>,
    /// Accept only heads that a quorum of these nodes has cosigned
    #[arg(long, value_name = "ID", value_parser = peer, num_args = 1.., value_delimiter = ',')]
    pub witness: Vec<PeerId>,
    /// How many witnesses make a quorum; 0, alone, ends the need for one [default: a majority]
    #[arg(long, value_name = "K")]
    pub quorum: Option<usize>,
    /// Which files to fetch: on-demand (the default) or all
    #[arg(long, value_name = "WHICH")]
    pub files: Option<Files>,
    /// Fetch at most this much of its entries and files, such as 500MiB; `none` leaves it to the node's quotas
    #[arg(long, value_name = "SIZE", value_parser = quota)]
    pub quota: Option<Quota>,
    /// Drop entries and files this long after they came, such as 30d; `forever` ends that
    #[arg(long, value_name = "TIME", value_parser = keep)]
    pub keep: Option<Keep>,
}

#[derive(clap::Args)]
#[command(group(ArgGroup::new("which").required(true)), override_usage = "tine sync [OPTIONS] <FEED|--all>")]
pub struct Sync {
    #[arg(group = "which")]
    pub feed: Option<String>,
    /// Wait for every followed feed
    #[arg(long, group = "which", conflicts_with = "length")]
    pub all: bool,
    /// Wait for this length, whatever peers have
    #[arg(long, value_name = "N")]
    pub length: Option<u64>,
    /// Wait until this many peers have stored the feed
    #[arg(long, value_name = "K")]
    pub replicas: Option<usize>,
    /// Wait instead until every host of this node holds all of it
    #[arg(long, conflicts_with_all = ["length", "replicas"])]
    pub hosts: bool,
    /// Give up after this long [default: never]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    pub timeout: Option<Duration>,
}

#[derive(clap::Args)]
pub struct Read {
    pub feed: String,
    /// Start at this index; the first entry is 0
    #[arg(long, value_name = "I", default_value_t = 0)]
    pub from: u64,
    /// Stop after this many entries
    #[arg(long, value_name = "N")]
    pub count: Option<u64>,
    /// Start with the last N entries
    #[arg(long, value_name = "N", conflicts_with_all = ["from", "count"])]
    pub tail: Option<u64>,
    /// Only entries that this node stored from this time on, such as 14:00 or '2026-03-01 14:00', or in the last 15m
    #[arg(long, value_name = "TIME", value_parser = moment, allow_hyphen_values = true, conflicts_with = "tail")]
    pub since: Option<SystemTime>,
    /// Only entries that it stored before this time
    #[arg(long, value_name = "TIME", value_parser = moment, allow_hyphen_values = true, conflicts_with_all = ["tail", "live"])]
    pub until: Option<SystemTime>,
    /// Write only the entries' bytes, with no newline after each
    #[arg(long, conflicts_with = "json")]
    pub raw: bool,
    /// Keep printing entries as they come
    #[arg(long)]
    pub live: bool,
    /// Print only the entries that are stored here, and fetch none
    #[arg(long, conflicts_with = "live")]
    pub held: bool,
    /// How long to wait for an entry that must be fetched [default: 10 without progress]
    #[arg(long, value_name = "SECONDS", value_parser = seconds, conflicts_with = "live")]
    pub timeout: Option<Duration>,
}

#[derive(clap::Args)]
#[command(group(ArgGroup::new("claim").required(true)))]
pub struct Prove {
    pub feed: String,
    /// That the entry with this index is in the feed
    #[arg(long, group = "claim", value_name = "I")]
    pub entry: Option<u64>,
    /// That the feed continues its first S entries
    #[arg(long, group = "claim", value_name = "S")]
    pub prefix: Option<u64>,
    /// That entry I came before entry J
    #[arg(long, group = "claim", num_args = 2, value_names = ["I", "J"], action = clap::ArgAction::Set)]
    pub before: Vec<u64>,
    /// The positional certificate of length N
    #[arg(long, group = "claim", value_name = "N")]
    pub position: Option<u64>,
    /// Also that this identity owns the entry, or else has disowned it
    #[arg(long, requires = "entry", conflicts_with_all = ["prefix", "before", "position"])]
    pub identity: Option<String>,
    /// Speak of this node's entry, where the identity has pinned another branch
    #[arg(long, requires = "identity")]
    pub disowned: bool,
}

#[derive(clap::Args)]
pub struct Export {
    /// The feeds [default: all]
    #[arg(value_name = "FEED")]
    pub feeds: Vec<String>,
    /// Start at this index
    #[arg(long, value_name = "I", default_value_t = 0)]
    pub from: u64,
    /// Stop after this many entries
    #[arg(long, value_name = "N")]
    pub count: Option<u64>,
}

#[derive(clap::Args)]
pub struct Clear {
    pub feed: String,
    /// Start at this index
    #[arg(long, value_name = "I", default_value_t = 0)]
    pub from: u64,
    /// How many entries
    #[arg(long, value_name = "N", required_unless_present_any = ["disowned", "files"])]
    pub count: Option<u64>,
    /// Keep the entries, and drop only their files; without --count, those of all entries
    #[arg(long)]
    pub files: bool,
    /// All entries that this identity or group has disowned
    #[arg(long, conflicts_with_all = ["from", "count", "files", "force"])]
    pub disowned: bool,
    /// Even if they are your own, and no connected peer says that it holds them
    #[arg(long)]
    pub force: bool,
}

#[derive(Subcommand)]
pub enum Forks {
    /// Draw a feed's fork
    Show { feed: String },
    /// Print the proof file of a feed's fork
    Export { feed: String },
}

#[derive(Subcommand)]
pub enum Key {
    /// Print the secret key of your own feed
    Export { feed: String },
    /// Take over a feed with an exported key
    Import {
        /// The exported key, or - for stdin
        file: PathBuf,
        /// Its name on this node [default: the name that it had]
        #[arg(long)]
        name: Option<String>,
    },
}

#[derive(Subcommand)]
pub enum Prefix {
    /// Print the digest of a file's lines
    Digest {
        #[command(flatten)]
        options: SchemeOptions,
        /// The lines, or - for stdin
        file: PathBuf,
        /// Take only this many lines
        #[arg(long, value_name = "N")]
        length: Option<u64>,
    },
    /// Print the certificate that a file's first lines are a prefix of it
    Certify {
        #[command(flatten)]
        options: SchemeOptions,
        /// The lines, or - for stdin
        file: PathBuf,
        /// How many lines the prefix has
        #[arg(long, value_name = "S")]
        from: u64,
        /// How many the longer log has [default: all]
        #[arg(long, value_name = "T")]
        to: Option<u64>,
    },
    /// Check a certificate
    Verify {
        #[command(flatten)]
        options: SchemeOptions,
        /// The certificate, or - for stdin
        certificate: PathBuf,
        /// Files whose lines must be the prefix or the longer log
        file: Vec<PathBuf>,
        /// A digest that must be that of one of the two
        #[arg(long, value_name = "HEX")]
        digest: Vec<String>,
    },
}

#[derive(clap::Args)]
pub struct SchemeOptions {
    #[arg(long, value_name = "NAME", value_parser = scheme())]
    pub scheme: &'static (dyn Scheme + std::marker::Sync),
    /// The encoding of the lines, as for `append`
    #[arg(long, value_name = "NAME")]
    pub encoding: Option<Encoding>,
}

fn scheme() -> impl TypedValueParser<Value = &'static (dyn Scheme + std::marker::Sync)> {
    PossibleValuesParser::new(schemes::ALL.iter().map(|scheme| scheme.name()))
        .try_map(|name| schemes::named(&name).ok_or("unknown scheme"))
}
