//! The words from which an identity is recovered.

use std::{fmt, str::FromStr};

use tine_feed::FeedId;
use tine_identity::{Secret, WordsError};

/// The 24 BIP-39 words of an identity. Whoever has them can take it over, so they belong on paper.
/// They are wiped from memory when this is dropped.
///
/// Parsing takes any case, line breaks, numbering, and the first four letters of each word.
#[derive(Debug)]
pub struct RecoveryWords(pub(crate) Secret);

impl RecoveryWords {
    /// The identity that they recover.
    pub fn identity(&self) -> FeedId {
        self.0.identity()
    }
}

impl FromStr for RecoveryWords {
    type Err = WordsError;

    fn from_str(text: &str) -> Result<Self, WordsError> {
        Secret::from_words(text).map(Self)
    }
}

impl fmt::Display for RecoveryWords {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.words())
    }
}

super::text::serde_as_text!(RecoveryWords);
