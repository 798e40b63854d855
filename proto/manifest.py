"""A manifest's form on disk."""

import msgspec
import xxhash

from cdcnet.base.errors import InputError, JobError
from cdcnet.specs.dataset import Manifest

STORE_VERSION = 1


class NewerStoreError(InputError):
    """Written by a later release. It is left as it is."""


class _Stored(msgspec.Struct):
    version: int
    xxh3: str = ""
    manifest: msgspec.Raw = msgspec.Raw()


def encode_manifest(manifest: Manifest) -> bytes:
    body = msgspec.json.encode(manifest)
    stored = _Stored(STORE_VERSION, xxhash.xxh3_64_hexdigest(body), msgspec.Raw(body))
    return msgspec.json.encode(stored) + b"\n"


def decode_manifest(data: bytes) -> Manifest:
    try:
        stored = msgspec.json.decode(data, type=_Stored)
        if stored.version > STORE_VERSION:
            raise NewerStoreError(
                f"it has store version {stored.version}, and this cdcnet reads up to "
                f"{STORE_VERSION}; upgrade cdcnet"
            )
        if stored.xxh3 != xxhash.xxh3_64_hexdigest(bytes(stored.manifest)):
            raise ValueError("its checksum is wrong")
        return msgspec.json.decode(stored.manifest, type=Manifest)
    except (ValueError, RecursionError) as error:
        raise JobError(f"the manifest is damaged: {error}") from None
