//! Rotated files that arrive after the log has gone on, as when a directory is mirrored and the new log comes first.

use super::{directory::Sibling, file::LogFile, rotation::Search, state::QUIET, tracked::furthest_in};

impl Search<'_> {
    /// Looks at the rotated files that have come since the check at `time`, and bear an earlier time. One that goes on
    /// from a place is read instead of the file that had it. One that was never seen gets a warning.
    pub(super) fn take_up_late_copies(&mut self, time: u64) {
        let rotated = self.siblings.iter().filter(|sibling| self.is_rotated(sibling));
        let versions = rotated.map(|sibling| sibling.version).collect();
        let checked = self.log.checked_files.replace(versions);
        // A file is born when its transfer starts, so its birth is used only where there is no earlier list.
        let is_late = |Sibling { version, .. }: &Sibling| {
            let is_born_since = version.created_at().saturating_add(QUIET.as_nanos() as u64) >= time;
            version.written_at < time && checked.as_ref().map_or(is_born_since, |it| !it.contains(version))
        };
        // A file may also have come just before a restart. Compressed ones are left out, since they are slow to open.
        let may_have_come = |sibling: &Sibling| checked.is_none() && !sibling.name.is_compressed;
        let mut copies = self.unknown_since(0);
        copies.retain(|sibling| self.is_rotated(sibling) && (is_late(sibling) || may_have_come(sibling)));
        let earlier_file = self.log.tracked.get(1).and_then(|tracked| tracked.file.as_ref()?.version().ok());
        for sibling in copies {
            let Some(file) = sibling.open().ok().filter(|file| !file.head.is_empty()) else { continue };
            let is_newer =
                earlier_file.is_some_and(|earlier| earlier.written_at < sibling.version.written_at);
            // A weak place may be only a header, which proves nothing.
            let furthest =
                furthest_in(&file, &self.log.tracked).map(|index| (index, &mut self.log.tracked[index]));
            let has_more = |offset: u64| file.read_at(offset, 1).is_ok_and(|rest| !rest.is_empty());
            if let Some((index, tracked)) = furthest
                && !(tracked.place.is_weak() && has_more(tracked.place.offset))
            {
                if index > 0
                    && has_more(tracked.place.offset)
                    && tracked.file.as_ref().is_none_or(LogFile::is_deleted)
                {
                    tracked.set_file(file);
                }
            } else if is_late(sibling)
                && is_newer
                && !self.live.is_some_and(|live| file.is_start_of(live).unwrap_or(false))
            {
                self.warnings.push(format!(
                    "{sibling} came after the log had gone on, and is not read; lines in it may be missing"
                ));
            }
        }
    }
}
