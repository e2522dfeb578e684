//! What may be the local name of a feed, or the name of a host's client.

use super::text::{LINK_PREFIX, excerpt};
use crate::Error;

const MAX_NAME_SIZE: usize = 128;
const MAX_CLIENT_NAME_SIZE: usize = 48;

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

/// As [`checked_name`], for a client of a host. The host lists the client's feeds as `CLIENT/NAME`.
pub(crate) fn checked_client_name(name: &str) -> Result<String, Error> {
    let name = checked_name(name)?;
    let reason = if name.len() > MAX_CLIENT_NAME_SIZE {
        "it is longer than 48 bytes"
    } else if name.chars().any(|character| character == '/' || character.is_control()) {
        "it has a slash or a control character"
    } else if name.starts_with(['-', '.']) || name.starts_with("name:") {
        "it starts with a dash, a dot or name:"
    } else {
        return Ok(name);
    };
    Err(Error::InvalidName { name: excerpt(&name), reason })
}
