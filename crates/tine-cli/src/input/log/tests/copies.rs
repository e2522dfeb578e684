//! Copies of what was shipped, and logs behind symbolic links.

use super::*;

#[test]
fn a_copy_in_the_logs_place_gives_only_its_new_lines() {
    each_case(|case| {
        case.write("", "one\ntwo\nthr");
        assert_eq!(case.lines(), ["one", "two"]);
        case.replace("one\ntwo\nthree\n");
        assert_eq!(case.lines(), ["three"]);
        // An editor keeps the old file as a backup.
        case.rename("", "~");
        case.write("", "one\ntwo\nthree\nfour\n");
        assert_eq!(case.lines(), ["four"]);
        assert_eq!(case.warnings(), "");
    });
}

#[test]
fn an_older_copy_in_the_logs_place_gives_nothing_until_it_has_caught_up() {
    let mut case = Case::running();
    case.write("", "one\ntwo\nthree\n");
    assert_eq!(case.lines().len(), 3);
    case.replace("one\ntwo\n");
    assert!(case.lines().is_empty());
    case.write("", "three\nfour\n");
    assert_eq!(case.lines(), ["four"]);
}

#[test]
fn a_log_that_is_trimmed_in_its_place_is_not_doubled_in_silence() {
    each_case(|case| {
        case.write("", "one\ntwo\nthree\n");
        assert_eq!(case.lines().len(), 3);
        case.replace("two\nthree\n");
        assert_eq!(case.lines(), ["two", "three"]);
        assert!(case.warnings().contains("shipped again"));
    });
}

#[test]
fn copies_and_touched_files_beside_the_log_are_not_shipped_again() {
    each_case(|case| {
        for day in 1..8 {
            case.write("", &format!("day {day}\n"));
            assert_eq!(case.lines(), [format!("day {day}")]);
            case.rename("", &format!("-2026010{day}"));
        }
        case.write("", "one\ntwo\n");
        assert_eq!(case.lines(), ["one", "two"]);
        for day in 1..8 {
            let file = File::options().append(true).open(case.path(&format!("-2026010{day}"))).unwrap();
            file.set_modified(SystemTime::now()).unwrap();
        }
        case.copy("", ".7");
        case.write("", "three\n");
        case.copy("", "-20260109");
        case.rename("", "-20260108");
        case.write("", "four\n");
        assert_eq!(case.lines(), ["three", "four"]);
    });
}

#[cfg(unix)]
#[test]
fn a_link_to_the_directory_is_followed_to_a_new_release_and_back() {
    each_case(|case| {
        let deploy = |case: &Case, release: &str| {
            fs::create_dir_all(case.path(release)).unwrap();
            std::os::unix::fs::symlink(release, case.path("next")).unwrap();
            case.rename("next", "current");
        };
        case.log = Log::open(&case.path("current/app.log"), None, LIMIT);
        for (release, line) in [("r1", "one"), ("r2", "two"), ("r1", "three"), ("r2", "four")] {
            deploy(case, release);
            case.write("current/app.log", &format!("{line}\n"));
            assert_eq!(case.lines(), [line]);
        }
    });
}

#[cfg(unix)]
#[test]
fn rotated_files_are_found_beside_the_target_of_a_link() {
    each_case(|case| {
        fs::create_dir(case.path("pod")).unwrap();
        std::os::unix::fs::symlink("pod/0.log", case.path("")).unwrap();
        case.write("", "one\n");
        assert_eq!(case.lines(), ["one"]);
        for (name, line) in [("pod/0.log.20260101-100000", "two\n"), ("pod/0.log.20260101-110000", "three\n")]
        {
            case.write("", line);
            case.rename("pod/0.log", name);
        }
        case.write("", "four\n");
        assert_eq!(case.lines(), ["two", "three", "four"]);
        assert_eq!(case.warnings(), "");
    });
}

#[test]
fn a_copy_of_the_whole_directory_gives_only_the_new_lines() {
    let mut case = Case::restarted();
    for day in 1..7 {
        case.write("", &format!("day {day}\nends\n"));
        assert_eq!(case.lines().len(), 2);
        if day < 6 {
            case.rename("", &format!("-2026010{day}"));
        }
    }
    for name in ["", "-20260101", "-20260102", "-20260103", "-20260104", "-20260105"] {
        case.copy(name, "copy");
        case.rename("copy", name);
    }
    case.write("", "new\n");
    assert_eq!((case.lines(), case.warnings()), (vec!["new".into()], String::new()));
}

fn numbered(range: std::ops::Range<u32>) -> String {
    range
        .map(|number| format!("line {number} of a log that is long enough to be known by its content\n"))
        .collect()
}

