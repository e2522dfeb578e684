//! Leaving out the lines of a log that peers have handed back after a restore.
//!
//! Lines are compared with the [recovered entries](super::recovered_entries) by their hashes, as the log gives them.
//! The log may still be growing back to what it was, so the comparison ends only at the first line that is new.

use anyhow::Result;
use tine::Batch;

use super::{appender::Appender, recovered_entries::RecoveredEntries};
use crate::{
    input::log::{Log, hash},
    output::count,
};

/// What is left to compare. The default is for a feed that has recovered nothing.
#[derive(Default)]
pub struct RecoveredLines {
    /// The entries that the log's next lines may be, oldest first. Other writers' entries may lie between them.
    expected: std::vec::IntoIter<u64>,
    /// How many entries no line has matched.
    unmatched: u64,
    /// How many lines were skipped since the last note.
    skipped: u64,
    notes: Vec<String>,
}

impl RecoveredLines {
    /// For a log whose next line is the first that the lost copy has shipped after the bookmark.
    pub fn starting_with(entries: Vec<u64>) -> Self {
        Self { unmatched: entries.len() as u64, expected: entries.into_iter(), ..Self::default() }
    }

    /// For a log that has no known place among the entries. The best guess is that they end with its first lines.
    /// `log` is read to find out, and is of no use afterwards.
    pub async fn guessed_from(
        mut log: Log,
        recovered: &RecoveredEntries,
        appender: &mut Appender,
    ) -> Result<Self> {
        let mut lines = Vec::new();
        while (lines.len() as u64) < recovered.count()
            && let Some(batch) = log.read(usize::MAX)?
        {
            lines.extend(batch.iter().map(hash));
        }
        // Only as many entries as there are lines can match. But in a group any number of grants may lie between the
        // messages, so there all entries are read.
        let entries_to_hash = if appender.is_group { u64::MAX } else { lines.len() as u64 };
        let entries = recovered.hash_last(entries_to_hash, appender).await?;
        lines.truncate(longest_overlap(&lines, &entries));
        let entry_count = if appender.is_group { entries.len() as u64 } else { recovered.count() };
        let is_whole = lines.len() as u64 == entry_count;
        let mut guess = Self::starting_with(lines);
        if !is_whole {
            guess.notes.push(
                "warning: this log does not start with all the entries that came back from peers; if they came from it, \
                 lines may be missing, or be shipped again"
                    .into(),
            );
        }
        Ok(guess)
    }

    /// Whether the log's next line may be one to skip.
    pub fn is_expecting(&self) -> bool {
        self.expected.len() > 0
    }

    /// Takes the log's next lines, and returns those that the feed lacks.
    pub fn keep_new(&mut self, lines: Batch) -> Result<Option<Batch>> {
        if !self.is_expecting() {
            return Ok(Some(lines));
        }
        // A search that fails uses up `expected`, so no later line is skipped.
        let is_recovered = |line: &u64| self.expected.any(|entry| entry == *line);
        let skipped = lines.iter().map(hash).take_while(is_recovered).count();
        self.skipped += skipped as u64;
        self.unmatched -= skipped as u64;
        if !self.is_expecting() {
            self.end_comparison();
        }
        Ok(match skipped {
            0 => Some(lines),
            _ if skipped == lines.len() => None,
            _ => Some(Batch::from_entries(lines.iter().skip(skipped))?),
        })
    }

    /// Warns of the entries that are left over. The bookmark is about to move past them, so that they are forgotten.
    fn end_comparison(&mut self) {
        self.expected = Vec::new().into_iter();
        if self.unmatched > 0 {
            self.notes.push(format!(
                "warning: this log lacks {} that came back from peers; any that it gives later will be shipped again",
                count(self.unmatched, "line", "lines")
            ));
        }
    }

    /// What the user is to be told since the last call.
    pub fn take_notes(&mut self) -> Vec<String> {
        let mut notes = std::mem::take(&mut self.notes);
        if let skipped @ 1.. = std::mem::take(&mut self.skipped) {
            notes
                .insert(0, format!("skipping {} that came back from peers", count(skipped, "line", "lines")));
        }
        notes
    }
}

/// The length of the longest prefix of `lines` with which `entries` ends.
fn longest_overlap(lines: &[u64], entries: &[u64]) -> usize {
    // The Knuth-Morris-Pratt search, for `lines` in `entries`. `fallback[n]` is the length of the longest proper prefix
    // of `lines[..=n]` that is also its suffix: so much still matches after a mismatch.
    let mut fallback = vec![0; lines.len()];
    // Given that `matched` lines match so far, how many do after `next`.
    let step = |fallback: &[usize], mut matched: usize, next: &u64| {
        while matched > 0 && lines.get(matched) != Some(next) {
            matched = fallback[matched - 1];
        }
        if lines.get(matched) == Some(next) { matched + 1 } else { matched }
    };
    for index in 1..lines.len() {
        fallback[index] = step(&fallback, fallback[index - 1], &lines[index]);
    }
    entries.iter().fold(0, |matched, entry| step(&fallback, matched, entry))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each letter is a line. Returns the lines that are kept, and whether there is a warning.
    fn kept(entries: &str, batches: &[&str]) -> (String, bool) {
        let mut recovered = RecoveredLines::starting_with(entries.as_bytes().chunks(1).map(hash).collect());
        let mut kept = Vec::new();
        for batch in batches {
            let new = recovered.keep_new(Batch::from_entries(batch.as_bytes().chunks(1)).unwrap()).unwrap();
            kept.extend(new.iter().flat_map(Batch::iter).flatten());
        }
        let has_warned = recovered.take_notes().iter().any(|note| note.starts_with("warning"));
        (String::from_utf8(kept).unwrap(), has_warned)
    }

    #[test]
    fn lines_are_skipped_in_whatever_pieces_they_come() {
        for batches in [&["abcde"][..], &["a", "b", "c", "d", "e"], &["ab", "cd", "e"]] {
            assert_eq!(kept("abc", batches), ("de".into(), false));
        }
    }

    #[test]
    fn entries_that_the_log_lacks_are_passed_over_with_a_warning() {
        assert_eq!(kept("xaxbx", &["abbc"]), ("bc".into(), true));
        assert_eq!(kept("abcd", &["a", "cd"]), ("".into(), true));
        assert_eq!(kept("abcd", &["a", "e"]), ("e".into(), true));
    }

    #[test]
    fn a_log_that_is_not_all_back_yet_gets_no_warning_and_a_repeated_line_is_new() {
        assert_eq!(kept("abcd", &["ab"]), ("".into(), false));
        assert_eq!(kept("ab", &["abac"]), ("ac".into(), false));
    }

    #[test]
    fn the_longest_overlap_is_found_among_repeated_lines() {
        let bits =
            |number: u32, count: u32| (0..count).map(|bit| u64::from(number >> bit & 1)).collect::<Vec<_>>();
        for (lines, entries) in (0..32).flat_map(|a| (0..128).map(move |b| (bits(a, 5), bits(b, 7)))) {
            let longest = (0..=lines.len()).rfind(|&count| entries.ends_with(&lines[..count]));
            assert_eq!(Some(longest_overlap(&lines, &entries)), longest);
        }
        assert_eq!(longest_overlap(&[], &[1]), 0);
    }
}
