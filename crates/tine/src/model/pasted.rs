//! Finding links in pasted text, among whatever mail, chat or Markdown has put around them and into them.
//!
//! This only proposes candidates. Their checksums decide, so a wrong character is still refused.

use super::text::LINK_PREFIX;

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

    pub(super) fn mentions_a_link(&self) -> bool {
        self.kept.contains(LINK_PREFIX)
    }

    /// Each run of digits that follows the prefix of a link, and ends where a word does.
    pub(super) fn candidates(&self) -> impl Iterator<Item = &str> {
        self.kept.match_indices(LINK_PREFIX).take(MAX_STARTS).flat_map(move |(at, _)| {
            let start = at + LINK_PREFIX.len();
            let ends = &self.breaks[self.breaks.partition_point(|&end| end <= start)..];
            let near = ends.iter().take(MAX_PIECES).take_while(move |&&end| end - start <= MAX_DIGITS);
            near.map(move |&end| &self.kept[start..end])
        })
    }
}
