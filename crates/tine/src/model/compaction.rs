//! What a compaction gave back.

/// How much disk the store took around a [compaction](crate::Node::compact).
#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Compaction {
    /// Before it.
    pub bytes_before: u64,
    /// After it.
    pub bytes_after: u64,
}
