//! Files: trees of chunks that an entry attaches to a feed.
//!
//! A file's chunks are stored, fetched and proven as the entries of a feed are. But it has just one head, which
//! nobody signs: the entry carries a [`FileTag`] with the hash of that head, and so a file cannot grow or fork.

use crate::{
    BadSignature, FeedId, Head, Signature, SignedHead,
    tree::{Checkpoint, MAX_LENGTH},
};

/// The size of each chunk of a file, in bytes. The last chunk may be smaller.
pub const CHUNK_SIZE: usize = 64 << 10;

/// The first bytes of an entry that attaches a file, after any decryption. The file's tag follows them.
pub const FILE_ENTRY_START: &[u8] = b"tine/1/file\n";

const MARK_SIZE: usize = 8;
const NO_SIGNATURE: Signature = Signature([0; 64]);

/// How many chunks a file has. An empty file has one empty chunk, since an empty tree has no head.
pub fn chunk_count(file_size: u64) -> u64 {
    file_size.div_ceil(CHUNK_SIZE as u64).max(1)
}

/// The first bytes of every file tag in one feed. Each feed has its own mark, so no ordinary entry has it by chance.
#[derive(Clone, Copy, Debug)]
pub struct FileMark([u8; MARK_SIZE]);

/// The part of an entry by which anyone can find its file, even without the read key: a mark, and a hash of the head.
///
/// In an encrypted entry the tag serves as the nonce. It is as unique as a random nonce, since the chunks under
/// its hash have random nonces themselves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileTag(pub [u8; 24]);

impl FileMark {
    /// The mark of `feed`.
    pub fn of(feed: FeedId) -> Self {
        let hash = blake3::derive_key("tine/1/file-mark", &feed.0);
        Self(std::array::from_fn(|position| hash[position]))
    }

    /// The tag of the file with this head: the feed's mark, followed by a hash of the head.
    pub fn tag(self, head: Checkpoint) -> FileTag {
        let mut hasher = blake3::Hasher::new_derive_key("tine/1/file-tag");
        hasher.update(&head.length.to_be_bytes()).update(&head.digest.0);
        let mut tag = [0; 24];
        tag[..MARK_SIZE].copy_from_slice(&self.0);
        hasher.finalize_xof().fill(&mut tag[MARK_SIZE..]);
        FileTag(tag)
    }

    /// The tag at the start of `bytes`, if there is one.
    pub fn tag_in(self, bytes: &[u8]) -> Option<FileTag> {
        bytes.first_chunk().filter(|tag| tag.starts_with(&self.0)).map(|&tag| FileTag(tag))
    }
}

impl FileTag {
    /// The id under which peers exchange the file of this entry. No key can sign for it.
    pub fn file_id(self, feed: FeedId, index: u64) -> FeedId {
        FeedId(blake3::derive_key("tine/1/file-id", &[&feed.0[..], &index.to_be_bytes(), &self.0].concat()))
    }
}

impl SignedHead {
    /// The form in which the head of a file travels.
    pub fn of_file(checkpoint: Checkpoint) -> Self {
        Self { checkpoint, signature: NO_SIGNATURE }
    }

    /// Checks that this is the head of `file`, which the entry at `index` of `feed` attaches. A file's head has no
    /// signature: it is genuine if the file's id can be derived from it.
    pub fn verify_as_file(self, file: FeedId, feed: FeedId, index: u64) -> Result<Head, BadSignature> {
        let is_sound = (1..=MAX_LENGTH).contains(&self.checkpoint.length)
            && self.signature == NO_SIGNATURE
            && FileMark::of(feed).tag(self.checkpoint).file_id(feed, index) == file;
        if is_sound { Ok(self.verified_earlier(file)) } else { Err(BadSignature) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tree::Digest;

    #[test]
    fn a_head_verifies_only_for_the_entry_that_has_its_tag() {
        let (feed, other_feed) = (FeedId([1; 32]), FeedId([2; 32]));
        let head = Checkpoint { length: 3, digest: Digest([7; 32]) };
        let file = FileMark::of(feed).tag(head).file_id(feed, 5);
        assert!(SignedHead::of_file(head).verify_as_file(file, feed, 5).is_ok());

        assert!(SignedHead::of_file(head).verify_as_file(file, feed, 6).is_err());
        assert!(SignedHead::of_file(head).verify_as_file(file, other_feed, 5).is_err());
        for other in [Checkpoint { length: 4, ..head }, Checkpoint { digest: Digest([8; 32]), ..head }] {
            assert!(SignedHead::of_file(other).verify_as_file(file, feed, 5).is_err());
        }
        assert_eq!(FileMark::of(other_feed).tag_in(&FileMark::of(feed).tag(head).0), None);
    }
}
