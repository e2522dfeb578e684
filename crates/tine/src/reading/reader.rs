//! Resolving an id into a feed, an identity or a group, and reading it step by step.

use std::{
    collections::{BTreeSet, VecDeque},
    ops::Range,
    time::Duration,
};

use tine_feed::FeedId;
use tine_store::{Mode, Reader as Store, Record};

use super::{
    conversation::{Conversation, Scope},
    feed::{FeedReader, Next},
    loans::Loans,
    round_robin::RoundRobin,
    step::{Context, GiveUp, Step, Supply, is_transient},
    tail::TailSearch,
    view::FeedView,
};
use crate::{Cursor, Error, Event, lookup::Lookup};

#[derive(Clone)]
pub(crate) struct ReadOptions {
    /// The indices to read in each feed.
    pub(crate) range: Range<u64>,
    /// Whether to go on past the present length.
    pub(crate) is_live: bool,
    /// How many of the newest entries to start with.
    pub(crate) tail: Option<u64>,
    /// Whether to pass over the entries that are not held, and to fetch nothing. A live read ignores this.
    pub(crate) is_held_only: bool,
    /// If set, only the entries that were stored within these times since the Unix epoch are given.
    pub(crate) period: Option<Range<Duration>>,
    /// Whether to read the id as one feed whatever it is, and to give the bytes that its author signed.
    pub(crate) as_stored: bool,
    /// With `as_stored`, the identity whose part of the feed is read.
    pub(crate) through: Option<FeedId>,
}

impl ReadOptions {
    pub(crate) fn of(range: Range<u64>) -> Self {
        Self {
            range,
            is_live: false,
            tail: None,
            is_held_only: false,
            period: None,
            as_stored: false,
            through: None,
        }
    }

    pub(crate) fn as_stored(range: Range<u64>) -> Self {
        Self { as_stored: true, ..Self::of(range) }
    }

    /// A range without an end covers cleared entries only by the way, so it does not store them again.
    pub(crate) fn supply(&self) -> Supply {
        if self.passes_over_missing() {
            Supply::Nothing
        } else if self.range.end == u64::MAX && !self.as_stored {
            Supply::Borrow(Loans::default())
        } else {
            Supply::Store
        }
    }

    fn passes_over_missing(&self) -> bool {
        (self.is_held_only || self.period.is_some()) && !self.is_live
    }
}

pub(crate) struct Reader {
    /// `None` in a subscription.
    pub(crate) id: Option<FeedId>,
    pub(crate) options: ReadOptions,
    state: State,
    has_asked_for_heads: bool,
    /// The first error so far. A read that is not live returns it after all the entries that can be read.
    pub(crate) failure: Option<Error>,
}

enum State {
    Unresolved(FeedId),
    Feed(Box<FeedReader>),
    /// One pass over an identity, with a reader for each member that is not finished.
    Identity(VecDeque<FeedReader>),
    FindingTail(Scope, Box<TailSearch>),
    /// One pass over a group.
    Group(Scope, Box<Conversation>),
    /// A subscription, or a live read of an identity or a group. The id is the one to [watch](Reader::watched).
    Live(Option<FeedId>, Box<RoundRobin>),
    Ended,
}

impl Reader {
    pub(crate) fn new(id: FeedId, options: ReadOptions) -> Self {
        Self {
            id: Some(id),
            options,
            state: State::Unresolved(id),
            has_asked_for_heads: false,
            failure: None,
        }
    }

    /// A live reader of the feeds and identities in `only`, or with `None` of all that are followed.
    pub(crate) fn subscription(only: Option<BTreeSet<FeedId>>, cursor: Cursor) -> Self {
        let options = ReadOptions { is_live: true, ..ReadOptions::of(0..u64::MAX) };
        let state = State::Live(None, Box::new(RoundRobin::new(only, options.range.clone(), cursor)));
        Self { id: None, options, state, has_asked_for_heads: false, failure: None }
    }

    /// Whether several feeds are read live. Such a reader goes on after an error, and can be [rewound](Self::rewind).
    pub(crate) fn is_subscription(&self) -> bool {
        matches!(self.state, State::Live(..))
    }

