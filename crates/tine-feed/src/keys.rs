//! The keys of authors and nodes, and the public ids that name them.

use std::{fmt, str::FromStr};

use ed25519_dalek::{Signer, SigningKey, VerifyingKey};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};
use zeroize::Zeroizing;

use crate::{BadSignature, Signature, hex::Hex};

const STATEMENT: &[u8] = b"tine/1/statement";

/// Why some text is not an id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum IdError {
    /// A feed id has another length.
    #[error("a feed id has 64 hex digits, and this has {0} characters")]
    Length(usize),
    /// A feed id has other characters.
    #[error("a feed id has only the digits 0-9 and a-f")]
    NotHex,
    /// The digits are not a usable Ed25519 public key.
    #[error("no author can have this id, so a digit is probably mistyped")]
    NotAKey,
    /// The text is not the id of a tine node.
    #[error("a peer id has 52 letters and digits and starts with 12D3KooW")]
    NotAPeer,
}

/// The name of a feed: its author's Ed25519 public key, written as 64 hex digits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FeedId(pub [u8; 32]);

impl FeedId {
    /// Whether any signature can verify under this id.
    pub fn is_usable(&self) -> bool {
        strong_key(&self.0).is_some()
    }
}

impl FromStr for FeedId {
    type Err = IdError;

    fn from_str(text: &str) -> Result<Self, IdError> {
        let text = text.trim();
        match (Hex::parse(text), text.chars().count()) {
            (Some(Hex(bytes)), _) if Self(bytes).is_usable() => Ok(Self(bytes)),
            (Some(_), _) => Err(IdError::NotAKey),
            (None, 64) => Err(IdError::NotHex),
            (None, length) => Err(IdError::Length(length)),
        }
    }
}

impl fmt::Display for FeedId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&Hex(self.0).encode())
    }
}

/// The name of a node: its Ed25519 public key, written as libp2p writes peer ids.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PeerId(pub [u8; 32]);

impl PeerId {
    /// An identity multihash of 36 bytes, holding a protobuf that says "Ed25519, 32 bytes".
    const MULTIHASH_HEADER: [u8; 6] = [0x00, 0x24, 0x08, 0x01, 0x12, 0x20];

    /// The binary form that libp2p uses.
    pub fn to_multihash(self) -> Vec<u8> {
        [&Self::MULTIHASH_HEADER[..], &self.0].concat()
    }

    /// Reads libp2p's binary form, if it holds an Ed25519 key.
    pub fn from_multihash(bytes: &[u8]) -> Option<Self> {
        bytes.strip_prefix(&Self::MULTIHASH_HEADER)?.try_into().ok().map(Self)
    }
}

impl FromStr for PeerId {
    type Err = IdError;

    fn from_str(text: &str) -> Result<Self, IdError> {
        let mut bytes = [0; 38];
        let length = bs58::decode(text.trim()).onto(&mut bytes).map_err(|_| IdError::NotAPeer)?;
        Self::from_multihash(&bytes[..length]).ok_or(IdError::NotAPeer)
    }
}

impl fmt::Display for PeerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&bs58::encode(self.to_multihash()).into_string())
    }
}

/// The secret key that writes a feed.
#[derive(Clone)]
pub struct AuthorKey(SigningKey);

/// The secret key of a node, by which its peers know it.
#[derive(Clone)]
pub struct NodeKey(SigningKey);

macro_rules! key_pair {
    ($secret:ident, $id:ident) => {
        impl $secret {
            /// A new key from the operating system's randomness.
            pub fn generate() -> std::io::Result<Self> {
                let mut seed = Zeroizing::new([0; 32]);
                getrandom::fill(&mut *seed).map_err(std::io::Error::other)?;
                Ok(Self::from_seed(*seed))
            }

            /// The key with this Ed25519 seed.
            pub fn from_seed(seed: [u8; 32]) -> Self {
                Self(SigningKey::from_bytes(&seed))
            }

            /// The secret itself.
            pub fn seed(&self) -> Zeroizing<[u8; 32]> {
                Zeroizing::new(self.0.to_bytes())
            }

            pub(crate) fn sign_bytes(&self, message: &[u8]) -> Signature {
                Signature(self.0.sign(message).to_bytes())
            }

            /// Its public half.
            pub fn id(&self) -> $id {
                $id(self.0.verifying_key().to_bytes())
            }
        }

        impl fmt::Debug for $secret {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{}(secret of {})", stringify!($secret), self.id())
            }
        }

        impl fmt::Debug for $id {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl Serialize for $id {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $id {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(D::Error::custom)
            }
        }
    };
}

key_pair!(AuthorKey, FeedId);
key_pair!(NodeKey, PeerId);

impl AuthorKey {
    /// Signs something other than a head. The signature can never pass for that of a head.
    #[doc(hidden)]
    pub fn sign_statement(&self, statement: &[u8]) -> Signature {
        self.sign_bytes(&[STATEMENT, statement].concat())
    }
}

impl FeedId {
    /// Checks a signature from [`AuthorKey::sign_statement`].
    #[doc(hidden)]
    pub fn verify_statement(&self, statement: &[u8], signature: &Signature) -> Result<(), BadSignature> {
        verify(&self.0, &[STATEMENT, statement].concat(), signature)
    }
}

/// The key with these bytes, unless it is invalid or *weak*: one for which anybody can make signatures.
fn strong_key(public: &[u8; 32]) -> Option<VerifyingKey> {
    VerifyingKey::from_bytes(public).ok().filter(|key| !key.is_weak())
}

/// Checks a signature. The check is strict and never batched, so that all nodes agree on which signatures are valid.
pub(crate) fn verify(public: &[u8; 32], message: &[u8], signature: &Signature) -> Result<(), BadSignature> {
    let signature = ed25519_dalek::Signature::from_bytes(&signature.0);
    strong_key(public).ok_or(BadSignature)?.verify_strict(message, &signature).map_err(|_| BadSignature)
}
