//! Our peer ids as libp2p has them, and back. Only ids of Ed25519 keys convert.

use tine_feed::PeerId;

pub(crate) fn to_libp2p(peer: PeerId) -> Option<libp2p::PeerId> {
    libp2p::PeerId::from_bytes(&peer.to_multihash()).ok()
}

pub(crate) fn from_libp2p(peer: libp2p::PeerId) -> Option<PeerId> {
    PeerId::from_multihash(&peer.to_bytes())
}
