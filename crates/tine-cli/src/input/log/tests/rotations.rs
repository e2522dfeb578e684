//! The usual ways to rotate a log.

use super::*;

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
        ["app.4.log", "app.3.log", "app.2.log", "app.1.log"],
        ["app-30-01-2026.log", "app-31-01-2026.log", "app-01-02-2026.log", "app-02-02-2026.log"],
        ["2026-01-01.txt", "2026-01-02.txt", "2026-01-03.txt", "2026-01-04.txt"],
        [".Thu", ".Fri", ".Sat", ".Sun"],
    ] {
        each_case(|case| {
            case.write(names[0], "ancient\n");
            case.log = Log::open(&case.path(""), None, LIMIT);
            case.write("", "one\n");
            assert_eq!(case.lines(), ["one"]);
            for (name, text) in names[1..].iter().zip(["two\n", "three\n", "four\n"]) {
                case.write("", text);
                case.rename("", name);
            }
            case.write("", "five\n");
            assert_eq!(case.lines(), ["two", "three", "four", "five"], "{names:?}");
            assert_eq!(case.warnings(), "");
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

#[test]
fn a_line_that_comes_late_to_a_renamed_file_is_read_even_if_that_was_empty() {
    each_case(|case| {
        case.write("", "one\n");
        assert_eq!(case.lines(), ["one"]);
        case.rename("", ".1");
        case.write("", "two\n");
        assert_eq!(case.lines(), ["two"]);
        case.write(".1", "late\n");
        case.write("", "three\n");
        assert_eq!(case.lines(), ["late", "three"]);
    });
    let mut case = Case::running();
    case.write("", "");
    assert!(case.lines().is_empty());
    case.rename("", ".1");
    case.write("", "two\n");
    assert_eq!(case.lines(), ["two"]);
    case.write(".1", "late\n");
    assert_eq!(case.lines(), ["late"]);
    case.write("", "three\n");
    assert_eq!((case.lines(), case.warnings()), (vec!["three".into()], String::new()));
}

#[test]
fn a_line_that_is_finished_only_after_a_rotation_gets_a_warning() {
    each_case(|case| {
        case.write("", "one\nhal");
        assert_eq!(case.lines(), ["one"]);
        case.rename("", ".1");
        case.write("", "two\n");
        assert_eq!(case.lines(), ["hal", "two"]);
        case.write(".1", "f\n");
        assert_eq!(case.lines(), ["f"]);
        assert!(case.warnings().contains("several entries"));
    });
}

#[test]
fn compressed_files_are_finished_and_read() {
    each_case(|case| {
        case.write("", "one\n");
        assert_eq!(case.lines(), ["one"]);
        let long: Vec<String> = (0..200_000).map(|number| format!("line {number}")).collect();
        for (suffix, text) in [(".2", long.join("\n") + "\n"), (".1", "three\n".into())] {
            case.write("", &text);
            case.rename("", suffix);
            case.compress(suffix);
        }
        case.write("", "four\n");
        assert!(case.lines() == [long, vec!["three".into(), "four".into()]].concat());
        assert_eq!(case.warnings(), "");
    });
}

#[test]
fn what_cannot_be_read_or_placed_gets_a_warning_and_stops_nothing() {
    type Spoil = fn(&Case);
    let spoil: [(Spoil, &str); 4] = [
        (|case| case.rename(".1", ".1.xz"), "app.log.1.xz was compressed before it could be read"),
        (|case| case.rename(".1", ".yesterday"), "app.log.yesterday may be missing"),
        (|case| fs::remove_file(case.path(".2")).unwrap(), "no copy of it can be read"),
        (
            |case| {
                case.compress(".1");
                let archive = File::options().write(true).open(case.path(".1.gz")).unwrap();
                archive.set_len(archive.metadata().unwrap().len() - 4).unwrap();
            },
            "is damaged",
        ),
    ];
    for (spoil, warning) in spoil {
        let mut case = Case::restarted();
        case.write("", "one\n");
        assert_eq!(case.lines(), ["one"]);
        case.rename("", ".2");
        case.write(".1", "two\n");
        spoil(&case);
        case.write("", "three\n");
        assert_eq!(case.lines().last().unwrap(), "three");
        assert!(case.warnings().contains(warning), "{warning}: {}", case.warnings());
    }
}

#[test]
fn a_job_that_logs_the_same_lines_each_day_loses_none() {
    each_case(|case| {
        for day in 1..4 {
            case.write("", "start\ndone\n");
            assert_eq!(case.lines(), ["start", "done"]);
            case.rename("", &format!("-2026010{day}"));
        }
    });
}

#[test]
fn the_logs_of_neighbours_are_left_alone() {
    each_case(|case| {
        case.write("", "header\n");
        assert_eq!(case.lines(), ["header"]);
        case.rename("", "app-20260101.log");
        for name in ["app-error.log", "app-error.log.1", "app-2.log", "db-20260102.log", ".lock"] {
            case.write(name, "header\nnot ours\n");
        }
        case.write("", "two\n");
        assert_eq!(case.lines(), ["two"]);
    });
}

#[test]
fn a_late_line_in_a_file_that_is_then_compressed_does_not_hide_the_next_file() {
    let mut case = Case::restarted();
    case.write("", "one\n");
    assert_eq!(case.lines(), ["one"]);
    case.rename("", ".2");
    case.write(".1", "two\n");
    case.write(".2", "late\n");
    case.compress(".2");
    case.write("", "three\n");
    assert_eq!(case.lines(), ["late", "two", "three"]);
}

#[test]
fn a_neighbour_with_the_same_banner_is_not_taken_for_a_copy() {
    each_case(|case| {
        case.write("", "server\nversion 1\n");
        assert_eq!(case.lines().len(), 2);
        for name in ["billing.log", "app-error.log"] {
            case.write(name, "server\nversion 1\nnot ours\n");
        }
        case.truncate();
        case.write("", "ours\n");
        assert_eq!(case.lines(), ["ours"]);
    });
}

#[test]
fn a_gap_in_the_numbers_and_a_late_line_that_is_not_read_get_warnings() {
    let mut case = Case::restarted();
    case.write("", "one\n");
    assert_eq!(case.lines(), ["one"]);
    case.rename("", ".3");
    case.write(".1", "three\n");
    case.write("", "four\n");
    assert_eq!(case.lines(), ["three", "four"]);
    assert!(case.warnings().contains("app.log.3 is gone"));

    case.write(".1", "late\n");
    case.rename(".1", ".1.xz");
    assert!(case.lines().is_empty() && case.warnings().contains("app.log.1.xz has been written after"));
}

#[test]
fn an_old_file_whose_name_gives_no_age_is_not_shipped_again_for_a_late_line() {
    each_case(|case| {
        for day in 1..8 {
            if day == 7 {
                case.write("-01-12-2026", "late\n");
            }
            case.write("", &format!("day {day}\n"));
            assert_eq!(case.lines(), [format!("day {day}")]);
            case.rename("", &format!("-0{day}-12-2026"));
        }
        assert!(case.warnings().contains("app.log-01-12-2026 has been written after"));
    });
}

#[test]
fn days_of_the_month_are_read_in_order_across_its_end() {
    each_case(|case| {
        case.write("", "31\n");
        assert_eq!(case.lines(), ["31"]);
        case.rename("", ".31");
        for day in ["01", "02"] {
            case.write(&format!(".{day}"), &format!("{day}\n"));
        }
        assert_eq!(case.lines(), ["01", "02"]);
    });
}

#[test]
fn room_that_a_writer_has_allocated_is_no_line() {
    each_case(|case| {
        let file = File::create(case.path("")).unwrap();
        file.set_len(2 * LIMIT as u64).unwrap();
        for line in ["one", "two"] {
            writeln!(&file, "{line}").unwrap();
            assert_eq!(case.lines(), [line]);
        }
    });
}
