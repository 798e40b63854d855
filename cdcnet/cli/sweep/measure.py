"""One row of a benchmark: the median of some runs, beside the limit and the baselines."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

from cdcnet.base.errors import ClusterError
from cdcnet.client.cluster import Cluster, timed_sort
from cdcnet.coding import schemes
from cdcnet.coding.planner import link
from cdcnet.coding.planner.gains import gains_of
from cdcnet.coding.schemes.scheme import counted_figures
from cdcnet.model.design import DesignSpec, Labels
from cdcnet.model.options import Network
from cdcnet.model.report import Report, Seconds
from cdcnet.net import transports


@dataclass(frozen=True)
class Setting:
    inputs: tuple[str, ...]
    format: str | None
    by: tuple[str, ...]
    size: str | None  # This much is generated where there is no input.
    transport: str
    schedule: str
    compress: str  # the baselines' too
    network: Network
    goodput: float  # The slowest workers have this goodput.
    speeds: tuple[int, ...] | None  # the ratio of the workers' rates
    hub_goodput: float | None
    zone_goodput: float | None
    repeats: int
    baselines: bool


@dataclass(frozen=True)
class Row:
    scheme: str
    r: int | float
    workers: int
    transport: str
    schedule: str
    bytes: int
    load_theory: float
    load_measured: float
    wire_bytes: int
    interface_bytes: int  # sent by all hosts, from the kernel's counters
    repairs: int
    seconds: Seconds
    totals: list[float]  # Each run has its total time.
    limit_seconds: float
    uncoded_seconds: float | None
    no_coding_seconds: float | None
    gain_over_uncoded: float | None
    gain_over_no_coding: float | None
    # In bytes, over those of a plain uncoded shuffle.
    replication_gain: float
    compression: float
    coding_gain: float
    cross_zone_bytes: int
    slow_workers: list[int]  # left out; the limit is still that of all


@dataclass(frozen=True)
class _Median:
    report: Report
    interface_bytes: int
    totals: list[float]


class Sweep:
    def __init__(
        self, cluster: Cluster, setting: Setting, on_run: Callable[[Report], None]
    ) -> None:
        self._cluster = cluster
        self._setting = setting
        self._on_run = on_run
        self._median = cache(self._measure)

    def row(self, spec: DesignSpec) -> Row:
        setting = self._setting
        receivers = schemes.figures(spec).receivers
        # So that a run that is also a baseline is made once.
        carrier = transports.carrier(transports.find(setting.transport), receivers)
        median = self._median(spec, carrier.name, setting.schedule, True)
        report, total = median.report, median.report.seconds.total
        uncoded = plain = None
        if setting.baselines:
            # The strong baseline: all hosts at once, whatever the schedule under test.
            baseline = DesignSpec("uncoded", spec.workers, 1, labels=spec.labels)
            parallel = self._median(baseline, transports.DEFAULT.name, "pipelined", True)
            uncoded, plain = parallel.report.seconds.total, total
            if receivers > 1:
                plain = self._median(
                    spec, transports.DEFAULT.name, setting.schedule, False
                ).report.seconds.total
        gains = gains_of(report)
        return Row(
            scheme=spec.scheme,
            r=spec.r,
            workers=spec.workers,
            transport=report.transport,
            schedule=report.schedule,
            bytes=report.bytes,
            load_theory=report.load.theory,
            load_measured=report.load.measured,
            wire_bytes=report.wire_bytes,
            interface_bytes=median.interface_bytes,
            repairs=report.repairs,
            seconds=report.seconds,
            totals=median.totals,
            limit_seconds=self._limit_s(spec, report),
            uncoded_seconds=uncoded,
            no_coding_seconds=plain,
            gain_over_uncoded=uncoded and uncoded / total,
            gain_over_no_coding=plain and plain / total,
            replication_gain=gains.replication,
            compression=gains.compression,
            coding_gain=gains.coding,
            cross_zone_bytes=report.cross_zone_bytes,
            slow_workers=report.slow_workers,
        )

    def _limit_s(self, spec: DesignSpec, report: Report) -> float:
        by_speed = Labels(self._setting.speeds, spec.labels.zones)
        figures, transport = schemes.figures(spec), transports.find(report.transport)
        if by_speed != spec.labels:
            figures = counted_figures(schemes.build(spec), by_speed)
        network, goodput = self._setting.network, self._setting.goodput
        iv_bytes = sum(report.partition_bytes) / report.compression
        hub_goodput = self._setting.hub_goodput
        limit_s = link.limit_s(figures, transport, network, goodput, iv_bytes, hub_goodput)
        is_coded, zone_goodput = figures.receivers > 1, self._setting.zone_goodput
        limit_s = max(limit_s, link.zone_limit_s(figures, spec, is_coded, zone_goodput, iv_bytes))
        if report.schedule == "serial":
            return max(limit_s, link.serial_limit_s(figures, transport, goodput, iv_bytes))
        return limit_s

    def _measure(self, spec: DesignSpec, transport: str, schedule: str, coding: bool) -> _Median:
        runs = []
        for _ in range(self._setting.repeats):
            before = self._sent_bytes()
            report = timed_sort(
                self._cluster,
                self._setting.inputs or None,
                format=self._setting.format,
                by=self._setting.by,
                compress=self._setting.compress,
                size=self._setting.size,
                scheme=spec.scheme,
                r=spec.r,
                transport=transport,
                schedule=schedule,
                coding=coding,
            )
            slow = report.slow_workers
            if report.attempts > 1 + len(slow) or report.lost_workers != slow:
                raise ClusterError(
                    "a run lost a worker or was repeated", "mend the cluster, and start again"
                )
            runs.append((report, self._sent_bytes() - before))
            self._on_run(report)
        totals = [report.seconds.total for report, _ in runs]
        return _Median(*sorted(runs, key=lambda run: run[0].seconds.total)[len(runs) // 2], totals)

    def _sent_bytes(self) -> int:
        return sum(node.interface_sent_bytes for node in self._cluster.status())
