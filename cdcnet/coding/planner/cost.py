"""Predict a plan's time, traffic and storage by formula."""

from dataclasses import dataclass
from math import ceil, log, sqrt

from cdcnet.coding.planner import link, transfers
from cdcnet.coding.planner.budget import overlap_rounds
from cdcnet.coding.planner.conditions import Conditions
from cdcnet.coding.schemes.scheme import Figures
from cdcnet.model.design import DesignSpec
from cdcnet.model.profile import DataProfile
from cdcnet.model.report import NetworkBytes
from cdcnet.net.transports import carrier
from cdcnet.net.transports.traits import Traits
from cdcnet.proto.headers import usual_header_bytes

# Work on a worker, as the bytes that it could map meanwhile. From profiles of kv16 jobs.
_PER_SORTED_BYTE = 2.5
_PER_SLICE = 30_000
_PER_SEGMENT_TO_PLAN = 500
_PER_SEGMENT_TO_CODE = 250
_PER_JOB = 80_000_000  # This is for starting it, sampling, verifying and cleaning up.

_MOST_COUNTED = 10**30  # counts beyond any use are capped, so that they stay floats
_FULL_OVER_FIRST_ROUND = 4  # about: the first round is short
_PADDING_FIT = 0.7  # the padding that was measured, over its bound
_HALF_GAIN_BYTES = 1500  # a V this short gains half as much from compression as a long one


@dataclass(frozen=True)
class Prediction:
    scheme: str
    r: int | float
    transport: str
    load: float
    wire_bytes: int
    storage_bytes: int
    limit_seconds: float
    place_seconds: float
    seconds: float  # This is one job's, without getting the data in and out.
    runnable: bool
    compressed: bool
    coding: bool
    cross_zone_bytes: int
    output_seconds: float  # This is for one result's download, or its further copies.
    total_seconds: float  # This and the next are for the placement and all the jobs.
    network_bytes: NetworkBytes

    def seconds_for(self, jobs: int) -> float:
        return self.place_seconds + jobs * (self.seconds + self.output_seconds)


@dataclass(frozen=True)
class _Workload:
    """What a design makes of an input."""

    receivers: int  # Each message has this many.
    rounds: int
    value_records: float  # in a whole V(S,k)
    compression: float
    # On one worker.
    held_bytes: float  # These are bytes of the input. The other fields count mapped bytes.
    received_bytes: float
    reduced_bytes: float
    files: float
    segments: float  # The worker encodes or decodes this many in a round.


def _workload(
    spec: DesignSpec, figures: Figures, on: Conditions, compressed: bool, pads: bool
) -> _Workload:
    messages = min(figures.groups, _MOST_COUNTED) * figures.group_size
    held_bytes = float(figures.busiest.held) * on.size
    # A worker is taken to be as fast as its weight, so this many of the lightest would do as much.
    workers = sum(spec.weights) / min(spec.weights) if spec.labels.weights else spec.workers
    data, mapped_bytes = on.data, on.size * on.data.expansion
    lacked_bytes = float(figures.plain_load) * mapped_bytes
    value_records = lacked_bytes / data.record_bytes / max(messages, 1)  # a V for each message
    rounds = overlap_rounds(
        int(held_bytes * data.expansion), value_records, data.record_bytes, figures.group_size, pads
    )
    value_bytes = value_records * data.record_bytes / max(1, rounds)
    gain = (data.compression - 1) * value_bytes / (value_bytes + _HALF_GAIN_BYTES)
    return _Workload(
        receivers=figures.receivers,
        rounds=max(1, rounds),
        value_records=value_records,
        compression=(1 + gain if compressed else 1) / data.sent_fraction,
        held_bytes=held_bytes,
        received_bytes=lacked_bytes / workers,
        reduced_bytes=mapped_bytes / workers,
        files=min(figures.files, _MOST_COUNTED) * spec.r / spec.workers,
        segments=messages * figures.receivers * figures.group_size / spec.workers,
    )


def _inflation(work: _Workload, transport: Traits, data: DataProfile) -> float:
    """A message's bytes on the wire over those of one of its segments."""
    value_bytes = work.value_records * data.record_bytes / work.compression
    segment_bytes = max(value_bytes / work.receivers / work.rounds, 1)
    sent_bytes = segment_bytes + usual_header_bytes(
        work.receivers if transport.sends_padding else 1
    )
    if transport.sends_padding:
        # The longest of n near-normal segments is at most sqrt(2 ln n) deviations above the mean.
        relative_deviation = sqrt(work.rounds / max(work.value_records, 1))
        padding = _PADDING_FIT * sqrt(2 * log(work.receivers)) * relative_deviation
        # Where a file has one worker's keys only, a message has one segment, and nothing to XOR.
        sent_bytes += segment_bytes * (min(1, padding) + data.clustering * (work.receivers - 1))
    packets = ceil(sent_bytes / transport.packet_payload_bytes)
    return (sent_bytes + packets * transport.packet_header_bytes) / segment_bytes


