//! Proving forks, and never making one by accident.

pub mod detection;
pub mod recovery;
mod witness;