    /// The id whose changes must wake this reader. `None` means that the node's events wake it.
    pub(crate) fn watched(&self) -> Option<FeedId> {
        match &self.state {
            State::FindingTail(scope, _) | State::Group(scope, _) => Some(scope.group),
            State::Live(watched, _) => *watched,
            _ => self.id,
        }
    }

    /// Takes in an event or, with `None`, the news that the [watched](Self::watched) id has changed.
    /// Says whether a step may now give more.
    pub(crate) fn notice(&mut self, store: &Store, event: Option<Event>) -> bool {
        let State::Live(_, round_robin) = &mut self.state else { return true };
        round_robin.notice(store, event);
        round_robin.has_work()
    }

    /// Drops what has been read ahead of `cursor`.
    pub(crate) fn rewind(&mut self, cursor: &Cursor) {
        if let State::Live(_, round_robin) = &mut self.state {
            round_robin.rewind(cursor);
        }
    }

    /// Whether the next step needs no disk, so that it need not be moved to a thread that may block.
    pub(crate) fn is_cheap(&self, store: &Store) -> bool {
        match &self.state {
            _ if self.options.period.is_some() => false,
            &State::Unresolved(id) => self.options.through.is_none() && self.starts_cheaply(store, id),
            State::Feed(reader) => {
                let is_cheap = |record: &Record| record.identity().is_none() && reader.is_cheap(record);
                reader.range.is_empty() || store.record(reader.feed).is_some_and(|record| is_cheap(&record))
            }
            State::Live(_, round_robin) => !round_robin.has_work(),
            State::Ended => true,
            _ => false,
        }
    }

    /// Whether `id` is a plain feed that lacks the first entry to be read, so that the first step only asks for that.
    fn starts_cheaply(&self, store: &Store, id: FeedId) -> bool {
        let Some(record) = store.record(id) else { return true };
        let is_plain = record.identity().is_none() && Scope::of(store, &record).is_none();
        is_plain && feed_reader(store, id, None, &self.options).is_ok_and(|reader| reader.is_cheap(&record))
    }

    /// Stops waiting for an entry. A read of one feed then fails, and one of an identity goes on with its next
    /// member.
    pub(crate) fn give_up(&mut self, give_up: GiveUp) {
        match &mut self.state {
            State::Identity(readers) => {
                readers.pop_front();
                self.failure.get_or_insert(give_up.error);
            }
            State::FindingTail(_, search) => search.give_up(give_up),
            State::Group(_, conversation) => conversation.give_up(give_up),
            State::Live(_, round_robin) => round_robin.give_up(give_up),
            _ => self.fail(give_up.error),
        }
    }

    fn fail(&mut self, error: Error) {
        self.state = State::Ended;
        self.failure = Some(error);
    }

    /// Gives the next step. A transient error leaves the reader where it was, and any other ends the read.
    pub(crate) fn step(&mut self, cx: &mut Context) -> Step {
        loop {
            match self.try_step(cx) {
                Ok(Some(step)) => return step,
                Ok(None) => {}
                Err(error) if is_transient(&error) => return Step::Failed(error),
                Err(error) => self.fail(error),
            }
        }
    }

