"""Predict a plan's time, traffic and storage by formula."""

from dataclasses import dataclass
from math import ceil, log, sqrt

from cdcnet import schemes
from cdcnet.net.transports import carrier
from cdcnet.net.transports.traits import Traits
from cdcnet.planner import link
from cdcnet.planner.budget import overlap_rounds
from cdcnet.proto.headers import usual_header_bytes
from cdcnet.schemes.scheme import Figures
from cdcnet.specs.design import DesignSpec
from cdcnet.specs.settings import Network

DEFAULT_MAP_RATE = 2.5e9

# Work on a worker, as the bytes that it could map meanwhile. From profiles of kv16 jobs.
_PER_SORTED_BYTE = 2.5
_PER_SLICE = 30_000
_PER_SEGMENT_TO_PLAN = 500
_PER_SEGMENT_TO_CODE = 250
_TO_START = 40_000_000

_MOST_COUNTED = 10**30  # counts beyond any use are capped, so that they stay floats
_FULL_OVER_FIRST_ROUND = 4  # about: the first round is short
_PADDING_FIT = 0.7  # the padding that was measured, over its bound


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
    transport: str
    load: float
    wire_bytes: int
    storage_bytes: int
    limit_seconds: float
    place_seconds: float
    seconds: float  # without placement
    runnable: bool


@dataclass(frozen=True)
class _Workload:
    """What a design makes of an input, whatever the transport."""

    receivers: int  # of each message
    rounds: int
    value_records: float  # in a whole V(S,k)
    # On one worker.
    held_bytes: float
    received_bytes: float
    reduced_bytes: float
    files: float
    segments: float  # that it encodes or decodes in a round


def _workload(spec: DesignSpec, figures: Figures, on: Conditions) -> _Workload:
    messages = min(figures.groups, _MOST_COUNTED) * figures.group_size
    largest_share = max(figures.shares) / sum(figures.shares)
    held_bytes = (1 - float(figures.busiest_receiver) / largest_share) * on.size
    lacked_bytes = float(figures.plain_load) * on.size
    value_records = lacked_bytes / on.record_bytes / max(messages, 1)  # a V for each message
    return _Workload(
        receivers=figures.receivers,
        rounds=max(1, overlap_rounds(int(held_bytes), value_records, figures.group_size)),
        value_records=value_records,
        held_bytes=held_bytes,
        received_bytes=lacked_bytes / spec.workers,
        reduced_bytes=on.size / spec.workers,
        files=min(figures.files, _MOST_COUNTED) * spec.r / spec.workers,
        segments=messages * figures.receivers * figures.group_size / spec.workers,
    )


def _inflation(work: _Workload, transport: Traits, record_bytes: int) -> float:
    """A message's bytes on the wire over those of one of its segments."""
    segment_bytes = max(work.value_records * record_bytes / work.receivers / work.rounds, 1)
    sent_bytes = segment_bytes + usual_header_bytes(work.receivers)
    if transport.sends_padding:
        # The longest of n near-normal segments is at most sqrt(2 ln n) deviations above the mean.
        relative_deviation = sqrt(work.rounds / max(work.value_records, 1))
        padding = _PADDING_FIT * sqrt(2 * log(work.receivers)) * relative_deviation
        sent_bytes += segment_bytes * min(1, padding)
    packets = ceil(sent_bytes / transport.packet_payload_bytes)
    return (sent_bytes + packets * transport.packet_header_bytes) / segment_bytes


def _job_s(work: _Workload, transport: Traits, link_s: float, map_rate: float) -> float:
    """The shuffle lasts as long as the link or the worker needs, and the rest stands around it."""
    per_round = work.files * _PER_SLICE + work.segments * _PER_SEGMENT_TO_CODE
    mapping_s = (work.held_bytes + work.rounds * per_round) / map_rate
    messages = work.rounds * work.segments / work.receivers
    receiving_s = (
        work.received_bytes * transport.work_per_byte + messages * transport.work_per_message
    ) / map_rate
    # The link idles until the first round is mapped.
    first_round_s = mapping_s
    if work.rounds > 1:
        first_round_s /= _FULL_OVER_FIRST_ROUND * work.rounds + 1
    shuffle_s = max(first_round_s + link_s, mapping_s + receiving_s) + transport.ramp_s
    codegen_s = (_TO_START + work.segments * _PER_SEGMENT_TO_PLAN) / map_rate
    reduce_s = work.reduced_bytes * _PER_SORTED_BYTE / map_rate
    return codegen_s + shuffle_s + reduce_s


def _place_s(spec: DesignSpec, work: _Workload, on: Conditions) -> float:
    """The client sends one copy, and then the other holders fetch theirs."""
    if not on.upload:
        return 0.0
    if on.network == "shared":
        return spec.r * on.size / on.goodput
    return (on.size + work.held_bytes * (1 - 1 / spec.r)) / on.goodput


def predict(spec: DesignSpec, figures: Figures, chosen: Traits, on: Conditions) -> Prediction:
    transport = carrier(chosen, figures.receivers)
    work = _workload(spec, figures, on)
    inflation = _inflation(work, transport, on.record_bytes)
    limit_s = link.limit_s(figures, transport, on.network, on.goodput, on.size)
    link_s = limit_s * inflation * transport.link_time_factor
    wire_load = figures.load if transport.crosses_once else figures.plain_load
    return Prediction(
        scheme=spec.scheme,
        r=spec.r,
        transport=chosen.name,
        load=float(figures.load),
        wire_bytes=round(float(wire_load) * on.size * inflation),
        storage_bytes=spec.r * on.size,
        limit_seconds=limit_s,
        place_seconds=_place_s(spec, work, on),
        seconds=_job_s(work, transport, link_s, on.map_rate),
        runnable=schemes.is_buildable(figures) and transport.fits(spec.workers, figures.groups),
    )
