"""The zstd library, and how the shuffle uses it."""

import hashlib
import sys
from collections.abc import Callable
from functools import cache, partial

import xxhash

from cdcnet.base.optional import MissingModule, optional_module

library = optional_module("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd")
IS_AVAILABLE = not isinstance(library, MissingModule)
NO_LIBRARY = "none"  # as a signature

_LEVEL = 1  # each V is compressed r - 1 times, and higher levels gain little on small blocks
_MOST_WINDOW_LOG = 23  # well above that level's
_TRIED_BYTES = (100, 10_000, 100_000, 300_000)  # the library chooses its settings by the size


class BlockError(Exception):
    """A block is not one whole frame within its bound."""


def block_compressor() -> Callable[[memoryview], bytes]:
    """Returns a function for one thread. It makes each block a frame that stands alone."""
    parameter = library.CompressionParameter
    options = {parameter.compression_level: _LEVEL, parameter.checksum_flag: 1}
    compressor = library.ZstdCompressor(options=options)
    return partial(compressor.compress, mode=compressor.FLUSH_FRAME)


def expand_block(frame: memoryview, most_bytes: int) -> bytes:
    options = {library.DecompressionParameter.window_log_max: _MOST_WINDOW_LOG}
    decompressor = library.ZstdDecompressor(options=options)
    try:
        block: bytes = decompressor.decompress(frame, most_bytes + 1)
    except library.ZstdError as error:
        raise BlockError(error) from None
    if len(block) > most_bytes or not decompressor.eof or decompressor.unused_data:
        raise BlockError
    return block


@cache
def signature() -> str:
    """The same on hosts that compress alike: the version, and a hash of what it makes of a text."""
    if not IS_AVAILABLE:
        return NO_LIBRARY
    noise = hashlib.shake_128(b"cdcnet").hexdigest(max(_TRIED_BYTES) // 2)
    text, compress = memoryview(noise.replace("0", ", some words ").encode()), block_compressor()
    made = b"".join(compress(text[:size]) for size in _TRIED_BYTES)
    return f"{library.zstd_version} ({xxhash.xxh32_hexdigest(made)})"
