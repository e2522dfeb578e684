//! The options of `run`. One type is both the flags and `config.toml`, so neither can lack one.

use std::{fs::File, io::ErrorKind, net::SocketAddr, num::NonZeroUsize, path::Path};

use anyhow::{Context, Result, anyhow, bail};
use bytesize::ByteSize;
use serde::Deserialize;
use tine::{Address, Builder, Node, PeerId};

use crate::{
    home::who_owns,
    input::{self, Source},
    values::{peer, size},
};

const MAX_CONFIG_FILE: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Clone, Default, Deserialize, clap::Args)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
#[command(
    after_help = "config.toml in the home takes the same options, under the same names. Flags win. SIGHUP makes the daemon read it again."
)]
pub struct Options {
    /// Listen here, instead of on every interface
    #[arg(long, value_name = "ADDR")]
    listen: Option<Vec<Address>>,
    /// Stay connected to this peer
    #[arg(long, value_name = "ADDR")]
    peer: Option<Vec<Address>>,
    /// Join this peer's network, to find feeds and be found through its DHT
    #[arg(long, value_name = "ADDR")]
    bootstrap: Option<Vec<Address>>,
    /// Others can reach this node here
    #[arg(long, value_name = "ADDR")]
    external_address: Option<Vec<Address>>,
    /// Refuse all peers but these
    #[arg(long, value_name = "PEER", value_parser = peer, value_delimiter = ',')]
    allow: Option<Vec<PeerId>>,
    /// Find peers on the local network
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
    mdns: Option<bool>,
    /// With =false, talk only to peers that are given or that dial in
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
    dht: Option<bool>,
    /// Use little data and power: relay no gossip, and have a few peers watch for forks instead
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
    light: Option<bool>,
    /// Carry connections for peers behind NATs
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
    relay_server: Option<bool>,
    /// Cosign the heads of all followed feeds, for those who name this node as a witness
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
    cosign: Option<bool>,
    /// How many peers to keep a session with [default: 50]
    #[arg(long, value_name = "N")]
    max_peers: Option<NonZeroUsize>,
    /// Fetch at most this much of each feed, such as 500MiB
    #[arg(long, value_name = "SIZE", value_parser = size)]
    feed_quota: Option<ByteSize>,
    /// Stop fetching when all feeds together hold this much
    #[arg(long, value_name = "SIZE", value_parser = size)]
    store_quota: Option<ByteSize>,
    /// Serve /metrics and /health, and nothing else, on this TCP address
    #[arg(long, value_name = "IP:PORT")]
    pub(super) metrics: Option<SocketAddr>,
    /// A shell command to run for each proven fork, with the proof on stdin
    #[arg(long, value_name = "COMMAND")]
    pub(super) on_fork: Option<String>,
    /// On a host, a shell command that wakes a client, with TINE_WAKE_TOKEN and TINE_CLIENT in its environment
    #[arg(long, value_name = "COMMAND")]
    pub(super) on_wake: Option<String>,
    /// How to write the log, which RUST_LOG filters [default: text]
    #[arg(long, value_name = "FORMAT")]
    pub(super) log_format: Option<LogFormat>,
}

impl Options {
    /// The options in a home's `config.toml`.
    pub(super) fn load(home: &Path) -> Result<Self> {
        let path = &home.join("config.toml");
        let file = match File::open(path) {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
                return Ok(Self::default());
            }
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                bail!("cannot read {}: {error}; {}", path.display(), who_owns(path))
            }
            other => other.with_context(|| format!("cannot read {}", path.display()))?,
        };
        let source = Source { file, name: path.display().to_string() };
        let bytes = source.read_all(MAX_CONFIG_FILE, "it is not a file of options")?;
        let text = input::decode_loosely(&bytes).replace("\r\n", "\n").replace('\r', "\n");
        let place = |offset: usize| {
            format!("{}, line {}", path.display(), text.get(..offset).unwrap_or_default().split('\n').count())
        };
        let parsed: Result<Self, _> = toml::from_str(&text);
        // Bytes of another encoding are tolerated only in comments. In any value but a command, they fail the parse.
        let is_garbled = match &parsed {
            Ok(Self { on_fork, on_wake, .. }) => {
                on_fork.iter().chain(on_wake).any(|command| command.contains(char::REPLACEMENT_CHARACTER))
            }
            Err(_) => true,
        };
        if is_garbled
            && input::decode(&bytes).is_none()
            && let Some(offset) = text.find(char::REPLACEMENT_CHARACTER)
        {
            bail!("{}: not valid UTF-8; save the file as UTF-8", place(offset));
        }
        parsed.map_err(|error| {
            anyhow!("{}: {:.500}", place(error.span().map_or(0, |span| span.start)), error.message())
        })
    }

    /// Each option from `self` if it has it, else from `other`.
    pub(super) fn or(self, other: Self) -> Self {
        macro_rules! merge {
            ($($field:ident),*) => { Self { $($field: self.$field.or(other.$field)),* } };
        }
        merge!(
            listen,
            peer,
            bootstrap,
            external_address,
            allow,
            mdns,
            dht,
            light,
            relay_server,
            cosign,
            max_peers,
            feed_quota,
            store_quota,
            metrics,
            on_fork,
            on_wake,
            log_format
        )
    }

    /// Gives a running node the options that it can take.
    pub(super) async fn apply_to(&self, node: &Node) -> Result<(), tine::Error> {
        node.set_quotas(self.feed_quota.map(|size| size.0), self.store_quota.map(|size| size.0)).await?;
        node.set_peers(self.peer.clone().unwrap_or_default()).await
    }

    /// The names of the options that differ from those `at_start`, and that only a start applies.
    pub(super) fn needing_restart(&self, at_start: &Self) -> Vec<String> {
        macro_rules! changed {
            ($($field:ident),*) => {{
                // A new option must be named here or in the list below.
                let Self { peer: _, feed_quota: _, store_quota: _, on_fork: _, on_wake: _, $($field),* } = self;
                [$((stringify!($field), *$field != at_start.$field)),*]
            }};
        }
        let options = changed!(
            listen,
            bootstrap,
            external_address,
            allow,
            mdns,
            dht,
            light,
            relay_server,
            cosign,
            max_peers,
            metrics,
            log_format
        );
        options
            .into_iter()
            .filter(|(_, has_changed)| *has_changed)
            .map(|(name, _)| name.replace('_', "-"))
            .collect()
    }

    pub(super) fn configure(&self, mut builder: Builder) -> Builder {
        if self.listen.is_none() {
            builder = builder.listen_anywhere();
        }
        let each = |addresses: &Option<Vec<Address>>| addresses.clone().unwrap_or_default().into_iter();
        builder = each(&self.listen).fold(builder, Builder::listen);
        builder = each(&self.peer).fold(builder, Builder::peer);
        builder = each(&self.bootstrap).fold(builder, Builder::bootstrap);
        builder = each(&self.external_address).fold(builder, Builder::external_address);
        if let Some(peers) = &self.allow {
            builder = builder.allow_only(peers.clone());
        }
        if let Some(count) = self.max_peers {
            builder = builder.max_peers(count.get());
        }
        if let Some(size) = self.feed_quota {
            builder = builder.feed_quota(size.0);
        }
        if let Some(size) = self.store_quota {
            builder = builder.store_quota(size.0);
        }
        builder
            .relay_gossip(true)
            .light(self.light.unwrap_or(false))
            .dht(self.dht.unwrap_or(true))
            .mdns(self.mdns.unwrap_or(false))
            .relay_server(self.relay_server.unwrap_or(false))
            .cosign(self.cosign.unwrap_or(false))
    }
}
