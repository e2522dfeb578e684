//! The one reader behind `read`, `subscribe` and files. It reads the store, and never waits.
//!
//! Each [`Step`] gives entries, retracts some, or names entries that are missing. The driver in `node/reading.rs`
//! has missing entries fetched, waits for the store to change, and says when to give up on an entry.
//!
//! | File | Its job |
//! |---|---|
//! | `reader.rs` | Resolves an id into a feed, an identity or a group, and reads it step by step |
//! | `step.rs`, `missing.rs` | The input and the result of a step |
//! | `feed.rs` | Reads one feed. All entries are read, requested and retracted there |
//! | `loans.rs` | Cleared entries that peers lend to a reader, so that they are not stored again |
//! | `view.rs` | The part of a feed that an identity owns |
//! | `running_digest.rs` | Notices when a feed's history is not the one that was read so far |
//! | `round_robin.rs` | Reads many feeds in turn, as they grow |
//! | `conversation.rs` | Merges the members of a group into one order |
//! | `member.rs`, `keys.rs` | Decrypt one member's messages |
//! | `tail.rs` | Finds where the last messages of a group begin |
//! | `fork_entry.rs` | Decrypts the first differing entry of a fork's branch |

mod conversation;
mod feed;
mod fork_entry;
mod keys;
mod loans;
mod member;
mod missing;
mod reader;
mod round_robin;
mod running_digest;
mod step;
mod tail;
mod view;

pub(crate) use self::{
    fork_entry::{Opened, open_fork_entry},
    loans::Wanted,
    reader::{ReadOptions, Reader},
    step::{Context, Demand, Found, GiveUp, Missing, Place, Retraction, Step, Supply},
    view::FeedView,
};
