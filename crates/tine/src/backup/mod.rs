//! Backups: all of a home as one file, which is written and read as a stream. docs/internals/formats.md has its layout.

mod items;
mod read;
mod write;

pub use self::write::Backup;
