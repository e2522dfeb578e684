//! The places in which two entries differ.

use std::{
    ops::Range,
    time::{Duration, Instant},
};

use similar::{Algorithm, DiffTag, capture_diff_slices_deadline};

/// The last place takes in all further differences.
const MAX_PLACES: usize = 16;
/// Differences with fewer equal bytes between them count as one place.
const MIN_GAP: usize = 8;
/// How far a place grows on each side to take in a whole word.
const MAX_WORD: usize = 24;
/// The author chooses the entries, and so could make the search slow. After this long, it settles for wider places.
pub(super) const PATIENCE: Duration = Duration::from_secs(1);
/// The search takes several times the memory of its input. A longer stretch between the first and the last difference
/// is compared in blocks of bytes.
const MAX_ITEMS: usize = 1 << 20;

/// The bytes of the first entry, and those that the second has in their place.
type Pair = (Range<usize>, Range<usize>);

/// The places in which two entries differ, in order. In text, each begins and ends between characters.
pub(super) fn places(first: &[u8], second: &[u8], patience: Duration) -> Vec<Pair> {
    let is_text = [first, second].into_iter().all(|bytes| str::from_utf8(bytes).is_ok());
    let mut places: Vec<Pair> = Vec::new();
    for (in_first, in_second) in changes(first, second, patience) {
        let (in_first, in_second) =
            if is_text { widen([first, second], (in_first, in_second)) } else { (in_first, in_second) };
        let is_full = places.len() == MAX_PLACES;
        match places.last_mut() {
            Some(last) if is_full || in_first.start < last.0.end + MIN_GAP => {
                (last.0.end, last.1.end) = (in_first.end, in_second.end);
            }
            _ => places.push((in_first, in_second)),
        }
    }
    places
}

/// The runs of bytes that a diff finds changed.
fn changes(first: &[u8], second: &[u8], patience: Duration) -> Vec<Pair> {
    let start = first.iter().zip(second).take_while(|(a, b)| a == b).count();
    let same_end =
        first[start..].iter().rev().zip(second[start..].iter().rev()).take_while(|(a, b)| a == b).count();
    let middles = [first, second].map(|bytes| &bytes[start..bytes.len() - same_end]);
    let block_size = middles[0].len().max(middles[1].len()).div_ceil(MAX_ITEMS).max(1);
    let [first_blocks, second_blocks] = middles.map(|middle| middle.chunks(block_size).collect::<Vec<_>>());
    let deadline = Some(Instant::now() + patience);
    let steps = capture_diff_slices_deadline(Algorithm::Myers, &first_blocks, &second_blocks, deadline);
    let in_bytes = |blocks: Range<usize>, middle: &[u8]| {
        let [from, to] = [blocks.start, blocks.end].map(|block| start + middle.len().min(block * block_size));
        from..to
    };
    let changed = steps.iter().filter(|step| step.tag() != DiffTag::Equal);
    changed
        .map(|step| (in_bytes(step.old_range(), middles[0]), in_bytes(step.new_range(), middles[1])))
        .collect()
}

/// Widens a place to whole words, or at least to whole characters, on both sides.
fn widen(texts: [&[u8]; 2], (mut in_first, mut in_second): Pair) -> Pair {
    let [first, second] = texts;
    let is_in_word = |byte: &u8| byte.is_ascii_alphanumeric() || !byte.is_ascii();
    let before =
        first[..in_first.start].iter().rev().take(MAX_WORD).take_while(|byte| is_in_word(byte)).count();
    let after = first[in_first.end..].iter().take(MAX_WORD).take_while(|byte| is_in_word(byte)).count();
    for (range, text) in [(&mut in_first, first), (&mut in_second, second)] {
        let is_inside_character = |at: usize| text.get(at).is_some_and(|byte| byte & 0xc0 == 0x80);
        *range = range.start.saturating_sub(before)..text.len().min(range.end + after);
        while is_inside_character(range.start) {
            range.start -= 1;
        }
        while is_inside_character(range.end) {
            range.end += 1;
        }
    }
    (in_first, in_second)
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

    use super::*;

    fn marked<'a>(first: &'a str, second: &'a str) -> Vec<(&'a str, &'a str)> {
        let places = places(first.as_bytes(), second.as_bytes(), 60 * PATIENCE);
        places.into_iter().map(|(in_first, in_second)| (&first[in_first], &second[in_second])).collect()
    }

    #[test]
    fn each_place_is_marked_in_whole_words() {
        assert_eq!(marked("pay Ann: 40", "pay Bob: 40"), [("Ann", "Bob")]);
        assert_eq!(marked("pay 40\n", "pay 40"), [("40\n", "40")]);
        assert_eq!(marked("a 😀 b", "a 😁 b"), [("😀", "😁")]);
        assert_eq!(marked("same", "same"), []);
        for repeats in [100, 100_000] {
            let filler = "and so on, ".repeat(repeats);
            let [first, second] = [("Ann", 40), ("Bob", 90)]
                .map(|(name, sum)| format!("{filler}{name} {filler}{sum} {filler}"));
            let places = marked(&first, &second);
            assert_eq!(places.len(), 2);
            assert!(
                places[0].1.contains("Bob") && places[1].1.contains("90") && places[0].0.len() < 20,
                "{places:?}"
            );
        }
    }

    #[test]
    fn places_are_in_order_and_leave_out_only_equal_text() {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
        let pieces = ["a", "b", " ", "é", "è", "😀", "😁", "the same old words, "];
        for _ in 0..5000 {
            let mut chosen: Vec<&str> =
                (0..rng.random_range(0..120)).map(|_| pieces[rng.random_range(0..8)]).collect();
            let first = chosen.concat();
            for _ in 0..rng.random_range(0..30) {
                let at = rng.random_range(0..=chosen.len());
                chosen.splice(
                    at..chosen.len().min(at + rng.random_range(0..2)),
                    [pieces[rng.random_range(0..8)]],
                );
            }
            let second = chosen.concat();
            let mut ends = (0, 0);
            for (in_first, in_second) in places(first.as_bytes(), second.as_bytes(), 60 * PATIENCE) {
                assert_eq!(
                    first[ends.0..in_first.start],
                    second[ends.1..in_second.start],
                    "{first:?} {second:?}"
                );
                ends = (in_first.end, in_second.end);
            }
            assert_eq!(first[ends.0..], second[ends.1..], "{first:?} {second:?}");
        }
    }
}