    /// Does the work of the present state. Returns `None` if only the state has changed, so that the caller must try
    /// again. In one pass over an identity or a group, the first error is kept for the end.
    fn try_step(&mut self, cx: &mut Context) -> Result<Option<Step>, Error> {
        let ReadOptions { ref range, is_live, as_stored, .. } = self.options;
        self.state = match &mut self.state {
            &mut State::Unresolved(id) => return self.resolve(cx.store, id),
            State::Ended => return Ok(Some(self.failure.take().map_or(Step::End, Step::Failed))),
            State::Live(_, round_robin) => return Ok(Some(round_robin.step(cx))),
            // A feed of which nothing is held may turn out to be an identity.
            State::Feed(reader) if !as_stored && cx.store.require_identity(reader.feed).is_ok() => {
                State::Unresolved(reader.feed)
            }
            State::Feed(reader) => return step_through_feed(cx, reader, is_live).map(Some),
            State::Identity(readers) => {
                while let Some(reader) = readers.front_mut() {
                    match step_through_feed(cx, reader, false) {
                        Ok(Step::End) => {}
                        Err(error) if !is_transient(&error) => _ = self.failure.get_or_insert(error),
                        outcome => return outcome.map(Some),
                    }
                    readers.pop_front();
                }
                State::Ended
            }
            State::FindingTail(scope, search) => match search.step(cx)? {
                Ok(start) => group_state(cx.store, *scope, range, is_live, start)?,
                Err(Step::Needs(awaited)) if give_up_past_the_end(&mut search.conversation, &awaited) => {
                    return Ok(None);
                }
                Err(needs) => return Ok(Some(needs)),
            },
            State::Group(_, conversation) => match conversation.step(cx)? {
                Step::Failed(Error::Unavailable { .. }) if matches!(cx.supply, Supply::Nothing) => {
                    return Ok(None);
                }
                Step::Failed(error) => {
                    self.failure.get_or_insert(error);
                    return Ok(None);
                }
                Step::Needs(awaited) if give_up_past_the_end(conversation, &awaited) => return Ok(None),
                Step::Nothing => {
                    self.failure = self.failure.take().or(conversation.held_back());
                    State::Ended
                }
                step => return Ok(Some(step)),
            },
        };
        Ok(None)
    }

    /// Finds out whether `id` is a feed, an identity or a group, and enters the state that reads it. Returns a step
    /// only if the read must first wait for a head.
    fn resolve(&mut self, store: &Store, id: FeedId) -> Result<Option<Step>, Error> {
        let record = store.require_record(id)?;
        let options = &self.options;
        let ReadOptions { ref range, is_live, tail, as_stored, through, .. } = *options;
        if self.lacks_heads(store, &record) {
            // A live tail of one feed needs only the first head that comes.
            if is_live && record.identity().is_none() {
                return Ok(Some(Step::Nothing));
            }
            // Any other read asks for heads once, and then goes on with whatever has come.
            if !std::mem::replace(&mut self.has_asked_for_heads, true) {
                return Ok(Some(Step::NeedsHeads));
            }
        }
        let (scope, identity) =
            if as_stored { (None, None) } else { (Scope::of(store, &record), record.identity()) };
        // `scope` is set for a group or one of its feeds, whose messages only a member can open.
        self.state = match (scope, identity) {
            (Some(scope), _) if store.own_feeds_in(&*store.require_group(scope.group)?).is_empty() => {
                return Err(Error::NotInGroup(scope.group));
            }
            (Some(scope), _) => match tail {
                Some(count) => {
                    State::FindingTail(scope, Box::new(TailSearch::new(store, scope, range.clone(), count)?))
                }
                None => group_state(store, scope, range, is_live, Cursor::default())?,
            },
            (None, Some(identity)) => {
                let readers =
                    identity.members.iter().map(|&member| feed_reader(store, member, Some(id), options));
                let readers: VecDeque<FeedReader> = readers.collect::<Result<_, _>>()?;
                if is_live {
                    // Each member starts where its reader would have, which honours a tail.
                    let mut start = Cursor::default();
                    readers.iter().for_each(|reader| start.set(reader.feed, reader.range.start));
                    State::Live(Some(id), Box::new(RoundRobin::for_read(id, range.clone(), start)))
                } else {
                    State::Identity(readers)
                }
            }
            (None, None) => State::Feed(Box::new(feed_reader(store, id, through, options)?)),
        };
        Ok(None)
    }

    /// Whether the read must first wait for a head from peers. That can be so only if the feed, or the identity, is
    /// followed, is written elsewhere, and has no head here yet. Then two kinds of read wait: one pass by a sparse
    /// follower, which follows in order to read, and a live tail, which would otherwise start at 0.
    fn lacks_heads(&self, store: &Store, record: &Record) -> bool {
        let ReadOptions { is_live, tail, as_stored, through, .. } = self.options;
        let has_head = |&feed: &FeedId| store.record(feed).is_some_and(|record| record.log.head.is_some());
        let (awaits_first_head, mode) = match record.identity() {
            Some(identity) if !as_stored => {
                let is_ours = store.managed_roster(record.id).is_some();
                let expects_heads = identity.settings.followed && !is_ours;
                (expects_heads && !identity.members.iter().any(has_head), identity.settings.mode)
            }
            Some(_) => return false,
            None => (
                record.followed && !record.is_own() && record.log.head.is_none() && through.is_none(),
                record.mode,
            ),
        };
        let needs_length = if is_live { tail.is_some() } else { matches!(mode, Mode::Sparse { .. }) };
        awaits_first_head && needs_length && !self.options.passes_over_missing()
    }
}

