//! Taking a log's next lines from whichever of its files has them.

use std::{
    io,
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, Result};
use tine::Batch;

use super::{
    directory,
    file::{LogFile, age, nanoseconds},
    position::{MAX_PLACES, Place},
    rotation::{Next, Search},
    split::{Limits, Taken, take_lines},
    state::{LONGEST_PAUSE, Log, QUIET},
    tracked::Tracked,
};

const CHECK_INTERVAL: Duration = Duration::from_secs(5);

/// The outcome of one look at the log.
enum Look {
    Lines(Batch),
    Nothing,
    /// The files have changed meanwhile, or more is known of them now.
    Again,
}

impl Log {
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
                self.check_for_late_writes(live.as_ref());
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

    /// Now and then, looks for rotated files that are written to although they are not being read.
    fn check_for_late_writes(&mut self, live: Option<&LogFile>) {
        // A log that is read from a bookmark is checked from there on.
        let time = self.checked_at.unwrap_or(self.since.saturating_add(1));
        if self.checked_at.is_none() || age(time) > CHECK_INTERVAL {
            self.checked_at = Some(nanoseconds(SystemTime::now()));
            let siblings = directory::list(&self.path);
            let mut search = Search::new(self, live, &siblings);
            search.take_up_late_copies(time);
            search.warn_of_late_writes(time);
        }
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
        let places: Vec<_> = self.tracked.iter().map(|tracked| tracked.place).collect();
        for (index, tracked) in self.tracked.iter_mut().enumerate() {
            tracked.find_file(&siblings, live, self.since, index == 0, &places);
        }
        if let Some((newest, live)) = self.tracked.first_mut().zip(live) {
            newest.find_diverging_copy(&siblings, live, self.since, &places);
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
        // The lines must be those of the file that was searched for, and not what was written over it since.
        let was_truncated = is_live && file.opened.size <= place.offset;
        if taken.is_some() && (was_truncated || file.read_at(0, file.head.len())? != file.head) {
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
        if continues != Some(0) {
            // The search has accounted for all files so far.
            self.checked_at = Some(nanoseconds(SystemTime::now()));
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
