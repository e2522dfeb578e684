//! Splitting text into lines as it comes, in constant memory.

use std::io::{self, Read};

use encoding_rs::{Decoder, DecoderResult};
use tine::MAX_ENTRY_SIZE;

use super::encoding::{self, Encoding};

const CHUNK_SIZE: usize = 64 << 10;

#[derive(Debug, thiserror::Error)]
pub enum LineError {
    #[error(
        "line {line} is not valid {encoding}; name the encoding, as with --encoding windows-1252, or take the \
         bytes as they are with --encoding bytes"
    )]
    Undecodable { line: u64, encoding: &'static str },
    #[error(
        "line {0} has a NUL, which text does not; for UTF-16 give --encoding utf-16le or --encoding utf-16be, and \
         to keep it give --encoding bytes"
    )]
    Nul(u64),
    #[error("line 1 starts as UTF-32, which no --encoding reads; save it as UTF-8")]
    Utf32,
    #[error("line {0} is over the limit of 8 MiB for an entry; split it")]
    TooLong(u64),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// The lines of a reader, as UTF-8. LF, CRLF and CR all end one, and so does the end of the input.
pub struct Lines<R> {
    reader: R,
    declared: Option<Encoding>,
    decoder: Option<Decoder>,
    has_begun: bool,
    /// The start of a line whose end has not come yet.
    partial: Vec<u8>,
    /// Whether the last line ended with CR, so that an LF right after it ends no further line.
    is_after_cr: bool,
    /// How many lines have ended so far.
    finished: u64,
    /// The most bytes in a line.
    limit: usize,
}

impl<R: Read> Lines<R> {
    pub fn new(reader: R, declared: Option<Encoding>) -> Self {
        Self {
            reader,
            declared,
            decoder: None,
            has_begun: false,
            partial: Vec::new(),
            is_after_cr: false,
            finished: 0,
            limit: MAX_ENTRY_SIZE,
        }
    }

    pub fn with_limit(self, limit: usize) -> Self {
        Self { limit, ..self }
    }

    /// Reads one chunk, calls `each` for every line that it completes, and returns whether more input may follow.
    /// If a line is faulty, `each` gets all the lines before it, and then the error is returned.
    pub fn read(&mut self, mut each: impl FnMut(&[u8])) -> Result<bool, LineError> {
        let mut chunk = Vec::new();
        let mut has_more = self.read_into(&mut chunk)?;
        if !self.has_begun {
            self.has_begun = true;
            // A byte-order mark has up to 4 bytes, so wait for that many, unless a whole line is ready to be passed on.
            while has_more && chunk.len() < 4 && !chunk.contains(&b'\n') {
                has_more = self.read_into(&mut chunk)?;
            }
            self.choose_decoder(&mut chunk)?;
        }
        let violated_encoding = self.decode(&mut chunk, !has_more);
        self.split(&chunk, &mut each)?;
        if let Some(encoding) = violated_encoding {
            return Err(LineError::Undecodable { line: self.finished + 1, encoding });
        }
        if !has_more && !self.partial.is_empty() {
            each(&std::mem::take(&mut self.partial));
        }
        Ok(has_more)
    }

