//! `tine run`: a node, with its admin socket, until a signal stops it.

mod admin_socket;
mod hook;
mod metrics_server;
mod options;
mod reload;
mod routes;

use std::{io::IsTerminal, time::Duration};

use anyhow::{Context, Result, anyhow, bail};
use serde_json::json;
use tine::Node;
use tine_os::process::{self, LocalListener, Signals};
use tokio::net::TcpListener;
use tracing_subscriber::EnvFilter;

pub use self::options::Options;
use self::{admin_socket::AdminSocket, options::LogFormat, reload::Reloader};
use crate::{home::Home, output::Output};

/// How long clients get to hear that the node has stopped.
const SHUTDOWN_GRACE: Duration = Duration::from_millis(500);

/// Starts the node and all that serves it, and shuts it down at a signal. A second signal cuts the shutdown short.
/// `flags` override `config.toml`.
pub async fn run(home: Home, flags: Options, output: Output) -> Result<()> {
    // Sets the umask, which is the only way to make the admin socket private from the moment that it is bound.
    process::create_only_private_files();
    process::survive_file_size_limit()?;
    let mut signals = Signals::interrupt_or_terminate()?;
    let mut hangups = process::hangups()?;
    process::raise_descriptor_limit();
    let options = flags.clone().or(Options::load(home.directory())?);
    start_logging(options.log_format);
    let metrics_listener = match options.metrics {
        Some(address) => Some(
            TcpListener::bind(address).await.with_context(|| format!("cannot serve metrics on {address}"))?,
        ),
        None => None,
    };

    let node =
        options.configure(Node::builder(home.directory())).start().await.map_err(|error| match error {
            tine::Error::HomeInUse(_) => anyhow!("{error}; stop it first, or give this one another --home"),
            other => other.into(),
        })?;
    if let Some(listener) = metrics_listener {
        tracing::info!("serving metrics on {}", listener.local_addr()?);
        tokio::spawn(metrics_server::serve(listener, node.clone()));
    }
    let mut reloader = Reloader::new(node.clone(), home.directory().into(), flags, options);
    tokio::spawn(async move {
        while hangups.recv().await.is_some() {
            reloader.reload().await;
        }
    });
    let outcome = serve(&node, &home, output, &mut signals).await;
    tokio::select! {
        () = node.shutdown() => tracing::info!("stopped"),
        () = signals.next() => bail!("stopped at once; the store will be repaired at the next start"),
    }
    let server = outcome?;
    _ = tokio::time::timeout(SHUTDOWN_GRACE, server).await;
    Ok(())
}

fn start_logging(format: Option<LogFormat>) {
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new("tine=info"));
    let logger = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .log_internal_errors(false);
    match format {
        Some(LogFormat::Json) => logger.json().init(),
        _ => logger.with_target(false).with_ansi(std::io::stderr().is_terminal()).init(),
    }
}

/// Serves the admin socket until a signal comes, and returns the server, which still has clients to answer. Fails if
/// the node stops by itself first.
async fn serve(
    node: &Node,
    home: &Home,
    output: Output,
    signals: &mut Signals,
) -> Result<tokio::task::JoinHandle<()>> {
    let socket = home.socket();
    let server = serve_admin(node, home)?;

    let addresses = node.addresses().await?;
    for address in &addresses {
        tracing::info!("listening on {address}");
    }
    tracing::info!(socket = ?socket, "ready");
    if output.json {
        _ = output.show(&json!({ "peer_id": node.peer_id(), "addresses": addresses }), |_| "");
    }

    let outcome = tokio::select! {
        () = signals.next() => Ok(server),
        () = node.stopped() => {
            let cause = node.failure().unwrap_or_else(|| "one of its threads ended".into());
            Err(anyhow!("the node stopped, because {cause}. Nothing that it acknowledged is lost; start it again"))
        }
    };
    _ = std::fs::remove_file(&socket);
    outcome
}

/// Serves the admin socket until the node stops.
pub fn serve_admin(node: &Node, home: &Home) -> Result<tokio::task::JoinHandle<()>> {
    // The node holds the home's lock, so any existing socket was left by a daemon that was killed.
    let socket = home.socket();
    _ = std::fs::remove_file(&socket);
    let listener =
        LocalListener::bind(&socket).with_context(|| format!("cannot create {}", socket.display()))?;
    let routes = routes::admin_routes(node.clone());
    let node = node.clone();
    let server = axum::serve(AdminSocket::new(listener), routes)
        .with_graceful_shutdown(async move { node.stopped().await });
    Ok(tokio::spawn(async { _ = server.await }))
}
