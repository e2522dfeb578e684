//! A file of the log that lines have been read from, and finding it again after it was renamed or copied.

use std::time::{Duration, Instant};

use super::{
    directory::Sibling,
    file::{LogFile, Version},
    position::Place,
};

/// How long a deleted file stays open after its last line, for a writer that still has it. It takes disk space so long.
const LINGER: Duration = Duration::from_secs(300);

pub(super) struct Tracked {
    pub(super) place: Place,
    /// The file that holds the place, if one has been found.
    pub(super) file: Option<LogFile>,
    /// Files beside the log that have no more than this one, as the compressed form of it has.
    pub(super) copies: Vec<Version>,
    /// Whether the file was read to its end and then closed, so that nothing is lost with it.
    pub(super) is_finished: bool,
    read_at: Instant,
}

impl Tracked {
    pub(super) fn new(place: Place) -> Self {
        Self { place, file: None, copies: Vec::new(), is_finished: false, read_at: Instant::now() }
    }

    pub(super) fn advance(&mut self, place: Place) {
        self.place = place;
        self.read_at = Instant::now();
    }

    pub(super) fn set_file(&mut self, file: LogFile) {
        self.place.inode = file.opened.inode;
        self.file = Some(file);
        self.is_finished = false;
    }

    /// Notes that the file with this inode has other contents now.
    pub(super) fn forget_inode(&mut self, inode: u64) {
        if self.place.inode == inode {
            self.place.inode = 0;
            self.file = None;
        }
    }

    pub(super) fn is_file(&self, sibling: &Sibling) -> bool {
        self.file.as_ref().is_some_and(|file| file.opened.inode == sibling.version.inode)
    }

    /// Whether `file` has all that was read of this one, and that is more than a header.
    pub(super) fn is_surely_in(&self, file: &LogFile) -> bool {
        self.place.read_around(file, 0).ok().flatten().is_some_and(|recent| has_different_lines(&recent))
    }

    /// Whether `file` has this one's first line and ends before the place, as a copy of its start would.
    pub(super) fn may_start_with(&self, file: &LogFile) -> std::io::Result<bool> {
        Ok(self.place.has_first_line_of(file)? && file.read_at(self.place.offset - 1, 1)?.is_empty())
    }

    /// Closes the file if it has been truncated, or has been deleted and quiet for long. Says whether it did.
    pub(super) fn close_if_useless(&mut self) -> bool {
        let Some(file) = &self.file else { return false };
        let is_stale = file.is_gzip() && file.version().is_ok_and(|now| now.size != file.opened.size);
        if is_stale || !self.place.is_in(file) {
            self.file = None;
        } else if file.is_deleted()
            && self.read_at.elapsed() > LINGER
            && file.read_at(self.place.offset, 1).is_ok_and(|rest| rest.is_empty())
        {
            self.file = None;
            self.is_finished = true;
        }
        self.file.is_none()
    }

    /// Opens the sibling that holds the place, if none is open: the same file under any name, or else a copy of it.
    /// A copy from before `since` is looked for only if this is the newest file, and only as a last resort.
    /// `places` are those of all tracked files.
    pub(super) fn find_file(
        &mut self,
        siblings: &[Sibling],
        live: Option<&LogFile>,
        since: u64,
        is_newest: bool,
        places: &[Place],
    ) {
        let place = self.place;
        if self.file.is_some()
            || live.is_some_and(|live| live.opened.inode == place.inode && place.is_in(live))
        {
            return;
        }
        // A later file, or a compressed one, may have got the inode of a deleted one, and start with the same header.
        let is_later = |Sibling { name, version, .. }: &Sibling| {
            name.is_compressed || version.born_at.is_some_and(|born| born > since)
        };
        let may_be_header = !is_newest && place.is_weak();
        let is_same_file =
            |sibling: &Sibling| sibling.version.inode == place.inode && !(may_be_header && is_later(sibling));
        let mut candidates: Vec<&Sibling> = siblings.iter().collect();
        candidates
            .retain(|sibling| is_newest || is_same_file(sibling) || sibling.version.written_at >= since);
        // Of several copies, a rotated one tells how the others are named. Those come oldest first, as they are listed.
        candidates.sort_by_key(|sibling| {
            (!is_same_file(sibling), !sibling.name.is_numbered_log, sibling.version.written_at < since)
        });
        let open_if_it_holds = |sibling: &Sibling| {
            let file = sibling.open().ok()?;
            let recent = place.read_around(&file, 0).ok()??;
            // Another program's log may well start with the same lines, and so may an old file of this log.
            let is_named_as_copy = sibling.name.is_numbered_log || sibling.name.extends_log;
            let is_new = sibling.version.written_at >= since;
            let adds_nothing = || file.read_at(place.offset, 1).is_ok_and(|rest| rest.is_empty());
            let is_plausible = is_new && sibling.name.is_numbered_log
                || has_different_lines(&recent)
                    && (!place.is_weak() || is_named_as_copy && (is_new || adds_nothing()));
            let is_copy = is_plausible && (!may_be_header || adds_nothing());
            ((is_same_file(sibling) || is_copy) && !is_read_further(&file, place, places)).then_some(file)
        };
        if let Some(file) = candidates.into_iter().find_map(open_if_it_holds) {
            self.set_file(file);
        }
    }

    /// Notices a truncation of `live` after which it holds a weak place by chance. The sign is a new rotated copy that
    /// holds the place too, and goes on differently. That copy is then read instead.
    pub(super) fn find_diverging_copy(
        &mut self,
        siblings: &[Sibling],
        live: &LogFile,
        since: u64,
        places: &[Place],
    ) {
        let place = self.place;
        if place.inode != live.opened.inode || !place.is_weak() {
            return;
        }
        let is_new = |Sibling { name, version, .. }: &&Sibling| {
            name.is_numbered_log && version.created_at().min(version.written_at) >= since
        };
        let diverges = |copy: &LogFile| {
            place.is_in(copy)
                && !is_read_further(copy, place, places)
                && copy.is_start_of(live).is_ok_and(|is_start| !is_start)
        };
        if let Some(copy) =
            siblings.iter().filter(is_new).filter_map(|sibling| sibling.open().ok()).find(diverges)
        {
            self.set_file(copy);
        }
    }
}

/// Whether `file` holds one of `places` past `place`, and so belongs to that. Every file of a log holds the place of
/// one that had only a header.
fn is_read_further(file: &LogFile, place: Place, places: &[Place]) -> bool {
    places.iter().any(|other| other.offset > place.offset && other.is_in(file))
}

/// The index of the tracked file that `file` surely goes on from. Of several, it is the one that was read furthest.
pub(super) fn furthest_in(file: &LogFile, tracked: &[Tracked]) -> Option<usize> {
    let holders = (0..tracked.len()).rev().filter(|&index| tracked[index].is_surely_in(file));
    holders.max_by_key(|&index| tracked[index].place.offset)
}

/// Whether `text` is more than a header or one line many times over, either of which many files start with.
pub(super) fn has_different_lines(text: &[u8]) -> bool {
    let mut lines = text.split_inclusive(|&byte| byte == b'\n');
    // Where the text starts in the middle of a line, its first piece is the end of the others.
    let last = lines.next_back().unwrap_or_default();
    lines.any(|line| !last.ends_with(line))
}
