//! The `tine` binary. It has three parts: the [`daemon`], the [`commands`] that are its clients, and the
//! [`api`] types that those two share.

mod api;
mod args;
mod commands;
mod daemon;
mod help;
mod home;
mod input;
mod moment;
mod output;
mod values;

use std::process::ExitCode;

use anyhow::Result;
use clap::FromArgMatches;

use crate::{
    args::{Args, Command},
    commands::{Cli, ui::Page},
    home::Home,
    output::{Output, PipeClosed},
};

fn main() -> ExitCode {
    let args = Args::from_arg_matches(&help::command().get_matches()).unwrap_or_else(|error| error.exit());
    match run_blocking(args) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.is::<PipeClosed>() => ExitCode::SUCCESS,
        Err(error) => {
            commands::report(&error);
            ExitCode::FAILURE
        }
    }
}

fn run_blocking(args: Args) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(run(args));
    // Do not wait for blocking threads, since one may still be reading stdin.
    runtime.shutdown_background();
    outcome
}

async fn run(Args { home, json, command }: Args) -> Result<()> {
    let output = Output::new(json);
    let cli = async || Cli::open(Home::locate(home.clone())?, output).await;
    match command {
        Command::Run(options) => daemon::run(Home::locate(home)?, *options, output).await,

        Command::Demo { ui, no_open } => {
            let page = if ui { Some(Page { port: 0, opens_browser: !no_open }) } else { None };
            commands::demo::run(page, output).await
        }
        Command::Ui { no_open, port } => {
            Page { port, opens_browser: !no_open }.serve(Home::locate(home)?, "", output).await
        }
        Command::Verify { file, other } => commands::verify::run(&file, other.as_deref(), output),
        Command::Schemes { length } => commands::schemes::run(length, output),
        Command::Prefix(command) => commands::prefix::run(command, output),
        Command::Restore { file } => commands::backup::restore(&Home::locate(home)?, &file, output).await,
        Command::Move { new_home } => commands::move_home::run(&Home::locate(home)?, &new_home, output).await,
        Command::Check { repair, timeout } => {
            commands::check::run(&Home::locate(home)?, repair, timeout, output).await
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut help::command(), "tine", &mut script);
            output.write(&script)
        }

        Command::Status { feed } => cli().await?.status(feed).await,
        Command::Events => cli().await?.events().await,
        Command::Feeds { all } => cli().await?.feeds(all).await,
        Command::Create { name, private, identity } => cli().await?.create(name, private, identity).await,
        Command::Identity(command) => cli().await?.identity(command).await,
        Command::Group(command) => cli().await?.group(command).await,
        Command::Host(command) => cli().await?.host(command).await,
        Command::Join(options) => cli().await?.join(options).await,
        Command::Link { feed, blind } => cli().await?.link(&feed, blind).await,
        Command::Append(options) => commands::append::run(Home::locate(home)?, options, output).await,
        Command::Attach(options) => cli().await?.attach(options).await,
        Command::Get(options) => cli().await?.get(options).await,
        Command::Key(command) => cli().await?.key(command).await,
        Command::Unlock { feed, force } => cli().await?.unlock(&feed, force).await,
        Command::Follow(options) => cli().await?.follow(options).await,
        Command::Unfollow { feed, purge } => cli().await?.unfollow(&feed, purge).await,
        Command::Rename { feed, name } => cli().await?.rename(&feed, name).await,
        Command::Delete { feed, force } => cli().await?.delete(&feed, force).await,
        Command::Sync(options) => cli().await?.sync(options).await,
        Command::Read(options) => cli().await?.read(options).await,
        Command::Connect { address } => cli().await?.connect(address).await,
        Command::Disconnect { peer } => cli().await?.disconnect(peer).await,
        Command::Block { peer } => cli().await?.block(peer).await,
        Command::Unblock { peer } => cli().await?.unblock(peer).await,
        Command::Forks { command } => cli().await?.forks(command).await,
        Command::Prove(options) => cli().await?.prove(options).await,
        Command::Export(options) => cli().await?.export(options).await,
        Command::Import { file } => cli().await?.import(&file).await,
        Command::Clear(options) => cli().await?.clear(options).await,
        Command::Backup { file } => cli().await?.backup(&file).await,
        Command::Compact => cli().await?.compact().await,
    }
}
