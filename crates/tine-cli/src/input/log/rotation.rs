//! Choosing the file to read once those that were begun have no more lines, and saying what may be missing.
//!
//! A line that is shipped cannot be taken back. So a file is shipped only if it surely belongs to the log, and one that
//! merely may gets a warning.

use std::{io, time::Duration};

use super::{
    directory::{self, Sibling},
    file::{LogFile, age},
    position::{RECENT_SIZE, hash},
    state::{LONGEST_PAUSE, Log, QUIET},
    tracked::{Tracked, has_different_lines},
};

/// How long a rotated file may stay unreadable, or a truncated log may be filled again, before it is given up on.
const PATIENCE: Duration = if cfg!(test) { Duration::from_millis(50) } else { Duration::from_secs(5) };

/// What to read next. Where there is an index, the file holds the place of that tracked file, and goes on from there.
pub(super) enum Next {
    Rotated {
        file: LogFile,
        continues: Option<usize>,
        /// No rotated file that is still unread was last written before this time.
        since: u64,
    },
    Live(Option<usize>),
    Nothing,
    /// Files were renamed during the search.
    Again,
    /// A file is not ready, and may be in a moment.
    Wait,
}

/// One search among the files beside a log whose live file is not the one that was being read.
pub(super) struct Search<'a> {
    log: &'a mut Log,
    live: Option<&'a LogFile>,
    siblings: &'a [Sibling],
    has_paused: bool,
    /// Warnings that are given only if the search comes to an end, since its files may be in mid-rotation.
    warnings: Vec<String>,
}

impl<'a> Search<'a> {
    pub(super) fn new(log: &'a mut Log, live: Option<&'a LogFile>, siblings: &'a [Sibling]) -> Self {
        let has_paused = log.has_paused();
        Self { log, live, siblings, has_paused, warnings: Vec::new() }
    }

    pub(super) fn next(mut self) -> io::Result<Next> {
        self.note_copies();
        if let Some(predecessor) = self.predecessor().filter(|predecessor| predecessor.name.is_numbered) {
            self.log.pattern = hash(predecessor.name.pattern.as_bytes());
        }
        let next = match self.next_rotated()? {
            Some(next) => next,
            None => self.next_in_live()?,
        };
        let live_now = self.log.path.metadata().ok().map(|live| tine_os::file::inode(&live));
        if live_now != self.live.map(|live| live.opened.inode)
            || !directory::is_current(self.siblings, &self.log.path)
        {
            return Ok(Next::Again);
        }
        let leaves_newest = match next {
            Next::Again | Next::Wait => return Ok(next),
            Next::Rotated { continues, .. } | Next::Live(continues) => continues != Some(0),
            Next::Nothing => self.live.is_none_or(|live| live.head.is_empty()),
        };
        if leaves_newest {
            self.warn_of_gaps();
        }
        self.warnings.iter().for_each(|warning| self.log.notes.warn(warning));
        Ok(next)
    }

    fn is_known(&self, sibling: &Sibling) -> bool {
        self.log
            .tracked
            .iter()
            .any(|tracked| tracked.is_file(sibling) || tracked.copies.contains(&sibling.version))
    }

