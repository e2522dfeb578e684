//! Resolving an id into a feed, an identity or a group, and stepping through that.

use std::{
    collections::{BTreeSet, VecDeque},
    ops::Range,
};

use tine_feed::FeedId;
use tine_store::{Mode, Reader as Store, Record};

use super::{
    conversation::{Conversation, Topic},
    share::Share,
    step::{Context, GiveUp, Step, may_pass},
    tail::TailSearch,
    track::{Next, Track},
    turns::Turns,
};
use crate::{Cursor, Error, Event, lookup::Lookup};

#[derive(Clone)]
pub(crate) struct ReadOptions {
    /// These entries of each feed.
    pub(crate) range: Range<u64>,
    /// Whether to go on past the present length.
    pub(crate) is_live: bool,
    /// How many of the newest entries to start with.
    pub(crate) tail: Option<u64>,
    /// Whether to read the id as one feed whatever it is, and to give the bytes that its author signed.
    pub(crate) as_stored: bool,
    /// With `as_stored`, the identity whose part of the feed is read.
    pub(crate) through: Option<FeedId>,
}

impl ReadOptions {
    pub(crate) fn of(range: Range<u64>) -> Self {
        Self { range, is_live: false, tail: None, as_stored: false, through: None }
    }

    pub(crate) fn as_stored(range: Range<u64>) -> Self {
        Self { as_stored: true, ..Self::of(range) }
    }
}

pub(crate) struct Reader {
    /// `None` in a subscription.
    pub(crate) id: Option<FeedId>,
    pub(crate) options: ReadOptions,
    state: State,
    has_asked_for_heads: bool,
    /// The first error of a member, which a single pass gives last.
    pub(crate) failure: Option<Error>,
}

enum State {
    Unresolved(FeedId),
    Feed(Box<Track>),
    /// One pass over each member of an identity that is left.
    Identity(VecDeque<Track>),
    FindingTail(Topic, Box<TailSearch>),
    /// One pass over a group.
    Group(Topic, Box<Conversation>),
    /// A subscription, or a live read of an identity or a group. With the id whose changes concern it.
    Live(Option<FeedId>, Box<Turns>),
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

    /// For `only` these feeds and identities, or else for all that are followed.
    pub(crate) fn subscription(only: Option<BTreeSet<FeedId>>, cursor: Cursor) -> Self {
        let options = ReadOptions { is_live: true, ..ReadOptions::of(0..u64::MAX) };
        let state = State::Live(None, Box::new(Turns::new(only, options.range.clone(), cursor)));
        Self { id: None, options, state, has_asked_for_heads: false, failure: None }
    }

    /// Whether it reads several feeds live. It then goes on after an error, and can be [rewound](Self::rewind).
    pub(crate) fn is_subscription(&self) -> bool {
        matches!(self.state, State::Live(..))
    }

    /// The id whose changes concern it. With `None`, it goes by the node's events.
    pub(crate) fn watched(&self) -> Option<FeedId> {
        match &self.state {
            State::FindingTail(topic, _) | State::Group(topic, _) => Some(topic.group),
            State::Live(watched, _) => *watched,
            _ => self.id,
        }
    }

    /// Takes in an event or, with `None`, the news that the [watched](Self::watched) id has changed.
    /// Says whether a step may now give more.
    pub(crate) fn notice(&mut self, store: &Store, event: Option<Event>) -> bool {
        let State::Live(_, turns) = &mut self.state else { return true };
        turns.notice(store, event);
        turns.has_work()
    }

    /// Drops what has been read ahead of `cursor`.
    pub(crate) fn rewind(&mut self, cursor: &Cursor) {
        if let State::Live(_, turns) = &mut self.state {
            turns.rewind(cursor);
        }
    }

