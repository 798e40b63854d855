"""Predict a job's time, traffic and storage by formula, and choose the best plan."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from math import ceil, log, sqrt
from typing import get_args

from cdcnet import schemes
from cdcnet.base import limits
from cdcnet.planner.budget import overlap_rounds
from cdcnet.schemes.scheme import Figures
from cdcnet.specs.design import DesignSpec
from cdcnet.specs.settings import Network, TransportName

TRANSPORTS: tuple[TransportName, ...] = get_args(TransportName)

# A 1514-byte frame carries 1448 bytes of TCP data.
GOODPUT = 1448 / 1514
DEFAULT_MAP_RATE = 2.5e9

# Other work on a worker, as the bytes that it could map meanwhile. From profiles of kv16 jobs.
_PER_SORTED_BYTE = 2.5
_PER_TCP_BYTE = 7
_PER_MULTICAST_BYTE = 9
_PER_SLICE = 30_000
_PER_SEGMENT_TO_PLAN = 500
_PER_SEGMENT_TO_CODE = 250
_PER_DATAGRAM_MESSAGE = 50_000
_TO_START = 40_000_000

_TCP_OVERHEAD = 1.04  # acknowledgements, and flows that do not end together
_MULTICAST_RAMP_S = 0.3
_DATAGRAM_HEADER_BYTES = 82
_DATAGRAM_PAYLOAD_BYTES = 1432
_WORTH_REPLICATING = 0.97


@dataclass(frozen=True)
class Conditions:
    size: int
    network: Network
    goodput: float  # bytes per second of one link
    upload: bool = False
    map_rate: float = DEFAULT_MAP_RATE  # bytes per second of one worker
    record_bytes: int = 20


@dataclass(frozen=True)
class Prediction:
    scheme: str
    r: int
    transport: TransportName
    load: float
    wire_bytes: int
    storage_bytes: int
    limit_seconds: float
    place_seconds: float
    seconds: float  # without placement
    runnable: bool


def link_limit_s(size: Figures, transport: str, on: Conditions) -> float:
    """The least time that the network allows the shuffle."""
    copies = 1 if transport == "multicast" else size.group_size - 1
    busiest = {
        "switched": max(size.busiest_receiver, size.busiest_origin * copies),
        "uplink": size.busiest_origin * copies,
        "shared": size.load if copies == 1 else size.plain_load,
    }
    return float(busiest[on.network]) * on.size / on.goodput


def fits_multicast(size: Figures) -> bool:
    return (
        size.groups <= limits.MAX_MULTICAST_GROUPS
        and len(size.shares) <= limits.MAX_MULTICAST_WORKERS
    )


def predict(
    spec: DesignSpec, size: Figures, transport: TransportName, on: Conditions
) -> Prediction:
    workers, receivers = spec.workers, size.group_size - 1
    multicast = transport == "multicast" and receivers > 1
    # Counts beyond any use are capped, so that they stay floats.
    files, messages = min(size.files, 10**30), min(size.groups, 10**30) * size.group_size
    share = max(size.shares) / sum(size.shares)
    held = (1 - float(size.busiest_receiver) / share) * on.size
    value_records = float(size.plain_load) * on.size / on.record_bytes / max(messages, 1)
    rounds = max(1, overlap_rounds(int(held), value_records, size.group_size))

    payload = max(value_records * on.record_bytes / receivers / rounds, 1)
    carried = payload + 12 + 8 * receivers
    if receivers > 1 and transport != "fanout":
        # The longest of several near-normal segments, in standard deviations.
        carried += payload * min(1, 0.7 * sqrt(2 * log(receivers) * rounds / max(value_records, 1)))
    if multicast:
        carried += ceil(carried / _DATAGRAM_PAYLOAD_BYTES) * _DATAGRAM_HEADER_BYTES
    inflation = carried / payload
    limit_s = link_limit_s(size, transport, on)
    link_s = limit_s * inflation * (GOODPUT if multicast else _TCP_OVERHEAD)

    segments = messages * receivers * size.group_size / workers
    received = float(size.plain_load) * on.size / workers
    shuffling = held + rounds * (
        files * spec.r / workers * _PER_SLICE + segments * _PER_SEGMENT_TO_CODE
    )
    first_round = shuffling / (4 * rounds + 1 if rounds > 1 else 1)
    shuffling += received * (_PER_MULTICAST_BYTE if multicast else _PER_TCP_BYTE)
    shuffling += multicast * rounds * segments / receivers * _PER_DATAGRAM_MESSAGE
    around = _TO_START + segments * _PER_SEGMENT_TO_PLAN + on.size / workers * _PER_SORTED_BYTE
    seconds = (
        max(link_s + first_round / on.map_rate, shuffling / on.map_rate) + around / on.map_rate
    )

    copying = (spec.r - 1) * on.size if on.network == "shared" else held * (1 - 1 / spec.r)
    return Prediction(
        scheme=spec.scheme,
        r=spec.r,
        transport=transport,
        load=float(size.load),
        wire_bytes=round(float(size.load if multicast else size.plain_load) * on.size * inflation),
        storage_bytes=spec.r * on.size,
        limit_seconds=limit_s,
        place_seconds=on.upload * (on.size + copying) / on.goodput,
        seconds=seconds + multicast * _MULTICAST_RAMP_S,
        runnable=schemes.is_buildable(size) and (not multicast or fits_multicast(size)),
    )


def default_max_r(workers: int) -> int:
    """FLCD's range. Beyond it, the best plan is always to store everything everywhere."""
    return 2 if workers == 3 else max(1, workers // 2)


def predict_all(
    specs: Iterable[DesignSpec], transports: Iterable[TransportName], on: Conditions
) -> Iterator[Prediction]:
    transports = list(transports)
    for spec in specs:
        size = schemes.figures(spec)
        # A message for one receiver travels the same way under every transport.
        for transport in transports if size.group_size > 2 else transports[:1]:
            yield predict(spec, size, transport, on)


def best(predictions: Iterable[Prediction]) -> Prediction:
    """The fastest with placement, preferring what can run. Near ties go to less storage."""
    ranked = sorted(predictions, key=lambda p: (not p.runnable, p.seconds + p.place_seconds))
    fastest = ranked[0].seconds + ranked[0].place_seconds
    close = [
        p
        for p in ranked
        if p.runnable == ranked[0].runnable
        and (p.seconds + p.place_seconds) * _WORTH_REPLICATING <= fastest
    ]
    return min(close, key=lambda p: (p.r, p.scheme != "uncoded"))
