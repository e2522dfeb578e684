//! The key with which a device opens grants, and wrapping a read key for it with HPKE (RFC 9180).

use hpke::{
    Deserializable, Kem as _, OpModeR, OpModeS, Serializable, aead::ChaCha20Poly1305, kdf::HkdfSha256,
    kem::X25519HkdfSha256,
};
use tine_feed::{AuthorKey, ReadKey};
use zeroize::Zeroizing;

type Kem = X25519HkdfSha256;

/// The encapsulated key, the encrypted read key, and its tag.
pub(crate) const WRAPPED_SIZE: usize = 32 + 32 + 16;

/// The X25519 key of one member feed. It follows from the feed's own key, so a backup of that is enough.
#[derive(Clone)]
pub struct DeviceSecret {
    secret: <Kem as hpke::Kem>::PrivateKey,
    public: [u8; 32],
}

impl DeviceSecret {
    /// Derives the device secret from a member feed's key.
    pub fn of(key: &AuthorKey) -> Self {
        let bytes = Zeroizing::new(blake3::derive_key("tine/1/device-key", &*key.seed()));
        let secret = Deserializable::from_bytes(&*bytes).expect("any 32 bytes are an X25519 secret");
        Self { public: Kem::sk_to_pk(&secret).to_bytes().into(), secret }
    }

    /// The public key, which the feed's row lists.
    pub fn public(&self) -> [u8; 32] {
        self.public
    }

    pub(crate) fn unwrap(&self, wrapped: &[u8], info: &[u8]) -> Option<ReadKey> {
        let (encapsulated, sealed) = wrapped.split_at_checked(32)?;
        let encapsulated = Deserializable::from_bytes(encapsulated).ok()?;
        let open = hpke::single_shot_open::<ChaCha20Poly1305, HkdfSha256, Kem>;
        let key = Zeroizing::new(open(&OpModeR::Base, &self.secret, &encapsulated, info, sealed, &[]).ok()?);
        Some(ReadKey::from_bytes(key[..].try_into().ok()?))
    }
}

/// Encrypts `key` for one device. `None` for a device key of low order, under which anybody could read.
pub(crate) fn wrap(key: &ReadKey, device: &[u8; 32], info: &[u8]) -> Option<Vec<u8>> {
    let seal = hpke::single_shot_seal::<ChaCha20Poly1305, HkdfSha256, Kem>;
    let device = Deserializable::from_bytes(device).ok()?;
    let (encapsulated, sealed) = seal(&OpModeS::Base, &device, info, key.as_bytes(), &[]).ok()?;
    Some([&encapsulated.to_bytes()[..], &sealed].concat())
}
