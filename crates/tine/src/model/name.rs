//! What may be the local name of a feed.

use super::text::{LINK_PREFIX, excerpt};
use crate::Error;

const MAX_NAME_SIZE: usize = 128;

/// Whether `text` is a word at least as long as an id, or starts as a link does and goes on for a while.
pub(crate) fn could_be_link_or_id(text: &str) -> bool {
    let starts_as_link =
        text.get(..LINK_PREFIX.len()).is_some_and(|start| start.eq_ignore_ascii_case(LINK_PREFIX));
    text.len() >= 64 && text.bytes().all(|byte| byte.is_ascii_alphanumeric())
        || starts_as_link && text.len() > 20
}

/// The name without the spaces around it, or the reason why it cannot be one.
pub(crate) fn checked_name(name: &str) -> Result<String, Error> {
    let name = name.trim();
    let reason = match name {
        "" => "it is empty",
        _ if name.len() > MAX_NAME_SIZE => "it is longer than 128 bytes",
        _ if could_be_link_or_id(name) => "it could be taken for an id or a link",
        _ => return Ok(name.into()),
    };
    Err(Error::InvalidName { name: excerpt(name), reason })
}
