//! Pins: the prefix of a feed that an identity owns, with nothing after it.

use tine_feed::{
    FeedId, Head, SignedHead,
    tree::{Checkpoint, Digest, Labels, Outline, Vertex, cover},
};
use tine_proto::{Malformed, Proto, pb};

/// More tiles than an outline with two cuts can have.
const MAX_TILES: usize = 320;

/// A length and a digest of one feed, with the labels that lead from there to a signed head.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pin {
    prefix: Checkpoint,
    /// `None` at length 0, which needs no proof.
    head: Option<Head>,
    outline: Outline,
}

impl Pin {
    /// The pin that owns nothing.
    pub fn empty() -> Self {
        Self { prefix: Checkpoint::empty(), head: None, outline: Outline::default() }
    }

    /// Pins the first `length` entries under `head`, if `labels` has the needed labels.
    ///
    /// `trunk` is how many entries a known fork leaves undisputed. With the labels there, a follower on the
    /// other branch sees at once which of its entries stand.
    pub fn gather(labels: &impl Labels, head: Option<Head>, length: u64, trunk: Option<u64>) -> Option<Self> {
        if length == 0 {
            return Some(Self::empty());
        }
        let head = head?;
        let cuts = match trunk {
            Some(trunk) if trunk < length => vec![trunk, length],
            _ => vec![length],
        };
        Self::check(head, length, Outline::gather_known(labels, cuts, head.length())?)
    }

    /// How many entries the identity owns.
    pub fn length(&self) -> u64 {
        self.prefix.length
    }

    /// The checkpoint of the owned entries.
    pub fn prefix(&self) -> Checkpoint {
        self.prefix
    }

    /// The signed head that continues the owned entries. `None` if the pin's length is 0.
    pub fn head(&self) -> Option<Head> {
        self.head
    }

    /// The outline of that head, with an edge at the pin's length.
    pub fn outline(&self) -> &Outline {
        &self.outline
    }

    /// The pin of the first `length` entries, if `outline` is an outline of `head` and has an edge at `length`.
    fn check(head: Head, length: u64, outline: Outline) -> Option<Self> {
        let prefix = outline.pool_at(length)?.checkpoint();
        let fits_head = outline.pool().checkpoint() == head.checkpoint();
        fits_head.then_some(Self { prefix, head: Some(head), outline })
    }

    pub(crate) fn encode(&self) -> pb::Pin {
        let Some(head) = self.head else { return pb::Pin::default() };
        pb::Pin {
            length: self.length(),
            digest: self.prefix.digest.to_proto(),
            head: Some(head.signed().to_proto()),
            outline: Some(self.outline.to_proto()),
        }
    }

    /// Decodes a pin of `feed`, and checks that its outline gives both its digest and its head. The head's signature is
    /// left to the caller.
    pub(crate) fn decode(feed: FeedId, pin: pb::Pin) -> Result<Self, Malformed> {
        if pin == pb::Pin::default() {
            return Ok(Self::empty());
        }
        let outline = pin.outline.filter(|outline| outline.heights.len() <= MAX_TILES);
        let head = SignedHead::required(pin.head)?;
        let digest = Digest::from_proto(pin.digest)?;
        Self::check(head.verified_earlier(feed), pin.length, Outline::required(outline)?)
            .filter(|checked| checked.length() > 0 && checked.prefix.digest == digest)
            .ok_or(Malformed("pin"))
    }
}

/// How far two trees of one feed are known to be the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Agreement {
    /// The trees share at least this many entries.
    pub length: u64,
    /// Whether the trees are known to differ somewhere after the shared entries.
    pub is_contradicted: bool,
}

/// Compares the first `length` entries of two trees, by the labels that both know.
pub fn agreement(first: &impl Labels, second: &impl Labels, length: u64) -> Agreement {
    // `None` if either tree lacks the label.
    let is_same = |vertex: Vertex| Some(first.label(vertex)? == second.label(vertex)?);
    // Of the largest subtrees that make up the entries, the first that is not known to be the same in both.
    let Some(mut doubtful) = cover(0..length).find(|&vertex| is_same(vertex) != Some(true)) else {
        return Agreement { length, is_contradicted: false };
    };
    let mut is_contradicted = cover(doubtful.start()..length).any(|vertex| is_same(vertex) == Some(false));
    // Descend to the first leaf that is not known to be the same.
    while let Some([left, right]) = doubtful.children() {
        let is_left_same = is_same(left);
        is_contradicted |= is_left_same == Some(false) || is_same(right) == Some(false);
        doubtful = if is_left_same == Some(true) { right } else { left };
    }
    Agreement { length: doubtful.start(), is_contradicted }
}
