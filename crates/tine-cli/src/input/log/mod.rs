//! Reading a log as it grows and is rotated.
//!
//! The *live* file is the one at the log's path. A *rotated* file is an earlier one, which was renamed or copied. For
//! each of the last few files, a [`Place`] says how far it has been read. A file is known by holding a place, that is,
//! by its content. Names and times only tell which of the files that were never read belong to the log.

mod directory;
mod file;
mod names;
pub mod overlap;
mod position;
mod rotation;
mod split;
mod tracked;

use std::{
    fmt::Display,
    io,
    path::{Path, PathBuf},
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, Result};
use tine::Batch;

pub use self::position::{Position, hash};
use self::{
    file::{LogFile, Version, nanoseconds},
    position::{MAX_PLACES, Place},
    rotation::{Next, Search},
    split::{Limits, Taken, take_lines},
    tracked::Tracked,
};
use crate::output::Escaped;

/// A file that is being written counts as finished once it has been quiet for this long.
const QUIET: Duration = Duration::from_millis(if cfg!(test) { 10 } else { 500 });
/// After a longer pause between two looks at the log, whole files may have come and gone.
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// The lines of a log, byte for byte, without their line feeds.
pub struct Log {
    path: PathBuf,
    /// The most bytes in an entry. A longer line becomes several.
    limit: usize,
    /// The last few files that lines were read from, the newest first.
    tracked: Vec<Tracked>,
    /// Rotated files that were last written before this time need no reading.
    since: u64,
    /// The hash of the pattern that the names of the log's rotated files were last seen to have, or 0.
    pattern: u64,
    /// The inode of the live file when it was last seen empty, or 0. It shows how that file is renamed.
    empty_inode: u64,
    /// Files that were empty while they were live. A writer that reopens the log late may yet write to them.
    empty_files: Vec<LogFile>,
    /// When the live file was last looked at with no earlier file left to read.
    caught_up_at: Option<Instant>,
    /// The live file as of the last search that found nothing to read, and when that was.
    searched: Option<(Option<Version>, Instant)>,
    /// Since when a search has been putting off its decision.
    waiting_since: Option<Instant>,
    notes: Notes,
}

/// What the user is to be told. Each thing is said once for each live file.
#[derive(Default)]
struct Notes {
    said: Vec<String>,
    new: Vec<String>,
}

impl Notes {
    fn add(&mut self, note: String) {
        if !self.said.contains(&note) {
            self.said.push(note.clone());
            self.new.push(note);
        }
    }

    fn warn(&mut self, warning: impl Display) {
        self.add(format!("warning: {warning}"));
    }
}

