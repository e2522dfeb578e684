//! Entries packed into rows that fill redb's pages, whatever the size of the entries.
//!
//! A row is a run of *fragments*, one for each of some consecutive entries. A fragment is a varint,
//! `2 × size + more`, and then its bytes; `more` is 1 if the entry goes on in the next row. The
//! row's key says where its first byte belongs: the feed, the entry, and the offset in that entry.

use std::ops::{ControlFlow, Range};

use prost::encoding::{decode_varint, encode_varint};

use crate::{
    StoreError,
    table::Table,
    tables::{self, CHECKSUM_SIZE},
};

/// With its key and redb's header, a row of this size just fits a 16 KiB page. One byte more than
/// the page would double it.
const ROW_SIZE: usize = 16_320 - CHECKSUM_SIZE;
/// Likewise for 64 KiB. These are written faster, and used wherever one write can fill them.
const WIDE_ROW_SIZE: usize = 65_472 - CHECKSUM_SIZE;
const MAX_HEADER: usize = 3;
/// An entry up to this size starts a new row rather than being split.
const NEVER_SPLIT: usize = 256;

/// The place of one byte in a feed's entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Place {
    index: u64,
    offset: u32,
}

impl Place {
    fn start_of(index: u64) -> Self {
        Self { index, offset: 0 }
    }

    fn key(self, feed: u32) -> [u8; 16] {
        (u128::from(feed) << 96 | u128::from(self.index) << 32 | u128::from(self.offset)).to_be_bytes()
    }

    fn from_key(key: &[u8]) -> Option<Self> {
        let key = u128::from_be_bytes(key.try_into().ok()?);
        Some(Self { index: (key >> 32) as u64, offset: key as u32 })
    }
}

#[derive(Clone, Copy)]
struct Fragment<'a> {
    place: Place,
    bytes: &'a [u8],
    more: bool,
}

/// The fragments of a stored row, or none if it is damaged. The key gives the place of the first fragment, and each
/// later one starts the next entry.
fn fragments<'a>(key: &[u8], stored: &'a [u8]) -> impl Iterator<Item = Fragment<'a>> + use<'a> {
    let (mut next, mut rest) = (Place::from_key(key), tables::checked(key, stored).unwrap_or_default());
    std::iter::from_fn(move || {
        let (place, header) = (next?, decode_varint(&mut rest).ok()?);
        let bytes = rest.split_off(..usize::try_from(header >> 1).ok()?)?;
        next = place.index.checked_add(1).map(Place::start_of);
        Some(Fragment { place, bytes, more: header & 1 == 1 })
    })
}

/// The key of the row in which `place` would lie.
fn row_of(table: &Table, feed: u32, place: Place) -> Result<[u8; 16], StoreError> {
    let (first, last) = (Place::start_of(0).key(feed), place.key(feed));
    let just_after = [&last[..], &[0]].concat();
    Ok(table.last_key(&first..&just_after)?.and_then(|key| key[..].try_into().ok()).unwrap_or(last))
}

/// Shows `visit` the entries in `range`, which must all be held, until it breaks.
pub(crate) fn read(
    table: &Table,
    feed: u32,
    range: Range<u64>,
    mut visit: impl FnMut(&[u8]) -> ControlFlow<()>,
) -> Result<(), StoreError> {
    if range.is_empty() {
        return Ok(());
    }
    let first = row_of(table, feed, Place::start_of(range.start)).map_err(as_damaged_entry(range.start))?;
    let end = Place::start_of(range.end).key(feed);
    let (mut index, mut split_entry) = (range.start, Vec::new());
    let found_no_gap = table.scan(&first..&end, |key, stored| {
        for Fragment { place, bytes, more } in
            fragments(key, stored).skip_while(|part| part.place.index < range.start)
        {
            // Each fragment must go on where the last one ended. A gap means that a row is damaged or lost.
            if (place.index, place.offset as usize) != (index, split_entry.len()) {
                return ControlFlow::Break(false);
            }
            // An entry that spans rows is collected in `split_entry`. Any other is shown straight from its row.
            if more || !split_entry.is_empty() {
                split_entry.extend_from_slice(bytes);
            }
            if !more {
                index += 1;
                if visit(if split_entry.is_empty() { bytes } else { &split_entry }).is_break()
                    || index == range.end
                {
                    return ControlFlow::Break(true);
                }
                split_entry.clear();
            }
        }
        ControlFlow::Continue(())
    });
    if found_no_gap.map_err(as_damaged_entry(index))? == Some(true) {
        Ok(())
    } else {
        Err(StoreError::DamagedEntry(index))
    }
}

/// To a reader, a page that cannot be read is damage to the entry that it has got to.
fn as_damaged_entry(index: u64) -> impl Fn(StoreError) -> StoreError {
    move |error| if matches!(error, StoreError::Damaged(_)) { StoreError::DamagedEntry(index) } else { error }
}

/// The size of a held entry, from its last row alone.
pub(crate) fn size(table: &Table, feed: u32, index: u64) -> Result<usize, StoreError> {
    let key = row_of(table, feed, Place { index, offset: u32::MAX })?;
    let size = table.get(&key, |stored| {
        let last = fragments(&key, stored).find(|part| part.place.index == index && !part.more)?;
        Some(last.place.offset as usize + last.bytes.len())
    })?;
    size.ok_or(StoreError::DamagedEntry(index))
}

