//! How the user, an identity or a host's clients want a feed to be followed.

use std::{sync::Arc, time::Duration};

use tine_feed::{MAX_WITNESSES, PeerId, Quorum};
use tine_proto::{Malformed, Proto, pb};

use crate::{Payers, Share, UserPart, times::millis};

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
    pub payers: Option<Arc<Payers>>,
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
            payers: self.payers.as_deref().map(Proto::to_proto),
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
            payers: Payers::optional(settings.payers)?.map(Arc::new),
        })
    }
}

impl FollowSettings {
    /// The one set of settings that serves `all`: the mode that keeps the most, for the longest time, all files if
    /// anybody wants them, the first quorum, and everybody's payers. It has no quota.
    pub(crate) fn serving(mut all: Vec<Self>) -> Self {
        let followed = all.iter().any(|settings| settings.followed);
        // If anybody follows the feed, only the followers' settings apply.
        all.retain(|settings| settings.followed == followed);
        let clients: Vec<Share> =
            all.iter().flat_map(|it| &it.payers).flat_map(|payers| payers.clients.clone()).collect();
        let payers =
            (!clients.is_empty()).then(|| Payers::new(clients, all.iter().filter_map(Self::user_part)));
        Self {
            followed,
            mode: all.iter().map(|settings| settings.mode).max().unwrap_or_default(),
            quota: None,
            keep: longest_keep(all.iter().map(|settings| settings.keep)),
            all_files: all.iter().any(|settings| settings.all_files),
            payers: payers.map(Arc::new),
            quorum: all.into_iter().find_map(|settings| settings.quorum),
        }
    }

    /// What the user wants by these settings, unless they are only for clients.
    fn user_part(&self) -> Option<UserPart> {
        match &self.payers {
            Some(payers) => payers.user,
            None => Some(UserPart { entries: self.mode == Mode::Full, files: self.all_files }),
        }
    }
}

/// Who needs a feed or an identity by its own id, on a host whose clients have handed it over.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hosting {
    /// How the host's own user follows it, if at all.
    pub user: Option<FollowSettings>,
    /// One share for each of those clients, oldest first.
    pub shares: Vec<Share>,
}

impl Hosting {
    /// The settings that serve all of them. Clients get all entries and all files.
    pub(crate) fn combined(&self) -> FollowSettings {
        let payers = Some(Arc::new(Payers { clients: self.shares.clone(), user: None }));
        let keep = longest_keep(self.shares.iter().map(|share| share.limits.keep));
        let for_clients =
            FollowSettings { followed: true, all_files: true, keep, payers, ..FollowSettings::default() };
        let quota = self.user.as_ref().and_then(|user| user.quota);
        FollowSettings {
            quota,
            ..FollowSettings::serving(self.user.iter().cloned().chain([for_clients]).collect())
        }
    }
}

impl Proto for Hosting {
    type Form = pb::StoredHosting;

    fn to_proto(&self) -> pb::StoredHosting {
        let shares = self.shares.iter().map(Proto::to_proto).collect();
        pb::StoredHosting { user: self.user.as_ref().map(Proto::to_proto), shares }
    }

    fn from_proto(stored: pb::StoredHosting) -> Result<Self, Malformed> {
        Ok(Self {
            user: FollowSettings::optional(stored.user)?,
            shares: Share::repeated(stored.shares, usize::MAX)?,
        })
    }
}

/// The longest of some times to keep entries, where `None` is for ever.
pub(crate) fn longest_keep(keeps: impl Iterator<Item = Option<Duration>>) -> Option<Duration> {
    keeps.reduce(|longest, keep| Some(longest?.max(keep?))).flatten()
}
