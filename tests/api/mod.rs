//! The admin API, as other programs use it.

pub mod curl;
mod openapi;
