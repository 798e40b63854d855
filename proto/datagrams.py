"""The layout of a multicast report. That of a fragment, and the sealing of both, is in _bursts."""

import struct
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import msgspec

from cdcnet.proto._bursts import CLEAR_BYTES, FRAGMENT_HEADER_BYTES, IS_REPORT, TAG_BYTES

KEY_BYTES = 32
CLOCK_MODULUS = 1 << 32  # microseconds

_REPORT = struct.Struct("!BIIHIHBBB")
_VIEW = struct.Struct("!HBBB")
_NACK = struct.Struct("!BIIHIH")

FRAGMENT_OVERHEAD_BYTES = CLEAR_BYTES + FRAGMENT_HEADER_BYTES + TAG_BYTES
FRAME_HEADER_BYTES = 42  # Ethernet, IP and UDP
MAX_NACK_COUNT = 0xFFFF

SendPosition = tuple[int, int, int]  # round, group and fragment: the order in which a sender sends


# Structs and not named tuples, which take several times as long to make.
class View(msgspec.Struct, gc=False):
    """What a worker tells one peer about the path between them."""

    sent: int = 0  # fragments to that peer, modulo 2^16
    loss: int = 0  # This part of the peer's fragments was lost, in 255ths.
    delay_ms: int = 0  # how long they wait in queues
    rounds: int = 0  # received whole from the peer, modulo 256


class Nack(NamedTuple):
    sender: int
    newest: int  # the highest number heard from that sender
    round: int
    group: int
    first: int
    fragments: int


class ReceiverReport(msgspec.Struct, gc=False):
    """The part of a report that concerns one reader."""

    frontier: SendPosition  # all before it has been sent at least once
    level: int  # the sender's pace, and the delay that it finds
    delay_ms: int
    interval_cs: int  # the hundredths of a second until its next report, at the most
    view: View
    nacks: list[Nack]


def report_bytes(workers: int) -> int:
    """Returns the size of a report that has no nacks."""
    return CLEAR_BYTES + _REPORT.size + workers * _VIEW.size + TAG_BYTES


def nack_room(datagram_bytes: int, workers: int) -> int:
    return (datagram_bytes - report_bytes(workers)) // _NACK.size


def pack_report(
    clock: int,
    frontier: SendPosition,
    pace: tuple[int, int, int],
    views: Sequence[View],
    nacks: Iterable[Nack],
) -> bytes:
    parts = [_REPORT.pack(IS_REPORT, clock, *frontier, *pace, len(views))]
    parts += [_VIEW.pack(view.sent, view.loss, view.delay_ms, view.rounds) for view in views]
    return b"".join(parts + [_NACK.pack(*nack) for nack in nacks])


def parse_report(plain: bytes, reader: int) -> ReceiverReport | None:
    """None if it is malformed."""
    size = len(plain)
    if size < _REPORT.size or plain[0] != IS_REPORT:
        return None
    _, _, round_number, group, fragment, *pace, workers = _REPORT.unpack_from(plain)
    end = _REPORT.size + workers * _VIEW.size
    if reader >= workers or end > size or (size - end) % _NACK.size:
        return None
    view = View(*_VIEW.unpack_from(plain, _REPORT.size + reader * _VIEW.size))
    nacks = [Nack(*row) for row in _NACK.iter_unpack(plain[end:]) if row[0] == reader]
    level, delay_ms, interval_cs = pace
    return ReceiverReport(
        (round_number, group, fragment), level, delay_ms, interval_cs, view, nacks
    )
