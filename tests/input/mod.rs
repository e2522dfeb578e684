//! What users type and save, with their mistakes.

mod limits;
mod mistakes;
mod saved_files;
