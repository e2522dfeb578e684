//! Finding peers, and keeping up with them on real sockets.

mod connections;
mod discovery;
pub mod light_nodes;
#[cfg(target_os = "linux")]
mod million;
mod moves;
pub mod netns;
pub mod relays;
pub mod rogue;
mod slow_links;
