//! What each command does. Most are one request to the daemon, and a way to print its answer.

mod append;
mod check;
mod events;
mod feeds;
pub mod forks;
mod keys;
mod prefix;
mod read;
mod schemes;
mod status;
mod sync;
mod transfer;
pub mod verify;

use anyhow::Result;

use crate::{
    api::types::{Connect, Peer},
    args::{Args, Command},
    client::Client,
    daemon, demo,
    home::Home,
    output::Output,
};

/// What the commands that talk to a daemon work with.
pub struct Session {
    home: Home,
    client: Client,
    output: Output,
}

pub async fn run(Args { home, json, command }: Args) -> Result<()> {
    let output = Output::new(json);
    let connect = async || {
        let home = Home::locate(home.clone())?;
        anyhow::Ok(Session { client: Client::connect(&home).await?, home, output })
    };
    match command {
        Command::Demo => demo::run(output).await,
        Command::Verify { file, other } => verify::run(&file, other.as_deref(), output),
        Command::Schemes { length } => schemes::run(length, output),
        Command::Prefix(command) => prefix::run(command, output),
        Command::Run(options) => daemon::run(Home::locate(home)?, *options, output).await,
        Command::Status => connect().await?.status().await,
        Command::Feeds { all } => connect().await?.feeds(all).await,
        Command::Create { name, private } => connect().await?.create(name, private).await,
        Command::Link { feed, blind } => connect().await?.link(&feed, blind).await,
        Command::Append(options) => connect().await?.append(options).await,
        Command::Follow(options) => connect().await?.follow(options).await,
        Command::Unfollow { feed, purge } => connect().await?.unfollow(&feed, purge).await,
        Command::Sync(options) => connect().await?.sync(options).await,
        Command::Read(options) => connect().await?.read(options).await,
        Command::Forks { command } => connect().await?.forks(command).await,
        Command::Prove(options) => connect().await?.prove(options).await,
        Command::Export(options) => connect().await?.export(options).await,
        Command::Import { file } => connect().await?.import(&file).await,
        Command::Clear(options) => connect().await?.clear(options).await,
        Command::Check { repair, timeout } => connect().await?.check(repair, timeout).await,
        Command::Compact => connect().await?.compact().await,
        Command::Events => connect().await?.events().await,
        Command::Key(command) => connect().await?.key(command).await,
        Command::Unlock { feed, force } => connect().await?.unlock(&feed, force).await,
        Command::Connect { address } => {
            let peer: Peer = connect().await?.client.post("/v1/peers", &Connect { address }).await?;
            output.show(&peer, |peer| format!("connected to {}", peer.peer_id))
        }
        Command::Block { peer } => {
            let peer: Peer = connect().await?.client.post("/v1/blocked", &Peer { peer_id: peer }).await?;
            output.show(&peer, |peer| format!("blocked {}", peer.peer_id))
        }
        Command::Unblock { peer } => {
            let peer: Peer = connect().await?.client.delete(&format!("/v1/blocked/{peer}")).await?;
            output.show(&peer, |peer| format!("unblocked {}", peer.peer_id))
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(
                shell,
                &mut <Args as clap::CommandFactory>::command(),
                "tine",
                &mut script,
            );
            output.write(&script)
        }
        Command::Disconnect { peer } => {
            let peer: Peer = connect().await?.client.delete(&format!("/v1/peers/{peer}")).await?;
            output.show(&peer, |peer| format!("disconnected from {}", peer.peer_id))
        }
    }
}
