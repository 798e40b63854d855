"""Frames: a fixed prefix, a msgpack header, and a body of raw bytes."""

import struct
import zlib
from typing import Any, NamedTuple

import msgpack
import msgspec
import numpy as np

from cdcnet.base import limits
from cdcnet.base.arrays import Buffer, view_of
from cdcnet.base.errors import JobError, ProtocolError
from cdcnet.proto.messages import NO_BODY

PROTOCOL_VERSION = 4

_MAGIC = b"cdcn"
# Every version starts with the magic and its number, so that a mismatch can always be named.
_PREFIX = struct.Struct("!4sHII")


# A longer header is mostly a list of files, which every append sends to every node.
_LONGEST_PLAIN_HEADER = 32 * 1024
_DEFLATED = b"x"  # zlib's streams start so, and no array of msgpack does.


class Frame(NamedTuple):
    """A request if `call` is set, its reply if `answers` is, and otherwise a post."""

    name: str
    content: Any = None  # It is unchecked until its method has read it.
    call: int = 0
    answers: int = 0
    body: memoryview = NO_BODY

    def header(self) -> bytes:
        plain = msgspec.to_builtins(self[:-1], builtin_types=(bytes,))
        return bytes(msgpack.packb(plain, unicode_errors="surrogateescape"))

    @classmethod
    def of_header(cls, header: Buffer) -> "Frame":
        try:
            if bytes(header[:1]) == _DEFLATED:
                header = zlib.decompressobj().decompress(view_of(header), limits.MAX_HEADER_BYTES)
            plain = msgpack.unpackb(
                header,
                max_array_len=min(len(header), limits.MAX_ARRAY_ITEMS),
                max_ext_len=0,
                unicode_errors="surrogateescape",
            )
            return cls(*msgspec.convert(plain, tuple[str, Any, int, int]))
        except (ValueError, TypeError, OverflowError, zlib.error, msgpack.UnpackException) as error:
            raise ProtocolError(f"the peer sent a malformed frame: {error!r:.200}") from None


def encode_frame(frame: Frame) -> tuple[memoryview, memoryview]:
    """The prefix with the header, and the body. Raises JobError where the frame is over a limit."""
    header, body = frame.header(), frame.body
    if len(header) > limits.MAX_HEADER_BYTES or len(body) > limits.MAX_BODY_BYTES:
        raise JobError(
            f"a {frame.name or 'reply'} of {len(header) + len(body):,} bytes is over the limit for "
            "one frame",
            "use a smaller design, or a lower --memory for smaller rounds",
        )
    if len(header) > _LONGEST_PLAIN_HEADER:
        header = min(header, zlib.compress(header, 1), key=len)
    return memoryview(_PREFIX.pack(_MAGIC, PROTOCOL_VERSION, len(header), len(body)) + header), body


class FrameDecoder:
    """Fill any part of `space()`, then report it with `filled`. A body is thus never copied."""

    def __init__(self) -> None:
        self._body_bytes: int | None  # known once the prefix has come
        self._frame: Frame | None  # known once the header has come
        self._start_frame()

    def space(self) -> memoryview:
        return self._buffer[self._used :]

    def filled(self, count: int) -> Frame | None:
        self._used += count
        if self._used < len(self._buffer):
            return None
        if self._body_bytes is None:
            self._read_prefix()
            return None
        if self._frame is None:
            self._frame = frame = Frame.of_header(self._buffer)
            if self._body_bytes:
                self._expect(np.empty(self._body_bytes, np.uint8).data)
                return None
        else:
            frame = self._frame._replace(body=self._buffer)
        self._start_frame()
        return frame

    def _start_frame(self) -> None:
        self._body_bytes = self._frame = None
        self._expect(memoryview(bytearray(_PREFIX.size)))

    def _expect(self, buffer: memoryview) -> None:
        self._buffer, self._used = buffer, 0

    def _read_prefix(self) -> None:
        magic, version, header_bytes, body_bytes = _PREFIX.unpack(self._buffer)
        if magic != _MAGIC:
            raise ProtocolError("it does not speak cdcnet's protocol")
        if version != PROTOCOL_VERSION:
            raise ProtocolError(
                f"it speaks protocol version {version}, and this end {PROTOCOL_VERSION}",
                "install the same release of cdcnet on every host",
            )
        if not 0 < header_bytes <= limits.MAX_HEADER_BYTES or body_bytes > limits.MAX_BODY_BYTES:
            raise ProtocolError("the peer announced a frame that is empty or over the size limit")
        self._body_bytes = body_bytes
        self._expect(memoryview(bytearray(header_bytes)))