    /// Whether the next step needs no disk.
    pub(crate) fn is_cheap(&self, store: &Store) -> bool {
        match &self.state {
            State::Feed(track) => {
                let is_cheap = |record: &Record| record.identity().is_none() && track.is_cheap(record);
                track.range.is_empty() || store.record(track.feed).is_some_and(|record| is_cheap(&record))
            }
            State::Live(_, turns) => !turns.has_work(),
            State::Ended => true,
            _ => false,
        }
    }

    pub(crate) fn give_up(&mut self, give_up: GiveUp) {
        match &mut self.state {
            State::Identity(tracks) => {
                tracks.pop_front();
                self.failure.get_or_insert(give_up.error);
            }
            State::FindingTail(_, search) => search.give_up(give_up),
            State::Group(_, conversation) => conversation.give_up(give_up),
            State::Live(_, turns) => turns.give_up(give_up),
            _ => (self.state, self.failure) = (State::Ended, Some(give_up.error)),
        }
    }

    pub(crate) fn step(&mut self, cx: &mut Context) -> Step {
        loop {
            match self.try_step(cx) {
                Ok(Some(step)) => return step,
                Ok(None) => {}
                Err(error) if may_pass(&error) => return Step::Failed(error),
                Err(error) => (self.state, self.failure) = (State::Ended, Some(error)),
            }
        }
    }

