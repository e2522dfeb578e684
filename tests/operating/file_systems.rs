//! Homes on real file systems: full ones, snapshots, and those that know little of their files. `just test-device`
//! runs these, as root.
#![cfg(target_os = "linux")]

use std::{fs, path::PathBuf, process::Command};

use crate::harness::*;

/// A daemon whose home is `disk/home`, in its scratch directory.
struct OnDisk {
    daemon: Daemon,
    root: PathBuf,
}

impl OnDisk {
    /// `mount` is a script that mounts something at `disk`.
    fn new(mount: &str) -> Self {
        let mut daemon = Daemon::unstarted(&["--listen", TCP, "--cosign"]);
        let root = daemon.directory.path().to_owned();
        daemon.home = root.join("disk/home");
        let mut mounted = Self { daemon, root };
        mounted.shell(&format!("mkdir disk; {mount}"));
        mounted.daemon.start();
        mounted
    }

    fn shell(&self, script: &str) {
        success(finish(Command::new("sh").args(["-ec", script]).current_dir(&self.root), b""));
    }

    fn free_mib(&self) -> u64 {
        tine_os::file::available_space(&self.root.join("disk")).unwrap() >> 20
    }

    fn fill(&self) {
        self.shell("! cat /dev/zero >> disk/ballast 2> /dev/null");
    }

    /// The state of an own feed, after `script` has run between a stop and a start.
    fn state_after(&mut self, feed: &str, script: &str) -> String {
        self.daemon.stop();
        self.shell(script);
        self.daemon.start();
        string(&self.daemon.feed(feed)["state"])
    }
}

impl Drop for OnDisk {
    fn drop(&mut self) {
        _ = Command::new("umount").args(["--lazy", "disk"]).current_dir(&self.root).status();
    }
}

const TMPFS: &str = "mount -t tmpfs -o size=96m tmpfs disk";
const EXT4: &str = "truncate -s 112M image; mkfs.ext4 -q -m 0 image; mount -o loop image disk";

#[test]
#[ignore = "needs root: `just test-device`"]
fn a_file_that_did_not_fit_leaves_room_for_appends() {
    for mount in [TMPFS, EXT4] {
        let disk = OnDisk::new(mount);
        disk.daemon.create("own");
        assert_has(
            &failure(disk.daemon.run(&["attach", "own", "-"], vec![7; 120 << 20])),
            "the disk is full",
        );
        eventually("an append", || disk.daemon.run(&["append", "own", "more"], "").status.success());
        assert!(disk.free_mib() > 80);
    }
}

#[test]
#[ignore = "needs root: `just test-device`"]
fn a_disk_with_nothing_free_is_emptied_by_each_command_that_drops_data() {
    let author = Daemon::new();
    let feeds = ["first", "second", "third"].map(|name| {
        let (feed, link) = author.create(name);
        author.append(name, lines_of(1000, 20_000));
        (feed, link)
    });
    for mount in [TMPFS, EXT4] {
        let mut disk = OnDisk::new(mount);
        disk.daemon.create("own");
        for (feed, link) in &feeds {
            disk.daemon.ok(&["follow", link]);
            disk.daemon.sync_to(feed, 20_000);
        }
        let [first, second, third] = feeds.each_ref().map(|(feed, _)| feed.as_str());
        disk.daemon.ok(&["unfollow", third, "--purge"]);
        let commands: [&[&str]; 3] =
            [&["compact"], &["clear", first, "--count", "20000"], &["unfollow", second, "--purge"]];
        for (round, command) in commands.into_iter().enumerate() {
            disk.fill();
            if round == 2 {
                disk.daemon.kill();
                disk.daemon.start();
            }
            disk.daemon.ok(command);
            assert!(disk.free_mib() >= 12, "{command:?} has left {} MiB", disk.free_mib());
            disk.daemon.ok(&["append", "own", "there is room"]);
        }
        disk.daemon.ok(&["check"]);
    }
}

#[test]
#[ignore = "needs root and mkfs.btrfs: `just test-device`"]
fn a_node_starts_on_a_full_btrfs_where_even_overwriting_takes_space() {
    let mut disk = OnDisk::new("truncate -s 320M image; mkfs.btrfs -q image; mount -o loop image disk");
    disk.daemon.create("files");
    success(disk.daemon.run(&["attach", "files", "-"], vec![7; 20 << 20]));
    disk.fill();
    disk.daemon.stop();
    disk.shell("sync -f disk");
    disk.fill();
    disk.daemon.start();
    disk.daemon.ok(&["clear", "files", "--files", "--force"]);
    eventually("an append", || disk.daemon.run(&["append", "files", "more"], "").status.success());
}

#[test]
#[ignore = "needs root and mkfs.btrfs: `just test-device`"]
fn a_btrfs_snapshot_is_a_copy_and_a_remount_is_not() {
    let mut disk = OnDisk::new(
        "truncate -s 300M image; mkfs.btrfs -q image; mount -o loop image disk; btrfs subvolume create disk/home",
    );
    let (feed, _) = disk.daemon.create("news");
    assert_eq!(
        disk.state_after(
            &feed,
            "umount disk; mount -o loop image disk; btrfs subvolume snapshot disk/home disk/old"
        ),
        "ok"
    );
    assert_eq!(disk.state_after(&feed, "mv disk/home disk/broken; mv disk/old disk/home"), "recovering");
}

