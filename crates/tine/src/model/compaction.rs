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
}
