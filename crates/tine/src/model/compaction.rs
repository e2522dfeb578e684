//! What a compaction gave back.

/// How much disk the store took around a [compaction](crate::Node::compact).
#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Compaction {
    /// The size before the compaction.
    pub bytes_before: u64,
    /// The size after the compaction.
    pub bytes_after: u64,
    /// Whether the disk had no room for a new file, so that the old one was only shrunk. It may still have dropped bytes.
    #[serde(default)]
    pub in_place: bool,
}
