//! The one reader behind `read`, `subscribe` and files. It reads the store, and never waits.
//!
//! Each [`Step`] gives entries, takes some back, or names entries that it needs. The driver in `node/read.rs` has
//! those fetched, waits for the store to change, and says when to give up on one.
//!
//! | File | Its job |
//! |---|---|
//! | `reader.rs` | Resolves an id into a feed, an identity or a group, and steps through that |
//! | `track.rs` | A place in one feed. All entries are read, asked for and taken back there |
//! | `turns.rs` | Reads many feeds in turn, as they grow |
//! | `conversation.rs` | Merges the members of a group into one order |
//! | `member.rs`, `keys.rs` | Open one member's messages |
//! | `tail.rs` | Finds where the last messages of a group begin |

mod conversation;
mod keys;
mod member;
mod reader;
mod share;
mod step;
mod tail;
mod track;
mod trail;
mod turns;

pub(crate) use self::{
    reader::{ReadOptions, Reader},
    share::Share,
    step::{Context, Demand, Found, GiveUp, Missing, Place, Retraction, Step},
};
