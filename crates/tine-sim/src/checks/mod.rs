//! Holding nodes to the [rules](crate::rules), by the public API and the model.

pub mod claims;
mod costs;
pub mod ending;
mod forks;
mod hosts;
mod light;
mod losses;
mod membership;
pub mod reads;
mod reports;
mod retention;
