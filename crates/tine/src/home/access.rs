//! Whether a home may be used, and by whom.

use std::{fs, path::Path};

use super::files::{JOURNAL, KEYS, LOCK, MOVED, NODE_KEY, RESERVE, RESTORING, SEAL, STORE, list};
use crate::Error;

/// Fails if this process cannot use a file of the home because another user owns it, as after a restore by root.
pub(super) fn require_access(home: &Path) -> Result<(), Error> {
    let user = tine_os::file::current_user();
    let files = [NODE_KEY, STORE, JOURNAL, KEYS, LOCK, SEAL, RESERVE, MOVED].map(|name| home.join(name));
    let keys = list(&home.join(KEYS)).unwrap_or_default();
    for path in [home.into()].into_iter().chain(files).chain(keys) {
        if let Ok(owner) = fs::metadata(&path).map(|file| tine_os::file::owner(&file))
            && owner != user
            && tine_os::file::is_denied(&path)
        {
            return Err(Error::WrongOwner { path, owner, user });
        }
    }
    Ok(())
}

pub(super) fn require_finished(home: &Path) -> Result<(), Error> {
    if home.join(RESTORING).exists() { Err(Error::UnfinishedRestore(home.into())) } else { Ok(()) }
}

/// Takes away other users' access to the secrets, and their right to write to the home, which may have been made by
/// hand or restored from an archive. A directory with the sticky bit, such as `/tmp`, is left alone.
pub(super) fn keep_others_out(home: &Path) {
    const STICKY: u32 = 0o1000;
    let secrets = [KEYS, NODE_KEY, STORE, JOURNAL].map(|name| (home.join(name), 0o077));
    for (path, forbidden_bits) in secrets.into_iter().chain([(home.into(), 0o022)]) {
        if let Ok(mode) = fs::metadata(&path).map(|file| tine_os::file::mode(&file))
            && mode & forbidden_bits != 0
            && mode & STICKY == 0
            && let Err(error) = fs::set_permissions(&path, tine_os::file::permissions(mode & !forbidden_bits))
        {
            tracing::warn!(?path, %error, "other users have access to this, and it cannot be taken away");
        }
    }
}
