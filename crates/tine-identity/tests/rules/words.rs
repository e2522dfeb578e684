//! Recovery words, as people type and save them.

use tine_identity::*;

use crate::fixture::secret;

fn words() -> Vec<String> {
    secret().words().split(' ').map(String::from).collect()
}

fn each(form: impl Fn(usize, &str) -> String) -> String {
    words().iter().enumerate().map(|(at, word)| form(at + 1, word)).collect()
}

#[test]
fn the_words_are_found_however_they_were_written_down() {
    let (words, line) = (words(), words().join(" "));
    let columns: String =
        (0..12).map(|at| format!("{}. {}\t{}. {}\r\n", at + 1, words[at], at + 13, words[at + 12])).collect();
    let forms = [
        line.to_uppercase(),
        format!("\u{feff}{}\r\n", words.join("\r\n")),
        words.join(",\u{a0}"),
        each(|number, word| format!("{number}) {word}\r")),
        each(|number, word| format!("{number}{word}")),
        each(|_, word| format!("- {:.4}\u{200b}\n", word)),
        each(|_, word| format!("{} ", word.replace('a', "\u{ff41}").replace('e', "é"))),
        format!("My 24 words, 3 May 2026\n{columns}"),
        format!("Recovery words: {line}\n\nKeep this paper safe"),
        format!("secret paper\n{line}\nnever share"),
        format!(r#"{{"id":"{}","link":"tine1abc","recovery":"{line}"}}"#, secret().identity()),
    ];
    for form in forms {
        assert_eq!(Secret::from_words(&form).map(|it| it.identity()), Ok(secret().identity()), "{form}");
    }
}

#[test]
fn a_wrong_word_is_named_with_its_place() {
    for separator in [" ", "\n"] {
        let text = each(|number, word| {
            format!("{number}. {}{separator}", if number == 2 { "amuont" } else { word })
        });
        let error = Secret::from_words(&text).unwrap_err().to_string();
        assert_eq!(error, r#"word 2, "amuont", is not a recovery word; the most similar one is "amount""#);
    }
    let with_heading = format!(
        "my words:\n{}",
        each(|number, word| if number == 5 { "3xq ".into() } else { format!("{word} ") })
    );
    assert!(matches!(Secret::from_words(&with_heading), Err(WordsError::Unknown { position: 5, .. })));
}

#[test]
fn other_mistakes_are_told_apart_and_other_text_is_not_quoted() {
    let error = |words: &[String]| Secret::from_words(&words.join(" ")).unwrap_err();
    let mut words = words();
    assert_eq!(error(&words[1..]), WordsError::Count(23));
    assert_eq!(error(&[&words[..], &words[..1]].concat()), WordsError::Count(25));
    words.swap(3, 4);
    assert_eq!(error(&words), WordsError::Checksum);
    assert_eq!(error(&["hunter2".into()]), WordsError::Count(0));
    assert_eq!(error(&["x".repeat(70_000)]), WordsError::TooLong);
}

#[test]
fn words_on_several_lines_are_told_from_other_text_whatever_ends_the_lines() {
    let secret = crate::fixture::secret();
    let file =
        format!("keep this list safe\n\n{}\n\nnever share a word\n", secret.words().replace(' ', "\n"));
    for line_end in ["\n", "\r\n", "\r"] {
        let found = Secret::from_words(&file.replace('\n', line_end)).unwrap();
        assert_eq!(*found.entropy(), std::array::from_fn(|place| place as u8));
    }
    assert_eq!(format!("{secret:?}"), format!("Secret(of {})", secret.identity()));
}

#[test]
fn a_wrong_word_is_quoted_only_if_most_of_the_text_is_recovery_words() {
    let quotes = |known: usize, unknown: usize| {
        let text = "abandon ".repeat(known) + &"qqqqqq ".repeat(unknown);
        Secret::from_words(&text).unwrap_err().to_string().contains("qqqqqq")
    };
    assert_eq!([quotes(13, 11), quotes(12, 12), quotes(13, 1)], [true, false, false]);
}
