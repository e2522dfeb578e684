//! Identities and groups: many feeds under one id. The store applies the rules; this is what users do with them.

mod group;
mod join;
mod proofs;
mod provisional;
mod recover;
mod roster;
mod status;

pub(crate) use self::provisional::ProvisionalFollows;
pub use self::{group::CreateGroup, join::Joining, recover::Recover};
