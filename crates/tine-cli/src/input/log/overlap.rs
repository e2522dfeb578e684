//! How many of a log's next lines a recovered feed has already. Lines and entries are given by their hashes.

use std::collections::HashSet;

/// How many of the first `lines` appear among `entries`, in order. Other writers' entries may lie between them.
pub fn from_the_start(lines: &[u64], entries: &[u64]) -> usize {
    let mut matched = 0;
    for entry in entries {
        if lines.get(matched) == Some(entry) {
            matched += 1;
        }
    }
    matched
}

/// Whether a line after the first `skipped` is among the `entries` too, and is no repeat of a skipped one. That is so if
/// the lines were shipped in another order, as when a rotated file was written to late.
pub fn has_more_out_of_order(lines: &[u64], skipped: usize, entries: &[u64]) -> bool {
    let (skipped, rest) = lines.split_at(skipped);
    let mut unmatched: HashSet<&u64> = entries.iter().collect();
    skipped.iter().for_each(|line| _ = unmatched.remove(line));
    rest.iter().any(|line| unmatched.contains(line))
}

/// The length of the longest prefix of `lines` with which `entries` ends.
pub fn at_the_end(lines: &[u64], entries: &[u64]) -> usize {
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

    #[test]
    fn other_writers_entries_are_passed_over() {
        assert_eq!(from_the_start(&[1, 2, 2, 3], &[9, 1, 9, 2, 9]), 2);
    }

    #[test]
    fn a_late_line_is_noticed_and_a_repeated_one_is_no_sign_of_it() {
        assert!(has_more_out_of_order(&[3, 1, 2, 4], 1, &[1, 2, 3, 4]));
        assert!(!has_more_out_of_order(&[1, 2, 1, 3], 2, &[1, 9, 2]));
    }

    #[test]
    fn the_longest_overlap_is_found_among_repeated_lines() {
        let bits =
            |number: u32, count: u32| (0..count).map(|bit| u64::from(number >> bit & 1)).collect::<Vec<_>>();
        for (lines, entries) in (0..32).flat_map(|a| (0..128).map(move |b| (bits(a, 5), bits(b, 7)))) {
            let longest = (0..=lines.len()).rfind(|&count| entries.ends_with(&lines[..count]));
            assert_eq!(Some(at_the_end(&lines, &entries)), longest);
        }
        assert_eq!(at_the_end(&[], &[1]), 0);
    }
}
