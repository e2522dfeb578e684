#!/usr/bin/env python3
"""Prints a group.json from docs/internals/formats.md alone. Needs what identity.py does, and: pip install 'cryptography>=47'"""

import json
import os

from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from identity import be64, derive, field, public, row, sized, state, varint
from nacl.bindings import crypto_aead_xchacha20poly1305_ietf_encrypt as xchacha
from nacl.signing import SigningKey

SUITE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.CHACHA20_POLY1305)
GROUP, OWNER, NODE = (public(SigningKey(bytes([number] * 32))) for number in (7, 8, 9))
SEEDS = [bytes([number] * 32) for number in (1, 2, 3)]
WRITER = public(SigningKey(SEEDS[0]))
MARK = derive("private-mark", WRITER)[:8]


def box(key: bytes, index: int, before: bytes, text: bytes) -> bytes:
    nonce = os.urandom(24)
    return nonce + xchacha(text, WRITER + be64(index) + before, nonce, derive("group-cipher", key))


def wrap(key: bytes, index: int, seed: bytes) -> bytes:
    device = X25519PrivateKey.from_private_bytes(derive("device-key", seed)).public_key()
    return device.public_bytes_raw()[:8] + SUITE.encrypt(key, device, info=b"tine/1/grant" + GROUP + WRITER + be64(index))


def grant(key: bytes, index: int, seeds: list[bytes], more: bytes) -> bytes:
    terms = field(1, derive("group-commitment", key)) + field(2, 1) + field(3, 2) + field(4, len(seeds)) + field(5, bytes(32))
    return MARK + b"\x01" + terms + field(8, b"".join(wrap(key, index, seed) for seed in seeds)) + more


def message(key: bytes, index: int, grant_index: int, position: int, text: str) -> bytes:
    named = public(SigningKey(SEEDS[1])) + varint(300)
    header = MARK + b"\x00" + varint(grant_index) + varint(position) + varint(1) + named
    return header + box(key, index, header, text.encode())


def roster_entry() -> bytes:
    device = SigningKey(SEEDS[1])
    owner = field(1, OWNER) + field(2, public(device)) + field(3, state(device, b"tine/1/owner" + GROUP + WRITER + OWNER))
    parts = [field(1, GROUP) + field(2, 1) + field(3, 1), row(GROUP, SEEDS[0], "Ann") + field(7, owner) + field(8, NODE)]
    return b"tine/1/roster\n" + b"".join(map(sized, parts))


def main() -> None:
    first, second = os.urandom(32), os.urandom(32)
    lost = X25519PrivateKey.from_private_bytes(derive("device-key", bytes([4] * 32))).public_key().public_bytes_raw()
    entries = [
        grant(first, 0, SEEDS[:2], b""),
        message(first, 1, 0, 400, "for two"),
        grant(second, 2, SEEDS, field(6, 0) + field(7, 400) + field(9, box(second, 2, b"", first)) + field(10, lost[:8])),
        message(second, 3, 2, 401, "for three"),
    ]
    print(json.dumps({"roster_entry": roster_entry().hex(), "entries": [entry.hex() for entry in entries]}, indent=2))


if __name__ == "__main__":
    main()
