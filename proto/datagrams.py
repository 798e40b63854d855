"""Multicast datagrams: their layout, and their encryption under one attempt's key."""

import struct
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from cdcnet.errors import MulticastError

KEY_BYTES = 32
CLOCK_MODULUS = 1 << 32  # microseconds

# The clear header is also the nonce. A sender numbers all that it seals, repairs included.
_CLEAR = struct.Struct("!BI")
_NONCE_PADDING = bytes(12 - _CLEAR.size)
_TAG_BYTES = 16
_FRAGMENT = struct.Struct("!BIIHII")
_REPORT = struct.Struct("!BIIHIB")
_VIEW = struct.Struct("!HBBB")
_NACK = struct.Struct("!BIIHIH")
_IS_FRAGMENT, _IS_REPORT = 1, 2

FRAGMENT_OVERHEAD_BYTES = _CLEAR.size + _FRAGMENT.size + _TAG_BYTES
MAX_NACK_COUNT = 0xFFFF


class Place(NamedTuple):
    """A fragment's place in its sender's order."""

    round: int
    group: int
    fragment: int


class Fragment(NamedTuple):
    clock: int
    round: int
    group: int
    fragment: int
    fragments: int
    payload: bytes | memoryview


class View(NamedTuple):
    """What a worker tells one peer about the path between them."""

    sent: int  # fragments to that peer, modulo 2^16
    loss: int  # of the peer's fragments, in 255ths
    delay_ms: int  # how long they wait in queues
    rounds: int  # received whole from the peer, modulo 256


class Nack(NamedTuple):
    sender: int
    newest: int  # the highest number heard from that sender
    round: int
    group: int
    first: int
    fragments: int


class Report(NamedTuple):
    clock: int
    frontier: Place  # all before it has been sent at least once
    views: list[View]
    nacks: list[Nack]


def nack_room(datagram_bytes: int, workers: int) -> int:
    fixed = _CLEAR.size + _REPORT.size + workers * _VIEW.size + _TAG_BYTES
    return (datagram_bytes - fixed) // _NACK.size


def parse(plain: bytes) -> Fragment | Report | None:
    """None if it is malformed."""
    if len(plain) > _FRAGMENT.size and plain[0] == _IS_FRAGMENT:
        _, clock, round_number, group, fragment, fragments = _FRAGMENT.unpack_from(plain)
        payload = plain[_FRAGMENT.size :]
        return Fragment(clock, round_number, group, fragment, fragments, payload)
    if len(plain) >= _REPORT.size and plain[0] == _IS_REPORT:
        _, clock, *frontier, workers = _REPORT.unpack_from(plain)
        end = _REPORT.size + workers * _VIEW.size
        if end <= len(plain) and (len(plain) - end) % _NACK.size == 0:
            views = list(map(View._make, _VIEW.iter_unpack(plain[_REPORT.size : end])))
            nacks = list(map(Nack._make, _NACK.iter_unpack(plain[end:])))
            return Report(clock, Place(*frontier), views, nacks)
    return None


class Sealer:
    def __init__(self, key: bytes, me: int) -> None:
        self._cipher = AESGCM(key)
        self._me = me
        self.number = 0  # of the last datagram sealed

    def seal(self, content: Fragment | Report) -> bytes:
        if isinstance(content, Fragment):
            plain = _FRAGMENT.pack(_IS_FRAGMENT, *content[:5]) + content.payload
        else:
            head = _REPORT.pack(_IS_REPORT, content.clock, *content.frontier, len(content.views))
            views = [_VIEW.pack(*view) for view in content.views]
            plain = b"".join([head, *views, *(_NACK.pack(*nack) for nack in content.nacks)])
        self.number += 1
        if self.number >= 1 << 32:
            raise MulticastError("the job has used up its nonces; use --transport fanout")
        clear = _CLEAR.pack(self._me, self.number)
        return clear + self._cipher.encrypt(_NONCE_PADDING + clear, plain, None)

    def open(self, datagram: memoryview) -> tuple[int, int, Fragment | Report] | None:
        """The sender, its number and the content. None for what this key did not seal."""
        if len(datagram) <= _CLEAR.size + _TAG_BYTES or datagram[0] == self._me:
            return None
        try:
            nonce = _NONCE_PADDING + datagram[: _CLEAR.size]
            content = parse(self._cipher.decrypt(nonce, datagram[_CLEAR.size :], None))
        except InvalidTag:
            return None
        sender, number = _CLEAR.unpack_from(datagram)
        return None if content is None else (sender, number, content)
