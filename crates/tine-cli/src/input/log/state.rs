//! What is known of a log between two reads.

use std::{
    fmt::Display,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use super::{
    directory,
    file::{LogFile, Version},
    position::{MAX_PLACES, Place, Position},
    tracked::Tracked,
};
use crate::output::Escaped;

/// A file that is being written counts as finished once it has been quiet for this long.
pub(super) const QUIET: Duration = Duration::from_millis(if cfg!(test) { 10 } else { 500 });
/// After a longer pause between two looks at the log, whole files may have come and gone.
pub(super) const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// The lines of a log, byte for byte, without their line feeds.
pub struct Log {
    pub(super) path: PathBuf,
    /// The most bytes in an entry. A longer line becomes several.
    pub(super) limit: usize,
    /// The last few files that lines were read from, the newest first.
    pub(super) tracked: Vec<Tracked>,
    /// Rotated files that were last written before this time need no reading.
    pub(super) since: u64,
    /// The hash of the pattern that the names of the log's rotated files were last seen to have, or 0.
    pub(super) pattern: u64,
    /// The inode of the live file when it was last seen empty, or 0. It shows how that file is renamed.
    pub(super) empty_inode: u64,
    /// Files that were empty while they were live. A writer that reopens the log late may yet write to them.
    pub(super) empty_files: Vec<LogFile>,
    /// When the live file was last looked at with no earlier file left to read.
    pub(super) caught_up_at: Option<Instant>,
    /// The live file as of the last search that found nothing to read, and when that was.
    pub(super) searched: Option<(Option<Version>, Instant)>,
    /// When the rotated files were last checked for late writes.
    pub(super) checked_at: Option<u64>,
    /// The rotated files that were there then.
    pub(super) checked_files: Option<Vec<Version>>,
    /// Since when a search has been putting off its decision.
    pub(super) waiting_since: Option<Instant>,
    pub(super) notes: Notes,
}

/// What the user is to be told. Each thing is said once for each live file.
#[derive(Default)]
pub(super) struct Notes {
    pub(super) said: Vec<String>,
    new: Vec<String>,
}

impl Notes {
    pub(super) fn add(&mut self, note: String) {
        if !self.said.contains(&note) {
            self.said.push(note.clone());
            self.new.push(note);
        }
    }

    pub(super) fn warn(&mut self, warning: impl Display) {
        self.add(format!("warning: {warning}"));
    }
}

impl Log {
    /// Goes on from `position`. Without one, starts with the live file, and skips those that are rotated already.
    pub fn open(path: &Path, position: Option<Position>, limit: usize) -> Self {
        let Position { places, since, pattern } = position.unwrap_or_else(|| Self::beginning(path));
        let (empty, begun): (Vec<Place>, Vec<Place>) =
            places.into_iter().partition(|place| place.offset == 0);
        Self {
            path: path.into(),
            limit,
            tracked: begun.into_iter().map(Tracked::new).collect(),
            since,
            pattern,
            empty_inode: empty.first().map_or(0, |place| place.inode),
            empty_files: Vec::new(),
            caught_up_at: None,
            searched: None,
            checked_at: None,
            checked_files: None,
            waiting_since: None,
            notes: Notes::default(),
        }
    }

    fn beginning(path: &Path) -> Position {
        let live = path.metadata().ok().map(|live| Version::of(&live));
        let rotated = directory::list(path).into_iter().filter(|sibling| sibling.name.is_related);
        let after_rotated = rotated.map(|sibling| sibling.version.written_at.saturating_add(1));
        Position {
            places: live.iter().map(|live| Place::at_the_start(live.inode)).collect(),
            since: after_rotated.chain(live.map(|live| live.written_at)).max().unwrap_or(0),
            pattern: 0,
        }
    }

    /// The position after the lines that have been returned.
    pub fn position(&self) -> Position {
        let mut places: Vec<Place> = self.tracked.iter().map(|tracked| tracked.place).collect();
        if places.is_empty() {
            places.push(Place::at_the_start(self.empty_inode));
        }
        Position { places, since: self.since, pattern: self.pattern }
    }

    /// Whether the file at `path` is the very one that was being read at `position`.
    pub fn is_at(path: &Path, position: &Position) -> bool {
        let (Some(place), Ok(live)) = (position.places.first(), LogFile::open(path, false)) else {
            return false;
        };
        place.offset > 0 && place.inode == live.opened.inode && place.is_in(&live)
    }

    /// Whether the file that was being read is gone, with no copy.
    pub fn has_lost_its_file(&mut self) -> bool {
        let live = LogFile::open(&self.path, false).ok();
        let siblings = directory::list(&self.path);
        self.tracked.first_mut().is_some_and(|newest| {
            newest.find_file(&siblings, live.as_ref(), self.since, true, &[]);
            newest.file.is_none() && !live.is_some_and(|live| newest.place.is_in(&live))
        })
    }

    /// The warnings and other notes that have come up since the last call.
    pub fn take_notes(&mut self) -> Vec<String> {
        std::mem::take(&mut self.notes.new)
    }

    pub(super) fn name(&self) -> String {
        Escaped(self.path.as_os_str().as_encoded_bytes()).to_string()
    }

    /// Whether the log has gone unwatched for so long that whole files may have come and gone.
    pub(super) fn has_paused(&self) -> bool {
        self.caught_up_at.is_none_or(|at| at.elapsed() > LONGEST_PAUSE)
    }

    /// Whether `live` is the file that lines were last read from.
    pub(super) fn is_reading(&self, live: Option<&LogFile>) -> bool {
        let newest = self.tracked.first().zip(live);
        newest
            .is_some_and(|(newest, live)| newest.place.inode == live.opened.inode && newest.place.is_in(live))
    }

    pub(super) fn note_caught_up(&mut self, live: Option<Version>) {
        let now = Instant::now();
        self.caught_up_at = Some(now);
        if self.searched.is_none_or(|(searched, _)| searched != live) {
            self.searched = Some((live, now));
        }
    }

    /// Keeps a live file open that has no line to read, in case it gets one only after it has been rotated.
    pub(super) fn keep_if_empty(&mut self, live: Option<LogFile>) {
        let Some(live) = live.filter(|live| !live.head.contains(&b'\n')) else { return };
        self.empty_inode = live.opened.inode;
        self.empty_files.retain(|empty| empty.opened.inode != live.opened.inode);
        self.empty_files.insert(0, live);
        self.empty_files.truncate(MAX_PLACES);
    }

    /// The index of a file that was empty while it was live, and has been written since it was rotated.
    pub(super) fn written_empty_file(&self, live: Option<&LogFile>) -> Option<usize> {
        self.empty_files.iter().position(|file| {
            live.is_none_or(|live| live.opened.inode != file.opened.inode)
                && file.version().is_ok_and(|now| now.size > 0)
        })
    }
}