#[test]
fn an_empty_log_that_is_filled_rotated_and_compressed_at_once_is_shipped_once() {
    for is_shredded in [false, true] {
        let mut case = Case::running();
        case.write("", "");
        assert!(case.lines().is_empty());
        case.write("", "one\ntwo\n");
        case.rename("", ".1");
        case.write("", "");
        let original = File::options().write(true).open(case.path(".1")).unwrap();
        case.compress(".1");
        if is_shredded {
            let mut noise = [0; 4096];
            blake3::Hasher::new().finalize_xof().fill(&mut noise);
            (&original).write_all(&noise).unwrap();
            fs::write(case.path(".1"), noise).unwrap();
        }
        assert_eq!(case.lines(), ["one", "two"]);
        case.write("", "three\n");
        assert_eq!(case.lines(), ["three"]);
    }
}

#[test]
fn a_rotated_file_that_is_mirrored_after_the_new_log_gives_its_last_lines() {
    for is_restarted in [false, true] {
        let mut case = Case::running();
        case.write("", &numbered(0..100));
        assert_eq!(case.lines().len(), 100);
        // The transfer of the rotated file starts first, and ends last.
        fs::create_dir(case.path("partial")).unwrap();
        case.write("partial/slow", &numbered(0..103));
        for text in ["new\n", "new\nnewer\n"] {
            case.replace(text);
            case.log.checked_at = None;
            assert_eq!(case.lines().len(), 1);
        }
        case.rename("partial/slow", ".1");
        case.log.checked_at = None;
        if is_restarted {
            case.restart();
        }
        let late = [case.lines(), case.lines()].concat();
        assert_eq!(late, numbered(100..103).lines().collect::<Vec<_>>());
    }
}

#[test]
fn a_file_with_only_a_header_is_not_taken_to_go_on_in_an_older_one_that_is_compressed_later() {
    each_case(|case| {
        let header = "starting\nconfig loaded\n";
        for (text, rotated) in [(numbered(0..200), ".2"), (String::new(), ".1")] {
            case.write("", &(header.to_owned() + &text));
            case.lines();
            case.rename("", rotated);
        }
        case.write("", &(header.to_owned() + &numbered(200..400)));
        case.lines();
        case.compress(".1");
        case.compress(".2");
        case.log.checked_at = None;
        assert_eq!([case.lines(), case.lines()].concat(), [""; 0]);
    });
}

#[test]
fn a_new_log_with_the_inode_of_an_older_one_that_had_only_a_header_is_shipped_whole() {
    let mut case = Case::restarted();
    case.write("", "header\n");
    case.lines();
    case.rename("", ".2");
    case.write("", &format!("header\n{}", numbered(0..500)));
    case.lines();
    case.rename("", ".1");
    fs::remove_file(case.path(".2")).unwrap();
    case.write("", "header\nnext\n");
    let new = case.path("").metadata().unwrap();
    // No test can choose the inode of a new file, so the bookmark is changed instead.
    case.log.tracked[1].place.inode = tine_os::file::inode(&new);
    if new.created().is_ok() {
        assert_eq!(case.lines(), ["header", "next"]);
    }
}

#[test]
fn a_new_log_that_repeats_all_of_a_long_rotated_one_gets_a_warning() {
    each_case(|case| {
        case.write("", &numbered(0..500));
        case.lines();
        case.rename("", ".1");
        case.write("", &numbered(0..501));
        assert_eq!(case.lines().len(), 1);
        assert!(case.warnings().contains("is taken for a copy"), "{}", case.warnings());
    });
}

#[test]
fn a_log_that_has_lost_a_line_or_kept_a_tail_is_not_doubled_in_silence() {
    for (is_rotated, text) in [(false, numbered(0..1) + &numbered(2..100)), (true, numbered(50..100))] {
        let mut case = Case::running();
        case.write("", &numbered(0..100));
        assert_eq!(case.lines().len(), 100);
        if is_rotated {
            case.rename("", ".1");
        }
        case.replace(&text);
        assert_eq!(case.lines().len(), text.lines().count());
        assert!(case.warnings().contains("shipped again"));
    }
}

#[test]
fn a_first_copy_with_an_unusual_name_gets_a_warning() {
    let mut case = Case::running();
    case.write("", "");
    assert!(case.lines().is_empty());
    case.restart();
    case.write("", "one\n");
    case.copy_and_truncate("app.1.log");
    case.write("", "two\n");
    assert_eq!(case.lines(), ["two"]);
    assert!(case.warnings().contains("app.1.log may be missing"), "{}", case.warnings());
}
