//! Reading a log as it grows and is rotated.
//!
//! The *live* file is the one at the log's path. A *rotated* file is an earlier one, which was renamed or copied. For
//! each of the last few files, a *place* says how far it has been read. A file is known by holding a place, that is,
//! by its content. Names and times only tell which of the files that were never read belong to the log.

mod directory;
mod file;
mod late;
mod names;
mod position;
mod reading;
mod rotation;
mod split;
mod state;
mod tracked;
mod warnings;

pub use self::{
    position::{Position, hash},
    state::Log,
};

#[cfg(test)]
mod tests;
