use std::{fs, io::Write};

use super::*;

/// A log, and a reader that may be started anew before each read.
struct Case {
    directory: tempfile::TempDir,
    log: Log,
    is_restarted: bool,
}

const LIMIT: usize = 2 * CHUNK_SIZE;

fn each_case(test: impl Fn(&mut Case) + Sync) {
    std::thread::scope(|scope| {
        for is_restarted in [false, true] {
            let directory = tempfile::tempdir().unwrap();
            let log = Log::open(&directory.path().join("app.log"), None, LIMIT).unwrap();
            let test = &test;
            scope.spawn(move || test(&mut Case { directory, log, is_restarted }));
        }
    });
}

impl Case {
    fn path(&self, suffix: &str) -> PathBuf {
        self.directory.path().join(format!("app.log{suffix}"))
    }

    fn write(&self, suffix: &str, text: &str) {
        let mut file = File::options().create(true).append(true).open(self.path(suffix)).unwrap();
        file.write_all(text.as_bytes()).unwrap();
        self.await_a_later_time();
    }

    /// File times move in steps of some milliseconds, and real rotations are further apart than that.
    fn await_a_later_time(&self) {
        let now = || written_at(&tempfile::tempfile_in(self.directory.path()).unwrap().metadata().unwrap());
        let began = now();
        while now() == began {}
    }

    fn copy_and_truncate(&self, suffix: &str) {
        fs::copy(self.path(""), self.path(suffix)).unwrap();
        self.truncate();
        self.await_a_later_time();
    }

    fn rename(&self, from: &str, to: &str) {
        fs::rename(self.path(from), self.path(to)).unwrap();
    }

    fn truncate(&self) {
        File::create(self.path("")).unwrap();
    }

    fn lines(&mut self) -> Vec<String> {
        let mut lines = Vec::new();
        loop {
            let saved = Some(self.log.position().to_string().parse().unwrap());
            if self.is_restarted {
                self.log = Log::open(&self.path(""), saved, LIMIT).unwrap();
            }
            let Some(batch) = self.log.read(usize::MAX).unwrap() else { return lines };
            lines.extend(batch.iter().map(|line| String::from_utf8_lossy(line).into_owned()));
        }
    }
}

#[test]
fn only_line_feeds_split_and_an_unfinished_line_waits() {
    each_case(|case| {
        assert!(case.lines().is_empty());
        case.write("", "a\rb\r\n\nhal");
        assert_eq!(case.lines(), ["a\rb\r", ""]);
        case.write("", "f\n");
        assert_eq!(case.lines(), ["half"]);
    });
}

#[test]
fn a_renamed_file_is_read_for_as_long_as_its_writer_stays_with_it() {
    each_case(|case| {
        case.write("", "same\n");
        assert_eq!(case.lines(), ["same"]);
        case.rename("", ".old");
        case.write("", "");
        case.write(".old", "late\n");
        assert_eq!(case.lines(), ["late"]);
        case.write(".old", "cut");
        case.write("", "same\nlate\nnew\n");
        assert_eq!(case.lines(), ["cut", "same", "late", "new"]);
    });
}

#[test]
fn several_rotations_are_read_in_order_and_older_files_are_not() {
    for names in [
        [".4", ".3", ".2", ".1"],
        [".1", ".2", ".3", ".4"],
        ["-20260101", "-20260102", "-20260103", "-20260104"],
    ] {
        each_case(|case| {
            case.write(names[0], "ancient\n");
            case.log = Log::open(&case.path(""), None, LIMIT).unwrap();
            case.write("", "one\n");
            assert_eq!(case.lines(), ["one"]);
            for (name, text) in names[1..].iter().zip(["two\n", "three\n", "four\n"]) {
                case.write("", text);
                case.rename("", name);
            }
            case.write("", "five\n");
            assert_eq!(case.lines(), ["two", "three", "four", "five"]);
        });
    }
}

#[test]
fn a_truncated_file_is_finished_from_its_copy_even_if_it_has_grown_back() {
    each_case(|case| {
        case.write("", "one\n");
        assert_eq!(case.lines(), ["one"]);
        case.write("", "two\n");
        case.copy_and_truncate(".1");
        case.write("", "three is longer\n");
        assert_eq!(case.lines(), ["two", "three is longer"]);
    });
}

#[test]
fn a_copy_that_lacks_lines_which_were_read_is_not_read_again() {
    each_case(|case| {
        case.write("", "one\ntwo\n");
        assert_eq!(case.lines(), ["one", "two"]);
        case.write(".1", "one\n");
        case.truncate();
        case.write("", &format!("{}three\n", "\0".repeat(CHUNK_SIZE + 5)));
        assert_eq!(case.lines(), ["three"]);
    });
}

#[test]
fn a_line_that_is_too_long_becomes_several() {
    each_case(|case| {
        case.write("", &format!("{}\n{}\nend\n", "x".repeat(LIMIT), "y".repeat(LIMIT + 7)));
        assert_eq!(case.lines().iter().map(String::len).collect::<Vec<_>>(), [LIMIT, LIMIT, 7, 3]);
    });
}

#[test]
fn a_truncation_is_noticed_although_only_a_header_or_nothing_had_been_read() {
    for header in ["", "time,event\n"] {
        each_case(|case| {
            case.write("", header);
            assert_eq!(case.lines().len(), header.lines().count());
            for (suffix, line) in [("-20260101", "one"), ("-20260102", "two")] {
                case.write("", &format!("{line}\n"));
                case.copy_and_truncate(suffix);
                case.write("", header);
            }
            case.write("", "three\n");
            let expected = format!("one\n{header}two\n{header}three\n");
            assert_eq!(case.lines(), expected.lines().collect::<Vec<_>>());
        });
    }
}

#[test]
fn a_log_that_was_empty_or_absent_is_not_forgotten_when_it_is_renamed() {
    for exists in [false, true] {
        each_case(|case| {
            if exists {
                case.write("", "");
            }
            assert!(case.lines().is_empty());
            case.write("", "one\n");
            case.rename("", ".1");
            case.write("", "two\n");
            assert_eq!(case.lines(), ["one", "two"]);
        });
    }
}

#[test]
fn a_copy_whose_original_is_not_truncated_yet_is_read_once() {
    each_case(|case| {
        case.write("", "one\n");
        assert_eq!(case.lines(), ["one"]);
        case.copy_and_truncate(".2");
        case.write("", "two\n");
        fs::copy(case.path(""), case.path(".1")).unwrap();
        case.write("", "three\n");
        assert_eq!(case.lines(), ["two", "three"]);
    });
}
