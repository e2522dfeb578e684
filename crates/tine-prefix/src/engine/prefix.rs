//! Prefix certificates.

use super::{Engine, Error, Head, Labelling};
use crate::{HashRules, Scheme, Vertices, graph::frontier};

impl<S: Scheme, H: HashRules> Engine<S, H> {
    /// The vertices whose labels are the certificate from length `s` to length `t`.
    pub fn certificate_vertices(&self, s: u64, t: u64) -> Result<Vertices, Error> {
        self.check_lengths(s, t)?;
        if s == t {
            return Ok(Vertices::new());
        }
        Ok(frontier(&self.scheme, &self.scheme.certificate_paths(s, t)))
    }

    /// The certificate that the first `s` items are a prefix of the first `t`.
    pub fn certify(&self, known: &Labelling<H::Label>, s: u64, t: u64) -> Result<Vec<H::Label>, Error> {
        self.gather(known, self.certificate_vertices(s, t)?)
    }

    /// Checks that `prefix` is a prefix of `log`, by computing both digests from the certificate. A wrong digest
    /// for `log` shows a bad certificate. A wrong one for `prefix` shows that the log began otherwise.
    pub fn verify(
        &self,
        prefix: &Head<H::Label>,
        log: &Head<H::Label>,
        certificate: &[H::Label],
    ) -> Result<(), Error> {
        let known = Labelling::place(self.certificate_vertices(prefix.length, log.length)?, certificate)?;
        // Between equal lengths the certificate is empty, and the digests are compared directly.
        if prefix.length == log.length {
            return if prefix.digest == log.digest { Ok(()) } else { Err(Error::Contradicted) };
        }
        let mut derived = Labelling::default();
        let mut digest = |length| self.derive(&known, &mut derived, self.scheme.digest_vertex(length));
        if digest(log.length)? != log.digest {
            return Err(Error::Mismatch);
        }
        if digest(prefix.length)? == prefix.digest { Ok(()) } else { Err(Error::Contradicted) }
    }
}
