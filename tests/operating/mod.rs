//! Running a node: monitoring, backups, damage and load.

mod backup;
pub mod damage;
mod device;
mod file_systems;
mod hosts;
mod monitoring;
mod service;
mod soak;
