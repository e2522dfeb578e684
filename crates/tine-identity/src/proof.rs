//! Proving offline that an entry is an identity's as of one roster entry, or is not.

use serde::{Deserialize, Serialize};
use tine_feed::{
    EntryProof, FeedId, ProofFileError,
    proof_file::{self, EntryFile, Hex, from_hex, to_hex},
    tree::{Labels, PrefixCertificate},
};

use crate::{Roster, Row, named_roster};

/// The `type` of an identity proof's file.
pub const IDENTITY_PROOF: &str = "tine/1/identity-proof";

/// An entry, a roster entry, and the root entry that names that roster.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IdentityProof {
    root: EntryProof,
    roster: EntryProof,
    entry: EntryProof,
    /// The certificate from just after the entry to its feed's pin. Empty unless the entry lies below a pin.
    to_pin: PrefixCertificate,
    row: Option<Row>,
    is_owned: bool,
}

#[derive(Serialize, Deserialize)]
struct File {
    #[serde(flatten)]
    entry: EntryFile,
    identity: FeedId,
    root: EntryFile,
    roster: EntryFile,
    to_pin: Vec<Hex<32>>,
}

impl IdentityProof {
    /// Joins the proofs of a root entry, a roster entry and a member's entry into a proof of whether the identity owns
    /// that entry. `pinned` has the labels of the pinned branch, if the entry's feed has a pin.
    pub fn gather(
        [root, roster, entry]: [EntryProof; 3],
        pinned: &impl Labels,
    ) -> Result<Self, ProofFileError> {
        let row = row_in(&root, &roster, entry.head().feed())?;
        let pin = row.as_ref().and_then(Row::pin);
        let to_pin =
            pin.and_then(|pin| PrefixCertificate::gather(pinned, entry.checkpoint().length, pin.length()));
        Self::check([root, roster, entry], row, to_pin.unwrap_or_default())
    }

    /// Reads and checks a file whose type is [`IDENTITY_PROOF`].
    pub fn from_json(text: &str) -> Result<Self, ProofFileError> {
        let file: File = proof_file::parse(text)?;
        let [root, roster, entry] = [file.root.check()?, file.roster.check()?, file.entry.check()?];
        if root.head().feed() != file.identity {
            return Err(ProofFileError::Mismatch("its root is that of another identity"));
        }
        let row = row_in(&root, &roster, entry.head().feed())?;
        Self::check([root, roster, entry], row, PrefixCertificate(from_hex(file.to_pin)))
    }

    /// The proof file.
    pub fn to_json(&self) -> String {
        let [root, roster, entry] = [&self.root, &self.roster, &self.entry].map(EntryFile::of);
        proof_file::print(
            IDENTITY_PROOF,
            &File { entry, identity: self.identity(), root, roster, to_pin: to_hex(&self.to_pin.0) },
        )
    }

    /// The identity.
    pub fn identity(&self) -> FeedId {
        self.root.head().feed()
    }

    /// The indices of the root entry and the roster entry that the proof rests on. Later ones may say otherwise.
    pub fn as_of(&self) -> [u64; 2] {
        [&self.root, &self.roster].map(|proof| proof.placed().index())
    }

    /// The entry in its own feed.
    pub fn entry(&self) -> &EntryProof {
        &self.entry
    }

    /// The row of the entry's feed, unless the roster has none.
    pub fn row(&self) -> Option<&Row> {
        self.row.as_ref()
    }

    /// Whether the identity owns the entry.
    pub fn is_owned(&self) -> bool {
        self.is_owned
    }

    /// Decides whether the identity owns the entry. It owns all entries of an active feed. In a pinned feed, it owns an
    /// entry if `to_pin` shows that the pin continues that entry. A certificate that is not needed is an error.
    fn check(
        [root, roster, entry]: [EntryProof; 3],
        row: Option<Row>,
        to_pin: PrefixCertificate,
    ) -> Result<Self, ProofFileError> {
        let after_entry = entry.checkpoint();
        let bad_certificate =
            ProofFileError::Mismatch("the certificate does not lead from the entry's place to the pin");
        let is_owned = if let Some(pin) = row.as_ref().and_then(Row::pin)
            && after_entry.length <= pin.length()
        {
            to_pin.open(after_entry.length, pin.prefix()).map_err(|_| bad_certificate)? == after_entry
        } else if to_pin.0.is_empty() {
            // The feed is active, or has no row, or the entry lies past the pin.
            row.as_ref().is_some_and(|row| row.pin().is_none())
        } else {
            return Err(bad_certificate);
        };
        Ok(Self { root, roster, entry, to_pin, row, is_owned })
    }
}

/// Checks that the `root` entry names the roster and that the `roster` entry is valid. Gives the row of
/// `feed` there.
fn row_in(root: &EntryProof, roster: &EntryProof, feed: FeedId) -> Result<Option<Row>, ProofFileError> {
    let (identity, roster_feed) = (root.head().feed(), roster.head().feed());
    if named_roster(identity, root.placed().index(), root.placed().entry()) != Some(roster_feed) {
        return Err(ProofFileError::Mismatch("the root entry does not name that roster"));
    }
    match Roster::verify(identity, roster.placed().entry(), |_| false) {
        // A roster must not list its own feed as a member.
        Ok(rows) if rows.row(roster_feed).is_none() => Ok(rows.row(feed).cloned()),
        _ => Err(ProofFileError::Mismatch("the roster entry is not valid")),
    }
}
