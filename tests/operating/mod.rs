//! Running a node: monitoring, backups, damage and load.

mod backup;
mod damage;
mod device;
mod monitoring;
mod soak;
