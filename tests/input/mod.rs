//! What users type and save, with their mistakes.

mod files;
mod limits;
mod mistakes;
mod saved_files;
