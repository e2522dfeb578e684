//! The admin API, as other programs use it.

mod bounds;
pub mod curl;
mod openapi;
