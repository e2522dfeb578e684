//! Groups: identities whose feeds belong to several people and are encrypted. The store encrypts what is appended;
//! here it is opened again, and put in order.

mod conversation;
mod delivery;
mod founding;
mod keys;
mod lane;
mod lookup;
mod pass;
mod writing;

pub use self::founding::CreateGroup;
pub(super) use self::{
    conversation::{Conversation, Subject},
    founding::Introduction,
    pass::{GroupPass, tail_of},
};
