//! A node's three threads, and the queues between them.
//!
//! An entry from a peer goes from the network (`tine_net`) to the [engine], which verifies it, to the
//! [writer], which commits it and wakes its readers. An append goes to the writer, which commits it, to
//! the engine, which announces it, to the network. [`messages`] has all that they say to each other.

mod clock;
mod engine;
pub(crate) mod messages;
mod runner;
mod writer;

use std::sync::Arc;

use tine_net::{Memory, Network, Note, Request, Settings, StartError};
use tine_store::Store;
use tine_sync::Config;
use tokio::{
    runtime::Builder as Runtime,
    sync::{mpsc, oneshot},
};

pub(crate) use self::runner::Threads;
use self::{
    engine::Engine,
    messages::{ToEngine, ToWriter},
    writer::Writer,
};
use crate::{Address, Error, home::Seal, hub::Hub};

/// What the threads are started with.
pub(crate) struct Parts {
    pub(crate) store: Store,
    pub(crate) seal: Option<Seal>,
    pub(crate) hub: Arc<Hub>,
    pub(crate) replication: Config,
    pub(crate) node_key: tine_feed::NodeKey,
    pub(crate) settings: Settings,
    pub(crate) memory: Memory,
}

/// The application's way to each thread.
pub(crate) struct Senders {
    pub(crate) engine: mpsc::Sender<ToEngine>,
    pub(crate) writer: mpsc::Sender<ToWriter>,
    pub(crate) network: mpsc::Sender<Request>,
}

/// Answers once the network is listening, with the note of its ports if they are new.
pub(crate) type Listening = oneshot::Receiver<Result<Option<Note>, Error>>;

pub(crate) fn start(threads: &Threads, parts: Parts) -> Result<(Senders, Listening), Error> {
    let Parts { store, seal, hub, replication, node_key, settings, memory } = parts;
    let reader = store.reader().clone();
    let (to_engine, engine_inbox) = mpsc::channel(256);
    let (to_writer, from_application) = mpsc::channel(1024);
    let (engine_to_writer, from_engine) = mpsc::channel(2);
    let (to_network, engine_ends, network_ends) = tine_net::channels(hub.traffic.clone());

    let engine = Engine::new(replication, reader.clone(), hub.clone(), engine_to_writer, engine_ends);
    let stopping = threads.stopping.clone();
    threads.spawn("engine", Runtime::enable_time, move || engine.run(engine_inbox, stopping))?;

    let writer = Writer::new(store, seal, hub, to_engine.clone());
    threads.spawn("writer", Runtime::enable_time, move || writer.run(from_engine, from_application))?;

    let is_followed = Arc::new(move |feed| reader.record(feed).is_some_and(|record| record.followed));
    let (report_ports, listening) = oneshot::channel();
    let stopping = threads.stopping.clone();
    threads.spawn("network", Runtime::enable_all, async move || {
        match Network::start(&node_key, settings, memory, is_followed, network_ends).await {
            Ok(network) => {
                _ = report_ports.send(Ok(network.new_ports()));
                network.run(stopping).await;
            }
            Err(error) => _ = report_ports.send(Err(start_error(error))),
        }
    })?;

    Ok((Senders { engine: to_engine, writer: to_writer, network: to_network }, listening))
}

fn start_error(error: StartError) -> Error {
    match error {
        StartError::Listen(error) => Error::Listen { address: Address(error.address), cause: error.cause },
        StartError::System(cause) => Error::System(std::io::Error::other(cause)),
    }
}
