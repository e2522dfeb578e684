//! The tasks that run the sessions.

use std::sync::Arc;

use libp2p::swarm::ConnectionId;
use tine_feed::PeerId;
use tine_sync::Offence;
use tokio::task::{JoinError, JoinSet};

use super::{frames::Session, large_frames::LargeFrames};
use crate::{connections::Connection, messages::ToEngine, shared_instant::SharedInstant, stack::Duplex};

/// A session whose task has returned.
pub(crate) struct Ended {
    pub(crate) connection: ConnectionId,
    pub(crate) peer: PeerId,
    pub(crate) offence: Option<Offence>,
}

#[derive(Default)]
pub(crate) struct SessionTasks {
    running: JoinSet<Ended>,
    large_frames: Arc<LargeFrames>,
}

impl SessionTasks {
    /// Starts the task that runs the session of the connection `carrier`. Does nothing if that has no session.
    pub(crate) fn spawn(&mut self, carrier: &Connection, streams: [Box<dyn Duplex>; 2], engine: ToEngine) {
        let Some(state) = &carrier.session else { return };
        let (connection, peer) = (carrier.id, carrier.peer);
        let session = Session {
            id: state.id,
            peer,
            dialled: carrier.is_dialler(),
            engine,
            large_frames: self.large_frames.clone(),
            last_heard: state.last_heard.clone(),
            last_sent: SharedInstant::new(),
        };
        self.running.spawn(async move { Ended { connection, peer, offence: session.run(streams).await } });
    }

    /// Waits for a session to end, or returns `None` if none is running. Re-raises the panic of a session.
    pub(crate) async fn next_ended(&mut self) -> Option<Ended> {
        match self.running.join_next().await?.map_err(JoinError::try_into_panic) {
            Ok(ended) => Some(ended),
            Err(Ok(panic)) => std::panic::resume_unwind(panic),
            Err(Err(_aborted)) => None,
        }
    }

    pub(crate) fn abort_all(&mut self) {
        self.running.abort_all();
    }
}
