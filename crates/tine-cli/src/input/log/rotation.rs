//! Choosing the file to read once those that were begun have no more lines.
//!
//! A line that is shipped cannot be taken back. So a file is shipped only if it surely belongs to the log, and one that
//! merely may gets a warning.

use std::{io, time::Duration};

use super::{
    directory::{self, Sibling},
    file::{LogFile, age},
    position::{RECENT_SIZE, hash},
    state::{Log, QUIET},
    tracked::{Tracked, furthest_in, has_different_lines},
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
    pub(super) log: &'a mut Log,
    pub(super) live: Option<&'a LogFile>,
    pub(super) siblings: &'a [Sibling],
    pub(super) has_paused: bool,
    /// Warnings that are given only if the search comes to an end, since its files may be in mid-rotation.
    pub(super) warnings: Vec<String>,
}

impl<'a> Search<'a> {
    pub(super) fn new(log: &'a mut Log, live: Option<&'a LogFile>, siblings: &'a [Sibling]) -> Self {
        let has_paused = log.has_paused();
        Self { log, live, siblings, has_paused, warnings: Vec::new() }
    }

    pub(super) fn next(mut self) -> io::Result<Next> {
        self.note_copies(self.log.since);
        if let Some(predecessor) = self.predecessor().filter(|predecessor| predecessor.name.is_numbered) {
            self.log.pattern = hash(predecessor.name.pattern.as_bytes());
        }
        let rotated = if self.is_all_copied() { None } else { self.next_rotated()? };
        let next = match rotated {
            Some(next) => next,
            None => self.next_in_live()?,
        };
        if !self.is_current() {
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

    /// Whether the live file is a copy of the one that was being read, with no rotation in between. Its siblings may
    /// then be copies too, as of a whole directory, and their times mean nothing.
    fn is_all_copied(&mut self) -> bool {
        let Some((newest, live)) = self.log.tracked.first().zip(self.live) else { return false };
        let is_copy =
            self.predecessor().is_none() && newest.is_surely_in(live) && self.live_continues(live, 0);
        if is_copy {
            let rotated = self.siblings.iter().filter(|sibling| self.is_rotated(sibling));
            let newest = rotated.map(|sibling| sibling.version.written_at.saturating_add(1)).max();
            self.log.since = self.log.since.max(newest.unwrap_or(0));
        }
        is_copy
    }

    /// Whether no file of the log has been renamed since the search began.
    pub(super) fn is_current(&self) -> bool {
        let live_now = self.log.path.metadata().ok().map(|live| tine_os::file::inode(&live));
        live_now == self.live.map(|live| live.opened.inode)
            && directory::is_current(self.siblings, &self.log.path)
    }

    fn is_known(&self, sibling: &Sibling) -> bool {
        self.log
            .tracked
            .iter()
            .any(|tracked| tracked.is_file(sibling) || tracked.copies.contains(&sibling.version))
    }

    /// The siblings that have been written since the last line was read, and are not known to have been read.
    pub(super) fn unknown(&self) -> Vec<&'a Sibling> {
        self.unknown_since(self.log.since)
    }

    pub(super) fn unknown_since(&self, time: u64) -> Vec<&'a Sibling> {
        let is_new = |sibling: &&Sibling| sibling.version.size > 0 && sibling.version.written_at >= time;
        self.siblings.iter().filter(is_new).filter(|sibling| !self.is_known(sibling)).collect()
    }

    /// Finds the siblings that are mere copies of a tracked file, or of its start, among those written since `time`.
    pub(super) fn note_copies(&mut self, time: u64) {
        for sibling in self.unknown_since(time).into_iter().filter(|sibling| sibling.name.is_related) {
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
    pub(super) fn doubt(&mut self, sibling: &Sibling, reason: &str) {
        if self.has_paused {
            self.log.notes.warn(format_args!("lines in {sibling} may be missing: {reason}"));
        }
    }

    /// The sibling that the newest tracked file has become. With no such file, the one that the empty log has become.
    pub(super) fn predecessor(&self) -> Option<&'a Sibling> {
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
    pub(super) fn is_rotated(&self, sibling: &Sibling) -> bool {
        sibling.name.is_usual || hash(sibling.name.pattern.as_bytes()) == self.log.pattern
    }

    /// The rotated files that have not been read, the oldest first.
    fn unread(&mut self) -> Vec<&'a Sibling> {
        let mut unread = self.unknown();
        unread.retain(|sibling| self.is_rotated(sibling));
        // A compressed file is born when it is compressed, and some file systems keep no births.
        let birth = |sibling: &Sibling| sibling.version.born_at.filter(|_| !sibling.name.is_compressed);
        if let Some(predecessor) = self.predecessor().filter(|_| !self.log.tracked.is_empty()) {
            let is_older = |sibling: &mut &Sibling| match birth(sibling).zip(birth(predecessor)) {
                Some((born, predecessor_born)) if born < predecessor_born => true,
                _ => sibling.is_named_before(predecessor),
            };
            for older in unread.extract_if(.., is_older) {
                self.warnings.push(older.written_late());
            }
        }
        // Births and names give a better order than the listing, since a late writer changes a file's time.
        if unread.iter().all(|sibling| birth(sibling).is_some()) {
            unread.sort_by_key(|sibling| (birth(sibling), &sibling.name.rank));
        } else if unread.iter().all(|it| it.name.rank.is_some() && it.name.pattern == unread[0].name.pattern)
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
                // The file has been compressed, and is being destroyed.
                Ok(file)
                    if file.looks_shredded()
                        && self.siblings.iter().any(|other| sibling.is_compressed_as(other)) =>
                {
                    continue;
                }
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
            let continues = furthest_in(&file, &self.log.tracked);
            if continues.is_some_and(|index| self.log.tracked[index].place.is_weak()) {
                self.doubt(sibling, "it starts with lines that were shipped before, and those are skipped");
            }
            // Its name gives no age, and its time is that of the compression.
            let Sibling { name, version, .. } = sibling;
            if name.rank.is_none() && file.is_gzip() && version.written_at >= version.created_at() {
                self.warnings.push(format!("{sibling} is taken for a new file by its time alone; if it is an old one, its lines are shipped again"));
            }
            let since =
                unread[position..].iter().map(|sibling| sibling.version.written_at).min().unwrap_or(0);
            let file = self.original_of(file)?;
            return Ok(Some(Next::Rotated { file, continues, since }));
        }
        // A file that was empty when it was rotated is still open, wherever it is now.
        while let Some(index) = self.log.written_empty_file(self.live) {
            let file = self.log.empty_files.remove(index).refreshed()?;
            if !file.looks_shredded() {
                return Ok(Some(Next::Rotated { file, continues: None, since: self.log.since }));
            }
            if !self.siblings.iter().any(|sibling| sibling.name.is_related && sibling.name.is_compressed) {
                self.log.notes.warn(
                    "a rotated file of the log was overwritten before it was read, so lines may be missing",
                );
            }
        }
        Ok(None)
    }