/// A reader of one feed. It starts at the tail that `options` asks for, and unless live ends at the present length.
fn feed_reader(
    store: &Store,
    feed: FeedId,
    through: Option<FeedId>,
    options: &ReadOptions,
) -> Result<FeedReader, Error> {
    let view = FeedView::of(store, feed, through)?;
    let present_end = view.length.min(options.range.end);
    let tail_start = match options.tail {
        None => 0,
        Some(count) if options.passes_over_missing() => {
            start_of_last_held(view.stored.record(), present_end, count)
        }
        Some(count) => present_end.saturating_sub(count),
    };
    let start = tail_start.max(options.range.start);
    let end = if options.is_live { options.range.end } else { present_end };
    let mut reader = FeedReader::new(feed, through, start..end);
    reader.as_stored = options.as_stored;
    reader.is_main = true;
    Ok(reader)
}

/// Where the last `count` held entries below `end` begin.
fn start_of_last_held(record: &Record, end: u64, mut count: u64) -> u64 {
    for run in record.log.held.iter().rev().filter(|run| run.start < end) {
        let run_end = run.end.min(end);
        if run_end - run.start >= count {
            return run_end - count;
        }
        count -= run_end - run.start;
    }
    0
}

/// One step of reading a single feed. Where an entry is not held, a live read waits for the store to change, and any
/// other read names the entry as needed.
fn step_through_feed(cx: &mut Context, reader: &mut FeedReader, is_live: bool) -> Result<Step, Error> {
    if reader.range.is_empty() {
        return Ok(Step::End);
    }
    Ok(match reader.read(cx)? {
        Next::Run(run) => Step::Entries(run),
        Next::Missing(..) if is_live => Step::Nothing,
        Next::Missing(_, next_held) if matches!(cx.supply, Supply::Nothing) => {
            reader.move_to((next_held.unwrap_or(reader.range.end), None));
            return step_through_feed(cx, reader, is_live);
        }
        Next::Missing(missing, _) => Step::Needs(vec![missing]),
        // The identity's part of the feed ends here, perhaps at a pin that has come since the read began.
        Next::AtEnd if reader.through.is_some() => Step::End,
        // Ask for the entries that have yet to be written, so that a sparse follower fetches them when they are.
        Next::AtEnd if is_live => {
            let record = cx.store.require_record(reader.feed)?;
            if !record.log.held.contains(&reader.range.start) {
                reader.fetch(cx, &record, record.length())?;
            }
            Step::Nothing
        }
        // The rest has been passed over.
        Next::AtEnd if reader.range.is_empty() => Step::End,
        // The feed is now shorter than when the read began.
        Next::AtEnd => return Err(Error::Overtaken(reader.feed)),
    })
}

/// The state that reads a group's messages from `start` on.
fn group_state(
    store: &Store,
    scope: Scope,
    range: &Range<u64>,
    is_live: bool,
    start: Cursor,
) -> Result<State, Error> {
    Ok(if is_live {
        let id = scope.only.unwrap_or(scope.group);
        State::Live(Some(scope.group), Box::new(RoundRobin::for_read(id, range.clone(), start)))
    } else {
        State::Group(scope, Box::new(Conversation::new(store, scope, range.clone(), start, false)?))
    })
}

/// Gives up an awaited entry that lies past the end of a read that is not live. Says whether there was one.
fn give_up_past_the_end(conversation: &mut Conversation, awaited: &[super::step::Missing]) -> bool {
    let Some(&missing) = awaited.iter().find(|&&missing| conversation.is_past_the_end(missing)) else {
        return false;
    };
    let error = Error::Unavailable { feed: missing.feed, index: missing.index, cleared_until: None };
    conversation.give_up(GiveUp { missing, next_offered: None, error });
    true
}