    /// The siblings that have been written since the last line was read, and are not known to have been read.
    fn unknown(&self) -> Vec<&'a Sibling> {
        let is_unknown =
            |sibling: &&Sibling| sibling.version.written_at >= self.log.since && !self.is_known(sibling);
        self.siblings.iter().filter(is_unknown).collect()
    }

    /// Finds the unknown siblings that are mere copies of a tracked file, or of its start.
    fn note_copies(&mut self) {
        for sibling in self.unknown().into_iter().filter(|sibling| sibling.name.is_related) {
            let Some(file) = sibling.open().ok().filter(|file| !file.head.is_empty()) else { continue };
            let is_original = |tracked: &Tracked| {
                tracked.file.as_ref().is_some_and(|original| file.is_start_of(original).unwrap_or(false))
            };
            let Some(index) = self.log.tracked.iter().position(is_original) else { continue };
            let original = &self.log.tracked[index];
            if file.head.len() < RECENT_SIZE && self.siblings.iter().any(|other| original.is_file(other)) {
                self.doubt(sibling, "it has only lines that were shipped before, and is taken for a copy");
            }
            self.log.tracked[index].copies.push(sibling.version);
        }
    }

    /// Warns that a file is left out which may have been rotated while nobody watched.
    fn doubt(&mut self, sibling: &Sibling, reason: &str) {
        if self.has_paused {
            self.log.notes.warn(format_args!("lines in {sibling} may be missing: {reason}"));
        }
    }

    /// The sibling that the newest tracked file has become. With no such file, the one that the empty log has become.
    fn predecessor(&self) -> Option<&'a Sibling> {
        let Some(newest) = self.log.tracked.first() else {
            return self
                .siblings
                .iter()
                .find(|sibling| sibling.version.inode == self.log.empty_inode && sibling.name.is_related);
        };
        let itself = self.siblings.iter().find(|sibling| newest.is_file(sibling));
        let copy = self.siblings.iter().find(|sibling| newest.copies.contains(&sibling.version));
        [itself, copy].into_iter().flatten().min_by_key(|sibling| !sibling.name.is_numbered)
    }

    /// Whether a file is named as this log's rotated files are.
    fn is_rotated(&self, sibling: &Sibling) -> bool {
        sibling.name.is_usual || hash(sibling.name.pattern.as_bytes()) == self.log.pattern
    }

    /// The rotated files that have not been read, the oldest first.
    fn unread(&mut self) -> Vec<&'a Sibling> {
        let mut unread = self.unknown();
        unread.retain(|sibling| self.is_rotated(sibling));
        if let Some(predecessor) = self.predecessor().filter(|_| !self.log.tracked.is_empty()) {
            for older in
                unread.extract_if(.., |sibling| sibling.is_named_before(predecessor)).collect::<Vec<_>>()
            {
                if older.version.written_at >= predecessor.version.written_at {
                    self.doubt(older, "its name says that it is old, and its time that it is new");
                }
            }
        }
        // Names give the better order, since a late writer changes a file's time.
        if unread
            .iter()
            .all(|sibling| sibling.name.rank.is_some() && sibling.name.pattern == unread[0].name.pattern)
        {
            unread.sort_by_key(|sibling| &sibling.name.rank);
        }
        unread
    }

    /// The oldest rotated file that has lines to read.
    fn next_rotated(&mut self) -> io::Result<Option<Next>> {
        let unread = self.unread();
        for (position, sibling) in unread.iter().enumerate() {
            let file = match sibling.open() {
                // An empty log was compressed.
                Ok(file) if file.head.is_empty() && !file.is_damaged() => continue,
                Ok(file) => file,
                Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Some(Next::Again)),
                Err(error) if self.waits_for_unreadable(sibling, &error) => return Ok(Some(Next::Wait)),
                Err(_) => continue,
            };
            if let Some(reason) = self.why_it_is_a_copy(&file)? {
                if file.head.len() < RECENT_SIZE || self.has_lost_newest() {
                    self.doubt(sibling, reason);
                }
                continue;
            }
            let continues = self.log.tracked.iter().position(|tracked| is_longer_copy(tracked, &file));
            if continues.is_some_and(|index| self.log.tracked[index].place.is_weak()) {
                self.doubt(sibling, "it starts with lines that were shipped before, and those are skipped");
            }
            let since =
                unread[position..].iter().map(|sibling| sibling.version.written_at).min().unwrap_or(0);
            return Ok(Some(Next::Rotated { file, continues, since }));
        }
        // A file that was empty when it was rotated is still open, wherever it is now.
        let written = self.log.written_empty_file(self.live).map(|index| self.log.empty_files.remove(index));
        Ok(written.map(LogFile::refreshed).transpose()?.map(|file| Next::Rotated {
            file,
            continues: None,
            since: self.log.since,
        }))
    }

    /// Whether to wait for a rotated file that cannot be opened. If not, it may get a warning.
    fn waits_for_unreadable(&mut self, sibling: &Sibling, error: &io::Error) -> bool {
        // A compressor gives its output the time of the original, so this is the file that was being read.
        let newest = self.log.tracked.first().and_then(|newest| newest.file.as_ref()?.version().ok());
        if newest.is_some_and(|newest| newest.written_at >= sibling.version.written_at) {
            return false;
        }
        if error.kind() != io::ErrorKind::Unsupported && self.has_paused && self.is_patient() {
            return true;
        }
        self.warnings.push(if error.kind() == io::ErrorKind::Unsupported {
            format!(
                "{sibling} was compressed before it could be read, and not with gzip, so lines may be missing"
            )
        } else {
            format!("lines in {sibling} may be missing: {error}")
        });
        false
    }

    fn is_patient(&self) -> bool {
        self.log.waiting_since.is_none_or(|since| since.elapsed() < PATIENCE)
    }

    /// Why a rotated file needs no reading although it is no copy of a file that is open, if that is so.
    fn why_it_is_a_copy(&self, file: &LogFile) -> io::Result<Option<&'static str>> {
        // Rotation has copied the log, and not truncated it yet.
        if let Some(live) = self.live
            && file.is_start_of(live)?
        {
            return Ok(Some("the log itself starts with the same lines, so it is taken for a copy"));
        }
        // Rotation has copied the log before its last lines were read, and then truncated it.
        if let Some(newest) = self.log.tracked.first()
            && newest.file.is_none()
            && may_be_shorter_copy(newest, file)?
        {
            return Ok(Some("it starts as a file that was shipped, and is taken for a copy"));
        }
        Ok(None)
    }

    fn has_lost_newest(&self) -> bool {
        self.log.tracked.first().is_some_and(|newest| newest.file.is_none() && !newest.is_finished)
    }

    /// Whether the live file goes on from a tracked place, is new, or has nothing to read yet.
    fn next_in_live(&mut self) -> io::Result<Next> {
        let Some(live) = self.live else { return Ok(Next::Nothing) };
        if let Some(index) = (0..self.log.tracked.len()).find(|&index| self.live_continues(live, index)) {
            if self.log.tracked[index].place.inode != live.opened.inode {
                self.log.notes.add(format!(
                    "{} is a copy of what was shipped; going on with its new lines",
                    self.log.name()
                ));
            }
            return Ok(Next::Live(Some(index)));
        }
        if let Some(newest) = self.log.tracked.first() {
            // A copy may be on its way over the log, in which case the place will be there again.
            let may_be_refilled =
                newest.file.is_none() && (live.head.is_empty() || may_be_shorter_copy(newest, live)?);
            if may_be_refilled && age(live.opened.written_at) < QUIET && self.is_patient() {
                return Ok(Next::Wait);
            }
            // An older copy has been put in the log's place.
            if let Some(file) = &newest.file
                && (live.head.len() >= RECENT_SIZE || !self.was_rotated(newest))
                && live.is_start_of(file)?
            {
                return Ok(Next::Nothing);
            }
        }
        if !live.head.contains(&b'\n') && live.opened.size <= live.head.len() as u64 {
            return Ok(Next::Nothing);
        }
        self.warn_of_repeats(live)?;
        Ok(Next::Live(None))
    }

    /// Whether the live file is the tracked file with this index, or a copy of it. A new file can hold a weak place by
    /// chance, as when a job logs the same few lines each day.
    fn live_continues(&self, live: &LogFile, index: usize) -> bool {
        let tracked = &self.log.tracked[index];
        let Ok(Some(recent)) = tracked.place.read_around(live, 0) else { return false };
        let is_convincing = has_different_lines(&recent);
        if tracked.place.inode == live.opened.inode || is_convincing && !tracked.place.is_weak() {
            return true;
        }
        let is_beside = self.siblings.iter().any(|sibling| tracked.is_file(sibling));
        let has_the_rest = tracked.file.as_ref().is_none_or(|file| file.is_start_of(live).unwrap_or(false));
        index == 0 && has_the_rest && !self.was_rotated(tracked) && (is_convincing || !is_beside)
    }

    /// Whether a file has left the log's path by a rotation, and was not just replaced or kept as a backup.
    fn was_rotated(&self, newest: &Tracked) -> bool {
        match self.predecessor() {
            Some(predecessor) => predecessor.name.is_numbered,
            None => newest.file.as_ref().is_some_and(|file| !file.is_deleted()),
        }
    }

    /// Warns if a live file that is shipped from its start may have lines that were shipped before.
    fn warn_of_repeats(&mut self, live: &LogFile) -> io::Result<()> {
        let (name, tracked) = (self.log.name(), &self.log.tracked);
        let first_lines: Vec<u8> =
            live.head.split_inclusive(|&byte| byte == b'\n').take(2).flatten().copied().collect();
        // The file was edited or trimmed, and saved in its own place.
        let replaced = tracked
            .first()
            .filter(|newest| !self.was_rotated(newest))
            .and_then(|newest| newest.file.as_ref());
        let is_edited = match replaced {
            Some(replaced) => has_different_lines(&first_lines) && replaced.contains(&first_lines)?,
            None => false,
        };
        if is_edited || tracked.iter().any(|tracked| is_longer_copy(tracked, live)) {
            self.warnings.push(format!(
                "{name} starts with lines that were shipped before, and they are shipped again"
            ));
        }
        let is_other_file = tracked.first().is_some_and(|newest| newest.place.inode != live.opened.inode);
        let began_at =
            if is_other_file && self.predecessor().is_none() { live.opened.created_at } else { u64::MAX };
        if began_at.min(live.opened.written_at).saturating_add(LONGEST_PAUSE.as_nanos() as u64)
            < self.log.since
        {
            self.warnings.push(format!(
                "{name} is older than the lines that were shipped before it; if the clock was set back, lines may be \
                 missing, and if an earlier file is back, they may be shipped again"
            ));
        }
        Ok(())
    }

    /// Warns of lines that may lie between the newest tracked file and the next one to be read.
    fn warn_of_gaps(&mut self) {
        let (name, predecessor) = (self.log.name(), self.predecessor());
        if self.has_lost_newest() {
            self.warnings.push(format!(
                "{name} was truncated or replaced, and no copy of it can be read; its last lines may be missing, and any \
                 that the new file repeats are shipped again"
            ));
        } else if self.has_paused && predecessor.is_none() && self.has_left_the_directory() {
            self.warnings.push(format!(
                "{name} was rotated out of its directory while nothing followed it; files in between may be missing"
            ));
        }
        // Where rotated files do not have the log's name in theirs, any file may be one.
        let may_be_any = predecessor.is_some_and(|predecessor| !predecessor.name.is_related);
        // A file that has been written since the live one began is another program's.
        let live_began_at =
            self.live.map(|live| live.opened.created_at).filter(|&began| began > self.log.since);
        let is_in_between = |sibling: &Sibling| {
            live_began_at.is_none_or(|began| {
                sibling.version.written_at <= began.saturating_add(QUIET.as_nanos() as u64)
            })
        };
        for sibling in self.unknown() {
            if (may_be_any || sibling.name.is_related)
                && !self.is_rotated(sibling)
                && is_in_between(sibling)
                && self.has_moved()
            {
                self.doubt(sibling, "it may be a rotated file of the log, but is not named like the others");
            }
        }
    }

    /// Whether the file that was last seen at the log's path is no longer there.
    fn has_moved(&self) -> bool {
        !self.log.tracked.is_empty() || self.live.is_none_or(|live| live.opened.inode != self.log.empty_inode)
    }

    /// Whether a file that was at the log's path has gone without a trace among the siblings.
    fn has_left_the_directory(&self) -> bool {
        match self.log.tracked.first() {
            Some(newest) => !newest.is_finished,
            None => self.log.empty_inode != 0 && self.has_moved() && self.unknown().is_empty(),
        }
    }
}

/// Whether `file` has all that was read of a tracked file, and that is too much to be chance.
fn is_longer_copy(tracked: &Tracked, file: &LogFile) -> bool {
    tracked.place.read_around(file, 0).ok().flatten().is_some_and(|recent| has_different_lines(&recent))
}

/// Whether `file` has the first line of a tracked file, but ends before its place.
fn may_be_shorter_copy(tracked: &Tracked, file: &LogFile) -> io::Result<bool> {
    Ok(tracked.place.has_first_line_of(file)? && file.read_at(tracked.place.offset - 1, 1)?.is_empty())
}
