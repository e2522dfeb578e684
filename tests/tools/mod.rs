//! The commands that need no daemon, and those that the manual shows.

mod readme;
mod schemes;