    /// Gives `None` after a change of state.
    fn try_step(&mut self, cx: &mut Context) -> Result<Option<Step>, Error> {
        let ReadOptions { ref range, is_live, as_stored, .. } = self.options;
        self.state = match &mut self.state {
            &mut State::Unresolved(id) => return self.resolve(cx.store, id),
            State::Ended => return Ok(Some(self.failure.take().map_or(Step::End, Step::Failed))),
            State::Live(_, turns) => return Ok(Some(turns.step(cx))),
            // A feed of which nothing is held may turn out to be an identity.
            State::Feed(track) if !as_stored && cx.store.require_identity(track.feed).is_ok() => {
                State::Unresolved(track.feed)
            }
            State::Feed(track) => return step_through_feed(cx, track, is_live).map(Some),
            State::Identity(tracks) => {
                while let Some(track) = tracks.front_mut() {
                    match step_through_feed(cx, track, false) {
                        Ok(Step::End) => {}
                        Err(error) if !may_pass(&error) => _ = self.failure.get_or_insert(error),
                        outcome => return outcome.map(Some),
                    }
                    tracks.pop_front();
                }
                State::Ended
            }
            State::FindingTail(topic, search) => match search.step(cx)? {
                Ok(start) => converse(cx.store, *topic, range, is_live, start)?,
                Err(Step::Needs(awaited)) if give_up_past_the_end(&mut search.conversation, &awaited) => {
                    return Ok(None);
                }
                Err(needs) => return Ok(Some(needs)),
            },
            State::Group(_, conversation) => match conversation.step(cx)? {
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

    fn resolve(&mut self, store: &Store, id: FeedId) -> Result<Option<Step>, Error> {
        let (record, options) = (store.require_record(id)?, &self.options);
        let ReadOptions { ref range, is_live, tail, as_stored, through } = *options;
        if self.lacks_heads(store, &record) {
            // A live tail of one feed needs only the first head that comes.
            if is_live && record.identity().is_none() {
                return Ok(Some(Step::Nothing));
            }
            if !std::mem::replace(&mut self.has_asked_for_heads, true) {
                return Ok(Some(Step::NeedsHeads));
            }
        }
        let (topic, identity) =
            if as_stored { (None, None) } else { (Topic::of(store, &record), record.identity()) };
        self.state = match (topic, identity) {
            (Some(topic), _) if store.own_feeds_in(&*store.require_group(topic.group)?).is_empty() => {
                return Err(Error::NotInGroup(topic.group));
            }
            (Some(topic), _) => match tail {
                Some(count) => {
                    State::FindingTail(topic, Box::new(TailSearch::new(store, topic, range.clone(), count)?))
                }
                None => converse(store, topic, range, is_live, Cursor::default())?,
            },
            (None, Some(identity)) => {
                let tracks = identity.members.iter().map(|&member| track(store, member, Some(id), options));
                let tracks: VecDeque<Track> = tracks.collect::<Result<_, _>>()?;
                if is_live {
                    let mut start = Cursor::default();
                    tracks.iter().for_each(|track| start.set(track.feed, track.range.start));
                    State::Live(Some(id), Box::new(Turns::new(Some([id].into()), range.clone(), start)))
                } else {
                    State::Identity(tracks)
                }
            }
            (None, None) => State::Feed(Box::new(track(store, id, through, options)?)),
        };
        Ok(None)
    }

    /// A sparse follower follows in order to read, so its first read waits for heads. So does a live tail, which would
    /// otherwise start at 0.
    fn lacks_heads(&self, store: &Store, record: &Record) -> bool {
        let ReadOptions { is_live, tail, as_stored, through, .. } = self.options;
        let has_head = |&feed: &FeedId| store.record(feed).is_some_and(|record| record.log.head.is_some());
        let (is_unheard_of, mode) = match record.identity() {
            Some(identity) if !as_stored => {
                let is_ours = store.managed_roster(record.id).is_some();
                (
                    identity.settings.followed && !is_ours && !identity.members.iter().any(has_head),
                    identity.settings.mode,
                )
            }
            Some(_) => return false,
            None => (
                record.followed && !record.is_own() && record.log.head.is_none() && through.is_none(),
                record.mode,
            ),
        };
        is_unheard_of && if is_live { tail.is_some() } else { matches!(mode, Mode::Sparse { .. }) }
    }
}

/// The track of one feed, cut to its tail and, in a single pass, to its present length.
fn track(
    store: &Store,
    feed: FeedId,
    through: Option<FeedId>,
    options: &ReadOptions,
) -> Result<Track, Error> {
    let present_end = Share::of(store, feed, through)?.length.min(options.range.end);
    let start = options.tail.map_or(0, |count| present_end.saturating_sub(count)).max(options.range.start);
    let mut track =
        Track::new(feed, through, start..if options.is_live { options.range.end } else { present_end });
    track.as_stored = options.as_stored;
    Ok(track)
}

fn step_through_feed(cx: &mut Context, track: &mut Track, is_live: bool) -> Result<Step, Error> {
    if track.range.is_empty() {
        return Ok(Step::End);
    }
    Ok(match track.read(cx)? {
        Next::Run(run) => Step::Entries(run),
        Next::Missing(..) if is_live => Step::Nothing,
        Next::Missing(missing, _) => Step::Needs(vec![missing]),
        // A pin may have come meanwhile.
        Next::AtEnd if track.through.is_some() => Step::End,
        Next::AtEnd if is_live => {
            let record = cx.store.require_record(track.feed)?;
            if !record.log.held.contains(&track.range.start) {
                track.fetch(cx, &record, record.length())?;
            }
            Step::Nothing
        }
        Next::AtEnd => return Err(Error::Overtaken(track.feed)),
    })
}

fn converse(
    store: &Store,
    topic: Topic,
    range: &Range<u64>,
    is_live: bool,
    start: Cursor,
) -> Result<State, Error> {
    Ok(if is_live {
        let only = [topic.only.unwrap_or(topic.group)].into();
        State::Live(Some(topic.group), Box::new(Turns::new(Some(only), range.clone(), start)))
    } else {
        State::Group(topic, Box::new(Conversation::new(store, topic, range.clone(), start, false)?))
    })
}

/// A single pass does not wait for entries that it would not read. Says whether there were any.
fn give_up_past_the_end(conversation: &mut Conversation, awaited: &[super::step::Missing]) -> bool {
    let Some(&missing) = awaited.iter().find(|&&missing| conversation.is_past_the_end(missing)) else {
        return false;
    };
    let error = Error::Unavailable { feed: missing.feed, index: missing.index };
    conversation.give_up(GiveUp { missing, next_offered: None, error });
    true
}
