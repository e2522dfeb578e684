//! What a file's name says about whether it is a rotated file of a log, and how old.

use std::path::Path;

const COMPRESSED: [&str; 7] = [".gz", ".xz", ".zst", ".bz2", ".lz4", ".zip", ".Z"];
const MONTHS_AND_DAYS: &str = "january february march april may june july august september october november december \
                               monday tuesday wednesday thursday friday saturday sunday";

/// A file's age by its name. Older files sort first.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Rank {
    /// The numbers of a date that starts with its year, as in `app.log-20260131`.
    Date(Vec<u64>),
    /// As in `app.log.2`. It is negated where, as usual, higher numbers are older.
    Counter(i32),
}

pub(super) struct Name {
    /// The name with its dates and numbers blanked, and without the ending of a compressed file. Files that one rule
    /// has rotated have the same pattern.
    pub(super) pattern: String,
    pub(super) rank: Option<Rank>,
    /// Whether it has the log's name in it, with or without the extension.
    pub(super) is_related: bool,
    /// Whether it has a date or a number that the log's name lacks.
    pub(super) is_numbered: bool,
    /// Whether it is the log's name with nothing added but dates or numbers, in any place.
    pub(super) is_numbered_log: bool,
    /// Whether it is the log's name followed by a date or a number, which hardly any other file is.
    pub(super) is_usual: bool,
    /// Whether its one number is written as `01` is. Such numbers are days or hours, which start over.
    pub(super) is_padded: bool,
    /// Whether it starts with all of the log's name, as a backup such as `app.log~` does.
    pub(super) extends_log: bool,
    pub(super) is_compressed: bool,
}

impl Name {
    pub(super) fn of(name: &str, log_name: &str) -> Self {
        let uncompressed = uncompressed(name);
        let plain = uncompressed.unwrap_or(name);
        let stem = Path::new(log_name).file_stem().and_then(|stem| stem.to_str()).unwrap_or(log_name);
        // Digits in the log's own name stay as they are, since `web-1.log.2` and `web-2.log.2` are of different logs.
        let stem_start = find_word(plain, stem);
        let rest = match stem_start {
            Some(start) => format!("{}/{}", &plain[..start], &plain[start + stem.len()..]),
            None => plain.into(),
        };
        let pattern = blank(&rest);
        Self {
            rank: rank_of(&rest),
            is_related: stem_start.is_some(),
            is_numbered: pattern != rest,
            is_numbered_log: pattern != rest
                && words(&pattern).eq(words(&blank(&log_name.replacen(stem, "/", 1)))),
            is_usual: plain.strip_prefix(log_name).is_some_and(is_date_or_number),
            is_padded: matches!(numbers_in(&rest)[..], [only] if only.len() == 2 && only.starts_with('0')),
            extends_log: name.starts_with(log_name),
            is_compressed: uncompressed.is_some(),
            pattern,
        }
    }
}

/// The name that a compressed file had before.
pub(super) fn uncompressed(name: &str) -> Option<&str> {
    COMPRESSED.iter().find_map(|ending| name.strip_suffix(ending))
}

/// Where `text` has `word` with no letter or digit on either side.
fn find_word(text: &str, word: &str) -> Option<usize> {
    text.match_indices(word).map(|(start, _)| start).find(|&start| {
        !text[..start].ends_with(char::is_alphanumeric)
            && !text[start + word.len()..].starts_with(char::is_alphanumeric)
    })
}

fn is_date_or_number(suffix: &str) -> bool {
    suffix.strip_prefix(['.', '-', '_']).is_some_and(|text| {
        text.starts_with(|c: char| c.is_ascii_digit())
            && text.chars().all(|c| c.is_ascii_digit() || "-_.:T".contains(c))
    })
}

/// Replaces what differs from one rotation to the next. Long numbers are told from short ones, so that `app-2.log`,
/// which may be another worker's log, does not pass for a sibling of `app-20260131.log`.
fn blank(text: &str) -> String {
    let (fixed, text) = text.split_at(start_of_variable_part(text));
    let mut pattern = fixed.to_string();
    for word in runs(text, char::is_alphanumeric) {
        let lowercase = word.to_lowercase();
        if word.len() >= 6 && word.chars().all(|c| c.is_ascii_hexdigit()) {
            pattern += "<long number>";
        } else if MONTHS_AND_DAYS.split(' ').any(|name| name == lowercase || name[..3] == lowercase) {
            pattern += "<month or day>";
        } else {
            let is_number = |run: &str| run.starts_with(|c: char| c.is_ascii_digit());
            pattern.extend(
                runs(word, |c| c.is_ascii_digit()).map(|run| if is_number(run) { "<number>" } else { run }),
            );
        }
    }
    pattern
}

