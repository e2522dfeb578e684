//! Moving a home to another directory or disk, so that exactly one of the two runs wherever the move is cut short.
//!
//! 1. The new home gets a file `arriving`, which keeps it from running, and then a copy of everything.
//! 2. The old home gets a file `moved`, which keeps it from running. That one rename decides the move.
//! 3. The new home is sealed, and loses `arriving`. If the move was cut short before that, its next start does it.
//!
//! Each of the two files names the other home, and both have the same random token. So the copy that an earlier attempt
//! has left never runs.

use std::{
    fs::{self, File},
    io::{self, Read, Seek, SeekFrom, Write},
    path::{Path, PathBuf},
};

use tine_store::{Disk, StoreError};

use super::{
    access::{require_access, require_finished},
    files::{
        ARRIVING, LOCK, LOST_AND_FOUND, MOVED, RESERVE, SEAL, STORE, create_directory, list, lock,
        private_file, read_small, rename_durably, sync_parent, write_durably,
    },
    room::{Room, open_store},
    seal::Seal,
};
use crate::Error;

/// What each of the two homes knows of a move.
struct Ticket {
    token: String,
    /// Whether the old home was sealed. If it was a copy itself, the new one must be taken for a copy too.
    was_current: bool,
    other_home: PathBuf,
}

impl Ticket {
    fn read(path: &Path) -> Result<Option<Self>, Error> {
        let bytes = match read_small(path) {
            Err(cause) if matches!(cause.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
                return Ok(None);
            }
            outcome => outcome.map_err(Error::file(path))?,
        };
        let mut fields = bytes.splitn(3, |&byte| byte == b'\n');
        let [token, state, other_home] = [(); 3].map(|()| fields.next().unwrap_or_default());
        Ok(Some(Self {
            token: String::from_utf8_lossy(token).into(),
            was_current: state == b"current",
            other_home: tine_os::file::path_from_bytes(other_home),
        }))
    }

    /// Writes the ticket so that it is there whole or not at all.
    fn write(&self, path: &Path, disk: &Disk) -> Result<(), Error> {
        let state = if self.was_current { "current" } else { "copy" };
        let text = [self.token.as_bytes(), state.as_bytes(), self.other_home.as_os_str().as_encoded_bytes()]
            .join(&b'\n');
        let draft = path.with_extension("new");
        write_durably(&draft, &text)?;
        disk.permit_write().map_err(Error::file(path))?;
        rename_durably(&draft, path)
    }
}

/// Moves the stopped node in `old` to `new`. If an earlier call was cut short, this finishes its work.
pub(crate) fn move_home(old: &Path, new: &Path, disk: &Disk) -> Result<(), Error> {
    require_access(old)?;
    require_finished(old)?;
    let old = &old.canonicalize().map_err(|_| Error::NoHome(old.into()))?;
    if !old.join(STORE).try_exists().map_err(Error::file(old))? {
        return Err(Error::NoHome(old.into()));
    }
    let old_lock = lock(old)?;
    if let Some(Ticket { other_home, .. }) = Ticket::read(&old.join(MOVED))? {
        if new.canonicalize().ok().as_ref() != Some(&other_home) {
            return Err(Error::Moved { old: old.into(), new: other_home });
        }
        return finish_arrival(&other_home, &lock(&other_home)?, disk);
    }
    finish_arrival(old, &old_lock, disk)?;

    let new = &prepare(old, new)?;
    let new_lock = lock(new)?;
    // The old disk may well be full, and must take the ticket.
    Room::new(old, disk.clone()).release_reserve();
    let token = format!("{:016x}", getrandom::u64().map_err(|error| Error::System(io::Error::other(error)))?);
    let ticket = Ticket { token, was_current: is_current(old, &old_lock)?, other_home: old.into() };
    let copied = ticket.write(&new.join(ARRIVING), disk).and_then(|()| {
        // The ticket is there before anything else is removed or added.
        remove_copy(old, new)?;
        let stays = |path: &PathBuf| is_not_a_copy(path) || has_name(path, &[SEAL, RESERVE, "moved.new"]);
        list(old)?.iter().filter(|path| !stays(path)).try_for_each(|path| copy_into(path, new, disk))?;
        require_room(new, disk)
    });
    if let Err(error) = copied {
        // Without its ticket, the directory is the user's again, and a later move removes nothing from it.
        if remove_copy(old, new).is_ok() {
            _ = fs::remove_file(new.join(ARRIVING));
        }
        return Err(error);
    }
    Ticket { other_home: new.into(), ..ticket }.write(&old.join(MOVED), disk)?;
    finish_arrival(new, &new_lock, disk)
}

/// Fails if the node has left `home`.
pub(super) fn require_not_moved(home: &Path) -> Result<(), Error> {
    match Ticket::read(&home.join(MOVED))? {
        Some(ticket) => Err(Error::Moved { old: home.into(), new: ticket.other_home }),
        None => Ok(()),
    }
}

