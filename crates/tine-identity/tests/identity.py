#!/usr/bin/env python3
"""Prints identity.json from docs/internals/formats.md alone. Needs: pip install blake3 pynacl mnemonic"""

import json

from blake3 import blake3
from mnemonic import Mnemonic
from nacl.public import PrivateKey
from nacl.signing import SigningKey


def derive(context: str, material: bytes) -> bytes:
    return blake3(material, derive_key_context=f"tine/1/{context}").digest()


def hashed(role: str, data: bytes) -> bytes:
    return blake3(data, key=blake3(f"tine/1/{role}".encode()).digest()).digest()


def be64(number: int) -> bytes:
    return number.to_bytes(8, "big")


def public(key: SigningKey) -> bytes:
    return bytes(key.verify_key)


def state(key: SigningKey, statement: bytes) -> bytes:
    return key.sign(b"tine/1/statement" + statement).signature


def varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def sized(data: bytes) -> bytes:
    return varint(len(data)) + data


def field(number: int, value: bytes | int) -> bytes:
    return varint(number << 3) + varint(value) if isinstance(value, int) else varint(number << 3 | 2) + sized(value)


def root_entry(secret: bytes, root: SigningKey, index: int) -> bytes:
    roster = SigningKey(derive("roster-key", secret + be64(index)))
    body = b"tine/1/root\n" + public(root) + be64(index) + public(roster)
    return body + state(roster, body) + state(root, b"tine/1/identity")


def row(identity: bytes, seed: bytes, label: str) -> bytes:
    key, device = SigningKey(seed), bytes(PrivateKey(derive("device-key", seed)).public_key)
    consent = state(key, b"tine/1/consent" + identity + public(key) + device)
    return field(1, public(key)) + field(2, label.encode()) + field(3, device) + field(4, consent)


def pin_first_of_two(seed: bytes, entries: list[bytes]) -> bytes:
    key, leaves = SigningKey(seed), [hashed("leaf", entry) for entry in entries]
    digest = hashed("digest", be64(2) + hashed("parent", b"".join(leaves)))
    head = field(1, 2) + field(2, digest) + field(3, key.sign(b"tine/1/head" + public(key) + be64(2) + digest).signature)
    outline = field(1, bytes([0, 0])) + field(2, b"".join(leaves))
    return field(1, 1) + field(2, hashed("digest", be64(1) + leaves[0])) + field(3, head) + field(4, outline)


def main() -> None:
    secret, old, new = bytes(range(32)), bytes([1] * 32), bytes([2] * 32)
    root = SigningKey(derive("root-key", secret))
    rows = [
        row(public(root), old, "old") + field(5, pin_first_of_two(old, [b"kept", b"disowned"])),
        row(public(root), new, "new") + field(6, public(SigningKey(old))),
    ]
    print(json.dumps({
        "secret": secret.hex(),
        "words": Mnemonic("english").to_mnemonic(secret),
        "identity": public(root).hex(),
        "root_entries": [root_entry(secret, root, index).hex() for index in range(3)],
        "member_seeds": [old.hex(), new.hex()],
        "old_entries": ["kept", "disowned"],
        "roster_entry": (b"tine/1/roster\n" + b"".join(map(sized, [field(1, public(root)), *rows]))).hex(),
    }, indent=2))


if __name__ == "__main__":
    main()