    /// Adds the bytes of one read to `chunk`. Returns false at the end of the input.
    fn read_into(&mut self, chunk: &mut Vec<u8>) -> io::Result<bool> {
        let start = chunk.len();
        chunk.resize(start + CHUNK_SIZE, 0);
        let size = loop {
            match self.reader.read(&mut chunk[start..]) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                outcome => break outcome?,
            }
        };
        chunk.truncate(start + size);
        Ok(size > 0)
    }

    /// Sets the decoder from the input's first bytes, and takes any byte-order mark off them. `--encoding bytes`
    /// needs no decoder.
    fn choose_decoder(&mut self, start: &mut Vec<u8>) -> Result<(), LineError> {
        let declared = match self.declared {
            Some(Encoding::Bytes) => return Ok(()),
            _ if encoding::is_utf_32(start) => return Err(LineError::Utf32),
            Some(Encoding::Text(declared)) => Some(declared),
            None => None,
        };
        let (encoding, mark) = encoding::detect(start, declared);
        start.drain(..mark);
        self.decoder = Some(encoding.new_decoder_without_bom_handling());
        Ok(())
    }

    /// Turns `chunk` into UTF-8, up to the first invalid byte. If there is such a byte, returns the encoding's name.
    fn decode(&mut self, chunk: &mut Vec<u8>, is_last: bool) -> Option<&'static str> {
        let decoder = self.decoder.as_mut()?;
        let mut text =
            String::with_capacity(decoder.max_utf8_buffer_length_without_replacement(chunk.len())?);
        let (outcome, _) = decoder.decode_to_string_without_replacement(chunk, &mut text, is_last);
        *chunk = text.into_bytes();
        if outcome == DecoderResult::InputEmpty { None } else { Some(decoder.encoding().name()) }
    }

    /// Calls `each` for every line that ends in `rest`, and keeps what is left over in `partial`.
    fn split(&mut self, mut rest: &[u8], each: &mut impl FnMut(&[u8])) -> Result<(), LineError> {
        // With `--encoding bytes` there is no decoder, and only LF ends a line.
        let cr = if self.decoder.is_some() { b'\r' } else { b'\n' };
        while !rest.is_empty() {
            if std::mem::take(&mut self.is_after_cr) && rest[0] == b'\n' {
                rest = &rest[1..];
                continue;
            }
            let (line, tail) = rest.split_at(memchr::memchr2(b'\n', cr, rest).unwrap_or(rest.len()));
            if self.partial.len() + line.len() > self.limit {
                return Err(LineError::TooLong(self.finished + 1));
            }
            // A NUL suggests that the guessed encoding is wrong. A declared one is trusted.
            if self.declared.is_none() && memchr::memchr(0, line).is_some() {
                return Err(LineError::Nul(self.finished + 1));
            }
            self.partial.extend_from_slice(line);
            let Some((&end, tail)) = tail.split_first() else { break };
            each(&self.partial);
            self.partial.clear();
            self.finished += 1;
            self.is_after_cr = end == b'\r';
            rest = tail;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = "first\n\nnaïve café 🙂\n  spaced  \nlast\n";

    /// A pipe that gives a few bytes at a time.
    struct Dribble<'a>(&'a [u8], usize);

    impl Read for Dribble<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            (&mut self.0).take(self.1 as u64).read(buffer)
        }
    }

    fn read(bytes: &[u8], step: usize, encoding: Option<&str>) -> (Vec<Vec<u8>>, Option<String>) {
        let (mut lines, mut all) =
            (Lines::new(Dribble(bytes, step), encoding.map(|it| it.parse().unwrap())), vec![]);
        loop {
            match lines.read(|line| all.push(line.to_vec())) {
                Ok(true) => {}
                outcome => return (all, outcome.err().map(|error| error.to_string())),
            }
        }
    }

    fn utf_16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(to_bytes).collect()
    }

    #[test]
    fn every_way_to_save_a_file_gives_the_same_lines() {
        let expected: Vec<Vec<u8>> = CLEAN.lines().map(Into::into).collect();
        for text in
            [CLEAN.into(), CLEAN.trim_end().into(), CLEAN.replace('\n', "\r\n"), CLEAN.replace('\n', "\r")]
        {
            for text in [format!("\u{feff}{text}"), text] {
                for bytes in
                    [utf_16(&text, u16::to_le_bytes), utf_16(&text, u16::to_be_bytes), text.into_bytes()]
                {
                    for step in [1, 3, CHUNK_SIZE] {
                        assert_eq!(read(&bytes, step, None), (expected.clone(), None), "{bytes:?} by {step}");
                    }
                }
            }
        }
    }

    #[test]
    fn a_fault_is_reported_with_its_line_after_the_lines_before_it() {
        let long = [&b"one\r\n"[..], &vec![b'x'; MAX_ENTRY_SIZE + 1]].concat();
        let faults: [(&[u8], &str); 4] = [
            (b"one\r\ncaf\xe9\nthree", "line 2 is not valid UTF-8"),
            (b"one\r\ncut \xe2\x82", "line 2 is not valid UTF-8"),
            (b"one\r\ntwo\0\n", "line 2 has a NUL"),
            (&long, "line 2 is over the limit"),
        ];
        for (bytes, message) in faults {
            let (lines, error) = read(bytes, CHUNK_SIZE, None);
            assert_eq!(lines, [b"one"]);
            assert!(error.unwrap().starts_with(message));
        }
    }

    #[test]
    fn a_named_encoding_is_used() {
        assert_eq!(read(b"caf\xe9\r\n", 2, Some("latin-1")), (vec!["café".into()], None));
        assert_eq!(read(b"caf\xe9\r\n\0", 2, Some("bytes")), (vec![b"caf\xe9\r".to_vec(), vec![0]], None));
        assert_eq!(read(b"", 2, None), (vec![], None));
    }
}