/// The outcome of one look at the log.
enum Look {
    Lines(Batch),
    Nothing,
    /// The files have changed meanwhile, or more is known of them now.
    Again,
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
            newest.find_file(&siblings, live.as_ref(), self.since, true);
            newest.file.is_none() && !live.is_some_and(|live| newest.place.is_in(&live))
        })
    }

    /// The warnings and other notes that have come up since the last call.
    pub fn take_notes(&mut self) -> Vec<String> {
        std::mem::take(&mut self.notes.new)
    }

    /// Up to `max_lines` further lines, if there are any now. In the middle of a rotation it may block for some
    /// seconds. A file that cannot be read gives a note and no lines.
    pub fn read(&mut self, max_lines: usize) -> Result<Option<Batch>> {
        let limits = Limits { lines: max_lines, entry_size: self.limit, takes_unfinished: false };
        loop {
            match self.look(limits) {
                Ok(Look::Lines(lines)) => return Ok(Some(lines)),
                Ok(Look::Nothing) => return Ok(None),
                Ok(Look::Again) => {}
                Err(error) if error.is::<io::Error>() => {
                    self.notes.add(format!("waiting: cannot read {}: {error}", self.name()));
                    return Ok(None);
                }
                Err(error) => {
                    return Err(error).with_context(|| format!("cannot read {}", self.path.display()));
                }
            }
        }
    }

    fn name(&self) -> String {
        Escaped(self.path.as_os_str().as_encoded_bytes()).to_string()
    }

    /// Takes lines from the oldest file that has any: a file that was begun, then a rotated one that was not, and last
    /// the live one.
    fn look(&mut self, limits: Limits) -> Result<Look> {
        // The live file is opened first. Whatever its writer wrote to an earlier file is then there to be found.
        let (live, failure) = match LogFile::open(&self.path, false) {
            Ok(live) => (Some(live), None),
            Err(error) if error.kind() == io::ErrorKind::NotFound => (None, None),
            Err(error) => (None, Some(error)),
        };
        let siblings = self.needs_search(live.as_ref()).then(|| self.find_files(live.as_ref()));
        for index in (0..self.tracked.len()).rev() {
            if let Some(lines) = self.read_rotated(index, live.as_ref(), limits)? {
                return Ok(Look::Lines(lines));
            }
        }
        if let Some(error) = failure {
            return Err(error.into());
        }
        let next = match siblings {
            _ if self.is_reading(live.as_ref()) && self.written_empty_file(live.as_ref()).is_none() => {
                Next::Live(Some(0))
            }
            Some(siblings) => Search::new(self, live.as_ref(), &siblings).next()?,
            None => Next::Nothing,
        };
        if !matches!(next, Next::Wait) {
            self.waiting_since = None;
        }
        match (next, live) {
            (Next::Again, _) => Ok(Look::Again),
            (Next::Wait, _) => {
                self.waiting_since.get_or_insert_with(Instant::now);
                std::thread::sleep(QUIET);
                Ok(Look::Again)
            }
            (Next::Rotated { file, continues, since }, _) => {
                self.move_to(file, continues, since, false, limits)
            }
            (Next::Live(continues), Some(live)) => self.read_live(live, continues, limits),
            (Next::Live(_) | Next::Nothing, live) => {
                self.note_caught_up(live.as_ref().map(|live| live.opened));
                self.keep_if_empty(live);
                Ok(Look::Nothing)
            }
        }
    }

    /// Whether the log has gone unwatched for so long that whole files may have come and gone.
    fn has_paused(&self) -> bool {
        self.caught_up_at.is_none_or(|at| at.elapsed() > LONGEST_PAUSE)
    }

    /// Whether `live` is the file that lines were last read from.
    fn is_reading(&self, live: Option<&LogFile>) -> bool {
        let newest = self.tracked.first().zip(live);
        newest
            .is_some_and(|(newest, live)| newest.place.inode == live.opened.inode && newest.place.is_in(live))
    }

    /// Whether the files beside the log must be listed. A log that only grows needs no listing.
    fn needs_search(&mut self, live: Option<&LogFile>) -> bool {
        let mut has_closed_a_file = false;
        for tracked in &mut self.tracked {
            has_closed_a_file |= tracked.close_if_useless();
        }
        let Some((searched, searched_at)) = self.searched else { return true };
        let has_changed = searched != live.map(|live| live.opened);
        if has_closed_a_file || self.written_empty_file(live).is_some() {
            true
        } else if self.is_reading(live) {
            // What is written after a truncation may hold a weak place by chance.
            has_changed && self.tracked[0].place.is_weak()
        } else {
            has_changed || self.has_paused() || searched_at.elapsed() > LONGEST_PAUSE / 2
        }
    }

    /// Lists the files beside the log, and opens those that hold our places.
    fn find_files(&mut self, live: Option<&LogFile>) -> Vec<directory::Sibling> {
        self.searched = None;
        let siblings = directory::list(&self.path);
        for (index, tracked) in self.tracked.iter_mut().enumerate() {
            tracked.find_file(&siblings, live, self.since, index == 0);
        }
        if let Some((newest, live)) = self.tracked.first_mut().zip(live) {
            newest.find_diverging_copy(&siblings, live, self.since);
        }
        siblings
    }

    /// Takes lines from a file that was begun, unless that is the live one.
    fn read_rotated(
        &mut self,
        index: usize,
        live: Option<&LogFile>,
        limits: Limits,
    ) -> Result<Option<Batch>> {
        let tracked = &self.tracked[index];
        let is_live = live.is_some_and(|live| live.opened.inode == tracked.place.inode);
        let Some(file) = tracked.file.as_ref().filter(|_| !is_live) else { return Ok(None) };
        // The newest file's unfinished line waits for the move to the next file, which may be a copy that has its end.
        let takes_unfinished = index > 0 && age(file.version()?.written_at) > LONGEST_PAUSE;
        let lines = self.take(index, Limits { takes_unfinished, ..limits })?;
        if lines.is_none() && self.tracked[index].file.as_ref().is_some_and(LogFile::is_damaged) {
            self.notes.warn("a compressed file of the log is damaged, so its last lines are missing");
        }
        Ok(lines)
    }

    fn take(&mut self, index: usize, limits: Limits) -> Result<Option<Batch>> {
        let Tracked { file: Some(file), place, .. } = &self.tracked[index] else { return Ok(None) };
        Ok(take_lines(file, *place, limits)?.map(|taken| self.accept(index, taken)))
    }

    /// Moves past lines that were taken from the tracked file with this index.
    fn accept(&mut self, index: usize, taken: Taken) -> Batch {
        self.tracked[index].advance(taken.end);
        if taken.starts_in_mid_line {
            self.notes.warn(
                "a line has become several entries, as it is over the limit of 8 MiB or was finished after a rotation",
            );
        }
        taken.lines
    }

    /// Before the newest file is left, makes an entry of its unfinished last line, if it has one.
    fn finish_newest(&mut self, limits: Limits) -> Result<Option<Look>> {
        let Some(Tracked { file: Some(file), place, .. }) = self.tracked.first() else { return Ok(None) };
        if file.read_at(place.offset, 1)?.is_empty() {
            return Ok(None);
        }
        // Some writers reopen the log later than others, and may be about to finish the line.
        let version = file.version()?;
        std::thread::sleep(QUIET.saturating_sub(age(version.written_at)));
        if file.version()? != version {
            return Ok(Some(Look::Again));
        }
        Ok(self.take(0, Limits { takes_unfinished: true, ..limits })?.map(Look::Lines))
    }

    fn note_caught_up(&mut self, live: Option<Version>) {
        let now = Instant::now();
        self.caught_up_at = Some(now);
        if self.searched.is_none_or(|(searched, _)| searched != live) {
            self.searched = Some((live, now));
        }
    }

    /// Keeps a live file open that has no line to read, in case it gets one only after it has been rotated.
    fn keep_if_empty(&mut self, live: Option<LogFile>) {
        let Some(live) = live.filter(|live| !live.head.contains(&b'\n')) else { return };
        self.empty_inode = live.opened.inode;
        self.empty_files.retain(|empty| empty.opened.inode != live.opened.inode);
        self.empty_files.insert(0, live);
        self.empty_files.truncate(MAX_PLACES);
    }

    /// The index of a file that was empty while it was live, and has been written since it was rotated.
    fn written_empty_file(&self, live: Option<&LogFile>) -> Option<usize> {
        self.empty_files.iter().position(|file| {
            live.is_none_or(|live| live.opened.inode != file.opened.inode)
                && file.version().is_ok_and(|now| now.size > 0)
        })
    }

    /// Takes lines from the live file, which is new or else holds the place with the index `continues`.
    fn read_live(&mut self, live: LogFile, continues: Option<usize>, limits: Limits) -> Result<Look> {
        let version = live.opened;
        // After the clock was set back, `since` must come back too, or no rotated file would count as unread.
        let is_in_the_future = self.since > nanoseconds(SystemTime::now() + LONGEST_PAUSE);
        let since = if is_in_the_future { version.written_at } else { self.since.max(version.written_at) };
        let look = self.move_to(live, continues, since, true, limits)?;
        if self.tracked.first().is_some_and(|newest| newest.place.inode == version.inode)
            || matches!(look, Look::Nothing)
        {
            self.note_caught_up(Some(version));
        }
        Ok(look)
    }

    /// Makes `file` the newest tracked one, and takes its next lines. It is new, or else holds the place with the index
    /// `continues`. Before that, the unfinished line of the file that is left becomes an entry.
    fn move_to(
        &mut self,
        file: LogFile,
        continues: Option<usize>,
        since: u64,
        is_live: bool,
        limits: Limits,
    ) -> Result<Look> {
        if continues != Some(0)
            && let Some(look) = self.finish_newest(limits)?
        {
            return Ok(look);
        }
        let inode = file.opened.inode;
        let mut place = continues.map_or(Place::at_the_start(inode), |index| self.tracked[index].place);
        place.inode = inode;
        let mut taken = take_lines(&file, place, limits)?;
        if taken.is_none() && continues.is_none() && !is_live {
            taken = take_lines(&file, place, Limits { takes_unfinished: true, ..limits })?;
        }
        // The lines must be those of the file that was searched for, and not what was written after a truncation.
        if is_live
            && taken.is_some()
            && (file.opened.size <= place.offset || file.read_at(0, file.head.len())? != file.head)
        {
            return Ok(Look::Again);
        }
        let mut tracked = match (continues, &taken) {
            (Some(index), _) => self.tracked.remove(index),
            (None, Some(_)) => Tracked::new(place),
            (None, None) if is_live => return Ok(Look::Nothing),
            // A rotated file with nothing but zeros has no place by which it could be known again.
            (None, None) => {
                self.since = self.since.max(file.opened.written_at.saturating_add(1));
                return Ok(Look::Again);
            }
        };
        if continues.is_none() && is_live {
            self.notes.said.clear();
        }
        tracked.set_file(file);
        self.empty_files.retain(|empty| empty.opened.inode != inode);
        self.tracked.iter_mut().for_each(|other| other.forget_inode(inode));
        self.tracked.insert(0, tracked);
        self.tracked.truncate(MAX_PLACES);
        let Some(taken) = taken else { return Ok(if is_live { Look::Nothing } else { Look::Again }) };
        self.since = since;
        Ok(Look::Lines(self.accept(0, taken)))
    }
}

/// How long ago `time` was, or zero if it lies in the future.
fn age(time: u64) -> Duration {
    Duration::from_nanos(nanoseconds(SystemTime::now()).saturating_sub(time))
}

#[cfg(test)]
mod tests;
