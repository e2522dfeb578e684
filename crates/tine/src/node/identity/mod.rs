//! Identities: many feeds under one id. The store applies the rules; this is what users do with them.

mod founding;
mod invites;
mod join;
mod proofs;
mod recover;
mod roster;
mod status;
mod sync;

pub use self::{join::Joining, recover::Recover};
