//! Files: permissions, locks, identity, positioned reads and writes, and the page cache.

use std::{
    fs::{DirBuilder, File, Metadata, OpenOptions, Permissions},
    io,
    num::NonZeroU64,
    os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt},
    path::Path,
};

use rustix::fs::{FlockOperation, flock};

/// Options under which a new file can be read and written by its owner alone.
pub fn owner_only() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.mode(0o600);
    options
}

/// Creates a directory and its missing parents, for their owner alone.
pub fn create_owner_only_directory(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// A file's Unix permission bits.
pub fn mode(file: &Metadata) -> u32 {
    file.mode()
}

/// The permissions that Unix permission bits stand for.
pub fn permissions(mode: u32) -> Permissions {
    Permissions::from_mode(mode)
}

/// The number by which the file system knows a file, whatever its name.
pub fn inode(file: &Metadata) -> u64 {
    file.ino()
}

/// How many names a file has. One that is open has none once it is deleted.
pub fn link_count(file: &Metadata) -> u64 {
    file.nlink()
}

/// How many bytes of the disk a file takes, which for a sparse file is less than its length.
pub fn size_on_disk(file: &Metadata) -> u64 {
    file.blocks() * 512
}

/// When a file's contents or attributes last changed, in nanoseconds since the Unix epoch. No program can set it.
pub fn change_time(file: &Metadata) -> u128 {
    file.ctime() as u128 * 1_000_000_000 + file.ctime_nsec() as u128
}

/// When a file was created, in nanoseconds since the Unix epoch, on file systems that keep that.
pub fn birth_time(path: &Path) -> Option<u128> {
    cfg_select! {
        // The standard library asks for it only with glibc.
        target_os = "linux" => {
            use rustix::fs::{AtFlags, CWD, StatxFlags, statx};

            let file = statx(CWD, path, AtFlags::empty(), StatxFlags::BTIME).ok()?;
            let seconds = u128::try_from(file.stx_btime.tv_sec).ok()?;
            let is_kept = file.stx_mask & StatxFlags::BTIME.bits() != 0;
            is_kept.then(|| seconds * 1_000_000_000 + u128::from(file.stx_btime.tv_nsec))
        }
        _ => {
            Some(path.metadata().ok()?.created().ok()?.duration_since(std::time::UNIX_EPOCH).ok()?.as_nanos())
        }
    }
}

/// The id of the btrfs subvolume that a file is in. Other file systems' ids may change with each boot, and are left out.
pub fn subvolume(path: &Path) -> Option<u64> {
    cfg_select! {
        target_os = "linux" => {
            const BTRFS: u32 = 0x9123_683e;
            let is_btrfs = rustix::fs::statfs(path).ok()?.f_type as u32 == BTRFS;
            is_btrfs.then_some(rustix::fs::statvfs(path).ok()?.f_fsid)
        }
        _ => {
            _ = path;
            None
        }
    }
}

/// Gives an empty file `size` bytes of disk without making it longer, and syncs it. Only Linux and Android can.
pub fn allocate_past_the_end(path: &Path, size: u64) -> io::Result<()> {
    cfg_select! {
        any(target_os = "linux", target_os = "android") => {
            let file = File::options().write(true).open(path)?;
            rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::KEEP_SIZE, 0, size)?;
            file.sync_all()
        }
        _ => {
            _ = (path, size);
            Err(io::ErrorKind::Unsupported.into())
        }
    }
}

/// How many more bytes this user may write to the file system that has `path`.
pub fn available_space(path: &Path) -> io::Result<u64> {
    let disk = rustix::fs::statvfs(path)?;
    Ok(disk.f_bavail.saturating_mul(disk.f_frsize))
}

/// The id of the user whom a file belongs to.
pub fn owner(file: &Metadata) -> u32 {
    file.uid()
}

/// The id of the user whom this process acts as.
pub fn current_user() -> u32 {
    rustix::process::geteuid().as_raw()
}

/// Whether this process is denied reading or writing `path`.
pub fn is_denied(path: &Path) -> bool {
    use rustix::fs::{Access, access};

    access(path, Access::READ_OK | Access::WRITE_OK) == Err(rustix::io::Errno::ACCESS)
}

/// The path whose [encoded bytes](std::ffi::OsStr::as_encoded_bytes) these are.
pub fn path_from_bytes(bytes: &[u8]) -> std::path::PathBuf {
    <std::ffi::OsStr as std::os::unix::ffi::OsStrExt>::from_bytes(bytes).into()
}

/// Takes an exclusive lock, or fails with `WouldBlock` while another process holds it.
pub fn try_lock(file: &File) -> io::Result<()> {
    // `File::try_lock` is the same call, but is unsupported on some Android targets.
    Ok(flock(file, FlockOperation::NonBlockingLockExclusive)?)
}

/// Releases the lock, even if a child process has a copy of the descriptor.
pub fn unlock(file: &File) -> io::Result<()> {
    Ok(flock(file, FlockOperation::Unlock)?)
}

/// Reads some bytes at `offset`, and says how many. The file's position stays as it is.
pub fn read_at(file: &File, bytes: &mut [u8], offset: u64) -> io::Result<usize> {
    file.read_at(bytes, offset)
}

/// Fills `bytes` from `offset` on. The file's position stays as it is.
pub fn read_exact_at(file: &File, bytes: &mut [u8], offset: u64) -> io::Result<()> {
    file.read_exact_at(bytes, offset)
}

/// Writes all of `bytes` at `offset`. The file's position stays as it is.
pub fn write_all_at(file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
    file.write_all_at(bytes, offset)
}

/// Drops a part of a file from the kernel's cache, on Linux and Android. Without a size, the part ends with the file.
pub fn forget_cached_pages(file: &File, offset: u64, size: Option<NonZeroU64>) {
    cfg_select! {
        any(target_os = "linux", target_os = "android") => {
            _ = rustix::fs::fadvise(file, offset, size, rustix::fs::Advice::DontNeed);
        }
        _ => {
            _ = (file, offset, size);
        }
    }
}

/// Creates a file without a name, which not even a kill leaves behind. Only Linux can.
pub fn create_nameless(directory: &Path, mode: u32) -> io::Result<File> {
    cfg_select! {
        target_os = "linux" => {
            use rustix::fs::{Mode, OFlags, open};

            let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
            let file = open(directory, flags, Mode::from_raw_mode(mode))?.into();
            // Without /proc, the file could never get a name.
            std::fs::metadata(path_in_proc(&file)).map(|_| file)
        }
        _ => {
            _ = (directory, mode);
            Err(io::ErrorKind::Unsupported.into())
        }
    }
}

/// Gives a name to a file from [`create_nameless`].
pub fn link_nameless(file: &File, path: &Path) -> io::Result<()> {
    use rustix::fs::{AtFlags, CWD, linkat};

    Ok(linkat(CWD, path_in_proc(file), CWD, path, AtFlags::SYMLINK_FOLLOW)?)
}

fn path_in_proc(file: &File) -> String {
    format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(file))
}
