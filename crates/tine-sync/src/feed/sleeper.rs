//! An idle feed, packed into a fraction of the memory.
//!
//! Sleeping loses nothing: a feed that is woken does exactly what it would have done awake.

use tine_feed::{PeerId, tree::Checkpoint};
use tine_proto::Indices;
use tine_store::{CompactRecord, Confirmed, Reader, Record};

use super::{
    Feed, Summary,
    announce::Announcer,
    fetch::Fetcher,
    gossip::Gossiper,
    history::History,
    holders::Holders,
    remote::{Interests, Remote, Told},
    remotes::Remotes,
    signed::SignedParts,
};
use crate::{SessionId, Standing, Time};

pub(crate) struct Sleeper {
    pub(crate) record: CompactRecord,
    pub(crate) summary: Summary,
    remotes: Box<[(SessionId, SleepingRemote)]>,
    ask_count: u64,
    known_prefixes: Box<[Checkpoint]>,
    entry_size: Option<u64>,
    holders: Holders,
    announcer: Announcer,
    /// `None` for a file.
    gossiper: Option<Gossiper>,
    alarm: Option<Time>,
}

impl Sleeper {
    /// Packs `feed`, or gives `None` if the feed is not idle.
    pub(crate) fn of(feed: &Feed, store: &Reader) -> Option<Self> {
        let Feed { history, remotes, fetcher, holders, announcer, signed, alarm } = feed;
        let ask_count = remotes.ask_count_if_idle()?;
        let known_prefixes = history.known_prefixes_if_idle()?;
        let entry_size = fetcher.entry_size;
        if *fetcher != Fetcher::expecting(entry_size)
            || signed.as_ref().is_some_and(|signed| !signed.is_idle())
        {
            return None;
        }
        let pack = |(session, remote)| (session, SleepingRemote::of(remote, history.record()));
        Some(Self {
            record: store.keep(&feed.shared_record()),
            summary: feed.summary(),
            remotes: remotes.iter().map(pack).collect(),
            ask_count,
            known_prefixes: known_prefixes.into(),
            entry_size,
            holders: holders.clone(),
            announcer: announcer.clone(),
            gossiper: signed.as_ref().map(|signed| signed.gossiper.clone()),
            alarm: *alarm,
        })
    }

    pub(crate) fn wake(&self) -> Feed {
        let record = self.record.unpack();
        let remotes = self.remotes.iter().map(|(session, remote)| (*session, remote.wake(&record)));
        Feed {
            remotes: Remotes::idle(remotes, self.ask_count),
            history: History::idle(record, &self.known_prefixes),
            fetcher: Fetcher::expecting(self.entry_size),
            holders: self.holders.clone(),
            announcer: self.announcer.clone(),
            signed: self.gossiper.clone().map(SignedParts::idle),
            alarm: self.alarm,
        }
    }

    pub(crate) fn sessions(&self) -> impl Iterator<Item = SessionId> {
        self.remotes.iter().map(|(session, _)| *session)
    }

    pub(crate) fn was_held_by(&self, peer: PeerId) -> bool {
        self.holders.last_length_of(peer) > 0
    }
}

enum SleepingRemote {
    Plain(PlainRemote),
    Whole(Box<Remote>),
}

/// A peer that has our head or none, holds one run from the start and no file, and has been asked nothing.
/// The fields are those of [`Remote`].
struct PlainRemote {
    has_our_head: bool,
    wants_entries: bool,
    is_verified: bool,
    is_have_queued: bool,
    standing: Option<Standing>,
    interests: Interests,
    gapless: u64,
    confirmed_length: u64,
    reported_gapless: u64,
    told_length: u64,
    anchor_round: u64,
    last_asked: u64,
}

impl SleepingRemote {
    fn of(remote: &Remote, record: &Record) -> Self {
        let plain = Self::Plain(PlainRemote {
            has_our_head: remote.head.is_some(),
            wants_entries: remote.wants_entries,
            is_verified: remote.is_verified,
            is_have_queued: remote.told.is_have_queued,
            standing: remote.standing,
            interests: remote.interests,
            gapless: remote.gapless(),
            confirmed_length: remote.confirmed.length,
            reported_gapless: remote.told.confirmed_runs[0].end,
            told_length: remote.told.length,
            anchor_round: remote.anchor_round,
            last_asked: remote.last_asked,
        });
        // Use the small form only if unpacking it gives back exactly the same remote.
        if plain.wake(record) == *remote { plain } else { Self::Whole(Box::new(remote.clone())) }
    }

    fn wake(&self, record: &Record) -> Remote {
        let plain = match self {
            Self::Plain(plain) => plain,
            Self::Whole(remote) => return Remote::clone(remote),
        };
        let mut confirmed = Confirmed::default();
        confirmed.replace(plain.confirmed_length, plain.gapless, 0..plain.gapless);
        Remote {
            head: if plain.has_our_head { record.log.head.map(|head| head.signed()) } else { None },
            held: Indices::from_iter(std::iter::once(0..plain.gapless)),
            wants_entries: plain.wants_entries,
            is_verified: plain.is_verified,
            standing: plain.standing,
            interests: plain.interests,
            confirmed,
            anchor_round: plain.anchor_round,
            told: Told {
                is_have_queued: plain.is_have_queued,
                is_file_tally_queued: false,
                length: plain.told_length,
                fork: None,
                confirmed_runs: [0..plain.reported_gapless, 0..0],
            },
            last_asked: plain.last_asked,
            ..Remote::default()
        }
    }
}