/// Some bytes of a held entry, from just the rows that they lie in.
pub(crate) fn read_part(
    table: &Table,
    feed: u32,
    index: u64,
    bytes: Range<usize>,
) -> Result<Vec<u8>, StoreError> {
    let first = row_of(table, feed, Place { index, offset: bytes.start as u32 })?;
    let end = Place { index, offset: bytes.end as u32 }.key(feed);
    let mut data = Vec::with_capacity(bytes.len());
    table.scan(&first..&end, |key, stored| {
        let fragment = fragments(key, stored).find(|part| part.place.index == index);
        let offset_in_fragment =
            |part: Fragment| (bytes.start + data.len()).checked_sub(part.place.offset as usize);
        let Some(rest) = fragment.and_then(|part| part.bytes.get(offset_in_fragment(part)?..)) else {
            return ControlFlow::Break(());
        };
        data.extend_from_slice(&rest[..rest.len().min(bytes.len() - data.len())]);
        ControlFlow::Continue(())
    })?;
    if data.len() == bytes.len() { Ok(data) } else { Err(StoreError::DamagedEntry(index)) }
}

/// Stores `entries` from index `start` on, and returns their size. None of them may be held already.
pub(crate) fn write<'a>(
    table: &mut Table,
    feed: u32,
    start: u64,
    entries: impl Iterator<Item = &'a [u8]> + Clone,
) -> Result<u64, StoreError> {
    let mut packer = Packer::after_neighbour(table, feed, start)?;
    let size: usize = entries.clone().map(<[u8]>::len).sum();
    let mut following = size;
    for (index, bytes) in (start..).zip(entries) {
        following -= bytes.len();
        packer.push(Fragment { place: Place::start_of(index), bytes, more: false }, following);
    }
    packer.flush();
    Ok(size as u64)
}

/// Removes the entries in `range`, and returns how many bytes they had. A *shared* row, which also has entries outside
/// `range`, is removed and then written again with only those.
pub(crate) fn remove(table: &mut Table, feed: u32, range: Range<u64>) -> Result<u64, StoreError> {
    let first = row_of(table, feed, Place::start_of(range.start))?;
    let [start, end] = [range.start, range.end].map(|index| Place::start_of(index).key(feed));
    let (mut freed, mut shared_rows) = (0, Vec::new());
    table.retain(&first..&end, |key, stored| {
        let (mut has_entries_inside, mut has_entries_outside) = (false, false);
        for fragment in fragments(key, stored) {
            if range.contains(&fragment.place.index) {
                has_entries_inside = true;
                freed += fragment.bytes.len() as u64;
            } else {
                has_entries_outside = true;
            }
        }
        if has_entries_inside && has_entries_outside {
            shared_rows.push((key.to_vec(), stored.to_vec()));
        }
        // Only a row that lies wholly before the range stays. Shared rows are written again below.
        !has_entries_inside && key < &start[..]
    })?;

    for (key, stored) in shared_rows {
        for side in [0..range.start, range.end..u64::MAX] {
            let mut packer = Packer::new(table, feed);
            for fragment in fragments(&key, &stored).filter(|part| side.contains(&part.place.index)) {
                packer.put(fragment);
            }
            packer.flush();
        }
    }
    Ok(freed)
}

/// Fills one row after another.
struct Packer<'a> {
    table: &'a mut Table,
    feed: u32,
    key: [u8; 16],
    row: Vec<u8>,
}

impl<'a> Packer<'a> {
    fn new(table: &'a mut Table, feed: u32) -> Self {
        Self { table, feed, key: [0; 16], row: Vec::new() }
    }

    /// Continues the row that ends just before entry `start`, if there is one with room.
    fn after_neighbour(table: &'a mut Table, feed: u32, start: u64) -> Result<Self, StoreError> {
        let mut packer = Self::new(table, feed);
        packer.key = row_of(packer.table, feed, Place::start_of(start))?;
        let unfinished = packer.table.get(&packer.key, |stored| {
            if stored.len() + NEVER_SPLIT >= ROW_SIZE {
                return None;
            }
            let last = fragments(&packer.key, stored).last()?;
            let is_neighbour = (last.place.index + 1, last.more) == (start, false);
            is_neighbour.then(|| stored[..stored.len() - CHECKSUM_SIZE].to_vec())
        })?;
        packer.row = unfinished.unwrap_or_default();
        Ok(packer)
    }

    /// Adds one entry, split over rows as needed. `following` is how many bytes this write has after the entry. A row
    /// gets [`WIDE_ROW_SIZE`] if this write can fill that much, and [`ROW_SIZE`] otherwise.
    fn push(&mut self, mut rest: Fragment, following: usize) {
        loop {
            let can_fill_wide = self.row.len() + rest.bytes.len() + following >= WIDE_ROW_SIZE;
            let size = if can_fill_wide { WIDE_ROW_SIZE } else { ROW_SIZE };
            if can_fill_wide {
                self.row.reserve_exact(size + CHECKSUM_SIZE - self.row.len());
            }
            let room = size.saturating_sub(self.row.len() + MAX_HEADER);
            if self.row.len() + MAX_HEADER + rest.bytes.len() <= size {
                break;
            }
            // The rest does not fit. Fill the row with its first part, unless too little room is left to be worth a
            // split.
            if room >= NEVER_SPLIT {
                let (head, tail) = rest.bytes.split_at(room);
                self.put(Fragment { bytes: head, more: true, ..rest });
                rest.bytes = tail;
                rest.place.offset += room as u32;
            }
            self.flush();
        }
        self.put(rest);
    }

    fn put(&mut self, fragment: Fragment) {
        if self.row.is_empty() {
            self.key = fragment.place.key(self.feed);
        }
        encode_varint((fragment.bytes.len() as u64) << 1 | u64::from(fragment.more), &mut self.row);
        self.row.extend_from_slice(fragment.bytes);
    }

    fn flush(&mut self) {
        if !self.row.is_empty() {
            tables::put(self.table, &self.key, std::mem::take(&mut self.row));
        }
    }
}
