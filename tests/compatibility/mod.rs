//! What earlier releases wrote and say still works.

pub mod format_1;
mod release;
