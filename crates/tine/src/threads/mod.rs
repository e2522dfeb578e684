//! A node's three threads, and the queues between them.
//!
//! An entry from a peer goes from the network (`tine_net`) to the [engine], which verifies it, to the
//! [writer], which commits it and wakes its readers. An append goes to the writer, which commits it, to
//! the engine, which announces it, to the network. [`messages`] has all that they say to each other.

mod clock;
mod engine;
pub(crate) mod messages;
mod news;
mod runner;
mod writer;

use std::{path::PathBuf, sync::Arc};

use tine_net::{Memory, Network, Note, Request, Settings, StartError};
use tine_store::{Disk, Store};
use tine_sync::Config;
use tokio::{
    runtime::Builder as Runtime,
    sync::{mpsc, oneshot},
};

use tokio_util::task::AbortOnDropHandle;

pub(crate) use self::runner::Threads;
use self::{
    engine::Engine,
    messages::{BackgroundTask, ToEngine, ToWriter},
    writer::Writer,
};
use crate::{
    Address, Error,
    home::{Home, OnDisk},
    hub::Hub,
};

/// What the threads are started with.
pub(crate) struct Parts {
    pub(crate) writer_thread: WriterThread,
    pub(crate) store: Store,
    pub(crate) on_disk: Option<OnDisk>,
    pub(crate) hub: Arc<Hub>,
    pub(crate) replication: Config,
    pub(crate) node_key: tine_feed::NodeKey,
    pub(crate) settings: Settings,
    pub(crate) memory: Memory,
    #[cfg(feature = "simulation")]
    pub(crate) machine: Option<usize>,
    pub(crate) background: BackgroundTask,
}

/// The application's way to each thread.
pub(crate) struct Senders {
    pub(crate) engine: mpsc::Sender<ToEngine>,
    pub(crate) writer: mpsc::Sender<ToWriter>,
    pub(crate) network: mpsc::Sender<Request>,
}

/// Answers once the network is listening, with the note of its ports if they are new.
pub(crate) type Listening = oneshot::Receiver<Result<Option<Note>, Error>>;

/// The writer's thread, which has opened the home and waits for its work.
pub(crate) struct WriterThread(oneshot::Sender<(Writer, [mpsc::Receiver<ToWriter>; 2])>);

/// Starts the writer's thread, and opens the home on it. The thread then waits for [`start`] to give it its work.
///
/// Each thread loads what it will go on to change, since an allocator may not give the memory that one thread has freed
/// to another. With many feeds, that would nearly double it.
pub(crate) async fn open_home(
    threads: &Threads,
    directory: Option<PathBuf>,
    disk: Disk,
) -> Result<(Home, WriterThread), Error> {
    let (report, opened) = oneshot::channel();
    let (give_work, work) = oneshot::channel();
    let writer_thread = WriterThread(give_work);
    threads.spawn("writer", Runtime::enable_time, async move || {
        _ = report
            .send(directory.as_deref().map_or_else(Home::in_memory, |directory| Home::open(directory, disk)));
        if let Ok((writer, [from_engine, from_application])) = work.await {
            Writer::run(writer, from_engine, from_application).await;
        }
    })?;
    Ok((opened.await.map_err(|_| Error::Stopped)??, writer_thread))
}

/// Makes the queues, starts the engine's and the network's threads, and sets the writer to work. The network runs only
/// once the engine has loaded its feeds.
pub(crate) fn start(threads: &Threads, parts: Parts) -> Result<(Senders, Listening), Error> {
    let Parts {
        writer_thread, store, on_disk, hub, replication, node_key, settings, memory, background, ..
    } = parts;
    let BackgroundTask { queues, future: background } = background;
    let reader = store.reader().clone();
    let (to_engine, engine_inbox) = mpsc::channel(256);
    let (to_writer, from_application) = mpsc::channel(1024);
    let (engine_to_writer, from_engine) = mpsc::channel(2);
    let (to_network, engine_ends, network_ends) = tine_net::channels(hub.traffic.clone());

    let writer = Writer::new(store, on_disk, hub.clone(), to_engine.clone());
    let (report_loaded, engine_has_loaded) = oneshot::channel();
    let (store, stopping) = (reader.clone(), threads.stopping.clone());
    threads.spawn("engine", Runtime::enable_time, async move || {
        let engine =
            Engine::new(replication, store, hub, engine_to_writer, engine_ends, queues, engine_inbox);
        // The background task runs on this thread, so that it works whatever the application's runtime does.
        let _background = AbortOnDropHandle::new(tokio::spawn(background));
        // The writer starts only now, so that the engine hears of each commit that it has not seen, and of no other.
        _ = writer_thread.0.send((writer, [from_engine, from_application]));
        _ = report_loaded.send(());
        engine.run(stopping).await;
    })?;

    let is_followed = Arc::new(move |feed| reader.record(feed).is_some_and(|record| record.followed));
    let (report_ports, listening) = oneshot::channel();
    let stopping = threads.stopping.clone();
    threads.spawn("network", Runtime::enable_all, async move || {
        let started = match () {
            #[cfg(feature = "simulation")]
            () if let Some(machine) = parts.machine => {
                let place = (crate::simulation::internet(), machine);
                Ok(Network::simulated(place, node_key.id(), settings, memory, network_ends))
            }
            () => Network::start(&node_key, settings, memory, is_followed, network_ends).await,
        };
        match started {
            Ok(mut network) => {
                _ = engine_has_loaded.await;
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
