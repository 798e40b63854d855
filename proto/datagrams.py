"""Multicast datagrams: their layout, and their encryption under one attempt's key."""

import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import msgspec
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from cdcnet.base.errors import MulticastError

KEY_BYTES = 32
CLOCK_MODULUS = 1 << 32  # microseconds

# The clear header is also the nonce. A sender numbers all that it seals, repairs included.
_CLEAR = struct.Struct("!BI")
_NONCE = struct.Struct("!7xBI")
_MAX_NUMBER = (1 << 32) - 1
_TAG_BYTES = 16
_FRAGMENT = struct.Struct("!BIIHIIB")
_REPORT = struct.Struct("!BIIHIHBBB")
_VIEW = struct.Struct("!HBBB")
_NACK = struct.Struct("!BIIHIH")
_IS_FRAGMENT, _IS_REPORT = 1, 2

FRAGMENT_OVERHEAD_BYTES = _CLEAR.size + _FRAGMENT.size + _TAG_BYTES
FRAME_HEADER_BYTES = 42  # Ethernet, IP and UDP
MAX_NACK_COUNT = 0xFFFF

Place = tuple[int, int, int]  # round, group and fragment: the order in which a sender sends


# Structs and not named tuples, which take several times as long to make.
class Fragments(msgspec.Struct, gc=False):
    """Consecutive fragments of one message, which left in one burst."""

    clock: int
    round: int
    group: int
    first: int
    in_message: int
    following: int  # how many more the burst had after the first
    payloads: list[bytes]


class View(msgspec.Struct, gc=False):
    """What a worker tells one peer about the path between them."""

    sent: int = 0  # fragments to that peer, modulo 2^16
    loss: int = 0  # of the peer's fragments, in 255ths
    delay_ms: int = 0  # how long they wait in queues
    rounds: int = 0  # received whole from the peer, modulo 256


class Nack(NamedTuple):
    sender: int
    newest: int  # the highest number heard from that sender
    round: int
    group: int
    first: int
    fragments: int


class Report(msgspec.Struct, gc=False):
    """The part of a report that concerns one reader."""

    clock: int
    frontier: Place  # all before it has been sent at least once
    level: int  # the sender's pace, and the delay that it finds
    delay_ms: int
    interval_cs: int  # the hundredths of a second until its next report, at the most
    view: View
    nacks: list[Nack]


def report_bytes(workers: int) -> int:
    """With no nacks."""
    return _CLEAR.size + _REPORT.size + workers * _VIEW.size + _TAG_BYTES


def nack_room(datagram_bytes: int, workers: int) -> int:
    return (datagram_bytes - report_bytes(workers)) // _NACK.size


def pack_fragments(
    clock: int, place: Place, in_message: int, payloads: Sequence[memoryview]
) -> list[bytes]:
    (round_number, group, first), last = place, len(payloads) - 1
    pack = _FRAGMENT.pack
    return [
        pack(_IS_FRAGMENT, clock, round_number, group, first + n, in_message, last - n) + payload
        for n, payload in enumerate(payloads)
    ]


def pack_report(
    clock: int,
    frontier: Place,
    pace: tuple[int, int, int],
    views: Sequence[View],
    nacks: Iterable[Nack],
) -> bytes:
    parts = [_REPORT.pack(_IS_REPORT, clock, *frontier, *pace, len(views))]
    parts += [_VIEW.pack(view.sent, view.loss, view.delay_ms, view.rounds) for view in views]
    return b"".join(parts + [_NACK.pack(*nack) for nack in nacks])


def parse(plain: bytes, reader: int) -> Fragments | Report | None:
    """None if it is malformed."""
    size = len(plain)
    if size > _FRAGMENT.size and plain[0] == _IS_FRAGMENT:
        _, clock, round_number, group, first, count, following = _FRAGMENT.unpack_from(plain)
        payloads = [plain[_FRAGMENT.size :]]
        return Fragments(clock, round_number, group, first, count, following, payloads)
    if size >= _REPORT.size and plain[0] == _IS_REPORT:
        _, clock, round_number, group, fragment, *pace, workers = _REPORT.unpack_from(plain)
        end = _REPORT.size + workers * _VIEW.size
        if reader < workers and end <= size and (size - end) % _NACK.size == 0:
            view = View(*_VIEW.unpack_from(plain, _REPORT.size + reader * _VIEW.size))
            nacks = [Nack(*row) for row in _NACK.iter_unpack(plain[end:]) if row[0] == reader]
            frontier, (level, delay_ms, interval_cs) = (round_number, group, fragment), pace
            return Report(clock, frontier, level, delay_ms, interval_cs, view, nacks)
    return None


class Sealer:
    def __init__(self, key: bytes, me: int) -> None:
        self._cipher = AESGCM(key)
        self._me = me
        self.number = 0  # of the last datagram sealed

    def seal(self, plain: bytes) -> bytes:
        self.number += 1
        if self.number > _MAX_NUMBER:
            raise MulticastError("the job has used up its nonces; use --transport fanout")
        nonce = _NONCE.pack(self._me, self.number)
        return nonce[-_CLEAR.size :] + self._cipher.encrypt(nonce, plain, None)

    def open(self, data: memoryview, step: int) -> Iterator[tuple[int, int, Fragments | Report]]:
        """The sender, last number and content of what this key sealed, of datagrams `step` apart.

        A datagram that says that more follow it vouches for the headers of the next numbers. So a
        burst is parsed once, which halves a receiver's work.
        """
        decrypt, nonce, at, size = self._cipher.decrypt, _NONCE.pack, 0, len(data)
        while size - at > _CLEAR.size:
            sender, number = _CLEAR.unpack_from(data, at)
            sealed, at = data[at + _CLEAR.size : at + step], at + step
            try:
                content = parse(decrypt(nonce(sender, number), sealed, None), self._me)
            except InvalidTag:
                continue
            if type(content) is Fragments:
                end = min(size, at + content.following * step)
                while at < end:
                    sealed = data[at + _CLEAR.size : at + step]
                    try:
                        plain = decrypt(nonce(sender, number + 1 & _MAX_NUMBER), sealed, None)
                    except InvalidTag:
                        break
                    content.payloads.append(plain[_FRAGMENT.size :])
                    number, at = number + 1, at + step
            if content is not None:
                yield sender, number, content
