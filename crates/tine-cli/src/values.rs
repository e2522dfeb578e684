//! Reading the values of flags.

use std::time::Duration;

use bytesize::ByteSize;
use tine::PeerId;

/// Bytes, or no quota. The alias keeps clap from taking the flag's value for optional.
pub type Quota = Option<u64>;

/// A time to keep entries for, or none for ever. As for [`Quota`], the alias is for clap.
pub type Keep = Option<Duration>;

pub fn seconds(text: &str) -> Result<Duration, String> {
    let plain = text.trim().parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    plain
        .or_else(|| humantime::parse_duration(text).ok())
        .ok_or_else(|| "give seconds, such as 30 or 0.5".into())
}

pub fn size(text: &str) -> Result<ByteSize, &'static str> {
    text.parse().map_err(|_| "give a size, such as 500MiB or 2GB")
}

pub fn quota(text: &str) -> Result<Quota, &'static str> {
    if text == "none" { Ok(None) } else { Ok(Some(size(text)?.0)) }
}

/// It needs a unit, since `30` could be days as well as seconds.
pub fn keep(text: &str) -> Result<Keep, &'static str> {
    if ["forever", "none"].contains(&text.trim().to_ascii_lowercase().as_str()) {
        return Ok(None);
    }
    let time = humantime::parse_duration(text).ok().filter(|time| time.as_secs() > 0);
    time.map(Some).ok_or("give a time of a second or more, with its unit, such as 30d or 12h; or `forever`")
}

/// An id, or an address that ends in one.
pub fn peer(text: &str) -> Result<PeerId, tine::IdError> {
    text.rsplit("/p2p/").next().unwrap_or(text).parse()
}

/// `FROM-TO` in bytes, where `TO` is exclusive and may be left out.
pub fn byte_range(text: &str) -> Result<std::ops::Range<u64>, &'static str> {
    const ADVICE: &str = "give FROM-TO in bytes, such as 0-1000, 5MB-6MB or 1000-";
    let (from, to) = text.split_once('-').ok_or(ADVICE)?;
    let offset =
        |text: &str| text.trim().parse().or_else(|_| size(text.trim()).map(|size| size.0)).or(Err(ADVICE));
    let start = offset(from)?;
    let end = if to.trim().is_empty() { u64::MAX } else { offset(to)? };
    if start <= end { Ok(start..end) } else { Err("FROM must not lie past TO") }
}
