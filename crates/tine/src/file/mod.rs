//! Reading the bytes of one file.

pub(crate) mod draft;
mod reader;
mod source;

pub use reader::FileReader;
pub(crate) use source::Source;
