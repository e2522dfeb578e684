//! Feed values to and from their protobuf forms.

use bytes::Bytes;
use tine_feed::{
    Comparison, CosignedHead, FeedId, ForkClaim, Signature, SignedHead,
    tree::{Checkpoint, Digest, Label, MAX_LENGTH, Outline, PrefixCertificate},
};

use crate::{Indices, pb};

/// Bytes do not have the shape of a message. The text names the part at fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed {0}")]
pub struct Malformed(pub &'static str);

/// A value with a protobuf form.
pub trait Proto: Sized {
    /// The protobuf form.
    type Form;

    /// Converts to the protobuf form.
    fn to_proto(&self) -> Self::Form;

    /// Converts from the protobuf form, checking shapes and sizes.
    fn from_proto(form: Self::Form) -> Result<Self, Malformed>;

    /// Converts from a field that must be present.
    fn required(form: Option<Self::Form>) -> Result<Self, Malformed> {
        Self::from_proto(form.ok_or(Malformed("message: a field is missing"))?)
    }

    /// Converts from a repeated field that may have at most `limit` values.
    fn repeated(forms: Vec<Self::Form>, limit: usize) -> Result<Vec<Self>, Malformed> {
        if forms.len() > limit {
            return Err(Malformed("list: too long"));
        }
        forms.into_iter().map(Self::from_proto).collect()
    }

    /// Converts from a field that may be absent.
    fn optional(form: Option<Self::Form>) -> Result<Option<Self>, Malformed> {
        form.map(Self::from_proto).transpose()
    }
}

/// A field of a fixed size.
pub fn array<const N: usize>(bytes: &[u8], what: &'static str) -> Result<[u8; N], Malformed> {
    bytes.try_into().map_err(|_| Malformed(what))
}

macro_rules! as_bytes {
    ($($type:path: $what:literal),*) => {$(
        impl Proto for $type {
            type Form = Bytes;

            fn to_proto(&self) -> Bytes {
                Bytes::copy_from_slice(&self.0)
            }

            fn from_proto(bytes: Bytes) -> Result<Self, Malformed> {
                array(&bytes, $what).map(Self)
            }
        }
    )*};
}

as_bytes!(FeedId: "feed id", tine_feed::PeerId: "peer id", Digest: "digest", Signature: "signature");

impl Proto for tine_feed::ReadKey {
    type Form = Bytes;

    fn to_proto(&self) -> Bytes {
        Bytes::copy_from_slice(self.as_bytes())
    }

    fn from_proto(bytes: Bytes) -> Result<Self, Malformed> {
        array(&bytes, "read key").map(Self::from_bytes)
    }
}

impl Proto for Vec<Label> {
    type Form = Bytes;

    fn to_proto(&self) -> Bytes {
        self.iter().flat_map(|label| label.0).collect()
    }

    fn from_proto(bytes: Bytes) -> Result<Self, Malformed> {
        match bytes.as_chunks() {
            (labels, []) => Ok(labels.iter().copied().map(Label).collect()),
            _ => Err(Malformed("labels")),
        }
    }
}

impl Proto for PrefixCertificate {
    type Form = Bytes;

    fn to_proto(&self) -> Bytes {
        self.0.to_proto()
    }

    fn from_proto(bytes: Bytes) -> Result<Self, Malformed> {
        // No valid certificate is larger. A tree has 63 heights, and a label 32 bytes. Of each height, a certificate
        // has at most one label for the shorter log, and two for the entries after it.
        if bytes.len() > 3 * 63 * 32 {
            return Err(Malformed("certificate"));
        }
        Vec::from_proto(bytes).map(Self)
    }
}

impl Proto for SignedHead {
    type Form = pb::Head;

    fn to_proto(&self) -> pb::Head {
        let Checkpoint { length, digest } = self.checkpoint;
        pb::Head { length, digest: digest.to_proto(), signature: self.signature.to_proto() }
    }

    fn from_proto(head: pb::Head) -> Result<Self, Malformed> {
        let checkpoint = Checkpoint { length: head.length, digest: Digest::from_proto(head.digest)? };
        Ok(Self { checkpoint, signature: Signature::from_proto(head.signature)? })
    }
}

impl Proto for CosignedHead {
    type Form = pb::Cosignature;

    fn to_proto(&self) -> pb::Cosignature {
        pb::Cosignature {
            head: Some(self.head.to_proto()),
            witness: self.witness.to_proto(),
            unix_seconds: self.time,
            signature: self.signature.to_proto(),
        }
    }

    fn from_proto(form: pb::Cosignature) -> Result<Self, Malformed> {
        Ok(Self {
            head: Proto::required(form.head)?,
            witness: Proto::from_proto(form.witness)?,
            time: form.unix_seconds,
            signature: Proto::from_proto(form.signature)?,
        })
    }
}

/// The form is a list of alternating counts: of indices that are absent, and of indices that are present.
impl Proto for Indices {
    type Form = pb::Ranges;

    /// Writes two counts for each range: of the absent indices before it, and of the indices in it.
    fn to_proto(&self) -> pb::Ranges {
        let mut runs = Vec::new();
        let mut end = 0;
        for range in self.iter() {
            let (absent, present) = (range.start - end, range.end - range.start);
            runs.extend([absent, present]);
            end = range.end;
        }
        pb::Ranges { runs }
    }

    /// Reads pairs of counts: of absent indices, and of the present ones after them. Refuses an odd number of counts,
    /// an empty range, and indices that no feed can have.
    fn from_proto(ranges: pb::Ranges) -> Result<Self, Malformed> {
        let (pairs, []) = ranges.runs.as_chunks() else { return Err(Malformed("ranges")) };
        let mut set = Self::new();
        let mut end = 0u64;
        for &[absent, present] in pairs {
            let start = end.saturating_add(absent);
            end = start.saturating_add(present);
            if present == 0 || end > MAX_LENGTH {
                return Err(Malformed("ranges"));
            }
            set.insert(start..end);
        }
        Ok(set)
    }
}

impl Proto for Outline {
    type Form = pb::Outline;

    fn to_proto(&self) -> pb::Outline {
        let heights = self.tiles().iter().map(|tile| tile.vertex.height()).collect();
        pb::Outline { heights, labels: self.labels().to_proto() }
    }

    fn from_proto(outline: pb::Outline) -> Result<Self, Malformed> {
        let labels = Vec::from_proto(outline.labels)?;
        if labels.len() != outline.heights.len() {
            return Err(Malformed("outline"));
        }
        Self::from_heights(outline.heights.into_iter().zip(labels)).map_err(|_| Malformed("outline"))
    }
}

impl Proto for Comparison {
    type Form = pb::Comparison;

    fn to_proto(&self) -> pb::Comparison {
        let [first, second] = self.certificates.each_ref().map(Proto::to_proto);
        pb::Comparison { length: self.length, first, second }
    }

    fn from_proto(form: pb::Comparison) -> Result<Self, Malformed> {
        let certificates = [Proto::from_proto(form.first)?, Proto::from_proto(form.second)?];
        Ok(Self { length: form.length, certificates })
    }
}

impl Proto for ForkClaim {
    type Form = pb::ForkProof;

    fn to_proto(&self) -> pb::ForkProof {
        pb::ForkProof {
            feed: self.feed.to_proto(),
            first: Some(self.heads[0].to_proto()),
            second: Some(self.heads[1].to_proto()),
            differ: Some(self.differ.to_proto()),
            agree: self.agree.as_ref().map(Proto::to_proto),
        }
    }

    fn from_proto(proof: pb::ForkProof) -> Result<Self, Malformed> {
        Ok(Self {
            feed: FeedId::from_proto(proof.feed)?,
            heads: [SignedHead::required(proof.first)?, SignedHead::required(proof.second)?],
            differ: Comparison::required(proof.differ)?,
            agree: Comparison::optional(proof.agree)?,
        })
    }
}
