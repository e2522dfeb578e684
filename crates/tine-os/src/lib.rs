//! Everything in tine that differs between operating systems. Today that means Unix.
//!
//! A port to another system changes this crate. No other crate of the product imports `std::os` or `rustix`.

pub mod file;
#[cfg(feature = "process")]
pub mod process;
