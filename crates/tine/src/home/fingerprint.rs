//! What tells a home's own files from any copy of them, and stays the same through renames, reboots and `chown`.

use std::{fmt, fs, io, path::Path};

use tine_os::file::{birth_time, change_time, inode, size_on_disk, subvolume};

/// How much disk a marker takes without having any contents, where there are no birth times.
const PADDING: u64 = 128 << 10;

/// The fingerprint of a store and its marker. A store keeps it as text, of which format 2 had the first five words.
#[derive(Debug, PartialEq)]
pub(super) struct Fingerprint {
    marker_name: String,
    marker_inode: u128,
    /// The marker's birth time, or else its change time.
    marker_time: u128,
    store_inode: u128,
    /// 0 if birth times are not kept.
    store_born: u128,
    /// A btrfs snapshot keeps inodes and times, but is another subvolume. 0 on other file systems.
    subvolume: u128,
    /// The disk space of a [padded](pad) marker, or else 0.
    padding: u128,
}

/// How the files in a home compare with a fingerprint.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Likeness {
    Copy,
    /// They have the times that no copy keeps, but other inode numbers.
    Renumbered,
    Same,
}

/// Without birth times, only a marker's change time tells it from a copy that has got the same inode number, and `chown`
/// changes that. So the marker is given disk space beyond its end, which `chown` leaves and no tool copies.
pub(super) fn pad(marker: &Path) {
    if birth_time(marker).is_none() {
        _ = tine_os::file::allocate_past_the_end(marker, PADDING);
    }
}

impl Fingerprint {
    pub(super) fn of(store: &Path, marker: &Path) -> io::Result<Self> {
        let marker_file = fs::metadata(marker)?;
        let padding = size_on_disk(&marker_file);
        Ok(Self {
            marker_name: marker.file_name().unwrap_or_default().display().to_string(),
            marker_inode: inode(&marker_file).into(),
            marker_time: birth_time(marker).unwrap_or(change_time(&marker_file)),
            store_inode: inode(&fs::metadata(store)?).into(),
            store_born: birth_time(store).unwrap_or(0),
            subvolume: subvolume(store).unwrap_or(0).into(),
            padding: if padding >= PADDING { padding.into() } else { 0 },
        })
    }

    pub(super) fn parse(text: &[u8]) -> Option<Self> {
        let (name, numbers) = str::from_utf8(text).ok()?.split_once(' ')?;
        let mut numbers = numbers.split(' ').map(|number| number.parse().ok());
        Some(Self {
            marker_name: name.into(),
            marker_inode: numbers.next()??,
            marker_time: numbers.next()??,
            store_inode: numbers.next()??,
            store_born: numbers.next()??,
            subvolume: numbers.next().unwrap_or(Some(0))?,
            padding: numbers.next().unwrap_or(Some(0))?,
        })
    }

    /// Compares this recorded fingerprint with the files as they are now.
    pub(super) fn compare(&self, store: &Path, marker: &Path) -> Likeness {
        let (Ok(now), Ok(marker_file)) = (Self::of(store, marker), fs::metadata(marker)) else {
            return Likeness::Copy;
        };
        // A build for musl of an earlier release saw no birth times, and recorded the change time.
        let has_its_time = [now.marker_time, change_time(&marker_file)].contains(&self.marker_time);
        let has_its_padding = self.padding > 0 && self.padding == now.padding;
        let is_same_or_unknown = |recorded: u128, now: u128| recorded == 0 || recorded == now;
        if self.marker_name != now.marker_name
            || !(has_its_time || has_its_padding)
            || !is_same_or_unknown(self.store_born, now.store_born)
            || !is_same_or_unknown(self.subvolume, now.subvolume)
        {
            Likeness::Copy
        } else if (self.marker_inode, self.store_inode) == (now.marker_inode, now.store_inode) {
            Likeness::Same
        } else if self.marker_inode != now.marker_inode {
            Likeness::Renumbered
        } else {
            Likeness::Copy
        }
    }
}

impl fmt::Display for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { marker_name, marker_inode, marker_time, store_inode, store_born, subvolume, padding } =
            self;
        write!(
            f,
            "{marker_name} {marker_inode} {marker_time} {store_inode} {store_born} {subvolume} {padding}"
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_part_of_a_fingerprint_counts_and_one_of_format_2_lacks_some() {
        let home = tempfile::tempdir().unwrap();
        let [store, marker] = ["store", "marker"].map(|name| home.path().join(name));
        for path in [&store, &marker] {
            fs::write(path, "").unwrap();
        }
        let now = || Fingerprint::of(&store, &marker).unwrap();
        let compare = |recorded: Fingerprint| {
            Fingerprint::parse(recorded.to_string().as_bytes()).unwrap().compare(&store, &marker)
        };
        assert_eq!(compare(now()), Likeness::Same);
        assert_eq!(compare(Fingerprint { marker_time: 1, ..now() }), Likeness::Copy);
        assert_eq!(compare(Fingerprint { store_born: 1, ..now() }), Likeness::Copy);
        assert_eq!(compare(Fingerprint { subvolume: 1, ..now() }), Likeness::Copy);
        assert_eq!(compare(Fingerprint { store_inode: 0, ..now() }), Likeness::Copy);
        assert_eq!(compare(Fingerprint { marker_inode: 0, store_inode: 0, ..now() }), Likeness::Renumbered);

        let Fingerprint { marker_inode, store_inode, .. } = now();
        let of_musl =
            format!("marker {marker_inode} {} {store_inode} 0", change_time(&marker.metadata().unwrap()));
        assert_eq!(compare(Fingerprint::parse(of_musl.as_bytes()).unwrap()), Likeness::Same);
    }
}