    /// The file to read in place of a rotated one that may be a copy. A file that was empty while it was live is still
    /// open, and may have been filled, copied and deleted since. Only one of the two must be shipped.
    fn original_of(&mut self, copy: LogFile) -> io::Result<LogFile> {
        let live_inode = self.live.map(|live| live.opened.inode);
        for (index, file) in self.log.empty_files.iter().enumerate() {
            if Some(file.opened.inode) != live_inode && copy.is_start_of(file)? {
                let original = self.log.empty_files.remove(index).refreshed()?;
                return Ok(if original.looks_shredded() { copy } else { original });
            }
        }
        Ok(copy)
    }

    /// Whether to wait for a rotated file that cannot be opened. If not, it may get a warning.
    fn waits_for_unreadable(&mut self, sibling: &Sibling, error: &io::Error) -> bool {
        if self.has_time_of_tracked(sibling) {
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

    /// A compressor gives its output the time of the original, so such a sibling is a file that has been read.
    pub(super) fn has_time_of_tracked(&self, sibling: &Sibling) -> bool {
        let mut read = self.log.tracked.iter().filter_map(|tracked| tracked.file.as_ref()?.version().ok());
        read.any(|file| file.written_at == sibling.version.written_at)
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
            && newest.may_start_with(file)?
        {
            return Ok(Some("it starts as a file that was shipped, and is taken for a copy"));
        }
        Ok(None)
    }

    pub(super) fn has_lost_newest(&self) -> bool {
        self.log.tracked.first().is_some_and(|newest| newest.file.is_none() && !newest.is_finished)
    }

    /// Whether the live file goes on from a tracked place, is new, or has nothing to read yet.
    fn next_in_live(&mut self) -> io::Result<Next> {
        let Some(live) = self.live else { return Ok(Next::Nothing) };
        if let Some(index) = (0..self.log.tracked.len()).find(|&index| self.live_continues(live, index)) {
            let tracked = &self.log.tracked[index];
            let is_other_file = tracked.place.inode != live.opened.inode;
            if is_other_file && self.siblings.iter().any(|it| tracked.is_file(it) && it.name.is_numbered_log)
            {
                self.warnings.push(format!(
                    "{} starts with all that was shipped of a rotated file, and is taken for a copy of it; if it is new, those lines are missing",
                    self.log.name()
                ));
            } else if is_other_file {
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
                newest.file.is_none() && (live.head.is_empty() || newest.may_start_with(live)?);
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
        // A live file that is new may have got the inode of an older one that was deleted.
        let is_reused = index > 0 && live.opened.born_at.is_some_and(|born| born > self.log.since);
        let is_same_file = tracked.place.inode == live.opened.inode && !is_reused;
        if is_same_file || is_convincing && !tracked.place.is_weak() {
            return true;
        }
        let is_beside = self.siblings.iter().any(|sibling| tracked.is_file(sibling));
        let has_the_rest = tracked.file.as_ref().is_none_or(|file| file.is_start_of(live).unwrap_or(false));
        index == 0 && has_the_rest && !self.was_rotated(tracked) && (is_convincing || !is_beside)
    }

    /// Whether a file has left the log's path by a rotation, and was not just replaced or kept as a backup.
    pub(super) fn was_rotated(&self, newest: &Tracked) -> bool {
        match self.predecessor() {
            Some(predecessor) => predecessor.name.is_numbered,
            None => newest.file.as_ref().is_some_and(|file| !file.is_deleted()),
        }
    }
}
