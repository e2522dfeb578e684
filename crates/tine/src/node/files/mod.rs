//! Files of any size, attached to entries. `tine_feed`'s `file.rs` says how the two are tied together.

mod attach;
mod holding;
mod open;

pub use self::{attach::Attaching, open::OpenFile};
