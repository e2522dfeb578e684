//! A log in a scratch directory, and what is read from it.

mod copies;
mod random;
mod rotations;

use std::{
    fs::{self, File},
    io::Write,
    path::PathBuf,
    time::SystemTime,
};

use flate2::{Compression, write::GzEncoder};

use super::{position::MAX_PLACES, split::CHUNK_SIZE, *};

const LIMIT: usize = 2 * CHUNK_SIZE;

/// A log, and a reader that may be started anew before each read.
struct Case {
    directory: tempfile::TempDir,
    log: Log,
    is_restarted: bool,
    notes: Vec<String>,
}

fn each_case(test: impl Fn(&mut Case) + Sync) {
    std::thread::scope(|scope| {
        scope.spawn(|| test(&mut Case::running()));
        scope.spawn(|| test(&mut Case::restarted()));
    });
}

impl Case {
    fn running() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let log = Log::open(&directory.path().join("app.log"), None, LIMIT);
        Self { directory, log, is_restarted: false, notes: Vec::new() }
    }

    fn restarted() -> Self {
        Self { is_restarted: true, ..Self::running() }
    }

    /// `name` is a file's whole name, or else what follows the log's.
    fn path(&self, name: &str) -> PathBuf {
        let start = if name.starts_with(char::is_alphanumeric) { "" } else { "app.log" };
        self.directory.path().join(format!("{start}{name}"))
    }

    fn write(&self, name: &str, text: &str) {
        let mut file = File::options().create(true).append(true).open(self.path(name)).unwrap();
        file.write_all(text.as_bytes()).unwrap();
        self.await_a_later_time();
    }

    /// File times move in steps of some milliseconds, and real rotations are further apart than that.
    fn await_a_later_time(&self) {
        let now =
            || tempfile::tempfile_in(self.directory.path()).unwrap().metadata().unwrap().modified().unwrap();
        let began = now();
        while now() == began {
            std::thread::yield_now();
        }
    }

    fn copy(&self, from: &str, to: &str) {
        fs::copy(self.path(from), self.path(to)).unwrap();
        self.await_a_later_time();
    }

    fn copy_and_truncate(&self, name: &str) {
        self.copy("", name);
        self.truncate();
    }

    fn rename(&self, from: &str, to: &str) {
        fs::rename(self.path(from), self.path(to)).unwrap();
    }

    fn truncate(&self) {
        File::create(self.path("")).unwrap();
    }

    /// Puts another file in the log's place, as rsync and editors do.
    fn replace(&self, text: &str) {
        self.write("incoming", text);
        self.rename("incoming", "");
    }

    /// Compresses a file as gzip does, which keeps its time.
    fn compress(&self, name: &str) {
        let mut encoder =
            GzEncoder::new(File::create(self.path(&format!("{name}.gz"))).unwrap(), Compression::fast());
        encoder.write_all(&fs::read(self.path(name)).unwrap()).unwrap();
        let written_at = self.path(name).metadata().unwrap().modified().unwrap();
        encoder.finish().unwrap().set_modified(written_at).unwrap();
        fs::remove_file(self.path(name)).unwrap();
    }

    fn restart(&mut self) {
        let bookmark = self.log.position().to_string();
        assert!(bookmark.len() <= 256);
        self.log = Log::open(&self.log.path, Some(bookmark.parse().unwrap()), LIMIT);
    }

    fn read(&mut self, max_lines: usize) -> Option<Vec<String>> {
        if self.is_restarted {
            self.restart();
        }
        let batch = self.log.read(max_lines).unwrap();
        self.notes.extend(self.log.take_notes());
        Some(batch?.iter().map(|line| String::from_utf8_lossy(line).into_owned()).collect())
    }

    fn lines(&mut self) -> Vec<String> {
        std::iter::from_fn(|| self.read(usize::MAX)).flatten().collect()
    }

    fn warnings(&self) -> String {
        self.notes.iter().filter(|note| note.starts_with("warning")).cloned().collect::<Vec<_>>().join("\n")
    }
}

#[test]
fn the_longest_position_fits_in_a_bookmark_and_one_of_the_second_release_is_read() {
    let largest = format!("{0} {0} {0} {0} {0} {1}", u64::MAX, "/".repeat(138) + "8");
    let position: Position = largest.parse().unwrap();
    assert!(position.places.len() == MAX_PLACES && position.to_string() == largest && largest.len() <= 256);
    assert_eq!("4 1 2 77 9".parse::<Position>().unwrap().to_string(), "4 1 2 77 9 AAAAAAAAAAA");
    assert!("4 1 2".parse::<Position>().is_err());
}
