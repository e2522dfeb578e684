//! When each held entry was stored.
//!
//! The entries that one commit has stored side by side share a [`Receipt`] of a few bytes. Receipts are packed into
//! rows, in order of index. Their times need not rise with the index, since entries can be fetched in any order. So each
//! *block* of indices also has a row with its earliest and its latest time, by which a search passes over most of a feed.

use std::{
    ops::{ControlFlow, Range},
    time::Duration,
};

use prost::encoding::{decode_varint, encode_varint};

use crate::{StoreError, table::Table, tables};

const RECEIPTS_IN_A_ROW: usize = 32;
const BLOCK_LENGTH: u64 = 1 << 14;

/// The two kinds of row. A key is the feed's number, the kind, and a block's number or a row's first index.
#[derive(Clone, Copy)]
enum Kind {
    Bounds = 0,
    Receipts = 1,
}

/// Consecutive entries that were stored at one time.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Receipt {
    /// Their indices.
    pub entries: Range<u64>,
    /// The time since the Unix epoch, in whole milliseconds.
    pub at: Duration,
}

/// The earliest and the latest time in a block.
#[derive(Clone, Copy, PartialEq)]
struct Bounds([Duration; 2]);

impl Bounds {
    fn widened(bounds: Option<Self>, at: Duration) -> Self {
        bounds.map_or(Self([at; 2]), |Self([earliest, latest])| Self([earliest.min(at), latest.max(at)]))
    }

    fn encode(self) -> Vec<u8> {
        self.0.into_iter().flat_map(|time| millis(time).to_be_bytes()).collect()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let &[earliest, latest] = bytes.as_chunks().0 else { return None };
        Some(Self([earliest, latest].map(|time| Duration::from_millis(u64::from_be_bytes(time)))))
    }
}

/// Notes the time of entries that have none.
pub(crate) fn note(table: &mut Table, feed: u32, new: Receipt) -> Result<(), StoreError> {
    for block in blocks_of(&new.entries) {
        let key = key(feed, Kind::Bounds, block);
        let bounds = Bounds::widened(tables::get(table, &key, Bounds::decode)?, new.at);
        tables::put(table, &key, bounds.encode());
    }
    let row = row_of(table, feed, new.entries.start)?;
    let mut receipts = table.get(&row, |stored| Some(decode(&row, stored)))?.unwrap_or_default();
    let position = receipts.partition_point(|old| old.entries.start < new.entries.start);
    match receipts[..position].last_mut() {
        Some(before) if before.entries.end == new.entries.start && before.at == new.at => {
            before.entries.end = new.entries.end;
        }
        _ => receipts.insert(position, new),
    }
    // A full row is cut at the new receipt, so that appends leave full rows behind.
    let cut = if receipts.len() > RECEIPTS_IN_A_ROW { position } else { 0 };
    put_row(table, feed, &receipts[..cut]);
    put_row(table, feed, &receipts[cut..]);
    Ok(())
}

/// Forgets the times of the entries in `range`.
pub(crate) fn forget(table: &mut Table, feed: u32, range: Range<u64>) -> Result<(), StoreError> {
    let (first, end) = (row_of(table, feed, range.start)?, key(feed, Kind::Receipts, range.end));
    let mut kept = Vec::new();
    table.retain(&first..&end, |key, stored| {
        for receipt in decode(key, stored) {
            kept.extend([0..range.start, range.end..u64::MAX].iter().filter_map(|side| clip(&receipt, side)));
        }
        false
    })?;
    for receipts in kept.chunks(RECEIPTS_IN_A_ROW) {
        put_row(table, feed, receipts);
    }

    let blocks = blocks_of(&range);
    let [first, end] = [blocks.start, blocks.end].map(|block| key(feed, Kind::Bounds, block));
    table.retain(&first..&end, |_, _| false)?;
    // Only the blocks at the two ends can have other entries.
    for block in blocks.clone().take(1).chain(blocks.skip(1).last()) {
        let mut bounds = None;
        read(table, feed, indices_of(block), |receipt| {
            bounds = Some(Bounds::widened(bounds, receipt.at));
            ControlFlow::Continue(())
        })?;
        if let Some(bounds) = bounds {
            tables::put(table, &key(feed, Kind::Bounds, block), bounds.encode());
        }
    }
    Ok(())
}

/// Shows `visit` the receipts of the entries in `range`, in order of index, until it breaks.
pub(crate) fn read(
    table: &Table,
    feed: u32,
    range: Range<u64>,
    mut visit: impl FnMut(Receipt) -> ControlFlow<()>,
) -> Result<(), StoreError> {
    if range.is_empty() {
        return Ok(());
    }
    let (first, end) = (row_of(table, feed, range.start)?, key(feed, Kind::Receipts, range.end));
    table.scan(&first..&end, |key, stored| {
        decode(key, stored).iter().filter_map(|receipt| clip(receipt, &range)).try_for_each(&mut visit)
    })?;
    Ok(())
}

