//! Finds peers and moves frames. This is the only part of tine that knows libp2p.
//!
//! A [`Network`] runs on a thread of its own. It encrypts, frames and dials; it neither hashes nor touches
//! the disk. It talks to the application and to the engine, which drives the state machine, by the enums
//! in `messages.rs`.
//!
//! | To change | Start in |
//! |---|---|
//! | When a peer is dialled, or redialled | `dialer/` |
//! | Who is dialled when our own address changes | `contacts.rs` |
//! | Who is refused | `admission.rs` |
//! | Which connection carries a peer's session | `connections.rs` |
//! | Which sessions are closed when there are too many | `capacity.rs` |
//! | How frames are read and written | `session/` |
//! | How the holders of a feed are found | `discovery/` |
//! | When a light node uses its radio | `radio.rs` |
//! | Relays, and which addresses are advertised | `reach.rs` |
//! | A limit or time-out of libp2p | `tuning.rs` |
//! | What a behaviour of libp2p is kept from seeing | `filters.rs` |
//! | What is asked of libp2p, and what stands in for it in the simulation | `stack/` |
//! | What is done about the stack's events | `network/events.rs` |

mod address;
mod admission;
mod capacity;
mod clock;
mod connections;
mod contacts;
mod dialer;
mod discovery;
mod dns;
mod duplicate_keys;
mod explain;
mod filters;
mod gossip;
mod ids;
mod interfaces;
mod listeners;
mod messages;
mod network;
mod notes;
mod panics;
mod peer_list;
mod providers;
mod radio;
mod reach;
mod relaying;
mod report;
mod session;
mod settings;
mod shared_instant;
mod stack;
mod swarm;
mod traffic;
mod tuning;

pub use address::{Address, AddressError, MAX_ADDRESSES, Transport};
pub use clock::WallClock;
pub use listeners::ListenError;
pub use messages::{
    Arrival, EngineEnds, FromEngine, GossipId, NetworkEnds, Request, SessionHandle, channels,
};
pub use network::{Network, StartError};
pub use notes::{Note, Notes};
pub use report::{ConnectedPeer, DialFailure, Reachability, Report};
pub use settings::{IsFollowed, Listen, Memory, Settings};
#[cfg(feature = "simulation")]
pub use stack::simulated::Internet;
pub use traffic::Traffic;