/// Does the last step of a move into `home`, if one is under way. Fails unless the old home has given the node up.
pub(super) fn finish_arrival(home: &Path, lock: &File, disk: &Disk) -> Result<(), Error> {
    let arriving = home.join(ARRIVING);
    let Some(ticket) = Ticket::read(&arriving)? else { return Ok(()) };
    let old = &ticket.other_home;
    let is_for_this_home = |moved: Ticket| {
        moved.token == ticket.token && home.canonicalize().is_ok_and(|home| home == moved.other_home)
    };
    if !Ticket::read(&old.join(MOVED))?.is_some_and(is_for_this_home) {
        return Err(Error::UnfinishedMove { old: old.into(), new: home.into() });
    }
    // Whoever deletes `moved` to run the old home then finds its feeds recovering.
    _ = fs::remove_dir_all(old.join(SEAL));
    if ticket.was_current {
        let mut store = open_store(home, disk)?;
        Seal::new(home, lock)?.renew(&mut store, Vec::new())?;
        store.close()?;
    }
    fs::remove_file(&arriving).and_then(|()| sync_parent(&arriving)).map_err(Error::file(arriving))
}

/// Whether the store is the one that `home` last wrote.
fn is_current(home: &Path, lock: &File) -> Result<bool, Error> {
    let store = open_store(home, &Disk::default())?;
    let is_current = !store.has_lost_commits() && Seal::new(home, lock)?.verify(store.reader())?;
    store.close()?;
    Ok(is_current)
}

/// Creates the new home, and gives its full path. It must be empty, or hold what a move from `old` has left.
fn prepare(old: &Path, new: &Path) -> Result<PathBuf, Error> {
    let new = std::path::absolute(new).map_err(Error::file(new))?;
    let existing_part = new.ancestors().find_map(|path| path.canonicalize().ok());
    if existing_part.is_some_and(|path| path.starts_with(old)) {
        return Err(Error::File {
            path: new,
            cause: io::Error::other("it lies in the old home; choose another place"),
        });
    }
    create_directory(&new)?;
    let is_left_over = Ticket::read(&new.join(ARRIVING))?.is_some_and(|ticket| ticket.other_home == old);
    let is_in_the_way = |path: &PathBuf| {
        if is_not_a_copy(path) {
            path.ends_with(ARRIVING) && !is_left_over
        } else {
            !is_left_over || !is_copy_from(old, path)
        }
    };
    if list(&new)?.iter().any(is_in_the_way) {
        return Err(Error::HomeExists(new));
    }
    new.canonicalize().map_err(Error::file(new))
}

fn is_not_a_copy(path: &Path) -> bool {
    has_name(path, &[LOCK, LOST_AND_FOUND, ARRIVING, "arriving.new"])
}

/// Whether a move from `old` could have made `path`. The user may have put other files beside what a failed move has left.
fn is_copy_from(old: &Path, path: &Path) -> bool {
    let is_in_old_home = path.file_name().is_some_and(|name| old.join(name).exists());
    !is_not_a_copy(path) && (is_in_old_home || has_name(path, &[SEAL, RESERVE]))
}

fn has_name(path: &Path, names: &[&str]) -> bool {
    names.iter().any(|name| path.ends_with(name))
}

/// Fails unless the node could work in its new home. After the next step there is no going back.
fn require_room(new: &Path, disk: &Disk) -> Result<(), Error> {
    create_directory(&new.join(SEAL))?;
    Room::new(new, disk.clone()).require_working_room().map_err(|error| match error {
        StoreError::Full => Error::File { path: new.into(), cause: io::ErrorKind::StorageFull.into() },
        other => other.into(),
    })
}

fn remove_copy(old: &Path, new: &Path) -> Result<(), Error> {
    for path in list(new)?.into_iter().filter(|path| is_copy_from(old, path)) {
        let removed = if path.is_dir() { fs::remove_dir_all(&path) } else { fs::remove_file(&path) };
        removed.map_err(Error::file(path))?;
    }
    Ok(())
}

/// Copies a file or a directory durably into `directory`. Links are followed, and sockets stay behind.
fn copy_into(source: &Path, directory: &Path, disk: &Disk) -> Result<(), Error> {
    let target = directory.join(source.file_name().unwrap_or_default());
    // A link whose target is away, as on a disk that is not mounted, fails here and is not left behind.
    let metadata = source.metadata().map_err(Error::file(source))?;
    if metadata.is_dir() {
        if source.canonicalize().is_ok_and(|source| directory.starts_with(source)) {
            let cause =
                io::Error::other("it is a link to a directory that has the new home in it; remove the link");
            return Err(Error::file(source)(cause));
        }
        create_directory(&target)?;
        list(source)?.iter().try_for_each(|path| copy_into(path, &target, disk))?;
    } else if metadata.is_file() {
        let file = File::open(source).map_err(Error::file(source))?;
        copy_file(file, &target, disk).map_err(Error::file(target))?;
    }
    Ok(())
}

/// Leaves holes where the source has zeros, since up to half of a store's file has never been written.
fn copy_file(source: File, target: &Path, disk: &Disk) -> io::Result<()> {
    let (mut copy, mut piece) = (private_file().open(target)?, Vec::new());
    while let size @ 1.. = (&source).take(256 << 10).read_to_end(&mut piece)? {
        disk.permit_write()?;
        if piece.iter().all(|&byte| byte == 0) {
            copy.seek(SeekFrom::Current(size as i64))?;
        } else {
            copy.write_all(&piece)?;
        }
        piece.clear();
    }
    copy.set_len(source.metadata()?.len())?;
    copy.set_permissions(source.metadata()?.permissions())?;
    copy.sync_all()?;
    sync_parent(target)
}
