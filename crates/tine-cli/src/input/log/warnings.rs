//! Saying what a rotation may have lost or doubled.

use std::{collections::BTreeSet, io};

use super::{
    directory::Sibling,
    file::LogFile,
    names::Rank,
    rotation::Search,
    state::{LONGEST_PAUSE, QUIET},
    tracked::has_different_lines,
};

impl Search<'_> {
    /// Warns if a live file that is shipped from its start may have lines that were shipped before.
    pub(super) fn warn_of_repeats(&mut self, live: &LogFile) -> io::Result<()> {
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
        if is_edited || tracked.iter().any(|tracked| tracked.is_surely_in(live)) {
            self.warnings.push(format!(
                "{name} starts with lines that were shipped before, and they are shipped again"
            ));
        } else if self.has_last_shipped_lines(live)? {
            self.warnings
                .push(format!("{name} has lines that were shipped before, and they are shipped again"));
        }
        let is_other_file = tracked.first().is_some_and(|newest| newest.place.inode != live.opened.inode);
        let began_at =
            if is_other_file && self.predecessor().is_none() { live.opened.created_at() } else { u64::MAX };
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

    /// Whether `live` has the last few lines that were shipped, as after an edit or when a rotation keeps a tail. A short
    /// rotated file does not count, since a job may log the same few lines each day.
    fn has_last_shipped_lines(&self, live: &LogFile) -> io::Result<bool> {
        let Some(newest) = self.log.tracked.first() else { return Ok(false) };
        let Some(file) = &newest.file else { return Ok(false) };
        if newest.place.is_weak() && self.was_rotated(newest) {
            return Ok(false);
        }
        let recent = newest.place.read_around(file, 0)?.unwrap_or_default();
        let size: usize = recent.split_inclusive(|&byte| byte == b'\n').rev().take(3).map(<[u8]>::len).sum();
        let last_lines = &recent[recent.len() - size..];
        Ok(has_different_lines(last_lines) && live.contains(last_lines)?)
    }

    /// Warns of lines that may lie between the newest tracked file and the next one to be read.
    pub(super) fn warn_of_gaps(&mut self) {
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
        if let Some(predecessor) =
            predecessor.filter(|&predecessor| self.has_paused && self.lacks_a_number_after(predecessor))
        {
            self.warnings.push(format!(
                "a file that was rotated after {predecessor} is gone, so lines may be missing"
            ));
        }
        // Where rotated files do not have the log's name in theirs, any file may be one.
        let may_be_any = predecessor.is_some_and(|predecessor| !predecessor.name.is_related);
        // A file that has been written since the live one began is another program's.
        let live_began_at =
            self.live.map(|live| live.opened.created_at()).filter(|&began| began > self.log.since);
        let is_in_between = |sibling: &Sibling| {
            live_began_at.is_none_or(|began| {
                sibling.version.written_at <= began.saturating_add(QUIET.as_nanos() as u64)
            })
        };
        for sibling in self.unknown() {
            // A log that was empty, and is still the same file, can only have been copied and truncated.
            let could_be_rotated =
                if self.has_moved() { is_in_between(sibling) } else { sibling.name.is_numbered_log };
            if (may_be_any || sibling.name.is_related) && !self.is_rotated(sibling) && could_be_rotated {
                self.doubt(sibling, "it may be a rotated file of the log, but is not named like the others");
            }
        }
    }

    /// Whether the counters of the files that were rotated after `predecessor` have a gap.
    fn lacks_a_number_after(&self, predecessor: &Sibling) -> bool {
        let counter = |sibling: &Sibling| match sibling.name.rank {
            Some(Rank::Counter(counter)) if sibling.name.pattern == predecessor.name.pattern => Some(counter),
            _ => None,
        };
        let Some(first) = counter(predecessor) else { return false };
        let is_new = |sibling: &&Sibling| sibling.version.written_at >= self.log.since;
        let Some(last) = self.siblings.iter().filter(is_new).filter_map(counter).max() else { return false };
        let all: BTreeSet<i32> = self.siblings.iter().filter_map(counter).collect();
        (first..last).any(|counter| !all.contains(&counter))
    }

    /// While the live file only grows, warns of rotated files that have been written since `time` and are not read.
    pub(super) fn warn_of_late_writes(mut self, time: u64) {
        self.note_copies(time);
        let Some(live) = self.live else { return };
        for sibling in self.unknown_since(time) {
            let is_copy = || sibling.open().is_ok_and(|file| file.is_start_of(live).unwrap_or(false));
            if self.is_rotated(sibling) && !self.has_time_of_tracked(sibling) && !is_copy() {
                self.warnings.push(sibling.written_late());
            }
        }
        // If a rotation has begun meanwhile, the next search will make sense of those files.
        if self.log.is_reading(self.live) && self.is_current() {
            self.warnings.iter().for_each(|warning| self.log.notes.warn(warning));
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
