//! Telling which encoding some text is in. Text that is neither UTF-8 nor UTF-16 needs `--encoding`.

use std::{
    borrow::Cow,
    io::{self, Read},
    str::FromStr,
};

use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Text(&'static encoding_rs::Encoding),
    /// Not text: lines end at LF, and nothing is changed.
    Bytes,
}

impl FromStr for Encoding {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let named = |name: &str| encoding_rs::Encoding::for_label_no_replacement(name.as_bytes());
        match named(name).or_else(|| named(&name.replace(['-', '_'], ""))) {
            Some(encoding) => Ok(Self::Text(encoding)),
            None if name.eq_ignore_ascii_case("bytes") => Ok(Self::Bytes),
            None => Err("try utf-8, utf-16le, windows-1252, shift_jis or another web encoding, or bytes"),
        }
    }
}

/// The encoding of text that begins with `start`, and the size of its byte-order mark. A mark wins over `declared`,
/// and that wins over a guess.
pub fn detect(
    start: &[u8],
    declared: Option<&'static encoding_rs::Encoding>,
) -> (&'static encoding_rs::Encoding, usize) {
    if let Some(marked) = encoding_rs::Encoding::for_bom(start) {
        return marked;
    }
    // UTF-16 without a mark shows in Latin text as a zero in every other byte. So guess it if over half of the odd
    // bytes are zero and hardly any of the even ones, or the other way round.
    let zeros = |parity: usize| start.iter().skip(parity).step_by(2).filter(|&&byte| byte == 0).count();
    let guess = match (zeros(0), zeros(1)) {
        (even, odd) if odd * 4 > start.len() && even * 16 < odd => UTF_16LE,
        (even, odd) if even * 4 > start.len() && odd * 16 < even => UTF_16BE,
        _ => UTF_8,
    };
    (declared.unwrap_or(guess), 0)
}

pub fn is_utf_32(start: &[u8]) -> bool {
    start.starts_with(b"\xff\xfe\0\0") || start.starts_with(b"\0\0\xfe\xff")
}

/// A whole file as text, if it is in UTF-8 or UTF-16.
pub fn decode(bytes: &[u8]) -> Option<Cow<'_, str>> {
    let (encoding, mark) = detect(bytes, None);
    encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..])
}

/// As [`decode`], but bytes that cannot be decoded become U+FFFD. This suits a file that is ASCII except for
/// its comments or names.
pub fn decode_loosely(bytes: &[u8]) -> Cow<'_, str> {
    decode(bytes).unwrap_or_else(|| UTF_8.decode(bytes).0)
}

/// Wraps a reader of UTF-8 or UTF-16 so that it gives UTF-8, for text that is too large to hold. Its first 256 bytes
/// decide the encoding.
pub fn decoding(mut reader: impl Read) -> io::Result<impl Read> {
    let mut start = Vec::new();
    reader.by_ref().take(256).read_to_end(&mut start)?;
    let (encoding, mark) = detect(&start, None);
    start.drain(..mark);
    Ok(DecodeReaderBytesBuilder::new().encoding(Some(encoding)).build(io::Cursor::new(start).chain(reader)))
}
