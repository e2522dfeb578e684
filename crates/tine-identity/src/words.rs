//! Recovery words: BIP-39 in English, read as people type and save them.

use bip39::{Language, Mnemonic};
use unicode_normalization::{UnicodeNormalization, char::is_combining_mark};
use zeroize::Zeroizing;

const COUNT: usize = 24;
/// Far more bytes than any file with the words has.
const MAX_TEXT_SIZE: usize = 64 << 10;
/// No two words of the BIP-39 list share their first four letters.
const SHORTEST_ABBREVIATION: usize = 4;
const INVISIBLE: [char; 8] =
    ['\u{ad}', '\u{200b}', '\u{200c}', '\u{200d}', '\u{200e}', '\u{200f}', '\u{2060}', '\u{feff}'];

/// Why some text is not the recovery words of an identity.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum WordsError {
    #[error("word {position}, {word:?}, is not a recovery word; the most similar one is {nearest:?}")]
    #[non_exhaustive]
    Unknown { position: usize, word: String, nearest: &'static str },
    #[error("an identity has 24 recovery words, and this text has {0}; give all of them and nothing else")]
    Count(usize),
    #[error("these are 24 recovery words, but one is wrong or out of order; compare them with your copy")]
    Checksum,
    #[error("this text is too long to be recovery words; give the 24 words alone")]
    TooLong,
}

pub(crate) fn encode(entropy: &[u8; 32]) -> Zeroizing<String> {
    let mnemonic = Mnemonic::from_entropy(entropy).expect("BIP-39 takes 32 bytes");
    join(mnemonic.words())
}

/// Finds the 24 words in `text`, and gives their entropy. It tries the numbered words, the whole text, each paragraph
/// and each line.
pub(crate) fn decode(text: &str) -> Result<Zeroizing<[u8; 32]>, WordsError> {
    if text.len() > MAX_TEXT_SIZE {
        return Err(WordsError::TooLong);
    }
    let text = normalize(text);
    // The words may stand among other text, as in the saved output of a command.
    let paragraphs = text.split("\n\n").flat_map(|paragraph| paragraph.split([':', '"']));
    let passages = std::iter::once(text.as_str()).chain(paragraphs).chain(text.lines());
    let candidates: Vec<Vec<&str>> =
        numbered_words(&text).into_iter().chain(passages.map(words_in)).collect();
    if let Some(entropy) = candidates.iter().find_map(|words| entropy_of(words).ok()) {
        return Ok(entropy);
    }
    // No candidate is valid, so report the error of the one that is closest to 24 known words.
    let likeliest = candidates.iter().min_by_key(|words| {
        let known = words.iter().filter(|word| look_up(word).is_some()).count();
        known.abs_diff(COUNT) + words.len().abs_diff(COUNT)
    });
    entropy_of(likeliest.map_or(&[], Vec::as_slice))
}

/// The text in lower case, without accents and invisible characters, and with one kind of line end.
fn normalize(text: &str) -> Zeroizing<String> {
    let plain = || {
        let letters = text.nfkd().filter(|&c| !is_combining_mark(c) && !INVISIBLE.contains(&c));
        letters.flat_map(char::to_lowercase)
    };
    // A string that grew would leave copies of the words behind.
    let mut normal = Zeroizing::new(String::with_capacity(plain().map(char::len_utf8).sum()));
    let mut letters = plain().peekable();
    while let Some(letter) = letters.next() {
        match letter {
            '\r' if letters.peek() == Some(&'\n') => {}
            '\r' => normal.push('\n'),
            _ => normal.push(letter),
        }
    }
    normal
}

fn words_in(text: &str) -> Vec<&str> {
    text.split(|c: char| !c.is_alphabetic()).filter(|word| !word.is_empty()).collect()
}

/// The words in the order of their numbers, if all are numbered. They may stand in columns.
fn numbered_words(text: &str) -> Option<Vec<&str>> {
    let mut numbered = [None; COUNT];
    let mut rest = text;
    while let Some(start) = rest.find(|c: char| c.is_ascii_digit()) {
        let after = rest[start..].trim_start_matches(|c: char| c.is_ascii_digit());
        let number = rest[start..rest.len() - after.len()].parse::<usize>().ok();
        let word = after.trim_start_matches(|c: char| !c.is_alphanumeric());
        let word = word.split(|c: char| !c.is_alphabetic()).next().filter(|word| !word.is_empty());
        // A number may occur twice. The later word wins, except that an unknown word never replaces a known one.
        if let Some(slot) = number.and_then(|number| numbered.get_mut(number.checked_sub(1)?))
            && let Some(word) = word
            && (look_up(word).is_some() || slot.and_then(look_up).is_none())
        {
            *slot = Some(word);
        }
        rest = after;
    }
    numbered.into_iter().collect()
}

/// The word of the list that `word` is, or abbreviates.
fn look_up(word: &str) -> Option<&'static str> {
    let first = Language::English.words_by_prefix_iter(word).next()?;
    (first == word || word.len() >= SHORTEST_ABBREVIATION).then_some(first)
}

/// The entropy of exactly 24 known or abbreviated words, or the error that best says what is wrong with them.
fn entropy_of(words: &[&str]) -> Result<Zeroizing<[u8; 32]>, WordsError> {
    let known = words.iter().filter_map(|word| look_up(word));
    if let Some(at) = words.iter().position(|word| look_up(word).is_none()) {
        let known_count = known.count();
        // Text that is mostly something else may be another secret, so the error must not quote it.
        let is_nearly_right = words.len().abs_diff(COUNT) <= 1 && known_count > COUNT / 2;
        if is_nearly_right {
            return Err(unknown_word_error(at, words[at]));
        }
        // If 24 words are known, the others are the fault, so they are counted too.
        return Err(WordsError::Count(if known_count == COUNT { words.len() } else { known_count }));
    }
    if words.len() != COUNT {
        return Err(WordsError::Count(words.len()));
    }
    let mnemonic = Mnemonic::parse_in_normalized(Language::English, &join(known));
    let bytes = Zeroizing::new(mnemonic.map_err(|_| WordsError::Checksum)?.to_entropy_array().0);
    Ok(Zeroizing::new(std::array::from_fn(|position| bytes[position])))
}

fn unknown_word_error(index: usize, word: &str) -> WordsError {
    let word: String = word.chars().take(20).collect();
    let list = Language::English.word_list().iter();
    let nearest = list.min_by_key(|known| strsim::damerau_levenshtein(known, &word)).copied();
    WordsError::Unknown { position: index + 1, word, nearest: nearest.unwrap_or_default() }
}

fn join(words: impl Iterator<Item = &'static str>) -> Zeroizing<String> {
    const LONGEST_WORD: usize = 8;
    // A string that grew would leave copies of the words behind.
    let mut text = Zeroizing::new(String::with_capacity(COUNT * (LONGEST_WORD + 1)));
    for word in words {
        text.extend([word, " "]);
    }
    text.pop();
    text
}
