//! Reading the bytes of one file.

mod reader;
mod source;

pub use reader::FileReader;
pub(crate) use source::Source;
