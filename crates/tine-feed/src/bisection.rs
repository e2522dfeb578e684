//! A binary search for the first entry at which two histories differ. Of each pair here, ours comes first.

use crate::{
    Comparison, ForkProof, Head,
    tree::{Labels, PrefixCertificate},
};

/// What is known so far of where our history and another agree and differ.
#[derive(Clone, Debug)]
pub struct Bisection {
    heads: [Head; 2],
    agree: Option<Comparison>,
    differ: Option<Comparison>,
}

impl Bisection {
    /// Starts with nothing known.
    pub fn new(ours: Head, theirs: Head) -> Self {
        Self { heads: [ours, theirs], agree: None, differ: None }
    }

    /// The head of the other history.
    pub fn theirs(&self) -> Head {
        self.heads[1]
    }

    /// The greatest length at which the histories have been seen to agree.
    pub fn agreed(&self) -> u64 {
        self.agree.as_ref().map_or(0, |agree| agree.length)
    }

    /// Compares the histories at `length`, given our labels and their certificate from there, and records whether
    /// they agree or differ. Gives `None` if the labels do not suffice, or the certificate is bad.
    pub fn compare(
        &mut self,
        our_labels: &impl Labels,
        length: u64,
        their_certificate: PrefixCertificate,
    ) -> Option<()> {
        let our_certificate = PrefixCertificate::gather(our_labels, length, self.heads[0].length())?;
        let comparison = Comparison { length, certificates: [our_certificate, their_certificate] };
        let [our_digest, their_digest] = comparison.open(&self.heads).ok()?;
        if our_digest == their_digest {
            self.agree = Some(comparison);
        } else {
            self.differ = Some(comparison);
        }
        Some(())
    }

    /// Compares the histories at each of `lengths`, given the labels of both. Skips a length that would tell nothing
    /// new, since it is not between the known agreement and the known difference, and one for which labels are
    /// missing.
    pub fn compare_at(
        &mut self,
        ours: &impl Labels,
        theirs: &impl Labels,
        lengths: impl IntoIterator<Item = u64>,
    ) {
        for length in lengths {
            if length > self.agreed()
                && self.differ.as_ref().is_none_or(|differ| length < differ.length)
                && let Some(certificate) = PrefixCertificate::gather(theirs, length, self.theirs().length())
            {
                self.compare(ours, length, certificate);
            }
        }
    }

    /// The length to compare at next. `None` if no difference has been seen, or the first one is located.
    pub fn midpoint(&self) -> Option<u64> {
        let middle = self.agreed().midpoint(self.differ.as_ref()?.length);
        if middle > self.agreed() { Some(middle) } else { None }
    }

    /// The best proof that the comparisons give, if they showed a difference.
    pub fn into_proof(self) -> Option<ForkProof> {
        ForkProof::new(self.heads, self.differ?, self.agree).ok().map(ForkProof::in_canonical_order)
    }
}