/// The first run of entries in `range` that were stored within `period`. It has at most `limit` entries.
pub(crate) fn first_run_within(
    table: &Table,
    feed: u32,
    mut range: Range<u64>,
    period: &Range<Duration>,
    limit: u64,
) -> Result<Option<Range<u64>>, StoreError> {
    while let Some(block) = first_block_within(table, feed, blocks_of(&range), period)? {
        let block = indices_of(block);
        let mut run: Option<Range<u64>> = None;
        read(table, feed, range.start.max(block.start)..range.end, |Receipt { entries, at }| {
            match &mut run {
                None if entries.start >= block.end => return ControlFlow::Break(()),
                None if period.contains(&at) => run = Some(entries),
                None => {}
                Some(run)
                    if run.end == entries.start && run.end - run.start < limit && period.contains(&at) =>
                {
                    run.end = entries.end;
                }
                Some(_) => return ControlFlow::Break(()),
            }
            ControlFlow::Continue(())
        })?;
        if let Some(run) = run {
            return Ok(Some(run.start..run.end.min(run.start.saturating_add(limit))));
        }
        range.start = block.end;
    }
    Ok(None)
}

/// The first of `blocks` that may have a time within `period`.
fn first_block_within(
    table: &Table,
    feed: u32,
    blocks: Range<u64>,
    period: &Range<Duration>,
) -> Result<Option<u64>, StoreError> {
    if blocks.is_empty() {
        return Ok(None);
    }
    let [first, end] = [blocks.start, blocks.end].map(|block| key(feed, Kind::Bounds, block));
    table.scan(&first..&end, |key, stored| match tables::checked(key, stored).and_then(Bounds::decode) {
        Some(Bounds([earliest, latest])) if latest < period.start || earliest >= period.end => {
            ControlFlow::Continue(())
        }
        // A damaged row rules nothing out.
        _ => position_in(key).map_or(ControlFlow::Continue(()), ControlFlow::Break),
    })
}

/// The key of the row in which the receipt of entry `index` would lie.
fn row_of(table: &Table, feed: u32, index: u64) -> Result<[u8; 13], StoreError> {
    let (first, last) = (key(feed, Kind::Receipts, 0), key(feed, Kind::Receipts, index));
    let just_after = [&last[..], &[0]].concat();
    Ok(table.last_key(&first..&just_after)?.and_then(|key| key[..].try_into().ok()).unwrap_or(last))
}

/// Each receipt is three varints: how many indices lie between it and the one before, how many entries it has, and by
/// how many milliseconds its time differs from the one before, in protobuf's zigzag form.
fn put_row(table: &mut Table, feed: u32, receipts: &[Receipt]) {
    let Some(first) = receipts.first() else { return };
    let (mut row, mut end, mut time) = (Vec::new(), first.entries.start, 0);
    for Receipt { entries, at } in receipts {
        let step = millis(*at).wrapping_sub(time) as i64;
        let zigzag = (step << 1 ^ step >> 63) as u64;
        for number in [entries.start.saturating_sub(end), entries.end - entries.start, zigzag] {
            encode_varint(number, &mut row);
        }
        (end, time) = (entries.end, millis(*at));
    }
    tables::put(table, &key(feed, Kind::Receipts, first.entries.start), row);
}

/// The receipts in a stored row. A damaged row has none, so its entries have no time.
fn decode(key: &[u8], stored: &[u8]) -> Vec<Receipt> {
    let mut rest = tables::checked(key, stored).unwrap_or_default();
    let (mut end, mut time) = (position_in(key).unwrap_or(0), 0u64);
    let next_receipt = || {
        let [gap, count, zigzag] = [(); 3].map(|()| decode_varint(&mut rest).ok());
        let start = end.checked_add(gap?)?;
        end = start.checked_add(count?)?;
        time = time.wrapping_add(zigzag? >> 1 ^ (zigzag? & 1).wrapping_neg());
        Some(Receipt { entries: start..end, at: Duration::from_millis(time) })
    };
    std::iter::from_fn(next_receipt).collect()
}

/// The part of `receipt` that lies in `range`, if any does.
fn clip(receipt: &Receipt, range: &Range<u64>) -> Option<Receipt> {
    let entries = receipt.entries.start.max(range.start)..receipt.entries.end.min(range.end);
    (!entries.is_empty()).then_some(Receipt { entries, at: receipt.at })
}

fn key(feed: u32, kind: Kind, position: u64) -> [u8; 13] {
    let mut key = [kind as u8; 13];
    key[..4].copy_from_slice(&feed.to_be_bytes());
    key[5..].copy_from_slice(&position.to_be_bytes());
    key
}

fn position_in(key: &[u8]) -> Option<u64> {
    key.last_chunk().copied().map(u64::from_be_bytes)
}

fn blocks_of(indices: &Range<u64>) -> Range<u64> {
    if indices.is_empty() { 0..0 } else { indices.start / BLOCK_LENGTH..indices.end.div_ceil(BLOCK_LENGTH) }
}

fn indices_of(block: u64) -> Range<u64> {
    block.saturating_mul(BLOCK_LENGTH)..block.saturating_add(1).saturating_mul(BLOCK_LENGTH)
}

/// Whole milliseconds, as times are stored.
pub(crate) fn millis(time: Duration) -> u64 {
    time.as_millis().try_into().unwrap_or(u64::MAX)
}

/// Rounds to whole milliseconds, so that a record is the same after it has been read back.
pub(crate) fn as_stored(time: Duration) -> Duration {
    Duration::from_millis(millis(time))
}