def _job_s(
    work: _Workload, transport: Traits, link_s: float, on: Conditions, compressed: bool
) -> float:
    """The shuffle lasts as long as the link or the worker needs, and the rest stands around it."""
    per_round = work.files * _PER_SLICE + work.segments * _PER_SEGMENT_TO_CODE
    data, map_rate = on.data, on.map_rate
    mapping = work.held_bytes * data.map_work + work.rounds * per_round
    messages = work.rounds * work.segments / work.receivers
    receiving = work.received_bytes / work.compression * transport.work_per_byte
    receiving += messages * transport.work_per_message
    if compressed:  # each V by all its senders
        mapping += work.received_bytes * work.receivers * data.compress_work
        receiving += work.received_bytes * data.expand_work
    mapping_s, receiving_s = mapping / map_rate, receiving / map_rate
    # The link idles until the first round is mapped.
    first_round_s = mapping_s
    if work.rounds > 1:
        first_round_s /= _FULL_OVER_FIRST_ROUND * work.rounds + 1
    shuffle_s = max(first_round_s + link_s, mapping_s + receiving_s) + transport.ramp_s
    fixed_s = (_PER_JOB + work.segments * _PER_SEGMENT_TO_PLAN) / map_rate
    reduce_s = work.reduced_bytes * _PER_SORTED_BYTE / map_rate
    return fixed_s + shuffle_s + reduce_s


def predict(
    spec: DesignSpec, figures: Figures, chosen: Traits, on: Conditions, compressed: bool = False
) -> Prediction:
    transport = carrier(chosen, figures.receivers)
    work = _workload(spec, figures, on, compressed, transport.sends_padding)
    inflation = _inflation(work, transport, on.data)
    iv_bytes = on.size * on.data.expansion / work.compression
    limit_s = link.limit_s(figures, transport, on.network, on.goodput, iv_bytes, on.hub_goodput)
    # Between zones, a coded message that goes to each receiver anyway only takes the long way.
    coding = on.coding and (transport.sends_padding or not spec.labels.zones)
    limit_s = max(limit_s, link.zone_limit_s(figures, spec, coding, on.zone_goodput, iv_bytes))
    once_bytes = float(figures.load) * iv_bytes
    limit_s = max(limit_s, link.multicast_limit_s(transport, on.multicast_goodput, once_bytes))
    crossing = sum(link.zone_imports(figures, spec, coding))
    if transport.needs_ip_multicast:
        crossing = min(crossing, float(figures.load))
    link_s = limit_s * inflation * transport.link_time_factor
    wire_load = figures.load if transport.crosses_once else figures.plain_load
    wire_bytes = float(wire_load) * iv_bytes * inflation
    hub_bytes = float(figures.plain_load) * iv_bytes * inflation * transport.through_master
    shuffle = transfers.Transfer(_job_s(work, transport, link_s, on, compressed), wire_bytes)
    placing = transfers.placement(spec, figures, chosen, on)
    output = transfers.output(spec, transport, shuffle, on)
    sent_in, sent_out = round(placing.size), round(on.jobs * output.size)
    shuffled = round(on.jobs * (wire_bytes + hub_bytes))
    return Prediction(
        scheme=spec.scheme,
        r=spec.r,
        transport=chosen.name,
        load=float(figures.load if coding else figures.plain_load),
        wire_bytes=round(wire_bytes),
        storage_bytes=round(spec.exact_r * on.size),
        limit_seconds=limit_s,
        place_seconds=placing.seconds,
        seconds=shuffle.seconds,
        runnable=figures.is_buildable and transport.fits(spec.workers, figures.groups),
        compressed=compressed,
        coding=coding,
        cross_zone_bytes=round(crossing * iv_bytes * inflation),
        output_seconds=output.seconds,
        total_seconds=placing.seconds + on.jobs * (shuffle.seconds + output.seconds),
        network_bytes=NetworkBytes(sent_in, shuffled, sent_out, sent_in + shuffled + sent_out),
    )
