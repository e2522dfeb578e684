//! A real file system on a device that fails its writes. `just test-device` runs it.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use crate::harness::*;

fn shell(directory: &Path, script: &str) {
    success(finish(Command::new("sh").args(["-ec", script]).current_dir(directory), b""));
}

/// An ext4 at `disk`, in a sparse file on a smaller tmpfs. With that full, writes succeed and syncs fail.
struct ThinDisk(PathBuf);

impl ThinDisk {
    fn mount(directory: &Path) -> Self {
        let disk = Self(directory.into());
        shell(
            directory,
            "mkdir backing disk
             mount -t tmpfs -o size=40m tmpfs backing
             truncate -s 300M backing/image
             mkfs.ext4 -q -O ^has_journal -E lazy_itable_init=0,nodiscard -N 256 backing/image
             mount -o loop,errors=continue backing/image disk",
        );
        disk
    }
}

impl Drop for ThinDisk {
    fn drop(&mut self) {
        _ = Command::new("umount").args(["--lazy", "disk", "backing"]).current_dir(&self.0).status();
    }
}

#[test]
#[ignore = "needs root: `just test-device`"]
fn a_commit_whose_sync_failed_is_not_read_back_from_the_cache() {
    let (mut author, follower) = (Daemon::unstarted(&["--listen", TCP]), Daemon::new());
    let root = author.directory.path().to_owned();
    let _disk = ThinDisk::mount(&root);
    author.home = root.join("disk/home");
    author.start();
    let (feed, link) = author.create("news");
    follower.ok(&["follow", &link]);
    let mut acknowledged = 0;
    let mut append = || {
        let is_stored = author.run(&["append", "news", "-"], vec![b'x'; 150_000]).status.success();
        acknowledged += u64::from(is_stored);
        is_stored
    };

    assert!((0..30).all(|_| append()));
    shell(&root, "! cat /dev/zero > backing/ballast");
    assert!((0..100).any(|_| !append()));
    fs::remove_file(root.join("backing/ballast")).unwrap();
    eventually("an append", &mut append);
    follower.sync_to(&feed, acknowledged);

    author.stop();
    shell(&root, "umount disk; mount -o loop backing/image disk");
    author.start();
    assert_has(&author.ok(&["check"]), "all sound");
    assert_eq!(author.feed(&feed)["digest"], follower.json(&["sync", &feed])["digest"]);
    assert!(author.feed(&feed)["held"].as_u64() >= Some(acknowledged));
    author.stop();
}
