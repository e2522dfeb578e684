//! How the user, or an identity, wants a feed to be followed.

use std::time::Duration;

use tine_feed::{MAX_WITNESSES, PeerId, Quorum};
use tine_proto::{Malformed, Proto, pb};

use crate::times::millis;

/// How much of a feed a node keeps. A greater mode keeps more.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mode {
    /// No entries: the head, and a few positional certificates.
    Witness,
    /// The entries that are read, and the newest `tail`.
    Sparse {
        /// How many of the newest entries to fetch unasked.
        tail: u64,
    },
    /// Every entry.
    #[default]
    Full,
}

/// The settings of one follower of a feed. Each is as in [`Record`](crate::Record).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct FollowSettings {
    pub followed: bool,
    pub mode: Mode,
    pub quorum: Option<Quorum>,
    pub quota: Option<u64>,
    pub keep: Option<Duration>,
    pub all_files: bool,
}

impl Proto for FollowSettings {
    type Form = pb::StoredFollowSettings;

    fn to_proto(&self) -> pb::StoredFollowSettings {
        let (mode, tail) = match self.mode {
            Mode::Full => (pb::StoredMode::Full, 0),
            Mode::Sparse { tail } => (pb::StoredMode::Sparse, tail),
            Mode::Witness => (pb::StoredMode::Witness, 0),
        };
        pb::StoredFollowSettings {
            followed: self.followed,
            mode: mode.into(),
            tail,
            witnesses: self.quorum.iter().flat_map(Quorum::witnesses).map(Proto::to_proto).collect(),
            quorum: self.quorum.as_ref().map_or(0, Quorum::required) as u32,
            quota: self.quota,
            keep_millis: self.keep.map(millis),
            all_files: self.all_files,
        }
    }

    fn from_proto(settings: pb::StoredFollowSettings) -> Result<Self, Malformed> {
        let mode = match settings.mode() {
            pb::StoredMode::Full => Mode::Full,
            pb::StoredMode::Sparse => Mode::Sparse { tail: settings.tail },
            pb::StoredMode::Witness => Mode::Witness,
        };
        let witnesses = PeerId::repeated(settings.witnesses, MAX_WITNESSES)?;
        let quorum = (settings.quorum > 0).then(|| Quorum::new(witnesses, settings.quorum as usize));
        let quorum = quorum.transpose().map_err(|_| Malformed("quorum"))?;
        Ok(Self {
            followed: settings.followed,
            mode,
            quorum,
            quota: settings.quota,
            keep: settings.keep_millis.map(Duration::from_millis),
            all_files: settings.all_files,
        })
    }
}

/// The longest of some times to keep entries, where `None` is for ever.
pub(crate) fn longest_keep(keeps: impl Iterator<Item = Option<Duration>>) -> Option<Duration> {
    keeps.reduce(|longest, keep| Some(longest?.max(keep?))).flatten()
}