#[test]
#[ignore = "needs root: `just test-device`"]
fn without_birth_times_a_chown_is_no_copy_and_a_copy_with_the_same_inode_numbers_is() {
    let mut disk = OnDisk::new("truncate -s 100M image; mkfs.ext4 -q -I 128 image; mount -o loop image disk");
    let (feed, _) = disk.daemon.create("news");
    // The change time has whole seconds here, so the loop goes on until it has moved.
    let chown = "was=$(stat -c %Z disk/home/seal); while [ $(stat -c %Z disk/home/seal) = $was ]; do chown -R 0:0 disk/home; done; chown -R 0:0 disk/home";
    assert_eq!(disk.state_after(&feed, chown), "ok");
    assert!(disk.daemon.json(&["status"])["cosign_error"].is_null());
    // Cutting the marker and writing it again leaves what a restore leaves that gets the same inode numbers.
    assert_eq!(
        disk.state_after(&feed, &format!("cp -a disk/home/seal seal; {chown}; cp -a seal disk/home")),
        "recovering"
    );
}

#[test]
#[ignore = "needs root and unionfs-fuse: `just test-device`"]
fn inode_numbers_that_change_with_each_mount_are_named_as_the_cause() {
    let mut disk = OnDisk::new("mkdir upper; unionfs -o cow upper=RW disk");
    let (feed, _) = disk.daemon.create("news");
    assert_eq!(disk.state_after(&feed, "umount disk; unionfs -o cow upper=RW disk"), "recovering");
    assert_has(&disk.daemon.log(), "the inode numbers of this home's files have changed");
}

#[test]
#[ignore = "needs root: `just test-device`"]
fn a_home_of_another_user_is_named_as_that_and_a_log_that_cannot_be_read_is_waited_for() {
    let mut disk = OnDisk::new(&format!("{TMPFS}; chmod 755 . disk; cp {TINE} tine"));
    let backup = disk.daemon.file("backup", "");
    disk.daemon.create("log");
    disk.daemon.ok(&["backup", &backup]);
    disk.daemon.stop();
    disk.shell("rm -r disk/home; mkdir disk/home; chown 65534 disk/home");
    assert_has(&text(&disk.daemon.run(&["restore", &backup], "").stderr), "chown -R 65534");
    let (binary, home) = (disk.root.join("tine"), disk.daemon.home.clone());
    let as_nobody = || {
        let mut command = Command::new("setpriv");
        command.args(["--reuid", "65534", "--regid", "65534", "--clear-groups"]).arg(&binary);
        command
    };
    let refusal = failure(finish(as_nobody().args(["run", "--listen", TCP, "--home"]).arg(&home), b""));
    assert_has(&refusal, "belongs to user 0, and this process runs as user 65534");

    disk.shell("chown -R 65534 disk/home; echo one > app.log; chmod 644 app.log");
    disk.daemon.start_by(&mut as_nobody());
    disk.daemon.ok(&["unlock", "log", "--force"]);
    let said = disk.daemon.file("said", "");
    let mut follow = as_nobody();
    follow.args(["append", "log", "--follow"]).arg(disk.root.join("app.log")).arg("--home").arg(&home);
    let _shipper = Running::start(follow.stderr(fs::File::create(&said).unwrap()));
    eventually("the first line", || disk.daemon.ok(&["read", "log"]) == "one\n");
    disk.shell("umask 77; mv app.log app.log.1; echo secret > app.log.5; echo two > app.log");
    eventually("a note", || fs::read_to_string(&said).unwrap().contains("waiting: cannot read"));
    disk.shell("chmod 644 app.log");
    eventually("the second line", || disk.daemon.ok(&["read", "log"]) == "one\ntwo\n");
}

#[test]
#[ignore = "needs root: `just test-device`"]
fn a_node_stays_where_it_is_if_it_could_not_work_on_the_new_disk() {
    let (disk, mut daemon) = (OnDisk::new("mount -t tmpfs -o size=8m tmpfs disk"), Daemon::new());
    let (feed, _) = daemon.create("news");
    daemon.stop();
    daemon.configure("max-peers = 7");
    let new = disk.root.join("disk/new");
    assert_has(&daemon.fails(&["move", new.to_str().unwrap()]), "no storage space");
    disk.shell("echo mine > disk/new/config.toml; mount -o remount,size=64m disk");
    assert_has(&daemon.fails(&["move", new.to_str().unwrap()]), "is not empty");
    assert_eq!(fs::read_to_string(new.join("config.toml")).unwrap(), "mine\n");
    daemon.start();
    assert_eq!(daemon.feed(&feed)["state"], "ok");
}

#[test]
#[ignore = "needs root: `just test-device`"]
fn clearing_tiny_entries_does_not_use_up_the_reserve_and_its_advice_works() {
    let author = Daemon::new();
    let (feed, link) = author.create("theirs");
    author.append("theirs", lines_of(8, 600_000));
    for (name, advised) in
        [("own", ["delete", "own", "--force"]), ("theirs", ["unfollow", "theirs", "--purge"])]
    {
        let disk = OnDisk::new(TMPFS);
        if name == "own" {
            disk.daemon.create("own");
            disk.daemon.append("own", lines_of(8, 600_000));
        } else {
            disk.daemon.ok(&["follow", &link, "--name", name]);
            disk.daemon.sync_to(&feed, 600_000);
        }
        disk.daemon.ok(&["compact"]);
        disk.fill();
        let reserve = || disk.daemon.home.join("reserve").metadata().unwrap().len();
        let before = reserve();
        let refusal = disk.daemon.fails(&["clear", name, "--count", "600000", "--force"]);
        assert_has(&refusal, "Each leaves 32 bytes");
        assert_has(&refusal, &format!("`tine {} FEED", advised[0]));
        eventually("the reserve", || reserve() >= before);
        disk.daemon.ok(&advised);
    }
}