/// Where the part of a name begins that rotation changes. Any number before a date is part of the log's own name, as in
/// `web-1-20260131.log`. So is one at the end of a word, if another number follows, as in `web1.3.log`.
fn start_of_variable_part(name: &str) -> usize {
    let (mut numbers, mut start) = (Vec::new(), 0);
    for run in runs(name, |c| c.is_ascii_digit()) {
        if run.starts_with(|c: char| c.is_ascii_digit()) {
            numbers.push((start, run));
        }
        start += run.len();
    }
    let start_of_word = |start: usize| name[..start].trim_end_matches(char::is_alphanumeric).len();
    let starts_date = |&(place, &(_, number)): &(usize, &(usize, &str))| {
        number.starts_with("20") && (number.len() >= 8 || number.len() == 4 && place + 2 < numbers.len())
    };
    match (numbers.iter().enumerate().find(starts_date), &numbers[..]) {
        (Some((_, &(start, _))), _) => start_of_word(start),
        (None, &[(first, _), (second, _), ..]) if start_of_word(first) < first => start_of_word(second),
        _ => 0,
    }
}

/// The fixed words of a pattern. The `T` and `Z` of a time are left out.
fn words(pattern: &str) -> impl Iterator<Item = &str> {
    let outside_blanks = pattern.split(['<', '>']).step_by(2);
    let words = outside_blanks.flat_map(|text| text.split(|c: char| !c.is_alphanumeric() && c != '/'));
    words.filter(|word| !["", "T", "Z"].contains(word))
}

/// Splits `text` wherever `class` changes its answer.
fn runs(mut text: &str, class: fn(char) -> bool) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let first = class(text.chars().next()?);
        let run;
        (run, text) = text.split_at(text.find(|c| class(c) != first).unwrap_or(text.len()));
        Some(run)
    })
}

fn numbers_in(text: &str) -> Vec<&str> {
    text.split(|c: char| !c.is_ascii_digit()).filter(|run| !run.is_empty()).collect()
}

/// The rank that the numbers in `text` give, unless they are neither one counter nor a date that sorts by age.
fn rank_of(text: &str) -> Option<Rank> {
    let numbers = numbers_in(text);
    if let [only] = numbers[..]
        && only.len() <= 5
    {
        return Some(Rank::Counter(-only.parse::<i32>().ok()?));
    }
    let digits = numbers.concat();
    let month: u8 = digits.get(4..6)?.parse().ok()?;
    if numbers[0].len() < 4 || digits.len() < 8 || !digits.starts_with("20") || !(1..=12).contains(&month) {
        return None;
    }
    numbers.iter().map(|number| number.parse().ok()).collect::<Option<_>>().map(Rank::Date)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_of_one_rotation_rule_have_one_pattern_and_those_of_other_logs_do_not() {
        for (log, one, other, is_alike) in [
            ("app.log", "app.1.log", "app.12.log.gz", true),
            ("app.log", "2026-01-31-app.log", "2026-02-01-app.log", true),
            ("app.log", "app.log.Mon", "app.log.Tue", true),
            ("current", "@400000006955b900.s", "@400000006957aaff.s", true),
            ("app.log", "app-20260131.log", "app-2.log", false),
            ("app.log", "app.log.1", "app-error.log.1", false),
            ("app.log", "app1.log", "db1.log", false),
            ("web1-20260202.log", "web1-20260131.log", "web1-20260201.log", true),
            ("web1-20260202.log", "web1-20260131.log", "web2-20260201.log", false),
            ("app.log", "web-1-2026-01-31.log", "web-2-2026-02-01.log", false),
            ("app.log", "web1.1.log", "web2.2.log", false),
            ("web-1.log", "web-1.log.1", "web-2.log.1", false),
            ("web-1.log", "web-1.log.1", "web-10.log.1", false),
        ] {
            assert_eq!(
                Name::of(one, log).pattern == Name::of(other, log).pattern,
                is_alike,
                "{one} and {other}"
            );
        }
    }

    #[test]
    fn only_counters_and_dates_that_start_with_the_year_have_a_rank() {
        let rank = |name| Name::of(name, "app.log").rank;
        assert!(
            rank("app.log.10") < rank("app.log.9")
                && rank("app-2026-01-31-9.log") < rank("app-2026-01-31-10.log")
        );
        assert_eq!(["app.log-20012026", "app.log-20-01-2026", "app.log.old"].map(rank), [None, None, None]);
    }
}
