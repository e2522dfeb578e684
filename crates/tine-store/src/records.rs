//! Writing and reading records. A feed with many runs has a row for each, so that a commit writes only
//! those that it changes.

use std::{ops::ControlFlow, sync::Arc};

use tine_feed::FeedId;
use tine_proto::{Indices, RunChange};

use crate::{
    Record, StoreError,
    table::{END, Key},
    tables::{self, Tables},
};

/// Up to this many held and cleared runs stay in the record's own row.
const MAX_INLINE_RUNS: usize = 64;

/// Which of a record's sets a run belongs to.
const HELD: u8 = 0;
const CLEARED: u8 = 1;

fn run_key(number: u32, set: u8, start: u64) -> Vec<u8> {
    [&number.to_be_bytes()[..], &[set], &start.to_be_bytes()].concat()
}

/// Stores `new` in the place of `old`. Of the runs that have rows of their own, only the changed ones are written.
pub(crate) fn write(tables: &mut Tables, old: Option<&Record>, new: &mut Record) {
    let count = new.log.held.len() + new.log.cleared.len();
    new.log.runs_apart = (count > MAX_INLINE_RUNS).then_some(count as u64);
    tables::put(&mut tables.feeds, &new.id.0, new.encode());

    // A purge has already removed the rows of an old copy.
    let old = old.filter(|old| old.is_same_copy(new));
    let sets_in_own_rows = |record: Option<&Record>| match record {
        Some(record) if record.log.runs_apart.is_some() => {
            [record.log.held.clone(), record.log.cleared.clone()]
        }
        _ => Default::default(),
    };
    let (before, after): ([Indices; 2], [Indices; 2]) = (sets_in_own_rows(old), sets_in_own_rows(Some(new)));
    for (set, (before, after)) in [HELD, CLEARED].into_iter().zip(before.iter().zip(&after)) {
        for change in after.changes_since(before) {
            match change {
                RunChange::Set(run) => {
                    tables::put(
                        &mut tables.runs,
                        &run_key(new.log.number, set, run.start),
                        run.end.to_be_bytes(),
                    );
                }
                RunChange::Gone(start) => tables.runs.remove(&run_key(new.log.number, set, start)),
            }
        }
    }
}

/// Shows `each` every record that is not damaged, and the row that it was decoded from. Gives `false` if some rows
/// could not be reached, because one of redb's own pages is damaged.
pub(crate) fn read_all(
    tables: &Tables,
    mut each: impl FnMut(Arc<Record>, &[u8]),
) -> Result<bool, StoreError> {
    let mut visit_row = |key: &[u8], stored: &[u8]| {
        let Ok(id) = key.try_into().map(FeedId) else { return Ok(()) };
        let row = tables::checked(key, stored).unwrap_or_default();
        match read(tables, id, row) {
            Ok(Some(record)) => each(Arc::new(record), row),
            Ok(None) | Err(StoreError::Damaged(_)) => {
                tracing::error!(feed = %id, "the record of this feed is damaged")
            }
            Err(error) => return Err(error),
        }
        Ok(())
    };
    match tables
        .feeds
        .scan_all(|key, stored| visit_row(key, stored).map_or_else(ControlFlow::Break, ControlFlow::Continue))
    {
        Err(StoreError::Damaged(_)) => {}
        outcome => return outcome?.map_or(Ok(true), Err),
    }
    // The scan has stopped at a damaged page. Walk backwards from the last key to reach the rows beyond it.
    let mut end = Key::from(END);
    while let Ok(Some(key)) = tables.feeds.last_key(&[]..&end)
        && let Ok(Some(outcome)) = tables.feeds.get(&key, |stored| Some(visit_row(&key, stored)))
    {
        outcome?;
        end = key;
    }
    Ok(false)
}

/// Decodes a record, and adds its held and cleared runs if those have rows of their own (`runs_apart`). `None` if it is
/// damaged: the row is malformed, its digest pool does not match its head, or some runs are missing.
fn read(tables: &Tables, id: FeedId, row: &[u8]) -> Result<Option<Record>, StoreError> {
    let record = Record::decode(id, row).ok();
    // Appending to a pool that does not match the head would fork the feed.
    let Some(mut record) =
        record.filter(|record| record.log.outline.pool().checkpoint() == record.checkpoint())
    else {
        return Ok(None);
    };
    let Some(count) = record.log.runs_apart else { return Ok(Some(record)) };
    for (set, runs) in [(HELD, &mut record.log.held), (CLEARED, &mut record.log.cleared)] {
        let [first, end] = [0, u64::MAX].map(|start| run_key(record.log.number, set, start));
        tables.runs.scan::<()>(&first..&end, |key, stored| {
            let end = tables::checked(key, stored).and_then(|value| value.try_into().ok());
            if let Some((&start, end)) = key.last_chunk().zip(end) {
                runs.insert(u64::from_be_bytes(start)..u64::from_be_bytes(end));
            }
            ControlFlow::Continue(())
        })?;
    }
    Ok(((record.log.held.len() + record.log.cleared.len()) as u64 == count).then_some(record))
}
