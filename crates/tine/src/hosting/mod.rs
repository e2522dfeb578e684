//! What hosts and their clients know of each other, and what follows from that. These are plain functions, and none of
//! them waits. `node/hosting/` drives them.
//!
//! | File | Its job |
//! |---|---|
//! | `client.rs` | A host's note on one client |
//! | `host.rs` | A client's note on one host, and what it has yet to hand over |
//! | `holding.rs` | Asking a host whether it holds something, and its answer |
//! | `host_lists.rs` | Telling others of our hosts, and learning theirs |
//! | `waking.rs` | Which clients a message should wake |

mod client;
mod holding;
mod host;
mod host_lists;
mod waking;

pub(crate) use self::{
    client::{Client, Handed},
    holding::{Part, holding, parts_of},
    host::{Handover, Host, Standing, to_hand_over},
    host_lists::{addresses_for_links, hosts_of_others, own_host_list},
    waking::clients_to_wake,
};
