//! Identities and groups, through the command line.

mod devices;
mod groups;
