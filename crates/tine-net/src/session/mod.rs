//! A *session* is all that two peers say about their feeds, on two streams of one connection. Each stream
//! is a *lane*: one for control messages, and one for the bulk of the entries.

mod frames;
mod large_frames;
mod streams;
mod tasks;

pub(crate) use self::{
    streams::{Opened, SessionStreams},
    tasks::{Ended, SessionTasks},
};
