//! The rules by which many feeds make one identity. No I/O.
//!
//! ```text
//! root feed      its id is the identity's; its key comes from the recovery words
//!   └ entry i names roster feed i; only the last counts
//! roster feed    written by one device, the manager; only its last entry counts
//!   └ a row names a member feed, which is active or pinned
//! member feeds   ordinary feeds, each written by one device
//! ```
//!
//! A [`Roster`], a [`Row`] or a [`Pin`] comes only from a check that passed. [`resolve`] gives the state of
//! an identity from what is held of its root and its roster.
//!
//! A [`group`] is an identity whose rows belong to different people, and whose member feeds are encrypted.

mod carry;
mod device;
pub mod group;
mod invites;
mod owner;
mod pin;
mod proof;
mod root;
mod roster;
mod row;
mod state;
mod verdict;
mod words;

pub use carry::Carried;
pub use device::DeviceSecret;
pub use invites::{InviteTerms, Invites, MAX_INVITES};
pub use owner::{Owner, Revision};
pub use pin::{Agreement, Pin, agreement};
pub use proof::{IDENTITY_PROOF, IdentityProof};
pub use root::{MAX_ROSTERS, RootLog, Secret, is_mark_of, mark_in, named_roster};
pub use roster::{Kind, MAX_READERS, MAX_ROSTER_SIZE, MAX_ROWS, Roster, RosterError};
pub use row::{MAX_LABEL_SIZE, Row};
pub use state::{Facts, Resolution, State, resolve};
pub use verdict::Verdict;
pub use words::WordsError;
