//! Finding links and invites in pasted text, among whatever mail, chat or Markdown has put around them and into them.
//!
//! Their checksums decide where they end, so a wrong character is still refused.

use data_encoding::BASE32_DNSSEC;

const CHECKSUM_SIZE: usize = 4;

/// What programs insert that has letters or digits of its own.
const INSERTIONS: [&str; 17] = [
    "<wbr>", "<wbr/>", "<wbr />", "<br>", "<br/>", "<br />", "&shy;", "&nbsp;", "&gt;", "&#8203;", "%20",
    "%0a", "%0d", "=20", "=0d", "\\n", "\\r",
];
/// More than a link with the most, and the longest, addresses has.
const MAX_DIGITS: usize = 12 << 10;
/// These bound the work that junk can cause.
const MAX_STARTS: usize = 8;
const MAX_PIECES: usize = 512;

/// Some text with nothing but its ASCII letters and digits, in lower case.
pub(super) struct Pasted {
    kept: String,
    /// The places in `kept` at which something was left out, and its end. A link ends at one of them.
    breaks: Vec<usize>,
}

impl Pasted {
    pub(super) fn new(text: &str) -> Self {
        let mut text = text.to_ascii_lowercase();
        for insertion in INSERTIONS {
            text = text.replace(insertion, " ");
        }
        let mut pasted = Self { kept: String::new(), breaks: Vec::new() };
        for piece in text.split(|c: char| !c.is_ascii_alphanumeric()).filter(|piece| !piece.is_empty()) {
            pasted.kept += piece;
            pasted.breaks.push(pasted.kept.len());
        }
        pasted
    }

    pub(super) fn mentions(&self, prefix: &str) -> bool {
        self.kept.contains(prefix)
    }

    /// What was [printed](print) after each `prefix`: the candidates that decode, and whose checksum is right.
    pub(super) fn bodies(&self, prefix: &'static str) -> impl Iterator<Item = Vec<u8>> {
        self.candidates(prefix).filter_map(|digits| {
            let bytes = BASE32_DNSSEC.decode(digits.as_bytes()).ok()?;
            let (body, sum) = bytes.split_last_chunk()?;
            (*sum == checksum(body)).then(|| body.into())
        })
    }

    /// Each run of digits that follows `prefix`, and ends where a word does.
    fn candidates(&self, prefix: &'static str) -> impl Iterator<Item = &str> {
        self.kept.match_indices(prefix).take(MAX_STARTS).flat_map(move |(at, _)| {
            let start = at + prefix.len();
            let ends = &self.breaks[self.breaks.partition_point(|&end| end <= start)..];
            let near = ends.iter().take(MAX_PIECES).take_while(move |&&end| end - start <= MAX_DIGITS);
            near.map(move |&end| &self.kept[start..end])
        })
    }
}

/// The prefix, and then the body and its checksum in lower-case letters and digits.
pub(super) fn print(prefix: &str, mut body: Vec<u8>) -> String {
    body.extend(checksum(&body));
    format!("{prefix}{}", BASE32_DNSSEC.encode(&body))
}

fn checksum(body: &[u8]) -> [u8; CHECKSUM_SIZE] {
    let hash = blake3::hash(body);
    std::array::from_fn(|position| hash.as_bytes()[position])
}
